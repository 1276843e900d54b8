"""Reading one rank's steps of an epoch, in threads or through DataLoader's workers."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import accumulate
from operator import methodcaller
from typing import Any

import numpy as np
import torch

from fmgd_torch.loading.workers import WorkerPool
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.packs.reading.gathering import Gathered, gather_steps, samples_in_a_window
from fmgd_torch.packs.reading.picking import Picked
from fmgd_torch.partition import Indices
from fmgd_torch.sharding import Sharding

# For each step, a worker is sent one request. For a local pack it gives the positions of the
# samples that the worker is to read. For a remote pack it holds the samples themselves, which the
# main process has already read.
_Request = range | Indices | Gathered | Picked


class Steps:
    """Takes DataLoader's options. `collate_fn` is None where batches need no collating."""

    def __init__(
        self,
        contents: Contents,
        sharding: Sharding,
        collate_fn: Callable[[list[Any]], Any] | None,
        worker_options: dict[str, Any],
    ) -> None:
        self._contents, self._sharding, self._collate_fn = contents, sharding, collate_fn
        worker_options = dict(worker_options)
        generator = worker_options.pop("generator")
        self._generator, self._workers = generator, None
        # Workers would send the server a separate request for each batch. So the main process reads
        # a remote pack, many batches at a time, and workers are used only to run `collate_fn`.
        if worker_options["num_workers"] and (collate_fn or not contents.store.is_remote):
            work = partial(_read_step, contents, collate_fn)
            self._workers = WorkerPool(contents, work, worker_options)

    def read(self, epoch: int, first_step: int) -> Iterable[Any]:
        contents, sharding = self._contents, self._sharding
        if self._workers is not None:
            seed = torch.randint(2**62, (), generator=self._generator, device="cpu")
            return self._workers.map(self._for_workers(epoch, first_step), int(seed))
        if self._collate_fn:
            gathered = gather_steps(contents.store, self._windows(epoch, first_step), stack=False)
            return map(self._collate_fn, map(methodcaller("samples"), gathered))
        if not sharding.partition.keeps_batches:
            return gather_steps(contents.store, self._windows(epoch, first_step), stack=True)
        share = sharding.ranks() if sharding.split == "samples" else (0, 1)
        return contents.read_batches(sharding.batches(epoch)[first_step:], share)

    def _for_workers(self, epoch: int, first_step: int) -> Iterator[_Request]:
        store = self._contents.store
        if store.is_remote:
            yield from gather_steps(store, self._windows(epoch, first_step), stack=False)
        elif self._sharding.partition.keeps_batches:
            yield from (range(*span) for span in self._sharding.spans(epoch, first_step))
        else:
            for positions, bounds in self._windows(epoch, first_step):
                yield from np.split(positions, bounds[1:-1])

    def _windows(self, epoch: int, first_step: int) -> Iterator[tuple[Indices, list[int]]]:
        """The positions of some steps' samples, and the bounds between those steps."""
        partition, store = self._sharding.partition, self._contents.store
        indices = None if partition.keeps_batches else partition.indices(epoch)
        for spans in _groups(self._sharding.spans(epoch, first_step), samples_in_a_window(store)):
            if indices is None:
                positions = np.concatenate([np.arange(start, stop) for start, stop in spans])
            else:
                drawn = np.concatenate([indices[start:stop] for start, stop in spans])
                positions = self._contents.positions_of(drawn)
            yield positions, [0, *accumulate(stop - start for start, stop in spans)]


def _read_step(
    contents: Contents, collate_fn: Callable[[list[Any]], Any] | None, request: _Request
) -> Any:
    if collate_fn is not None:
        if isinstance(request, Gathered | Picked):
            return collate_fn(request.samples())
        return collate_fn(contents.read_samples(np.asarray(request)))
    if isinstance(request, range):
        return contents.read_span(request)
    return contents.read_scattered(np.asarray(request))


def _groups(spans: Iterable[tuple[int, int]], samples: int) -> Iterator[list[tuple[int, int]]]:
    """As many spans at a time as hold no more than `samples`, and one at the least."""
    group: list[tuple[int, int]] = []
    count = 0
    for start, stop in spans:
        if group and count + stop - start > samples:
            yield group
            group, count = [], 0
        group.append((start, stop))
        count += stop - start
    if group:
        yield group
