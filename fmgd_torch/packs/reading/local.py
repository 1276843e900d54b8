"""Reading a pack's files from a folder."""

import os
import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fmgd_torch.batch.fields import Array
from fmgd_torch.errors import PackError, damaged
from fmgd_torch.packs.format.manifest import (
    MANIFEST_NAME,
    MAX_MANIFEST_BYTES,
    Manifest,
    ShardEntry,
    decode_manifest,
)
from fmgd_torch.utils.files import StrPath

# Large reads are split into pieces of this size. The operating system prefetches the next piece
# while it copies the current one, which it does not do within a single large read.
_PIECE_BYTES = 2**19
_thread = threading.local()


class LocalFolder:
    def __init__(self, path: StrPath) -> None:
        self.location = str(path)
        self._folder = Path(path).expanduser().absolute()

    def read_manifest(self) -> Manifest:
        path, name = self._folder / MANIFEST_NAME, str(Path(self.location, MANIFEST_NAME))
        if not path.is_file():
            raise no_pack(name, self.location)
        return decode_manifest(self._read(MANIFEST_NAME, MAX_MANIFEST_BYTES), name, self._read)

    def open(self, shard: ShardEntry) -> "LocalFile":
        return LocalFile(
            self._folder / shard.file, shard.bytes, str(Path(self.location, shard.file))
        )

    def _read(self, name: str, limit: int) -> bytes:
        with (self._folder / name).open("rb") as file:
            return file.read(min(os.fstat(file.fileno()).st_size, limit) + 1)


class LocalFile:
    """A file whose size is known to be right.

    Attributes:
        identity: Changes when the file does, as of the last `has_changed`.
    """

    # Reading through a gap of up to this size costs less than another system call.
    gap_bytes = 2**13
    run_bytes = 2**20

    def __init__(self, path: Path, size: int, name: str) -> None:
        self._path, self._size, self.name = str(path), size, name
        self.identity = self._identify()

    def has_changed(self) -> bool:
        before, self.identity = self.identity, self._identify()
        return self.identity != before

    def read(self, start: int, stop: int) -> Array:
        data = np.empty(stop - start, np.uint8)
        offsets = range(0, len(data), _PIECE_BYTES)
        pieces = (data[offset : offset + _PIECE_BYTES] for offset in offsets)
        self.read_into(range(start, stop, _PIECE_BYTES), pieces)
        return data

    def read_into(self, starts: Iterable[int], buffers: Iterable[Any]) -> None:
        """Fill each buffer of bytes from its place in the file."""
        try:
            with self._opened() as file:
                read_at = _positioned_reader(file)
                for start, buffer in zip(starts, buffers, strict=True):
                    filled = read_at((buffer,), start)
                    while filled < len(buffer):  # A single read returns at most 2 GiB.
                        if not (count := read_at((buffer[filled:],), start + filled)):
                            raise damaged(self.name, "it is cut short")
                        filled += count
        except OSError as error:
            raise self._unreadable(error) from error

    def memory_map(self) -> Array:
        """The file's bytes, copy-on-write. Unlike Python's maps, torch's hold no file open."""
        try:
            mapped = torch.from_file(self._path, False, self._size, dtype=torch.uint8, device="cpu")
        except RuntimeError as error:
            raise PackError(f"{self.name} cannot be mapped ({error}). Leave out mmap.") from error
        return mapped.numpy()

    def _identify(self) -> tuple[int, ...]:
        try:
            # This runs for every read, and `os.stat` is twice as fast as `Path.stat`.
            status = os.stat(self._path)  # noqa: PTH116
        except OSError as error:
            raise self._unreadable(error) from error
        if status.st_size != self._size:
            raise damaged(self.name, f"it has {status.st_size:,} bytes, not {self._size:,}")
        return status.st_ino, status.st_mtime_ns, status.st_ctime_ns

    def _opened(self) -> AbstractContextManager[FileIO]:
        last: _LastFile | None = getattr(_thread, "last", None)
        return nullcontext(last.open(self._path, self.identity)) if last else FileIO(self._path)

    def _unreadable(self, error: OSError) -> PackError:
        if isinstance(error, FileNotFoundError):
            return missing(self.name)
        return PackError(f"{self.name} cannot be read: {error.strerror}.")


def keep_last_file_open() -> None:
    """Keep this thread's last file open, since the OS prefetches well only in an open file."""
    _thread.last = _LastFile()


def close_last_file() -> None:
    if last := getattr(_thread, "last", None):
        last.close()


def no_pack(manifest: str, location: str) -> FileNotFoundError:
    return FileNotFoundError(
        f"{manifest} does not exist, so {location} is not a pack. "
        "Check the path, or make the pack with pack() or fmgd pack."
    )


def missing(file: str) -> PackError:
    return damaged(
        file,
        "it is missing, or the pack was replaced after it was opened (processes that pack to one "
        "path need reuse=True)",
    )


class _LastFile:
    _file: FileIO | None = None
    _which: tuple[str, tuple[int, ...]] | None = None

    def open(self, path: str, identity: tuple[int, ...]) -> FileIO:
        if self._file is None or self._which != (path, identity):
            self.close()
            self._file, self._which = FileIO(path), (path, identity)
        return self._file

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    __del__ = close


def _positioned_reader(file: FileIO) -> Callable[[tuple[Any], int], int]:
    """Reads into a buffer from an offset: in one system call, except on Windows."""
    if hasattr(os, "preadv"):
        return partial(os.preadv, file.fileno())

    def seek_and_read(buffers: tuple[Any], start: int) -> int:
        file.seek(start)
        return file.readinto(buffers[0])

    return seek_and_read
