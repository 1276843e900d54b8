"""A store of batches in memory, on the host or on a device."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

from fmgd_torch.batch.move import to_device
from fmgd_torch.batch.size import bytes_by_device
from fmgd_torch.batch.tree import copied, map_tensors
from fmgd_torch.fixed_loader.stores.slabs import Slabs
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.collation import Layout
from fmgd_torch.utils.memory import CPU, MemoryBudget


class BatchMemory:
    """A `BatchStore` that takes the first batches that fit, and keeps them for good.

    Args:
        max_memory: The most bytes, on all devices together. None is what is safely free.
        device: Where batches are held while it has room. Later ones are held on the host, and
            are read from there. Without it, each tensor stays where it is.

    Attributes:
        nbytes: What the batches cost, Python's objects included.
    """

    rounding, is_readable = 0.0, True

    def __init__(self, max_memory: int | None, device: torch.device | None) -> None:
        self._max_memory, self._device = max_memory, device
        self.clear()

    def __len__(self) -> int:
        return len(self._batches)

    def clear(self) -> None:
        self.nbytes = 0
        self._batches: list[Any] = []
        self._budgets = {CPU: MemoryBudget(self._max_memory)}
        self._slabs = Slabs()
        self._place = self._device
        self.is_whole = self.is_full = False

    @property
    def limit(self) -> float:
        limit = MemoryBudget(self._max_memory).limit
        return math.inf if limit is None else limit

    def open(self) -> None:
        """No other process can have changed this store."""

    def pause(self) -> None:
        """There is nothing to save."""

    def finish(self, layout: Callable[[], Layout]) -> None:
        self.is_whole = True

    def add(self, batch: Batch, count: int | None = None) -> bool:
        """When the device has no room left, the host takes the batches until it has none either."""
        # Inference mode is turned off, since tensors made in it could never be used for training.
        with torch.inference_mode(False):
            while not self.is_full and not self._store(batch):
                self.is_full = self._place in (None, CPU)
                self._place = CPU
        return not self.is_full

    def read(self, numbers: Iterable[int]) -> Iterator[Any]:
        return map(copied, map(self._batches.__getitem__, numbers))

    def __reduce__(self) -> tuple[Any, ...]:
        # The batches are copied out first, since pickle would write a whole slab (a large block of
        # memory that many tensors share) for each tensor in it.
        state = list(self.read(range(len(self)))), self.is_whole
        return type(self), (self._max_memory, self._device), state

    def __setstate__(self, state: tuple[list[Batch], bool]) -> None:
        for batch in state[0]:
            self.add(batch)
        self.is_whole = state[1] and not self.is_full

    def _store(self, batch: Any) -> bool:
        try:
            batch = to_device(batch, self._place) if self._place else batch
            sizes = bytes_by_device(batch)
            if not self._take(sizes):
                return False
            self._batches.append(map_tensors(self._slabs.tensor, batch, self._slabs.array))
        except (torch.OutOfMemoryError, MemoryError):
            return False
        self.nbytes += sizes.total()
        return True

    def _take(self, sizes: dict[torch.device, int]) -> bool:
        for device in sizes.keys() - {CPU}:
            if device not in self._budgets:
                self._budgets[device] = MemoryBudget(None, device)
            if not self._budgets[device].take(sizes[device]):
                return False
        counted = sizes[CPU] if self._max_memory is None else sum(sizes.values())
        return self._budgets[CPU].take(counted)
