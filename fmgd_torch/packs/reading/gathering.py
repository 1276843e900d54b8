"""Gathering samples from anywhere in a pack, for many batches at once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from fmgd_torch.batch.fields import NUMPY_DTYPES, Array, Node, along_first_axis
from fmgd_torch.batch.structure import assemble
from fmgd_torch.packs.reading.batches import WINDOW_BYTES
from fmgd_torch.packs.reading.picking import Picked, pick
from fmgd_torch.packs.reading.read_ahead import read_ahead
from fmgd_torch.packs.reading.remote import RemoteFile
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.packs.reading.shard_store import ShardStore
from fmgd_torch.packs.reading.tensor import LARGE_ROW_BYTES

_LARGE_WINDOW_BYTES = 16 * 2**20
_MOST_SAMPLES = 2**17
_MOST_REQUESTS = 2048


@dataclass(frozen=True)
class _Alike:
    """Samples of one structure and shape, and their places, rising, among those asked for."""

    places: Array
    structure: Node
    fields: list[Array]


@dataclass(frozen=True)
class Gathered:
    """Samples as plain arrays, which are cheap to send to a worker."""

    groups: list[_Alike]
    count: int
    location: str

    def samples(self) -> list[Any]:
        samples: list[Any] = [None] * self.count
        for group in self.groups:
            assembled = assemble(
                group.structure, map(along_first_axis, group.fields), self.location
            )
            for place, sample in zip(group.places.tolist(), assembled, strict=False):
                samples[place] = sample
        return samples

    def batch(self) -> Any:
        if len(self.groups) > 1:
            raise ValueError(
                f"The samples of {self.location} differ in shape or structure from batch to "
                "batch, so they cannot be stacked anew. Pass a collate_fn that pads them."
            )
        return next(self.batches([0, self.count]))

    def batches(self, bounds: list[int]) -> Iterator[Any]:
        if len(self.groups) > 1:
            return map(Gathered.batch, self.cut(bounds))
        (group,), slices = self.groups, list(map(slice, bounds, bounds[1:]))
        columns = (map(values.__getitem__, slices) for values in group.fields)
        return islice(assemble(group.structure, columns, self.location), len(slices))

    def cut(self, bounds: list[int]) -> Iterator["Gathered"]:
        cuts = [np.searchsorted(group.places, bounds).tolist() for group in self.groups]
        for step, (start, stop) in enumerate(pairwise(bounds)):
            parts = [slice(*each[step : step + 2]) for each in cuts]
            groups = [
                _Alike(group.places[part] - start, group.structure, [f[part] for f in group.fields])
                for group, part in zip(self.groups, parts, strict=True)
                if part.start < part.stop
            ]
            yield Gathered(groups, stop - start, self.location)


def gather(store: ShardStore, positions: Array) -> Gathered | Picked:
    if not store.manifest.stacked:
        return pick(store, positions)
    if not len(positions):
        return Gathered([], 0, store.files.location)
    order = np.argsort(positions)
    rising = positions[order].astype(np.int64)
    forms = set(
        store.each_shard(lambda _, s, __: s.only_sample_form, rising, store.first_positions)
    )
    if len(forms) == 1 and None not in forms:
        groups = [_Alike(np.arange(len(order)), *_gather_alike(store, rising, order))]
    else:
        groups = []
        for chosen in _by_form(store, rising):
            places = np.sort(order[chosen])
            rows = np.searchsorted(places, order[chosen])
            groups.append(_Alike(places, *_gather_alike(store, rising[chosen], rows)))
    return Gathered(groups, len(positions), store.files.location)


def gather_steps(
    store: ShardStore, windows: Iterable[tuple[Array, list[int]]], *, stack: bool
) -> Iterator[Any]:
    """Each step's batch, or without `stack` its `Gathered`, read ahead.

    Args:
        windows: The positions of some steps' samples, and the bounds between the steps.
    """

    def read(window: tuple[Array, list[int]]) -> Iterator[Any]:
        gathered = gather(store, window[0])
        return gathered.batches(window[1]) if stack else gathered.cut(window[1])

    absent = store.not_yet_cached(store.first_batches[:-1])
    return chain.from_iterable(store.while_fetching(absent, read_ahead(read, windows, 1, 1)))


def samples_in_a_window(store: ShardStore) -> int:
    """A small window stays in the processor's cache. In a large one, samples share their reads."""
    sample_bytes, nbytes = store.nbytes / store.partition.total, _LARGE_WINDOW_BYTES
    if store.manifest.stacked and not store.streams:
        maps_are_few = store.mmap and len(store.manifest.shards) < 64
        if sample_bytes >= LARGE_ROW_BYTES or maps_are_few:
            nbytes = WINDOW_BYTES
    too_far_apart = store.streams and store.nbytes > _MOST_REQUESTS * RemoteFile.gap_bytes
    return max(
        1, min(int(nbytes / sample_bytes), _MOST_REQUESTS if too_far_apart else _MOST_SAMPLES)
    )


def _by_form(store: ShardStore, rising: Array) -> list[Array]:
    """The places in `rising` of the samples of each form."""
    batches, which = np.unique(store.partition.batch_at(rising), return_inverse=True)
    located = map(store.locate, batches.tolist())
    forms = [store.shard(number).sample_form(batch) for number, batch in located]
    codes = {form: code for code, form in enumerate(dict.fromkeys(forms))}
    coded = np.array([codes[form] for form in forms])[which]
    return np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])


def _gather_alike(store: ShardStore, rising: Array, rows: Array) -> tuple[Node, list[Array]]:
    """Fields that hold the sample at each of `rising` in the matching one of `rows`."""
    partition = store.partition
    number, batch = store.locate(int(partition.batch_at(int(rising[0]))))
    first = store.shard(number)
    fields = [
        np.empty((len(rising), *shape[1:]), NUMPY_DTYPES[dtype])
        for shape, dtype in zip(first.shapes(batch), first.dtypes, strict=True)
    ]

    def read(number: int, shard: Shard, part: slice) -> None:
        batches: Array | int
        if shard.only_sample_form:
            batches, offsets = 0, rising[part] - store.first_positions[number]
        else:
            found = partition.batch_at(rising[part])
            batches, offsets = (
                found - store.first_batches[number],
                rising[part] - partition.starts(found),
            )
        shard.gather(batches, offsets, fields, rows[part], mmap=store.mmap)

    store.each_shard(read, rising, store.first_positions)
    return first.structure, fields
