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
from fmgd_torch.packs.reading.shelf import Shelf
from fmgd_torch.sharding import slice_of

WINDOW_BYTES = 4 * 2**20
_REMOTE_WINDOW_BYTES = 16 * 2**20
# The more batches are asked for together, the more of them are neighbours in one request.
_REMOTE_MIXED_BYTES = 64 * 2**20
_MOST_APART = 2048
_QUICK_BATCH_BYTES = 2**19  # To read this costs less than to hand it over from a thread.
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


def read_batches(shelf: Shelf, numbers: Array, share: tuple[int, int] = (0, 1)) -> Iterator[Any]:
    """These batches, read ahead. `share` is a rank and a world size, to keep a slice of each."""
    if not len(numbers):
        return iter(())
    numbers = numbers.astype(np.int64)
    batch_bytes = shelf.nbytes / len(shelf.partition)
    absent = shelf.not_yet_cached(numbers)
    # Whole blocks are read, so a slice smaller than a few of them saves nothing.
    whole = share[1] == 1 or batch_bytes < 4 * BLOCK_BYTES
    consecutive = whole and bool((np.diff(numbers) == 1).all())
    # Checked views take no memory and no waiting, so they need neither small windows nor threads.
    only_views = shelf.needs_no_reads()
    windows: Iterable[Window]
    if consecutive:
        nbytes = _MAPS_LAST_BYTES if only_views else WINDOW_BYTES
        windows = consecutive_windows(shelf, range(numbers[0], numbers[-1] + 1), nbytes)
    else:
        # While the cache fills, a step should wait for its own shard alone.
        nbytes = 0 if absent else _MAPS_LAST_BYTES if only_views else WINDOW_BYTES
        windows = _windows(shelf, numbers, batch_bytes / share[1], nbytes)

    def read(job: tuple[Window, Maps | None]) -> Iterator[Any]:
        window, maps = job
        if isinstance(window, range):
            return read_consecutive(shelf, window, share, maps)
        return read_apart(shelf, window, _rows(shelf, window, share), maps)

    jobs = _with_maps(shelf, windows, batch_bytes)
    reads: Iterator[Iterator[Any]]
    if shelf.streams:
        reads = read_ahead(read, jobs, *((4, 5) if consecutive else (1, 1)))
    elif only_views or (not consecutive and batch_bytes < _QUICK_BATCH_BYTES):
        reads = map(read, jobs)
    else:
        reads = read_ahead(read, jobs, 1, 2)  # More threads only contend for the GIL.
    return chain.from_iterable(shelf.while_fetching(absent, reads))


def consecutive_windows(
    shelf: Shelf, batches: range, local_bytes: int = WINDOW_BYTES
) -> Iterator[range]:
    """Cut a range of batches into windows, each within one shard."""
    bounds = pairwise(shelf.first_batches.tolist())
    for entry, (low, high) in zip(shelf.manifest.shards, bounds, strict=True):
        nbytes = _REMOTE_WINDOW_BYTES if shelf.streams else local_bytes
        step, stop = max(1, nbytes * entry.batches // entry.bytes), min(high, batches.stop)
        for start in range(max(low, batches.start), stop, step):
            yield range(start, min(start + step, stop))


def read_consecutive(
    shelf: Shelf, batches: range, share: tuple[int, int] = (0, 1), maps: Maps | None = None
) -> Iterator[Any]:
    """Batches of one shard. They are read now, and assembled as the caller goes."""
    number, first = shelf.locate(batches.start)

    def read(shard: Shard) -> Iterator[Any]:
        mapped = maps.of(number, shard) if maps else None
        columns = shard.read_consecutive(first, first + len(batches), mapped)
        if rows := _rows(shelf, batches, share):
            slices = list(map(slice, *(ends.tolist() for ends in rows)))
            columns = [map(np.ndarray.__getitem__, column, slices) for column in columns]
        return islice(shard.assemble(columns), len(batches))

    return shelf.use(number, read)


def read_apart(
    shelf: Shelf, batches: Array, rows: tuple[Array, Array] | None, maps: Maps | None = None
) -> Iterator[Any]:
    """Batches from anywhere. `rows` says where to start and stop in each."""
    order = np.argsort(batches)
    rising = batches[order]
    sources: list[Any] = [None] * len(batches)

    def read(number: int, shard: Shard, part: slice) -> None:
        steps = order[part]
        columns = shard.read_apart(
            rising[part] - shelf.first_batches[number],
            rows and (rows[0][steps], rows[1][steps]),
            maps.of(number, shard) if maps else None,
        )
        by_step = np.argsort(steps).tolist()
        source = shard.assemble(map(each.__getitem__, by_step) for each in columns)
        for step in steps.tolist():
            sources[step] = source

    shelf.each_shard(read, rising, shelf.first_batches)
    return map(next, sources)


def _windows(shelf: Shelf, numbers: Array, step_bytes: float, local_bytes: int) -> Iterator[Array]:
    start = 0
    while start < len(numbers):
        nbytes = _REMOTE_MIXED_BYTES if shelf.streams else local_bytes
        count = max(1, min(int(nbytes / step_bytes), _MOST_APART))
        yield numbers[start : start + count]
        start += count


def _with_maps(
    shelf: Shelf, windows: Iterable[Window], batch_bytes: float
) -> Iterator[tuple[Window, Maps | None]]:
    """Renew the maps now and then, and hand out no part of one twice: it may have been changed."""
    maps, seen = Maps(), set[int]()
    for window in windows:
        if not shelf.mmap:
            yield window, None
            continue
        batches = set(window if isinstance(window, range) else window.tolist())
        is_spent = (len(seen) + len(batches)) * batch_bytes > _MAPS_LAST_BYTES
        if is_spent or not seen.isdisjoint(batches):
            maps, seen = Maps(), set()
        seen |= batches
        yield window, maps if len(batches) == len(window) else None


def _rows(shelf: Shelf, window: Window, share: tuple[int, int]) -> tuple[Array, Array] | None:
    if share[1] == 1:
        return None
    batches, starts = np.asarray(window), shelf.partition.starts
    return slice_of(starts(batches + 1) - starts(batches), *share)
