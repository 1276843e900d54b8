"""A cache of samples as they are at the cut. All that is random is done afresh in each epoch."""

import os
from collections.abc import Hashable, Iterator
from functools import partial

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.cache_key.fingerprint import fingerprint
from fmgd_torch.fixed_loader.caches.cache import Cache
from fmgd_torch.fixed_loader.checking import (
    SAMPLES_AT_A_CHECK,
    Difference,
    compare_samples,
    places_in_turn,
)
from fmgd_torch.fixed_loader.dataset_source import DatasetSource
from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.fixed_loader.plan import CachePlan
from fmgd_torch.fixed_loader.sample_reader import SampleReader
from fmgd_torch.fixed_loader.stores.protocols import SampleStore
from fmgd_torch.fixed_loader.stores.registry import Stores
from fmgd_torch.fixed_loader.stores.sample_memory import SampleMemory
from fmgd_torch.fixed_loader.stores.sample_pack import SamplePack
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.transforms.cut import cached_part
from fmgd_torch.utils.seeding import derive_seed


class SampleCache(Cache):
    """Holds one store of samples, which outlives a change to the sampler or to the random steps."""

    def __init__(self, source: DatasetSource, plan: CachePlan, stores: Stores) -> None:
        self._source, self._plan, self._stores = source, plan, stores
        self._cached_work = self._describe_cached_work()
        self._checked: set[Hashable] = set()
        self._open()

    def epoch(self, epoch: int, start: int) -> Iterator[Batch]:
        if self._process != os.getpid():
            # A forked process opens its own store, since it must not write to its parent's.
            self._open()
        self._is_new = False
        return self._reader.batches(
            self._source.requests(epoch, start), self._source.options.device
        )

    def check(self, epoch: int, turn: int) -> Difference | None:
        store, maker = self._store, self._source.sample_maker
        if self._is_new or not store.places or self._process != os.getpid():
            return None
        keys = list(store.places)
        chosen = (keys[place] for place in places_in_turn(len(keys), turn, SAMPLES_AT_A_CHECK))
        places = {key: store.places[key] for key in chosen}
        seed = derive_seed(turn)
        work = partial(
            compare_samples,
            maker,
            self._source.cut,
            store.read,
            store.nbytes,
            places,
            seed,
            store.rounding,
        )
        difference = call_in_worker(maker.dataset, work, maker.options, seed)
        self._checked.update(places)
        return difference

    def survives_change(self) -> bool:
        return self._describe_cached_work() == self._cached_work

    def report(self) -> CacheReport:
        source, store, cut = self._source, self._store, self._source.cut
        rerun = f"the sampler, {cut.rerun}" if source.schedule.has_new_batches else cut.rerun
        cached, rerun = f"samples, after {cut.cached}", f"{rerun}, because {self._plan.reason}"
        return CacheReport(
            cached,
            rerun,
            len(store.places),
            "samples",
            store.nbytes,
            source.options.path,
            checked=len(self._checked),
        )

    def _describe_cached_work(self) -> str:
        cut = self._source.cut
        part = cached_part(self._source.sample_maker.dataset, cut)
        return json_digest([fingerprint(part, quick=True), cut.starts, cut.lengths])

    def _open(self) -> None:
        source, options = self._source, self._source.options
        self._process = os.getpid()
        key = [self._cached_work, self._process, source.refills]
        store: SampleStore | None = self._stores.find("contents", key)
        self._is_new = store is None or not store.outlives_cache
        if store is None or self._is_new:
            # The old store is freed first, to make room for the new one.
            self._stores.drop("contents")
            keys = source.sample_keys()
            if options.path:
                ranks = source.context.process_group[1]
                store = SamplePack(
                    options.path,
                    source.sample_maker,
                    source.cut,
                    keys,
                    options.version,
                    source.refill_settings(),
                    ranks,
                )
            else:
                store = SampleMemory(options.max_memory, len(keys))
        self._stores.keep("contents", key, store)
        self._store = store
        self._reader = SampleReader(
            source.sample_maker, source.cut, options, source.context.warn_once, store
        )
