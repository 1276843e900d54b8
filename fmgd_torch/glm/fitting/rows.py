"""The rows of a regression, in fixed batches, whether in memory or on disk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fmgd_torch.glm.newton import Array as Array
from fmgd_torch.partition import Partition

_BLOCK_CELLS = 1 << 20
_MOST_ROWS_TO_COPY = 200_000


class BatchGroup(NamedTuple):
    """Some batches that are in memory together."""

    x: Array
    """Predictors without the constant: C-contiguous float32 or float64."""
    y: Array
    """The responses, in float64."""
    batches: Array
    """The first row and the end of each batch, in the order of the steps."""


@dataclass(frozen=True)
class Rows:
    groups: Callable[[], Iterable[BatchGroup]]
    """Begins a pass over the data."""
    size: int
    num_batches: int

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """All of (x, y), in pieces that are small enough to copy."""
        for x, y, _ in self.groups():
            step = max(1, _BLOCK_CELLS // x.shape[1])
            for start in range(0, len(x), step):
                yield x[start : start + step], y[start : start + step]

    def head(self, size: int) -> "Rows":
        """The first batches, in memory: enough to hold `size` rows."""
        parts, edges = [], [0]
        for group in self.groups():
            for start, stop in group.batches:
                parts.append((group.x[start:stop].copy(), group.y[start:stop].copy()))
                edges.append(edges[-1] + stop - start)
                if edges[-1] >= size:
                    x, y = map(np.concatenate, zip(*parts, strict=True))
                    return held(BatchGroup(x, y, between(np.array(edges))))
        return self


def held(group: BatchGroup) -> Rows:
    return Rows(lambda: [group], len(group.x), len(group.batches))


def between(edges: Array) -> Array:
    return np.column_stack([edges[:-1], edges[1:]]).astype(np.int64)


def batched(x: Array, y: Array, batch_size: int, seed: int) -> Rows:
    """Split arrays into fixed batches.

    To shuffle a large array would double its memory and take longer than the fit. So it is cut
    where it lies, and the order of its batches is what is drawn once.
    """
    partition = Partition(len(x), batch_size, seed=seed)
    batches = between(partition.starts(np.arange(len(partition) + 1)))
    if len(x) > _MOST_ROWS_TO_COPY:
        return held(BatchGroup(x, y, batches[Partition(len(batches), 1, seed=seed).indices()]))
    order = partition.indices()
    return held(BatchGroup(x[order], y[order], batches))
