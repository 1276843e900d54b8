"""What a DataLoader's sampler does from epoch to epoch, and the fixed batches that replace it."""

import copy
import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from operator import ne
from typing import Any, Literal

import numpy as np
from torch.utils.data import BatchSampler, DataLoader

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.loading import samplers
from fmgd_torch.loading.batches import BatchIndices
from fmgd_torch.loading.cloning import clone_sampler
from fmgd_torch.partition import Indices, Partition
from fmgd_torch.sampler import IndexSampler, sharding_of
from fmgd_torch.sharding import Sharding
from fmgd_torch.utils.checks import length_of
from fmgd_torch.utils.seeding import derive_seed, draw_seed, fork_rng, generator_states

# A sampler "repeats" the same batches in every epoch, "shuffles" the same samples into other
# batches, or "redraws" other samples.
Behaviour = Literal["repeats", "shuffles", "redraws"]


class Sampling:
    """A loader's sampler, with its behaviour and the batches that it gives under our seed.

    Args:
        ranks: Shard a loader that has no sampler of its own, as this rank of so many.
        whole: The batch sampler of all ranks, if the loader's own takes a share of its batches. A
            subclass must then say which share.
        must_run: Whether something relies on the sampler's being run, so that its shuffle cannot
            be replaced by fixed batches.

    Attributes:
        sampler: What yields the indices of each batch.
        sharding: Where the batches are those of a `FixedPartitionSampler`, how ranks divide them.
        rank: This process's place among those that divide the data, if the sampler tells.
        is_known: Whether the sampler is of a class whose epochs need not be run to be known.
    """

    def __init__(
        self,
        loader: DataLoader[Any],
        seed: int,
        ranks: tuple[int, int],
        *,
        whole: Any = None,
        must_run: bool = False,
    ) -> None:
        self.batched = loader.batch_sampler is not None
        self.sampler: Any = loader.batch_sampler if self.batched else loader.sampler
        self._dataset, self._seed = loader.dataset, seed
        self.size: int = len(loader.dataset)  # type: ignore[arg-type]
        self._whole: Any = self.sampler if whole is None else whole
        inner = samplers.batched_sampler(self._whole)
        self._sharding: Sharding | None = None
        self.rank: int | None = None
        self.is_known, self.is_sharded = True, False
        self.behaviour: Behaviour
        if isinstance(self._whole, IndexSampler):
            self._sharding, self.is_sharded = sharding_of(self._whole), True
            self.behaviour = "redraws" if self._sharding.mode == "replacement" else "shuffles"
        elif samplers.is_distributed(inner):
            self.behaviour = "shuffles" if inner.shuffle else "repeats"
            self.rank, self.is_sharded = inner.rank, True
        elif has_plain_sampler(self._whole, self.size):
            shuffles = samplers.is_shuffle(inner, self.size)
            self.behaviour, self.rank = "shuffles" if shuffles else "repeats", 0
            if shuffles or ranks[1] > 1:
                kind = Partition if shuffles else _InOrder
                self._sharding = _shard(kind, self.size, self._whole, seed, *ranks)
                self.is_sharded = ranks[1] > 1
        else:
            self.is_known, self.behaviour = False, self._observed_behaviour(must_run)
        self.sharding = self._sharding
        if self.sharding is not None and whole is None:
            self.rank = self.sharding.ranks()[0]

    @property
    def count(self) -> int | None:
        """The number of this rank's batches in an epoch."""
        if self.sharding is not None:
            return len(self.sharding)
        is_listed = not self.is_known and self.behaviour != "redraws"
        return len(self.fixed) if is_listed else length_of(self.sampler)

    @cached_property
    def fixed(self) -> Sequence[BatchIndices]:
        """This rank's fixed batches."""
        return self.draw(0)

    def draw(self, epoch: int) -> Sequence[BatchIndices]:
        """The batches of that epoch, as a function of the seed. The user's sampler is not moved."""
        if self._sharding is None:
            return self._own_share(self._listed(epoch) if epoch else self._first)
        sharding = self._sharding
        if not isinstance(self._whole, IndexSampler):
            sharding = copy.copy(sharding)
            sharding.partition = replace(sharding.partition, mode="shuffled")
        return self._own_share(_Spans(sharding, epoch))

    @property
    def batch_size(self) -> int | None:
        """The batch size, or None for our own sampler, which saves it under another name."""
        is_ours = isinstance(self._whole, IndexSampler)
        size = None if is_ours else getattr(self._whole, "batch_size", None)
        return size if type(size) is int else None

    def run(self, seed: int) -> Iterator[BatchIndices]:
        """An epoch of the user's own sampler. It may adapt to training, so it is not read ahead."""
        return samplers.run_seeded(self.sampler, self.batched, seed, at_a_time=1)

    def draw_base(self) -> int:
        """A seed from the generator that the sampler draws from.

        A script may seed only that generator alike on all ranks, and rely on their agreeing.
        """
        clone = clone_sampler(self.sampler, self._dataset)
        generator = samplers.own_generator(self.sampler)
        with fork_rng(0):
            before = generator_states()
            next(iter(() if generator or clone is None else clone), None)
            python, numpy, *_ = map(ne, before, generator_states())
        if python or numpy:
            return random.getrandbits(31) if python else int(np.random.randint(2**31 - 1))
        return draw_seed(generator)

    def run_unless_alike(self, seed: int) -> Sequence[BatchIndices] | None:
        """Run the sampler for an epoch. Return its batches, or None if it behaves as it did."""
        batches = list(samplers.run_seeded(self._whole, self.batched, seed))
        if self.behaviour == "repeats":
            is_alike = repr(batches) == repr(self._first)
        else:
            is_alike = self._are_permuted(self._first, batches) and len(batches) in self._counts
        if is_alike:
            return None
        self.behaviour = "redraws"
        return self._own_share(batches)

    def some_indices(self) -> BatchIndices | None:
        """Return one batch's indices to try the dataset on, or None if there is no batch."""
        if self.behaviour != "redraws" or self.is_known:
            return next(iter(self.fixed), None)
        if (clone := clone_sampler(self.sampler, self._dataset)) is not None:
            return next(samplers.run_seeded(clone, self.batched, self._seed), None)
        return list(range(min(self.size, 8))) if self.batched else 0

    def order(self, epoch: int) -> Indices | None:
        """The order in which a `FixedPartitionSampler` visits the batches, if they are its own."""
        sharding = self.sharding
        if sharding is None or sharding.split != "samples" or sharding.mode != "fixed":
            return None
        return replace(sharding.partition, mode="reordered", seed=self._seed).order(epoch)

    def partition_of(self, batches: Sequence[BatchIndices]) -> AnyPartition | None:
        """The batches as a pack describes them, or None if their keys are not whole numbers."""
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
        """A digest of the fixed batches' indices."""
        partition = self.partition_of(self.fixed)
        return json_digest(partition.settings() if partition else repr(list(self.fixed)))

    @property
    def dropped(self) -> int:
        """The samples that `drop_last` leaves out of the fixed batches, on this rank or on all."""
        if self._sharding is not None:
            partition = self._sharding.partition
            return self.size - partition.total if partition.drop_last else 0
        if (inner := samplers.batched_sampler(self._whole)) is None or not self._whole.drop_last:
            return 0
        return len(inner) % self._whole.batch_size

    def _own_share(self, batches: Sequence[BatchIndices]) -> Sequence[BatchIndices]:
        """This rank's part of the `whole` sampler's batches."""
        return batches

    def _alike_on_all_ranks(self, sampler: Any, seed: int) -> AbstractContextManager[None]:
        """Whatever else it takes for the `whole` sampler to give every rank the same batches."""
        return nullcontext()

    @cached_property
    def _first(self) -> list[BatchIndices]:
        return self._listed(0)

    def _listed(self, epoch: int) -> list[BatchIndices]:
        """That epoch's batches, from a copy of the sampler if one can be made."""
        clone = clone_sampler(self._whole, self._dataset)
        sampler, batches = self._whole if clone is None else clone, []
        # An unknown sampler may have its own random generator, whose state depends on the earlier
        # epochs. So the copy runs through those epochs first.
        for number in [epoch] if self.is_known or clone is None else range(epoch + 1):
            seed = derive_seed(self._seed, number)
            with fork_rng(seed), self._alike_on_all_ranks(sampler, seed):
                samplers.set_epoch(samplers.nested_samplers(sampler), number)
                batches = samplers.listed(sampler, self.batched)
        return batches

    def _observed_behaviour(self, must_run: bool) -> Behaviour:
        """Classify the sampler by running a copy of it for two epochs."""
        count = length_of(self._whole)
        # In three cases the sampler is not run, and is assumed to pick other samples in each epoch.
        # Without a length it may be endless. With far more batches than there are samples, it is no
        # plain shuffle and could be slow to list. And if it cannot be copied, running it would
        # change the state of the user's own sampler.
        if (
            count is None
            or count > 2 * self.size
            or clone_sampler(self._whole, self._dataset) is None
        ):
            return "redraws"
        first, second = self._first, self._listed(1)
        self._counts = [len(first)] if len(first) == len(second) else range(1, 2 * self.size)
        if repr(first) == repr(second):
            return "repeats"
        return "shuffles" if self._are_permuted(first, second) and not must_run else "redraws"

    def _are_permuted(self, first: list[BatchIndices], second: list[BatchIndices]) -> bool:
        is_nested = self.batched or isinstance(self._whole, BatchSampler)
        one, other = (_tally(chain.from_iterable(x) if is_nested else x) for x in (first, second))
        if dict.__eq__(one, other):  # Counter's own comparison is a slow loop in Python.
            return True
        # `drop_last` drops different samples in each epoch, so two shuffles need not hold the same
        # ones. It is then enough that both epochs' samples are among `_all_samples`, which is one
        # full pass of the sampler before batching.
        inner = samplers.batched_sampler(self._whole)
        return inner is not None and self._whole.drop_last and (one | other) <= self._all_samples

    @cached_property
    def _all_samples(self) -> Counter[Any]:
        with fork_rng(derive_seed(self._seed, 0)):
            return _tally(clone_sampler(self._whole, self._dataset).sampler)


