"""A cache of batches in memory, on the host or on a device."""

import mmap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmgd_torch.batch.kinds.objects import is_wrapper, plain_form
from fmgd_torch.batch.move import to_device
from fmgd_torch.batch.size import aligned, bytes_by_device
from fmgd_torch.batch.tree import clone, copied, is_numeric_array, map_tensors
from fmgd_torch.utils.devices import cache_pool
from fmgd_torch.utils.memory import CPU, MemoryBudget, trim_heap

_SMALLEST_SLAB, _LARGEST_SLAB = 2**20, 2**26


class MemoryCache:
    """A passive store of the batches 0 to `len - 1`. Only copies go in and come out.

    Args:
        max_memory: The most bytes, on all devices together. None is what is safely free.
        device: Where batches are held while it has room. Later ones are held on the host, and
            are read from there. Without it, each tensor stays where it is.

    Attributes:
        nbytes: What the batches cost, Python's objects included.
    """

    def __init__(self, max_memory: int | None, device: torch.device | None) -> None:
        self._max_memory, self._device = max_memory, device
        self.clear()

    def __len__(self) -> int:
        return len(self._batches)

    def clear(self) -> None:
        self.nbytes = 0
        self._batches: list[Any] = []
        self._budgets = {CPU: MemoryBudget(self._max_memory)}
        self._slabs = _Slabs()
        self._place = self._device
        self._is_full = False

    def add(self, batch: Any) -> bool:
        """Cache a copy as the next batch. False if it does not fit, and from then on."""
        with torch.inference_mode(False):  # Its tensors could never be trained on.
            while not self._is_full and not self._store(batch):
                self._is_full = self._place in (None, CPU)
                self._place = CPU
        return not self._is_full

    def read(self, numbers: Iterable[int]) -> Iterator[Any]:
        return map(copied, map(self._batches.__getitem__, numbers))

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle would write a whole slab for each tensor in it.
        return type(self), (self._max_memory, self._device), list(self.read(range(len(self))))

    def __setstate__(self, batches: list[Any]) -> None:
        for batch in batches:
            self.add(batch)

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


class _Slabs:
    """Copies arrays end to end into large blocks, which come from the system and go back to it.

    On the heap, each would lie among the holes that passing batches leave, at up to twice its size.
    """

    def __init__(self) -> None:
        self._size = self._end = self._total = 0

    def tensor(self, tensor: Tensor) -> Tensor:
        is_dense = tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_quantized)
        if not (tensor.is_cpu and is_dense and tensor.numel()) or is_wrapper(tensor):
            with cache_pool(tensor.device):
                return clone(tensor)
        values = plain_form(tensor) if type(tensor) is not Tensor else tensor.detach()
        # As in a clone: channels stay last, and the gaps of a view go.
        like = values if values.is_contiguous() else torch.empty_like(values, device="meta")
        start = self._reserve(values.nbytes) // values.itemsize
        twin: Tensor = values.new_empty(0).set_(self._storage, start, like.shape, like.stride())
        twin.copy_(values)
        if type(tensor) is not Tensor or tensor.requires_grad or vars(tensor):
            original = clone(tensor)  # Its class knows how to copy its attributes.
            twin = Tensor._make_subclass(type(original), twin, original.requires_grad)  # noqa: SLF001
            vars(twin).update(vars(original))
        return twin

    def array(self, value: Any) -> Any:
        if type(value) is not np.ndarray or not is_numeric_array(value) or not value.nbytes:
            return None
        start = self._reserve(value.nbytes)
        order: Any = "F" if np.isfortran(value) else "C"
        twin = np.ndarray(value.shape, value.dtype, self._slab, start, order=order)
        twin[...] = value
        return twin

    def _reserve(self, nbytes: int) -> int:
        """Where that many bytes start in the present slab. Its unused end costs no memory."""
        nbytes = aligned(nbytes)
        if self._end + nbytes > self._size:
            if self._total > _SMALLEST_SLAB:
                trim_heap()  # The tensors' own small objects still split those holes.
            size = max(nbytes, min(max(self._total // 16, _SMALLEST_SLAB), _LARGEST_SLAB))
            try:
                self._slab = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
            except OSError as error:
                raise MemoryError from error
            self._storage = torch.frombuffer(self._slab, dtype=torch.uint8).untyped_storage()
            self._size, self._end = size, 0
        self._end += nbytes
        self._total += nbytes
        return self._end - nbytes
