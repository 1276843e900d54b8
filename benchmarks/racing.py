"""Interleaved timing, so that timing noise falls on all contenders alike."""

import gc
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from tqdm.auto import tqdm
from xxhash import xxh3_64_intdigest

Seconds = dict[str, list[float]]


@dataclass(frozen=True)
class Ratio:
    """How many times faster we are than a peer: the median and the range over the rounds."""

    work: str
    peer: str
    median: float
    low: float
    high: float
    our_seconds: float
    peer_seconds: float


def race(
    title: str,
    contenders: Mapping[str, Callable[[], Any]],
    rounds: int,
    before: Callable[[], Any] = lambda: None,
) -> Seconds:
    """Run all once to warm up, then time each in every round. `before` is not timed."""
    seconds: Seconds = {name: [] for name in contenders}
    for round_number in tqdm(range(rounds + 1), title, unit="round"):
        names = list(contenders)
        for name in names[::-1] if round_number % 2 else names:
            before()
            gc.collect(1)
            started = time.perf_counter()
            contenders[name]()
            if round_number:
                seconds[name].append(time.perf_counter() - started)
    return seconds


def ratio(work: str, seconds: Seconds, peer: str, ours: str = "ours") -> Ratio:
    """Compare with the fastest of the settings whose names start with `peer`."""
    settings = [name for name in seconds if name.startswith(peer)]
    best = min(settings, key=lambda name: statistics.median(seconds[name]))
    ratios = [theirs / mine for theirs, mine in zip(seconds[best], seconds[ours], strict=True)]
    medians = statistics.median(seconds[ours]), statistics.median(seconds[best])
    return Ratio(work, best, statistics.median(ratios), min(ratios), max(ratios), *medians)


def median_ms(seconds: list[float]) -> float:
    return 1000 * statistics.median(seconds)


def consume(batches: Iterable[Any], samples: int) -> None:
    """Read every byte of every batch, as cheaply as can be, and check that none is missing."""
    count = 0
    for x, y in batches:
        xxh3_64_intdigest(x.numpy())  # A hash reads every byte, and is quicker than a sum.
        xxh3_64_intdigest(y.numpy())
        count += y.shape[0]
    if count != samples:
        raise RuntimeError(f"A loader gave {count} of {samples} samples.")
