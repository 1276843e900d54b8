"""Trying a dataset and its `collate_fn` on a few samples, to learn what they do."""

import random
from collections.abc import Callable
from typing import Any

from torch.utils.data import default_collate

from fmgd_torch.batch.allclose import Snapshot
from fmgd_torch.loading.batches import fetch
from fmgd_torch.utils.seeding import fork_rng, generator_states
from fmgd_torch.warnings import StaleWarning, warn

Collate = Callable[[list[Any]], Any]

_PROBED_SAMPLES = 10


def warn_if_random(dataset: Any, collate_fn: Collate | None, batch_size: int = 0) -> bool:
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
            warn(
                f"{culprit} gives a different batch each time, and caching the batches freezes one "
                "version for every epoch. Leave out random augmentation, and augment the batches "
                "after loading. Or wrap a DataLoader in FixedLoader, which augments afresh.",
                StaleWarning,
            )
        return varies
    return False


def is_random(make: Callable[[], Any], thorough: bool = False) -> bool:
    """Whether `make` varies. It is called twice, and more often if it draws or if `thorough`."""
    with fork_rng(0):
        before = generator_states()
        first = Snapshot(make())
        # Code that draws numbers may act on them only seldom, so it is tried more often.
        tries = 12 if generator_states() != before else 2 if thorough else 1
        return any(first.differences(Snapshot(make())) for _ in range(tries))


def spread(size: int, count: int) -> list[int]:
    """Indices from all over a dataset, which a period in its order does not make alike."""
    return random.Random(0).sample(range(size), min(count, size))
