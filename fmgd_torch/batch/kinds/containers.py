"""Python's own containers."""

from collections import OrderedDict, namedtuple
from collections.abc import Sequence
from functools import cache
from types import MappingProxyType
from typing import Any

from fmgd_torch.batch.fields import Node
from fmgd_torch.batch.kinds.classes import class_name
from fmgd_torch.batch.kinds.kind import (
    Kind,
    Parts,
    always,
    items_as_parts,
    keys_as_json,
    keys_from_json,
)
from fmgd_torch.utils.classes import class_in_module


def _sequence(cls: type) -> Kind:
    return Kind(
        cls.__name__,
        lambda value: type(value) is cls,
        lambda value: ({}, items_as_parts(enumerate(value))),
        lambda node, parts: cls(parts),
        always,
    )


def _mapping(name: str, cls: type) -> Kind:
    return Kind(
        name,
        lambda value: type(value) is cls,
        lambda value: ({"keys": keys_as_json(value)}, items_as_parts(value.items())),
        lambda node, parts: cls(dict(zip(keys_from_json(node["keys"]), parts, strict=True))),
        always,
    )


def _is_namedtuple(value: Any) -> bool:
    is_named = isinstance(value, tuple) and hasattr(value, "_fields") and hasattr(value, "_make")
    # A named tuple with extra attributes is stored as an object instead, which keeps them.
    return is_named and not getattr(value, "__dict__", None)


def _take_namedtuple(value: Any) -> tuple[Node, Parts]:
    node = {"class": class_name(type(value)), "keys": list(value._fields)}
    return node, {f".{key}": item for key, item in zip(value._fields, value, strict=True)}


def _build_namedtuple(node: Node, parts: Sequence[Any]) -> Any:
    (module, name), keys = node["class"], tuple(node["keys"])
    known = class_in_module(module, name)
    if known and issubclass(known, tuple) and getattr(known, "_fields", None) == keys:
        return tuple.__new__(known, parts)
    return _substitute_class(name.rpartition(".")[2], keys)(*parts)


@cache
def _substitute_class(name: str, keys: tuple[str, ...]) -> Any:
    """A namedtuple like one whose class is not at hand, which workers can still pickle."""

    def reduce(self: Any) -> Any:
        return _build_namedtuple, ({"class": ("", name), "keys": keys}, tuple(self))

    return type(name, (namedtuple(name, keys, rename=True),), {"__reduce__": reduce})


def _is_no_packed_sequence(node: Node) -> bool:
    """A PackedSequence cannot be cut by sample, because its data is ordered by time step."""
    return node["keys"][:2] != ["data", "batch_sizes"]


KINDS = (
    _sequence(tuple),
    _sequence(list),
    _mapping("dict", dict),
    Kind("none", lambda value: value is None, lambda value: ({}, {}), lambda *_: None, always),
    _mapping("ordered_dict", OrderedDict),
    _mapping("mapping_proxy", MappingProxyType),
    Kind("namedtuple", _is_namedtuple, _take_namedtuple, _build_namedtuple, _is_no_packed_sequence),
)
