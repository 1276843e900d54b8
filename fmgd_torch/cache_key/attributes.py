"""Which parts of an object go into its fingerprint.

For most objects these are the attributes. Some types hide their data, or hold state that differs
from run to run, so they are identified by chosen parts instead. The names of those parts appear in
the fingerprints that packs store: renaming one makes users' packs stale.
"""

import copyreg
import inspect
import io
import json
import pickle
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import islice
from multiprocessing.sharedctypes import SynchronizedBase
from pathlib import PurePath
from types import CodeType, GeneratorType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from fmgd_torch.utils.classes import is_instance
from fmgd_torch.utils.seeding import GENERATORS

# Objects from these packages (locks, connections, loggers) are ignored. Their state is never data,
# and it differs from run to run, which would make every pack look stale.
_MACHINERY = {
    *("_thread", "threading", "multiprocessing", "_multiprocessing", "concurrent", "asyncio"),
    *("queue", "_queue", "socket", "ssl", "subprocess", "weakref", "logging", "tqdm", "sqlite3"),
    *("requests", "urllib3", "httpx", "aiohttp", "botocore", "fsspec", "s3fs", "wandb", "unittest"),
}


def _open_file_parts(file: Any) -> dict[str, Any]:
    """Identify an input file by its name, and ignore an output file, such as a log."""
    return {"name": file.name} if "r" in getattr(file, "mode", "") else {}


def _dataloader_parts(loader: DataLoader[Any]) -> dict[str, Any]:
    names = ["dataset", "collate_fn", "batch_size", "drop_last"]
    indices = getattr(loader.sampler, "indices", None)
    return {name: getattr(loader, name) for name in names} | {"indices": indices}


def _pandas_frame_parts(frame: Any) -> dict[str, Any]:
    """List the columns by name, or by position if two of them share a name."""
    columns = [column.to_numpy() for _, column in frame.items()]
    names = list(map(str, frame.columns))
    named = dict(zip(names, columns, strict=True))
    parts = named if len(named) == len(names) else {"values": columns}
    return parts | {"(columns)": names, "(index)": frame.index}


def _image_parts(image: Any) -> dict[str, Any]:
    """Identify an image by its file if it has one, since decoding would keep it in memory."""
    pixels = getattr(image, "filename", "") or image.tobytes()
    return {"size": image.size, "mode": image.mode, "pixels": pixels}


def _tokenizer_parts(tokenizer: Any, quick: bool) -> dict[str, Any]:
    if quick:
        return {
            "size": tokenizer.get_vocab_size(False),
            "added": len(tokenizer.get_added_tokens_decoder()),
        }
    # transformers overwrites the tokenizer's padding and truncation settings each time it is
    # called. They are replaced with a constant here, so that merely using the tokenizer does not
    # change its fingerprint.
    return {"json": json.dumps(json.loads(tokenizer.to_str()) | {"padding": 0, "truncation": 0})}


# This table identifies objects of Python's and PyTorch's own types. The first match is used.
_PARTS_BY_TYPE: dict[Any, Callable[[Any], dict[str, Any]]] = {
    (type, ModuleType): lambda value: {"name": getattr(value, "__qualname__", value.__name__)},
    CodeType: lambda code: {"code": (code.co_code, code.co_names, code.co_consts)},
    SynchronizedBase: lambda shared: {"value": bytes(shared.get_obj())},
    (io.BytesIO, io.StringIO): lambda buffer: {"value": buffer.getvalue()},
    io.IOBase: _open_file_parts,
    DataLoader: _dataloader_parts,
    torch.jit.ScriptModule: lambda module: {
        "code": getattr(module, "code", None),
        "weights": dict(module.state_dict()),
    },
}

# This table does the same for optional libraries. Each key is a module's name followed by class
# names, so that the library need not be imported.
_PARTS_BY_LIBRARY_CLASS: dict[tuple[str, ...], Callable[[Any], dict[str, Any]]] = {
    ("datasets", "Dataset"): lambda dataset: {
        "fingerprint": dataset._fingerprint,  # noqa: SLF001
        "format": dataset._format_kwargs,  # noqa: SLF001
    },
    ("pandas", "DataFrame"): _pandas_frame_parts,
    ("pandas", "Series"): lambda series: {"values": series.to_numpy(), "index": series.index},
    ("pandas", "Index", "api.extensions.ExtensionArray"): lambda array: {
        "values": array.to_numpy()
    },
    ("polars", "DataFrame"): lambda frame: {column.name: column.to_numpy() for column in frame},
    # SciPy sets flags such as `_has_sorted_indices` on first use, which is no change of the data.
    ("scipy.sparse", "sparray", "spmatrix"): lambda matrix: {
        name: part for name, part in vars(matrix).items() if not name.startswith("_has")
    },
    ("h5py", "HLObject"): lambda node: {"file": node.file.filename, "name": node.name},
    ("PIL.Image", "Image"): _image_parts,
}


