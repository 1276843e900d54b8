"""A cache of a stream's batches, which can be checked only by reading the stream again.

The first pass notes a digest of the first batch, and of each batch that drew random numbers. The
second pass reads the stream again as far as those batches, and compares. If they differ, the stream
varies and is not cached, unless the user has asked for that with `views` or `prepare`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice

from fmgd_torch.batch.allclose import allclose
from fmgd_torch.batch.digest import digest
from fmgd_torch.batch.size import bytes_by_device
from fmgd_torch.batch.tree import copied
from fmgd_torch.fixed_loader.caches.cache import Cache, NewFact
from fmgd_torch.fixed_loader.caches.filling import FillingPass, new_store, report_on
from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.fixed_loader.plan import CachePlan
from fmgd_torch.fixed_loader.stores.protocols import BatchStore
from fmgd_torch.fixed_loader.stores.registry import Stores
from fmgd_torch.fixed_loader.stream_source import Cursor, StreamSource
from fmgd_torch.loading.batches import Batch
from fmgd_torch.utils.seeding import generator_states

# To find out whether a stream is random, the second pass reads some batches from it again, and
# compares them with the same batches of the first pass. Those are the first batch and every batch
# whose loading drew random numbers. But the main process cannot see a draw that is made in a
# worker. So if the loader has workers, this many batches at the start of the stream are always
# compared.
_CHECKED_FROM_WORKERS = 8
# The size of the whole stream is estimated as the size of its first batch times its `len`. If that
# estimate exceeds this many times the memory limit, caching is given up at once, without waiting
# for the memory to fill. The margin is wide because the first batch may be unusually large.
_HOPELESS = 100


@dataclass
class _View:
    """One view's store, and how far it has been checked.

    Attributes:
        digests: Those of the batches that are to be compared, by number.
        checked: How many batches have come alike twice.
        fell_short_at: Where a pass ended before the stream's `len`, until another pass confirms it.
        only_cursor: All passes share it if the stream cannot start again.
    """

    store: BatchStore
    digests: dict[int, str] = field(default_factory=dict)
    checked: int = 0
    fell_short_at: int | None = None
    was_read: bool = False
    only_cursor: Cursor = field(default_factory=Cursor)


class StreamCache(Cache):
    """Holds all of a stream's batches, for each view. A stream cannot be cached in part."""

    def __init__(self, source: StreamSource, plan: CachePlan, stores: Stores) -> None:
        self._source, self._plan = source, plan
        self._views: dict[int, _View] = {}

    def epoch(self, epoch: int, start: int) -> Iterator[Batch]:
        source, view = self._source, epoch % self._plan.views
        if view not in self._views:
            self._views[view] = _View(new_store(source, view, self._plan.views))
        for batch in _StreamPass(source, view, self._views[view]).run(epoch, start):
            source.warn_if_resumed_elsewhere()
            yield batch

    def count(self, epoch: int) -> int | None:
        view = self._views.get(epoch % self._plan.views)
        return len(view.store) if view and view.store.is_whole else None

    def report(self) -> CacheReport:
        stores = [view.store for view in self._views.values()]
        report = report_on(stores, self._plan.views, self._source.options)
        if self._source.can_restart:
            return replace(
                report, note="The source is a stream, and is checked only by rereading its start."
            )
        return replace(report, note="The source is a stream, and cannot be checked.")


