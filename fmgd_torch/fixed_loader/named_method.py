"""`cache_method=`: finding that method, and a dataset in which it is replaced."""

import difflib
from collections.abc import Callable
from functools import cache
from itertools import count
from typing import Any

from torch.utils.data import ConcatDataset, Dataset, Subset

from fmgd_torch.transforms.steps import copy_with

Method = Callable[..., Any]
_SLOT = "_fmgd_method"


def methods_named(dataset: Any, name: str) -> list[Method]:
    """Return that method of the dataset, or of each dataset inside it that has one."""
    methods: list[Method] = []

    def note(number: int, method: Method) -> Method:
        methods.append(method)
        return method

    with_method(dataset, name, note)
    return methods


def with_method(dataset: Any, name: str, replace: Callable[[int, Method], Method]) -> Any:
    """Return a stand-in for the dataset, with `replace(number, method)` for each such method."""
    done: dict[int, Any] = {}
    numbers = count()

    def visit(value: Any) -> Any:
        if id(value) not in done:
            # This early entry ends the recursion if the dataset refers to itself.
            done[id(value)] = value
            done[id(value)] = replaced(value)
        return done[id(value)]

    def replaced(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(visit, value))
        attributes = getattr(value, "__dict__", None)
        if attributes is None:
            return value
        # `hasattr(value, name)` is not used here, because it is also true of a wrapper that
        # forwards `name` to an inner dataset through `__getattr__`. Replacing the method on that
        # wrapper would have no effect on the inner dataset's `__getitem__`, which would still call
        # the original. So the search goes on, and replaces the method on the inner dataset.
        if (name in attributes or hasattr(type(value), name)) and callable(getattr(value, name)):
            return _sharing_attributes(value, name, replace(next(numbers), getattr(value, name)))
        inner = {key: visit(part) for key, part in attributes.items() if _is_dataset(key, part)}
        return copy_with(value, attributes | inner) if inner else value

    return visit(dataset)


def require_method(dataset: Any, name: str) -> None:
    if methods_named(dataset, name):
        return
    while isinstance(dataset, Subset | ConcatDataset):
        dataset = dataset.dataset if isinstance(dataset, Subset) else dataset.datasets[0]
    close = difflib.get_close_matches(name, [x for x in dir(dataset) if x != name], 1)
    raise ValueError(
        f"cache_method={name!r} is not a method or a callable attribute of this "
        f"{type(dataset).__name__}. Name the one that loads a sample from its index or path"
        f"{f', perhaps {close[0]!r}' if close else ''}."
    )


def _is_dataset(attribute: str, value: Any) -> bool:
    first = value[0] if type(value) in (list, tuple) and value else value
    is_wrapped = attribute in ("dataset", "datasets") and hasattr(first, "__getitem__")
    return isinstance(first, Dataset) or (is_wrapped and hasattr(first, "__dict__"))


def _sharing_attributes(dataset: Any, name: str, method: Method) -> Any:
    """Return a stand-in with `method` in place, which shares the dataset's `__dict__`.

    So both objects see whatever `__getitem__` or the script assigns later.
    """
    kind: type = type(dataset)
    stand_in: Any = object.__new__(_subclass(kind, name))
    object.__setattr__(stand_in, "__dict__", vars(dataset))
    object.__setattr__(stand_in, _SLOT, method)
    return stand_in


@cache
def _subclass(kind: type, name: str) -> type:
    """A property takes precedence over both a method and an attribute of the same name."""
    members = {
        name: property(lambda stand_in: getattr(stand_in, _SLOT)),
        "__slots__": (_SLOT,),
        "__module__": kind.__module__,
        "__del__": lambda _: None,  # The stand-in must not close the original's files.
    }
    return type(kind.__name__, (kind,), members)
