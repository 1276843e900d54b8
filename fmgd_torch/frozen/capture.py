"""Taking over a module's calls, and capturing its forward pass with Dynamo."""

# ruff: noqa: SLF001

import logging
import sys
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from types import FunctionType
from typing import Any

import torch
import torch._dynamo
from torch import Tensor, fx, nn
from torch.fx.experimental import _config as shape_config
from torch.utils._pytree import tree_leaves

from fmgd_torch.frozen.code_watcher import CodeWatcher
from fmgd_torch.frozen.effects import DRAWS, restoring_modes
from fmgd_torch.frozen.splitting import split_graph
from fmgd_torch.frozen.store import FrozenPart, ResultStore
from fmgd_torch.warnings import CacheWarning, warn

COMPILED = "it is compiled with torch.compile. Use one of the two, or each on its own submodule"
# Dynamo may capture a module's forward pass this many times before it is treated as impossible to
# capture. The count is kept separately for each set of frozen parameters, so that unfreezing layers
# one at a time does not use up the limit.
_MAX_CAPTURES = 8
_CHANGES_COURSE = (
    f"it took another course in each of {_MAX_CAPTURES} calls, as when a hook appends to a list"
)
_WITHOUT_DROPOUT = " If it is dropout that you can do without, call .eval() on the frozen part."
_DYNAMO_SETTINGS = {
    "skip_nnmodule_hook_guards": False,  # Dynamo must notice a hook that is added later.
    "skip_tensor_guards_with_matching_dict_tags": False,
    "trace_numpy": False,  # Tracing would replace NumPy's random numbers with torch's.
    "optimize_ddp": False,
    "suppress_errors": False,
    # With this setting, an integer attribute such as a step counter does not cause a new capture
    # for each of its values.
    "allow_unspec_int_on_nn_module": True,
    "cache_size_limit": 10_000,
    "accumulated_cache_size_limit": 10_000,
}
_NOT_CAPTURED = object()
_numbers = count()


