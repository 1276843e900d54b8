"""Where batches come from. A source loads and prepares them, and knows of no cache.

A *view* is one version of all the batches. Views differ only where something is random.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch

from fmgd_torch.batch.difference import digests
from fmgd_torch.batch.move import devices_of, to_device
from fmgd_torch.batch.tree import copied
from fmgd_torch.cache_key.array_digest import weights_digest
from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.cache_key.watcher import ChangeWatcher
from fmgd_torch.fixed_loader.context import Context
from fmgd_torch.fixed_loader.plan import CachePlan, SourceFacts
from fmgd_torch.fixed_loader.schedule import BatchSchedule
from fmgd_torch.fixed_loader.stores.protocols import SampleStore
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.collation import STACKING, Layout
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.transforms.cut import NOTHING_RANDOM, Cut
from fmgd_torch.utils.generators import ANY_GENERATOR, Generators
from fmgd_torch.utils.seeding import Seeds, derive_seed, fork_rng


class Source(ABC):
    """What all kinds of source have in common.

    Attributes:
        watcher: It notices changes to the data, and is replaced after each one.
        times_opened: How often the user's own object has been iterated, which may alter it.
        refills: How often the data has changed in a way that the cache key cannot see.
    """

    def __init__(self, loader: Any, context: Context) -> None:
        self.loader, self.context, self.options = loader, context, context.options
        self.schedule = BatchSchedule(loader, context)
        self.watcher: ChangeWatcher | None = None
        self.times_opened = self.refills = 0

    @abstractmethod
    def facts(self) -> SourceFacts: ...

    @abstractmethod
    def uncached(self, plan: CachePlan, epoch: int, start: int) -> Iterator[Batch]:
        """This epoch's batches from step `start` on, all made anew."""

    @abstractmethod
    def as_stock(self, epoch: int, start: int) -> Iterator[Batch]:
        """Like `uncached`, but before `prepare`, and run just as the user's loader would run."""

    @abstractmethod
    def _cache_key(self, view: int, **fields: Any) -> CacheKey: ...

    def begin_epoch(self, epoch: int) -> None:  # noqa: B027
        """Bring the facts up to date."""

    def forget(self) -> None:  # noqa: B027
        """The data has changed, so what was learnt of it no longer holds."""

    def distrust(self, reason: str) -> None:  # noqa: B027
        """A check has shown the source to be random in a way that cannot be seeded."""

    def stand_in_for_iter(self) -> None:  # noqa: B027
        """A pass has begun without iterating a stream, so draw what iterating it would have."""

    def is_due_a_check(self, passes: int) -> bool:
        """Whether the cache is to be checked after this many passes."""
        return True

    def new_watcher(self) -> ChangeWatcher | None:
        """Return a watcher for changes to the source, or None if its changes do not matter."""
        return ChangeWatcher(self.loader)

    def refill_settings(self) -> dict[str, int]:
        """An addition to a pack's key, so that no run reuses a pack of the other data."""
        return {"the number of refills": self.refills} if self.refills else {}

    def identity(self) -> list[Any]:
        """The user's objects that make the batches."""
        return [self.loader]

    def unprepared(self) -> Iterable[Batch]:
        """The first epoch, before `prepare`."""
        return self.loader

    def layout(self, view: int) -> Layout:
        return None, STACKING

    def state_dict(self) -> dict[str, Any]:
        """What this kind of source adds to the loader's saved state."""
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """Restore what `state_dict` added."""

    def prepared(self, batch: Batch, view: int, number: int) -> Batch:
        """What the user's `prepare` makes of the batch with this number."""
        context, preparation = self.context, self.options.preparation
        if preparation is None:
            return batch
        # Seeding is slow, so it is skipped once `prepare` is known to draw no random numbers.
        if preparation.has_run and not preparation.is_random and self.options.views is None:
            return self.prepared_unseeded(batch)
        with fork_rng(Seeds.of(derive_seed(context.seed, context.rank, view, number, 0))):
            return self.prepared_unseeded(batch)

    def prepared_unseeded(self, batch: Batch) -> Batch:
        device, preparation = self.context.input_device, self.options.preparation
        assert preparation
        return preparation(to_device(batch, device) if device else batch)

    def peek(self, view: int) -> list[torch.device] | None:
        """Prepare the first batch early, if that tells anything, and return its devices."""
        return None

    def cache_key(self, view: int) -> CacheKey:
        """What a pack must match to be reused. A `peek` must have shown the models in `prepare`."""
        preparation, (rank, world_size) = self.options.preparation, self.context.process_group
        modules = preparation.modules if preparation else []
        ranks = {"rank": rank, "world_size": world_size} if world_size > 1 else {}
        return self._cache_key(
            view,
            version=self.options.version,
            prepare=preparation and (lambda batch: self.prepared(batch, view, 0)),
            users_prepare=preparation and preparation.function,
            weights=weights_digest(modules) if modules else None,
            rounding=preparation.rounding if preparation else 0.0,
            random=bool(preparation and preparation.is_random),
            settings=ranks | self.refill_settings(),
        )


