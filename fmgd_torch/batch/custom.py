"""The hook for classes of the user's own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from fmgd_torch.batch.fields import PYTHON_DTYPES, Node
from fmgd_torch.batch.kinds.classes import MissingClass, class_name
from fmgd_torch.batch.kinds.kind import Kind, Parts

T = TypeVar("T")

_PLAIN_TYPES = (torch.Tensor, np.ndarray, tuple, list, dict, type(None), *PYTHON_DTYPES)
_to_parts: dict[type, Callable[[Any], Any]] = {}
_from_parts: dict[tuple[str, ...], Callable[[Any], Any]] = {}


def register_batch_type(
    cls: type[T], to_parts: Callable[[T], Any], from_parts: Callable[[Any], T]
) -> None:
    """Let packs hold a class of your own. Call it in every program that writes or reads them.

    A pack stores only the class's name and the parts. Such a value is never cut by sample.

    Args:
        cls: The class. Each subclass needs a call of its own.
        to_parts: Turns an instance into anything that a pack holds, such as a dict of tensors.
        from_parts: Turns that back into an instance.

    >>> from fractions import Fraction
    >>> register_batch_type(Fraction, Fraction.as_integer_ratio, lambda parts: Fraction(*parts))
    """
    if not isinstance(cls, type):
        raise TypeError(f"cls must be a class, not {cls!r}.")
    if cls in _PLAIN_TYPES:
        raise ValueError(f"Parts are made of {cls.__name__}. Register a class of your own.")
    for name, function in (("to_parts", to_parts), ("from_parts", from_parts)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    _to_parts[cls] = to_parts
    _from_parts[tuple(class_name(cls))] = from_parts


def is_registered(cls: type) -> bool:
    return cls in _to_parts


def _take_apart(value: Any) -> tuple[Node, Parts]:
    return {"class": class_name(type(value))}, {"'s parts": _to_parts[type(value)](value)}


def _build(node: Node, parts: Sequence[Any]) -> Any:
    module, name = node["class"]
    if (module, name) not in _from_parts:
        raise MissingClass(
            f"objects of {module}.{name}, which this program has not registered. "
            f"Call register_batch_type({name}, to_parts, from_parts) before reading."
        )
    return _from_parts[module, name](*parts)


REGISTERED = Kind("registered", lambda value: is_registered(type(value)), _take_apart, _build)
