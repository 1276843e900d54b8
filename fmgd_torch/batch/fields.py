"""The leaves of a batch. Each is a *field*, whose values are one NumPy array.

Text is an array of objects, and a dtype that NumPy lacks travels as integers of its width.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fmgd_torch.errors import Unstorable

Array = NDArray[Any]
Node = dict[str, Any]

_SHARED_DTYPES = (
    *("bool", "uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64"),
    *("float16", "float32", "float64", "complex64", "complex128"),
)
_CARRIERS = {"bfloat16": "int16", "float8_e4m3fn": "uint8", "float8_e5m2": "uint8"}
TEXT_DTYPES = ("str", "bytes")
NUMPY_DTYPES = {
    name: np.dtype(_CARRIERS.get(name, name)) for name in (*_SHARED_DTYPES, *_CARRIERS)
} | dict.fromkeys(TEXT_DTYPES, np.dtype(object))
PYTHON_DTYPES = {bool: "bool", int: "int64", float: "float64", str: "str", bytes: "bytes"}
_TORCH_DTYPES = {getattr(torch, name): name for name in (*_SHARED_DTYPES, *_CARRIERS)}

_MAKERS: dict[str, Callable[[Array], Any]] = {
    "tensor": torch.from_numpy,
    "array": np.asarray,
    "numpy_scalar": lambda array: array[()],
    "scalar": np.ndarray.tolist,
    "scalar_list": np.ndarray.tolist,
    "scalar_tuple": lambda array: tuple(array.tolist()) if array.ndim else array.item(),
}
MAX_DIMENSIONS = 64  # NumPy allows no more dimensions than this.
_FEWER_DIMENSIONS = {"numpy_scalar": 0, "scalar": 0, "scalar_list": 1, "scalar_tuple": 1}


def as_field(value: Any) -> tuple[Node, Array] | None:
    """The leaf and the array for a value of a plain type, or None if it is no leaf."""
    cls = type(value)
    if cls is torch.Tensor:
        return _tensor_field(value) if value.layout == torch.strided else None
    if cls in (np.ndarray, np.memmap) or isinstance(value, np.number | np.bool_):
        dtype = value.dtype.name
        if dtype not in _SHARED_DTYPES:
            raise Unstorable(
                f"is an array of {value.dtype}", "Convert it to numbers, or to a list of strings."
            )
        kind = "array" if isinstance(value, np.ndarray) else "numpy_scalar"
        return {"type": kind, "dtype": dtype}, np.asarray(value, dtype=dtype)
    if cls in PYTHON_DTYPES:
        return _python_field("scalar", cls, value)
    if cls in (list, tuple) and value and (first := type(value[0])) in PYTHON_DTYPES:
        alike = len(set(map(type, value))) == 1
        return _python_field(f"scalar_{cls.__name__}", first, value) if alike else None
    return None


def field_maker(leaf: Node) -> Callable[[Array], Any]:
    """Return the function that undoes `as_field`. Given one row, it makes that sample's value."""
    if leaf["type"] == "tensor" and leaf["dtype"] in _CARRIERS:
        dtype = getattr(torch, leaf["dtype"])
        return lambda array: torch.from_numpy(array).view(dtype)
    return _MAKERS[leaf["type"]]


def check_leaf(leaf: Node) -> None:
    kind, dtype = leaf["type"], leaf["dtype"]
    if kind == "tensor":
        known = dtype in _TORCH_DTYPES.values()
    else:
        known = dtype in (PYTHON_DTYPES.values() if kind.startswith("scalar") else _SHARED_DTYPES)
    if kind not in _MAKERS or not known:
        raise ValueError(f"there is no field of type {kind!r} and dtype {dtype!r}")


def check_shape(leaf: Node, shape: Sequence[int]) -> None:
    most = _FEWER_DIMENSIONS.get(leaf["type"], MAX_DIMENSIONS)
    # The product of the lengths must not exceed 2**56, which is checked by dividing `room` by each
    # length until it reaches 0. A length of 0 counts as 1, because NumPy rejects even an empty
    # array if its other lengths would make its size in bytes overflow.
    room = 2**56
    for length in shape:
        room = room // (length or 1) if type(length) is int and length >= 0 else 0
    if len(shape) > most or not room:
        raise ValueError(f"a {leaf['type']} cannot have the shape {str(shape)[:100]}")


def along_first_axis(values: Array) -> Iterator[Array]:
    """Like `iter`, but the items of a vector stay arrays."""
    if values.ndim > 1:
        return iter(values)
    return (values[index, ...] for index in range(len(values)))


def encode_text(text: str | bytes) -> bytes:
    return text if isinstance(text, bytes) else text.encode(errors="surrogatepass")


def _tensor_field(tensor: torch.Tensor) -> tuple[Node, Array]:
    dtype = _TORCH_DTYPES.get(tensor.dtype)
    if dtype is None or tensor.is_nested or tensor.is_meta:
        sort = "nested" if tensor.is_nested else "meta" if tensor.is_meta else tensor.dtype
        raise Unstorable(f"is a {sort} tensor", "Convert it to a dense tensor of a common dtype.")
    if dtype in _CARRIERS:
        tensor = tensor.detach().resolve_neg().view(getattr(torch, _CARRIERS[dtype]))
    return {"type": "tensor", "dtype": dtype}, tensor.numpy(force=True)


def _python_field(kind: str, cls: type, value: Any) -> tuple[Node, Array]:
    dtype = PYTHON_DTYPES[cls]
    try:
        return {"type": kind, "dtype": dtype}, np.array(value, dtype=NUMPY_DTYPES[dtype])
    except OverflowError:
        raise Unstorable("has an integer beyond 64 bits", "Convert it to a string.") from None
