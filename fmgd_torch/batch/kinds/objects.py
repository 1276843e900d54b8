"""Dataclasses, mappings, enums, and subclasses of the plain types, such as `tv_tensors`.

An object is the value of its plain base, if it has one, and its attributes. It is rebuilt from
those alone: neither its `__init__` nor its `__post_init__` runs again.
"""

import dataclasses
from collections import OrderedDict, UserDict, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import Enum
from functools import cache
from types import MemberDescriptorType
from typing import Any

import numpy as np
import torch

from fmgd_torch.batch.custom import is_registered
from fmgd_torch.batch.fields import PYTHON_DTYPES, Node
from fmgd_torch.batch.kinds.classes import MissingClass, find_class, remembered_name
from fmgd_torch.batch.kinds.kind import Kind, Parts, always
from fmgd_torch.errors import Unstorable
from fmgd_torch.warnings import DataWarning, warn

_BASES: dict[str, Any] = {
    base.__name__: base
    for base in (
        *(torch.Tensor, OrderedDict, defaultdict, dict, UserDict),
        *(list, tuple, int, float, str, bytes),
    )
}
_FACTORIES = {cls.__name__: cls for cls in (list, dict, set, tuple, bool, int, float, str)}
_warned: set[str] = set()


def plain_form(value: Any) -> Any:
    """The value without its own class and attributes, or None if nothing would be left."""
    if isinstance(value, torch.Tensor):
        plain = value.detach().as_subclass(torch.Tensor) if not is_wrapper(value) else None
        return plain if type(plain) is torch.Tensor else None
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if isinstance(value, Mapping):
        return (OrderedDict if isinstance(value, OrderedDict) else dict)(value.items())
    if isinstance(value, list | tuple):
        return list(value) if isinstance(value, list) else tuple(value)
    # For a subclass of int, float, str or bytes, the base class's `__getnewargs__` returns the
    # underlying value as that base type. Calling `str(value)` or `int(value)` instead could return
    # something else, because the subclass may override `__str__` or `__int__`.
    bases = (base for base in (int, float, str, bytes) if isinstance(value, base))
    return next((base.__getnewargs__(value)[0] for base in bases), None)


def has_plain_part(node: Node) -> bool:
    """Whether the node's first part is the object's plain form, usable without the attributes."""
    if node["type"] != "object" or node["class"][0].startswith("torchvision."):
        # torchvision's classes, such as BoundingBoxes, must never be reduced to plain tensors. Its
        # transforms recognise boxes by their class, and would silently leave plain tensors
        # unchanged while they move the image.
        return False
    return node["base"] != "object" or "items_first" in node


def warn_once(name: str, message: str) -> None:
    if name not in _warned:
        warn(message, DataWarning)
        _warned.add(name)


def is_wrapper(tensor: torch.Tensor) -> bool:
    """Whether the tensor is a wrapper subclass, whose values are not in its own storage."""
    return type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__


@cache
def _base_of(cls: type) -> str | None:
    """Return the name of the class's plain base, or "object" if it has only attributes.

    Return None if the class cannot be stored as an object.
    """
    # A class with `__del__` usually owns a resource, such as a temporary file, so it is refused. An
    # instance rebuilt from a pack would run `__del__` when it is freed, and could then close or
    # delete whichever file its stored attributes name.
    if hasattr(cls, "__del__"):
        return None
    for name, base in _BASES.items():
        if issubclass(cls, base):
            return name
    return "object" if dataclasses.is_dataclass(cls) or issubclass(cls, Mapping) else None


@cache
def _slots(cls: type) -> dict[str, Any]:
    return {
        name: member
        for ancestor in cls.__mro__
        if "__slots__" in vars(ancestor)
        for name, member in vars(ancestor).items()
        if isinstance(member, MemberDescriptorType)
    }


def _attributes(value: Any) -> dict[str, Any]:
    attributes = dict(getattr(value, "__dict__", {}))
    for name, slot in _slots(type(value)).items():  # type: ignore[arg-type]
        with suppress(AttributeError):
            attributes[name] = slot.__get__(value)
    # `__orig_class__` only records a Generic's type parameters, and holds no data.
    attributes.pop("__orig_class__", None)
    return attributes


