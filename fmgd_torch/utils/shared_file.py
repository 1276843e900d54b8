"""Bytes that processes share through a file, and not through /dev/shm, which Docker keeps small."""

import mmap
import os
import tempfile
from multiprocessing import reduction
from typing import IO, Any


def can_send_files() -> bool:
    """Whether an open file can be sent to a running process, which Windows does not allow."""
    return hasattr(reduction, "DupFd")


class SharedFile:
    """A temporary file that one process makes, and that others map. It goes with its users.

    Unless `can_send_files()`, the process that made it must hold it until the others have it.
    """

    def __init__(self, handle: Any = None) -> None:
        self._view = memoryview(b"")
        self._file = _new_file() if handle is None else _opened(handle)

    def append(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def view(self, size: int) -> memoryview:
        """At least the first `size` bytes, which must have been written."""
        if size > len(self._view):
            self._view = memoryview(mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ))
        return self._view

    def resize(self, size: int) -> None:
        self._file.truncate(size)

    def writable(self, offset: int, size: int) -> mmap.mmap:
        """Map a part of the file, so that all processes see what is written to it."""
        return mmap.mmap(self._file.fileno(), size, offset=offset)

    def __reduce__(self) -> tuple[Any, ...]:
        handle = reduction.DupFd(self._file.fileno()) if can_send_files() else self._file.name
        return SharedFile, (handle,)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


def _new_file() -> IO[bytes]:
    if not can_send_files():
        return tempfile.NamedTemporaryFile(prefix="fmgd-", buffering=0)
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("fmgd"), "r+b", buffering=0)
    return tempfile.TemporaryFile(buffering=0)


def _opened(handle: Any) -> IO[bytes]:
    if not isinstance(handle, str):
        return os.fdopen(handle.detach(), "rb", buffering=0)
    # Windows opens a delete-on-close file only if the new handle asks for that too, with
    # O_TEMPORARY.
    flags = os.O_RDONLY | getattr(os, "O_BINARY", 0) | getattr(os, "O_TEMPORARY", 0)
    return os.fdopen(os.open(handle, flags), "rb", buffering=0)
