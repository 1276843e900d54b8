"""Trying a dataset and its `collate_fn` on a few samples, to learn what they do."""

import random
from collections.abc import Callable
from typing import Any

from fmgd_torch.batch.allclose import Snapshot
from fmgd_torch.utils.seeding import fork_rng, generator_states

Collate = Callable[[list[Any]], Any]


def is_random(make: Callable[[], Any], thorough: bool = False) -> bool:
    """Whether `make` varies. It is called twice, and more often if it draws or if `thorough`."""
    with fork_rng(0):
        before = generator_states()
        first = Snapshot(make())
        # Code that draws random numbers may seldom change its output, as with a rare augmentation,
        # so it is tried more often.
        tries = 12 if generator_states() != before else 2 if thorough else 1
        return any(first.differences(Snapshot(make())) for _ in range(tries))


def spread(size: int, count: int) -> list[int]:
    """Pick indices from all over a dataset, at random, since its order may be periodic."""
    return random.Random(0).sample(range(size), min(count, size))