def _field_names(cls: type) -> list[str]:
    is_dataclass = dataclasses.is_dataclass(cls)
    return [field.name for field in dataclasses.fields(cls)] if is_dataclass else []


def _take_object(value: Any) -> tuple[Node, Parts]:
    cls: Any = type(value)
    base, attributes = _base_of(cls), _attributes(value)
    node: Node = {"class": remembered_name(cls), "base": base, "fields": _field_names(cls)}
    parts = {} if base == "object" else {"": _base_value(value, base)}
    if base == "UserDict":
        del attributes["data"]
    elif base == "defaultdict":
        factory = value.default_factory
        node["factory"] = getattr(factory, "__name__", None)
        if factory is not _FACTORIES.get(node["factory"]):
            raise Unstorable(f"has the default_factory {factory!r}", "Use list, int or the like.")
    if getattr(value, "__dict__", None) is value:
        node["is_own_attributes"], attributes = True, {}
    elif isinstance(items := parts.get(""), dict):
        # Some mappings, such as EasyDict and ModelOutput, also expose each item as an attribute.
        # Only the names of those attributes are recorded, as "aliases", so that their values are
        # not stored twice.
        node["aliases"] = [key for key in items if attributes.get(key, node) is items[key]]
        attributes = {key: item for key, item in attributes.items() if key not in node["aliases"]}
        # String and bool attributes, which are usually settings, are recorded in `node` instead of
        # being returned as parts. A mapping can be split into samples only if each of its parts has
        # a row for each sample, and a single string or bool has none.
        node["constants"] = {k: item for k, item in attributes.items() if type(item) in (str, bool)}
        attributes = {key: item for key, item in attributes.items() if key not in node["constants"]}
    elif isinstance(value, Mapping) and (name := _holder_of_items(value, attributes)):
        node["items_first"], attributes = True, {name: attributes[name]} | attributes
    try:
        _blank(cls, node, parts.get(""))
    except TypeError as error:
        raise Unstorable("keeps its state outside Python", "Convert it.") from error
    node["keys"] = list(attributes)
    return node, parts | {f".{name}": item for name, item in attributes.items()}


def _holder_of_items(mapping: Mapping[Any, Any], attributes: dict[str, Any]) -> str | None:
    """The attribute that is a dict of just the mapping's items."""
    for name, held in attributes.items():
        alike = type(held) in (dict, OrderedDict) and list(held) == list(mapping)
        if alike and all(mapping[key] is item for key, item in held.items()):
            return name
    return None


def _base_value(value: Any, base: str | None) -> Any:
    """What the base class holds, which a subclass's own methods may not show."""
    if base == "UserDict":
        return value.data
    if base in ("dict", "defaultdict", "OrderedDict"):
        plain = OrderedDict if base == "OrderedDict" else dict
        return plain(plain.items(value))
    if base in ("list", "tuple"):
        return _BASES[base](_BASES[base].__iter__(value))
    if (plain_value := plain_form(value)) is None:
        raise Unstorable("wraps other tensors", "Convert it to a plain tensor.")
    return plain_value


def _blank(cls: Any, node: Node, value: Any) -> Any:
    """An instance with the value of its base and no attributes. None of the class's code runs."""
    base = _BASES.get(node["base"], object)
    if base is torch.Tensor:
        return torch.Tensor.as_subclass(value, cls)
    if hasattr(cls, "n_sequence_fields") and cls.__module__ == "torch.return_types":
        return cls(value)
    if cls in (np.str_, np.bytes_):
        return cls(value)
    if base in (tuple, int, float, str, bytes):
        if type(value) is not base:
            raise ValueError(f"a {type(value).__name__} is no {base.__name__}")
        return base.__new__(cls, value)
    blank = base.__new__(cls)
    if base is list:
        list.extend(blank, value)
    elif base is UserDict:
        vars(blank)["data"] = value
    elif base is not object:
        if base is defaultdict:
            defaultdict.__init__(blank, node["factory"] and _FACTORIES[node["factory"]])
        for key, item in value.items():
            base.__setitem__(blank, key, item)
    return blank


