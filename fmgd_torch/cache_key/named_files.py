"""The files that a dataset's strings name, in full or under a folder that it holds."""

# ruff: noqa: PTH100, PTH113, PTH116, PTH117, PTH118  (a million Paths would be slow)

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from xxhash import xxh3_128

from fmgd_torch.cache_key.code_usage import usage_of_self
from fmgd_torch.utils.checks import length_of

T = TypeVar("T")

# The ends of a fingerprint's paths for the files that a value names, and for where they are.
FILES, LOCATION = " (files)", " (location)"

_TRIED = 8
_PIECE = 4096
_DEVICE = re.compile(r"(cpu|cuda|mps|xpu)(:\d+)?")


def spaced(items: Sequence[T], most: int | None) -> Sequence[T]:
    return items if most is None else items[:: max(1, -(-len(items) // most))]


class NamedFiles:
    """Looks at up to `most` files of each list of names."""

    def __init__(self, most: int | None) -> None:
        self._most = most
        self._roots: list[str] = []

    def digests(
        self, dataset: Any, name: str, columns: dict[str, list[str]]
    ) -> Iterator[tuple[str, bytes]]:
        """Of the dataset's strings, by path. Their files' location, which may move, comes apart."""
        folders = {path: texts for path, texts in columns.items() if _name_folders(texts)}
        self._roots += (text for texts in folders.values() if len(texts) <= 4 for text in texts)
        roots, found = list(dict.fromkeys(reversed(self._roots)))[:16], 0
        for path, texts in columns.items():
            homes = [""] if _name_files(texts, "") else []
            location = ""
            if homes or (path in folders and len(texts) > 1):
                location = _shared_folder(texts)
            elif path in folders or (len(texts) == 1 and _DEVICE.fullmatch(texts[0])):
                location = texts[0]
            yield path, _texts_digest(texts, without=location)
            if location or homes:
                yield path + LOCATION, os.fsencode(os.path.abspath(location))
            if not os.path.isabs(texts[0]):
                homes += (root for root in roots if _name_files(texts, root))
            for home in homes:
                found += len(texts)
                yield path + FILES, _files_digest(spaced(texts, self._most), home)
        for path, texts in folders.items():
            attribute = re.split(r"\W", path.removeprefix(f"{name}."))[0]
            if files := self._unlisted(dataset, attribute, texts, found):
                yield path + FILES, _files_digest(files)

    def _unlisted(self, dataset: Any, attribute: str, folders: list[str], found: int) -> list[str]:
        """The files whose names `__getitem__` spells out, or makes up from an index or a stem."""
        kind: type = type(dataset)
        usage = usage_of_self(kind)
        if attribute not in usage.attributes and not usage.is_whole:
            return []
        names = sorted(usage.texts | {"data.mdb"})  # The file of an LMDB.
        files = list(filter(os.path.isfile, (os.path.join(folders[0], name) for name in names)))
        size = length_of(dataset) or 0
        return (
            [*files, *spaced(_sample_files(folders, size), self._most)] if found < size else files
        )


def _some(texts: Sequence[str]) -> list[str]:
    return [text for text in spaced(texts, _TRIED) if text]


def _name_files(texts: Sequence[str], folder: str) -> bool:
    return any(os.path.isfile(os.path.join(folder, text)) for text in _some(texts))


def _name_folders(texts: Sequence[str]) -> bool:
    return bool(some := _some(texts)) and all(map(os.path.isdir, some))


def _shared_folder(paths: Sequence[str]) -> str:
    """With its last separator."""
    prefix = os.path.commonprefix([min(filter(None, paths)), max(paths)])  # noqa: RUF071
    return prefix[: max(prefix.rfind("/"), prefix.rfind(os.sep)) + 1]


def _texts_digest(texts: Sequence[str], without: str) -> bytes:
    digest = xxh3_128()
    for start in range(0, len(texts), _PIECE):
        joined = "\0" + "\0".join(texts[start : start + _PIECE])
        joined = joined.replace("\0" + without, "\0") if without else joined
        digest.update(joined.encode(errors="surrogatepass"))
    return digest.digest()


def _files_digest(names: Iterable[str], folder: str = "") -> bytes:
    """Of each file's size and time."""
    digest = xxh3_128()
    for name in names:
        try:
            status = os.stat(os.path.join(folder, name) if folder else name)
            digest.update(b"%d %d," % (status.st_size, status.st_mtime_ns))
        except (OSError, ValueError):
            digest.update(b"missing,")
    return digest.digest()


def _sample_files(folders: Iterable[str], samples: int) -> list[str]:
    """The files in these folders or one level down, of each type that has one for every sample.

    Logs and checkpoints beside the data are too few for that.
    """
    by_type = defaultdict(list)
    for folder in folders:
        for path in _files_in(folder, depth=1):
            by_type[path.rpartition(".")[2]].append(path)
    return sorted(path for paths in by_type.values() if len(paths) >= samples for path in paths)


def _files_in(folder: str, depth: int) -> Iterator[str]:
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.startswith("."):
                continue
            if not entry.is_dir():
                yield entry.path
            elif depth and not os.path.isfile(os.path.join(entry, "manifest.json")):  # A pack.
                yield from _files_in(entry.path, depth - 1)
