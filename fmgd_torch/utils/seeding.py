"""Seeding users' code, which draws from the global generators, and leaving no trace."""

import random
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

GENERATORS = (random.Random, np.random.RandomState, np.random.Generator, torch.Generator)
# `Seeds.of` passes this key to `derive_seed` to get the seed of NumPy's global generator. The key
# is large so that it cannot clash with the keys 0, 1, 2, ..., from which `Generators.reseed_own`
# derives the seeds of the generators that the user's objects hold.
_NUMPY_STREAM = 2**31


def derive_seed(seed: int, *keys: int) -> int:
    """An independent 32-bit seed for each tuple of keys, such as a replication's number."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0])


class Seeds(NamedTuple):
    """A seed for each global generator, and for those that the user's objects own.

    torch and NumPy draw the same numbers from one seed, so they must never be given the same.
    """

    torch: int
    python: int
    numpy: int
    own: tuple[int, ...] = ()

    @classmethod
    def of(cls, seed: int) -> "Seeds":
        """Packs of views hold torch's and Python's draws, so those two get `seed` itself."""
        return cls(seed, seed, derive_seed(seed, _NUMPY_STREAM))


@contextmanager
def seeded(seed: int | Seeds, device: torch.device) -> Iterator[None]:
    """Seed the global generators for a block, and put them back afterwards.

    A plain number seeds them all alike. Saved runs and states rest on that for their start weights,
    samplers and digests. Whatever makes training samples must be given `Seeds`.
    """
    seeds = seed if isinstance(seed, Seeds) else Seeds(seed, seed, seed)
    python_state, numpy_state = random.getstate(), np.random.get_state()
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        random.seed(seeds.python)
        np.random.seed(seeds.numpy)
        torch.default_generator.manual_seed(seeds.torch)
        if not on_cpu:
            state = torch.Generator(device).manual_seed(seeds.torch).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def fork_rng(seed: int | Seeds) -> AbstractContextManager[None]:
    """Run users' code under a seed, and put the global generators back afterwards."""
    if torch.cuda.is_initialized():
        return seeded(seed, torch.device("cuda", torch.cuda.current_device()))
    return seeded(seed, torch.device("cpu"))


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        (generator.manual_seed if isinstance(generator, torch.Generator) else generator.seed)(seed)


def draw_seed(generator: Any) -> int:
    """Draw a seed from a generator of any kind, or from torch's global one if it is None."""
    if isinstance(generator, np.random.Generator):
        return int(generator.integers(2**31))
    if isinstance(generator, np.random.RandomState):
        return int(generator.randint(2**31 - 1))
    if isinstance(generator, random.Random):
        return generator.getrandbits(31)
    device = generator.device if generator else "cpu"
    return int(torch.randint(2**31, (), generator=generator, device=device))


def generator_states(more: Iterable[Any] = ()) -> list[Any]:
    """Return a list that changes whenever a global generator, or one of `more`, is drawn from."""
    generators = [random, np.random, torch.default_generator, *more]
    if torch.cuda.is_initialized():
        generators += torch.cuda.default_generators
    return list(map(_state_of, generators))


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    if hasattr(generator, "getstate"):
        return generator.getstate()
    state = generator.get_state()
    return repr(state) if isinstance(state, dict) else (state[1].tobytes(), state[2:])
