"""A DataLoader that iterates as torch's own does, so that we can choose which batch it makes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader, RandomSampler

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition, warn_if_unfair
from fmgd_torch.fixed_loader.other_ranks import Note, hold_one_dataset
from fmgd_torch.fixed_loader.sources import Source, batch_digest, reads_by_index
from fmgd_torch.loading.collation import Collation, probe_collation
from fmgd_torch.loading.probes import fetch
from fmgd_torch.packs.writing.making import Maker
from fmgd_torch.partition import Indices, Mode, Partition, derive_seed
from fmgd_torch.sampler import IndexSampler, sharding_of, warn_if_resized
from fmgd_torch.seeding import fork_rng
from fmgd_torch.sharding import Sharding

_KEPT_OPTIONS = (
    *("num_workers", "collate_fn", "pin_memory", "timeout"),
    *("worker_init_fn", "multiprocessing_context", "prefetch_factor"),
)


def is_stock(loader: Any) -> bool:
    return (
        reads_by_index(loader)
        and all(
            getattr(type(loader), method) is getattr(DataLoader, method)
            for method in ("__iter__", "_get_iterator")
        )
        and Source(loader, 0).count is not None  # A sampler may never end.
    )


class Stock(Source):
    """Its sampler is asked once, and all later work is by index."""

    is_indexed = True

    def __init__(self, loader: DataLoader[Any], seed: int) -> None:
        super().__init__(loader, seed)
        self._size: int = len(self.loader.dataset)
        self._watches_size = True
        self._note: Note | None = None
        if self._is_plain_shuffle and self.ranks[1] > 1:
            self._note = Note(f"dataset, {loader.batch_size}, {seed}", self._dataset_digest())

    @cached_property
    def sharding(self) -> Sharding | None:
        """Where the batches are those of a `FixedPartitionSampler`, its shares."""
        if isinstance(self.loader.batch_sampler, IndexSampler):
            return sharding_of(self.loader.batch_sampler)
        if not self._is_plain_shuffle:
            return None
        rank, world_size = self.ranks if self._note and hold_one_dataset(self._note) else (0, 1)
        # As under DistributedSampler, `batch_size` is what one rank gets.
        batching = self.loader.batch_sampler
        width = batching.batch_size * world_size
        partition = Partition(self._size, width, seed=self.seed, drop_last=batching.drop_last)
        if partition.smallest < world_size:
            partition = Partition(self._size, num_batches=len(partition), seed=self.seed)
        if partition.smallest < world_size:  # Some rank must repeat a sample, with weight 0.
            partition = Partition(self._size, batching.batch_size, seed=self.seed)
            return Sharding(partition, "batches", rank, world_size)
        warn_if_unfair(partition)
        return Sharding(partition, "samples", rank, world_size)

    @property
    def count(self) -> int:
        return len(self.sharding) if self.sharding else len(self._asked)

    @property
    def is_shared_out(self) -> bool:
        return self.sharding is not None or super().is_shared_out

    def members(self, number: int) -> Any:
        """The indices of a batch or, where the loader does no batching, its key."""
        if self.sharding is None:
            return self._asked[number]
        indices, spans = self._layout
        return indices[slice(*spans[number])].tolist()

    def read(self, first: int) -> Iterator[Any]:
        if self._partition:
            maker = Maker(self.loader.dataset, self._partition, self.loader.collate_fn, 0)
            if maker.gathers:  # A TensorDataset can be indexed by whole batches.
                return iter(maker.batches(range(first, self.count)))
        keys = map(self.members, range(first, self.count))
        options = {name: getattr(self.loader, name) for name in _KEPT_OPTIONS}
        options |= (
            {"batch_sampler": keys} if self._batches else {"sampler": keys, "batch_size": None}
        )
        generator = torch.Generator().manual_seed(derive_seed(self.seed, self.ranks[0], first))
        return iter(DataLoader(self.loader.dataset, generator=generator, **options))

    def batch(self, number: int) -> Any:
        return self._made_of(self.members(number))

    def close(self) -> None:
        pass  # The workers were those of a loader of ours.

    def order(self, count: int, mode: Mode, epoch: int) -> Indices:
        if self.sharding and self.sharding.split == "samples" and self.sharding.mode == "fixed":
            return replace(self.sharding.partition, mode=mode, seed=self.seed).order(epoch)
        return super().order(count, mode, epoch)

    def settings(self) -> dict[str, Any]:
        if self.sharding:
            return {"partition": self.sharding.settings()}
        lists = {"batches": self._digest()} if self.ranks[1] == 1 else {}
        return {"size": self._size, "world_size": self.ranks[1], **lists}

    def facts(self) -> dict[str, Any]:
        return {**super().facts(), "the batches' members": self._digest()}

    def digest(self, first_batch: Any) -> str:
        return json_digest([self._dataset_digest(), repr(self.members(0))])  # Values may be random.

    def warn_if_resized(self) -> None:
        if self._watches_size and warn_if_resized(self.loader.dataset, self._size):
            self._watches_size = False

    def note_size(self, number: int, batch: Any) -> None:
        if self._partition is None:
            super().note_size(number, batch)

    def rows(self, number: int) -> int | None:
        return self._partition.length(number) if self._partition else None

    def collation(self) -> Collation:
        if self._partition is None:
            return super().collation()
        return probe_collation(self.loader.dataset, self.loader.collate_fn, len(self.members(0)))

    def partition(self, count: int) -> AnyPartition:
        return self._partition or super().partition(count)

    @property
    def _batches(self) -> bool:
        """Whether the loader collates samples. With `batch_size=None` it does not."""
        return self.loader.batch_sampler is not None

    @property
    def _is_plain_shuffle(self) -> bool:
        batching = self.loader.batch_sampler
        if type(batching) is not BatchSampler or type(batching.sampler) is not RandomSampler:
            return False
        sampler = batching.sampler
        whole = len(sampler) == len(sampler.data_source) == self._size
        return whole and not sampler.replacement and len(batching) > 0

    @cached_property
    def _asked(self) -> list[Any]:
        with self.seeding():
            if not self._batches:
                return list(self.loader.sampler)
            batches = self.loader.batch_sampler  # It may refill one list.
            return [keys.tolist() if hasattr(keys, "tolist") else list(keys) for keys in batches]

    @cached_property
    def _layout(self) -> tuple[Indices, list[tuple[int, int]]]:
        assert self.sharding
        return self.sharding.partition.indices(), list(self.sharding.spans(0, 0))

    @cached_property
    def _partition(self) -> AnyPartition | None:
        """This rank's batches, unless their keys are not indices."""
        if self.sharding and self.sharding.ranks()[1] == 1:
            whole = self.sharding.partition
            if whole.mode == "fixed" and not whole.drop_last:
                return whole
        with suppress(TypeError, ValueError):
            if self._batches:
                batches = map(self.members, range(self.count))
                return ChosenPartition.of(self._size, batches, seed=self.seed)
        return None

    def _made_of(self, keys: Any) -> Any:
        dataset = self.loader.dataset
        return self.loader.collate_fn(fetch(dataset, keys) if self._batches else dataset[keys])

    def _digest(self) -> str:
        return json_digest(self._partition.settings() if self._partition else repr(self._asked))

    def _dataset_digest(self) -> str:
        """The length and, unless they are random or cannot be read, a few samples."""
        indices, digests = [0, self._size // 2, self._size - 1], set()
        with suppress(Exception):
            for _ in range(2):
                with fork_rng(0):
                    digests.add(batch_digest(self._made_of(indices if self._batches else 0)))
        return f"{self._size} {digests if len(digests) == 1 else ''}"
