"""The one loop that fills a cache of batches from a source, and replays it."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from fmgd_torch.batch.move import devices_of, to_device, to_devices
from fmgd_torch.batch.tree import copied
from fmgd_torch.cache_key.array_digest import weights_digest
from fmgd_torch.fixed_loader.memory_cache import MemoryCache
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.fixed_loader.pack_cache import PackCache
from fmgd_torch.fixed_loader.sources import Source
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import derive_seed, fork_rng

# Given the number of batches, the order to visit them in. None takes them as they come.
Order = Callable[[int], Sequence[int]] | None


class Reader:
    """A pass's own iterator over the source. `number` is that of the batch that it gives next."""

    def __init__(self) -> None:
        self.batches: Iterator[Any] = iter(())
        self.number = -1
        self.has_ended = self.has_opened = False


class BatchLoop:
    """One view's batches, from a source that can make any of them.

    The cache holds those from 0 on. Passes may overlap: whichever needs the next
    batch first loads it, so each is cached once and in its place.

    Args:
        input_device: Where `prepare` is to find its batches.

    Attributes:
        is_whole: Whether the cache has every batch.
        is_full: Whether it has refused one. The rest are then loaded in every epoch.
    """

    def __init__(
        self,
        source: Source,
        view: int,
        options: LoaderOptions,
        seed: int,
        rank: int,
        input_device: torch.device | None = None,
    ) -> None:
        self.source, self._view, self._options = source, view, options
        self._seed, self._rank, self._input_device = seed, rank, input_device
        self.is_whole = self.is_full = False
        self._ready: list[Any] = []  # Batch 0, if it had to be prepared ahead.
        self._devices: list[torch.device] | None = None
        self.cache: MemoryCache | PackCache = (
            MemoryCache(options.max_memory, options.device)
            if options.path is None
            else self._pack_cache(options.path)
        )

    @property
    def count(self) -> int | None:
        return len(self.cache) if self.is_whole else self.source.count(self._view)

    def batches(self, first_step: int, order: Order) -> Iterator[Any]:
        return self._pass(first_step, order, Reader())

    def _pass(self, step: int, order: Order, reader: Reader) -> Iterator[Any]:
        try:
            # Another order needs all the batches, and a later step those before it.
            self._fill(sys.maxsize if order else step, reader)
            while order is None and (batch := self._batch_while_filling(step, reader)):
                yield batch.pop()
                step += 1
            total = self._total(reader)
            yield from self._replay((order(total) if order else range(total))[step:])
        finally:
            self._pause()

    def _fill(self, stop: int, reader: Reader) -> None:
        if not self._is_filling(reader) or len(self.cache) >= stop:
            return
        total = self.count if stop == sys.maxsize else stop
        with tqdm(None, "Caching", total, initial=len(self.cache), unit="batch", delay=2) as bar:
            while len(self.cache) < stop and self._batch_while_filling(len(self.cache), reader):
                bar.update()

    def _batch_while_filling(self, number: int, reader: Reader) -> list[Any]:
        """That batch in a list, or an empty list once no more are being cached."""
        if not self._is_filling(reader):
            return []
        if number < len(self.cache):
            return list(self._cached([number]))
        if number > len(self.cache):
            raise RuntimeError(
                "Another pass over this FixedLoader has emptied its cache, so the batches of "
                "this pass are gone. Start it again."
            )
        return self._load_next(reader)

    def _is_filling(self, reader: Reader) -> bool:
        if isinstance(self.cache, PackCache) and not (self.is_full or reader.has_opened):
            self.cache.open()
            reader.has_opened = self.cache.is_whole
            self.is_whole = self.cache.is_whole
        return not (self.is_whole or self.is_full)

    def _load_next(self, reader: Reader) -> list[Any]:
        number, total = len(self.cache), self._total(reader)
        if number == total:  # An earlier run was stopped after its last batch.
            self._finish()
            return []
        batches, self._ready = self._ready if number == 0 else [], []
        if not batches:
            if reader.number != number:
                reader.batches = self.source.read(self._view, range(number, total))
            reader.number = number + 1
            batches = [self._prepared(next(reader.batches), number)]
        self._store(*batches)
        if len(self.cache) == total:  # Now, as a loop that takes exactly `len` never asks again.
            next(reader.batches, None)  # Ends the workers.
            self._finish()
        return [copied(batch) for batch in batches]

    def _store(self, batch: Any) -> None:
        if isinstance(self.cache, MemoryCache):
            self.is_full = not self.cache.add(batch)
            return
        self._devices = devices_of(batch) if self._devices is None else self._devices
        self.cache.add(batch, self._rows(len(self.cache)))

    def _finish(self) -> None:
        if isinstance(self.cache, PackCache):
            if self.source.has_surprised and not self._options.freezes:
                self.cache.clear()  # The next run must not take these batches for deterministic.
                self.is_full = True
                return
            # What `prepare` does to a batch's rows cannot be learnt without running it again.
            partition, collation = self.source.layout(self._view)
            self.cache.finish(partition, *() if self._options.preparation else [collation])
        self.is_whole = True

    def _pause(self) -> None:
        if isinstance(self.cache, PackCache):
            self.cache.pause()

    def _total(self, reader: Reader) -> int:
        return self.count or 0

    def _replay(self, numbers: Sequence[int]) -> Iterator[Any]:
        if not self.is_full:
            return self._cached(numbers)
        held = len(self.cache)
        missing = [number for number in numbers if number >= held]
        cached = self._cached(number for number in numbers if number < held)
        loaded = map(self._prepared, self.source.reread(self._view, missing), missing)
        return (next(cached) if number < held else copied(next(loaded)) for number in numbers)

    def _cached(self, numbers: Iterable[int]) -> Iterator[Any]:
        batches, devices = self.cache.read(numbers), self._devices
        if self._options.device or not devices or all(one.type == "cpu" for one in devices):
            return batches
        return (to_devices(batch, devices) for batch in batches)  # A pack is read on the host.

    def _prepared(self, batch: Any, number: int = 0) -> Any:
        if (preparation := self._options.preparation) is None:
            return batch
        batch = to_device(batch, self._input_device) if self._input_device else batch
        if preparation.has_run and not preparation.is_random and self._options.views is None:
            return preparation(batch)
        with fork_rng(derive_seed(self._seed, self._rank, self._view, number, 0)):
            return preparation(batch)

    def _rows(self, number: int) -> int | None:
        return None if self._options.preparation else self.source.rows(self._view, number)

    def _pack_cache(self, path: Path) -> PackCache:
        preparation, (rank, world_size) = self._options.preparation, current_ranks()
        self._look_at_first_batch()
        modules = preparation.modules if preparation else []
        key = self.source.cache_key(
            self._view,
            version=self._options.version,
            prepare=preparation and self._prepared,
            users_prepare=preparation and preparation.function,
            weights=weights_digest(modules) if modules else None,
            rounding=preparation.rounding if preparation else 0.0,
            random=bool(preparation and preparation.is_random),
            settings={"rank": rank, "world_size": world_size} if world_size > 1 else {},
        )
        return PackCache(path, key)

    def _look_at_first_batch(self) -> None:
        """It shows which models `prepare` runs, and on which devices a pack's batches belong."""
        if self.count and (self._options.preparation or torch.cuda.is_initialized()):
            self._ready = list(map(self._prepared, self.source.read(self._view, [0])))
            self._devices = devices_of(*self._ready)
