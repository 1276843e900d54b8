"""A source behind the cache that its plan calls for, and the question whether that plan holds."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.cache_key.watcher import ChangeWatcher
from fmgd_torch.fixed_loader.caches.batches import BatchCache
from fmgd_torch.fixed_loader.caches.cache import Cache, NewFact
from fmgd_torch.fixed_loader.caches.nothing import NoCache
from fmgd_torch.fixed_loader.caches.samples import SampleCache
from fmgd_torch.fixed_loader.caches.stream import StreamCache
from fmgd_torch.fixed_loader.plan import CachePlan, choose_plan, plan_warnings
from fmgd_torch.fixed_loader.source import Source
from fmgd_torch.fixed_loader.stores.registry import Stores
from fmgd_torch.loading.batches import Batch
from fmgd_torch.transforms.finishing import Unconverted

_CACHES: dict[str, Callable[[Any, CachePlan, Stores], Cache]] = {
    "batches": BatchCache,
    "samples": SampleCache,
    "stream": StreamCache,
    "nothing": NoCache,
}


class CachedSource:
    """Runs each pass: look for changes, choose the plan, read its cache, and move to the device.

    Attributes:
        plan, cache: They are None until the first pass.
    """

    def __init__(self, source: Source, stores: Stores) -> None:
        self.source, self._stores = source, stores
        self.plan: CachePlan | None = None
        self.cache: Cache | None = None
        self._changes: list[str] = []  # What changed before each of the latest epochs in a row.
        self._last_pass_ended = False

    def count(self, epoch: int) -> int | None:
        known = self.cache.count(epoch) if self.cache else None
        return self.source.schedule.count(epoch) if known is None else known

    def batches(self, epoch: int, start: int) -> Generator[Batch, None, None]:
        source = self.source
        self._look_for_changes()
        source.begin_epoch(epoch)
        count, times_opened = self.count(epoch), source.times_opened
        pin = getattr(source.loader, "pin_memory", False) is True
        batches = prefetch_to_device(self._from_cache(epoch, start), source.options.device, pin)
        try:
            for step, batch in enumerate(batches, start + 1):
                # A loop that takes exactly `len` batches never asks again.
                self._last_pass_ended = step == count
                yield batch.converted() if type(batch) is Unconverted else batch
            self._last_pass_ended = True
        finally:
            # Reading a stream may alter it, which must not count as a change of its data.
            if source.times_opened != times_opened:
                self._watch_from_now()

    def _from_cache(self, epoch: int, step: int) -> Iterator[Batch]:
        try:
            for batch in self._planned_cache().epoch(epoch, step):
                step += 1
                yield batch
            return
        except NewFact:
            pass  # The new cache runs outside this block, so that the old one can be freed.
        yield from self._from_cache(epoch, step)

    def _planned_cache(self) -> Cache:
        source = self.source
        facts = replace(source.facts(), keeps_changing=self._constant_change())
        for warning in plan_warnings(facts, source.options):
            source.context.warn_once(*warning)
        plan = choose_plan(facts, source.options)
        if self.cache is None or plan != self.plan:
            self.cache = None  # The old cache's memory is needed for the new one.
            self.plan, self.cache = plan, _CACHES[plan.unit](source, plan, self._stores)
        return self.cache

    def _constant_change(self) -> str:
        """After one change the cache is filled again. After two in a row, that would be wasted."""
        return self._changes[-1] if len(self._changes) > 1 else ""

    def _look_for_changes(self) -> None:
        """Drop the cache if the data has changed since the last pass, and note what changed."""
        source = self.source
        if source.options.preparation:
            source.options.preparation.warn_if_weights_changed()
        # An inherited watcher tells whether the stores from before a rebuild still hold.
        source.watcher = source.watcher or self._stores.find("watcher", source.identity())
        change = source.watcher.changes() if source.watcher else ""
        was_changing = bool(self._constant_change())
        # A script may take one batch to look at, and then adjust its dataset. So a change after an
        # unfinished pass does not count towards the two in a row that end the caching.
        earlier = self._changes[-1:] if self._last_pass_ended or was_changing else []
        self._changes, self._last_pass_ended = [*earlier, change] if change else [], False
        if change or was_changing:
            source.forget()
            if self.cache and self.cache.survives_change():
                self._changes = []
            self.cache = None
        if change or source.watcher is None:
            self._watch_from_now()
        self._stores.keep("watcher", source.identity(), source.watcher)

    def _watch_from_now(self) -> None:
        watched = self.source.watched()
        self.source.watcher = None if watched is None else ChangeWatcher(watched)
