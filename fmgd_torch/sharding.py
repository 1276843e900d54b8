"""Which samples each rank gets at each step of distributed training."""

from collections.abc import Iterator
from typing import Any, Literal, get_args

import numpy as np

from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.partition import Indices, Mode, Partition
from fmgd_torch.utils.checks import one_of, whole_number
from fmgd_torch.utils.ranks import current_ranks

Split = Literal["samples", "batches"]


class Sharding:
    """Divides a partition among ranks, which take a slice of each batch or whole ones in turn."""

    def __init__(
        self,
        partition: AnyPartition,
        split: Split = "samples",
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        self.partition, self.split = partition, one_of("split", split, get_args(Split))
        self._given_ranks = checked_ranks(rank, world_size)
        self._last_order: tuple[int, Indices] | None = None
        self.ranks()

    def __len__(self) -> int:
        """The steps in an epoch, the same on every rank."""
        return -(-len(self.partition) // self._batches_in_a_step())

    @property
    def mode(self) -> Mode:
        return self.partition.mode

    @property
    def fixes_order(self) -> bool:
        return self.mode == "fixed"

    @property
    def steps(self) -> int:
        return len(self)

    def set_partition(self, partition: AnyPartition) -> None:
        self.partition, self._last_order = partition, None

    def ranks(self) -> tuple[int, int]:
        # The ranks are looked up on every call, because frameworks start the process group after
        # the loader is built.
        rank, world_size = self._given_ranks or current_ranks()
        if self.split == "samples" and self.partition.smallest < world_size:
            raise _too_small(self.partition, world_size)
        return rank, world_size

    def settings(self) -> dict[str, Any]:
        if self.split == "samples":
            return self.partition.settings()
        return {**self.partition.settings(), "split": self.split, "world_size": self.ranks()[1]}

    def batches(self, epoch: int) -> Indices:
        """The batch that this rank visits at each step. With none left, it repeats an early one."""
        order = self.partition.order(epoch)
        if self.split == "samples":
            return order
        rank, world_size = self.ranks()
        return order[np.arange(rank, len(self) * world_size, world_size) % len(order)]

    def spans(self, epoch: int, first_step: int) -> Iterator[tuple[int, int]]:
        """For each step, where this rank's samples stand in the epoch's indices."""
        rank, world_size = self.ranks() if self.split == "samples" else (0, 1)
        batches = self.batches(epoch)[first_step:]
        # The batches are converted in chunks, so that few Python integers are in memory at once.
        for low in range(0, len(batches), 1024):
            piece = batches[low : low + 1024].astype(np.int64)
            firsts = self.partition.starts(piece)
            starts, stops = slice_of(self.partition.starts(piece + 1) - firsts, rank, world_size)
            yield from zip((firsts + starts).tolist(), (firsts + stops).tolist(), strict=True)

    def largest_share(self) -> int:
        """The most samples that any rank gets in a step."""
        largest = int(np.diff(self.partition.starts(np.arange(len(self.partition) + 1))).max())
        return -(-largest // self.ranks()[1]) if self.split == "samples" else largest

    def loss_weight(self, epoch: int, step: int, equal_samples: bool = False) -> float:
        """This rank's samples over the mean of all ranks', in this step or in the whole epoch."""
        (rank, world_size), count = self.ranks(), self._batches_in_a_step()
        batches = self._order(epoch)[step * count : (step + 1) * count].tolist()
        lengths = [self.partition.length(batch) for batch in batches]
        if self.split == "samples":
            start, stop = slice_of(lengths[0], rank, world_size)
            own = stop - start
        else:
            own = lengths[rank] if rank < len(lengths) else 0
        samples = self.partition.total / len(self) if equal_samples else sum(lengths)
        return own * world_size / samples

    def _batches_in_a_step(self) -> int:
        return self.ranks()[1] if self.split == "batches" else 1

    def _order(self, epoch: int) -> Indices:
        if self._last_order is None or self._last_order[0] != epoch:
            self._last_order = epoch, self.partition.order(epoch)
        return self._last_order[1]


def slice_of(length: Any, rank: int, world_size: int) -> tuple[Any, Any]:
    """Where a rank's slice of a batch starts and stops. `length` may be an array."""
    return length * rank // world_size, length * (rank + 1) // world_size


def _too_small(partition: AnyPartition, world_size: int) -> ValueError:
    fault = f"has {partition.smallest} sample(s), too few for {world_size} ranks."
    if not isinstance(partition, Partition):
        return ValueError(f"A batch {fault} Give ranks whole batches with split='batches'.")
    even = max(1, partition.size // max(world_size, partition.length(0)))
    return ValueError(
        f"The last batch {fault} Split evenly with num_batches={even}, use another batch_size or "
        "drop_last, or give ranks whole batches with split='batches'."
    )


def checked_ranks(rank: int | None, world_size: int | None) -> tuple[int, int] | None:
    if rank is None and world_size is None:
        return None
    if rank is None and world_size == 1:
        rank = 0
    if rank is None or world_size is None:
        raise ValueError(f"Give both of rank={rank} and world_size={world_size}, or neither.")
    rank, world_size = whole_number("rank", rank, minimum=0), whole_number("world_size", world_size)
    if rank >= world_size:
        raise ValueError(f"rank={rank} must be below world_size={world_size}; ranks count from 0.")
    return rank, world_size
