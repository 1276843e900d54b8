"""Taking a nested batch apart into flat fields, and putting it together again.

A batch's *structure* is a JSON tree. Each leaf is a *field*, whose values are one NumPy array.
Text is an array of objects, and a dtype that NumPy lacks travels as integers of its width.
"""

import sys
from collections import OrderedDict, namedtuple
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import repeat
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]
Node = dict[str, Any]

_SHARED_DTYPES = (
    *("bool", "uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64"),
    *("float16", "float32", "float64", "complex64", "complex128"),
)
_CARRIERS = {"bfloat16": "int16", "float8_e4m3fn": "uint8", "float8_e5m2": "uint8"}
_PYTHON_DTYPES = {bool: "bool", int: "int64", float: "float64", str: "str", bytes: "bytes"}
TEXT_DTYPES = ("str", "bytes")
NUMPY_DTYPES = {
    name: np.dtype(_CARRIERS.get(name, name)) for name in (*_SHARED_DTYPES, *_CARRIERS)
} | dict.fromkeys(TEXT_DTYPES, np.dtype(object))


def flatten(batch: Any) -> tuple[Node, list[Array]]:
    """A batch's structure, and its fields in the order of the leaves."""
    fields: list[Array] = []
    return _take_apart(batch, fields, "batch"), fields


def leaves(node: Node) -> list[Node]:
    if "dtype" in node:
        return [node]
    return [leaf for child in node.get("children", ()) for leaf in leaves(child)]


def assemble(node: Node, columns: Iterator[Iterable[Array]]) -> Iterator[Any]:
    """Undo `flatten` for many batches. `columns` gives, field by field, each batch's array."""
    kind = node["type"]
    if "dtype" in node:
        return map(_leaf_maker(kind, node["dtype"]), next(columns))
    if kind == "none":
        return repeat(None)
    children = [assemble(child, columns) for child in node["children"]]
    rows = zip(*children, strict=False) if children else repeat(())
    return map(_container_maker(node), rows)


def _take_apart(value: Any, fields: list[Array], place: str) -> Node:
    if value is None:
        return {"type": "none"}
    if leaf := _as_leaf(value, place):
        kind, dtype, array = leaf
        fields.append(array)
        return {"type": kind, "dtype": dtype}
    node: Node
    if isinstance(value, Mapping):
        if odd := [key for key in value if type(key) not in (str, int)]:
            raise TypeError(f"{place} has the key {odd[0]!r}. A pack's keys must be str or int.")
        kind = "ordered_dict" if isinstance(value, OrderedDict) else "dict"
        node, items = {"type": kind, "keys": list(value)}, list(value.items())
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        name = [type(value).__module__, type(value).__name__]
        node = {"type": "namedtuple", "class": name, "keys": list(value._fields)}
        items = list(enumerate(value))
    elif isinstance(value, list | tuple):
        node = {"type": "list" if isinstance(value, list) else "tuple"}
        items = list(enumerate(value))
    else:
        raise TypeError(
            f"{place} is a {type(value).__name__}, which a pack cannot hold. Return tensors, "
            "arrays, numbers, strings or bytes, in any nest of tuples, lists and dicts."
        )
    node["children"] = [_take_apart(item, fields, f"{place}[{key!r}]") for key, item in items]
    return node


def _as_leaf(value: Any, place: str) -> tuple[str, str, Array] | None:
    if isinstance(value, torch.Tensor):
        dtype = str(value.dtype).removeprefix("torch.")
        if dtype not in NUMPY_DTYPES or value.layout != torch.strided or value.is_nested:
            raise TypeError(
                f"{place} is a sparse, nested or {dtype} tensor, which a pack cannot hold. "
                "Convert it to a dense tensor of a common dtype."
            )
        carrier = getattr(torch, _CARRIERS.get(dtype, dtype))
        plain = value.detach().as_subclass(torch.Tensor).resolve_conj().resolve_neg()
        return "tensor", dtype, plain.view(carrier).numpy(force=True)
    if isinstance(value, np.ndarray | np.number | np.bool_):
        dtype = value.dtype.name
        if dtype not in _SHARED_DTYPES:
            raise TypeError(
                f"{place} is an array of {value.dtype}, which a pack cannot hold. "
                "Convert it to numbers, or to a list of strings."
            )
        kind = "array" if isinstance(value, np.ndarray) else "numpy_scalar"
        return kind, dtype, np.asarray(value, dtype=dtype)
    if python_dtype := _python_dtype(value):
        return "scalar", python_dtype, np.array(value, dtype=NUMPY_DTYPES[python_dtype])
    if type(value) in (list, tuple):
        dtypes = set(map(_python_dtype, value))
        if len(dtypes) == 1 and (python_dtype := dtypes.pop()):
            array = np.array(value, dtype=NUMPY_DTYPES[python_dtype])
            return f"scalar_{type(value).__name__}", python_dtype, array
    return None


def _python_dtype(value: Any) -> str | None:
    if isinstance(value, np.number):  # np.float64 is also a float.
        return None
    return next((name for kind, name in _PYTHON_DTYPES.items() if isinstance(value, kind)), None)


def _leaf_maker(kind: str, dtype: str) -> Callable[[Array], Any]:
    if kind == "tensor" and dtype in _CARRIERS:
        return lambda array: torch.from_numpy(array).view(getattr(torch, dtype))
    makers: dict[str, Callable[[Array], Any]] = {
        "tensor": torch.from_numpy,
        "array": np.asarray,
        "numpy_scalar": lambda array: array[()],
        "scalar": np.ndarray.tolist,
        "scalar_list": np.ndarray.tolist,
        "scalar_tuple": lambda array: tuple(array.tolist()) if array.ndim else array.item(),
    }
    return makers[kind]


def _container_maker(node: Node) -> Callable[[tuple[Any, ...]], Any]:
    kind = node["type"]
    if kind in ("list", "tuple"):
        return list if kind == "list" else tuple
    if kind == "namedtuple":
        module, name = node["class"]
        return partial(_make_namedtuple, module, name, tuple(node["keys"]))
    mapping = {"dict": dict, "ordered_dict": OrderedDict}[kind]
    return lambda values: mapping(zip(node["keys"], values, strict=True))


def _make_namedtuple(module: str, name: str, keys: tuple[str, ...], values: Any) -> Any:
    # Only among modules already loaded: a pack must never cause an import.
    known = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    if (
        isinstance(known, type)
        and issubclass(known, tuple)
        and getattr(known, "_fields", 0) == keys
    ):
        return tuple.__new__(known, values)
    return _stand_in(name, keys)(*values)


@cache
def _stand_in(name: str, keys: tuple[str, ...]) -> Any:
    """A namedtuple like one whose class is not at hand, which workers can still pickle."""

    def reduce(self: Any) -> Any:
        return _make_namedtuple, ("", name, keys, tuple(self))

    return type(name, (namedtuple(name, keys, rename=True),), {"__reduce__": reduce})
