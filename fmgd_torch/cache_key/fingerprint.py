"""A digest of everything that a dataset, a transform or a `collate_fn` holds.

A fingerprint maps attribute paths, such as `dataset.transform.size`, to digests, so that a message
can name what changed. Packs store fingerprints: any change to a path or a digest makes users' packs
stale.

The walk takes one *column* at a time. A column is all the values at one path: `samples[][1]` may be
the labels of a million samples. Hashing them together keeps the loops in C.

The argument `altered` lists the parts of a value that its own code writes to. The walk skips those
parts, for the reason given in `code_usage.py`.
"""

import marshal
import os
import weakref
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from enum import Enum
from functools import partial
from itertools import chain
from operator import attrgetter, itemgetter
from pathlib import PurePath
from types import BuiltinMethodType, FunctionType, MethodType, NoneType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset
from xxhash import xxh3_64_hexdigest, xxh3_128_digest

from fmgd_torch.cache_key.array_digest import array_digest, joined, mapped_file
from fmgd_torch.cache_key.attributes import (
    attributes,
    cached_properties,
    count_objects,
    has_hidden_state,
    holds_its_parts,
    identifying_parts,
)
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
from fmgd_torch.cache_key.referenced_globals import class_attributes, globals_referenced_by
from fmgd_torch.utils.seeding import GENERATORS

# These suffixes mark the paths that hold a model's parameter or a random number generator.
WEIGHTS, GENERATOR = " (weights)", " (generator)"
# `LAZY` marks the paths of attributes that an object's own methods assign while it is being read,
# such as data that `__getitem__` loads on first use. Only `watch_fingerprint` records these paths.
LAZY = " (lazy)"

_NUMBERS = {int, float, bool, complex, NoneType}
_READ_IN_FULL = (str, PurePath, bytes, bytearray, np.generic, int, float, tuple, list, dict)
_FEW = 32  # In a container of up to this many items, each item can get a path of its own.
_MAX_DEPTH = 48
_VALUES_PER_DIGEST = 4096
_QUICK_OBJECTS = 2048  # A quick fingerprint reads about this many objects of a long list.
# A tuple is normally walked again each time it is met, which takes exponential time if deeply
# nested tuples share their items. This is the starting allowance of deeply nested tuples that are
# walked that way. Once it is used up, those that were met before are skipped. See `_may_unfold`.
_DEEP_TUPLES = 4096
_MISSING = type("Missing", (), {})()  # This placeholder fills a column where a row lacks the key.


def fingerprint(value: Any, name: str = "", *, quick: bool = False) -> dict[str, str]:
    """Return a digest for each attribute path in `value`. The paths start with `name`.

    A single number is stored as it is, so that a message can show its old and new values.

    Args:
        quick: Make a fingerprint for comparison within this process only. It samples large arrays
            and lists, but also covers the globals and class attributes that the user's code reads.
    """
    return fingerprint_all({name: value}, quick=quick)


def fingerprint_all(values: dict[str, Any], *, quick: bool = False) -> dict[str, str]:
    """Fingerprint several named values together. An object that they share is walked once."""
    walk = _QuickFingerprinter() if quick else _Fingerprinter(quick=False)
    walk.named(values)
    return walk.summary()


class Snapshot(NamedTuple):
    """A quick fingerprint, and the modules that it met.

    `marks` must be kept while the fingerprint is in use, since it contains their ids.
    """

    digests: dict[str, str]
    modules: list[torch.nn.Module]
    marks: list[Any]


def watch_fingerprint(
    values: dict[str, Any],
    ignored_methods: tuple[str, ...],
    idle_modules: Collection[torch.nn.Module] = (),
) -> Snapshot:
    """Make a quick fingerprint that also covers the `LAZY` attributes.

    It leaves out whatever an object's `ignored_methods` write to, and the parameters and buffers
    of the `idle_modules`.
    """
    walk = _QuickFingerprinter(ignored_methods, idle_modules)
    walk.named(values)
    walk.lazy_attributes()
    return Snapshot(walk.summary(), walk.modules, walk.marks)


