"""What every cache offers."""

from collections.abc import Iterator
from typing import Protocol

from fmgd_torch.fixed_loader.checking import Difference
from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.loading.batches import Batch


class NewFact(Exception):
    """Raised within a pass by a cache that has learnt something of its source.

    The fact itself is in `source.facts()`. The plan is chosen again, and the pass goes on from the
    same step with that plan's cache.
    """


class Cache(Protocol):
    """Built from a source, a plan and the `Stores`. It loads what it lacks from that source."""

    def epoch(self, epoch: int, start: int) -> Iterator[Batch]:
        """This epoch's batches from step `start` on. Each is a copy, which the user may change."""

    def report(self) -> CacheReport: ...

    def check(self, epoch: int, turn: int) -> Difference | None:
        """Compare a little of what is held with the source. Each `turn` takes another part."""
        return None

    def count(self, epoch: int) -> int | None:
        """The number of batches, if the cache knows it better than the schedule."""
        return None

    def survives_change(self) -> bool:
        """Whether the source has changed only in work that is not cached."""
        return False
