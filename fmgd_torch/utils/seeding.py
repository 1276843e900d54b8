"""Seeding users' code, which draws from the global generators, and leaving no trace."""

import random
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch

GENERATORS = (random.Random, np.random.RandomState, np.random.Generator, torch.Generator)


def derive_seed(seed: int, *keys: int) -> int:
    """An independent 32-bit seed for each tuple of keys, such as a replication's number."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0])


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        if not on_cpu:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def fork_rng(seed: int) -> AbstractContextManager[None]:
    """Run users' code under a seed, and put the global generators back afterwards."""
    if torch.cuda.is_initialized():
        return seeded(seed, torch.device("cuda", torch.cuda.current_device()))
    return seeded(seed, torch.device("cpu"))


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        (generator.manual_seed if isinstance(generator, torch.Generator) else generator.seed)(seed)


def draw_seed(generator: torch.Generator | None) -> int:
    """From that generator, or else from torch's global one."""
    device = generator.device if generator else "cpu"
    return int(torch.randint(2**31, (), generator=generator, device=device))


def generator_states(more: Iterable[Any] = ()) -> list[Any]:
    """Changes when a number is drawn from a global generator, or from one of `more`."""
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