def identifying_parts(value: Any, quick: bool) -> dict[str, Any] | None:
    """Return the parts to fingerprint in place of an object's attributes.

    None means that the attributes are to be used, and an empty dict that the object is ignored.
    A class can choose its own parts by defining `cache_identity`.
    """
    if hasattr(type(value), "cache_identity"):
        return value.cache_identity()
    for kinds, parts_of in _PARTS_BY_TYPE.items():
        if isinstance(value, kinds):
            return parts_of(value)
    if is_instance(value, "torch.utils.data.dataloader", "_BaseDataLoaderIter"):
        return {name: vars(value).get(f"_{name}") for name in ("dataset", "collate_fn")}
    # A `quick` fingerprint is taken between epochs, to notice whether the data has changed.
    # Generators and built-in iterators advance whenever they are read, which would look like such a
    # change, so only a full fingerprint includes their state.
    if isinstance(value, GeneratorType) and not quick:
        # From Python 3.13 on, `getgeneratorlocals` returns a proxy object instead of a dict. It is
        # converted to a dict, because the fingerprint would miss the variables inside a proxy.
        return {"code": value.gi_code, "locals": dict(inspect.getgeneratorlocals(value))}
    if isinstance(value, Iterator) and not hasattr(value, "__dict__"):
        return None if type(value).__module__ == "builtins" and not quick else {}
    if (
        isinstance(value, (*GENERATORS, torch.device))
        or type(value).__module__.partition(".")[0] in _MACHINERY
    ):
        return {}
    return _library_object_parts(value, quick)


def attributes(value: Any) -> dict[str, Any]:
    """Return an object's attributes, its slots, and any state that only pickling reveals."""
    kind: type = type(value)
    slots, ignored, is_hidden = _layout(kind)
    found = getattr(value, "__dict__", {})
    if ignored:
        found = {name: part for name, part in found.items() if name not in ignored}
    if slots:
        found = found | {name: getattr(value, name, None) for name in slots}
    if is_hidden:
        with suppress(Exception):
            reduce = copyreg.dispatch_table.get(kind)
            parts = reduce(value) if reduce else value.__reduce_ex__(5)
            parts = [parts] if isinstance(parts, str) else parts[1:]
            state = [list(part) if isinstance(part, Iterator) else part for part in parts]
            found = found | {"state": state}
    return found


def holds_its_parts(value: Any) -> bool:
    """Whether the objects in a value's parts are the same objects each time that they are listed.

    Other parts may be made anew, as when a column of dates is converted to NumPy.
    """
    if is_instance(value, "pandas", "DataFrame", "Series"):
        dtypes = [value.index.dtype, *(value.dtypes if value.ndim == 2 else [value.dtype])]
        return value.index.nlevels == 1 and all(
            isinstance(dtype, np.dtype) or dtype.type is str for dtype in dtypes
        )
    return isinstance(value, deque | DataLoader)


def has_hidden_state(kind: type) -> bool:
    """Whether `attributes` asks pickling for the state of this class's objects."""
    return _layout(kind)[2]


def cached_properties(value: Any) -> set[str]:
    """Return the names of the object's cached properties, which `attributes` leaves out."""
    kind: type = type(value)
    return {name for name in _layout(kind)[1] if hasattr(kind, name)}


def count_objects(value: Any, depth: int = 4) -> int:
    """Estimate the cost of fingerprinting a value, as the number of arrays and objects in it.

    Numbers, strings and plain containers count as nothing, because they are hashed in bulk.
    """
    if isinstance(value, str | bytes | int | float | PurePath | np.generic | None):
        return 0
    if depth == 0 or isinstance(value, np.ndarray | torch.Tensor):
        return 1
    is_container = isinstance(value, list | tuple | dict)
    held = value if is_container else getattr(value, "__dict__", ())
    parts = islice(held.values() if isinstance(held, dict) else held, 8)
    return (not is_container) + sum(count_objects(part, depth - 1) for part in parts)


def _library_object_parts(value: Any, quick: bool) -> dict[str, Any] | None:
    """Return the identifying parts of a buffer or an optional library's object, or else None."""
    for module_and_names, parts_of in _PARTS_BY_LIBRARY_CLASS.items():
        if is_instance(value, *module_and_names):
            return parts_of(value)
    if is_instance(value, "pyarrow", "Array", "ChunkedArray") and "string" in str(value.type)[:12]:
        return {"values": value.to_numpy(zero_copy_only=False)}
    if is_instance(value, "pyarrow", "Buffer") or type(value) in (pickle.PickleBuffer, memoryview):
        return {"bytes": np.frombuffer(value, np.uint8)}
    if is_instance(value, "tokenizers", "Tokenizer"):
        return _tokenizer_parts(value, quick)
    return None


@lru_cache(1024)
def _layout(kind: type) -> tuple[list[str], set[str], bool]:
    """Return a class's slots, the attributes to ignore, and whether it has hidden state.

    Cached properties and a module's hooks are ignored, because they appear as the object is used.
    State is hidden if the class is pickled by C code or through `copyreg`.
    """
    members = [(base, *member) for base in kind.__mro__[:-1] for member in vars(base).items()]
    slots = [
        name
        for base, name, member in members
        if isinstance(member, MemberDescriptorType) and "__slots__" in vars(base)
    ]
    ignored = {name for _, name, member in members if isinstance(member, cached_property)}
    if issubclass(kind, torch.nn.Module):
        ignored |= {name for name in vars(torch.nn.Module()) if "hook" in name}
    in_c = any(
        name in ("__reduce__", "__reduce_ex__", "__getstate__") and not hasattr(member, "__code__")
        for _, name, member in members
    )
    is_container = issubclass(kind, dict | list | tuple | set | frozenset)
    return slots, ignored, (in_c or kind in copyreg.dispatch_table) and not is_container
