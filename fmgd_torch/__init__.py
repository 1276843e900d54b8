"""Fixed mini-batch gradient descent: split the data once, and reuse the batches every epoch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fmgd_torch.batch.custom import register_batch_type as register_batch_type
    from fmgd_torch.batching import batches_by_length as batches_by_length
    from fmgd_torch.batching import stratified_batches as stratified_batches
    from fmgd_torch.comparing.compare import compare as compare
    from fmgd_torch.comparing.results import Comparison as Comparison
    from fmgd_torch.errors import PackError as PackError
    from fmgd_torch.fixed_loader.loader import FixedLoader as FixedLoader
    from fmgd_torch.frozen.model import cache_frozen as cache_frozen
    from fmgd_torch.frozen.model import cache_info as cache_info
    from fmgd_torch.glm.fitting.fit import fit as fit
    from fmgd_torch.glm.fitting.result import GLMFit as GLMFit
    from fmgd_torch.optimizer import FMGD as FMGD
    from fmgd_torch.packs.reading.dataset import PackedShardDataset as PackedShardDataset
    from fmgd_torch.packs.writing.packing import pack as pack
    from fmgd_torch.sampler import FixedPartitionSampler as FixedPartitionSampler
    from fmgd_torch.schedulers import ExponentialDecay as ExponentialDecay
    from fmgd_torch.schedulers import PolynomialDecay as PolynomialDecay
    from fmgd_torch.schedulers import StagewiseDecay as StagewiseDecay
    from fmgd_torch.warnings import CacheWarning as CacheWarning
    from fmgd_torch.warnings import CoverageWarning as CoverageWarning
    from fmgd_torch.warnings import DataWarning as DataWarning
    from fmgd_torch.warnings import FMGDWarning as FMGDWarning
    from fmgd_torch.warnings import ShardingWarning as ShardingWarning
    from fmgd_torch.warnings import StaleWarning as StaleWarning

__version__ = "0.4.0"

# Each name is imported on first use, so that `fmgd --help` does not wait for torch to load.
_MODULES = {
    "CacheWarning": "warnings",
    "Comparison": "comparing.results",
    "CoverageWarning": "warnings",
    "DataWarning": "warnings",
    "ExponentialDecay": "schedulers",
    "FMGD": "optimizer",
    "FMGDWarning": "warnings",
    "FixedLoader": "fixed_loader.loader",
    "FixedPartitionSampler": "sampler",
    "GLMFit": "glm.fitting.result",
    "PackError": "errors",
    "PackedShardDataset": "packs.reading.dataset",
    "PolynomialDecay": "schedulers",
    "ShardingWarning": "warnings",
    "StagewiseDecay": "schedulers",
    "StaleWarning": "warnings",
    "batches_by_length": "batching",
    "cache_frozen": "frozen.model",
    "cache_info": "frozen.model",
    "compare": "comparing.compare",
    "fit": "glm.fitting.fit",
    "pack": "packs.writing.packing",
    "register_batch_type": "batch.custom",
    "stratified_batches": "batching",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
