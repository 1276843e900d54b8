"""A store of samples in memory, which one process fills and its workers read."""

import mmap
import os
import sys
import tempfile
from collections.abc import Hashable
from contextlib import suppress
from multiprocessing import reduction
from multiprocessing.context import get_spawning_popen
from typing import Any

from fmgd_torch.fixed_loader.stores.protocols import ReadRecord
from fmgd_torch.transforms.records import Record, decode
from fmgd_torch.utils.memory import MemoryBudget, size_text

_BYTES_OF_AN_ENTRY = 100  # This is what a sample's entry in `places` costs.
_SAMPLES_FOR_AN_ESTIMATE, _LARGE = 64, 10**9


class SharedFile:
    """Records end to end, in a file without a name. Workers share it, however they are started."""

    def __init__(self, handle: Any = None) -> None:
        self._view = memoryview(b"")
        if handle is not None:
            self._file = os.fdopen(handle.detach(), "rb", buffering=0)
        elif hasattr(os, "memfd_create"):  # This avoids /dev/shm, which is small in Docker.
            self._file = os.fdopen(os.memfd_create("fmgd-samples"), "r+b", buffering=0)
        else:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115

    def append(self, data: memoryview) -> None:
        while data:
            data = data[self._file.write(data) :]

    def read(self, offset: int, size: int) -> Record:
        """`size` is the file's size at any time after this record was written."""
        if size > len(self._view):
            self._view = memoryview(mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ))
        return decode(self._view[offset:])

    def __reduce__(self) -> tuple[Any, ...]:
        if get_spawning_popen() is None:
            raise TypeError("Cached samples can be handed only to a process that is starting.")
        return SharedFile, (reduction.DupFd(self._file.fileno()),)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


class SampleMemory:
    """A `SampleStore` that keeps the first samples that fit.

    Nothing is evicted: on a cycle longer than the cache, an evicting cache would never hit.
    """

    rounding, outlives_cache = 0.0, True

    def __init__(self, max_memory: int | None, count: int) -> None:
        self._file, self.nbytes, self.is_full = SharedFile(), 0, False
        self.places: dict[Hashable, int] = {}
        self.read: ReadRecord = self._file.read
        self._budget, self._estimate = MemoryBudget(max_memory), SizeEstimate(count)

    def add(self, key: Hashable, data: memoryview) -> None:
        if key in self.places or self.is_full:
            return
        # After a write that fails or is interrupted, the file's end is unknown, so it stays full.
        self.is_full = True
        self._estimate.add(len(data))
        if self._budget.take(len(data) + _BYTES_OF_AN_ENTRY):
            with suppress(OSError):
                self._file.append(data)
                self.nbytes += len(data)
                self.places[key], self.is_full = self.nbytes - len(data), False


class SizeEstimate:
    """Says early how large a cache of `count` samples will be, if that is large."""

    def __init__(self, count: int) -> None:
        self._count, self._seen, self._bytes = count, 0, 0

    def add(self, nbytes: int) -> int | None:
        """The estimate, on the one call that makes it."""
        self._seen, self._bytes = self._seen + 1, self._bytes + nbytes
        if self._seen != _SAMPLES_FOR_AN_ESTIMATE:
            return None
        total = self._bytes * self._count // self._seen
        if total >= _LARGE:
            print(
                f"Caching all {self._count:,} samples takes about {size_text(total)}.",
                file=sys.stderr,
            )
        return total
