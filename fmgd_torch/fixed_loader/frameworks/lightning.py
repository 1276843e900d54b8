"""Lightning and Fabric. They also copy a loader with another sampler: see `rebuilding.py`."""

from typing import Any

from fmgd_torch.integrations.callers import direct_caller
from fmgd_torch.integrations.lightning import PACKAGES, TRAINER_MODULES
from fmgd_torch.utils.classes import is_instance

# Lightning reads this attribute to get the dataset of a loader that was made in one of its hooks.
SAVED_DATASET = "__dataset"


def records_indices(batch_sampler: Any) -> bool:
    """Whether `predict` reports the indices that this sampler yields, so that it must be run."""
    modules = (f"{module}.overrides.distributed" for module in TRAINER_MODULES)
    return any(is_instance(batch_sampler, name, "_IndexBatchSamplerWrapper") for name in modules)


def is_about_to_shard() -> bool:
    """Whether Lightning is asking for the sampler's class, to decide whether to replace it."""
    return direct_caller(PACKAGES, "_requires_distributed_sampler") is not None


def is_setting_epoch() -> bool:
    """Whether Lightning is calling `set_epoch`. It tells only the samplers, and each one itself."""
    return direct_caller(PACKAGES, "_set_sampler_epoch") is not None