def has_plain_sampler(batch_sampler: Any, size: int) -> bool:
    """Whether it is what DataLoader makes of `batch_size` and `shuffle`, and has a batch."""
    inner = samplers.batched_sampler(batch_sampler)
    is_plain = samplers.is_shuffle(inner, size) or samplers.is_sequential(inner, size)
    return is_plain and len(batch_sampler) > 0


def _tally(keys: Iterable[Any]) -> Counter[Any]:
    """A key may be a list or a tensor, which does not hash by its value, so its text is counted."""
    return Counter([key if type(key) is int else repr(key) for key in keys])


def _shard(
    kind: type[Partition], size: int, batching: Any, seed: int, rank: int, world_size: int
) -> Sharding:
    # As under DistributedSampler, `batch_size` is what one rank gets.
    width = batching.batch_size * world_size
    partition = kind(size, width, seed=seed, drop_last=batching.drop_last)
    if partition.smallest < world_size:
        partition = kind(size, num_batches=len(partition), seed=seed)
    # If some batch is still too small to give every rank a sample, the ranks take whole batches in
    # turn. A rank with none left in the last step repeats an earlier one, whose `loss_weight` is 0.
    if partition.smallest < world_size:
        return Sharding(kind(size, batching.batch_size, seed=seed), "batches", rank, world_size)
    return Sharding(partition, "samples", rank, world_size)


class _InOrder(Partition):
    """A partition that keeps the samples in the dataset's order."""

    def indices(self, epoch: int = 0) -> Indices:
        return np.arange(self.size)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"shuffle": False}


class _Spans(Sequence[list[int]]):
    """A rank's batches as slices of one array, which spares a Python integer for every sample."""

    def __init__(self, sharding: Sharding, epoch: int) -> None:
        self._indices = sharding.partition.indices(epoch)
        self._spans = list(sharding.spans(epoch, 0))

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, number: Any) -> Any:
        return self._indices[slice(*self._spans[number])].tolist()
