"""Host memory for cached tensors and arrays, in blocks of its own."""

import mmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmgd_torch.batch.kinds.objects import is_wrapper, plain_form
from fmgd_torch.batch.size import aligned
from fmgd_torch.batch.tree import clone, is_numeric_array
from fmgd_torch.utils.devices import cache_pool
from fmgd_torch.utils.memory import trim_heap

_SMALLEST_SLAB, _LARGEST_SLAB = 2**20, 2**26


class Slabs:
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
        # As with `clone`, the copy keeps a channels-last layout, and a tensor with gaps between its
        # elements becomes dense.
        like = values if values.is_contiguous() else torch.empty_like(values, device="meta")
        start = self._reserve(values.nbytes) // values.itemsize
        twin: Tensor = values.new_empty(0).set_(self._storage, start, like.shape, like.stride())
        twin.copy_(values)
        if type(tensor) is not Tensor or tensor.requires_grad or vars(tensor):
            # `twin` has the values, but not yet the class, the `requires_grad` flag or the Python
            # attributes of `tensor`. These are taken from a temporary clone, so that a Tensor
            # subclass decides how its attributes are copied.
            original = clone(tensor)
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
                # The batches that were copied into the earlier slabs have been freed since, but the
                # C allocator keeps their memory. `trim_heap` returns that memory to the operating
                # system before another slab is allocated.
                trim_heap()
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
