"""Validation data in any form, as batches that count each sample once over all ranks."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from torch.utils.data import DataLoader

from fmgd_torch.batch.digest import digest
from fmgd_torch.comparing.cloning import clone_loader
from fmgd_torch.comparing.from_dataset import validation_dataset
from fmgd_torch.comparing.named_loaders import RunLoader, ValidationData, set_epoch
from fmgd_torch.comparing.processes import from_all_ranks
from fmgd_torch.comparing.survey import describe_loader, first_batch
from fmgd_torch.fixed_loader.loader import FixedLoader, pipeline_of
from fmgd_torch.loading.samplers import batched_sampler, is_distributed
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.utils.memory import CPU
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import seeded


def validation_loader(loader: Any) -> ValidationData:
    rank, world_size = current_ranks()
    is_shared = world_size > 1 and len(set(from_all_ranks(digest(first_batch(loader))))) == 1
    # A FixedLoader is cloned once, so that its cache serves every evaluation. Any other loader is
    # cloned anew each time, so that it starts from the same state.
    cached = _without_padding(clone_loader(loader)) if isinstance(loader, FixedLoader) else None

    def batches() -> Iterator[Any]:
        clone = _without_padding(clone_loader(loader)) if cached is None else cached
        set_epoch(clone, 0)
        with seeded(0, CPU):
            if is_shared:
                yield from islice(clone, rank, None, world_size)
                return
            # A rank that has run out of batches repeats one with a loss weight of zero. Such
            # repeats are skipped, so that no sample counts twice.
            weight = RunLoader(clone).loss_weight()
            yield from (batch for step, batch in enumerate(clone) if weight(step))

    return ValidationData(batches, describe_loader(loader))


def batched_like(loader: Any, usual_size: int, validation: Any) -> ValidationData:
    """A validation dataset, loaded as the training loader loads its own."""
    if isinstance(validation, PackedShardDataset):
        return validation_dataset(validation, None)
    # A loader with its own `__iter__` may transform what `collate_fn` returns, so its batches
    # cannot be reproduced for another dataset.
    if type(loader).__iter__ is not DataLoader.__iter__ or loader.batch_sampler is None:
        raise ValueError(
            f"validation is a {type(validation).__name__}, and the training loader does not "
            "show how to batch it. Pass a DataLoader; batch_size=None suits ready batches."
        )
    options = {"num_workers": loader.num_workers, "collate_fn": loader.collate_fn}
    return validation_dataset(validation, loader.batch_size or usual_size, **options)


def _without_padding(clone: Any) -> Any:
    """Drop the samples that `DistributedSampler` repeats to even out the ranks.

    The repeats would otherwise count twice in the validation measures.
    """
    inner = pipeline_of(clone).loader if isinstance(clone, FixedLoader) else clone
    batching: Any = getattr(inner, "batch_sampler", None)
    sampler = batched_sampler(batching)
    if current_ranks()[1] > 1 and is_distributed(sampler):
        sampler.set_epoch(0)
        own = range(sampler.rank, len(sampler.dataset), sampler.num_replicas)
        batching.sampler = list(islice(sampler, len(own)))
    return clone
