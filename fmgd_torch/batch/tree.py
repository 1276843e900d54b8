"""The one walk over a batch of any type: to copy it, to change its tensors, or to look at them."""

import copy
import copyreg
from collections import UserDict
from collections.abc import Callable
from enum import Enum
from functools import partial
from pickle import PickleError
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

Visit = Callable[[Any], Any]
# `_Memo` maps the id of each part of an object to that part and its copy. Holding the part keeps
# its id from being reused.
_Memo = dict[int, tuple[Any, Any]]

_IMMUTABLE = {type(None), bool, int, float, complex, str, bytes, torch.Size}
_SHARED = (type, FunctionType, ModuleType, Enum, np.number, np.bool_)
_CANNOT_PICKLE = (TypeError, AttributeError, LookupError, PickleError)


def map_tensors(
    function: Callable[[Tensor], Any],
    batch: Any,
    visit: Visit | None = None,
    _memo: _Memo | None = None,
) -> Any:
    """A deep copy of `batch`, with `function`'s result in the place of each tensor.

    Args:
        visit: Is shown every other part first. What it returns, unless None, stands for that part.
    """
    if _memo is None:
        return _map_nest(function, batch, visit, {})
    if id(batch) not in _memo:
        _memo[id(batch)] = batch, _map_part(function, batch, visit, _memo)
    return _memo[id(batch)][1]


def _map_nest(
    function: Callable[[Tensor], Any], value: Any, visit: Visit | None, nests: dict[int, Any]
) -> Any:
    """The quick walk over plain lists, tuples and dicts. `nests` has their copies so far, by id."""
    if isinstance(value, Tensor):
        return function(value)
    kind = type(value)
    if kind not in (list, tuple, dict) and kind not in _IMMUTABLE:
        # Any other object is copied with a new memo, the empty dict, which records each part that
        # has been copied. If the object holds one tensor under two names, `function` is then called
        # once for it, and the two names share one tensor in the copy too.
        return _map_part(function, value, visit, {})
    if id(value) in nests:
        return nests[id(value)]
    if visit and (replacement := visit(value)) is not None:
        return replacement
    if kind in _IMMUTABLE:
        return value
    # The copy of a list or dict is registered before it is filled, since it may contain itself.
    if kind is dict:
        mapping: dict[Any, Any] = {}
        nests[id(value)] = mapping
        mapping.update({key: _map_nest(function, x, visit, nests) for key, x in value.items()})
        return mapping
    # A long sequence of strings, such as file names, is copied in one step for speed.
    if len(value) > 8 and not visit and set(map(type, value)) == {str}:
        return kind(value)
    if kind is tuple:
        items = tuple([_map_nest(function, item, visit, nests) for item in value])
        return nests.setdefault(id(value), items)
    sequence: list[Any] = []
    nests[id(value)] = sequence
    sequence += [_map_nest(function, item, visit, nests) for item in value]
    return sequence


def copied(batch: Any) -> Any:
    """A copy that shares no memory with `batch`, and holds neither a graph nor a view's base."""
    return map_tensors(clone, batch)


def tensors_in(batch: Any, visit: Visit | None = None) -> list[Tensor]:
    """Return the batch's tensors in order. `visit` sees every other part, as in `map_tensors`."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, batch, visit or _skip_arrays)
    return found


def clone(tensor: Tensor) -> Tensor:
    if tensor.requires_grad:
        twin = tensor.detach().clone().requires_grad_(tensor.is_leaf)
    else:
        twin = tensor.clone()
    # `Tensor.clone` drops a plain tensor's attributes. A subclass is left to copy its own.
    if type(tensor) is Tensor and tensor.__dict__:
        twin.__dict__.update(tensor.__dict__)
    return twin


def is_numeric_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not value.dtype.hasobject


def _skip_arrays(value: Any) -> Any:
    return value if is_numeric_array(value) else None


def _map_part(
    function: Callable[[Tensor], Any], value: Any, visit: Visit | None, memo: _Memo
) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if visit and (replacement := visit(value)) is not None:
        return replacement
    kind, each = type(value), partial(map_tensors, function, visit=visit, _memo=memo)
    if kind in _IMMUTABLE or isinstance(value, _SHARED):
        return value
    if is_numeric_array(value):
        return copy.deepcopy(value)
    if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
        return getattr(kind, "_make", tuple)(map(each, value))
    if kind is MappingProxyType:
        return kind(each(dict(value)))
    # For a UserDict, only the items in `data` are copied, and the other attributes are shared with
    # the original. The BatchEncoding of transformers is a UserDict, and its attributes include the
    # tokenizer's record of every token, which would be costly to copy.
    if isinstance(value, UserDict):
        mapped = copy.copy(value)
        mapped.data = each(value.data)
        return mapped
    try:
        return _map_as_pickle_would(value, each, memo)
    except _CANNOT_PICKLE:
        memo.pop(id(value), None)
        return _map_attributes(value, each, memo)


def _map_as_pickle_would(value: Any, each: Visit, memo: _Memo) -> Any:
    """Pickle's protocol names the parts of any object that a DataLoader's worker could send."""
    reduce = copyreg.dispatch_table.get(type(value))
    try:
        recipe: Any = reduce(value) if reduce else value.__reduce_ex__(4)
    except (RuntimeError, ValueError) as error:
        # Objects of multiprocessing and ctypes refuse to be pickled with these errors.
        raise PickleError from error
    if isinstance(recipe, str):
        # In pickle's protocol, a string is the name of a global object, such as a singleton. Pickle
        # would not copy such an object, so it is not copied here either.
        return value
    make, arguments, *optional = recipe
    state, items, pairs, set_state = [*optional, None, None, None, None][:4]
    mapped = make(*map(each, arguments))
    memo[id(value)] = value, mapped
    for item in items or ():
        mapped.append(each(item))
    if state is not None:
        (set_state or getattr(type(mapped), "__setstate__", _set_state))(mapped, each(state))
    for key, item in pairs or ():
        mapped[key] = each(item)
    if getattr(value, "__dict__", None) is value:
        object.__setattr__(mapped, "__dict__", mapped)
    return mapped


def _set_state(value: Any, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        vars(value).update(attributes)
    for name, item in slots.items():
        object.__setattr__(value, name, item)


def _map_attributes(value: Any, each: Visit, memo: _Memo) -> Any:
    try:
        attributes = vars(value)
        mapped: Any = (dict if isinstance(value, dict) else object).__new__(type(value))
    except TypeError:
        # The object keeps its state outside Python. Unless it has a `__deepcopy__`, it can only be
        # shared, as a lock or an open file must be.
        return copy.deepcopy(value) if hasattr(type(value), "__deepcopy__") else value
    memo[id(value)] = value, mapped
    if isinstance(value, dict):
        dict.update(mapped, each(dict(value)))
    vars(mapped).update(each(dict(attributes)))
    return mapped
