"""What the caches of whole batches share: opening a store, and a pass that fills and replays it."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence

from tqdm.auto import tqdm

from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.fixed_loader.source import Source
from fmgd_torch.fixed_loader.stores.batch_memory import BatchMemory
from fmgd_torch.fixed_loader.stores.batch_pack import BatchPack
from fmgd_torch.fixed_loader.stores.protocols import BatchStore
from fmgd_torch.loading.batches import Batch


def new_store(source: Source, view: int, views: int) -> BatchStore:
    """Each view has a pack of its own, or an equal share of the memory."""
    path, limit, device = source.options.path, source.options.max_memory, source.options.device
    if path is None:
        return BatchMemory(limit and limit // views, device)
    devices = source.peek(view)
    path = path.with_name(f"{path.name}.view{view}") if view else path
    # `BatchPack` reads a batch on the CPU, and then moves its tensors to the devices in the list
    # that it is given. If the user has set `device=`, the loader moves each batch there later. The
    # list is then empty, so that the batch is not moved twice.
    return BatchPack(
        path, source.cache_key(view), [] if device else devices, source.context.process_group[1]
    )


def report_on(stores: Collection[BatchStore], views: int, options: LoaderOptions) -> CacheReport:
    cached = "batches, after prepare" if options.preparation else "batches"
    cached += f", in {views} views" if views > 1 else ""
    is_full = any(store.is_full for store in stores)
    rerun = "loading the batches that do not fit" if is_full else "nothing"
    count, nbytes = sum(map(len, stores)), sum(store.nbytes for store in stores)
    return CacheReport(cached, rerun, count, "batches", nbytes, options.path)


class FillingPass(ABC):
    """One pass over a store that holds the batches from number 0 on, and may lack the later ones.

    Passes may overlap. Whichever needs the next batch first loads it, so each batch is cached once
    and in its place. A batch travels in a list, which is empty if there is none.
    """

    def __init__(self, source: Source, view: int, store: BatchStore) -> None:
        self._schedule, self._view, self._store = source.schedule, view, store

    def run(self, epoch: int, step: int) -> Iterator[Batch]:
        is_reordered = self._schedule.is_reordered(epoch)
        try:
            self._begin()
            # A reordered epoch needs all batches cached before it starts. An epoch that resumes at
            # a later step needs the batches before that step.
            self._fill(sys.maxsize if is_reordered else step, epoch)
            while not is_reordered and (batch := self._while_filling(step)):
                yield batch.pop()
                step += 1
            yield from self._replay(self._schedule.order(self._count(), epoch)[step:])
        finally:
            self._store.pause()

    @abstractmethod
    def _load_next(self) -> list[Batch]:
        """Add the next batch to the store, and return a copy of it."""

    def _begin(self) -> None:  # noqa: B027
        """Check whatever must be checked before the first batch."""

    def _count(self) -> int:
        return len(self._store)

    def _replay(self, numbers: Sequence[int]) -> Iterator[Batch]:
        return self._store.read(numbers)

    def _is_filling(self) -> bool:
        self._store.open()
        return not (self._store.is_whole or self._store.is_full)

    def _fill(self, stop: int, epoch: int) -> None:
        store = self._store
        if not self._is_filling() or len(store) >= stop:
            return
        total = self._schedule.count(epoch) if stop == sys.maxsize else stop
        with tqdm(None, "Caching", total, initial=len(store), unit="batch", delay=2) as bar:
            while len(store) < stop and self._while_filling(len(store)):
                bar.update()

    def _while_filling(self, number: int) -> list[Batch]:
        """Return a list with that batch, or an empty list once caching has ended."""
        if not self._is_filling():
            return []
        if number < len(self._store):  # Another pass has already cached this batch.
            return list(self._store.read([number]))
        if number > len(self._store):
            raise RuntimeError(
                "Another pass over this FixedLoader has emptied its cache, so the batches of "
                "this pass are gone. Start it again."
            )
        return self._load_next()
