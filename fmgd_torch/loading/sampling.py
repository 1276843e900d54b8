"""What a DataLoader's sampler does from epoch to epoch, and the fixed batches that stand for it."""

import copy
import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from operator import ne
from typing import Any, Literal, cast

import numpy as np
from torch.utils.data import BatchSampler, DataLoader

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.integrations import accelerate, lightning
from fmgd_torch.loading import samplers
from fmgd_torch.partition import Indices, Partition
from fmgd_torch.sampler import IndexSampler, sharding_of
from fmgd_torch.sharding import Sharding
from fmgd_torch.utils.checks import length_of
from fmgd_torch.utils.seeding import derive_seed, draw_seed, fork_rng, generator_states

# The same batches in every epoch; the same samples in other batches; or other samples.
Behaviour = Literal["repeats", "shuffles", "redraws"]


class Sampling:
    """A batch's *members* are its indices or, where the loader does no batching, its one key.

    Args:
        ranks: Shard a loader that has no sampler of its own, as this rank of so many.

    Attributes:
        sampler: What yields the loader's members.
        sharding: Where the batches are those of a `FixedPartitionSampler`, how ranks divide them.
        rank: This process's place among those that divide the data, if the sampler tells.
        is_known: Whether the sampler is of a class whose epochs need not be run to be known.
    """

    def __init__(self, loader: DataLoader[Any], seed: int, ranks: tuple[int, int]) -> None:
        self.batched = loader.batch_sampler is not None
        self.sampler = cast(Any, loader.batch_sampler if self.batched else loader.sampler)
        self._dataset, self._seed = loader.dataset, seed
        self.size: int = len(loader.dataset)  # type: ignore[arg-type]
        self._dealer: Any = self.sampler if accelerate.is_dealer(self.sampler) else None
        self._whole: Any = self._dealer.batch_sampler if self._dealer is not None else self.sampler
        inner = samplers.batched_sampler(self._whole)
        self._sharding: Sharding | None = None
        self.rank: int | None = None
        self.is_known, self.is_sharded = True, False
        self.behaviour: Behaviour
        if isinstance(self._whole, IndexSampler):
            self._sharding, self.is_sharded = sharding_of(self._whole), True
            self.behaviour = "redraws" if self._sharding.mode == "replacement" else "shuffles"
        elif samplers.is_distributed(inner):
            self.behaviour, self.rank = "shuffles" if inner.shuffle else "repeats", inner.rank
            self.is_sharded = True
        elif has_plain_sampler(self._whole, self.size):
            shuffles = samplers.is_shuffle(inner, self.size)
            self.behaviour, self.rank = "shuffles" if shuffles else "repeats", 0
            if shuffles or ranks[1] > 1:
                kind = Partition if shuffles else _InOrder
                self._sharding = _shard(kind, self.size, self._whole, seed, *ranks)
                self.is_sharded = ranks[1] > 1
        else:
            self.is_known, self.behaviour = False, self._tried()
        self.sharding = self._sharding if self._dealer is None else None
        if self._dealer is not None:
            self.rank, self.is_sharded = self._dealer.process_index, True
        elif self.sharding is not None:
            self.rank = self.sharding.ranks()[0]

    @property
    def count(self) -> int | None:
        if self.sharding is not None:
            return len(self.sharding)
        is_listed = not self.is_known and self.behaviour != "redraws"
        return len(self.fixed) if is_listed else length_of(self.sampler)

    @cached_property
    def fixed(self) -> Sequence[Any]:
        """The members of this rank's fixed batches."""
        return self.draw(0)

    def draw(self, number: int) -> Sequence[Any]:
        """The batches of that epoch, as a function of the seed. The user's sampler is not moved."""
        batches: Sequence[Any]
        if self._sharding is None:
            batches = self._asked(number)
        elif isinstance(self._whole, IndexSampler):
            batches = _Spans(self._sharding, number)
        else:
            sharding = copy.copy(self._sharding)
            sharding.partition = replace(sharding.partition, mode="shuffled")
            batches = _Spans(sharding, number)
        return batches if self._dealer is None else accelerate.deal(self._dealer, batches)

    @property
    def batch_size(self) -> int | None:
        """None for our own sampler, whose saved settings have it under another name."""
        is_ours = isinstance(self._whole, IndexSampler)
        size = None if is_ours else getattr(self._whole, "batch_size", None)
        return size if type(size) is int else None

    def run(self, seed: int) -> Iterator[Any]:
        """An epoch of the user's own sampler. It may adapt to training, so it is not read ahead."""
        return samplers.run_seeded(self.sampler, self.batched, seed, at_a_time=1)

    def draw_base(self) -> int:
        """A seed from the generator that the sampler draws from. Ranks may share only that one."""
        clone = samplers.clone_sampler(self.sampler, self._dataset)
        generator = samplers.own_generator(self.sampler)
        with fork_rng(0):
            before = generator_states()
            next(iter(() if generator or clone is None else clone), None)
            python, numpy, *_ = map(ne, before, generator_states())
        if python or numpy:
            return random.getrandbits(31) if python else int(np.random.randint(2**31 - 1))
        return draw_seed(generator)

    def refuse_sharding_twice(self) -> None:
        if isinstance(self._whole, IndexSampler):
            accelerate.refuse_dealing(self._whole)

    def run_unless_alike(self, seed: int) -> Iterator[Any] | None:
        """Hold a sampler to having repeated or shuffled. If it no longer does, its batches."""
        batches = list(samplers.run_seeded(self._whole, self._has_lists, seed))
        if self.behaviour == "repeats":
            holds = repr(batches) == repr(self._first)
        else:
            holds = self._are_permuted(self._first, batches) and len(batches) in self._counts
        if holds:
            return None
        self.behaviour = "redraws"
        return iter(batches if self._dealer is None else accelerate.deal(self._dealer, batches))

    def some_members(self) -> Any:
        """Those of one batch, to try the dataset on, or None if there is no batch."""
        if self.behaviour != "redraws" or self.is_known:
            return next(iter(self.fixed), None)
        if (clone := samplers.clone_sampler(self.sampler, self._dataset)) is not None:
            return next(samplers.run_seeded(clone, self.batched, self._seed), None)
        return list(range(min(self.size, 8))) if self.batched else 0

    def order(self, epoch: int) -> Indices | None:
        """The fixed batches in a new order, if they are a partition's, which has one of its own."""
        sharding = self.sharding
        if sharding is None or sharding.split != "samples" or sharding.mode != "fixed":
            return None
        return replace(sharding.partition, mode="reordered", seed=self._seed).order(epoch)

    def partition_of(self, batches: Sequence[Any]) -> AnyPartition | None:
        """The batches as a pack describes them, unless their keys are not indices."""
        if self.sharding is not None and self.sharding.ranks()[1] == 1 and batches is self.fixed:
            whole = self.sharding.partition
            if whole.mode == "fixed" and not whole.drop_last:
                return whole
        with suppress(TypeError, ValueError):
            if self.batched:
                return ChosenPartition.of(self.size, batches, seed=self._seed)
        return None

    @cached_property
    def digest(self) -> str:
        """Of the fixed batches."""
        partition = self.partition_of(self.fixed)
        return json_digest(partition.settings() if partition else repr(list(self.fixed)))

    @property
    def dropped(self) -> int:
        """The samples that `drop_last` leaves out of the fixed batches, on this rank or on all."""
        if self._sharding is not None:
            partition = self._sharding.partition
            lost = self.size - partition.total if partition.drop_last else 0
            if self._dealer is not None and partition.drop_last and not self._dealer.split_batches:
                lost += len(partition) % self._dealer.num_processes * partition.length(0)
            return lost
        if (inner := samplers.batched_sampler(self._whole)) is None or not self._whole.drop_last:
            return 0
        return len(inner) % self._whole.batch_size

    @property
    def _has_lists(self) -> bool:
        return self.batched or self._dealer is not None

    @cached_property
    def _first(self) -> list[Any]:
        return self._asked(0)

    def _asked(self, epoch: int) -> list[Any]:
        if epoch == 0 and "_first" in vars(self):
            return self._first
        clone = samplers.clone_sampler(self._whole, self._dataset)
        sampler, batches = self._whole if clone is None else clone, []
        # A generator of its own is at that epoch only after the earlier ones.
        for number in [epoch] if self.is_known or clone is None else range(epoch + 1):
            seed = derive_seed(self._seed, number)
            # Accelerate's processes must agree, and it has yet to make their generators alike.
            alike = self._dealer is not None
            with (
                fork_rng(seed),
                samplers.seeded_generators(sampler, seed) if alike else nullcontext(),
            ):
                samplers.set_epoch(sampler, number)
                batches = samplers.listed(sampler, self._has_lists)
        return batches

    def _tried(self) -> Behaviour:
        """From two epochs of a copy."""
        count = length_of(self._whole)
        if count is None or count > 2 * self.size:  # It is no permutation, and may be too long.
            return "redraws"
        if samplers.clone_sampler(self._whole, self._dataset) is None:
            return "redraws"
        first, second = self._first, self._asked(1)
        self._counts = [len(first)] if len(first) == len(second) else range(1, 2 * self.size)
        if repr(first) == repr(second):
            return "repeats"
        is_shuffle = self._are_permuted(first, second) and not lightning.records_indices(
            self.sampler
        )
        return "shuffles" if is_shuffle else "redraws"

    def _are_permuted(self, first: list[Any], second: list[Any]) -> bool:
        one, other = (_tally(self._keys(batches)) for batches in (first, second))
        if dict.__eq__(one, other):  # Counter's own comparison is a loop in Python.
            return True
        # Under drop_last, each lacks a few of the sampler's samples.
        inner = samplers.batched_sampler(self._whole)
        return inner is not None and self._whole.drop_last and (one | other) <= self._pool

    def _keys(self, batches: list[Any]) -> Iterator[Any]:
        nested = self._has_lists or isinstance(self._whole, BatchSampler)
        return chain.from_iterable(batches) if nested else iter(batches)

    @cached_property
    def _pool(self) -> Counter[Any]:
        with fork_rng(derive_seed(self._seed, 0)):
            return _tally(samplers.clone_sampler(self._whole, self._dataset).sampler)


