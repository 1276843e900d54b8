"""A cache of whole batches, for a source that can make any batch by its number."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from fmgd_torch.batch.difference import Fields, digests, first_difference, snapshots
from fmgd_torch.batch.move import to_device
from fmgd_torch.batch.tree import clone, copied, map_tensors
from fmgd_torch.fixed_loader.advice import or_raise_max_memory
from fmgd_torch.fixed_loader.caches.cache import Cache, NewFact
from fmgd_torch.fixed_loader.caches.filling import FillingPass, new_store, report_on
from fmgd_torch.fixed_loader.checking import REMAKES, Difference, places_in_turn
from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.fixed_loader.plan import CachePlan
from fmgd_torch.fixed_loader.source import SequenceSource
from fmgd_torch.fixed_loader.stores.protocols import BatchStore
from fmgd_torch.fixed_loader.stores.registry import Stores
from fmgd_torch.fixed_loader.stores.sample_memory import SampleMemory
from fmgd_torch.loading.batches import Batch
from fmgd_torch.utils.memory import size_text
from fmgd_torch.warnings import CacheWarning


class BatchCache(Cache):
    """Holds a store for each view. Batches that do not fit are loaded in every epoch."""

    def __init__(self, source: SequenceSource, plan: CachePlan, stores: Stores) -> None:
        self._source, self._views, key = source, plan.views, source.contents()
        self._stores: dict[int, BatchStore]
        self._stores, source.input_digests = stores.find("contents", key) or ({}, {})
        stores.keep("contents", key, (self._stores, source.input_digests))
        self._process = os.getpid()
        self._checked: set[tuple[int, int]] = set()

    def epoch(self, epoch: int, start: int) -> Iterator[Batch]:
        source, view = self._source, epoch % self._views
        if view not in self._stores:
            self._stores[view] = new_store(source, view, self._views)
        store = self._stores[view]
        self._lend_samples()
        for batch in _BatchPass(source, view, store).run(epoch, start):
            if store.is_full and source.options.max_memory != 0:
                source.context.warn_once(
                    "full",
                    f"Only {len(store):,} batches ({size_text(store.nbytes)}) fit in memory, and "
                    "the others are loaded anew in each epoch. Give FixedLoader a path to cache "
                    f"them all on disk{or_raise_max_memory(source.options)}.",
                    CacheWarning,
                )
            yield batch

    def check(self, epoch: int, turn: int) -> Difference | None:
        source, view = self._source, epoch % self._views
        store = self._stores.get(view)
        if not (store and store.is_readable and source.can_remake):
            return None
        numbers: Sequence[int] = range(len(store))
        if source.options.preparation:
            # With `prepare`, the store holds what `prepare` returned, so the check instead compares
            # a hash of the batch that was passed to `prepare`. Only batches that this run has
            # loaded have such a hash, and they are few if the store is a pack from an earlier run.
            numbers = [number for number in numbers if (view, number) in source.input_digests]
        if not numbers:
            return None
        number = numbers[places_in_turn(len(numbers), turn // self._views)[0]]
        held: Fields = source.input_digests.get((view, number)) or self._fields(
            *store.read([number])
        )
        batch, rounding = source.remade(view, number), store.rounding
        self._checked.add((view, number))
        made = self._fields(batch)
        if (field := first_difference(held, made, rounding)) is None:
            return None
        # The cached batch has been moved to the device, and a custom `to` method may change more
        # than the device. So the new batch is moved too, and compared again.
        if (device := source.options.device) and not source.options.preparation:
            moved = self._fields(to_device(batch, device))
            if first_difference(held, moved, rounding) is None:
                return None
        remakes = (self._fields(source.remade(view, number)) for _ in range(REMAKES))
        is_change = all(first_difference(made, again, rounding) is None for again in remakes)
        # A source that is known to be random has its batches cached only if the user asked for that
        # with `views` or `prepare`. A difference that comes from randomness is then expected.
        if source.is_random and not is_change:
            return None
        return Difference.at("batch", number, field, is_change)

    def report(self) -> CacheReport:
        report = report_on(self._stores.values(), self._views, self._source.options)
        return replace(report, checked=len(self._checked))

    def _lend_samples(self) -> None:
        """Keep the loaded samples, in one view's share of memory, until every view is filled."""
        source, limit = self._source, self._source.options.max_memory
        filled = sum(store.is_whole or store.is_full for store in self._stores.values())
        if filled == self._views or self._process != os.getpid():
            # Either every view is filled, so the samples are no longer needed, or this is a forked
            # process, which must not write to the `sample_store` of its parent.
            source.sample_store = None
        elif self._views - filled > 1 and source.views_share_samples and not source.sample_store:
            source.sample_store = SampleMemory(limit and limit // self._views, 0)

    def _fields(self, batch: Batch) -> Fields:
        """A batch in the form in which it is compared: as a copy on the host, or as digests."""
        if self._source.options.preparation:
            return digests(batch)
        return snapshots(map_tensors(lambda tensor: clone(tensor).cpu(), batch))


class _BatchPass(FillingPass):
    """Loads the missing batches in order, through one reader while no other pass gets ahead."""

    def __init__(self, source: SequenceSource, view: int, store: BatchStore) -> None:
        super().__init__(source, view, store)
        self._source = source
        self._reader: Iterator[Batch] = iter(())
        self._readers_next = -1

    @property
    def _saw_late_randomness(self) -> bool:
        return self._source.is_random and not self._source.options.caches_random_output

    def _is_filling(self) -> bool:
        if self._saw_late_randomness:
            raise NewFact
        return super()._is_filling()

    def _count(self) -> int:
        return self._source.count(self._view)

    def _load_next(self) -> list[Batch]:
        source, view, store = self._source, self._view, self._store
        number, total, batches = len(store), self._count(), []
        # There is nothing left to load if an earlier run stored every batch, but was stopped before
        # it could call `store.finish`.
        if number < total:
            if self._readers_next != number:
                self._reader = source.read(view, range(number, total))
            self._readers_next, batches = number + 1, [next(self._reader)]
            if self._saw_late_randomness:
                # The source has proved random. The store is emptied so that the next run does not
                # reuse its batches as if they were deterministic.
                store.clear()
                return batches
            store.add(batches[0], source.rows(view, number))
        # `store.finish` marks the store as complete. It is called before the last batch is
        # returned, because a loop that takes exactly `len(loader)` batches never asks for another,
        # and so this method would not run again.
        if len(store) == total:
            next(self._reader, None)  # Exhausting the reader shuts down its workers.
            store.finish(partial(source.layout, view))
        return list(map(copied, batches))

    def _replay(self, numbers: Sequence[int]) -> Iterator[Batch]:
        if not self._store.is_full:
            return self._store.read(numbers)
        held = len(self._store)
        cached = self._store.read(number for number in numbers if number < held)
        missing = [number for number in numbers if number >= held]
        loaded = self._source.read(self._view, missing, repeats=True)
        return (next(cached) if number < held else copied(next(loaded)) for number in numbers)
