"""Private copies of a user's loader, which can be read and changed while the original is not."""

from dataclasses import replace
from typing import Any

from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.loading.cloning import clone_and_parts
from fmgd_torch.loading.samplers import is_distributed
from fmgd_torch.sampler import IndexSampler, repartition, sharding_of
from fmgd_torch.utils.seeding import GENERATORS, derive_seed, reseed


def clone_loader(loader: Any, seed: int | None = None) -> Any:
    """A loader of the same class on the same data, with its own samplers, position and workers.

    Args:
        seed: Reseeds the clone's generators. With None they continue from the original's state.
    """
    clone, parts = clone_and_parts(loader)
    if seed is not None:
        _reseed_generators(parts, seed)
    return clone


def clone_with_new_seeds(loader: Any, seed: int) -> Any:
    """Clone the loader and replace every known seed. Seeds that differed still differ."""
    clone, parts = clone_and_parts(loader)
    _reseed_generators(parts, seed)
    if any(type(part) is Pipeline and part.options.path for part in parts):
        # A FixedLoader with a path keeps its seed, as a new one would overwrite the user's pack.
        return clone
    for part in parts:
        if type(part) is Pipeline:
            part.reseed(derive_seed(seed, part.seed or 0))
        elif issubclass(type(part), IndexSampler):
            partition = sharding_of(part).partition
            repartition(part, replace(partition, seed=derive_seed(seed, partition.seed)))
        elif is_distributed(part):
            part.seed = derive_seed(seed, abs(part.seed))
    return clone


def _reseed_generators(parts: list[Any], seed: int) -> None:
    for number, part in enumerate(part for part in parts if isinstance(part, GENERATORS)):
        reseed(part, derive_seed(seed, number))
