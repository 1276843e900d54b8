"""Changes to a captured graph that come before it is split."""

import inspect
from operator import getitem
from typing import Any

import torch
from torch import Tensor, fx
from torch.nn import functional
from torch.utils.checkpoint import checkpoint


def rewrite(module: fx.GraphModule) -> None:
    """Prepare a captured graph for splitting, in place.

    Raise NotImplementedError if the graph might not compute what the model's own code does.
    """
    for node in list(module.graph.nodes):
        if node.target is functional.batch_norm:
            _separate_statistics(node)
        elif node.target is torch._C._log_api_usage_once:  # noqa: SLF001
            module.graph.erase_node(node)
        elif isinstance(node.target, torch._ops.HigherOrderOperator):  # noqa: SLF001
            _restore_checkpoint(module, node)


def _separate_statistics(node: fx.Node) -> None:
    """Split a training BatchNorm into its cacheable output and the update of its statistics."""
    call = inspect.signature(functional.batch_norm).bind(*node.args, **node.kwargs)
    call.apply_defaults()
    x, mean, variance, weight, bias, training, momentum, eps = call.args
    example = node.meta["example_value"]
    if not training or mean is None or example.requires_grad or example.numel() == 0:
        return
    dtype = mean.meta["example_value"].dtype
    with node.graph.inserting_before(node):
        add = node.graph.call_function
        results = add(_batch_norm, (x, weight, bias, eps, dtype))
        output, batch_mean, batch_variance = (add(getitem, (results, place)) for place in range(3))
        add(update_statistics, (mean, variance, batch_mean, batch_variance, momentum))
    results.meta = output.meta = node.meta
    node.replace_all_uses_with(output)
    node.graph.erase_node(node)


def _batch_norm(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    # With a momentum of 1, `batch_norm` writes this batch's own statistics into these two tensors.
    mean, variance = (x.new_zeros(x.shape[1], dtype=dtype) for _ in range(2))
    return functional.batch_norm(x, mean, variance, weight, bias, True, 1.0, eps), mean, variance


def update_statistics(
    mean: Tensor, variance: Tensor, batch_mean: Tensor, batch_variance: Tensor, momentum: float
) -> None:
    # Writing through `.data` leaves the version counters unchanged, as torch's own kernel does.
    # Autograd checks those counters, and would otherwise raise in the backward pass.
    mean.data.lerp_(batch_mean, momentum)
    variance.data.lerp_(batch_variance, momentum)


def _restore_checkpoint(module: fx.GraphModule, node: Any) -> None:
    """Replace Dynamo's checkpoint operator with the ordinary `checkpoint`.

    Dynamo's operator needs a compiler to repeat dropout's random numbers in the backward pass.
    """
    if node.target.name() != "tag_activation_checkpoint":
        raise NotImplementedError(f"it uses {node.target.name()}")
    body: Any = module.get_submodule(node.args[0].target)
    if node.kwargs.get("use_reentrant") is not False or "_checkpoint_context_fn" in body.meta:
        raise NotImplementedError("it uses reentrant or selective checkpointing")
    for inner in body.graph.nodes:
        if isinstance(inner.target, torch._ops.HigherOrderOperator):  # noqa: SLF001
            _restore_checkpoint(body, inner)
    body.recompile()
    node.target = _checkpoint


def _checkpoint(body: fx.GraphModule, *args: Any, **options: Any) -> Any:
    # `checkpoint` must see the tensors, to know on which devices it has to save the random state.
    # But it raises an error if one of its arguments is changed in place, and `body` does change
    # buffers such as BatchNorm's running mean. So `checkpoint` is given `.data` aliases, in which
    # it cannot notice a change, and `body` gets the real `args` through the lambda.
    aliases = [arg.data for arg in args if isinstance(arg, Tensor)]
    return checkpoint(lambda *_: body(*args), *aliases, **options)
