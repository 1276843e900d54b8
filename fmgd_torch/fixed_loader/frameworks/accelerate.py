"""Accelerate, and transformers' Trainer, which is built on it.

`prepare` rebuilds a DataLoader from its attributes, which would lose the cache, unless the loader
says that it is prepared already. So a `FixedLoader` that is asked has its source prepared, and then
says yes. Wrapping before `prepare` and after it thereby come to the same.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import repeat
from typing import TYPE_CHECKING, Any, cast

from torch.utils.data import DataLoader, Dataset, DistributedSampler

from fmgd_torch.integrations.accelerate import MODULE, refuse_sharding_twice
from fmgd_torch.integrations.callers import callers, direct_caller, package_of
from fmgd_torch.loading.batches import Batch, BatchIndices
from fmgd_torch.loading.samplers import samplers_of, seeded_generators
from fmgd_torch.loading.sampling import Sampling
from fmgd_torch.loading.wrappers import is_data_loader
from fmgd_torch.sampler import IndexSampler
from fmgd_torch.utils.classes import is_instance
from fmgd_torch.warnings import ShardingWarning, warn

if TYPE_CHECKING:
    from fmgd_torch.fixed_loader.pipeline import Pipeline


def is_prepared(loader: Any) -> bool:
    """Whether Accelerate has prepared this loader.

    Such a loader assumes that its last batch is the padded one, so that batch must stay last.
    """
    return is_instance(loader, MODULE, "DataLoaderShard", "DataLoaderDispatcher")


def is_dispatcher(loader: Any) -> bool:
    """Whether one process reads the batches of all."""
    return is_instance(loader, MODULE, "DataLoaderDispatcher")


def is_stateful(loader: Any) -> bool:
    """Whether `save_state` saves its position, which after a last batch is the next epoch."""
    return is_prepared(loader) and loader.use_stateful_dataloader


def ranks_of(loader: Any) -> tuple[int, int] | None:
    """This process's rank and their number, if Accelerate shards the loader's batch sampler."""
    shard: Any = getattr(loader, "batch_sampler", None)
    is_shard = is_instance(shard, MODULE, "BatchSamplerShard")
    return (shard.process_index, shard.num_processes) if is_shard else None


def check_sharding(loader: Any) -> None:
    """Raise if Accelerate shards the batches of a sampler that already shards them.

    The loader's own sampler is never iterated, so it cannot notice this itself.
    """
    for sampler in samplers_of(loader):
        if isinstance(sampler, IndexSampler):
            refuse_sharding_twice(sampler)


def prepare_if_asked(pipeline: "Pipeline") -> bool:
    """If `Accelerator.prepare` is asking whether the loader is prepared, prepare its source."""
    frame = direct_caller(("accelerate",), "prepare_data_loader")
    if not frame or "self" not in frame.f_locals:
        return False
    source, accelerator = pipeline.loader, frame.f_locals["self"]
    names = {"device_placement", "slice_fn_for_dispatch"}.intersection(frame.f_locals)
    options = {name: frame.f_locals[name] for name in names}
    if not is_data_loader(source):
        # There is nothing to prepare. Either the source is of a kind that Accelerate leaves as it
        # is, which is anything but a DataLoader, or it is a wrapper that Accelerate has made.
        return True
    shards = any(isinstance(x, DistributedSampler | IndexSampler) for x in samplers_of(source))
    if (shards or pipeline.shards_as_declared) and accelerator.num_processes > 1:
        moves = options.get("device_placement")
        moves = accelerator.device_placement if moves is None else moves
        pipeline.replace_source(source, accelerator.device if moves else None)
        return True
    if pipeline.gave_sharded_length:
        warn(
            "len(loader) was taken before accelerator.prepare(), and counted only this process's "
            f"batches. A learning-rate schedule sized by it is {accelerator.num_processes} times "
            "too short. Write FixedLoader(loader, rank=0, world_size=1), which leaves the sharding "
            "to Accelerate.",
            ShardingWarning,
        )
    prepared = accelerator.prepare_data_loader(source, **options)
    # `accelerator.save_state` saves the loaders in `_dataloaders`. The call above has added
    # `prepared` to that list, and Accelerate adds the FixedLoader once this function has returned.
    # `prepared` is removed, so that the same loader is not saved twice.
    if prepared in (saved := getattr(accelerator, "_dataloaders", [])):
        saved.remove(prepared)
    pipeline.hand_over_sharding()
    pipeline.replace_source(prepared)
    return True


def redirect_state(fixed: Any, prepared: Any) -> None:
    """Accelerate saves the loader that it prepared, but the FixedLoader holds the position."""
    if is_stateful(prepared):
        prepared.state_dict, prepared.load_state_dict = fixed.state_dict, fixed.load_state_dict


class ShardedSampling(Sampling):
    """The batches of a `BatchSamplerShard`, which gives each process a share of all batches."""

    def __init__(self, loader: DataLoader[Any], seed: int, ranks: tuple[int, int]) -> None:
        self._shard = cast(Any, loader.batch_sampler)
        super().__init__(loader, seed, ranks, whole=self._shard.batch_sampler)
        self.sharding, self.rank, self.is_sharded = None, self._shard.process_index, True

    @property
    def dropped(self) -> int:
        """With `drop_last`, Accelerate also drops a last step that lacks some process's batch."""
        partition = self._sharding.partition if self._sharding is not None else None
        if partition is None or not partition.drop_last or self._shard.split_batches:
            return super().dropped
        return super().dropped + len(partition) % self._shard.num_processes * partition.length(0)

    def _own_share(self, batches: Sequence[BatchIndices]) -> Sequence[BatchIndices]:
        """Return this process's batches, as a copy of Accelerate's sampler picks and pads them."""
        shard, given = copy.copy(self._shard), _SizedBatches(map(list, batches))
        given.batch_size, shard.batch_sampler = shard.batch_size, given
        return [list(batch) for batch in shard]

    def _alike_on_all_ranks(self, sampler: Any, seed: int) -> AbstractContextManager[None]:
        """Accelerate makes the processes' generators alike only once a pass begins."""
        return seeded_generators(sampler, seed)


