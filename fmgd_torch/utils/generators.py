"""Finding the random generators that users' code draws from, to watch them and to seed them."""

import os
import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from types import FrameType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from fmgd_torch.utils.seeding import GENERATORS, derive_seed, fork_rng, generator_states, reseed
from fmgd_torch.utils.user_code import is_users

_GLOBAL = (random.random.__self__, np.random.rand.__self__, torch.default_generator)  # type: ignore[attr-defined]
_MOST_ITEMS, _MOST_OBJECTS = 64, 20_000


class Generators:
    """The global generators, and those that `owners` hold or that their code names."""

    def __init__(self, *owners: Any) -> None:
        self._own = list(_generators_of(owners))
        # Those that are in step, as for an image and its mask, must stay so.
        states = self.states()[3 : 3 + len(self._own)]
        self._streams = [states.index(state) for state in states]

    def __len__(self) -> int:
        return len(self._own)

    def states(self) -> list[Any]:
        """Changes when a number is drawn."""
        return generator_states(self._own)

    def reseed_own(self, seed: int) -> None:
        """Start the owners' generators afresh, and leave the global ones alone."""
        for generator, stream in zip(self._own, self._streams, strict=True):
            reseed(generator, derive_seed(seed, stream))

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Every draw inside is a function of `seed`. Afterwards all generators are as they were."""
        with fork_rng(seed % 2**32), self.own_preserved():
            self.reseed_own(seed)
            yield

    @contextmanager
    def own_preserved(self) -> Iterator[None]:
        """Afterwards the owners' generators are as they were."""
        with ExitStack() as stack:
            for generator in self._own:
                _restore_later(generator, stack)
            yield

    @contextmanager
    def watched(self) -> Iterator[list[str]]:
        """Gives a list that is not empty afterwards if a number was drawn. It slows all calls."""
        draws: list[str] = []

        def on_call(frame: FrameType, event: str, argument: Any) -> None:
            # A generator that is made anew in each call has no state to compare.
            seeding = frame.f_code is random.Random.seed.__code__ and frame.f_locals["a"] is None
            from_system = argument is os.urandom and frame.f_globals is vars(random)
            if (seeding or from_system) and not _is_importing(frame):
                draws.append("entropy")

        before, profiler = self.states(), sys.getprofile()
        if profiler is None or isinstance(profiler, FunctionType):  # cProfile cannot be put back.
            sys.setprofile(on_call)
        try:
            yield draws
        finally:
            if sys.getprofile() is on_call:
                sys.setprofile(profiler)
        if self.states() != before:
            draws.append("a generator")


def _is_importing(frame: FrameType | None) -> bool:
    while frame and frame.f_globals.get("__package__") != "fmgd_torch.transforms":
        if frame.f_code.co_name == "<module>":
            return True
        frame = frame.f_back
    return False


def _restore_later(generator: Any, undo: ExitStack) -> None:
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        undo.callback(setattr, bits, "state", bits.state)
    elif isinstance(generator, random.Random):
        undo.callback(generator.setstate, generator.getstate())
    else:
        undo.callback(generator.set_state, generator.get_state())


def _generators_of(owners: Iterable[Any]) -> Iterator[Any]:
    waiting, seen = deque(owners), {id(generator): generator for generator in _GLOBAL}
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.popleft()
        if id(value) in seen or isinstance(value, str | int | float | random.SystemRandom):
            continue
        seen[id(value)] = value
        if isinstance(value, GENERATORS):
            yield value
        else:
            with suppress(ValueError, TypeError):  # An empty cell; an object without attributes.
                waiting.extend(_parts(value))


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, FunctionType):
        yield from value.__defaults__ or ()
        if is_users(value):
            yield from _named_by(value.__code__, value.__globals__)
        yield from (cell.cell_contents for cell in value.__closure__ or ())
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif callable(value) and hasattr(type(value), "__self__"):
        yield from (value.__self__, value.__func__ if isinstance(value, MethodType) else None)
    elif isinstance(value, type):
        for base in filter(is_users, value.__mro__):
            yield from vars(base).values()
    elif isinstance(value, list | tuple | dict):
        yield from islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS)
    elif not isinstance(value, ModuleType):
        yield type(value)
        yield from vars(value).values()


def _named_by(code: Any, names: dict[str, Any]) -> Iterator[Any]:
    for value in map(names.get, code.co_names):
        yield from map(vars(value).get, code.co_names) if type(value) is ModuleType else [value]
    for inner in code.co_consts:
        if isinstance(inner, type(code)):
            yield from _named_by(inner, names)
