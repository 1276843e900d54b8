"""What training frameworks need of a `FixedLoader`. None of them is imported here.

Each framework has one file in this folder, which changes a pipeline only through its verbs, such as
`replace_source`. The functions below are the other direction: the questions that a pipeline asks,
without knowing who answers. To support another framework, add its file, extend the answers that
concern it here, and call its hooks from `loader.py` or `sampler_proxies.py`. `rebuilding.py` serves
every framework that makes a copy of a loader with another sampler.

List each private name that a file here uses in `integrations/private_names.py`.
"""

from typing import Any

from torch.utils.data import DataLoader

from fmgd_torch.fixed_loader.frameworks import accelerate, lightning
from fmgd_torch.fixed_loader.frameworks.accelerate import check_sharding, ranks_of
from fmgd_torch.fixed_loader.frameworks.accelerate import is_dispatcher as reads_for_all_ranks
from fmgd_torch.fixed_loader.frameworks.accelerate import is_prepared as pads_last_batch
from fmgd_torch.fixed_loader.frameworks.accelerate import is_stateful as saves_next_epoch
from fmgd_torch.fixed_loader.frameworks.torchdata import is_restored as resumes_by_itself
from fmgd_torch.integrations.lightning import is_fabric_loader
from fmgd_torch.loading.sampling import Sampling

__all__ = [
    "check_sharding",
    "only_moves_batches",
    "pads_last_batch",
    "ranks_of",
    "reads_for_all_ranks",
    "resumes_by_itself",
    "sampling_of",
    "saves_next_epoch",
]


def only_moves_batches(wrapper: Any) -> bool:
    """Whether this wrapper around a DataLoader does nothing to a batch but move it."""
    return accelerate.is_prepared(wrapper) or is_fabric_loader(wrapper)


def sampling_of(loader: DataLoader[Any], seed: int, ranks: tuple[int, int]) -> Sampling:
    """The loader's batches, with whatever a framework has put around its sampler."""
    if ranks_of(loader):
        return accelerate.ShardedSampling(loader, seed, ranks)
    return Sampling(loader, seed, ranks, must_run=lightning.records_indices(loader.batch_sampler))