class _SizedBatches(list[BatchIndices]):
    """A list of batches that passes for a batch sampler."""

    batch_size: int | None


def loader_for_skipping(fixed: Any, pipeline: "Pipeline") -> DataLoader[Any] | None:
    """If `skip_first_batches` is reading the loader's attributes, a loader to read them from.

    What Accelerate builds from those attributes iterates the FixedLoader, from the right step.
    """
    if not (frame := direct_caller(("accelerate",), "skip_first_batches")):
        # Python 3.11 runs a dict comprehension in a frame of its own, so the function may be one
        # frame further up.
        frame = direct_caller(("accelerate",), "<dictcomp>")
        frame = frame and frame.f_back
    if not frame or frame.f_code.co_name != "skip_first_batches":
        return None
    if "num_batches" not in frame.f_locals:
        # The number of batches to skip is read from the local variable `num_batches` of
        # `skip_first_batches`. If this version of Accelerate has no such variable, returning None
        # lets it build an ordinary DataLoader, which skips the batches but has no cache.
        return None
    skipped, dataset = frame.f_locals["num_batches"], _PassThrough(fixed)
    remaining = _RemainingBatches(fixed, pipeline.resume_at, _trainers_epoch(), skipped)
    return DataLoader(dataset, batch_sampler=remaining, collate_fn=dataset.__getitems__)


@dataclass
class _RemainingBatches:
    """A batch sampler whose "indices" are finished batches, after blanks for those to skip."""

    loader: Any
    resume_at: Callable[[int | None, int], None]
    epoch: int | None
    skipped: int

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Batch]:
        yield from repeat(None, self.skipped)
        self.resume_at(self.epoch, self.skipped)
        self.epoch = None
        yield from self.loader


class _PassThrough(Dataset[Any]):
    """Looks like the loader's dataset, but hands on what `_RemainingBatches` yields."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __len__(self) -> int:
        return len(self._loader.dataset)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._loader.dataset, name)

    def __getitems__(self, batch: Batch) -> Batch:
        return batch


def _trainers_epoch() -> int | None:
    """Trainer tells the epoch only to the loader that skips, which has no `set_epoch`."""
    for frame in callers():
        trainer: Any = package_of(frame) == "transformers" and frame.f_locals.get("self")
        if is_instance(trainer, "transformers.trainer", "Trainer"):
            return int(trainer.state.epoch or 0)
    return None
