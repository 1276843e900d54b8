"""Moving a batch to a device, or to pinned memory."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch

from fmgd_torch.batch.tree import map_tensors, tensors_in


def to_device(batch: Any, device: torch.device, non_blocking: bool = False) -> Any:
    """`batch` on `device`. An object with a `to` of its own moves itself."""

    def move_object(value: Any) -> Any:
        if not callable(method := getattr(type(value), "to", None)):
            return None
        options = {"non_blocking": non_blocking} if _takes(method, "non_blocking") else {}
        return _call_on_copy(value, "to", device, **options)

    return map_tensors(lambda x: x.to(device, non_blocking=non_blocking), batch, move_object)


def pinned(batch: Any) -> Any:
    """`batch` with its CPU tensors pinned. An object with a `pin_memory` of its own pins itself."""

    def pin_object(value: Any) -> Any:
        has_method = callable(getattr(type(value), "pin_memory", None))
        if has_method and all(tensor.is_cpu for tensor in tensors_in(value)):
            return _call_on_copy(value, "pin_memory")
        return None

    return map_tensors(lambda x: x.pin_memory() if x.is_cpu else x, batch, pin_object)


def devices_of(batch: Any) -> list[torch.device]:
    """The device of each tensor, in order."""
    return [tensor.device for tensor in tensors_in(batch)]


def to_devices(batch: Any, devices: Sequence[torch.device]) -> Any:
    """Put each tensor where `devices_of` found it, in this batch or in one of the same form."""
    if len(set(devices)) <= 1:
        return to_device(batch, devices[0]) if devices else batch
    if (count := len(tensors_in(batch))) != len(devices):
        raise ValueError(
            f"A batch has {count} tensors, and the one that showed their devices had "
            f"{len(devices)}. Put all of a batch's tensors on one device, or pass device=."
        )
    remaining = iter(devices)
    return map_tensors(lambda tensor: tensor.to(next(remaining)), batch)


def _call_on_copy(value: Any, name: str, *arguments: Any, **options: Any) -> Any:
    # In PyG and transformers, these methods modify the object in place. They are therefore called
    # on a copy, which shares the original's tensors.
    frame = map_tensors(lambda tensor: tensor, value)
    result = getattr(frame, name)(*arguments, **options)
    return frame if result is None else result


@cache
def _takes(method: Callable[..., Any], option: str) -> bool:
    try:
        return option in inspect.signature(method).parameters
    except ValueError:  # A method that is written in C may have no signature.
        return False