class _StreamPass(FillingPass):
    """Checks the cached batches against the stream, and then caches the rest of it."""

    def __init__(self, source: StreamSource, view: int, state: _View) -> None:
        super().__init__(source, view, state.store)
        self._source, self._state, self._options = source, state, source.options
        self._cursor = Cursor() if source.can_restart else state.only_cursor
        self._has_ended = False

    def _is_filling(self) -> bool:
        source = self._source
        if (source.varies or source.shortage) and not self._options.caches_random_output:
            source.leftover = self._cursor
            raise NewFact
        return super()._is_filling() and not self._has_ended

    def _begin(self) -> None:
        source, state, store = self._source, self._state, self._store
        # `_is_filling` is called for its side effect of opening the store. Only then does a store
        # on disk show the batches that an earlier run of the script has left in it.
        self._is_filling()
        if not store.is_whole:
            if len(store) and (source.can_restart or not state.was_read):
                self._reread(len(store))
            return
        if not state.digests and not self._options.preparation and state.was_read:
            # Digests are normally noted while the batches are cached, but these batches were cached
            # by an earlier run of the script. To have a digest to compare the stream with, it is
            # taken from the first stored batch. That would not work with `prepare`, because the
            # store then holds the results of `prepare`, and not the stream's own batches.
            self._note_digest(0, next(store.read([0])))
        state.was_read = True
        stop = max(state.digests, default=-1) + 1
        if (
            stop > state.checked
            and source.can_restart
            and not (source.varies or self._options.views)
        ):
            self._reread(stop)

    def _reread(self, stop: int) -> None:
        """Start the stream again, and take it past `stop` batches, which must be those cached."""
        cursor, alike = self._open(0), 0
        for batch in islice(cursor.batches, stop):
            if not self._is_alike(alike, batch, stop):
                self._on_difference(alike, chain([batch], cursor.batches))
                return
            alike += 1
        if alike == 0:
            # The stream gave batches before, and gives none now. So it can be read only once,
            # although it is not an iterator, and the batches in the store are all that there will
            # be.
            if not self._store.is_whole:
                self._finish()
        elif alike < stop:
            self._on_difference(alike, iter(()))
        else:
            cursor.number, self._state.checked = stop, max(self._state.checked, stop)
            if self._store.is_whole:
                # The store holds every batch, so the rest of the stream is not needed. Replacing
                # the cursor frees the open iterator over the stream, which shuts down any
                # DataLoader workers that it has started.
                self._cursor = Cursor()

    def _is_alike(self, number: int, batch: Batch, stop: int) -> bool:
        if digests := self._state.digests:
            return number not in digests or _digest(batch) == digests[number]
        # There are no digests if an earlier run of the script cached the batches. In that case, the
        # first and the last of the reread batches are compared by value with their copies in the
        # store, and those in between are assumed to match.
        if number not in (0, stop - 1):
            return True
        prepared = self._source.prepared(copied(batch), self._view, number)
        rounding = self._options.preparation.rounding if self._options.preparation else 0
        return allclose(prepared, next(self._store.read([number])), rounding)

    def _on_difference(self, number: int, rest: Iterator[Batch]) -> None:
        """Batch `number` differs from the cached one, and `rest` is the stream from there on."""
        source, state, store = self._source, self._state, self._store
        # The stream has not given the batch that is in the store. That is taken as proof that the
        # stream varies from pass to pass, except in two cases where the store may be at fault. If
        # there are no digests, an earlier run of the script cached the batches, and they may be out
        # of date. If `fell_short_at` is set, the pass that cached them may have been cut short.
        is_news = not source.varies and bool(state.digests) and state.fell_short_at is None
        source.varies |= is_news
        is_frozen = self._options.caches_random_output
        if source.varies and not is_frozen:
            self._cursor = Cursor(chain(list(store.read(range(number))), rest), 0)
        elif number == 0:
            # The difference is in the first batch, so `rest` is the whole stream and can refill the
            # cache, even if the stream cannot start again.
            self._cursor.batches, self._cursor.number = rest, 0
        if not (store.is_whole and is_frozen):
            self._clear()
        if is_news and is_frozen:
            # With `views` or `prepare`, the stream stays cached although it varies. `NewFact` is
            # still raised, because it makes the loader choose its cache plan again. That is the
            # step which warns a user of `prepare` that every epoch will repeat one version of the
            # batches.
            raise NewFact

    def _clear(self) -> None:
        self._store.clear()
        self._state.digests, self._state.checked, self._state.fell_short_at = {}, 0, None
        if self._view == 0:
            self._source.first_digest = None

    def _note_digest(self, number: int, batch: Batch) -> None:
        self._state.digests[number] = _digest(batch)
        if self._view == number == 0:
            self._source.first_digest = self._state.digests[0]

    def _open(self, number: int) -> Cursor:
        if self._state.was_read and not self._source.can_restart:
            raise RuntimeError(
                "The first pass broke off, and the source is an iterator that cannot start "
                "again. Wrap a new one in a new FixedLoader."
            )
        self._state.was_read, cursor = True, self._cursor
        cursor.batches, cursor.number = islice(self._source.open(self._view), number, None), -1
        return cursor

    def _load_next(self) -> list[Batch]:
        source, number, cursor = self._source, len(self._store), self._cursor
        if cursor.number != number:
            self._open(number)
        # If reading the batch raises an error and the stream is a Python generator, the generator
        # yields nothing afterwards, which could be mistaken for the end of the stream. So
        # `cursor.number` is -1 until the batch has been read and stored. After an error, the next
        # call then opens the stream again instead of going on with this cursor.
        cursor.number = -1
        batches = [source.prepared(batch, self._view, number) for batch in self._read(number)]
        for batch in batches:
            self._store.add(batch, None)
            self._check_room(batch)
        ahead = batches = list(map(copied, batches))
        if batches and number + 1 == self._schedule.count(0):
            # A stream's `len` can be too low, so one more batch is read to see whether the stream
            # really ends here.
            ahead = list(islice(cursor.batches, 1))
            cursor.batches = chain(ahead, cursor.batches)
        cursor.number = number + len(batches)
        if not ahead and not source.shortage:
            self._end()
        return batches

    def _read(self, number: int) -> list[Batch]:
        before = generator_states()
        batches = list(islice(self._cursor.batches, 1))
        checked = _CHECKED_FROM_WORKERS if getattr(self._source.loader, "num_workers", 0) else 1
        if batches and (number < checked or generator_states() != before):
            self._note_digest(number, batches[0])
        return batches

    def _end(self) -> None:
        self._has_ended, held, can_restart = True, len(self._store), self._source.can_restart
        if not held and not can_restart:
            raise ValueError("The source is an iterator that is used up. Give a new one.")
        # If the stream ended after fewer batches than its `len`, this pass may have been cut short.
        # So the number of batches is only noted in `fell_short_at`, and the store is marked as
        # complete once another pass has ended after the same number.
        if (
            held < (self._schedule.count(0) or 0)
            and self._state.fell_short_at != held
            and can_restart
        ):
            self._state.fell_short_at = held
        elif held or self._options.path:
            self._state.fell_short_at = None
            self._finish()

    def _finish(self) -> None:
        self._store.finish(partial(self._source.layout, self._view))

    def _check_room(self, batch: Batch) -> None:
        """Give up if the store is full, or if its first batch shows that it will be."""
        store, count = self._store, self._schedule.count(0)
        if not (
            store.is_full
            or (count and len(store) == 1 and store.nbytes * count > _HOPELESS * store.limit)
        ):
            return
        refused = bytes_by_device(batch).total() if store.is_full else 0
        held, nbytes = len(store) + store.is_full, store.nbytes + refused
        self._clear()
        which = f"These {count:,}" if count else f"The first {held:,}"
        shortage = (
            f"{which} batches need about {nbytes / held * (count or held) / 1e9:,.2f} GB, which is "
            f"more than {'is free' if self._options.max_memory is None else 'max_memory'}, and a "
            "stream cannot be cached in part. If it ends, cache it on disk with "
            'FixedLoader(loader, "train.pack").'
        )
        # `views` and `prepare` ask for the batches to be made once and then reused, and a stream
        # that is an iterator cannot be read a second time. These cases need a cache, so a lack of
        # memory is an error. Any other stream is read anew in each epoch, with a warning.
        if self._options.caches_random_output or not self._source.can_restart:
            raise MemoryError(shortage)
        self._source.shortage = shortage


def _digest(batch: Batch) -> str:
    """Return the batch's digest, or "" if the batch cannot be hashed."""
    with suppress(Exception):
        return digest([batch])
    return ""