def _build_object(node: Node, parts: Sequence[Any]) -> Any:
    value: Any
    value, attributes = (None, parts) if node["base"] == "object" else (parts[0], parts[1:])
    try:
        cls = find_class(*node["class"])
        if _base_of(cls) != node["base"] or _field_names(cls) != node["fields"]:
            raise MissingClass(
                f"objects of {cls.__qualname__} with the base {node['base']} and the fields "
                f"{node['fields']}, and that class has changed. Rebuild the pack."
            )
    except MissingClass as error:
        if "items_first" in node:
            return _without_class(node, attributes[0], error)
        # The class is missing or has changed, so the value of its plain base (such as a dict) is
        # returned in place of the object. That is refused in two cases: an object without a plain
        # base has no such value, and a tensor subclass would lose attributes that give its values
        # their meaning, such as the format of bounding boxes.
        if value is None or (node["base"] == "Tensor" and attributes):
            raise
        return _without_class(node, value, error)
    built, slots = _blank(cls, node, value), _slots(cls)
    if node.get("is_own_attributes"):
        object.__setattr__(built, "__dict__", built)
    known = {key: value[key] for key in node.get("aliases", ())} | node.get("constants", {})
    for name, item in (known | dict(zip(node["keys"], attributes, strict=True))).items():
        if name in slots:
            slots[name].__set__(built, item)
        else:
            vars(built)[name] = item
    return built


def _without_class(node: Node, value: Any, error: MissingClass) -> Any:
    message = f"A pack holds {error} Until then each comes as a plain {type(value).__name__}."
    warn_once(f"reading {node['class']}", message)
    return value


def _object_can_be_cut(node: Node) -> bool:
    """A tensor, list or tuple with attributes is not cut, since they may describe its axes.

    The canvas size of bounding boxes is such an attribute.
    """
    if node["base"] == "Tensor":
        return not node["keys"]
    return node["base"] not in ("list", "tuple") or not node["keys"]


def _take_enum(member: Enum) -> tuple[Node, Parts]:
    return {"class": remembered_name(type(member))}, {".value": member.value}


def _build_enum(node: Node, parts: Sequence[Any]) -> Any:
    (value,) = parts
    try:
        cls = find_class(*node["class"])
    except MissingClass as error:
        return _without_class(node, value, error)
    if not issubclass(cls, Enum):
        raise ValueError(f"{cls.__qualname__} is no enum")
    return cls(value)


def _is_labels(value: Any) -> bool:
    """Whether this is a sequence of enums, `np.str_` or the like, which is stored as one field."""
    if type(value) not in (list, tuple) or not value:
        return False
    cls: Any = type(value[0])
    is_enum = issubclass(cls, Enum)
    is_text = _base_of(cls) in ("str", "bytes") and cls not in PYTHON_DTYPES
    if not (is_enum or is_text) or is_registered(cls) or set(map(type, value)) != {cls}:
        return False
    if is_enum:
        types = {type(member.value) for member in value}
        return len(types) == 1 and types <= PYTHON_DTYPES.keys()
    return not any(map(_attributes, value)) and not dataclasses.is_dataclass(cls)


def _take_labels(labels: Any) -> tuple[Node, Parts]:
    cls: Any = type(labels[0])
    is_enum = issubclass(cls, Enum)
    values = (label.value if is_enum else plain_form(label) for label in labels)
    node = {"class": remembered_name(cls), "base": "enum" if is_enum else _base_of(cls)}
    return node, {"": type(labels)(values)}


def _build_labels(node: Node, parts: Sequence[Any]) -> Any:
    (values,) = parts
    build = _build_enum if node["base"] == "enum" else _build_object
    node = {**node, "fields": [], "keys": []}
    if isinstance(values, list | tuple):
        return type(values)(build(node, [value]) for value in values)
    # When a batch is split into samples, `values` is one sample's label instead of a sequence.
    return build(node, parts)


LABELS = Kind("labels", _is_labels, _take_labels, _build_labels, always)
KINDS = (
    Kind("enum", lambda value: isinstance(value, Enum), _take_enum, _build_enum),
    Kind(
        "object",
        lambda value: _base_of(type(value)) is not None,  # type: ignore[arg-type]
        _take_object,
        _build_object,
        _object_can_be_cut,
    ),
)
