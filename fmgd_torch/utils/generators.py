"""Finding the random generators that users' code draws from, to watch them and to seed them."""

import os
import random
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType, FunctionType
from typing import Any, Literal

import numpy as np
import torch
from torch.utils.data import get_worker_info

from fmgd_torch.utils.reachable import reachable
from fmgd_torch.utils.seeding import (
    GENERATORS,
    Seeds,
    derive_seed,
    draw_seed,
    fork_rng,
    generator_states,
    reseed,
)

# `Randomness` names the sources of randomness that code can be seen to use. "own" is any generator
# that the user's objects hold, and "entropy" is one that is newly seeded by the operating system.
# "seed" means that the code may read its worker's seed, which is not itself a random draw.
Randomness = Literal["python", "numpy", "torch", "own", "entropy", "seed"]
ANY_GENERATOR = frozenset[Randomness](("python", "numpy", "torch", "own"))

_GLOBAL: dict[Randomness, Any] = {
    "python": random.random.__self__,  # type: ignore[attr-defined]
    "numpy": np.random.rand.__self__,  # type: ignore[attr-defined]
    "torch": torch.default_generator,
}
_READS_SEED = {id(get_worker_info.__code__), id(torch.initial_seed.__code__)}


class Generators:
    """The global generators, and those that `owners` hold or that their code names."""

    def __init__(self, *owners: Any) -> None:
        self._own = list(filter(_is_own_generator, reachable(owners)))
        # Generators in the same state, such as one for an image and one for its mask, must stay in
        # sync. They get the same stream number, and so the same seed.
        states = self.states()[len(_GLOBAL) :][: len(self._own)]
        self._streams = [states.index(state) for state in states]

    def __len__(self) -> int:
        return len(self._own)

    def states(self) -> list[Any]:
        """Return a list that changes whenever a number is drawn."""
        return generator_states(self._own)

    def draw_seeds(self, used: Collection[Randomness]) -> Seeds:
        """Draw a seed from each generator, and put back those that are not among the `used`."""
        with ExitStack() as undo:
            for name, generator in self._named():
                if name not in used:
                    _restore_later(generator, undo)
            python, numpy, torchs, *own = (draw_seed(one) for _, one in self._named())
        return Seeds(torchs, python, numpy, tuple(own))

    def reseed_own(self, seed: int, own: tuple[int, ...] = ()) -> None:
        """Start the owners' generators afresh, and leave the global ones alone.

        Each follows its seed in `own`. If those are for other generators, all follow `seed`.
        """
        seeds = own if len(own) == len(self._own) else [seed] * len(self._own)
        for generator, stream in zip(self._own, self._streams, strict=True):
            reseed(generator, derive_seed(seeds[stream], stream))

    @contextmanager
    def seeded(self, seed: int | Seeds) -> Iterator[None]:
        """Every draw inside is a function of `seed`. Afterwards all generators are as they were."""
        seeds = seed if isinstance(seed, Seeds) else Seeds.of(seed)
        with fork_rng(seeds), self.own_preserved(), _worker_seed(seeds.torch):
            self.reseed_own(seeds.torch, seeds.own)
            yield

    def own_preserved(self) -> ExitStack:
        """After this block, the owners' generators are as they were."""
        return _preserved(self._own)

    def preserved(self) -> ExitStack:
        """After this block, all generators are as they were."""
        return _preserved(generator for _, generator in self._named())

    @contextmanager
    def watched(self) -> Iterator[set[Randomness]]:
        """Give a set that afterwards holds the randomness that was used. This slows all calls."""
        used: set[Randomness] = set()

        def on_call(frame: FrameType, event: str, argument: Any) -> None:
            # Most draws are found by comparing the generators' states before and after the block.
            # That misses a generator that the user's code creates inside the block, as with
            # `np.random.default_rng()`. So we watch for the call in which such a generator takes
            # its seed from the operating system.
            seeding = frame.f_code is random.Random.seed.__code__ and frame.f_locals["a"] is None
            from_system = argument is os.urandom and frame.f_globals is vars(random)
            if (seeding or from_system) and not _is_importing(frame):
                used.add("entropy")
            elif id(frame.f_code) in _READS_SEED:
                used.add("seed")

        before, profiler = self.states(), sys.getprofile()
        if profiler is None or isinstance(profiler, FunctionType):
            sys.setprofile(on_call)
        else:
            # A profiler such as cProfile could not be restored if it were replaced. So calls are
            # not watched, and the code is assumed to read its worker's seed.
            used.add("seed")
        try:
            yield used
        finally:
            if sys.getprofile() is on_call:
                sys.setprofile(profiler)
        names = [name for name, _ in self._named()]
        for place, (old, new) in enumerate(zip(before, self.states(), strict=False)):
            if old != new:
                # `states` ends with torch's GPU generators, which have no entry in `names`.
                used.add(names[place] if place < len(names) else "torch")

    def _named(self) -> list[tuple[Randomness, Any]]:
        return [*_GLOBAL.items(), *(("own", generator) for generator in self._own)]


def _is_own_generator(value: Any) -> bool:
    is_seedable = isinstance(value, GENERATORS) and not isinstance(value, random.SystemRandom)
    return is_seedable and all(value is not generator for generator in _GLOBAL.values())


@contextmanager
def _worker_seed(seed: int) -> Iterator[None]:
    """In a worker, `get_worker_info().seed` is `seed` for this block."""
    with ExitStack() as undo:
        if (worker := get_worker_info()) is not None:
            undo.callback(object.__setattr__, worker, "seed", worker.seed)
            object.__setattr__(worker, "seed", seed)  # `WorkerInfo` is frozen.
        yield


def _is_importing(frame: FrameType | None) -> bool:
    while frame and frame.f_globals.get("__package__") != "fmgd_torch.transforms":
        if frame.f_code.co_name == "<module>":
            return True
        frame = frame.f_back
    return False


def _preserved(generators: Iterable[Any]) -> ExitStack:
    undo = ExitStack()
    for generator in generators:
        _restore_later(generator, undo)
    return undo


def _restore_later(generator: Any, undo: ExitStack) -> None:
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        undo.callback(setattr, bits, "state", bits.state)
    elif isinstance(generator, random.Random):
        undo.callback(generator.setstate, generator.getstate())
    else:
        undo.callback(generator.set_state, generator.get_state())
