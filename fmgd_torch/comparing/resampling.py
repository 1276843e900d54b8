"""Adapting a clone of a user's loader to a method, by changing only its sampler."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    Sampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from fmgd_torch.comparing.cloning import clone_loader
from fmgd_torch.comparing.methods import ALL_MODES, FIXED_METHODS
from fmgd_torch.comparing.random_streams import with_own_rng
from fmgd_torch.loading.samplers import batched_sampler, is_distributed, is_shuffle, iterates_as
from fmgd_torch.loading.wrappers import find_wrapper, is_data_loader
from fmgd_torch.packs.reading.loader import PackedLoader
from fmgd_torch.packs.reading.loader_partition import partition_for
from fmgd_torch.partition import Mode, Partition
from fmgd_torch.sampler import IndexSampler, repartition, sharding_of


def why_not_resampled(loader: Any) -> str | None:
    """Why we cannot choose this loader's batches, or None if we can."""
    if (inner := _data_loader_in(loader)) is None:
        return f"a {type(loader).__name__} is no DataLoader"
    if isinstance(inner.dataset, IterableDataset):
        return "its dataset is a stream"
    batching = _batching(loader)
    if isinstance(batching, IndexSampler):
        if not isinstance(sharding_of(batching).partition, Partition):
            return "its batches were chosen beforehand"
    elif (sampler := batched_sampler(batching)) is None:
        if inner.batch_sampler is None:
            return "its dataset yields whole batches"
        return f"its {type(batching).__name__} chooses the batches"
    elif _pool_of(sampler) is None:
        return f"its {type(sampler).__name__} chooses the samples"
    return None if type(loader) is DataLoader else _why_a_trial_fails(loader)


def resample(clone: Any, method: str, seed: int | None) -> None:
    """Make `clone` sample as `method` does. For fixed batches, wrap it in a FixedLoader next.

    Args:
        seed: The new seed of an `IndexSampler`, which keeps its own if this is None.
    """
    batching = _batching(clone)
    if isinstance(batching, IndexSampler):
        mode = "fixed" if method in FIXED_METHODS else ALL_MODES[method]
        _repartition(_data_loader_in(clone), batching, mode, seed)
        return
    sampler, pool = batching.sampler, _pool_of(batching.sampler)
    if method == "smgd":
        count = len(sampler) if is_distributed(sampler) else len(pool)
        batching.sampler = _Replacement(pool, count)
    elif not _reshuffles(sampler):
        is_all = isinstance(pool, range) and pool == range(len(pool))
        batching.sampler = RandomSampler(pool) if is_all else SubsetRandomSampler(pool)


def draws_each_sample_once(loader: Any) -> bool:
    """Whether this loader, which can be resampled, visits each sample once an epoch like sFMGD."""
    batching = _batching(loader)
    if isinstance(batching, IndexSampler):
        return sharding_of(batching).mode != "replacement"
    return not iterates_as(batching.sampler, RandomSampler) or _reshuffles(batching.sampler)


def methods_changed_by_resampling(loader: Any) -> set[str]:
    """Return the methods whose batches on this loader differ from those of release 0.3.0.

    That release assumed that every loader reshuffles, and ran it unchanged as sFMGD.
    """
    batching = _batching(loader)
    if isinstance(batching, IndexSampler):
        changes = {"shuffled": set(), "fixed": {"sfmgd"}}
        return changes.get(sharding_of(batching).mode, set(ALL_MODES))
    sampler = batching.sampler
    if _reshuffles(sampler):
        return set()
    draws_as_before = not is_distributed(sampler) and len(sampler) == len(_pool_of(sampler))
    return set(ALL_MODES) - ({"smgd"} if draws_as_before else set())


def is_stateless(loader: Any) -> bool:
    """Whether an epoch surely depends only on its number and on the global generators."""
    if type(loader) is not DataLoader or why_not_resampled(loader):
        return False
    generators = (loader.generator, getattr(_batching(loader).sampler, "generator", None))
    return not loader.persistent_workers and generators == (None, None)


