"""Reading ranges of a pack's files, from a folder or from any fsspec URL."""

import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from io import FileIO
from json import JSONDecodeError
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fmgd_torch.files import StrPath
from fmgd_torch.packs.format.errors import PackError, damaged
from fmgd_torch.packs.format.manifest import (
    MANIFEST_NAME,
    MAX_MANIFEST_BYTES,
    Manifest,
    ShardEntry,
    decode_manifest,
)
from fmgd_torch.packs.format.structure import Array
from fmgd_torch.packs.reading.read_ahead import opened

T = TypeVar("T")

RETRY_PAUSES = (0.05, 0.2, 0.8, 3.2)
# The system fetches the next piece while it copies this one, but not within one large read.
_PIECE_BYTES = 2**19


class LocalStore:
    """Plain reads. A memory map would turn a cut file into a bus error."""

    window_bytes = 4 * 2**20
    threads = 1  # More only contend for the GIL, which hashing holds.

    def __init__(self, path: StrPath) -> None:
        self.location = str(path)
        self._folder = Path(path).expanduser().absolute()

    def name(self, file: str) -> str:
        return str(Path(self.location, file))

    def read_manifest(self) -> Manifest:
        path = self._folder / MANIFEST_NAME
        if not path.is_file():
            raise _no_pack(self)
        with path.open("rb") as file:
            data = file.read(min(path.stat().st_size, MAX_MANIFEST_BYTES) + 1)
        return decode_manifest(data, self.name(MANIFEST_NAME))

    def identity(self, shard: ShardEntry) -> tuple[int, ...]:
        """Check a shard's size, and return a value that changes when its file does."""
        try:
            status = (self._folder / shard.file).stat()
        except OSError as error:
            raise self._unreadable(shard, error) from error
        if status.st_size != shard.bytes:
            fault = f"it has {status.st_size:,} bytes, not {shard.bytes:,}"
            raise damaged(self.name(shard.file), fault)
        return status.st_ino, status.st_mtime_ns, status.st_ctime_ns

    def read(self, shard: ShardEntry, start: int, stop: int) -> Array:
        data = np.empty(stop - start, np.uint8)
        offsets = range(0, len(data), _PIECE_BYTES)
        pieces = (data[offset : offset + _PIECE_BYTES] for offset in offsets)
        self.read_into(shard, range(start, stop, _PIECE_BYTES), pieces)
        return data

    def read_into(self, shard: ShardEntry, starts: Iterable[int], buffers: Iterable[Any]) -> None:
        """Fill each buffer of bytes from its place in the file."""
        try:
            with opened(self._folder / shard.file) as file:
                read_at = _positioned_reader(file)
                for start, buffer in zip(starts, buffers, strict=True):
                    filled = read_at((buffer,), start)
                    while filled < len(buffer):  # One read gives 2 GiB at most.
                        if not (count := read_at((buffer[filled:],), start + filled)):
                            raise damaged(self.name(shard.file), "it is cut short")
                        filled += count
        except OSError as error:
            raise self._unreadable(shard, error) from error

    def _unreadable(self, shard: ShardEntry, error: OSError) -> PackError:
        if isinstance(error, FileNotFoundError):
            return _missing(self.name(shard.file))
        return PackError(f"{self.name(shard.file)} cannot be read: {error.strerror}.")


class RemoteStore:
    """Large range requests, each tried a few times."""

    window_bytes = 16 * 2**20
    threads = 4

    def __init__(self, url: str, storage_options: dict[str, Any]) -> None:
        self.location = url.rstrip("/")
        self._storage_options = storage_options
        self._connections: dict[int, tuple[Any, str]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_connections": {}}

    def name(self, file: str) -> str:
        return f"{self.location}/{file}"

    def read_manifest(self) -> Manifest:
        def attempt() -> Manifest:
            return decode_manifest(self._fetch(MANIFEST_NAME), self.name(MANIFEST_NAME))

        try:
            return self._retrying(MANIFEST_NAME, attempt)
        except FileNotFoundError as error:
            raise _no_pack(self) from error

    def read(self, shard: ShardEntry, start: int, stop: int) -> Array:
        data = np.empty(stop - start, np.uint8)
        filled = 0
        while filled < len(data):  # After a short reply, ask for the rest.
            attempt = partial(self._fetch_range, shard, start + filled, stop)
            try:
                reply = self._retrying(shard.file, attempt)
            except FileNotFoundError as error:
                raise _missing(self.name(shard.file)) from error
            data[filled : filled + len(reply)] = np.frombuffer(reply, np.uint8)
            filled += len(reply)
        return data

    def _fetch_range(self, shard: ShardEntry, start: int, stop: int) -> bytes:
        reply = self._fetch(shard.file, start=start, end=stop)
        if len(reply) == shard.bytes:  # The server ignores ranges.
            return reply[start:stop]
        if not 0 < len(reply) <= stop - start:
            raise OSError(f"asked for {stop - start:,} bytes and got {len(reply):,}")
        return reply

    def _fetch(self, file: str, **span: int) -> bytes:
        filesystem, root = self._connection()
        return filesystem.cat_file(f"{root}/{file}", **span)

    def _connection(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        if os.getpid() not in self._connections:  # A connection does not survive a fork.
            self._connections[os.getpid()] = url_to_fs(self.location, **self._storage_options)
        return self._connections[os.getpid()]

    def _retrying(self, file: str, attempt: Callable[[], T]) -> T:
        self._connection()  # A wrong protocol or option is not worth retrying.
        pauses = list(RETRY_PAUSES)
        while True:
            try:
                return attempt()
            except FileNotFoundError:
                raise
            except Exception as error:  # Each fsspec backend has errors of its own.
                # Of the faults in a manifest, only JSON that breaks off can be a short reply.
                cut = isinstance(error.__cause__, JSONDecodeError)
                if isinstance(error, PackError) and not (cut and pauses):
                    raise
                if not pauses:
                    raise PackError(
                        f"{self.name(file)} cannot be read after {len(RETRY_PAUSES) + 1} tries "
                        f"({type(error).__name__}: {error}). Check the connection and the file."
                    ) from error
                time.sleep(pauses.pop(0))


Store = LocalStore | RemoteStore


def open_store(path: StrPath, storage_options: dict[str, Any] | None = None) -> Store:
    if isinstance(path, str) and "://" in path:
        return RemoteStore(path, storage_options or {})
    return LocalStore(path)


def _positioned_reader(file: FileIO) -> Callable[[tuple[Any], int], int]:
    """Reads into a buffer from an offset: in one system call, except on Windows."""
    if hasattr(os, "preadv"):
        return partial(os.preadv, file.fileno())

    def seek_and_read(buffers: tuple[Any], start: int) -> int:
        file.seek(start)
        return file.readinto(buffers[0])

    return seek_and_read


def _no_pack(store: Store) -> FileNotFoundError:
    return FileNotFoundError(
        f"{store.name(MANIFEST_NAME)} does not exist, so {store.location} is not a pack. "
        "Check the path, or make the pack with pack() or fmgd pack."
    )


def _missing(file: str) -> PackError:
    return damaged(file, "it is missing, or the pack was replaced after it was opened")
