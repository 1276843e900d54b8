"""Handing finished batches from the workers to the training loop, in memory that is used again.

torch gives each tensor new shared memory, and sends its file over a socket. For a batch of photos,
that takes longer than cropping them. So the main process lends each request a *slot* of one shared
file, and takes the slot back once the script has dropped the batch in it.
"""

import math
import mmap
import os
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmgd_torch.loading.batches import Batch, is_plain
from fmgd_torch.transforms.photos import convert
from fmgd_torch.transforms.records import map_values
from fmgd_torch.utils.shared_file import SharedFile, can_send_files

Slot = tuple[int, int]  # A slot is an offset into the shared file and a size, both in bytes.

# A tensor up to this size is faster to pickle into the worker's reply than to put in shared memory.
_SMALL_TENSOR_BYTES = 2**15


def can_lend_slots() -> bool:
    """Without a file in memory, the slots would be written to disk."""
    return can_send_files() and hasattr(os, "memfd_create")


class SlotFile:
    """The shared file of slots, which both the main process and the workers map."""

    def __init__(self, file: SharedFile | None = None) -> None:
        self.file = file or SharedFile()
        self._maps: dict[Slot, mmap.mmap] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return SlotFile, (self.file,)

    def memory(self, slot: Slot) -> mmap.mmap:
        if slot not in self._maps:
            self._maps[slot] = self.file.writable(*slot)
        return self._maps[slot]

    def packed(self, batch: Batch, slot: Slot | None) -> tuple[Batch, int]:
        """Convert the batch's photos from bytes, and return it with the size of slot it needs."""
        needed = 0

        def pack(part: Any) -> Any:
            nonlocal needed
            if type(part) is not tuple:
                is_small = is_plain(part) and 0 < part.nbytes <= _SMALL_TENSOR_BYTES
                return _Small.of(part) if is_small else part
            _, pixels, dtype, operations = part
            is_first, needed = not needed, max(needed, pixels.numel() * dtype.itemsize)
            if slot is None or needed > slot[1] or not is_first:
                return convert(pixels, dtype, operations)
            convert(pixels, dtype, operations, _tensor(self.memory(slot), pixels.shape, dtype))
            return _InSlot(pixels.shape, dtype)

        return map_values(pack, batch), needed


class Slots:
    """Lends slots to requests, in the main process.

    If a script keeps its batches, the slots run out, and later batches travel in torch's usual way.
    """

    def __init__(self, most: int) -> None:
        self.shared, self._most = SlotFile(), most
        self._free: list[Slot] = []
        self._count = self._end = self._size = 0

    def lend(self) -> Slot | None:
        """Return a free slot, or None if all are in use or the size of a batch is not yet known."""
        if self._free:
            return self._free.pop()
        if not self._size or self._count == self._most:
            return None
        slot, self._count = (self._end, self._size), self._count + 1
        self._end += self._size
        self.shared.file.resize(self._end)
        return slot

    def unpacked(self, batch: Batch, slot: Slot | None, needed: int) -> Batch:
        """Return the batch that a worker has `packed`. The first one sets the size of a slot."""
        pages = math.ceil(needed / mmap.ALLOCATIONGRANULARITY)
        self._size = self._size or pages * mmap.ALLOCATIONGRANULARITY
        # Each tensor in the slot keeps this array alive, as do its views and the autograd graph. So
        # the slot is free to reuse once the array has been garbage-collected.
        owner = slot and np.frombuffer(self.shared.memory(slot), np.uint8)
        if slot:
            weakref.finalize(owner, self._free.append, slot)

        def unpack(part: Any) -> Any:
            if type(part) is _InSlot:
                return _tensor(owner, part.shape, part.dtype)
            return part.tensor() if type(part) is _Small else part

        return map_values(unpack, batch)


class _InSlot:
    """Stands for the photos that lie in the request's slot."""

    def __init__(self, shape: torch.Size, dtype: torch.dtype) -> None:
        self.shape, self.dtype = shape, dtype


class _Small:
    """A small tensor as an array, which is pickled by value."""

    def __init__(self, array: Any) -> None:
        self.array = array

    @classmethod
    def of(cls, tensor: Tensor) -> Any:
        try:
            return cls(tensor.numpy())
        except (TypeError, RuntimeError):  # NumPy cannot hold every tensor.
            return tensor

    def tensor(self) -> Tensor:
        return torch.from_numpy(self.array)


def _tensor(memory: Any, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    return torch.frombuffer(memory, dtype=dtype, count=shape.numel()).view(shape)