class CachedCall:
    """Takes over a module's calls, in the attribute where `module.compile()` puts its function.

    Copies and pickles of the module leave that attribute out.

    Only a whole forward pass is captured, so a failure comes before anything has run. The module
    then runs as it is, and each of its submodules is tried in the same way.

    Attributes:
        parts: One for each graph, such as those of training and of validation.
        failure: Why the forward pass could not be captured.
        bypass: Why it was last run as it is, though nothing failed.
    """

    def __init__(
        self, module: nn.Module, store: ResultStore, name: str = "", is_root: bool = True
    ) -> None:
        self.module, self.store, self.name, self.is_root = module, store, name, is_root
        self.parts: list[FrozenPart] = []
        self.failure: str | None = None
        self.bypass: str | None = None
        self._captures: Counter[frozenset[int]] = Counter()
        self._has_started = self._has_failed_once = self._has_warned = False
        self._backend = partial(_call_weakly, weakref.WeakMethod(self._compile))
        self._forget_graphs()

    @property
    def keeps_changing_course(self) -> bool:
        return _CHANGES_COURSE in (self.failure or self.bypass or "")

    def _forget_graphs(self) -> None:
        for part in self.parts:
            self.store.clear(part)
        self._first_live_part = len(self.parts)
        # Dynamo caches graphs by code object. A fresh copy of `_entry`'s code therefore gives this
        # module an empty cache of its own.
        name = f"cached_call_{next(_numbers)}"
        self._entry = FunctionType(_entry.__code__.replace(co_name=name), globals())
        self._run_captured = torch._dynamo.run(self._entry)
        self._code: CodeWatcher | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            self._note_compiling()
            return self.module._call_impl(*args, **kwargs)
        # `nn.DataParallel` makes shallow copies (replicas) of the module, which all share this
        # `CachedCall`, so `self.module` is always the original. The module that is really being
        # called is therefore read from the variable `self` in the caller's frame.
        caller = sys._getframe(1).f_locals.get("self")
        if getattr(caller, "_is_replica", False):
            self.bypass = "DataParallel runs copies of the model"
            return caller._call_impl(*args, **kwargs)  # type: ignore[union-attr]
        if bypass := _watcher():
            self.bypass = bypass
            return self.module._call_impl(*args, **kwargs)
        if self._code and self._code.has_changed():
            # Some code that the forward pass uses has been replaced, so the graphs must be captured
            # again. If the old graphs had a cache hit, capturing has paid off, and the count of
            # captures starts again from zero. If not, the count goes on, so that a model whose code
            # changes all the time reaches `_MAX_CAPTURES` and is no longer captured.
            if any(part.hits for part in self.parts[self._first_live_part :]):
                self._captures.clear()
            self._forget_graphs()
        if (output := self._run_captured(self.module, args, kwargs)) is not _NOT_CAPTURED:
            return output
        if self.failure or not self._may_capture(args):
            return self.module._call_impl(*args, **kwargs)
        return self._capture(args, kwargs)

    # The decorator makes the user's `torch.compile` run this method once while tracing, instead of
    # trying to compile it.
    @torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
    def _note_compiling(self) -> None:
        self.bypass = COMPILED
        self._warn_if_idle(COMPILED)

    def _may_capture(self, args: Any) -> bool:
        if not self.is_root and any(getattr(arg, "requires_grad", False) for arg in args):
            return False
        weights = [*self.module.parameters(), *self.module.buffers()]
        if any(map(nn.parameter.is_lazy, weights)):
            return False
        if not _frozen_ids(self.module):
            self.bypass = "no parameter is frozen. Freeze some with requires_grad_(False)"
            self._warn_if_idle(self.bypass)
            return False
        return True

    def _capture(self, args: Any, kwargs: Any) -> Any:
        frozen = _frozen_ids(self.module)
        trainable = set(map(id, self.module.parameters())) - frozen
        for part in self.store.parts:
            if part.weight_ids & trainable:
                self.store.clear(part)
        self._captures[frozen] += 1
        if self._captures[frozen] > _MAX_CAPTURES:
            return self._fail(_CHANGES_COURSE, args, kwargs)
        self._has_started, attributes = False, _count_attributes(self.module)
        try:
            with _capturing(), _dynamic_sizes([*args, *kwargs.values()]):
                compiled = torch.compile(self._entry, backend=self._backend, fullgraph=True)
                output = compiled(self.module, args, kwargs)
        except Exception as error:
            if self._has_started:
                raise
            failure = _first_line(getattr(error, "inner_exception", error))
        else:
            if output is not _NOT_CAPTURED:
                self.bypass, self._code = None, CodeWatcher(self.module)
                if _count_attributes(self.module) != attributes:
                    # The forward pass has added or removed an attribute of a module, so its next
                    # call may take another branch. Dynamo does not recheck a condition such as
                    # `name in self.__dict__` before it reuses a graph, so the graphs are discarded
                    # here.
                    self._forget_graphs()
                self._warn_if_idle(self.parts[-1].split.reason if self.parts else "nothing runs")
                return output
            failure = "Dynamo is switched off"
        return self._fail(failure, args, kwargs)

    def _fail(self, failure: str, args: Any, kwargs: Any) -> Any:
        failure = f"{self.name or 'forward'} could not be captured whole ({failure})"
        # The whole model gets a second try, because a first call often does things that later ones
        # do not, such as logging a line or taking a lock.
        is_final = self._has_failed_once or not self.is_root
        children = dict(_frozen_children(self.module, self.name) if is_final else ())
        for name, child in children.items():
            child._compiled_call_impl = CachedCall(child, self.store, name, is_root=False)
        try:
            output = self.module._call_impl(*args, **kwargs)
        except BaseException:
            # The call fails without Dynamo too, as with a wrong shape, so this does not count as a
            # failed capture.
            for child in children.values():
                child._compiled_call_impl = None
            raise
        self._has_failed_once, self.bypass = True, failure
        if is_final:
            self.failure, self.bypass = failure, None
            self._warn_if_idle(failure)
        return output

    def _warn_if_idle(self, reason: str) -> None:
        if self.is_root and not self._has_warned and not any(p.split.cut for p in self.store.parts):
            self._has_warned = True
            name = type(self.module).__name__
            remedy = _WITHOUT_DROPOUT if reason.endswith(DRAWS) else ""
            warn(f"cache_frozen caches nothing of this {name}: {reason}.{remedy}", CacheWarning)

    def _compile(self, graph: fx.GraphModule, examples: list[Any]) -> Callable[..., Any]:
        if any(
            getattr(m, "use_nested_tensor", 0) and not m.training for m in self.module.modules()
        ):
            raise NotImplementedError("a captured TransformerEncoder would not zero its padding")
        weights = [*self.module.named_parameters(self.name), *self.module.named_buffers(self.name)]
        names = {id(weight): name for name, weight in weights}
        split = split_graph(graph, examples, names, self.name)
        part = FrozenPart(split, {id(examples[place]) for place in split.weights})
        self.parts.append(part)
        self.store.parts.append(part)
        return partial(_call_weakly, weakref.WeakMethod(self._run), len(self.parts) - 1)

    def _run(self, number: int, *args: Any) -> Any:
        self._has_started = True
        with restoring_modes():
            return self.store.run(self.parts[number], args)


