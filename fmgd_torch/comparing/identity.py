"""Describing the arguments that are code or data, well enough to notice a different one.

Checkpoints hold these descriptions, so they must be the same in every process and every release.
"""

import copy
import re
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

from torch import nn
from xxhash import xxh3_64, xxh3_64_hexdigest

from fmgd_torch.batch.tree import tensors_in
from fmgd_torch.comparing.training import Recipe, Trainer


def identify(model: nn.Module, recipe: Recipe, rates: list[float]) -> dict[str, Any]:
    optimizer = Trainer(copy.deepcopy(model), recipe).optimizer
    groups = [_plain_values(group) for group in optimizer.param_groups]
    return {
        "model": _describe_model(model),
        "loss": describe_function(recipe.loss_fn),
        **({} if recipe.forward is None else {"forward": describe_function(recipe.forward)}),
        "augment": describe_function(recipe.augment),
        "optimizer": f"{type(optimizer).__name__} {groups}",
        "rates": rates,
    }


def describe_batch(read: Callable[[], Any], *, objects: bool = True) -> str:
    """A digest of a batch's tensors, or "random" if two readings differ.

    Saved runs hold this digest, so replacing it with `batch.digest` would stop them from resuming.

    Args:
        objects: Whether to always include the tensors inside custom objects. If False, those
            count only when the batch's tuples, lists and dicts hold no tensors themselves.
    """
    digests = set()
    for batch in (read(), read()):
        total = xxh3_64()
        for tensor in (not objects and tensors_in(batch, _skip_objects)) or tensors_in(batch):
            total.update(tensor.detach().to_dense().cpu().flatten().float().numpy().tobytes())
        digests.add(total.hexdigest())
    return digests.pop() if len(digests) == 1 else "random"


def _skip_objects(part: Any) -> Any:
    return None if isinstance(part, list | tuple | MutableMapping) else part


def describe_layers(model: nn.Module) -> str:
    """The model's class, and a digest of how it prints and of its parameters' shapes."""
    layout = [
        (name, tuple(p.shape), p.dtype, p.requires_grad) for name, p in model.named_parameters()
    ]
    return f"{type(model).__name__} {xxh3_64_hexdigest(f'{_name(model)}{layout}'.encode())}"


def _describe_model(model: nn.Module) -> str:
    # The sum is rounded, because the last digits of random weights differ between processors.
    size = sum(p.detach().cpu().abs().double().sum().item() for p in model.parameters())
    return f"{describe_layers(model)}, with start weights of size {size:.4g}"


def describe_function(function: Any) -> str | None:
    # The repr of a loss module omits its options, such as class weights, so they are added.
    if isinstance(function, nn.Module):
        buffers = {
            name: values.flatten()[:100].tolist() for name, values in function.named_buffers()
        }
        return f"{_name(function)} {_plain_values(vars(function)) | buffers}"
    return None if function is None else _name(function)


def _name(function: Any) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", getattr(function, "__name__", None) or repr(function))


def _plain_values(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the public options whose values are plain and not zero, False or empty.

    An option that a later torch adds is usually off, so leaving it out lets saved runs resume.
    """
    return {
        name: value
        for name, value in sorted(options.items())
        if isinstance(value, int | float | str | tuple) and value and not name.startswith("_")
    }
