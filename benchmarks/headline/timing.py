"""One timed run of a row, and the probe that picks its number of workers."""

import gc
import statistics
import tempfile
import time
from collections import deque
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch

from benchmarks.headline.row import EachEpoch, Row
from benchmarks.racing import race
from fmgd_torch import FixedLoader

Variant = Literal["stock", "expert", "fixed", "reordered", "reused", "limit"]


def loader_of(
    row: Row, variant: Variant, training: Any, workers: int, seed: int, pack: Path | None = None
) -> Iterable[Any]:
    if variant == "stock":
        loader = row.stock(training, workers)
        return loader if row.prepare is None else EachEpoch(partial(row.prepared, loader))
    if variant == "expert":
        assert row.expert is not None
        return row.expert(training, workers)
    if variant == "limit":
        return row.ready_batches(training, workers, seed)
    source = row.source(training, workers, seed)
    mode: Literal["fixed", "reordered"] = "reordered" if variant == "reordered" else "fixed"
    path = pack if variant == "reused" else None
    return FixedLoader(source, path, mode=mode, seed=seed, prepare=row.prepare)


def run(
    row: Row, variant: Variant, seed: int, workers: int, samples: int | None, epochs: int, out: Path
) -> dict[str, Any]:
    """Time everything from the data's files to the trained model, then measure its quality."""
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        pack = Path(scratch) / "train.pack"
        if variant == "reused":  # What an earlier run leaves behind.
            deque(loader_of(row, variant, row.load(samples)[0], workers, seed, pack), 0)
        written = _times_written(pack)
        torch.manual_seed(seed)
        model = row.model()
        gc.collect()

        started = time.perf_counter()
        training, held_out = row.load(samples)
        row.train(model, loader_of(row, variant, training, workers, seed, pack), epochs)
        seconds = time.perf_counter() - started

        if variant == "reused" and (not written or _times_written(pack) != written):
            raise RuntimeError(f"{row.title}: the second run did not reuse the first one's pack.")
    return {"samples": len(training), "seconds": seconds, "quality": row.quality(model, held_out)}


def probe(row: Row, samples: int | None, rounds: int) -> list[float]:
    """The stock loader's seconds for an epoch of training, with 0, 1 and 2 persistent workers."""
    training, _ = row.load(samples)
    model = row.model()
    contenders = {}
    for workers in range(3):
        loader: Any = row.stock(training, workers)
        loader.sampler.generator = torch.Generator().manual_seed(0)  # The same padding for all.
        batches = loader if row.prepare is None else EachEpoch(partial(row.prepared, loader))
        contenders[f"{workers} workers"] = partial(row.train, model, batches, 1)
    seconds = race(f"{row.title}: workers", contenders, rounds)
    return [statistics.median(times) for times in seconds.values()]


def _times_written(pack: Path) -> dict[Path, int]:
    return {shard: shard.stat().st_mtime_ns for shard in pack.glob("*.safetensors")}
