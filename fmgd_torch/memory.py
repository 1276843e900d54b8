"""How much memory is free, and how much of it a cache may take."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from fmgd_torch.checks import whole_number


def byte_count(name: str, value: Any) -> int:
    """Bytes, from a number or from text such as "8GB" or "512 MiB"."""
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
