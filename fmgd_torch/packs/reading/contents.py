"""Finding batches and samples in a pack.

A sample's *position* is its place when all batches are laid end to end.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fmgd_torch.batch.fields import Array
from fmgd_torch.batch.samples import Axis, require_axis, slice_batch
from fmgd_torch.chosen_partition import ChosenPartition
from fmgd_torch.packs.reading import batches
from fmgd_torch.packs.reading.gathering import gather
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.packs.reading.shard_store import ShardStore
from fmgd_torch.partition import Indices
from fmgd_torch.sharding import slice_of


class Contents:
    def __init__(self, store: ShardStore) -> None:
        self.store, self.manifest, self.partition = store, store.manifest, store.partition
        self.location, self.nbytes = store.files.location, store.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached properties are not pickled, so a spawned worker computes its own.
        return Contents, (self.store,)

    def cache_identity(self) -> dict[str, Any]:
        """What a fingerprint sees of a pack."""
        checksums = [shard.header_checksum for shard in self.manifest.shards]
        return {"shards": checksums, "partition": self.partition.settings()}

    def shard(self, number: int) -> Shard:
        return self.store.shard(number)

    @cached_property
    def holds_each_sample_once(self) -> bool:
        return self.partition.total == self.partition.size and not self._has_repeats

    def positions_of(self, indices: Sequence[int] | Indices) -> Indices:
        """The positions of samples of the original dataset."""
        positions = self._positions[indices]
        if positions.dtype.kind == "i" and (left_out := positions < 0).any():
            raise ValueError(
                f"Sample {indices[int(left_out.argmax())]} is not in {self.location}, because the "
                "batches that were packed leave it out. Pack batches that hold it."
            )
        return positions

    def span_of(self, indices: Sequence[int]) -> range | None:
        """Where these samples stand side by side in one stored batch, if they do."""
        partition, count = self.partition, len(indices)
        if self._has_repeats:
            members, by_sample = partition.indices(), self._by_sample
            low, high = members.searchsorted([indices[0], indices[0] + 1], sorter=by_sample)
            firsts = by_sample[low:high].tolist()
            firsts = [at for at in firsts if np.array_equal(members[at : at + count], indices)]
        else:
            positions = self.positions_of(indices).astype(np.int64)
            firsts = [int(positions[0])] if (np.diff(positions) == 1).all() else []
        homes = [(self._batch_round(first), range(first, first + count)) for first in firsts]
        spans = [(len(home), span) for home, span in homes if span.stop <= home.stop]
        # If samples repeat in the pack, several stored batches may hold this run of samples. The
        # smallest is chosen, so that a batch of exactly these samples, which needs no cutting, is
        # preferred.
        return min(spans, key=lambda each: each[0])[1] if spans else None

    def read_batch(self, number: int) -> Any:
        return next(batches.read_consecutive(self.store, range(number, number + 1)))

    def read_batches(
        self, numbers: Iterable[int] | Indices, share: tuple[int, int] = (0, 1)
    ) -> Iterator[Any]:
        """Stored batches in any order, read ahead. `share` keeps one rank's slice of each."""
        array = numbers if isinstance(numbers, np.ndarray) else np.fromiter(numbers, np.int64)
        if share[1] == 1 or self.manifest.stacked:
            return batches.read_batches(self.store, array, share)
        self.require_sample_axis()
        return (
            self._cut(batch, number, *slice_of(self.partition.length(number), *share))
            for number, batch in zip(map(int, array), self.read_batches(array), strict=True)
        )

    def read_span(self, positions: range) -> Any:
        """Consecutive samples of one batch: all of it, or a rank's slice."""
        number = int(self.partition.batch_at(positions.start))
        if positions == (batch := self._batch_round(positions.start)):
            return self.read_batch(number)
        start, stop = positions.start - batch.start, positions.stop - batch.start
        if not self.manifest.stacked:
            return self._cut(self.read_batch(number), number, start, stop)
        rows = np.array([start]), np.array([stop])
        return next(batches.read_apart(self.store, np.array([number]), rows))

    def read_scattered(self, positions: Indices) -> Any:
        """Samples from anywhere, as one batch."""
        self.require_sample_axis()
        return gather(self.store, positions).batch()

    def read_samples(self, positions: Indices) -> list[Any]:
        self.require_sample_axis()
        return gather(self.store, positions).samples()

    def require_sample_axis(self) -> Axis:
        if self.manifest.axis is None:
            raise ValueError(
                f"The batches of {self.location} have no leading sample axis, so they can only be "
                "read whole, not by sample or split across ranks. Give ranks whole batches with "
                "split='batches', or pack with a collate_fn that gives every field one row for "
                "each sample."
            )
        return self.manifest.axis

    def require_known_order(self) -> None:
        self.require_sample_axis()
        if not self.manifest.in_order:
            raise ValueError(
                f"The collate_fn that {self.location} was packed with reorders or mixes the "
                "samples of a batch, so they cannot be found by their index. Read whole batches, "
                "or pack with a collate_fn that keeps their order, and sort after loading."
            )

    @cached_property
    def _positions(self) -> Indices:
        return self.partition.positions()

    @cached_property
    def _has_repeats(self) -> bool:
        if not isinstance(self.partition, ChosenPartition):
            return False
        return bool(np.count_nonzero(self._positions >= 0) < self.partition.total)

    @cached_property
    def _by_sample(self) -> Array:
        return np.argsort(self.partition.indices(), kind="stable")

    def _cut(self, batch: Any, number: int, start: int, stop: int) -> Any:
        axis = self.require_sample_axis()
        require_axis(batch, axis, self.partition.length(number), self.location)
        return slice_batch(batch, axis, slice(start, stop))

    def _batch_round(self, position: int) -> range:
        number = int(self.partition.batch_at(position))
        return range(self.partition.start(number), self.partition.start(number + 1))
