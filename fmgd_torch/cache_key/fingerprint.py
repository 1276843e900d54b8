"""A digest of everything that a dataset, a transform or a `collate_fn` holds.

The walk takes a *column* at a time: all the values at one path, such as `samples[][1]`, the labels
of a million samples. That keeps the loops in C, and lets a change be named.
"""

import marshal
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from enum import Enum
from functools import partial
from itertools import chain
from operator import attrgetter, itemgetter, methodcaller
from pathlib import PurePath
from types import BuiltinMethodType, FunctionType, MethodType, NoneType
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset
from xxhash import xxh3_64_hexdigest, xxh3_128_digest

from fmgd_torch.cache_key.array_digest import array_digest, joined, mapped_file
from fmgd_torch.cache_key.attributes import attributes, count_objects, stand_in
from fmgd_torch.cache_key.code_usage import (
    ANY_ITEM,
    MUTATORS,
    Steps,
    Usage,
    below,
    functions_named,
    usage_of,
    usage_of_self,
)
from fmgd_torch.cache_key.named_files import NamedFiles, spaced
from fmgd_torch.cache_key.referenced_globals import surroundings_of
from fmgd_torch.utils.seeding import GENERATORS

# The ends of the paths at which a model's parameter, or a generator of random numbers, is held.
WEIGHTS, GENERATOR = " (weights)", " (generator)"

_NUMBERS = {int, float, bool, complex, NoneType}
_FEW = 32  # Up to so many items get a path each.
_DEEPEST = 48
_PIECE = 4096
_QUICK_OBJECTS = 2048
_MISSING = type("Missing", (), {})()


def fingerprint(value: Any, name: str = "", *, quick: bool = False) -> dict[str, str]:
    """By attribute path, from `name` on. A lone number stands for itself.

    Args:
        quick: For a comparison within this process. Only part of what is large is read, but so are
            the globals and class attributes that the user's code names.
    """
    return fingerprint_all({name: value}, quick=quick)


def fingerprint_all(values: dict[str, Any], *, quick: bool = False) -> dict[str, str]:
    """Of several named things. What they share is walked once."""
    walk = _Fingerprinter(quick)
    for name, value in values.items():
        walk.dataset(value, name, partial(walk.column, [value], name, set()))
    if quick:
        walk.surroundings()
    return {path: _summary(notes) for path, notes in walk.notes.items()}


def _summary(notes: list[str | bytes]) -> str:
    if len(notes) == 1 and isinstance(notes[0], str):
        return notes[0]
    return "#" + xxh3_64_hexdigest(marshal.dumps(notes, 2))