def _summary(notes: list[str | bytes]) -> str:
    """Reduce a path's notes to one string: a single readable note, or else "#" and a digest."""
    if len(notes) == 1 and isinstance(notes[0], str):
        return notes[0]
    return "#" + xxh3_64_hexdigest(marshal.dumps(notes, 2))


class _Fingerprinter:
    """One walk over an object graph, which collects notes (digests or short strings) by path."""

    def __init__(self, quick: bool, ignored_methods: tuple[str, ...] = ()) -> None:
        self.notes: dict[str, list[str | bytes]] = defaultdict(list)
        self._quick, self._ignored_methods, self._depth = quick, ignored_methods, 0
        # `_lazy` holds the path and value of each `LAZY` attribute.
        self._lazy: list[tuple[str, Any]] = []
        self._texts: dict[str, list[str]] = defaultdict(list)
        self._files = NamedFiles(4096 if quick else None)
        # `_seen` maps each object's id to the path at which the object was first met.
        self._seen: dict[int, str] = {}
        # Visited objects are kept alive, or Python could give their ids to new objects.
        self._alive: list[Any] = []
        self._altered: dict[int, set[Steps]] = defaultdict(set)
        # `_code` holds the functions and classes met so far. The dict serves as an ordered set.
        self._code: dict[FunctionType | type, None] = {}
        self._tuple_depth, self._tuples_left = 0, _DEEP_TUPLES
        # `_sort_keys` maps the id of a set's item to its sort key, and to the item itself so that
        # the id is not reused.
        self._sort_keys: dict[int, tuple[str, Any]] = {}

    def named(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            self.dataset(value, name, partial(self.column, [value], name, set()))
        if self._quick:
            self.referenced_globals()

    def lazy_attributes(self) -> None:
        """Record the `LAZY` attributes, last so as not to change where objects were first met.

        A number or a string is left out: it is more likely a counter or a flag than data.
        """
        for path, value in self._lazy[:]:
            self.notes[path].append(b"")
            if type(value) not in _NUMBERS and not isinstance(value, str | np.generic):
                self.dataset(value, path, partial(self.column, [value], f"{path}.value", set()))

    def summary(self) -> dict[str, str]:
        return {path: _summary(notes) for path, notes in self.notes.items()}

    def column(self, values: Sequence[Any], path: str, altered: set[Steps]) -> None:
        """Record all the values at one path. Values of different types are walked separately."""
        if () in altered or not values or self._depth > _MAX_DEPTH:
            return
        kinds = list(dict.fromkeys(map(type, values)))
        self._depth += 1
        tuple_depth = self._tuple_depth
        try:
            if _NUMBERS.issuperset(kinds):
                self._plain(values, path)
            elif len(kinds) == 1:
                self._same_type(values, kinds[0], path, altered)
            else:
                self._plain(list(map(kinds.index, map(type, values))), path)
                for kind in kinds:
                    self.column([value for value in values if type(value) is kind], path, altered)
        except Exception:  # An object that cannot be inspected must not stop the training.
            self.notes[path].append(b"unreadable")
        finally:
            self._depth, self._tuple_depth = self._depth - 1, tuple_depth

    def dataset(self, dataset: Any, path: str, walk: Callable[[], None]) -> None:
        """Run `walk`, then record the strings that it met and the files that they name.

        A dataset's strings are looked up together, because one may be the folder of the others.
        """
        outer, self._texts = self._texts, defaultdict(list)
        try:
            walk()
            for where, digest in self._files.digests(dataset, path, self._texts):
                self.notes[where].append(digest)
        finally:
            self._texts = outer

    def referenced_globals(self) -> None:
        """Record the globals and class attributes that the code met so far reads.

        Their strings are hashed as plain text, and are not looked up as file names.
        """
        done = 0
        # Walking a global may find more code, which the next round handles.
        while waiting := list(self._code)[done:]:
            done += len(waiting)
            for code in waiting:
                with suppress(Exception):  # A failed inspection must not stop the training.
                    for name, value, usage in globals_referenced_by(code):
                        self._variable(value, usage, name)
        for path, texts in self._texts.items():
            self._plain(texts, path)

    def _plain(self, values: Sequence[Any], path: str) -> None:
        """Record built-in values that `marshal` can serialise as they are."""
        if len(values) == 1 and type(values[0]) in _NUMBERS:
            self.notes[path].append(repr(values[0]))
            return
        # Version 2 of marshal's format depends on the values alone. Later versions also record
        # which objects are identical, so equal data could get different digests.
        for start in range(0, len(values), _VALUES_PER_DIGEST):
            piece = list(values[start : start + _VALUES_PER_DIGEST])
            self.notes[path].append(xxh3_128_digest(marshal.dumps(piece, 2)))

    def _same_type(self, values: Sequence[Any], kind: type, path: str, altered: set[Steps]) -> None:
        """Record a column whose values all have the type `kind`."""
        self._tuple_depth = self._tuple_depth + 1 if kind is tuple else 0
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
        elif kind is tuple and self._may_unfold(len(values)):
            self._sequences(values, path, altered)
        elif not (values := self._unseen(values, path)):
            pass
        elif issubclass(kind, np.ndarray | torch.Tensor):
            self._arrays(values, path, altered)
        elif kind is list or kind is tuple:
            self._sequences(values, path, altered)
        elif kind is dict:
            self._dicts(values, path, altered)
        elif issubclass(kind, FunctionType | MethodType | BuiltinMethodType):
            for function in values:
                self._function(function, path)
        elif issubclass(kind, Dataset) and len(values) == 1:
            self.dataset(values[0], path, lambda: self._objects(values, kind, path, altered))
        else:
            self._objects(values, kind, path, altered)

    def _may_unfold(self, count: int) -> bool:
        """Whether this many tuples can be walked without asking if they were met before.

        Equal tuples must get one digest whether or not they are shared. But `x = (x, x)` doubles
        the work at each level, so deep tuples have an allowance, which grows with the outer ones.
        """
        if self._tuple_depth <= 2:
            self._tuples_left += 64 * count
        elif self._tuple_depth > 3:
            self._tuples_left -= count
            return self._tuples_left >= 0
        return True

    def _unseen(self, values: Sequence[Any], path: str) -> Sequence[Any]:
        """Return the objects not yet walked, and record where each of the others was first met.

        This ends reference cycles, and keeps a shared object from being hashed twice.
        """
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
        """Record a column of lists or tuples.

        Records, such as `(file, label)` pairs, get one column for each position. The items of other
        sequences all go into the one column `path[]`.
        """
        lengths = list(map(len, rows))
        longest = max(lengths)
        # Rows of plain numbers, such as token ids, are hashed in one step, which is much faster
        # than walking their items. Only a few rows are checked for that. If another row holds an
        # object that `marshal` cannot serialise, `_plain` raises ValueError and the code below
        # walks the items.
        if longest and type(next(filter(None, rows))[0]) in _NUMBERS and len(rows) > 1:
            with suppress(ValueError):
                if _NUMBERS.issuperset(map(type, chain(*spaced(rows, _FEW)))):
                    return self._plain(rows, path)
        self._plain(lengths, f"len({path})")
        items = rows[0] if len(rows) == 1 else None
        is_record = min(lengths) == longest <= _FEW
        # `items` is set if the column holds just one list or tuple. If its items are plain data of
        # one type, such as file names, it is not treated as a record, however short it is. If it
        # holds datasets, it is treated as a record, however long it is, so that each dataset gets a
        # path of its own and its files are looked up separately.
        if items is not None and longest:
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
            elif self._quick and len(some := _quick_selection(items)) < len(items):
                # A quick fingerprint looks inside only `some` of the items. It also records the
                # `id` of every item, so that replacing any of them with another object is noticed.
                self._identities(items, path)
                items = some
            self.column(items, f"{path}[]", below(altered, ANY_ITEM))
        return None

    def _identities(self, items: Sequence[Any], path: str) -> None:
        self._plain(list(map(id, items)), path)

    def _dicts(self, rows: Sequence[dict[Any, Any]], path: str, altered: set[Steps]) -> None:
        """Record a column of dicts: records key by key, and lookup tables as keys and values."""
        if len(rows[0]) <= _FEW and _are_fields(keys := set().union(*rows)):
            for key in sorted(keys, key=str):
                self.column(_values_at(rows, key), f"{path}[{key!r}]", below(altered, key))
        else:
            self._plain(list(map(len, rows)), f"len({path})")
            self.column(list(chain.from_iterable(rows)), f"{path}.keys()", set())
            values = list(chain.from_iterable(map(dict.values, rows)))
            self.column(values, f"{path}[]", below(altered, ANY_ITEM))

    def _attributes(self, rows: Sequence[dict[str, Any]], path: str, altered: set[Steps]) -> None:
        """Record the attributes of a column of objects, given as one dict for each object."""
        for name in sorted(set().union(*rows), key=str):
            self.column(_values_at(rows, name), f"{path}.{name}", below(altered, name))

    def _arrays(self, arrays: Sequence[Any], path: str, altered: set[Steps]) -> None:
        """Record a column of tensors or NumPy arrays."""
        if isinstance(arrays[0], torch.nn.Parameter):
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
                    # `array_digest` reads only part of a tensor this large, and could miss a
                    # change. PyTorch increments `_version` at each in-place operation on the
                    # tensor, so recording it reveals such changes in the unread part too.
                    self.notes[path].append(str(array._version))  # noqa: SLF001
                self.notes[path].append(array_digest(array, most))
            elif array.dtype.names:
                self.column([{name: array[name] for name in array.dtype.names}], path, altered)
            elif array.dtype.kind in "OUST":
                # These dtypes hold objects or strings, which may name files.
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
        """Record a column of objects by their identifying parts, or else by their attributes."""
        if values[0] is _MISSING:
            return
        if issubclass(kind, GENERATORS):
            self.notes[path + GENERATOR] = [b""]
        altered = altered | self._altered.get(id(values[0]), set())
        if (first := identifying_parts(values[0], self._quick)) is not None:
            parts = [first, *(identifying_parts(value, self._quick) or {} for value in values[1:])]
        else:
            self.notes[f"type({path})"].append(kind.__name__)
            self._code[kind] = None
            ignored = usage_of_self(kind, self._ignored_methods).altered
            altered |= usage_of_self(kind).altered | ignored
            if len(values) == 1:
                self._note_lazy(values[0], path, ignored)
            parts = self._attributes_of(values)
            if issubclass(kind, set | frozenset):
                self._sequences(self._ordered(values), path, altered)
            elif issubclass(kind, dict):
                self._dicts([dict(dict.items(value)) for value in values], path, altered)
            elif issubclass(kind, list | tuple):
                # A subclass's own `__iter__` may load the samples, so the base class's is used.
                base: Any = list if issubclass(kind, list) else tuple
                self._sequences([list(base.__iter__(value)) for value in values], path, altered)
        self._attributes(parts, path, altered)

    def _attributes_of(self, values: Sequence[Any]) -> list[dict[str, Any]]:
        return list(map(attributes, values))

    def _ordered(self, sets: Sequence[Any]) -> Sequence[Any]:
        """Sort the items of each set, since a set's own order differs between processes."""
        return [sorted(items, key=self._sort_key) for items in sets]

    def _sort_key(self, value: Any) -> str:
        if type(value) in _NUMBERS or isinstance(value, str | bytes | PurePath):
            return repr(value)
        if id(value) not in self._sort_keys:
            walk = _Fingerprinter(quick=True)
            walk._sort_keys = self._sort_keys
            walk.named({"": value})
            self._sort_keys[id(value)] = repr(sorted(walk.summary().items())), value
        return self._sort_keys[id(value)][0]

    def _note_lazy(self, owner: Any, path: str, ignored: set[Steps]) -> None:
        kind: type = type(owner)
        usage = usage_of_self(kind)
        edited = {steps[0] for steps in usage.altered if len(steps) > 1 or steps in usage.edited}
        edited |= {steps[0] for steps in ignored}
        names = {steps[0] for steps in usage.altered} | cached_properties(owner)
        held = getattr(owner, "__dict__", {})
        self._lazy += [(f"{path}.{name}{LAZY}", held.get(name)) for name in sorted(names - edited)]

    def _function(self, function: Any, path: str) -> None:
        """Record a function's code and what it is bound to: `self`, defaults and closure."""
        if isinstance(function, BuiltinMethodType):
            # A method such as `log.append` only writes to its object, which is therefore left out.
            owner = None if function.__name__ in MUTATORS else function.__self__
            self.column([(function.__name__.encode(), owner)], path, set())
        elif isinstance(function, MethodType):
            self._used_attributes(function.__self__, {function.__name__}, path, set())
        else:
            code, self._code[function] = function.__code__, None
            defaults = function.__defaults__ or ()
            names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
            bound = dict(zip(names, defaults, strict=True)) | (function.__kwdefaults__ or {})
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                with suppress(ValueError):  # The closure's variable is not assigned yet.
                    bound[name] = cell.cell_contents
            digest = repr(sorted(fingerprint(code).items())).encode()
            self.notes[f"{path}'s code"].append(digest)
            for name, value in bound.items():
                self._variable(value, usage_of(code, name), f"{path}.{name}")

    def _variable(self, value: Any, usage: Usage, path: str) -> None:
        """Record as much of a variable's value as the code uses."""
        if usage.is_whole or not hasattr(value, "__dict__"):
            self.column([value], path, usage.altered)
        else:
            self._used_attributes(value, usage.attributes, path, usage.altered)

    def _used_attributes(self, owner: Any, names: set[str], path: str, altered: set[Steps]) -> None:
        """Record only what the attributes and methods in `names` use of `owner`.

        The owner may be a whole trainer, whose other state changes at every step.
        """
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
        if usage.is_whole or not is_plain or identifying_parts(owner, True) is not None:
            self.column([owner], path, altered)
        else:
            self._attributes([{name: held[name] for name in used if name in held}], path, altered)


class _QuickFingerprinter(_Fingerprinter):
    """A walk with shortcuts that hold only within one process.

    They cannot go into the base class, because its quick walk decides the order of a set's items in
    the fingerprints that packs store.
    """

    def __init__(
        self,
        ignored_methods: tuple[str, ...] = (),
        idle_modules: Collection[torch.nn.Module] = (),
    ) -> None:
        super().__init__(quick=True, ignored_methods=ignored_methods)
        self.modules: list[torch.nn.Module] = []
        self.marks: list[Any] = []
        self._idle = set(map(id, idle_modules))
        # `_are_lasting` is False while the walk is among objects that it may have created itself.
        # Their ids differ from walk to walk, so they cannot reveal a replaced object.
        self._are_lasting = True

    def _same_type(self, values: Sequence[Any], kind: type, path: str, altered: set[Steps]) -> None:
        """Read plain data in full, but only some objects of a long column, wherever it lies."""
        if len(values) > _QUICK_OBJECTS:
            if kind in (set, frozenset):
                self._plain(list(map(len, values)), f"len({path})")
                values = self._unseen(values, path)
                return self.column(list(chain.from_iterable(values)), f"{path}[]", set())
            if _is_bare_container(values, kind):
                self.notes[f"type({path})"].append(kind.__name__)
                walk = self._dicts if issubclass(kind, dict) else self._sequences
                values = self._unseen(values, path)
                return walk(values, path, altered) if values else None
            if issubclass(kind, Enum):
                self._identities(values, path)
                values = list(dict(zip(map(id, values), values, strict=True)).values())
            elif self._are_lasting and not issubclass(kind, _READ_IN_FULL):
                self._mark(values, path)
                values = spaced(values, _QUICK_OBJECTS)
        return super()._same_type(values, kind, path, altered)

    def _mark(self, values: Sequence[Any], path: str) -> None:
        """Record which objects these are, so that one that is replaced is noticed.

        A new object may get the id of a freed one. An object's weak reference has no such flaw as
        long as we keep it, and it does not keep the user's data alive.
        """
        with suppress(TypeError):
            values = list(map(weakref.ref, values))
        self.marks.append(values)
        self._identities(values, path)

    def _identities(self, items: Sequence[Any], path: str) -> None:
        self.notes[path].append(xxh3_128_digest(np.fromiter(map(id, items), np.uintp).data))

    def _ordered(self, sets: Sequence[Any]) -> Sequence[Any]:
        ordered = list(map(list, sets))
        self.marks.append(ordered)
        return ordered

    def _unseen(self, values: Sequence[Any], path: str) -> Sequence[Any]:
        """Remember only a few objects of a long column. They are enough to reveal a cycle."""
        if len(values) > _QUICK_OBJECTS:
            ids = list(map(id, values))
            if self._seen.keys().isdisjoint(ids) and np.diff(np.sort(ids)).all():
                super()._unseen(spaced(values, _FEW), path)
                return values
        return super()._unseen(values, path)

    def _objects(self, values: Sequence[Any], kind: type, path: str, altered: set[Steps]) -> None:
        were_lasting = self._are_lasting
        if has_hidden_state(kind) or identifying_parts(values[0], quick=True) is not None:
            self._are_lasting = were_lasting and all(map(holds_its_parts, values))
        try:
            super()._objects(values, kind, path, altered)
        finally:
            self._are_lasting = were_lasting

    def _used_attributes(self, owner: Any, names: set[str], path: str, altered: set[Steps]) -> None:
        super()._used_attributes(owner, names, path, altered)
        kind: type = type(owner)
        for name, value, usage in class_attributes(kind, usage_of_self(kind, tuple(sorted(names)))):
            self._variable(value, usage, name)

    def _attributes_of(self, values: Sequence[Any]) -> list[dict[str, Any]]:
        parts = super()._attributes_of(values)
        if not isinstance(values[0], torch.nn.Module):
            return parts
        self.modules += values
        return [
            held | {"_parameters": {}, "_buffers": {}} if id(module) in self._idle else held
            for module, held in zip(values, parts, strict=True)
        ]


def _is_bare_container(values: Sequence[Any], kind: type) -> bool:
    """Whether these are named tuples or the standard library's dicts, with nothing but items."""
    is_named_tuple = kind.__bases__ == (tuple,) and hasattr(kind, "_fields")
    is_dict = kind in (OrderedDict, Counter) and not any(map(vars, values))
    return is_dict or (is_named_tuple and not callable(values[0]))


def _values_at(rows: Sequence[dict[Any, Any]], key: Any) -> list[Any]:
    return [row.get(key, _MISSING) for row in rows]


def _quick_selection(items: Sequence[Any]) -> Sequence[Any]:
    """Return the items that a quick fingerprint reads.

    Plain data is read in full. Tensors and objects are slow to walk, so only some are chosen.
    """
    weight = max(map(count_objects, spaced(items, 4)), default=0)
    return spaced(items, max(_FEW, _QUICK_OBJECTS // weight)) if weight else items


def _are_fields(keys: Collection[Any]) -> bool:
    """Whether a dict with these keys is a record, rather than a lookup table like a vocabulary."""
    return len(keys) <= _FEW and all(type(key) is str and key.isidentifier() for key in keys)
