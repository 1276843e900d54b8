"""Partitions given as explicit lists of batches, and building a partition of either kind."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar

import numpy as np
from xxhash import xxh3_64

from fmgd_torch.partition import ORDER, Indices, Mode, Partition, random_stream
from fmgd_torch.utils.checks import one_of, quoted, whole_number
from fmgd_torch.warnings import CoverageWarning, warn

Batches = Iterable[Sequence[int]]


@dataclass(frozen=True, eq=False)
class ChosenPartition:
    """Explicitly listed batches, of any sizes, with the same methods as `Partition`.

    Attributes:
        size: The length of the dataset.
        bounds: Where each batch starts in `members`, and where the last one ends.
        members: The samples of all batches, end to end. None stands for 0, 1, 2, …
    """

    size: int
    bounds: Indices
    members: Indices | None = None
    mode: Mode = "fixed"
    seed: int = 0

    batch_size: ClassVar[None] = None
    drop_last: ClassVar[bool] = False
    keeps_batches: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.mode in ("shuffled", "replacement"):
            raise ValueError(
                f"mode={self.mode!r} draws new batches every epoch, so it cannot keep chosen ones. "
                "Use mode='fixed' or 'reordered', or give batch_size in place of batches."
            )
        object.__setattr__(self, "mode", one_of("mode", self.mode, ("fixed", "reordered")))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, minimum=0))
        object.__setattr__(self, "size", whole_number("The number of samples", self.size))
        object.__setattr__(self, "bounds", np.asarray(self.bounds, np.int64))

    @classmethod
    def of(
        cls, size: int, batches: Batches, mode: Mode = "fixed", seed: int = 0
    ) -> "ChosenPartition":
        """Build a partition from lists of indices, which are checked and copied."""
        lists = [_as_list(batch, number) for number, batch in enumerate(batches)]
        if not lists:
            raise ValueError("batches is empty. Give at least one list of indices.")
        bounds = np.cumsum([0, *map(len, lists)])
        members = np.fromiter(chain.from_iterable(lists), np.int64, bounds[-1])
        partition = cls(size, bounds, members, mode, seed)
        if len(outside := np.flatnonzero((members < 0) | (members >= size))):
            raise ValueError(
                f"batches[{partition.batch_at(outside[0])}] has the index {members[outside[0]]}, "
                f"but the dataset's run from 0 to {size - 1}. Make the batches from this dataset."
            )
        return partition

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChosenPartition) and self.settings() == other.settings()

    @property
    def num_batches(self) -> int:
        return len(self)

    @property
    def total(self) -> int:
        return int(self.bounds[-1])

    @cached_property
    def smallest(self) -> int:
        return int(np.diff(self.bounds).min())

    def start(self, batch: int) -> int:
        return int(self.bounds[batch])

    def starts(self, batches: Indices) -> Indices:
        return self.bounds[np.minimum(batches, len(self))]

    def batch_at(self, positions: Indices | int) -> Any:
        return np.searchsorted(self.bounds, positions, "right") - 1

    def length(self, batch: int) -> int:
        return self.start(batch + 1) - self.start(batch)

    def indices(self, epoch: int = 0) -> Indices:
        return np.arange(self.total) if self.members is None else self.members

    def positions(self) -> Indices:
        """Where each sample stands in `indices()`, or -1 if it is left out."""
        positions = np.full(self.size, -1)
        positions[self.indices()] = np.arange(self.total)
        return positions

    def order(self, epoch: int = 0) -> Indices:
        return any_order(len(self), self.mode, self.seed, epoch)

    def settings(self) -> dict[str, Any]:
        return {"size": self.size, "batches": self._digest, "mode": self.mode, "seed": self.seed}

    def describe(self) -> str:
        return f"{len(self)} chosen batches"

    @cached_property
    def _digest(self) -> str:
        digest = xxh3_64(np.ascontiguousarray(self.bounds, "<i8").data)
        for first in range(0, self.total, step := 1 << 20):
            stop = min(first + step, self.total)
            piece = np.arange(first, stop) if self.members is None else self.members[first:stop]
            digest.update(np.ascontiguousarray(piece, "<i8").data)
        return f"{len(self)} chosen, {digest.hexdigest()}"


AnyPartition = Partition | ChosenPartition


def any_order(count: int, mode: Mode, seed: int, epoch: int) -> Indices:
    """The order of an epoch in which all batches may trade places, whatever their size."""
    order = np.arange(count)
    if mode == "reordered":
        random_stream(seed, ORDER, epoch).shuffle(order)
    return order


def make_partition(
    size: int,
    batch_size: int | None = None,
    num_batches: int | None = None,
    batches: Batches | None = None,
    mode: Mode = "fixed",
    seed: int = 0,
    drop_last: bool = False,
) -> AnyPartition:
    """The partition that a user's arguments ask for."""
    if batches is None:
        return Partition(size, batch_size, num_batches, mode, seed, drop_last)
    if batch_size is not None or num_batches is not None or drop_last:
        raise ValueError(
            f"batches says what every batch holds, so batch_size={batch_size}, "
            f"num_batches={num_batches} and drop_last={drop_last} cannot apply. Leave them out."
        )
    return ChosenPartition.of(size, batches, mode, seed)


def warn_if_unfair(partition: AnyPartition) -> None:
    """Warn if every epoch leaves out or repeats the same samples, or ends in a batch of one."""
    drawn = isinstance(partition, Partition)
    if advice := _on_short_batch(partition) if drawn else _on_coverage(partition):
        warn(advice, CoverageWarning)


def _as_list(batch: Any, number: int) -> Sequence[int]:
    items = batch.tolist() if hasattr(batch, "tolist") else batch
    if not isinstance(items, Iterable):
        raise TypeError(
            f"batches[{number}] is {quoted(items)}. Give a list of indices for each batch."
        )
    items = items if isinstance(items, list) else list(items)
    if not items:
        raise ValueError(f"batches[{number}] is empty. Leave it out.")
    if set(map(type, items)) != {int}:
        name = f"An index in batches[{number}]"
        items = [whole_number(name, index, minimum=0) for index in items]
    return items


def _on_coverage(partition: AnyPartition) -> str | None:
    counts = np.bincount(partition.indices(), minlength=partition.size)
    faults = [
        f"{verb} {len(samples)} of {partition.size} samples (the first is {samples[0]})"
        for verb, wrong in (("leave out", counts == 0), ("repeat", counts > 1))
        if len(samples := np.flatnonzero(wrong))
    ]
    if not faults:
        return None
    return (
        f"These batches {' and '.join(faults)}, in every epoch. Unless that is meant, put each "
        "index in exactly one batch."
    )


def _on_short_batch(partition: AnyPartition) -> str | None:
    if partition.batch_size is None:
        return None
    full_batches, left_over = divmod(partition.size, partition.batch_size)
    remedy = f"Give FixedPartitionSampler or pack num_batches={full_batches} to spread them evenly."
    if left_over and partition.drop_last and partition.keeps_batches:
        return (
            f"drop_last hides the same {left_over} of {partition.size} samples in every epoch, "
            f"because the partition is fixed. {remedy}"
        )
    if left_over == 1 and full_batches and not partition.drop_last:
        return (
            f"{partition.size} samples in batches of {partition.batch_size} leave a last batch of "
            f"one, which gets a whole step and which BatchNorm cannot train on. {remedy}"
        )
    return None
