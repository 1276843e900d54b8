"""Stopping early, and with the remedy, when batches will not fit in memory."""

import gc
import os
import re
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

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
        self._bytes += _bytes_by_device(batch)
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


def free_bytes(device: torch.device) -> int | None:
    """None if the system does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return None
    shared = [room for room in (_free_in_system(), _free_in_container()) if room is not None]
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return min([*(room // neighbours for room in shared), *_free_address_space()], default=None)


def _free_in_system() -> int | None:
    if (kilobytes := _number("/proc/meminfo", "MemAvailable:")) is not None:
        return kilobytes * 1024
    with suppress(AttributeError, ValueError, OSError):  # macOS gives only the total.
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return None


def _free_in_container() -> int | None:
    """Under the tightest cgroup limit, as Docker, Kubernetes and Slurm set them."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return None
    rooms = []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers not in ("", "memory"):
            continue
        limit, used = ("limit_in_bytes", "usage_in_bytes") if controllers else ("max", "current")
        for group in (Path(name), *Path(name).parents):
            stem = f"/sys/fs/cgroup/{controllers}{group}/memory"
            if (most := _number(f"{stem}.{limit}")) is not None:
                files = (_number(f"{stem}.stat", f"{kind}_file") for kind in ("active", "inactive"))
                rooms.append(most - (_number(f"{stem}.{used}") or 0) + sum(filter(None, files)))
    return min(rooms, default=None)


def _free_address_space() -> list[int]:
    limit = _number("/proc/self/limits", "Max address space")
    return [] if limit is None else [limit - 1024 * (_number("/proc/self/status", "VmSize:") or 0)]


def _number(path: str, label: str = "") -> int | None:
    try:
        found = re.search(rf"^{label}[ \t]*(\d+)", Path(path).read_text(), re.M)
    except OSError:
        return None
    return int(found[1]) if found else None


def _bytes_by_device(batch: Any) -> Counter[torch.device]:
    sizes: Counter[torch.device] = Counter()
    waiting, seen = [batch], set[int]()
    while waiting and len(seen) < 100_000:
        value = waiting.pop()
        if id(value) in seen or isinstance(value, type | ModuleType | FunctionType):
            continue
        seen.add(id(value))
        if isinstance(value, torch.Tensor):
            sizes[value.device] += _tensor_bytes(value)
        elif isinstance(value, np.ndarray):
            sizes[_CPU] += value.nbytes
        elif hasattr(type(value), "getbands"):  # A PIL image's pixels are not Python objects.
            sizes[_CPU] += value.width * value.height * len(value.getbands())
        else:
            sizes[_CPU] += sys.getsizeof(value)
            waiting += gc.get_referents(value)
    return sizes


def _tensor_bytes(tensor: torch.Tensor) -> int:
    if tensor.layout in (torch.strided, torch.jagged):
        return tensor.numel() * tensor.element_size()
    values = tensor.coalesce().values() if tensor.is_sparse else tensor.values()
    return values.numel() * (values.element_size() + 8 * tensor.ndim)
