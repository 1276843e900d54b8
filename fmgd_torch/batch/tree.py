"""Copying a batch of any type, and changing the tensors in it."""

import copy
import dataclasses
from collections import OrderedDict, UserDict, defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_IMMUTABLE = {type(None), bool, int, float, complex, str, bytes, torch.Size}


def map_tensors(
    function: Callable[[Tensor], Any],
    batch: Any,
    method: Callable[[Any], Callable[[], Any] | None] | None = None,
) -> Any:
    """A deep copy of `batch`, with `function`'s result in the place of each tensor.

    Args:
        method: Given any other object, returns the call that stands for all of it, if it has one.
    """
    kind = type(batch)
    if kind is list or kind is tuple:
        return kind([map_tensors(function, item, method) for item in batch])
    if isinstance(batch, Tensor):
        return function(batch)
    if kind in _IMMUTABLE:
        return batch
    if kind is dict:
        return {key: map_tensors(function, item, method) for key, item in batch.items()}
    if method and (call := method(batch)):
        return call()
    return _map_object(function, batch, partial(map_tensors, function, method=method))


def copied(batch: Any) -> Any:
    """A copy that shares no memory with `batch`, and holds neither a graph nor a view's base."""
    return map_tensors(_clone, batch)


def tensors_in(batch: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, batch)
    return found


def _clone(tensor: Tensor) -> Tensor:
    if tensor.requires_grad:
        clone = tensor.detach().clone().requires_grad_(tensor.is_leaf)
    else:
        clone = tensor.clone()
    if type(tensor) is Tensor and tensor.__dict__:  # A subclass looks after its own attributes.
        clone.__dict__.update(tensor.__dict__)
    return clone


def _map_object(function: Callable[[Tensor], Any], value: Any, each: Callable[[Any], Any]) -> Any:
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(each, value))
    if isinstance(value, MappingProxyType):
        return MappingProxyType(each(dict(value)))
    if isinstance(value, UserDict):  # Not deeply: a BatchEncoding also holds its tokenizer's work.
        mapped: Any = copy.copy(value)
        mapped.data = each(value.data)
        return mapped
    if type(value) in (OrderedDict, defaultdict):
        mapped = value.copy()
        mapped.update(each(dict(value)))
        return mapped
    if dataclasses.is_dataclass(value) and not isinstance(value, type | Iterable):
        fields = [field.name for field in dataclasses.fields(value) if hasattr(value, field.name)]
        return _map_attributes(value, getattr(value, "__dict__", fields), each)
    try:
        with _InPlaceOfDeepCopy(function):
            return copy.deepcopy(value)
    except (TypeError, LookupError, RuntimeError):  # It holds a lock, say, or `__getattr__` fails.
        try:
            return _map_parts(value, each)
        except TypeError:  # It is that lock, which can only be shared.
            return value


def _map_parts(value: Any, each: Callable[[Any], Any]) -> Any:
    attributes = vars(value)
    mapped: Any = (dict if isinstance(value, dict) else object).__new__(type(value))
    if isinstance(value, dict):
        dict.update(mapped, each(dict(value)))
    vars(mapped).update(each(dict(attributes)))
    return mapped


def _map_attributes(value: Any, names: Iterable[str], each: Callable[[Any], Any]) -> Any:
    mapped = copy.copy(value)
    for name in names if mapped is not value else ():
        object.__setattr__(mapped, name, each(getattr(value, name)))
    return mapped


class _InPlaceOfDeepCopy(TorchFunctionMode):
    """`deepcopy` finds the tensors in any object. This decides what becomes of them."""

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        super().__init__()
        self._function = function

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__:
            return self._function(args[0])
        return func(*args, **(kwargs or {}))
