"""A store of a method's results, in which the workers look up the keys themselves.

`__getitem__` may call the method for any sample, as a mosaic does, so the main process cannot say
beforehand which results a batch needs.
"""

import io
import pickle
from collections.abc import Hashable
from typing import Any

from fmgd_torch.fixed_loader.stores.protocols import ReadRecords
from fmgd_torch.fixed_loader.stores.sample_memory import SampleMemory
from fmgd_torch.utils.shared_file import SharedFile

# `Sizes` holds the byte lengths of the stored results and of their index. They tell a worker how
# far it may read in each file.
Sizes = tuple[int, int]


class SharedIndex:
    """Where each result lies. The main process appends to a log, which the workers follow."""

    def __init__(self, read: ReadRecords) -> None:
        self._read, self._log = read, SharedFile()
        self._places: dict[Hashable, int] = {}
        self.sizes: Sizes = 0, 0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._places

    def __getitem__(self, key: Hashable) -> Any:
        """A new copy of that result."""
        return self._read([self._places[key]], self.sizes[0])[0]

    def append(self, key: Hashable, place: int, size: int) -> None:
        self._log.append(entry := pickle.dumps((key, place)))
        self._places[key], self.sizes = place, (size, self.sizes[1] + len(entry))

    def catch_up(self, sizes: Sizes) -> None:
        if sizes > self.sizes:
            entries = io.BytesIO(self._log.view(sizes[1])[self.sizes[1] : sizes[1]])
            while entries.tell() < sizes[1] - self.sizes[1]:
                self._places.update([pickle.load(entries)])
            self.sizes = sizes


class MethodMemory(SampleMemory):
    """A `SampleMemory` with an index that can be sent to a worker."""

    def __init__(self, max_memory: int | None, count: int) -> None:
        super().__init__(max_memory, count)
        self.index = SharedIndex(self.read)

    def add(self, key: Hashable, data: memoryview) -> None:
        super().add(key, data)
        if key in self.places and key not in self.index:
            self.index.append(key, self.places[key], self.nbytes)
