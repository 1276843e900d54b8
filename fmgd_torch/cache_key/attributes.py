"""What an object holds, for those whose attributes do not say it plainly."""

import copyreg
import inspect
import io
import json
import pickle
from collections.abc import Iterator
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

# Their objects are machinery, whose state differs from run to run and is never data.
_MACHINERY = {
    *("_thread", "threading", "multiprocessing", "_multiprocessing", "concurrent", "asyncio"),
    *("queue", "_queue", "socket", "ssl", "subprocess", "weakref", "logging", "tqdm", "sqlite3"),
    *("requests", "urllib3", "httpx", "aiohttp", "botocore", "fsspec", "s3fs", "wandb", "unittest"),
}


def stand_in(value: Any, quick: bool) -> dict[str, Any] | None:
    """What counts of an object, by name. None if that is just its attributes."""
    if hasattr(type(value), "cache_identity"):
        return value.cache_identity()
    if isinstance(value, type | ModuleType):
        return {"name": getattr(value, "__qualname__", value.__name__)}
    if isinstance(value, CodeType):
        return {"code": (value.co_code, value.co_names, value.co_consts)}
    if isinstance(value, SynchronizedBase):
        return {"value": bytes(value.get_obj())}
    if isinstance(value, io.IOBase):
        if isinstance(value, io.BytesIO | io.StringIO):
            return {"value": value.getvalue()}
        return {"name": value.name} if "r" in getattr(value, "mode", "") else {}  # type: ignore[attr-defined]
    if isinstance(value, DataLoader):
        names = ["dataset", "collate_fn", "batch_size", "drop_last"]
        samplers = {"indices": getattr(value.sampler, "indices", None)}
        return {name: getattr(value, name) for name in names} | samplers
    if is_instance(value, "torch.utils.data.dataloader", "_BaseDataLoaderIter"):
        return {name: vars(value).get(f"_{name}") for name in ("dataset", "collate_fn")}
    if isinstance(value, torch.jit.ScriptModule):
        return {"code": getattr(value, "code", None), "weights": dict(value.state_dict())}
    if isinstance(value, GeneratorType) and not quick:  # Between epochs it has moved on.
        return {"code": value.gi_code, "locals": inspect.getgeneratorlocals(value)}
    if isinstance(value, Iterator) and not hasattr(value, "__dict__"):
        return None if type(value).__module__ == "builtins" and not quick else {}
    if (
        isinstance(value, (*GENERATORS, torch.device))
        or type(value).__module__.partition(".")[0] in _MACHINERY
    ):
        return {}
    return _of_library(value, quick)


def attributes(value: Any) -> dict[str, Any]:
    """With its slots, and with what a class written in C would pickle."""
    kind: type = type(value)
    slots, lazy, has_hidden_state = _layout(kind)
    found = getattr(value, "__dict__", {})
    if lazy:
        found = {name: part for name, part in found.items() if name not in lazy}
    if slots:
        found = found | {name: getattr(value, name, None) for name in slots}
    if has_hidden_state:
        with suppress(Exception):
            reduce = copyreg.dispatch_table.get(type(value))
            parts = reduce(value) if reduce else value.__reduce_ex__(5)
            parts = [parts] if isinstance(parts, str) else parts[1:]
            state = [list(part) if isinstance(part, Iterator) else part for part in parts]
            found = found | {"state": state}
    return found


def count_objects(value: Any, depth: int = 4) -> int:
    """Roughly how many arrays and objects it is made of. Numbers, text and containers are free."""
    if isinstance(value, str | bytes | int | float | PurePath | np.generic | None):
        return 0
    if depth == 0 or isinstance(value, np.ndarray | torch.Tensor):
        return 1
    is_container = isinstance(value, list | tuple | dict)
    held = value if is_container else getattr(value, "__dict__", ())
    parts = islice(held.values() if isinstance(held, dict) else held, 8)
    return (not is_container) + sum(count_objects(part, depth - 1) for part in parts)


def _of_library(value: Any, quick: bool) -> dict[str, Any] | None:
    if is_instance(value, "datasets", "Dataset"):
        return {"fingerprint": value._fingerprint, "format": value._format_kwargs}  # noqa: SLF001
    if is_instance(value, "pandas", "DataFrame"):
        columns = [column.to_numpy() for _, column in value.items()]
        names = list(map(str, value.columns))
        named = dict(zip(names, columns, strict=True))
        parts = named if len(named) == len(names) else {"values": columns}
        return parts | {"(columns)": names, "(index)": value.index}
    if is_instance(value, "pandas", "Series"):
        return {"values": value.to_numpy(), "index": value.index}
    if is_instance(value, "pandas", "Index", "api.extensions.ExtensionArray"):
        return {"values": value.to_numpy()}
    if is_instance(value, "polars", "DataFrame"):
        return {column.name: column.to_numpy() for column in value}
    if is_instance(value, "pyarrow", "Array", "ChunkedArray") and "string" in str(value.type)[:12]:
        return {"values": value.to_numpy(zero_copy_only=False)}
    if is_instance(value, "pyarrow", "Buffer") or type(value) in (pickle.PickleBuffer, memoryview):
        return {"bytes": np.frombuffer(value, np.uint8)}
    if is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        # It notes lazily whether it is sorted.
        return {name: part for name, part in vars(value).items() if not name.startswith("_has")}
    if is_instance(value, "h5py", "HLObject"):
        return {"file": value.file.filename, "name": value.name}
    if is_instance(value, "PIL.Image", "Image"):
        # Reading one from its file would keep it in memory.
        pixels = getattr(value, "filename", "") or value.tobytes()
        return {"size": value.size, "mode": value.mode, "pixels": pixels}
    if is_instance(value, "tokenizers", "Tokenizer"):
        if quick:
            return {
                "size": value.get_vocab_size(False),
                "added": len(value.get_added_tokens_decoder()),
            }
        # transformers sets these two anew in each call.
        return {"json": json.dumps(json.loads(value.to_str()) | {"padding": 0, "truncation": 0})}
    return None


@lru_cache(1024)
def _layout(kind: type) -> tuple[list[str], set[str], bool]:
    members = [(base, *member) for base in kind.__mro__[:-1] for member in vars(base).items()]
    slots = [
        name
        for base, name, member in members
        if isinstance(member, MemberDescriptorType) and "__slots__" in vars(base)
    ]
    lazy = {name for _, name, member in members if isinstance(member, cached_property)}
    if issubclass(kind, torch.nn.Module):
        lazy |= {name for name in vars(torch.nn.Module()) if "hook" in name}
    in_c = any(
        name in ("__reduce__", "__reduce_ex__", "__getstate__") and not hasattr(member, "__code__")
        for _, name, member in members
    )
    is_container = issubclass(kind, dict | list | tuple | set | frozenset)
    return slots, lazy, (in_c or kind in copyreg.dispatch_table) and not is_container