def _entry(module: nn.Module, args: Any, kwargs: Any) -> Any:
    # If Dynamo is not tracing this function, then no captured graph fitted the call.
    if not torch.compiler.is_dynamo_compiling():
        return _NOT_CAPTURED
    return module._call_impl(*args, **kwargs)


def _call_weakly(method: Any, *args: Any) -> Any:
    """Dynamo never lets go of a backend, and must not keep the model and its cache alive."""
    return method()(*args)


def _watcher() -> str | None:
    """What is recording or transforming this call, and so must see all of it."""
    if torch._C._dynamo.eval_frame.get_eval_frame_callback():
        return COMPILED
    if torch._C._is_tracing() or torch.compiler.is_compiling():
        return "it is being traced"
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        return "a CUDA graph is being captured"
    if nn.Module.__call__ is not nn.Module._wrapped_call_impl:
        return "torch.fx is tracing it"
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        return "it runs under torch.func"
    hooks = nn.modules.module._global_forward_pre_hooks or nn.modules.module._global_forward_hooks
    if hooks or torch._C._len_torch_dispatch_stack():
        return "a global hook or a dispatch mode is active"
    return None


def _count_attributes(module: nn.Module) -> int:
    return sum(len(vars(inner)) for inner in module.modules())


def _frozen_ids(module: nn.Module) -> frozenset[int]:
    return frozenset(id(weight) for weight in module.parameters() if not weight.requires_grad)


def _frozen_children(module: nn.Module, prefix: str) -> Iterator[tuple[str, nn.Module]]:
    for name, child in module.named_children():
        name = f"{prefix}.{name}".lstrip(".")
        if isinstance(child, nn.ModuleList | nn.ModuleDict):
            yield from _frozen_children(child, name)
        elif _frozen_ids(child) and child._compiled_call_impl is None:
            yield name, child


@contextmanager
def _capturing() -> Iterator[None]:
    """Configure Dynamo for an exact graph, and silence it: `cache_info` reports any failure."""
    config = torch._dynamo.config
    settings = {name: value for name, value in _DYNAMO_SETTINGS.items() if hasattr(config, name)}
    level = logging.root.manager.disable
    logging.disable()
    try:
        with (
            config.patch(settings),
            # Dynamo must not assume that two sizes stay equal because they are equal in this call.
            shape_config.patch(use_duck_shape=False),  # type: ignore[attr-defined]
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        logging.disable(level)


@contextmanager
def _dynamic_sizes(arguments: list[Any]) -> Iterator[None]:
    """Let one graph serve every batch size, and every length of padded tokens.

    Dynamo would capture a second graph for the short last batch, which would then take all batches
    and find none of their results.
    """
    tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor) and leaf.ndim]
    attributes = [dict(vars(tensor)) for tensor in tensors]
    for tensor in tensors:
        are_tokens = tensor.ndim == 2 and not tensor.is_floating_point()
        torch._dynamo.maybe_mark_dynamic(tensor, [0, 1] if are_tokens else [0])
    try:
        yield
    finally:
        for tensor, before in zip(tensors, attributes, strict=True):
            tensor.__dict__ = before


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
