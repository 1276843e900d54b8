"""Stopping early, and with the remedy, when batches will not fit in memory."""

import time
from collections import Counter
from typing import Any

import torch

from fmgd_torch.batch.size import bytes_by_device
from fmgd_torch.memory import free_bytes

_CPU = torch.device("cpu")
_RESERVE = 2**28
_SECONDS_BETWEEN_CHECKS = 0.05


class Room:
    """Is shown each batch, and measures a few: the 1st, 2nd, 4th, and then one now and again."""

    def __init__(self, count: int | None) -> None:
        self._count = count
        self._seen = self._measured = 0
        self._bytes: Counter[torch.device] = Counter()
        self._next_check = 0.0

    def check(self, batch: Any) -> None:
        self._seen += 1
        if self._seen.bit_count() > 1 and time.monotonic() < self._next_check:
            return
        self._measured += 1
        self._bytes += bytes_by_device(batch)
        for device, measured in self._bytes.items():
            if (free := free_bytes(device)) is None:
                continue
            each = measured / self._measured
            if self._count is None or self._seen > self._count:
                full = free < min(_RESERVE + 2 * each, self._seen * each)
            else:  # The first batches may be the largest.
                doubt = 4 if self._measured < 4 else 1
                full = each * (self._count - self._seen) > doubt * free
            if full:
                raise self.no_room(device)
        self._next_check = time.monotonic() + _SECONDS_BETWEEN_CHECKS

    def no_room(self, device: torch.device) -> MemoryError:
        each = next((n for on, n in self._bytes.items() if on.type == device.type), 0)
        count = max(self._count or 0, self._seen)
        which = f"These {count:,}" if self._count else f"The first {count:,}"
        needed, free = each / max(self._measured, 1) * count, free_bytes(device) or 0
        also = "" if device == _CPU else ", or leave out device="
        return MemoryError(
            f"{which} batches need about {needed / 1e9:,.2f} GB on {device}, and "
            f"{free / 1e9:,.2f} GB is free. Keep them on disk with "
            f'FixedLoader(loader, "train.pack"){also}.'
        )
