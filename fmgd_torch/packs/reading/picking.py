"""Taking samples out of whole batches, where they are not simply the rows of every field."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fmgd_torch.batch.fields import Array
from fmgd_torch.batch.samples import Axis, rebatch, require_axis, slice_batch, unbatch
from fmgd_torch.batch.tree import copied
from fmgd_torch.packs.reading.batches import read_batches
from fmgd_torch.packs.reading.shard_store import ShardStore


@dataclass(frozen=True)
class Picked:
    """`Gathered`'s methods, for samples that are each held as a batch of one."""

    singles: list[Any]
    axis: Axis

    def samples(self) -> list[Any]:
        return [unbatch(single, self.axis)[0] for single in self.singles]

    def batch(self) -> Any:
        return rebatch(self.singles, self.axis)

    def batches(self, bounds: list[int]) -> Iterator[Any]:
        return map(Picked.batch, self.cut(bounds))

    def cut(self, bounds: list[int]) -> Iterator["Picked"]:
        return (Picked(self.singles[start:stop], self.axis) for start, stop in pairwise(bounds))


def pick(store: ShardStore, positions: Array) -> Picked:
    axis, partition = store.manifest.axis, store.partition
    assert axis is not None
    homes = partition.batch_at(positions.astype(np.int64))
    rows = (positions - partition.starts(homes)).tolist()
    places: dict[int, list[int]] = {}
    for place, home in enumerate(homes.tolist()):
        places.setdefault(home, []).append(place)
    singles: list[Any] = [None] * len(positions)
    numbers = sorted(places)
    for number, batch in zip(numbers, read_batches(store, np.array(numbers)), strict=True):
        require_axis(batch, axis, partition.length(number), store.files.location)
        # Each sample is copied, because a view would keep its whole batch in memory.
        for place in places[number]:
            singles[place] = copied(slice_batch(batch, axis, slice(rows[place], rows[place] + 1)))
    return Picked(singles, axis)
