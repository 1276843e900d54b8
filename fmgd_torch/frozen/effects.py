"""What each node of a graph does besides giving a result, seen by running it on fake tensors."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, fx
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DRAWS = "draws random numbers"
# Dynamo records these calls for `with` blocks of no_grad, inference_mode, autocast and sdpa_kernel.
_MODE_SWITCHES = {
    *("_set_grad_enabled", "_enter_inference_mode", "_exit_inference_mode"),
    *("_enter_autocast", "_exit_autocast", "_sdpa_kernel", "_backend_from_string"),
}
# A function from any other package is never cached. Dynamo has not traced into it, so it might have
# any side effect.
_KNOWN_PACKAGES = {"torch", "_operator", "math", "builtins", "einops", "fmgd_torch"}


@dataclass
class Effects:
    """
    Attributes:
        storages: The memory of its result, which it may share with other nodes.
        writes: The memory that it changes in place.
        obstacle: Why its result may differ for the same arguments, as "draws random numbers".
        is_barrier: Whether it may change how all later nodes compute.
        is_check: Whether it is run only for the error that it may raise.
    """

    storages: set[StorageWeakRef] = field(default_factory=set)
    writes: set[StorageWeakRef] = field(default_factory=set)
    obstacle: str | None = None
    is_barrier: bool = False
    is_check: bool = False


def find_effects(module: fx.GraphModule, examples: Sequence[Any]) -> dict[fx.Node, Effects]:
    fake = FakeTensorMode(shape_env=ShapeEnv(), static_shapes=True, allow_non_fake_inputs=True)
    inputs = [fake.from_tensor(x) if isinstance(x, Tensor) else _number(x) for x in examples]
    interpreter = _EffectInterpreter(module)
    with restoring_modes(), fake:
        interpreter.run(*inputs)
    return interpreter.effects


def switches_mode(node: fx.Node) -> bool:
    return getattr(node.target, "__name__", None) in _MODE_SWITCHES


@contextmanager
def restoring_modes() -> Iterator[None]:
    """Restore grad mode and autocast after an error, since a graph has no `with` blocks."""
    has_grad = torch.is_grad_enabled()
    depth = torch.autocast_increment_nesting() - 1
    torch.autocast_decrement_nesting()
    autocast = [
        (kind, torch.is_autocast_enabled(kind), torch.get_autocast_dtype(kind))
        for kind in ("cpu", "cuda", "mps", "xpu")
    ]
    try:
        yield
    except BaseException:
        torch.set_grad_enabled(has_grad)
        for kind, is_enabled, dtype in autocast:
            torch.set_autocast_enabled(kind, is_enabled)
            torch.set_autocast_dtype(kind, dtype)
        torch.autocast_increment_nesting()
        while torch.autocast_decrement_nesting() > depth:
            pass
        torch.clear_autocast_cache()
        raise


class _EffectInterpreter(fx.Interpreter):
    def __init__(self, module: fx.GraphModule) -> None:
        super().__init__(module)
        self.effects: dict[fx.Node, Effects] = {}

    def run_node(self, node: fx.Node) -> Any:
        effects = self.effects[node] = Effects()
        given = [self.env[argument] for argument in node.all_input_nodes]
        had_grad = _requires_grad(given)
        with _OperatorLog(effects):
            result = super().run_node(node)
        effects.storages = _storages(result)
        effects.is_check = result is None and not effects.writes
        if node.op == "placeholder" or switches_mode(node):
            return result
        if _requires_grad(result) and not had_grad:
            effects.obstacle = "asks for a gradient"
            effects.writes |= effects.storages
        if node.op == "call_module" or (node.op == "get_attr" and effects.storages):
            effects.obstacle = "cannot be looked into"
        if node.op == "call_function":
            package = (getattr(node.target, "__module__", None) or "torch").partition(".")[0]
            effects.is_barrier = not given and not effects.storages
            if effects.is_barrier or package not in _KNOWN_PACKAGES:
                effects.obstacle = f"calls {getattr(node.target, '__name__', node.name)}"
        return result


class _OperatorLog(TorchDispatchMode):
    """Reads the effects from the schema of each operator that runs."""

    def __init__(self, effects: Effects) -> None:
        super().__init__()
        self._effects = effects

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        arguments, kwargs = op._schema.arguments, kwargs or {}  # noqa: SLF001
        given = {argument.name: argument.default_value for argument in arguments}
        given |= dict(zip(given, args, strict=False)) | kwargs
        is_training = given.get("training", given.get("train")) is not False
        for argument in arguments:
            # Normalisation operators update their running statistics in place, although their
            # schemas do not declare it.
            is_statistic = is_training and argument.name in ("running_mean", "running_var")
            if is_statistic or (argument.alias_info and argument.alias_info.is_write):
                self._effects.writes |= _storages(given[argument.name])
        # Attention operators are always tagged as random, but draw nothing if their dropout is 0.
        drops = given.get("dropout_p", given.get("dropout")) != 0
        if op.namespace not in ("aten", "prim", "prims"):
            self._effects.obstacle = f"calls {op.name()}"
        elif torch.Tag.nondeterministic_seeded in op.tags and is_training and drops:
            self._effects.obstacle = DRAWS
        return op(*args, **kwargs)


def _number(value: Any) -> Any:
    # Dynamo represents a size that may vary between calls as a symbolic number, whose `hint` is its
    # value in the present call. `int(value)` would give the same number, but would also make the
    # graph valid for that size only.
    return value.node.hint if isinstance(value, torch.SymInt | torch.SymFloat) else value


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _storages(values: Any) -> set[StorageWeakRef]:
    return {StorageWeakRef(tensor.untyped_storage()) for tensor in _tensors(values)}


def _requires_grad(values: Any) -> bool:
    return any(tensor.requires_grad for tensor in _tensors(values))
