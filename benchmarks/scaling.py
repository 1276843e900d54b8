"""Time and peak memory of packing and reading, at one size and at ten times that size."""

import multiprocessing
import re
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from benchmarks.data import BATCH_SIZE, SIZES, Generated
from benchmarks.racing import consume
from fmgd_torch import PackedShardDataset, pack

_STATUS = Path("/proc/self/status")


def measure(scratch: Path) -> Iterator[dict[str, Any]]:
    if not _STATUS.exists():
        print("Peak memory is read from /proc, which this system lacks, so it is left out.")
        return
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    cases = [(kind, scale * size) for kind, size in SIZES.items() for scale in (1, 10)]
    for kind, size in tqdm(cases, "Scaling", unit="size"):
        row: dict[str, Any] = {"data": kind, "samples": size}
        for job in ("pack", "read"):
            with ProcessPoolExecutor(1, context) as fresh_process:
                measured = fresh_process.submit(_run, job, kind, size, scratch / f"{kind}-{size}")
            row[f"{job}_seconds"], row[f"{job}_peak_mb"] = measured.result()
        yield row


def _run(job: str, kind: str, size: int, path: Path) -> tuple[float, float]:
    """Seconds, and how far resident memory rose above its level at the start."""
    data = Generated(kind, size)
    resident, started = _megabytes("VmRSS"), time.perf_counter()
    if job == "pack":
        pack(data, path, BATCH_SIZE, progress=False)
    else:
        consume(PackedShardDataset(path), size)
    return time.perf_counter() - started, _megabytes("VmHWM") - resident


def _megabytes(name: str) -> float:
    return int(re.findall(rf"{name}:\s*(\d+) kB", _STATUS.read_text())[0]) * 1024 / 1e6
