"""Trying a dataset and its `collate_fn` on a few samples, to learn what they do."""

import random
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch.utils.data import default_collate

from fmgd_torch.packs.writing.likeness import Snapshot
from fmgd_torch.seeding import generator_states, seeded

Collate = Callable[[list[Any]], Any]

_PROBED_SAMPLES = 10
QUICK_SECONDS = 0.02


def aside(seed: int) -> AbstractContextManager[None]:
    """Run users' code under a seed, and put the global generators back afterwards."""
    if torch.cuda.is_initialized():
        return seeded(seed, torch.device("cuda", torch.cuda.current_device()))
    return seeded(seed, torch.device("cpu"))


def fetch(dataset: Any, indices: Sequence[int]) -> list[Any]:
    """What DataLoader would hand to `collate_fn`."""
    if getattr(dataset, "__getitems__", None):
        return dataset.__getitems__(list(indices))
    return [dataset[index] for index in indices]


def frozen_randomness(culprit: str) -> str:
    """The warning about a `culprit`, such as "The dataset", that is random."""
    return (
        f"{culprit} gives a different batch each time, and keeping the batches freezes one "
        "version for every epoch. Leave out random augmentation, and augment the batches after "
        "loading."
    )


def warn_if_random(
    dataset: Any, collate_fn: Collate | None, batch_size: int = 0, *, stacklevel: int = 2
) -> bool:
    """Warn, and return True, if the same ten samples collate differently from time to time.

    `batch_size` is tried as well if `collate_fn` refuses so few.
    """
    size, collate = len(dataset), collate_fn or default_collate
    for count in dict.fromkeys((_PROBED_SAMPLES, batch_size or _PROBED_SAMPLES)):
        indices = spread(size, count)
        try:
            varies = is_random(lambda: collate(fetch(dataset, indices)), size >= 1000)  # noqa: B023
        except Exception:  # The real work will report a real fault, with a real batch.
            continue
        if varies:
            culprit = "The dataset" if collate is default_collate else "The dataset or collate_fn"
            warnings.warn(frozen_randomness(culprit), stacklevel=stacklevel + 1)
        return varies
    return False


def is_random(make: Callable[[], Any], thorough: bool = False) -> bool:
    """Whether `make` varies. It is called twice, and more often if that is cheap or called for."""
    with aside(0):
        before, started = generator_states(), time.perf_counter()
        first = Snapshot(make())
        tries = 2 if thorough or time.perf_counter() - started < QUICK_SECONDS / 2 else 1
        if generator_states() != before:  # It draws numbers, but may act on them only seldom.
            tries = 12
        return any(first.differences(Snapshot(make())) for _ in range(tries))


def spread(size: int, count: int) -> list[int]:
    """Indices from all over a dataset, which a period in its order does not make alike."""
    return random.Random(0).sample(range(size), min(count, size))
