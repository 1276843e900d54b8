"""One seed's timed runs of a row, and the probe that picks its number of workers."""

import gc
import statistics
import tempfile
from collections import deque
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.headline.row import EachEpoch, Row, Variant
from benchmarks.headline.turns import Contender, in_turns
from benchmarks.racing import race
from fmgd_torch import FixedLoader


def loader_of(
    row: Row, variant: Variant, training: Any, workers: int, seed: int, pack: Path | None = None
) -> Iterable[Any]:
    if variant == "stock":
        loader = row.stock(training, workers)
        return loader if row.prepare is None else EachEpoch(partial(row.prepared, loader))
    if variant == "expert":
        return row.expert(training, workers)
    if variant == "limit":
        return row.ready_batches(training, workers, seed)
    if variant == "alone":
        return FixedLoader(row.stock(training, workers), seed=seed)
    return FixedLoader(
        row.source(training, workers, seed),
        pack if variant == "reused" else None,
        mode="reordered" if variant == "reordered" else "fixed",
        seed=seed,
        prepare=row.prepare,
        views=4 if variant == "views" else row.views,
    )


def run(
    row: Row,
    variants: list[Variant],
    seed: int,
    workers: int,
    samples: int | None,
    epochs: int,
    out: Path,
) -> dict[Variant, dict[str, Any]]:
    """Time everything from the data's files to the trained model, then measure its quality."""

    def train(variant: Variant, contender: Contender) -> tuple[Any, Any, Any]:
        torch.manual_seed(seed)
        model = row.model_for(variant)
        gc.collect()
        contender.restart_clock()
        training, held_out = row.load(samples)
        loader = loader_of(row, variant, training, workers, seed, pack)
        row.train(model, contender.by_epoch(loader), epochs)
        return model, training, held_out

    with tempfile.TemporaryDirectory(dir=out) as scratch:
        pack = Path(scratch) / "train.pack"
        # The "reused" variant measures a run that finds its pack already on disk. Iterating over
        # its loader once, before any timing starts, writes that pack.
        if "reused" in variants:
            deque(loader_of(row, "reused", row.load(samples)[0], workers, seed, pack), 0)
        written = _times_written(pack)
        results = in_turns({variant: partial(train, variant) for variant in variants})
        if "reused" in variants and (not written or _times_written(pack) != written):
            raise RuntimeError(f"{row.title}: the second run did not reuse the first one's pack.")
    return {
        variant: {
            "samples": len(training),
            "seconds": seconds,
            "quality": row.quality(model, held_out),
        }
        for variant, ((model, training, held_out), seconds) in results.items()
    }


def probe(row: Row, samples: int | None, rounds: int) -> list[float]:
    """The stock loader's seconds for an epoch of training, with 0, 1 and 2 persistent workers."""
    training, _ = row.load(samples)
    model = row.model()
    contenders = {}
    for workers in range(3):
        loader: Any = row.stock(training, workers)
        # The same seed gives the loader the same batches with any number of workers. Otherwise one
        # loader's batches of text could need more padding than another's, and take longer.
        loader.sampler.generator = torch.Generator().manual_seed(0)
        batches = loader if row.prepare is None else EachEpoch(partial(row.prepared, loader))
        contenders[f"{workers} workers"] = partial(row.train, model, batches, 1)
    seconds = race(f"{row.title}: workers", contenders, rounds)
    return [statistics.median(times) for times in seconds.values()]


def _times_written(pack: Path) -> dict[Path, int]:
    return {shard: shard.stat().st_mtime_ns for shard in pack.glob("*.safetensors")}
