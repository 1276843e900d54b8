"""How much memory is free, and how much of it a cache may take."""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakSet

import torch
import torch.distributed as dist
from tqdm import tqdm

from fmgd_torch.utils.checks import whole_number

CPU = torch.device("cpu")
# All caches together may take this fraction of the memory that would be free without them.
_CACHES_SHARE = 0.75
_BYTES_BETWEEN_CHECKS = 2**24
# torchrun, Open MPI, MPICH and Slurm give the number of processes on the local machine in these
# environment variables.
_LOCAL_RANKS = (
    *("LOCAL_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    *("MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"),
)
_MOST_UNDECLARED_RANKS = 8
_ASSUMED_TOTAL = 8 * 2**30  # A system that does not report its memory is assumed to have this much.
# A size given as a float below this is refused. A large float such as 2e9 does mean bytes, but
# someone who writes 0.5 or 8.0 probably means a fraction of the memory, or gigabytes.
_SMALLEST_FLOAT_OF_BYTES = 1000
_ROOT = Path("/")

_budgets: WeakSet["MemoryBudget"] = WeakSet()


class MemoryBudget:
    """The bytes that one cache may take on one device.

    Args:
        max_memory: The limit, or None for what is safely free. That is measured again as the
            cache grows, so it allows for other caches and processes, and for the training step.

    Attributes:
        used: The bytes taken so far.
        limit: The most that may be taken, as last measured. None if the system does not say,
            and on a GPU until the first `take`, since asking would start CUDA.
    """

    def __init__(self, max_memory: int | None, device: torch.device = CPU) -> None:
        self.used, self.limit, self.device = 0, max_memory, device
        self._is_automatic = max_memory is None
        self._is_full = False
        self._next_check = self._step_bytes = 0
        if self._is_automatic and device == CPU:
            self._measure()

    def take(self, nbytes: int) -> bool:
        """Whether `nbytes` more fit. One refusal is final, so that a fixed part is cached."""
        if self._is_full:
            return False
        wanted = self.used + nbytes
        if self._is_automatic and wanted > self._next_check:
            self._measure()
            self._next_check = wanted + _BYTES_BETWEEN_CHECKS
        self._is_full = self.limit is not None and wanted > self.limit
        if not self._is_full:
            self.used = wanted
        return not self._is_full

    def _measure(self) -> None:
        if (free := free_bytes(self.device)) is None:
            return
        if gpu := _gpu_backend(self.device):
            # Between training steps, the memory for activations looks free. The allocator's peak
            # shows how much a step needs, and that much is kept out of the cache.
            step = gpu.max_memory_allocated(self.device) - gpu.memory_allocated(self.device)
            self._step_bytes = max(self._step_bytes, step)
        _budgets.add(self)
        cached = sum(budget.used for budget in _budgets if budget.device == self.device)
        allowed = int(_CACHES_SHARE * (free - self._step_bytes + cached))
        self.limit = self.used + max(allowed - cached, 0)


def byte_count(name: str, value: Any) -> int:
    """Bytes, from a number or from text such as "8GB" or "512 MiB"."""
    if isinstance(value, float) and 0 < value < _SMALLEST_FLOAT_OF_BYTES:
        raise ValueError(
            f"{name} counts bytes, not gigabytes or a share of the memory, so {value} would cache "
            f"nothing. Give text such as '{value:g}GB'."
        )
    if isinstance(value, float) and 0 <= value < float("inf"):
        return int(value)
    if not isinstance(value, str):
        return whole_number(name, value, minimum=0)
    if not (
        found := re.fullmatch(r"(\d+\.?\d*|\.\d+) *(?:([kmgt])(i)?)?b?", value.strip().lower())
    ):
        raise ValueError(f"{name} must be a number of bytes, or text such as '8GB', not {value!r}.")
    power = " kmgt".index(found[2] or " ")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)


def size_text(nbytes: int) -> str:
    return tqdm.format_sizeof(nbytes, "B")


