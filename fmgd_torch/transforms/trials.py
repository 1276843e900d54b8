"""Running some of a dataset's work under a fixed seed, to see what it gives and what it draws."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from fmgd_torch.batch.allclose import Snapshot
from fmgd_torch.utils.generators import Generators, Randomness


@dataclass
class Trial:
    """The outcome of running some work under a fixed seed.

    Attributes:
        value: What the work returned.
        snapshot: The value in comparable form, or None if it cannot be compared.
        used: The sources of randomness that the work used, if it was watched.
        states: The generators' states after the work.
    """

    value: Any
    snapshot: Snapshot | None
    used: set[Randomness]
    states: list[Any]

    @property
    def has_drawn(self) -> bool:
        return bool(self.used - {"seed"})

    def matches(self, other: "Trial") -> bool:
        return self.has_value_of(other) and self.states == other.states

    def has_value_of(self, other: "Trial") -> bool:
        return not (self.snapshot and other.snapshot and self.snapshot.differences(other.snapshot))


def run_trial(
    generators: Generators, work: Callable[[], Any], seed: int = 0, *, watch: bool = False
) -> Trial:
    with generators.seeded(seed):
        with generators.watched() if watch else nullcontext(set[Randomness]()) as used:
            value = work()
        states = generators.states()
    try:
        return Trial(value, Snapshot(value), used, states)
    except Exception:
        # Without a `Snapshot` of the value, `Trial.matches` compares only the generators' states.
        return Trial(value, None, used, states)