class SequenceSource(Source):
    """A source that can make any batch by its number, such as a list of batches or a pack.

    Attributes:
        input_digests: What `prepare` was given, by view and number, for later checks.
        sample_store: While views are being filled, it keeps the samples that they all start from.
    """

    def __init__(self, loader: Any, context: Context) -> None:
        super().__init__(loader, context)
        self.input_digests: dict[tuple[int, int], dict[str, str]] = {}
        self.sample_store: SampleStore | None = None
        self._peeked: dict[int, Batch] = {}
        self._distrusted: Cut | None = None

    @property
    def is_random(self) -> bool:
        return self._distrusted is not None

    @property
    def views_share_samples(self) -> bool:
        """Whether each view is made from the same samples, which are worth loading only once."""
        return False

    @property
    def can_remake(self) -> bool:
        """Whether a batch that is made again must equal the cached one."""
        return self._distrusted is None

    def facts(self) -> SourceFacts:
        return SourceFacts("sequence", cut=self._distrusted or NOTHING_RANDOM)

    def distrust(self, reason: str) -> None:
        self._distrusted = Cut("dataset", reason, used=ANY_GENERATOR, is_repeatable=False)

    def remade(self, view: int, number: int) -> Batch:
        """That batch before `prepare`, made without moving any of the user's generators."""
        with Generators(self.loader).preserved():
            return self._batch(number)

    def as_stock(self, epoch: int, start: int) -> Iterator[Batch]:
        return map(self._batch, self.schedule.order(self.count(0), epoch)[start:])

    def forget(self) -> None:
        self._peeked, self.sample_store = {}, None

    def count(self, view: int) -> int:
        return len(self.loader)

    def rows(self, view: int, number: int) -> int | None:
        """The samples in that batch, where that is known and not just likely."""
        return None

    def contents(self) -> list[Any]:
        """All that decides the batches. The watcher stands for the present state of the data."""
        context, options = self.context, self.options
        settings = context.seed, context.rank, options.device, options.path
        return [*self.identity(), self.watcher, self.refills, settings]

    def read(self, view: int, numbers: Sequence[int], *, repeats: bool = False) -> Iterator[Batch]:
        """These batches, after `prepare`. If every epoch `repeats` this, workers may persist."""
        if numbers and numbers[0] == 0 and view in self._peeked:
            yield self._peeked.pop(view)
            numbers = numbers[1:]
        batches = self._load(view, numbers, repeats) if numbers else ()
        for batch, number in zip(batches, numbers, strict=True):
            if self.options.preparation and not repeats:
                with suppress(Exception):  # A batch that cannot be hashed is not checked later.
                    self.input_digests[view, number] = digests(batch)
            yield self.prepared(batch, view, number)

    def uncached(self, plan: CachePlan, epoch: int, start: int) -> Iterator[Batch]:
        view = epoch % plan.views
        numbers = self.schedule.order(self.count(view), epoch)[start:]
        return map(copied, self.read(view, numbers, repeats=True))

    def peek(self, view: int) -> list[torch.device] | None:
        if not (self.count(view) and (self.options.preparation or torch.cuda.is_initialized())):
            return None
        (self._peeked[view],) = self.read(view, [0])
        return devices_of(self._peeked[view])

    def _load(self, view: int, numbers: Sequence[int], repeats: bool) -> Iterator[Batch]:
        if isinstance(self.loader, PackedShardDataset) and numbers == range(len(self.loader)):
            # Iterating a pack prefetches batches, which indexing it does not.
            return iter(self.loader)
        return map(self._batch, numbers)

    def _batch(self, number: int) -> Batch:
        # The batch is copied, since `prepare` may modify it in place.
        return copied(self.loader[number])

    def _cache_key(self, view: int, **fields: Any) -> CacheKey:
        return CacheKey.of_source(self.loader, len(self.loader), batch=self._batch, **fields)
