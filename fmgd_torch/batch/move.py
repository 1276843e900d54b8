"""Moving a batch to a device, or to pinned memory."""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch

from fmgd_torch.batch.tree import map_tensors


def to_device(batch: Any, device: torch.device, non_blocking: bool = False) -> Any:
    """`batch` on `device`. An object with a `to` of its own moves itself."""
    return _by_method(batch, "to", device, non_blocking=non_blocking)


def pinned(batch: Any) -> Any:
    """`batch` in pinned memory. An object with a `pin_memory` of its own pins itself."""
    return _by_method(batch, "pin_memory")


def _by_method(batch: Any, name: str, *arguments: Any, **options: Any) -> Any:
    def on_tensor(tensor: torch.Tensor) -> torch.Tensor:
        if name == "pin_memory" and not tensor.is_cpu:
            return tensor
        return getattr(tensor, name)(*arguments, **options)

    def on_object(value: Any) -> Any:
        # PyG's and transformers' methods change their object, so they get a copy of its frame.
        frame = map_tensors(lambda tensor: tensor, value)
        method = getattr(type(value), name)
        taken = {key: option for key, option in options.items() if _takes(method, key)}
        result = getattr(frame, name)(*arguments, **taken)
        return frame if result is None else result

    def own_method(value: Any) -> Callable[[], Any] | None:
        return partial(on_object, value) if callable(getattr(type(value), name, None)) else None

    return map_tensors(on_tensor, batch, own_method)


@cache
def _takes(method: Callable[..., Any], option: str) -> bool:
    try:
        return option in inspect.signature(method).parameters
    except ValueError:  # It is written in C.
        return False
