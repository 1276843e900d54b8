"""A cache of the results of the dataset's method that the user has named in `cache_method`."""

import os
from collections.abc import Hashable, Iterator
from functools import partial
from itertools import chain

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.cache_key.fingerprint import fingerprint
from fmgd_torch.cache_key.named_files import FILES
from fmgd_torch.fixed_loader.advice import or_raise_max_memory
from fmgd_torch.fixed_loader.caches.cache import Cache
from fmgd_torch.fixed_loader.checking import SAMPLES_AT_A_CHECK, Difference, places_in_turn
from fmgd_torch.fixed_loader.dataset_source import DatasetSource
from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.fixed_loader.method_work import MethodRequest, MethodWork
from fmgd_torch.fixed_loader.named_method import methods_named
from fmgd_torch.fixed_loader.plan import CachePlan
from fmgd_torch.fixed_loader.sample_reader import add_records
from fmgd_torch.fixed_loader.stores.method_memory import MethodMemory
from fmgd_torch.fixed_loader.stores.registry import Stores
from fmgd_torch.loading.batches import Batch, BatchIndices
from fmgd_torch.loading.workers import WorkerPool, call_in_worker
from fmgd_torch.warnings import CacheWarning

_TRIED_SAMPLES = 4


class MethodCache(Cache):
    """Holds one store of results, which outlives a change to whatever the method does not read."""

    def __init__(self, source: DatasetSource, plan: CachePlan, stores: Stores) -> None:
        self._source, self._stores, self._name = source, stores, str(source.options.cache_method)
        self._cached_work = self._describe_cached_work()
        self._checked: set[Hashable] = set()
        self._pool: WorkerPool | None = None
        self._open()

    def epoch(self, epoch: int, start: int) -> Iterator[Batch]:
        if self._process != os.getpid():
            # A forked process opens its own store, since it must not write to its parent's.
            self._open()
        source, store, requests = self._source, self._store, self._source.requests(epoch, start)
        if (first := next(requests, None)) is None:
            return
        if not store.places and not store.is_full:
            self._try_out(first[0])
        options = source.maker.options
        if not (self._pool and options["persistent_workers"]):
            self._pool = WorkerPool(source.maker.dataset, self._new_work(), options)
        asked = (
            MethodRequest(*request, store.index.sizes, not store.is_full)
            for request in chain([first], requests)
        )
        for reply in self._pool.map(asked, first[1].torch):
            self._refuse(reply.fault)
            add_records(store, reply.new, reply.data)
            if store.is_full:
                self._warn(
                    "samples full",
                    f"Only {len(store.places):,} results of {self._name} fit in memory, and the "
                    "others are loaded anew in each epoch. Have the method return less, such as a "
                    f"resized photo in uint8{or_raise_max_memory(source.options)}.",
                )
            yield reply.batch
        if not store.places and not store.is_full and start == 0:
            self._warn(
                "uncalled",
                f"Nothing is cached, because __getitem__ never called self.{self._name}. Give "
                "cache_method the name of a method that __getitem__ calls.",
            )

    def check(self, epoch: int, turn: int) -> Difference | None:
        store, maker = self._store, self._source.maker
        if not store.places or self._process != os.getpid():
            return None
        keys = list(store.places)
        calls = [keys[place] for place in places_in_turn(len(keys), turn, SAMPLES_AT_A_CHECK)]
        work = partial(self._new_work().check, calls, store.index.sizes)
        difference = call_in_worker(maker.dataset, work, maker.options, turn)
        self._checked.update(calls)
        return difference

    def survives_change(self) -> bool:
        return self._describe_cached_work() == self._cached_work

    def report(self) -> CacheReport:
        store, rerun = self._store, "the rest of __getitem__, collate_fn"
        cached, count = f"results of {self._name}", len(store.places)
        return CacheReport(
            cached, rerun, count, "results", store.nbytes, checked=len(self._checked)
        )

    def _new_work(self) -> MethodWork:
        return MethodWork(self._source.maker, self._name, self._store.index)

    def _try_out(self, indices: BatchIndices) -> None:
        maker = self._source.maker
        work = partial(
            self._new_work().try_out, indices[:_TRIED_SAMPLES] if maker.batched else indices
        )
        self._refuse(call_in_worker(maker.dataset, work, maker.options))

    def _refuse(self, fault: str) -> None:
        if fault:
            raise ValueError(
                f"cache_method={self._name!r} cannot be cached, because it {fault}. Name a method "
                "that takes an index or a path and only loads, and do what is random after it."
            )

    def _warn(self, kind: str, message: str) -> None:
        self._source.context.warn_once(kind, message, CacheWarning)

    def _describe_cached_work(self) -> str:
        """Return a digest of all that the method's results depend on.

        It covers all the dataset's files, since a method that takes a path may read any of them.
        """
        dataset = self._source.maker.dataset
        files = {path: x for path, x in fingerprint(dataset, quick=True).items() if FILES in path}
        return json_digest([fingerprint(methods_named(dataset, self._name), quick=True), files])

    def _open(self) -> None:
        source, self._process = self._source, os.getpid()
        key = ["method", self._cached_work, self._process, source.refills]
        if (store := self._stores.find("contents", key)) is None:
            # The old store is freed first, to make room for the new one.
            self._stores.drop("contents")
            store = MethodMemory(source.options.max_memory, len(source.maker.dataset))
        self._stores.keep("contents", key, store)
        self._store: MethodMemory = store
        self._pool = None
