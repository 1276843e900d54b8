"""Any other iterable as a source. It can be read only from its start."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.cache_key.watcher import ChangeWatcher
from fmgd_torch.fixed_loader.context import Context
from fmgd_torch.fixed_loader.dataset_source import DatasetSource
from fmgd_torch.fixed_loader.draws import take_base_seed
from fmgd_torch.fixed_loader.plan import CachePlan, SourceFacts
from fmgd_torch.fixed_loader.source import Source
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.wrappers import iterates_as_torch
from fmgd_torch.utils.seeding import derive_seed, fork_rng
from fmgd_torch.utils.switches import DISABLE_CACHE
from fmgd_torch.warnings import CoverageWarning, warn


@dataclass
class Cursor:
    """An open iterator over a stream, and the number of the batch that it gives next, or -1."""

    batches: Iterator[Batch] = field(default_factory=lambda: iter(()))
    number: int = -1


class StreamSource(Source):
    """A stream, with what reading it has shown.

    Args:
        inner: The DataLoader that the stream is known to wrap. Its shuffle then follows our seed.

    Attributes:
        varies, shortage: As in `SourceFacts`. The reader that finds them out sets them.
        first_digest: That of the first batch, once it is known.
        leftover: An iterator that a reader has given up. The next uncached pass goes on with it.
    """

    def __init__(self, loader: Any, context: Context, inner: DatasetSource | None) -> None:
        super().__init__(loader, context)
        self._inner, self.can_restart = inner, not isinstance(loader, Iterator)
        self._expected_digest: str | None = None
        self.leftover = Cursor()
        self.forget()

    def forget(self) -> None:
        self.varies, self.shortage = False, ""
        self.first_digest: str | None = None
        if self._inner:
            self._inner.forget()

    def facts(self) -> SourceFacts:
        varies = not self.options.views and (self._inner.is_random if self._inner else self.varies)
        name = type(self.loader).__name__
        return SourceFacts(
            "stream", name, can_restart=self.can_restart, varies=varies, shortage=self.shortage
        )

    def new_watcher(self) -> ChangeWatcher | None:
        return super().new_watcher() if self.can_restart and not self.options.views else None

    def open(self, view: int) -> Iterator[Batch]:
        """Start a pass over the unprepared batches. Even persistent workers end with it."""
        self.times_opened += 1
        if self._inner is None:
            return _ending_workers(self.loader)
        # The stream wraps a DataLoader, which draws its shuffled order only when its first batch is
        # requested. That batch is therefore read inside `fork_rng`, so that the order depends on
        # the FixedLoader's seed and on `view`.
        with fork_rng(derive_seed(self.context.seed, view)):
            batches = _ending_workers(self.loader)
            return chain(list(islice(batches, 1)), batches)

    def uncached(self, plan: CachePlan, epoch: int, start: int) -> Iterator[Batch]:
        self.times_opened += 1
        cursor, self.leftover = self.leftover, Cursor()
        if not 0 <= cursor.number <= start:
            cursor = Cursor(iter(self.loader), 0)
        return islice(cursor.batches, start - cursor.number, None)

    def as_stock(self, epoch: int, start: int) -> Iterator[Batch]:
        if self.times_opened and not self.can_restart:
            raise RuntimeError(
                f"The source is an iterator, which can be read only once, and {DISABLE_CACHE} "
                "keeps FixedLoader from caching it. Give an iterable that can start again."
            )
        self.times_opened += 1
        return islice(self.open(0) if self._inner else self.loader, start, None)

    def stand_in_for_iter(self) -> None:
        loader = self.loader
        if iterates_as_torch(loader) and not loader.persistent_workers:
            take_base_seed(loader)

    def state_dict(self) -> dict[str, Any]:
        """Ranks have different first batches, but must all be able to load one state."""
        is_alone = self.context.process_group[1] == 1
        return {"first_batch": self.first_digest or self._expected_digest} if is_alone else {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state["next_batch"]:
            self._expected_digest = state.get("first_batch")

    def warn_if_resumed_elsewhere(self) -> None:
        expected, self._expected_digest = self._expected_digest, None
        if expected and self.first_digest not in (None, expected):
            warn(
                "This stream begins with another batch than when the state was saved, so the "
                "epoch does not go on exactly. Seed the stream, or cache it with a path and a "
                "version.",
                CoverageWarning,
            )

    def _cache_key(self, view: int, **fields: Any) -> CacheKey:
        return CacheKey.of_source(self.loader, self.schedule.count(0), batch=None, **fields)


def _ending_workers(loader: Any) -> Iterator[Batch]:
    batches = iter(loader)
    if getattr(loader, "__dict__", {}).get("_iterator") is batches:
        loader._iterator = None  # noqa: SLF001 - torch has no public way to end its workers.
    return batches
