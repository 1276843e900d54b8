"""The partition as a batch sampler for DataLoader."""

from collections.abc import Iterator, Mapping, Sized
from typing import Any, Self

from torch.utils.data import Sampler

from fmgd_torch.chosen_partition import AnyPartition, Batches, make_partition, warn_if_unfair
from fmgd_torch.integrations import accelerate, lightning
from fmgd_torch.integrations.callers import is_being_batched, starting_loader
from fmgd_torch.partition import Indices, Mode
from fmgd_torch.position import Position
from fmgd_torch.sharding import Sharding, Split
from fmgd_torch.utils.checks import whole_number
from fmgd_torch.warnings import CoverageWarning, warn
from fmgd_torch.worker_draws import warn_if_draws_repeat


class IndexSampler(Sampler[list[int]]):
    """Yields this rank's indices for each step. A loader may share its `Position`."""

    # Do not give this class a `drop_last` attribute. Lightning rebuilds any batch sampler that has
    # both `drop_last` and `batch_size`, and the rebuilt one would lose its seed and mode.

    _has_checked_workers = False

    def __init__(self, sharding: Sharding, position: Position) -> None:
        self._sharding, self._position = sharding, position
        self._fixed_indices: Indices | None = None

    def __len__(self) -> int:
        return len(self._sharding)

    def __iter__(self) -> Iterator[list[int]]:
        accelerate.refuse_sharding_twice(self)
        if not self._position.has_run and is_being_batched(self):
            warn(
                "FixedPartitionSampler yields whole batches, and this DataLoader stacks them into "
                "batches of batches. Write DataLoader(dataset, batch_sampler=sampler), with no "
                "batch_size."
            )
        unchecked = self._sharding.mode == "fixed" and not self._has_checked_workers
        if unchecked and (loader := starting_loader(self)) is not None:
            self._has_checked_workers = True
            warn_if_draws_repeat(loader)
        if (
            self._position.is_new
            and (resumed := lightning.trainers_position(self))
            and any(resumed)
        ):
            self.set_epoch(*resumed)
        yield from self._position.run(self._batches)

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        """Make the next pass run `epoch` from step `start_batch`; both count from 0.

        A position just restored by `load_state_dict` is kept if it is in this epoch.
        """
        if not lightning.overrule_set_epoch(self._position):
            self._position.set_epoch(epoch, start_batch)

    def state_dict(self) -> dict[str, Any]:
        """The settings and the position, in plain Python types, the same on every rank.

        A stock DataLoader with workers reads ahead of training. To save in mid-epoch under one,
        use torchdata's StatefulDataLoader, or count steps and resume with `set_epoch`.
        """
        return self._position.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue where the state was saved, on any number of ranks.

        With `split="batches"`, that number can change only between epochs.
        """
        self._position.load_state_dict(state_dict)

    def loss_weight(self, step: int, *, equal_samples: bool = False) -> float:
        """The factor on this rank's mean loss that makes DDP's gradient the whole step's.

        DDP weighs ranks equally, but their shares of a step can differ. A rank that only repeats
        a batch, to keep in step, gets 0.

        Args:
            step: The batch's place in the running epoch, from 0.
            equal_samples: Also scale by the step's samples over the mean step's, so that the
                epoch weighs all samples equally however uneven its batches are.
        """
        if whole_number("step", step, minimum=0) >= len(self):
            raise ValueError(f"step={step} is past the end of an epoch of {len(self)} batches.")
        return self._sharding.loss_weight(self._position.running_epoch, int(step), equal_samples)

    def batch_order(self, epoch: int) -> list[int]:
        """Which fixed batch each step of `epoch` visits, for `FMGD.step(batch_index=)`."""
        if not self._sharding.partition.keeps_batches:
            raise ValueError(
                f"mode={self._sharding.mode!r} draws new batches every epoch, so they have no "
                "index. Use mode='fixed' or 'reordered'."
            )
        return self._sharding.batches(whole_number("epoch", epoch, minimum=0)).tolist()

    @property
    def batch_size(self) -> int:
        """The number of samples in the largest batch that a rank gets."""
        if accelerate.is_counting_padding():
            raise AttributeError("These batches have no padding for Accelerate to cut off.")
        return self._sharding.largest_share()

    @property
    def sampler(self) -> Self:
        """The sampler itself, since Lightning calls `set_epoch` on `batch_sampler.sampler` only."""
        return self

    def _batches(self, epoch: int, first_step: int) -> Iterator[list[int]]:
        indices, spans = self._indices(epoch), self._sharding.spans(epoch, first_step)
        return (indices[start:stop].tolist() for start, stop in spans)

    def _indices(self, epoch: int) -> Indices:
        partition = self._sharding.partition
        if not partition.keeps_batches:
            return partition.indices(epoch)
        if self._fixed_indices is None:
            self._fixed_indices = partition.indices()
        return self._fixed_indices


class FixedPartitionSampler(IndexSampler):
    """Splits a data set into batches. Pass it to DataLoader as `batch_sampler=`.

    Each pass over it is the next epoch; `set_epoch` is needed only to jump.

    Args:
        dataset: A map-style dataset, or its length.
        batch_size: The samples in a batch. A short batch comes last.
        num_batches: Instead of `batch_size`: this many batches, whose sizes differ by one at most.
        batches: Instead of either: the batches themselves, as lists of indices.
        mode: `"fixed"` is FMGD: the same batches in the same order. `"reordered"` visits the same
            batches in a new order each epoch. `"shuffled"` is sFMGD: new batches each epoch.
            `"replacement"` is SMGD: samples are drawn with replacement.
        seed: Decides the batches. Give all ranks the same one.
        drop_last: Leave out the short batch.
        split: With `"samples"` each rank takes a slice of every batch. With `"batches"` ranks take
            whole batches in turn, and one with none left repeats a batch, with `loss_weight` 0.
        rank, world_size: Which share to yield, of how many. Without these two, they come from
            `torch.distributed` whenever it is initialised.

    >>> sampler = FixedPartitionSampler(6, batch_size=3, seed=0)
    >>> list(sampler) == list(sampler)
    True
    >>> [len(batch) for batch in FixedPartitionSampler(10, num_batches=3)]
    [4, 3, 3]
    >>> list(FixedPartitionSampler(4, batches=[[3], [0, 2, 1]]))
    [[3], [0, 2, 1]]
    """

    def __init__(
        self,
        dataset: Sized | int,
        batch_size: int | None = None,
        *,
        num_batches: int | None = None,
        batches: Batches | None = None,
        mode: Mode = "fixed",
        seed: int = 0,
        drop_last: bool = False,
        split: Split = "samples",
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        size = size_of(dataset)
        partition = make_partition(size, batch_size, num_batches, batches, mode, seed, drop_last)
        sharding = Sharding(partition, split, rank, world_size)
        warn_if_unfair(partition)
        super().__init__(sharding, Position(sharding))
        self._watched = dataset if isinstance(dataset, Sized) else None

    def __getstate__(self) -> dict[str, Any]:
        # The dataset is left out, so that a pickled sampler holds no data.
        return {**self.__dict__, "_watched": None}

    def _batches(self, epoch: int, first_step: int) -> Iterator[list[int]]:
        size = self._sharding.partition.size
        if self._watched is not None and (now := len(self._watched)) != size:
            self._watched = None
            warn(
                f"The dataset had {size} samples when its batches were fixed, and now has {now}. "
                f"The batches still cover the first {size} places. Make a new sampler whenever "
                "the dataset changes.",
                CoverageWarning,
            )
        return super()._batches(epoch, first_step)


def sharding_of(sampler: IndexSampler) -> Sharding:
    """The sampler's `Sharding`. This function is for the library's own use."""
    return sampler._sharding  # noqa: SLF001


def repartition(sampler: IndexSampler, partition: AnyPartition) -> None:
    """Give the sampler new batches, and restart it at epoch 0. This is for the library's use."""
    sharding_of(sampler).set_partition(partition)
    sampler._fixed_indices = None  # noqa: SLF001
    sampler._position.skip_to(0, 0)  # noqa: SLF001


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