class _Replacement(Sampler[int]):
    """SMGD's sampler, which draws `count` of `indices` uniformly with replacement."""

    def __init__(self, indices: Sequence[int], count: int) -> None:
        self.indices, self._count = indices, count
        self.was_read = False

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        self.was_read = True
        for place in torch.randint(len(self.indices), (self._count,)).tolist():
            yield self.indices[place]


def _data_loader_in(loader: Any) -> Any:
    """The loader itself, the DataLoader that it wraps, or None."""
    if wrapper := find_wrapper(loader):
        return wrapper.inner
    return loader if is_data_loader(loader) else None


def _batching(loader: Any) -> Any:
    """The loader's batch sampler, or its sampler if it has no batch sampler."""
    inner = _data_loader_in(loader)
    return inner.sampler if inner.batch_sampler is None else inner.batch_sampler


def _pool_of(sampler: Any) -> Any:
    """The indices that `sampler` draws from without weights, or None for an unknown sampler."""
    if is_distributed(sampler):
        if sampler.shuffle:
            return range(len(sampler.dataset))
        # Without shuffling, a DistributedSampler gives sample 0 to rank 0, sample 1 to rank 1, and
        # so on. Ranks with the same seed later shuffle their lists in the same way, so neighbouring
        # samples would always be trained on in the same step. To prevent that, each rank first
        # permutes its list with its own rank as the seed.
        return np.random.default_rng(sampler.rank).permutation(list(sampler)).tolist()
    if iterates_as(sampler, SubsetRandomSampler) or isinstance(sampler, _Replacement):
        return sampler.indices
    if iterates_as(sampler, RandomSampler) or iterates_as(sampler, SequentialSampler):
        return range(len(sampler.data_source))
    if isinstance(sampler, np.ndarray | torch.Tensor):
        return sampler.tolist()
    return sampler if type(sampler) in (list, tuple, range) else None


def _reshuffles(sampler: Any) -> bool:
    if is_distributed(sampler):
        return sampler.shuffle
    return iterates_as(sampler, SubsetRandomSampler) or is_shuffle(sampler, len(sampler))


def _repartition(loader: Any, sampler: IndexSampler, mode: Mode, seed: int | None) -> None:
    old: Any = sharding_of(sampler).partition
    sizes, seed = (old.batch_size, old.num_batches), old.seed if seed is None else seed
    if not isinstance(loader, PackedLoader):
        repartition(sampler, Partition(old.size, *sizes, mode, seed, old.drop_last))
        return
    contents = loader.dataset.contents
    if mode == "fixed" and old.keeps_batches:
        # Without a seed, `partition_for` returns the batches that are stored in the pack.
        seed = None
    else:
        contents.require_sample_axis()
        # On a pack, mode "fixed" can only give the stored batches, but this loader does not read
        # those. So "shuffled" draws the batches instead. They still end up fixed, because the
        # loader is then wrapped in a FixedLoader, which repeats its first epoch.
        mode = "shuffled" if mode == "fixed" else mode
    repartition(sampler, partition_for(contents, mode, *sizes, seed, old.drop_last))


def _why_a_trial_fails(loader: Any) -> str | None:
    """Read a few batches from a resampled clone. Return why that fails, or None if it works.

    A loader with its own `__iter__` may ignore its sampler, or fail on regrouped samples.
    """
    clone = clone_loader(loader)
    if (batching := _batching(clone)) is _batching(loader):
        return "its sampler cannot be copied"
    try:
        resample(clone, "smgd", 0)
        list(islice(with_own_rng(clone, 0), 3))
    except ValueError as error:
        return f"its samples cannot be batched anew ({str(error).rstrip('.')})"
    if isinstance(batching, IndexSampler):
        was_read = any(batching.state_dict()[key] for key in ("epoch", "next_batch"))
    else:
        was_read = batching.sampler.was_read
    return None if was_read else f"a {type(loader).__name__} does not read its sampler"
