"""Shuffling more rows than fit in memory, through scratch files."""

from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
from numpy.typing import NDArray

from fmgd_torch.partition import Partition

BUCKET_BYTES = 8 * 2**20


def shuffled_batches(
    rows: IO[bytes],
    width: int,
    partition: Partition,
    scratch: IO[bytes],
    finish: Callable[[NDArray[np.float64]], object],
) -> Iterator[NDArray[np.float64]]:
    """The batches of `partition`, from a file of rows of `width` doubles, which is emptied.

    A bucket is a stretch of consecutive batches that fits in memory. One pass deals each row,
    with its final position, to its bucket's part of `scratch`; a second sorts each bucket,
    and lets `finish` change it in place.
    """
    row_bytes = 8 * (width + 1)
    bucket_batches = max(1, BUCKET_BYTES // (row_bytes * partition.length(0)))
    firsts = range(0, len(partition), bucket_batches)
    edges = [*map(partition.start, firsts), partition.size]
    _deal(rows, width, partition, edges, scratch)
    rows.truncate(0)

    scratch.seek(0)
    for first, start, stop in zip(firsts, edges, edges[1:], strict=False):
        dealt = _read(scratch, stop - start, width + 1)
        bucket = np.empty((stop - start, width))
        bucket[dealt[:, -1].astype(np.intp) - start] = dealt[:, :-1]
        finish(bucket)
        for batch in range(first, min(first + bucket_batches, len(partition))):
            yield bucket[partition.start(batch) - start : partition.start(batch + 1) - start]


def _deal(
    rows: IO[bytes], width: int, partition: Partition, edges: list[int], scratch: IO[bytes]
) -> None:
    positions = partition.positions()
    filled_to = edges[:-1]
    rows.seek(0)
    for first in range(0, partition.size, edges[1]):
        places = positions[first : first + edges[1]]
        order = np.argsort(places)
        dealt = np.column_stack([_read(rows, len(places), width), places])[order]
        for bucket, part in enumerate(np.split(dealt, np.searchsorted(places[order], edges[1:-1]))):
            if len(part):
                scratch.seek(filled_to[bucket] * dealt.strides[0])
                scratch.write(part.data)
                filled_to[bucket] += len(part)


def _read(file: IO[bytes], count: int, width: int) -> NDArray[np.float64]:
    return np.frombuffer(file.read(8 * count * width)).reshape(count, width)
