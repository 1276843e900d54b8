"""Finding batches and samples among a pack's shards.

A sample's *position* is its place when all batches are laid end to end.
"""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, islice, pairwise
from typing import Any

import numpy as np

from fmgd_torch.packs.format.structure import NUMPY_DTYPES, Array, Node, assemble
from fmgd_torch.packs.reading.shard import Shard, along_first_axis
from fmgd_torch.packs.reading.storage import LocalStore, Store
from fmgd_torch.partition import Indices


class Contents:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.manifest = store.read_manifest()
        self.partition = self.manifest.partition
        self._first_batches = [0, *accumulate(shard.batches for shard in self.manifest.shards)]
        self._shards: dict[int, Shard] = {}

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker fills its own caches.
        kept = ("store", "manifest", "partition", "_first_batches")
        return {**{name: getattr(self, name) for name in kept}, "_shards": {}}

    @property
    def nbytes(self) -> int:
        return sum(shard.bytes for shard in self.manifest.shards)

    @cached_property
    def positions(self) -> Indices:
        """The position of each sample of the original dataset."""
        return self.partition.positions()

    def is_quick_to_read(self) -> bool:
        """Whether reading one batch costs less than handing the work to a thread."""
        return isinstance(self.store, LocalStore) and self.nbytes / len(self.partition) < 2**19

    def shard(self, number: int) -> Shard:
        if number not in self._shards:
            entry = self.manifest.shards[number]
            self._shards[number] = Shard(self.store, entry, self._first_batches[number])
        return self._shards[number]

    def windows(self, first: int, stop: int, nbytes: int) -> Iterator[range]:
        """Cut a range of batches into pieces of about `nbytes`, each within one shard."""
        for entry, (low, high) in zip(
            self.manifest.shards, pairwise(self._first_batches), strict=True
        ):
            step = max(1, nbytes * entry.batches // entry.bytes)
            for start in range(max(low, first), min(high, stop), step):
                yield range(start, min(start + step, high, stop))

    def read_window(self, batches: range, rows: list[slice] | None = None) -> Iterator[Any]:
        """Read now, and assemble as the caller goes. `rows` keeps a part of each batch."""
        shard, first = self._locate(batches.start)
        columns = shard.read_batches(first, first + len(batches))
        if rows is not None:
            columns = [map(np.ndarray.__getitem__, column, rows) for column in columns]
        return islice(assemble(shard.structure, iter(columns)), len(batches))

    def read_span(self, positions: range) -> Any:
        """Consecutive samples of one batch: all of it, or a rank's slice."""
        batch = int(self.partition.batch_at(positions.start))
        start = self.partition.start(batch)
        if positions == range(start, self.partition.start(batch + 1)):
            return next(self.read_window(range(batch, batch + 1)))
        self.require_sample_axis()
        shard, number = self._locate(batch)
        fields = shard.read_rows(number, positions.start - start, positions.stop - start)
        return _one_batch(shard.structure, fields)

    def read_joined(self, batches: range) -> Any:
        """The batches of a window as one batch."""
        shard, first = self._locate(batches.start)
        if shard.only_sample_form is None:
            raise ValueError(f"{shard.name}: its samples differ in shape, so they form no table.")
        count = self.partition.start(batches.stop) - self.partition.start(batches.start)
        return _one_batch(shard.structure, shard.read_rows(first, 0, count))

    def read_scattered(self, positions: Indices) -> Any:
        """Samples from anywhere, as one batch."""
        (_, structure, fields), *others = self._gather(positions)
        if others:
            raise ValueError(
                f"The samples of {self.store.location} differ in shape or structure from batch to "
                "batch, so they cannot be stacked anew. Pass a collate_fn that pads them."
            )
        return _one_batch(structure, fields)

    def read_samples(self, positions: Indices) -> list[Any]:
        samples: list[Any] = [None] * len(positions)
        for places, structure, fields in self._gather(positions):
            assembled = assemble(structure, map(along_first_axis, fields))
            for place, sample in zip(places.tolist(), assembled, strict=False):
                samples[place] = sample
        return samples

    def require_sample_axis(self) -> None:
        if not self.manifest.sample_axis:
            raise ValueError(
                f"The batches of {self.store.location} have no leading sample axis, so they can "
                "only be read whole, not by sample or split across ranks. Pack with a collate_fn "
                "that gives every field one row for each sample."
            )

    def _locate(self, batch: int) -> tuple[Shard, int]:
        number = bisect_right(self._first_batches, batch) - 1
        return self.shard(number), batch - self._first_batches[number]

    def _gather(self, positions: Indices) -> list[tuple[Array, Node, list[Array]]]:
        """Samples in groups of one structure and shape, each with its places in `positions`."""
        self.require_sample_axis()
        positions = positions.astype(np.int64)
        batches = self.partition.batch_at(positions)
        rows = positions - self.partition.starts(batches)
        numbers = np.searchsorted(self._first_batches, batches, "right") - 1
        batches -= np.take(self._first_batches, numbers)

        forms = {self.shard(number).only_sample_form for number in set(numbers.tolist())}
        if len(forms) == 1 and None not in forms:
            return [(np.arange(len(rows)), *self._gather_alike(numbers, batches, rows))]
        groups: dict[str, list[int]] = {}
        for place, number in enumerate(numbers.tolist()):
            groups.setdefault(self.shard(number).sample_form(batches[place]), []).append(place)
        return [
            (places, *self._gather_alike(numbers[places], batches[places], rows[places]))
            for places in map(np.array, groups.values())
        ]

    def _gather_alike(
        self, numbers: Array, batches: Array, rows: Array
    ) -> tuple[Node, list[Array]]:
        first = self.shard(int(numbers[0]))
        fields = [
            np.empty((len(rows), *shape[1:]), NUMPY_DTYPES[dtype])
            for shape, dtype in zip(first.shapes(batches[0]), first.dtypes, strict=True)
        ]
        for number in set(numbers.tolist()):
            places = np.flatnonzero(numbers == number)
            self.shard(number).gather(batches[places], rows[places], fields, places)
        return first.structure, fields


def _one_batch(structure: Node, fields: list[Array]) -> Any:
    return next(assemble(structure, ([values] for values in fields)))
