"""One pass over stored batches, in any order, a window of them at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from fmgd_torch.batch.fields import Array
from fmgd_torch.packs.format.shard import BLOCK_BYTES
from fmgd_torch.packs.reading.local import LocalFile
from fmgd_torch.packs.reading.read_ahead import read_ahead
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.packs.reading.shard_store import ShardStore
from fmgd_torch.sharding import slice_of

WINDOW_BYTES = 4 * 2**20
_REMOTE_WINDOW_BYTES = 16 * 2**20
# Shuffled reads of a remote pack use a larger window. The more batches are fetched together, the
# more of them are neighbours in a file and can share one request.
_REMOTE_MIXED_BYTES = 64 * 2**20
_MOST_APART = 2048
# A batch smaller than this is quicker to read directly than to receive from a prefetch thread.
_QUICK_BATCH_BYTES = 2**19
_MAPS_LAST_BYTES = 256 * 2**20

Window = range | Array


class Maps:
    """Private maps of shards. What a caller writes to one takes memory until the map goes."""

    def __init__(self) -> None:
        self._maps: dict[int, tuple[tuple[int, ...], Array]] = {}

    def of(self, number: int, shard: Shard) -> Array | None:
        if not isinstance(file := shard.file, LocalFile):
            return None
        if number not in self._maps or self._maps[number][0] != file.identity:
            self._maps[number] = file.identity, file.memory_map()
        return self._maps[number][1]


def read_batches(
    store: ShardStore, numbers: Array, share: tuple[int, int] = (0, 1)
) -> Iterator[Any]:
    """These batches, read ahead. `share` is a rank and a world size, to keep a slice of each."""
    if not len(numbers):
        return iter(())
    numbers = numbers.astype(np.int64)
    batch_bytes = store.nbytes / len(store.partition)
    absent = store.not_yet_cached(numbers)
    # Data is read in whole checksum blocks. If a batch is only a few blocks long, reading just this
    # rank's slice of it therefore saves nothing.
    whole = share[1] == 1 or batch_bytes < 4 * BLOCK_BYTES
    consecutive = whole and bool((np.diff(numbers) == 1).all())
    # Once all shards are memory-mapped and verified, a batch is only a view. It costs no memory and
    # no waiting, so neither small windows nor prefetch threads are needed.
    only_views = store.needs_no_reads()
    windows: Iterable[Window]
    if consecutive:
        nbytes = _MAPS_LAST_BYTES if only_views else WINDOW_BYTES
        windows = consecutive_windows(store, range(numbers[0], numbers[-1] + 1), nbytes)
    else:
        # While shards are still being downloaded, each window is one batch, so that a step waits
        # only for its own shard.
        nbytes = 0 if absent else _MAPS_LAST_BYTES if only_views else WINDOW_BYTES
        windows = _windows(store, numbers, batch_bytes / share[1], nbytes)

    def read(job: tuple[Window, Maps | None]) -> Iterator[Any]:
        window, maps = job
        if isinstance(window, range):
            return read_consecutive(store, window, share, maps)
        return read_apart(store, window, _rows(store, window, share), maps)

    jobs = _with_maps(store, windows, batch_bytes)
    reads: Iterator[Iterator[Any]]
    if store.streams:
        reads = read_ahead(read, jobs, *((4, 5) if consecutive else (1, 1)))
    elif only_views or (not consecutive and batch_bytes < _QUICK_BATCH_BYTES):
        reads = map(read, jobs)
    else:
        # One thread is used, since more would only contend for the GIL.
        reads = read_ahead(read, jobs, 1, 2)
    return chain.from_iterable(store.while_fetching(absent, reads))


def consecutive_windows(
    store: ShardStore, batches: range, local_bytes: int = WINDOW_BYTES
) -> Iterator[range]:
    """Cut a range of batches into windows, each within one shard."""
    bounds = pairwise(store.first_batches.tolist())
    for entry, (low, high) in zip(store.manifest.shards, bounds, strict=True):
        nbytes = _REMOTE_WINDOW_BYTES if store.streams else local_bytes
        step, stop = max(1, nbytes * entry.batches // entry.bytes), min(high, batches.stop)
        for start in range(max(low, batches.start), stop, step):
            yield range(start, min(start + step, stop))


def read_consecutive(
    store: ShardStore, batches: range, share: tuple[int, int] = (0, 1), maps: Maps | None = None
) -> Iterator[Any]:
    """Batches of one shard. They are read now, and assembled as the caller goes."""
    number, first = store.locate(batches.start)

    def read(shard: Shard) -> Iterator[Any]:
        mapped = maps.of(number, shard) if maps else None
        columns = shard.read_consecutive(first, first + len(batches), mapped)
        if rows := _rows(store, batches, share):
            slices = list(map(slice, *(ends.tolist() for ends in rows)))
            columns = [map(np.ndarray.__getitem__, column, slices) for column in columns]
        return islice(shard.assemble(columns), len(batches))

    return store.use(number, read)


def read_apart(
    store: ShardStore, batches: Array, rows: tuple[Array, Array] | None, maps: Maps | None = None
) -> Iterator[Any]:
    """Batches from anywhere. `rows` says where to start and stop in each."""
    order = np.argsort(batches)
    rising = batches[order]
    sources: list[Any] = [None] * len(batches)

    def read(number: int, shard: Shard, part: slice) -> None:
        steps = order[part]
        columns = shard.read_apart(
            rising[part] - store.first_batches[number],
            rows and (rows[0][steps], rows[1][steps]),
            maps.of(number, shard) if maps else None,
        )
        by_step = np.argsort(steps).tolist()
        source = shard.assemble(map(each.__getitem__, by_step) for each in columns)
        for step in steps.tolist():
            sources[step] = source

    store.each_shard(read, rising, store.first_batches)
    return map(next, sources)


def _windows(
    store: ShardStore, numbers: Array, step_bytes: float, local_bytes: int
) -> Iterator[Array]:
    start = 0
    while start < len(numbers):
        nbytes = _REMOTE_MIXED_BYTES if store.streams else local_bytes
        count = max(1, min(int(nbytes / step_bytes), _MOST_APART))
        yield numbers[start : start + count]
        start += count


def _with_maps(
    store: ShardStore, windows: Iterable[Window], batch_bytes: float
) -> Iterator[tuple[Window, Maps | None]]:
    """Pair each window with memory maps, which are renewed now and then to free memory.

    No part of a map is handed out twice, because the caller may have changed it.
    """
    maps, seen = Maps(), set[int]()
    for window in windows:
        if not store.mmap:
            yield window, None
            continue
        batches = set(window if isinstance(window, range) else window.tolist())
        is_spent = (len(seen) + len(batches)) * batch_bytes > _MAPS_LAST_BYTES
        if is_spent or not seen.isdisjoint(batches):
            maps, seen = Maps(), set()
        seen |= batches
        yield window, maps if len(batches) == len(window) else None


def _rows(store: ShardStore, window: Window, share: tuple[int, int]) -> tuple[Array, Array] | None:
    if share[1] == 1:
        return None
    batches, starts = np.asarray(window), store.partition.starts
    return slice_of(starts(batches + 1) - starts(batches), *share)
