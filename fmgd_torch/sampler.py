"""The partition as a batch sampler for DataLoader."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import asdict
from typing import Any, Self, TypeVar

import torch.distributed as dist
from torch.utils.data import Sampler

from fmgd_torch.checks import differences, whole_number
from fmgd_torch.frameworks import refuse_accelerate_sharding
from fmgd_torch.partition import Indices, Mode, Partition

Batch = TypeVar("Batch")


class FixedPartitionSampler(Sampler[list[int]]):
    """Splits a data set into batches. Pass it to DataLoader as `batch_sampler=`.

    Each pass over it is the next epoch; `set_epoch` is needed only to jump.

    Args:
        dataset: A map-style dataset, or its length.
        batch_size: The samples in a batch, over all ranks. A short batch comes last.
        num_batches: Instead of `batch_size`: this many batches, whose sizes differ by one at most.
        mode: `"fixed"` is FMGD: the same batches in the same order. `"reordered"` visits the same
            batches in a new order each epoch. `"shuffled"` is sFMGD: new batches each epoch.
            `"replacement"` is SMGD: samples are drawn with replacement.
        seed: Decides the batches. Give all ranks the same one.
        drop_last: Leave out the short batch.
        rank: Which slice of every batch to yield.
        world_size: Into how many slices to cut every batch. Without these two, they come from
            `torch.distributed` whenever it is initialised.

    >>> sampler = FixedPartitionSampler(6, batch_size=3, seed=0)
    >>> list(sampler) == list(sampler)
    True
    >>> [len(batch) for batch in FixedPartitionSampler(10, num_batches=3)]
    [4, 3, 3]
    """

    # Keep `batch_size` and `drop_last` off this class: Lightning rebuilds a batch sampler that
    # has both, without its seed and mode.

    def __init__(
        self,
        dataset: Sized | int,
        batch_size: int | None = None,
        *,
        num_batches: int | None = None,
        mode: Mode = "fixed",
        seed: int = 0,
        drop_last: bool = False,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        self._partition = Partition(
            size_of(dataset), batch_size, num_batches, mode, seed, drop_last
        )
        self._given_ranks = _checked_ranks(rank, world_size)
        self._ranks()
        _warn_of_short_batch(self._partition)
        self._fixed_indices: Indices | None = None
        self._epoch = 0
        self._next_batch = 0
        self._restored = False
        # The number of the pass that may move the position; older passes are abandoned.
        self._pass = 0
        self._in_pass = False
        self._overruled_pass: int | None = None

    def __len__(self) -> int:
        return len(self._partition)

    def __iter__(self) -> Iterator[list[int]]:
        return self._pass_over(self._batches)

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        """Make the next pass run `epoch` from step `start_batch`; both count from 0.

        A position just restored by `load_state_dict` is kept if it is in this epoch.
        """
        epoch = whole_number("epoch", epoch, minimum=0)
        start_batch = self._checked_step("start_batch", start_batch, len(self))
        if self._in_pass and epoch != self._epoch and self._partition.mode != "fixed":
            self._overruled_pass = self._pass
        if not (self._restored and epoch == self._epoch and start_batch == 0):
            self._move_to(epoch, start_batch)

    def state_dict(self) -> dict[str, Any]:
        """The settings and the position, in plain Python types, the same on every rank.

        A stock DataLoader with workers reads ahead of training. To save in mid-epoch under one,
        use torchdata's StatefulDataLoader, or count steps and resume with `set_epoch`.
        """
        return {**self._settings(), "epoch": self._epoch, "next_batch": self._next_batch}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue where the state was saved, on any number of ranks."""
        settings = self._settings()
        if changed := differences({key: state_dict.get(key) for key in settings}, settings):
            raise ValueError(
                f"This state is from another partition: {changed}. "
                "Use the saved settings, or start afresh."
            )
        self._move_to(
            whole_number("epoch", state_dict["epoch"], minimum=0),
            self._checked_step("next_batch", state_dict["next_batch"], len(self)),
        )
        self._restored = True

    def loss_weight(self, step: int) -> float:
        """The factor on this rank's mean loss that makes DDP's gradient the whole batch's.

        DDP weighs ranks equally, but their shares of a batch can differ by one sample.

        Args:
            step: The batch's place in its epoch, from 0.
        """
        length = self._partition.length(self._checked_step("step", step, len(self) - 1))
        rank, world_size = self._ranks()
        start, stop = share_of(length, rank, world_size)
        return (stop - start) * world_size / length

    def batch_order(self, epoch: int) -> list[int]:
        """Which fixed batch each step of `epoch` visits, for `FMGD.step(batch_index=)`."""
        if not self._partition.keeps_batches:
            raise ValueError(
                f"mode={self._partition.mode!r} draws new batches every epoch, so they have no "
                "index. Use mode='fixed' or 'reordered'."
            )
        return self._partition.order(whole_number("epoch", epoch, minimum=0)).tolist()

    @property
    def sampler(self) -> Self:
        """Itself: Lightning calls `set_epoch` on `batch_sampler.sampler` only."""
        return self

    def _settings(self) -> dict[str, Any]:
        return asdict(self._partition)

    def _pass_over(self, batches: Callable[[int, int], Iterable[Batch]]) -> Iterator[Batch]:
        """Yield `batches(epoch, first_step)`, and keep the position up to date.

        Nothing happens before the first `next`: DataLoader makes an iterator that it never starts.
        """
        refuse_accelerate_sharding()
        if self._in_pass:  # The last pass was abandoned, or stopped on its last batch.
            self._move_to(self._epoch + 1, 0)
        epoch, first_step = self._epoch, self._next_batch
        self._move_to(epoch, first_step)
        self._in_pass, this_pass = True, self._pass
        for step, batch in enumerate(batches(epoch, first_step), first_step + 1):
            if this_pass == self._pass:
                self._next_batch = step
            elif this_pass == self._overruled_pass:
                raise RuntimeError(
                    f"set_epoch was called after the loader had begun to read epoch {epoch}, so "
                    "these batches are from the wrong epoch. Call it before iterating. When "
                    "resuming under Lightning, call sampler.set_epoch(self.global_step // "
                    "len(sampler)) in train_dataloader()."
                )
            yield batch
        if this_pass == self._pass:
            self._move_to(epoch + 1, 0)

    def _batches(self, epoch: int, first_step: int) -> Iterator[list[int]]:
        indices = self._indices(epoch)
        return (indices[start:stop].tolist() for start, stop in self._spans(epoch, first_step))

    def _move_to(self, epoch: int, next_batch: int) -> None:
        self._epoch, self._next_batch = epoch, next_batch
        self._in_pass = self._restored = False
        self._pass += 1

    def _indices(self, epoch: int) -> Indices:
        if not self._partition.keeps_batches:
            return self._partition.indices(epoch)
        if self._fixed_indices is None:
            self._fixed_indices = self._partition.indices()
        return self._fixed_indices

    def _spans(self, epoch: int, first_step: int) -> Iterator[tuple[int, int]]:
        """For each step, where this rank's samples stand in the epoch's indices."""
        partition = self._partition
        rank, world_size = self._ranks()
        for batch in map(int, partition.order(epoch)[first_step:]):
            first = partition.start(batch)
            start, stop = share_of(partition.start(batch + 1) - first, rank, world_size)
            yield first + start, first + stop

    def _ranks(self) -> tuple[int, int]:
        # Asked anew each time: frameworks start the process group after the loader is built.
        rank, world_size = self._given_ranks or current_ranks()
        smallest = self._partition.length(len(self) - 1)
        if smallest < world_size:
            even = max(1, self._partition.size // max(world_size, self._partition.length(0)))
            raise ValueError(
                f"The last batch has {smallest} sample(s), too few for {world_size} ranks. "
                f"Split evenly with num_batches={even}, or use another batch_size or drop_last."
            )
        return rank, world_size

    def _checked_step(self, name: str, step: int, largest: int) -> int:
        if whole_number(name, step, minimum=0) > largest:
            raise ValueError(f"{name}={step} is past the end of an epoch of {len(self)} batches.")
        return int(step)


def current_ranks() -> tuple[int, int]:
    """This process's rank and the number of processes."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def size_of(dataset: Sized | int) -> int:
    if isinstance(dataset, Sampler):
        raise TypeError(
            f"Expected a dataset or its length, not a {type(dataset).__name__}, whose indices "
            "would be ignored. To use part of a dataset, pass a torch.utils.data.Subset."
        )
    if isinstance(dataset, Sized):
        return len(dataset)
    if hasattr(dataset, "__index__"):
        return dataset
    raise TypeError(
        f"Expected a map-style dataset or its length, but {type(dataset).__name__} has no len()."
    )


def _warn_of_short_batch(partition: Partition) -> None:
    if partition.batch_size is None:
        return
    full_batches, left_over = divmod(partition.size, partition.batch_size)
    remedy = f"Use num_batches={full_batches} instead of batch_size to spread them evenly."
    if left_over and partition.drop_last and partition.keeps_batches:
        warnings.warn(
            f"drop_last hides the same {left_over} of {partition.size} samples in every epoch, "
            f"because the partition is fixed. {remedy}",
            stacklevel=3,
        )
    elif left_over == 1 and full_batches and not partition.drop_last:
        warnings.warn(
            f"{partition.size} samples in batches of {partition.batch_size} leave a last batch of "
            f"one, which gets a whole step and which BatchNorm cannot train on. {remedy}",
            stacklevel=3,
        )


def share_of(length: int, rank: int, world_size: int) -> tuple[int, int]:
    """Where a rank's slice of a batch starts and stops."""
    return length * rank // world_size, length * (rank + 1) // world_size


def _checked_ranks(rank: int | None, world_size: int | None) -> tuple[int, int] | None:
    if rank is None and world_size is None:
        return None
    if rank is None or world_size is None:
        raise ValueError(f"Give both of rank={rank} and world_size={world_size}, or neither.")
    rank, world_size = whole_number("rank", rank, minimum=0), whole_number("world_size", world_size)
    if rank >= world_size:
        raise ValueError(f"rank={rank} must be below world_size={world_size}; ranks count from 0.")
    return rank, world_size
