"""Digests of the files that a dataset's strings name, so that an edited file is noticed.

A string may be a file's whole path, or a name under a folder that the dataset also holds.
"""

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

# These suffixes mark the fingerprint paths for the files that a value names, and for their folder.
FILES, LOCATION = " (files)", " (location)"

# This many strings of a column are tried, to see whether it names files or folders.
_PROBED_TEXTS = 8
_TEXTS_PER_UPDATE = 4096
_DEVICE = re.compile(r"(cpu|cuda|mps|xpu)(:\d+)?")


def spaced(items: Sequence[T], most: int | None) -> Sequence[T]:
    """Return at most `most` evenly spaced items, or all of them if `most` is None."""
    return items if most is None else items[:: max(1, -(-len(items) // most))]


class NamedFiles:
    """Finds and hashes the files that datasets name, up to `most` files for each column."""

    def __init__(self, most: int | None) -> None:
        self._most = most
        # `_roots` collects the folders named by all the datasets seen so far. A dataset may hold
        # file names that are relative to a folder which only an earlier dataset holds.
        self._roots: list[str] = []

    def digests(
        self, dataset: Any, name: str, columns: dict[str, list[str]]
    ) -> Iterator[tuple[str, bytes]]:
        """Yield fingerprint paths and digests for a dataset's strings and the files they name.

        The folder that a column's files share gets a path of its own, ending in `LOCATION`, so that
        moved data can be told from changed data. A device's name counts as a location too.

        Args:
            dataset: The object that holds the strings.
            name: The dataset's own path in the fingerprint.
            columns: The strings, by their path in the fingerprint.
        """
        folders = {path: texts for path, texts in columns.items() if _are_folders(texts)}
        self._roots += (text for texts in folders.values() if len(texts) <= 4 for text in texts)
        roots, found = list(dict.fromkeys(reversed(self._roots)))[:16], 0
        for path, texts in columns.items():
            # `homes` lists the folders that hold this column's files. "" means that the names are
            # valid paths as they are.
            homes = [""] if _are_files(texts, "") else []
            location = ""
            if homes or (path in folders and len(texts) > 1):
                location = _shared_folder(texts)
            elif path in folders or (len(texts) == 1 and _DEVICE.fullmatch(texts[0])):
                location = texts[0]
            yield path, _texts_digest(texts, without=location)
            if location or homes:
                yield path + LOCATION, os.fsencode(os.path.abspath(location))
            if not os.path.isabs(texts[0]):
                homes += (root for root in roots if _are_files(texts, root))
            for home in homes:
                found += len(texts)
                yield path + FILES, _files_digest(spaced(texts, self._most), home)
        for path, texts in folders.items():
            attribute = re.split(r"\W", path.removeprefix(f"{name}."))[0]
            if files := self._unlisted_files(dataset, attribute, texts, found):
                yield path + FILES, _files_digest(files)

    def _unlisted_files(
        self, dataset: Any, attribute: str, folders: list[str], found: int
    ) -> list[str]:
        """Return the files that the dataset reads from `folders` without holding their names.

        Its code may spell a name out, or build it from an index. The folders are scanned for the
        second kind only if the `found` files are fewer than the samples.
        """
        kind: type = type(dataset)
        usage = usage_of_self(kind)
        if attribute not in usage.attributes and not usage.is_whole:
            return []
        # The file names to try are the string literals in the dataset's code. "data.mdb" is added
        # because an LMDB database is opened by its folder, so the code never names its data file.
        names = sorted(usage.texts | {"data.mdb"})
        files = list(filter(os.path.isfile, (os.path.join(folders[0], name) for name in names)))
        size = length_of(dataset) or 0
        return (
            [*files, *spaced(_sample_files(folders, size), self._most)] if found < size else files
        )


def _probes(texts: Sequence[str]) -> list[str]:
    return [text for text in spaced(texts, _PROBED_TEXTS) if text]


def _are_files(texts: Sequence[str], folder: str) -> bool:
    """Whether any of a few probed strings is the name of a file under `folder`."""
    return any(os.path.isfile(os.path.join(folder, text)) for text in _probes(texts))


def _are_folders(texts: Sequence[str]) -> bool:
    return bool(some := _probes(texts)) and all(map(os.path.isdir, some))


def _shared_folder(paths: Sequence[str]) -> str:
    """Return the deepest folder that holds all the paths, with its trailing separator."""
    prefix = os.path.commonprefix([min(filter(None, paths)), max(paths)])  # noqa: RUF071
    return prefix[: max(prefix.rfind("/"), prefix.rfind(os.sep)) + 1]


def _texts_digest(texts: Sequence[str], without: str) -> bytes:
    """Hash the strings, leaving out the prefix `without` wherever a string starts with it."""
    digest = xxh3_128()
    for start in range(0, len(texts), _TEXTS_PER_UPDATE):
        joined = "\0" + "\0".join(texts[start : start + _TEXTS_PER_UPDATE])
        joined = joined.replace("\0" + without, "\0")
        digest.update(joined.encode(errors="surrogatepass"))
    return digest.digest()


def _files_digest(names: Iterable[str], folder: str = "") -> bytes:
    """Hash each file's size and modification time. Reading the contents would be too slow."""
    digest = xxh3_128()
    for name in names:
        try:
            status = os.stat(os.path.join(folder, name) if folder else name)
            digest.update(b"%d %d," % (status.st_size, status.st_mtime_ns))
        except (OSError, ValueError):
            digest.update(b"missing,")
    return digest.digest()


def _sample_files(folders: Iterable[str], samples: int) -> list[str]:
    """Return the files in these folders, or one level down, that seem to hold the samples.

    A file extension qualifies if it has at least one file for every sample. Logs and checkpoints
    beside the data are too few for that, so writing them does not invalidate the cache.
    """
    by_type = defaultdict(list)
    for folder in folders:
        for path in _files_in(folder, depth=1):
            by_type[path.rpartition(".")[2]].append(path)
    return sorted(path for paths in by_type.values() if len(paths) >= samples for path in paths)


def _files_in(folder: str, depth: int) -> Iterator[str]:
    """Yield the files down to `depth` subfolders, except hidden ones and those of packs.

    A pack, known by its manifest, is skipped so that writing it does not make it stale.
    """
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.startswith("."):
                continue
            if not entry.is_dir():
                yield entry.path
            elif depth and not os.path.isfile(os.path.join(entry, "manifest.json")):
                yield from _files_in(entry.path, depth - 1)
