"""Time and peak memory of packing, continuing and reading, at two sizes tenfold apart."""

import multiprocessing
import re
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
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
    # `pack` holds up to two shards in memory, so its peak memory grows with the data until two
    # shards are full. Even the smaller table is given enough rows to fill two shards, so that this
    # early growth is not mistaken for memory use that is proportional to the data.
    sizes = SIZES | {"rows": 400_000}
    cases = [(kind, scale * size) for kind, size in sizes.items() for scale in (1, 10)]
    for kind, size in tqdm(cases, "Scaling", unit="size"):
        row: dict[str, Any] = {"data": kind, "samples": size}
        for job in ("pack", "read", "interrupt", "continue", "stream"):
            with ProcessPoolExecutor(1, context) as fresh_process:
                measured = fresh_process.submit(_run, job, kind, size, scratch / "pack").result()
            if job != "interrupt":
                row[f"{job}_seconds"], row[f"{job}_peak_mb"] = measured
            if job in ("read", "continue", "stream"):
                shutil.rmtree(scratch / "pack")
        yield row


def _run(job: str, kind: str, size: int, path: Path) -> tuple[float, float]:
    """Seconds, and how far resident memory rose above its level at the start."""
    data = Generated(kind, size)
    resident, started = _megabytes("VmRSS"), time.perf_counter()
    if job == "read":
        consume(PackedShardDataset(path), size)
    elif job == "interrupt":
        with suppress(KeyboardInterrupt):
            _pack(_Interrupted(kind, size), path, reuse=True)
    elif job == "continue":
        _Interrupted.stops = False
        data = _Interrupted(kind, size)
        _pack(data, path, reuse=True)
        if data.reads > 0.9 * size:
            raise RuntimeError("The interrupted pack was started again, not continued.")
    elif job == "stream":
        _pack(map(data.__getitem__, range(size)), path)
    else:
        _pack(data, path)
    return time.perf_counter() - started, _megabytes("VmHWM") - resident


def _pack(data: Any, path: Path, reuse: bool = False) -> None:
    pack(data, path, BATCH_SIZE, reuse=reuse, progress=False)


class _Interrupted(Generated):
    """Stops with a tenth still to do, by when even the smallest pack has a whole shard."""

    reads = 0
    # `stops` is turned off for the "continue" job. It is a class attribute because a pack's cache
    # key includes the attributes of the dataset instance. Changing one of those would make `pack`
    # start again instead of continuing the interrupted pack.
    stops = True

    def __getitem__(self, index: int) -> Any:
        self.reads += 1
        if self.stops and self.reads > 0.9 * self.size:
            raise KeyboardInterrupt
        return super().__getitem__(index)


def _megabytes(name: str) -> float:
    return int(re.findall(rf"{name}:\s*(\d+) kB", _STATUS.read_text())[0]) * 1024 / 1e6