def free_bytes(device: torch.device) -> int | None:
    """This rank's share of the free memory, or None if the system does not say."""
    if gpu := _gpu_backend(device):
        reusable = gpu.memory_reserved(device) - gpu.memory_allocated(device)
        return int(gpu.mem_get_info(device)[0] + reusable)
    if device.type not in ("cpu", "mps"):  # Apple's GPU uses the host's memory.
        return None
    shares = [free // _local_ranks() for free in (*_free_in_system(), *_free_in_cgroups())]
    return min([*shares, *_free_address_space()], default=None)


def trim_heap() -> None:
    """Give the system back the heap's free pages, which glibc holds on to."""
    with suppress(AttributeError, OSError, TypeError):  # Only glibc has `malloc_trim`.
        ctypes.CDLL(None).malloc_trim(0)


def _gpu_backend(device: torch.device) -> Any:
    return torch.get_device_module(device) if device.type in ("cuda", "xpu") else None


def _local_ranks() -> int:
    for name in _LOCAL_RANKS:
        if found := re.match(r"[1-9]\d*", os.environ.get(name, "")):
            return int(found[0])
    is_distributed = dist.is_available() and dist.is_initialized()
    return min(dist.get_world_size(), _MOST_UNDECLARED_RANKS) if is_distributed else 1


def _free_in_system() -> Iterator[int]:
    if (kilobytes := _number("proc/meminfo", "MemAvailable:")) is not None:
        yield kilobytes * 1024
        return
    total = _ASSUMED_TOTAL
    if status := _windows_memory():
        total, available = status
        yield available
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    # Without /proc/meminfo, there is no reliable figure for the free memory: macOS reports only the
    # total, and Windows counts the memory of our caches as available when they are in temporary
    # files. So we assume that half of the total was free before any caching, and subtract what the
    # caches hold. Without that subtraction, each new measurement would let them grow further.
    cached = sum(budget.used for budget in _budgets if budget.device.type in ("cpu", "mps"))
    yield max(total // 2 - cached * _local_ranks(), 0)


def _windows_memory() -> tuple[int, int] | None:
    """Return the total and the available bytes on Windows, and None on other systems."""
    # This is a MEMORYSTATUSEX structure. It starts with its own size in bytes.
    status = (ctypes.c_uint64 * 8)(64)
    libraries = getattr(ctypes, "windll", None)
    if libraries is None or not libraries.kernel32.GlobalMemoryStatusEx(status):
        return None
    total, physical, _, with_page_file = status[1:5]
    return total, min(physical, with_page_file)


def _free_in_cgroups() -> Iterator[int]:
    """Yield the free bytes under each limit on this process's cgroup or one above it.

    Docker and Slurm set such limits.
    """
    for controllers, name in re.findall(r"^\d+:([^:]*):(.*)", _text("proc/self/cgroup"), re.M):
        if controllers and "memory" not in controllers.split(","):
            continue
        for group in (Path(name), *Path(name).parents):
            stem = f"sys/fs/cgroup/{controllers}{group}/memory"
            if controllers:
                # This is cgroup v1, where only the "total_" statistics include child groups.
                inherited = _number(f"{stem}.stat", "hierarchical_memory_limit")
                limits = [_number(f"{stem}.limit_in_bytes"), inherited]
                used, prefix = _number(f"{stem}.usage_in_bytes"), "total_"
            else:
                limits = [_number(f"{stem}.max"), _number(f"{stem}.high")]
                used, prefix = _number(f"{stem}.current"), ""
            # The page cache counts as used, but the kernel gives it up on demand.
            files = (_number(f"{stem}.stat", f"{prefix}{no}active_file") for no in ("", "in"))
            needed = (used or 0) - sum(filter(None, files))
            yield from (max(limit - needed, 0) for limit in limits if limit is not None)


def _free_address_space() -> Iterator[int]:
    if (limit := _number("proc/self/limits", "Max address space")) is not None:
        yield limit - 1024 * (_number("proc/self/status", "VmSize:") or 0)


def _number(path: str, label: str = "") -> int | None:
    found = re.search(rf"^{label}[ \t]*(\d+)", _text(path), re.M)
    return int(found[1]) if found else None


def _text(path: str) -> str:
    try:
        return (_ROOT / path).read_text(errors="replace")
    except OSError:
        return ""
