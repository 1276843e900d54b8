"""A source together with its cache, and the checks that the cache is still valid."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.cache_key.watcher import Change
from fmgd_torch.fixed_loader.caches.batches import BatchCache
from fmgd_torch.fixed_loader.caches.cache import Cache, NewFact
from fmgd_torch.fixed_loader.caches.method import MethodCache
from fmgd_torch.fixed_loader.caches.nothing import DisabledCache, NoCache
from fmgd_torch.fixed_loader.caches.samples import SampleCache
from fmgd_torch.fixed_loader.caches.stream import StreamCache
from fmgd_torch.fixed_loader.plan import (
    CachePlan,
    choose_plan,
    plan_warnings,
    remedy_for_random_source,
)
from fmgd_torch.fixed_loader.source import Source
from fmgd_torch.fixed_loader.stores.registry import Stores
from fmgd_torch.fixed_loader.view_coverage import ViewCoverage
from fmgd_torch.loading.batches import Batch
from fmgd_torch.transforms.finishing import Unconverted
from fmgd_torch.warnings import StaleWarning

_CACHES: dict[str, Callable[[Any, CachePlan, Stores], Cache]] = {
    "batches": BatchCache,
    "samples": SampleCache,
    "method": MethodCache,
    "stream": StreamCache,
    "nothing": NoCache,
}


class CachedSource:
    """Gives the batches of each epoch, from the cache where it can.

    An epoch starts by looking for changes in the data, choosing what to cache, and checking the
    cache against the dataset. The batches are then read and moved to the device.

    Attributes:
        plan, cache: They are None until the first pass.
    """

    def __init__(self, source: Source, stores: Stores) -> None:
        self.source, self._stores = source, stores
        self.plan: CachePlan | None = None
        self.cache: Cache | None = DisabledCache(source) if source.options.is_disabled else None
        # `_changes` describes how the data changed before the current epoch and, if it changed then
        # too, before the previous one. It is empty if the data has not just changed.
        self._changes: list[str] = []
        # Once two checks in a row find changed data, this holds the reason why caching has stopped.
        self._given_up = ""
        self._passes = self._passed_checks = 0
        self._last_pass_ended = self._last_check_failed = False
        self._coverage = ViewCoverage(source.context.warn_once)

    def count(self, epoch: int) -> int | None:
        known = self.cache.count(epoch) if self.cache else None
        return self.source.schedule.count(epoch) if known is None else known

    def batches(self, epoch: int, start: int) -> Generator[Batch, None, None]:
        source = self.source
        times_opened, has_gradients = source.times_opened, torch.is_grad_enabled()
        self._before_pass(epoch)
        count, pin = self.count(epoch), getattr(source.loader, "pin_memory", False) is True
        batches = prefetch_to_device(self._from_cache(epoch, start), source.options.device, pin)
        try:
            for step, batch in enumerate(batches, start + 1):
                if step == 1 and source.times_opened == times_opened:
                    source.stand_in_for_iter()
                if step == count:
                    # `_after_pass` is called before the last batch is yielded, because a loop that
                    # takes exactly `len(loader)` batches never resumes this generator, and so would
                    # not reach the call after this loop.
                    self._after_pass(epoch, has_gradients, has_ended=True)
                yield batch.converted() if type(batch) is Unconverted else batch
            self._after_pass(epoch, has_gradients, has_ended=True)
        finally:
            self._after_pass(epoch, has_gradients, has_ended=False)
            # If this epoch iterated the user's own iterable, that may have altered its attributes,
            # such as a counter. The watcher is replaced by one that starts from their present
            # values, so that the next epoch does not conclude that the data has changed.
            if source.times_opened != times_opened and source.watcher:
                source.watcher = source.new_watcher()

    def _before_pass(self, epoch: int) -> None:
        self.source.begin_epoch(epoch)
        if isinstance(self.cache, DisabledCache):
            return
        self._look_for_changes()
        if self._last_check_failed or self.source.is_due_a_check(self._passes):
            self._check(self._planned_cache(), epoch)
        self._passes += 1

    def _after_pass(self, epoch: int, has_gradients: bool, has_ended: bool) -> None:
        if self._last_pass_ended:
            return
        self._last_pass_ended = has_ended
        if self.source.watcher:
            self.source.watcher.note_reading()
        if self.plan and (views := self.plan.views) > 1:
            self._coverage.note_pass(epoch % views, views, has_gradients and has_ended)

    def _from_cache(self, epoch: int, step: int) -> Iterator[Batch]:
        try:
            for batch in self._planned_cache().epoch(epoch, step):
                step += 1
                yield batch
            return
        except NewFact:
            # The cache has learnt something about the source that calls for a new plan. The call
            # below makes that plan and yields the rest of the epoch. It stands outside this
            # `except` block, where the exception's traceback would keep the old cache in memory.
            pass
        yield from self._from_cache(epoch, step)

    def _planned_cache(self) -> Cache:
        if isinstance(self.cache, DisabledCache):
            return self.cache
        source = self.source
        facts = replace(source.facts(), keeps_changing=self._given_up or self._constant_change())
        for warning in plan_warnings(facts, source.options):
            source.context.warn_once(*warning)
        plan = choose_plan(facts, source.options)
        if self.cache is None or plan != self.plan:
            self.cache = None  # The old cache is freed first, to make room for the new one.
            self.plan, self.cache = plan, _CACHES[plan.unit](source, plan, self._stores)
        return self.cache

    def _check(self, cache: Cache, epoch: int) -> None:
        """Drop the cache if a little of it differs from what the source gives now."""
        source, difference = self.source, None
        with suppress(Exception):  # A check that cannot be made must not stop the training.
            difference = cache.check(epoch, self._passed_checks)
        had_failed, self._last_check_failed = self._last_check_failed, difference is not None
        if difference is None:
            # `cache.check` uses `_passed_checks` to choose which part of the cache to check. It is
            # increased only when no difference was found, so a part that differed is checked again.
            self._passed_checks += 1
            return
        reason = f"{difference.place} came out differently when it was made again"
        if not difference.is_change:
            source.distrust(reason)
        elif had_failed:
            self._given_up = reason
        source.refills += 1
        source.forget()
        self.cache = None
        # If the difference comes from randomness, this warning says that nothing is cached from now
        # on. That is untrue with `views` or `prepare`, which cache random batches too, so the
        # warning is then skipped. `plan_warnings` gives the warning that `prepare` needs.
        if difference.is_change or not source.options.caches_random_output:
            message = difference.warning(remedy_for_random_source(source.facts(), source.options))
            source.context.warn_once("differs", message, StaleWarning, instead_of="uncached")

    def _constant_change(self) -> str:
        """Describe the latest change if the data changed before two epochs in a row, or return "".

        After one change the cache is filled again. After two in a row, that would be wasted.
        """
        return self._changes[-1] if len(self._changes) > 1 else ""

    def _look_for_changes(self) -> None:
        """Drop the cache if the data has changed since the last pass, and note what changed."""
        source = self.source
        if source.options.preparation:
            source.options.preparation.warn_if_weights_changed()
        # The `Source` is built anew when, for example, the script replaces the loader's sampler.
        # The new one has no watcher yet, so it takes over that of the old one, which can tell
        # whether the data has changed since the existing cache was filled.
        source.watcher = source.watcher or self._stores.find("watcher", source.identity())
        change, escapes_key = source.watcher.changes() if source.watcher else Change()
        was_changing = bool(self._constant_change())
        # Caching stops when the data changes before two epochs in a row. But a script may just look
        # at one batch and then adjust its dataset, which is no sign that the data keeps changing.
        # So if the last epoch was left unfinished, the earlier change is forgotten, unless caching
        # has stopped already.
        earlier = self._changes[-1:] if self._last_pass_ended or was_changing else []
        self._changes, self._last_pass_ended = [*earlier, change] if change else [], False
        source.refills += escapes_key
        if change or was_changing:
            source.forget()
            if self.cache and not escapes_key and self.cache.survives_change():
                self._changes = []
            self.cache = None
        if change or source.watcher is None:
            source.watcher = source.new_watcher()
            # `facts()` is called here because it reads a few samples of a dataset.
            # `note_first_read` then sees which attributes reading alone alters, such as a counter,
            # and the watcher does not report those as changes to the data.
            source.facts()
            if source.watcher:
                source.watcher.note_first_read()
        self._stores.keep("watcher", source.identity(), source.watcher)
