"""A DataLoader over a pack, in any mode and on any number of ranks."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from fmgd_torch.nests import map_tensors
from fmgd_torch.packs.format.shard import BLOCK_BYTES
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.packs.reading.read_ahead import read_ahead
from fmgd_torch.partition import Indices
from fmgd_torch.position import Position
from fmgd_torch.ranks import share_of
from fmgd_torch.sampler import FixedPartitionSampler

# The positions in the pack of one step's samples.
Request = range | Indices


class _RequestSampler(FixedPartitionSampler):
    """Yields positions in place of indices, so that stored batches need no index at all."""

    def __init__(self, contents: Contents, **options: Any) -> None:
        super().__init__(contents.partition.size, **options)
        self._contents, self._partition = contents, self._shares.partition
        self._position = Position(self._shares, pack_seed=contents.partition.seed)
        if not self._partition.keeps_batches or self._shares.ranks()[1] > 1:
            contents.require_sample_axis()

    def _batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        spans = self._shares.spans(epoch, first_step)
        if self._partition.keeps_batches:
            return (range(start, stop) for start, stop in spans)
        indices, positions = self._indices(epoch), self._contents.positions
        return (positions[indices[start:stop]] for start, stop in spans)


class _Reader(Dataset[Any]):
    def __init__(self, contents: Contents, by_sample: bool) -> None:
        self.contents, self.by_sample = contents, by_sample

    def __len__(self) -> int:
        return self.contents.partition.size

    def __getitem__(self, index: int) -> Any:
        """For a look at `loader.dataset`. The loader itself asks for whole batches."""
        return self.contents.read_samples(self.contents.positions[[index]])[0]

    def __getitems__(self, request: Request) -> Any:
        if self.by_sample:
            return self.contents.read_samples(np.asarray(request))
        if isinstance(request, range):
            return self.contents.read_span(request)
        return self.contents.read_scattered(request)


class PackedLoader(DataLoader[Any]):
    """Made by `PackedShardDataset.loader`. Its position is that of the batches handed out."""

    dataset: _Reader
    batch_sampler: _RequestSampler

    def __init__(self, dataset: _Reader, **options: Any) -> None:
        super().__init__(dataset, **options)
        self._options = options

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        read = self._read_in_workers if self.num_workers else self._read_in_threads
        return self.batch_sampler._position.run(read)

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        """As `FixedPartitionSampler.set_epoch`."""
        self.batch_sampler.set_epoch(epoch, start_batch)

    def state_dict(self) -> dict[str, Any]:
        """The settings and the position, exact with any number of workers."""
        return self.batch_sampler.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """As `FixedPartitionSampler.load_state_dict`."""
        self.batch_sampler.load_state_dict(state_dict)

    @cached_property
    def _workers(self) -> DataLoader[Any]:
        # Workers run ahead of training, so they get a sampler of their own.
        options = {**self._options, "batch_sampler": copy.copy(self.batch_sampler)}
        options["batch_sampler"]._position = Position(self.batch_sampler._shares)
        return DataLoader(self.dataset, **options)

    def _read_in_workers(self, epoch: int, first_step: int) -> Iterable[Any]:
        assert isinstance(self._workers.batch_sampler, _RequestSampler)
        self._workers.batch_sampler.set_epoch(epoch, first_step)
        return self._workers

    def _read_in_threads(self, epoch: int, first_step: int) -> Iterable[Any]:
        contents = self.dataset.contents
        batches: Iterable[Any]
        if self._reads_windows():
            windows = contents.windows(first_step, len(self), contents.store.window_bytes)
            reads = read_ahead(self._window_reader(), windows, contents.store.threads)
            batches = chain.from_iterable(reads)
        elif contents.is_quick_to_read():
            batches = map(self.dataset.__getitems__, self.batch_sampler._batches(epoch, first_step))
        else:
            requests = self.batch_sampler._batches(epoch, first_step)
            batches = read_ahead(self.dataset.__getitems__, requests, contents.store.threads)
        if self.dataset.by_sample:
            batches = map(self.collate_fn, batches)
        if self.pin_memory and torch.cuda.is_available():
            batches = (map_tensors(torch.Tensor.pin_memory, batch) for batch in batches)
        return batches

    def _reads_windows(self) -> bool:
        """Whether to read many whole batches at once, and not each step's samples alone."""
        if self.batch_sampler._partition.mode != "fixed" or self.dataset.by_sample:
            return False
        world_size = self.batch_sampler._shares.ranks()[1]
        # Whole blocks are read, so a slice smaller than a few of them saves nothing.
        return world_size == 1 or self.dataset.contents.nbytes / len(self) < 4 * BLOCK_BYTES

    def _window_reader(self) -> Callable[[range], Iterator[Any]]:
        contents = self.dataset.contents
        rank, world_size = self.batch_sampler._shares.ranks()
        if world_size == 1:
            return contents.read_window
        contents.require_sample_axis()

        def read_share(window: range) -> Iterator[Any]:
            lengths = map(contents.partition.length, window)
            rows = [slice(*share_of(length, rank, world_size)) for length in lengths]
            return contents.read_window(window, rows)

        return read_share


def make_loader(
    contents: Contents, sampler_options: dict[str, Any], loader_options: dict[str, Any]
) -> PackedLoader:
    if taken := sorted({"shuffle", "sampler", "batch_sampler"} & set(loader_options)):
        raise ValueError(f"A pack's loader orders its own batches. Use mode=, not {taken[0]}=.")
    stored = contents.partition
    options = {name: value for name, value in sampler_options.items() if value is not None}
    if "batch_size" not in options and "num_batches" not in options:
        options |= {"batch_size": stored.batch_size, "num_batches": stored.num_batches}
    sampler = _RequestSampler(contents, **{"seed": stored.seed, **options})
    _refuse_other_batches(sampler, contents)
    collate_fn = loader_options.pop("collate_fn", None)
    return PackedLoader(
        _Reader(contents, by_sample=collate_fn is not None),
        batch_sampler=sampler,
        collate_fn=collate_fn or _as_read,
        **loader_options,
    )


def _refuse_other_batches(sampler: _RequestSampler, contents: Contents) -> None:
    wanted, stored = sampler._partition, contents.partition
    if not wanted.keeps_batches:
        return
    steps = np.arange(len(wanted) + 1)
    same_sizes = np.array_equal(wanted.starts(steps), stored.starts(steps))
    if not same_sizes or (wanted.mode == "fixed" and wanted.seed != stored.seed):
        raise ValueError(
            f"{contents.store.location} was packed with {stored.describe()}, and "
            f"mode={wanted.mode!r} reads those batches, so it cannot use {wanted.describe()}. "
            "Leave these options out, or pack again."
        )


def _as_read(batch: Any) -> Any:
    return batch
