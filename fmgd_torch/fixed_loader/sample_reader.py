"""Fresh batches from samples: those that a store has are read from it, and the rest are loaded."""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import chain, starmap

import torch
from torch.utils.data import default_collate

from fmgd_torch.fixed_loader.advice import how_to_cache_loading, or_raise_max_memory
from fmgd_torch.fixed_loader.hand_over import Slot, Slots, can_lend_slots
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.fixed_loader.sample_work import SampleReply, SampleRequest, SampleWork
from fmgd_torch.fixed_loader.stores.protocols import SampleStore
from fmgd_torch.loading.batches import Batch, BatchIndices, BatchMaker
from fmgd_torch.loading.workers import WorkerPool
from fmgd_torch.transforms.cut import Cut
from fmgd_torch.transforms.finishing import Unconverted
from fmgd_torch.transforms.records import sample_key
from fmgd_torch.utils.memory import size_text
from fmgd_torch.utils.seeding import Seeds
from fmgd_torch.utils.shared_file import SharedFile
from fmgd_torch.warnings import CacheWarning, WarnOnce

# Besides the slots that workers are filling, three are in use: for the training loop's current
# batch, for its previous batch, and for the batch being delivered.
_SLOTS_IN_USE = 3


class SampleReader:
    """The main process's side of the work. `SampleWork` is the workers' side.

    Args:
        cut: None runs the dataset as it is, without a split.
        store: It gains each sample that had to be loaded.
    """

    def __init__(
        self,
        maker: BatchMaker,
        cut: Cut | None,
        options: LoaderOptions,
        warn_once: WarnOnce,
        store: SampleStore | None = None,
        warns_if_full: bool = True,
    ) -> None:
        self._options, self._warns_if_full = options, warns_if_full
        self._maker, self._cut, self._warn_once, self._store = maker, cut, warn_once, store
        self._pool: WorkerPool | None = None
        self._slots: Slots | None = None
        self._is_idle = True  # The reader is idle once all requests have been answered.

    def batches(
        self, requests: Iterable[tuple[BatchIndices, Seeds]], device: torch.device | None = None
    ) -> Iterator[Batch]:
        """A batch for each pair of indices and seeds. Its draws depend on those seeds alone.

        Batches for a `device` other than the CPU may come as `Unconverted`.
        """
        maker, store, requests = self._maker, self._store, iter(requests)
        if (first := next(requests, None)) is None:
            return
        stacks_photos = self._cut is not None and maker.collate_fn is default_collate
        converts_later = stacks_photos and device is not None and device.type != "cpu"
        slots = self._start(stacks_photos and not converts_later)
        assert self._pool
        unanswered: deque[tuple[list[Hashable], Slot | None]] = deque()

        def request(indices: BatchIndices, seeds: Seeds) -> SampleRequest:
            slot = slots.lend() if slots else None
            given = indices if maker.batched else [indices]
            keys = [key if type(key) is int else sample_key(key) for key in given] if store else []
            unanswered.append((keys, slot))
            plain = SampleRequest(indices, seeds, not (converts_later or slots), slot=slot)
            if store is None:
                return plain
            places = list(map(store.places.get, keys))
            return plain._replace(places=places, size=store.nbytes, wants_new=not store.is_full)

        for reply in self._pool.map(starmap(request, chain([first], requests)), first[1].torch):
            keys, slot = unanswered.popleft()
            if reply.trouble:
                self._warn_once(
                    "trouble",
                    f"Some samples of the dataset cannot be cached, as {reply.trouble}. They are "
                    f"loaded anew in each epoch. {how_to_cache_loading(self._options)}",
                    CacheWarning,
                )
            if store:
                self._add_new_samples(store, reply, keys)
            self._is_idle = not unanswered
            if slots:
                yield slots.unpacked(reply.batch, slot, reply.slot_bytes)
            else:
                yield Unconverted(reply.batch) if converts_later else reply.batch

    def _start(self, may_lend_slots: bool) -> Slots | None:
        """Make a worker pool ready for the next pass, and return its slots if it has any."""
        maker, store, options = self._maker, self._store, self._maker.options
        # The previous pass's pool is reused only with `persistent_workers`, as in a DataLoader, and
        # only if that pass had all of its requests answered. Otherwise new workers are started,
        # with a new copy of the dataset.
        if not (self._pool and self._is_idle and options.get("persistent_workers")):
            workers = options.get("num_workers", 0)
            if not (workers and may_lend_slots and can_lend_slots()):
                self._slots = None
            elif not (self._slots and self._is_idle):
                # A slot is a piece of shared memory in which a worker returns a batch. If a pass is
                # abandoned, the slots that were lent to its unanswered requests are never given
                # back. So the old slots are reused only if the previous pass finished.
                self._slots = Slots(workers * (options.get("prefetch_factor") or 2) + _SLOTS_IN_USE)
            read = store.read if store else None
            work = SampleWork(maker, self._cut, read, self._slots.shared if self._slots else None)
            self._pool = WorkerPool(maker.dataset, work, options)
        self._is_idle = False
        return self._slots

    def _add_new_samples(
        self, store: SampleStore, reply: SampleReply, keys: list[Hashable]
    ) -> None:
        add_records(store, [(keys[place], length) for place, length in reply.new], reply.data)
        if reply.new and store.is_full and self._warns_if_full:
            self._warn_once(
                "samples full",
                f"Only {len(store.places):,} samples ({size_text(store.nbytes)}) fit in memory, "
                "and the others are loaded anew in each epoch. Give FixedLoader a path to cache "
                f"them all on disk{or_raise_max_memory(self._options)}.",
                CacheWarning,
            )


def add_records(
    store: SampleStore, lengths: Sequence[tuple[Hashable, int]], data: bytes | SharedFile
) -> None:
    """Store records that lie end to end in `data`, each under its key unless that is None."""
    size, start = sum(length for _, length in lengths), 0
    view = memoryview(data) if isinstance(data, bytes) else data.view(size)
    for key, length in lengths:
        if key is not None:
            store.add(key, view[start : start + length])
        start += length