class _Fingerprinter:
    def __init__(self, quick: bool) -> None:
        self.notes: dict[str, list[str | bytes]] = defaultdict(list)
        self._quick, self._depth = quick, 0
        self._texts: dict[str, list[str]] = defaultdict(list)
        self._files = NamedFiles(4096 if quick else None)
        self._seen: dict[int, str] = {}
        self._alive: list[Any] = []  # So that no id in `_seen` is used again.
        self._altered: dict[int, set[Steps]] = defaultdict(set)
        self._code: dict[FunctionType | type, None] = {}  # All that was met, in order.

    def column(self, values: Sequence[Any], path: str, altered: set[Steps]) -> None:
        if () in altered or not values or self._depth > _DEEPEST:
            return
        kinds = list(dict.fromkeys(map(type, values)))
        self._depth += 1
        try:
            if _NUMBERS.issuperset(kinds):
                self._plain(values, path)
            elif len(kinds) == 1:
                self._alike(values, kinds[0], path, altered)
            else:
                self._plain(list(map(kinds.index, map(type, values))), path)
                for kind in kinds:
                    self.column([value for value in values if type(value) is kind], path, altered)
        except Exception:  # An object that cannot be looked into is no reason to stop training.
            self.notes[path].append(b"unreadable")
        finally:
            self._depth -= 1

    def dataset(self, dataset: Any, path: str, walk: Callable[[], None]) -> None:
        """Its strings are looked up together, as one may be the folder of the others."""
        outer, self._texts = self._texts, defaultdict(list)
        try:
            walk()
            for where, digest in self._files.digests(dataset, path, self._texts):
                self.notes[where].append(digest)
        finally:
            self._texts = outer

    def surroundings(self) -> None:
        """What the code met so far reads besides. A global's text is not taken for a file."""
        done = 0
        while waiting := list(self._code)[done:]:
            done += len(waiting)
            for code in waiting:
                with suppress(Exception):  # As in `column`.
                    for name, value, usage in surroundings_of(code):
                        self._used(value, usage, name)
        for path, texts in self._texts.items():
            self._plain(texts, path)

    def _plain(self, values: Sequence[Any], path: str) -> None:
        if len(values) == 1 and type(values[0]) in _NUMBERS:
            self.notes[path].append(repr(values[0]))
            return
        for start in range(0, len(values), _PIECE):  # Later versions of marshal note identities.
            piece = list(values[start : start + _PIECE])
            self.notes[path].append(xxh3_128_digest(marshal.dumps(piece, 2)))

    def _alike(self, values: Sequence[Any], kind: type, path: str, altered: set[Steps]) -> None:
        if issubclass(kind, Enum):
            self.column(list(map(attrgetter("_name_", "_value_"), values)), path, altered)
        elif issubclass(kind, str | PurePath):
            self._texts[path] += values if kind is str else map(str, values)
        elif issubclass(kind, bytes | bytearray):
            self.notes[path].append(b"".join(map(xxh3_128_digest, values)))
        elif issubclass(kind, np.generic):
            self.notes[path].append(array_digest(np.array(values), 2**62))
        elif issubclass(kind, int | float | range):
            self._plain(list(map(repr, values)), path)
        elif kind is tuple:
            self._sequences(values, path, altered)
        elif not (values := self._unseen(values, path)):
            pass
        elif issubclass(kind, np.ndarray | torch.Tensor):
            self._arrays(values, path, altered)
        elif kind is list:
            self._sequences(values, path, altered)
        elif kind is dict:
            self._mappings(values, path, altered)
        elif issubclass(kind, FunctionType | MethodType | BuiltinMethodType):
            for function in values:
                self._function(function, path)
        elif issubclass(kind, Dataset) and len(values) == 1:
            self.dataset(values[0], path, lambda: self._objects(values, kind, path, altered))
        else:
            self._objects(values, kind, path, altered)

    def _unseen(self, values: Sequence[Any], path: str) -> Sequence[Any]:
        """Each object is walked once, and after that is noted by where it was first met."""
        ids = list(map(id, values))
        new = dict.fromkeys(ids, path)
        if len(new) < len(ids) or not self._seen.keys().isdisjoint(new.keys()):
            firsts: dict[int, int] = {}
            places = [self._seen.get(at) or firsts.setdefault(at, n) for n, at in enumerate(ids)]
            self._plain(places, path)
            values = [values[n] for n in firsts.values()]
            new = dict.fromkeys(firsts, path)
        self._seen |= new
        self._alive.append(values)
        return values

    def _sequences(self, rows: Sequence[Any], path: str, altered: set[Steps]) -> None:
        lengths = list(map(len, rows))
        longest = max(lengths)
        if longest and type(next(filter(None, rows))[0]) in _NUMBERS and len(rows) > 1:
            with suppress(ValueError):  # Rows of token numbers, say, need no taking apart.
                if _NUMBERS.issuperset(map(type, chain(*spaced(rows, _FEW)))):
                    return self._plain(rows, path)
        self._plain(lengths, f"len({path})")
        items = rows[0] if len(rows) == 1 else None
        is_record = min(lengths) == longest <= _FEW
        if items is not None and longest:  # A short list of paths or samples is still a column.
            kinds = set(map(type, spaced(items, _FEW)))
            is_data = issubclass(type(items[0]), str | PurePath | tuple | list | dict | int | float)
            is_record = (is_record and not (is_data and len(kinds) == 1)) or any(
                issubclass(kind, Dataset) for kind in kinds
            )
        if is_record:
            for place in range(longest):
                column = list(map(itemgetter(place), rows))
                self.column(column, f"{path}[{place}]", below(altered, str(place)))
        elif not any(steps[0].isdigit() for steps in altered):
            if items is None:
                items = list(chain.from_iterable(rows))
            elif self._quick and len(some := _affordable(items)) < len(items):
                self._plain(list(map(id, items)), path)  # Which shows any that was replaced.
                items = some
            self.column(items, f"{path}[]", below(altered, ANY_ITEM))
        return None

    def _mappings(
        self, rows: Sequence[dict[Any, Any]], path: str, altered: set[Steps], form: str = "{}[{!r}]"
    ) -> None:
        keys = set().union(*rows) if len(rows[0]) <= _FEW or form != "{}[{!r}]" else None
        if keys is None or (form == "{}[{!r}]" and not _are_fields(keys)):
            self._plain(list(map(len, rows)), f"len({path})")
            self.column(list(chain.from_iterable(rows)), f"{path}.keys()", set())
            values = list(chain.from_iterable(map(dict.values, rows)))
            self.column(values, f"{path}[]", below(altered, ANY_ITEM))
            return
        for key in sorted(keys, key=str):
            column = list(map(methodcaller("get", key, _MISSING), rows))
            self.column(column, form.format(path, key), below(altered, key))

    def _arrays(self, arrays: Sequence[Any], path: str, altered: set[Steps]) -> None:
        first = arrays[0]
        if isinstance(first, torch.nn.Parameter):
            self.notes[path + WEIGHTS] = [b""]
        if len(arrays) > _FEW and (pieces := joined(arrays)):
            self._plain([*map(tuple, map(attrgetter("shape"), arrays))], path)
            arrays = pieces
        for array in arrays:
            if isinstance(array, torch.Tensor):
                most = 2**22 if self._quick else 2**32
                if (
                    self._quick
                    and array.numel() * array.itemsize > most
                    and not array.is_inference()
                ):
                    self.notes[path].append(str(array._version))  # noqa: SLF001
                self.notes[path].append(array_digest(array, most))
            elif array.dtype.names:
                self.column([{name: array[name] for name in array.dtype.names}], path, altered)
            elif array.dtype.kind in "OUST":
                items = array.ravel().tolist()
                items = list(map(os.fsdecode, items)) if array.dtype.kind == "S" else items
                self._plain(array.shape, path)
                self.column(items, f"{path}[]", below(altered, ANY_ITEM))
            elif file := mapped_file(array):
                self._texts[f"{path}.filename"].append(file)
                self.notes[path].append(array_digest(array, 2**22))
            else:
                self.notes[path].append(array_digest(array, 2**28 if self._quick else 2**32))

    def _objects(self, values: Sequence[Any], kind: type, path: str, altered: set[Steps]) -> None:
        if values[0] is _MISSING:
            return
        if issubclass(kind, GENERATORS):
            self.notes[path + GENERATOR] = [b""]
        altered = altered | self._altered.get(id(values[0]), set())
        if (first := stand_in(values[0], self._quick)) is not None:
            parts = [first, *(stand_in(value, self._quick) or {} for value in values[1:])]
        else:
            self.notes[f"type({path})"].append(kind.__name__)
            self._code[kind] = None
            altered |= usage_of_self(kind).altered
            parts = list(map(attributes, values))
            if issubclass(kind, set | frozenset):
                self._sequences([sorted(value, key=_rank) for value in values], path, altered)
            elif issubclass(kind, dict):
                self._mappings([dict(dict.items(value)) for value in values], path, altered)
            elif issubclass(kind, list | tuple):  # Its own `__iter__` may load the samples.
                base: Any = list if issubclass(kind, list) else tuple
                self._sequences([list(base.__iter__(value)) for value in values], path, altered)
        self._mappings(parts, path, altered, "{}.{}")

    def _function(self, function: Any, path: str) -> None:
        if isinstance(function, BuiltinMethodType):
            owner = None if function.__name__ in MUTATORS else function.__self__
            self.column([(function.__name__.encode(), owner)], path, set())
        elif isinstance(function, MethodType):
            self._parts(function.__self__, {function.__name__}, path, set())
        else:
            code, self._code[function] = function.__code__, None
            defaults = function.__defaults__ or ()
            names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
            bound = dict(zip(names, defaults, strict=True)) | (function.__kwdefaults__ or {})
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                with suppress(ValueError):  # It is not yet assigned.
                    bound[name] = cell.cell_contents
            digest = repr(sorted(fingerprint(code).items())).encode()
            self.notes[f"{path}'s code"].append(digest)
            for name, value in bound.items():
                self._used(value, usage_of(code, name), f"{path}.{name}")

    def _used(self, value: Any, usage: Usage, path: str) -> None:
        if usage.is_whole or not hasattr(value, "__dict__"):
            self.column([value], path, usage.altered)
        else:
            self._parts(value, usage.attributes, path, usage.altered)

    def _parts(self, owner: Any, names: set[str], path: str, altered: set[Steps]) -> None:
        """Only what these attributes and methods use: the owner may be a whole trainer."""
        if () in altered:
            return
        kind: type = type(owner)
        usage = usage_of_self(kind, tuple(sorted(names)))
        altered = self._altered[id(owner)] = self._altered[id(owner)] | altered | usage.altered
        self._alive.append(owner)
        held, used = attributes(owner), sorted(names | usage.attributes)
        methods = [function for name in used for function in functions_named(kind, name)]
        self._code |= dict.fromkeys(methods)
        self.column([[method.__code__ for method in methods]], f"{path}'s code", set())
        if isinstance(owner, torch.nn.Module):
            held = held | held["_modules"] | held["_parameters"] | held["_buffers"]
        is_plain = hasattr(owner, "__dict__") and not isinstance(owner, dict | list | torch.Tensor)
        if usage.is_whole or not is_plain or stand_in(owner, True) is not None:
            self.column([owner], path, altered)
        else:
            self._mappings(
                [{name: held[name] for name in used if name in held}], path, altered, "{}.{}"
            )


def _affordable(items: Sequence[Any]) -> Sequence[Any]:
    """All of plain data, but only some of many tensors or objects, which are slow to walk."""
    weight = max(map(count_objects, spaced(items, 4)), default=0)
    return spaced(items, max(_FEW, _QUICK_OBJECTS // weight)) if weight else items


def _are_fields(keys: Collection[Any]) -> bool:
    """Whether a dict is a record, and not a table by file name or by token."""
    return len(keys) <= _FEW and all(type(key) is str and key.isidentifier() for key in keys)


def _rank(value: Any) -> str:
    """An order for a set's members that is the same in every process."""
    is_plain = type(value) in _NUMBERS or isinstance(value, str | bytes | PurePath)
    return repr(value if is_plain else sorted(fingerprint(value, quick=True).items()))
