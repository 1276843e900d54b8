"""Caching a stream, which can be read only from its start, and can be checked only by rereading."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from fmgd_torch.batch.allclose import allclose
from fmgd_torch.batch.digest import digest
from fmgd_torch.batch.size import bytes_by_device
from fmgd_torch.batch.tree import copied
from fmgd_torch.fixed_loader.batch_loop import BatchLoop, Order, Reader
from fmgd_torch.fixed_loader.memory_cache import MemoryCache
from fmgd_torch.fixed_loader.sources import StreamSource
from fmgd_torch.utils.memory import MemoryBudget
from fmgd_torch.utils.seeding import generator_states

# Draws in workers cannot be seen from here, so more of their batches are compared.
_CHECKED_FROM_WORKERS = 8
_HOPELESS = 100  # Times the memory. The first batches may be the largest.


class StreamLoop(BatchLoop):
    """The second pass rereads the first batch, and those that drew random numbers, to compare.

    Attributes:
        varies: Whether they differed. Unless the batches are to be frozen, none is cached then.
        shortage: Why they do not fit in memory, if so. None is cached then either.
        digests: Of those batches as the stream gave them, by number.
    """

    source: StreamSource

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.varies = self.was_read = False
        self.shortage = ""
        self.digests: dict[int, str] = {}
        self._checked = 0  # So many batches have come alike twice.
        self._fell_short_at: int | None = None
        self._only_reader: Reader | None = None  # Of an iterator, which all passes must share.

    @property
    def is_cached(self) -> bool:
        return not (self.varies or self.shortage) or self._options.freezes

    @property
    def is_checked(self) -> bool:
        return self._checked > max(self.digests, default=0)

    def batches(self, first_step: int, order: Order) -> Iterator[Any]:
        reader = Reader()
        try:
            uncached = self._begin(reader) if self.is_cached else iter(self.source.loader)
        except BaseException:
            self._pause()
            raise
        if uncached is None:
            return self._pass(first_step, order, reader)
        self._pause()
        return islice(uncached, first_step, None)

    def _begin(self, reader: Reader) -> Iterator[Any] | None:
        """Check the cached batches. If the stream turns out to vary, returns its own."""
        self._is_filling(reader)
        if not self.is_whole:
            return self._rewind(reader, len(self.cache)) if len(self.cache) else None
        if not self.digests and not self._options.preparation and self.was_read:
            self.digests[0] = digest(list(self._cached([0])))  # An earlier run cached it.
        self.was_read = True
        stop = max(self.digests, default=-1) + 1
        is_settled = self.varies or self._options.views or not self.source.can_restart
        return None if is_settled or stop <= self._checked else self._rewind(reader, stop)

    def _rewind(self, reader: Reader, stop: int) -> Iterator[Any] | None:
        """Start the stream again, and take it past `stop` batches, which must be those cached."""
        if self._only_reader is not None:
            return None
        self._open(reader, 0)
        read = 0
        for batch in islice(reader.batches, stop):
            if not self._is_alike(read, batch, stop):
                return self._on_difference(reader, read, chain([batch], reader.batches))
            read += 1
        if read == 0:  # It could be read only once after all.
            if not self.is_whole:
                self._finish()
            return None
        if read < stop:
            return self._on_difference(reader, read, iter(()))
        reader.number, self._checked = stop, max(self._checked, stop)
        if self.is_whole:
            reader.batches = iter(())  # Ends its workers.
        return None

    def _is_alike(self, number: int, batch: Any, stop: int) -> bool:
        if self.digests:
            return number not in self.digests or _digest(batch) == self.digests[number]
        if number not in (0, stop - 1):
            return True
        preparation, prepared = self._options.preparation, self._prepared(copied(batch), number)
        return allclose(
            prepared, next(self._cached([number])), preparation.rounding if preparation else 0
        )

    def _on_difference(
        self, reader: Reader, number: int, rest: Iterator[Any]
    ) -> Iterator[Any] | None:
        # What an earlier run or a short pass cached may be wrong, and the stream right.
        self.varies = self.varies or (bool(self.digests) and self._fell_short_at is None)
        if self.is_whole and self._options.freezes:
            return None
        alike = [] if self.is_cached else list(self._cached(range(number)))
        self.cache.clear()
        self.is_whole, self.digests, self._checked, self._fell_short_at = False, {}, 0, None
        if not self.is_cached:
            return chain(alike, rest)
        if number == 0:  # Nothing is lost yet, even of an iterator.
            reader.batches, reader.number = rest, 0
        else:
            reader.number = -1
        return None

    def _open(self, reader: Reader, number: int) -> None:
        if not self.source.can_restart:
            if self.was_read:
                raise RuntimeError(
                    "The first pass broke off, and the source is an iterator that cannot start "
                    "again. Wrap a new one in a new FixedLoader."
                )
            self._only_reader = reader
        self.was_read = True
        reader.batches, reader.number = self.source.read(self._view, ()), -1
        for _ in islice(reader.batches, number):
            pass

    def _is_filling(self, reader: Reader) -> bool:
        return self.is_cached and super()._is_filling(reader) and not reader.has_ended

    def _total(self, reader: Reader) -> int:
        return len(self.cache)

    def _pass(self, step: int, order: Order, reader: Reader) -> Iterator[Any]:
        for batch in super()._pass(step, order, reader):
            step += 1
            yield batch
        if self.shortage and reader.number != step:  # The cache was emptied under this pass.
            self._open(reader, step)
        if not self.is_cached:
            yield from reader.batches

    def _load_next(self, reader: Reader) -> list[Any]:
        number, own = len(self.cache), self._only_reader or reader
        if own.number != number:
            self._open(own, number)
        own.number = -1  # Until this one is stored: a generator that has raised looks finished.
        batches = [self._prepared(batch, number) for batch in self._next_noted(own, number)]
        if batches:
            self._store(*batches)
            self._check_room(*batches)
        batches = list(map(copied, batches))
        ahead = batches
        if number + 1 == self.count and batches:  # Its `len` can be too low.
            ahead = list(islice(own.batches, 1))
            own.batches = chain(ahead, own.batches)
        own.number = number + len(batches)
        if not ahead and not self.shortage:
            self._end(reader)
        return batches

    def _next_noted(self, reader: Reader, number: int) -> list[Any]:
        before = generator_states()
        batches = list(islice(reader.batches, 1))
        checked = _CHECKED_FROM_WORKERS if getattr(self.source.loader, "num_workers", 0) else 1
        if batches and (number < checked or generator_states() != before):
            self.digests[number] = _digest(*batches)
        return batches

    def _end(self, reader: Reader) -> None:
        reader.has_ended, held = True, len(self.cache)
        if not held and not self.source.can_restart:
            raise ValueError("The source is an iterator that is used up. Give a new one.")
        # A pass that fell short of `len` counts only once the next has ended at the same place.
        if held < (self.count or 0) and self._fell_short_at != held and self.source.can_restart:
            self._fell_short_at = held
        elif held or self._options.path:
            self._fell_short_at = None
            self._finish()

    def _check_room(self, batch: Any) -> None:
        if not isinstance(self.cache, MemoryCache):
            return
        count = self.count
        if not self.is_full and (len(self.cache) > 1 or not count):
            return
        size, limit = bytes_by_device(batch).total(), MemoryBudget(self._options.max_memory).limit
        if not self.is_full and (limit is None or size * (count or 0) <= _HOPELESS * limit):
            return
        held, nbytes = len(self.cache) + self.is_full, self.cache.nbytes + size * self.is_full
        self.cache.clear()
        self.is_full, self.digests = False, {}
        which = f"These {count:,}" if count else f"The first {held:,}"
        shortage = (
            f"{which} batches need about {nbytes / held * (count or held) / 1e9:,.2f} GB, which is "
            f"more than {'is free' if self._options.max_memory is None else 'max_memory'}, and a "
            "stream cannot be cached in part. If it ends, cache it on disk with "
            'FixedLoader(loader, "train.pack").'
        )
        if self._options.freezes or not self.source.can_restart:  # Only a cache can repeat these.
            raise MemoryError(shortage)
        self.shortage = shortage

    def _look_at_first_batch(self) -> None:
        """Only the pass itself may read a stream."""


def _digest(batch: Any) -> str:
    with suppress(Exception):
        return digest([batch])
    return ""  # It cannot be looked into.
