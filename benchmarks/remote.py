"""Requests, bytes and time for a pack on a loopback server that adds latency to each reply."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from benchmarks.data import BATCH_SIZE, SIZES, Generated, seed_for
from benchmarks.racing import consume
from fmgd_torch import PackedShardDataset, pack
from support.serving import serving

LATENCY = 0.03
# Each entry gives a mode, a number of workers, and whether the pack has a local cache.
_WAYS = [
    *(("fixed", workers, False) for workers in (0, 2)),
    *(("reordered", workers, False) for workers in (0, 2)),
    ("shuffled", 0, False),
    *((mode, 0, True) for mode in ("reordered", "shuffled")),
]
# Each case is a kind of data and a number of samples, followed by an entry of `_WAYS`. The table of
# rows is also measured at five times its size. The reader fetches a limited number of bytes at a
# time, and merges the requests for batches that are neighbours in a file. The small table fits
# within that limit, so it would hide how many requests a reordered epoch of a large table needs.
_CASES = [
    *(("rows", SIZES["rows"], *way) for way in _WAYS),
    *(("rows", 5 * SIZES["rows"], *way) for way in (_WAYS[0], _WAYS[2], _WAYS[5])),
    *(("photos", SIZES["photos"], *way) for way in _WAYS),
]


def requests(scratch: Path, real_photos: Path, rounds: int) -> Iterator[dict[str, Any]]:
    """One run each. The first epoch includes opening the pack."""
    for number, (kind, size, mode, workers, cached) in enumerate(tqdm(_CASES, "Remote")):
        if not (path := scratch / f"{kind}-{size}").exists():
            pack(Generated(kind, size), path, BATCH_SIZE, progress=False)
        row = {"data": kind, "samples": size, "mode": mode, "workers": workers, "cache": cached}
        with serving(scratch, latency=LATENCY) as server:
            started = time.perf_counter()
            cache = scratch / f"cache-{number}" if cached else None
            packed = PackedShardDataset(f"{server.url}/{path.name}", cache=cache)
            loader = packed.loader(mode, seed=seed_for(mode), num_workers=workers)
            for epoch in ("first", "second"):
                consume(loader, size)
                row[f"{epoch}_seconds"] = time.perf_counter() - started
                row[f"{epoch}_requests"] = len(server.sizes)
                row[f"{epoch}_mb"] = round(sum(server.sizes) / 1e6)
                server.sizes.clear()
                started = time.perf_counter()
        yield row
