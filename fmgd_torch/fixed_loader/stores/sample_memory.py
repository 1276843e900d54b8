"""A store of samples in memory, which one process fills and its workers read."""

import sys
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial

from fmgd_torch.fixed_loader.stores.protocols import ReadRecords
from fmgd_torch.transforms.records import Record, decode
from fmgd_torch.utils.memory import MemoryBudget, size_text
from fmgd_torch.utils.shared_file import SharedFile

_BYTES_OF_AN_ENTRY = 100  # A sample's entry in the `places` dict takes about this much memory.
_SAMPLES_FOR_AN_ESTIMATE, _LARGE = 64, 10**9


class SampleMemory:
    """A `SampleStore` that keeps the first samples that fit.

    Nothing is evicted: on a cycle longer than the cache, an evicting cache would never hit.
    """

    rounding, outlives_cache = 0.0, True

    def __init__(self, max_memory: int | None, count: int) -> None:
        self._file, self.nbytes, self.is_full = SharedFile(), 0, False
        self.places: dict[Hashable, int] = {}
        self.read: ReadRecords = partial(_read_records, self._file)
        self._budget, self._estimate = MemoryBudget(max_memory), SizeEstimate(count)

    def add(self, key: Hashable, data: memoryview) -> None:
        if key in self.places or self.is_full:
            return
        # The store counts as full until the write has succeeded. After a failed or interrupted
        # write the file's length is unknown, so nothing more may be added.
        self.is_full = True
        self._estimate.add(len(data))
        if self._budget.take(len(data) + _BYTES_OF_AN_ENTRY):
            with suppress(OSError):
                self._file.append(data)
                self.nbytes += len(data)
                self.places[key], self.is_full = self.nbytes - len(data), False


def _read_records(file: SharedFile, places: Sequence[int], size: int) -> list[Record]:
    """`size` is the file's size at any time after these records were written."""
    view = file.view(size)
    return [decode(view[place:]) for place in places]


class SizeEstimate:
    """Says early how large a cache of `count` samples will be, if that is large."""

    def __init__(self, count: int) -> None:
        self._count, self._seen, self._bytes = count, 0, 0

    def add(self, nbytes: int) -> int | None:
        """Count one sample. Return the estimate once, when enough are counted, and else None."""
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