def has_plain_sampler(batch_sampler: Any, size: int) -> bool:
    """Whether it is what DataLoader makes of `batch_size` and `shuffle`, and has a batch."""
    inner = samplers.batched_sampler(batch_sampler)
    is_plain = samplers.is_shuffle(inner, size) or samplers.is_sequential(inner, size)
    return is_plain and len(batch_sampler) > 0


def _tally(keys: Iterable[Any]) -> Counter[Any]:
    """A key may be a list or a tensor, which does not hash by its value."""
    return Counter([key if type(key) is int else repr(key) for key in keys])


def _shard(
    kind: type[Partition], size: int, batching: Any, seed: int, rank: int, world_size: int
) -> Sharding:
    # As under DistributedSampler, `batch_size` is what one rank gets.
    width = batching.batch_size * world_size
    partition = kind(size, width, seed=seed, drop_last=batching.drop_last)
    if partition.smallest < world_size:
        partition = kind(size, num_batches=len(partition), seed=seed)
    if partition.smallest < world_size:  # Some rank must repeat a sample, with weight 0.
        return Sharding(kind(size, batching.batch_size, seed=seed), "batches", rank, world_size)
    return Sharding(partition, "samples", rank, world_size)


class _InOrder(Partition):
    def indices(self, epoch: int = 0) -> Indices:
        return np.arange(self.size)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"shuffle": False}


class _Spans(Sequence[list[int]]):
    """A rank's batches, without a Python integer for every sample."""

    def __init__(self, sharding: Sharding, epoch: int) -> None:
        self._indices = sharding.partition.indices(epoch)
        self._spans = list(sharding.spans(epoch, 0))

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, number: Any) -> Any:
        return self._indices[slice(*self._spans[number])].tolist()
