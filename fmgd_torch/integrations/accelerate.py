"""What Accelerate does to a `FixedPartitionSampler` when it prepares the sampler's DataLoader."""

import sys
from typing import Any

from torch.utils.data import RandomSampler

from fmgd_torch.integrations.callers import direct_caller
from fmgd_torch.utils.classes import is_instance

MODULE = "accelerate.data_loader"


def stands_for(value: Any, kind: type) -> bool:
    return kind is RandomSampler and is_instance(value, MODULE, "SeedableRandomSampler")


def is_counting_padding() -> bool:
    """Whether a prepared loader is asking for the batch size in order to cut its last batch.

    `gather_for_metrics` keeps `len(dataset) % batch_size` samples of that batch, which would lose
    some wherever batches differ in size. If asking raises, it keeps them all.
    """
    frame = direct_caller(("accelerate",), "total_batch_size")
    return bool(frame and frame.f_back and frame.f_back.f_code.co_name == "begin")


def refuse_sharding_twice(sampler: object) -> None:
    """Stop Accelerate from sharding the batches of a sampler that shards them itself."""
    if not (accelerate := sys.modules.get("accelerate")):
        return
    loader = getattr(accelerate.state.GradientState(), "active_dataloader", None)
    inner: Any = getattr(loader, "batch_sampler", None)
    if is_instance(inner, MODULE, "SkipBatchSampler"):
        inner = inner.batch_sampler
    is_sharded = is_instance(inner, MODULE, "BatchSamplerShard") and inner.batch_sampler is sampler
    if is_sharded or (is_instance(loader, MODULE, "DataLoaderDispatcher") and inner is sampler):
        raise RuntimeError(
            "Accelerate is dealing these batches out to its processes, but FixedPartitionSampler "
            "splits each batch itself. Leave the loader out of accelerator.prepare(), and move "
            "each batch to accelerator.device."
        )
