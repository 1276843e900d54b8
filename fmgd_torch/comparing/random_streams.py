"""Separate random streams for a loader and the model, which both use the global generators."""

import random
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from fmgd_torch.utils.memory import CPU
from fmgd_torch.utils.seeding import seeded


def with_own_rng(loader: Iterable[Any], seed: int) -> Iterator[Any]:
    """Yield the batches of `loader` under `seed`, unaffected by random draws between them."""
    with seeded(seed, CPU):
        batches = iter(loader)
        own = _states()
    while True:
        callers = _states()
        _restore(own)
        try:
            batch = next(batches)
        except StopIteration:
            return
        finally:
            own = _states()
            _restore(callers)
        yield batch


def _states() -> tuple[Any, ...]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


def _restore(states: tuple[Any, ...]) -> None:
    python_state, numpy_state, torch_state = states
    random.setstate(python_state)
    # NumPy restores its state several times faster from a list than from an array.
    np.random.set_state((numpy_state[0], numpy_state[1].tolist(), *numpy_state[2:]))
    torch.set_rng_state(torch_state)
