"""Private copies of a user's loader, which can be read and changed without touching it."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from types import MethodType, ModuleType
from typing import Any

import torch
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Sampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from fmgd_torch.partition import derive_seed
from fmgd_torch.seeding import GENERATORS, reseed


def clone_loader(loader: Any, seed: int | None = None) -> Any:
    """A loader of the same class on the same data, with its own samplers, position and workers.

    Args:
        seed: Starts its generators afresh. Otherwise they go on from the original's state.
    """
    shared: dict[int, Any] = {}
    _find_shared(loader, shared, set())
    copies = dict(shared)
    try:
        copied = copy.deepcopy(loader, copies)
    except (TypeError, RuntimeError, NotImplementedError):  # It holds a lock or a file, say.
        return _shallow_clone(loader, seed)
    if seed is not None:
        for number, part in enumerate(x for x in copies.values() if isinstance(x, GENERATORS)):
            reseed(part, derive_seed(seed, number))
    return copied


def draw_with_replacement(loader: Any) -> None:
    """Turn a clone into SMGD, with the same number of steps. See `why_no_replacement`."""
    sampler = loader.batch_sampler.sampler
    if isinstance(sampler, SubsetRandomSampler):
        pool = sampler.indices
    elif isinstance(sampler, DistributedSampler):
        pool = range(len(loader.dataset))
    else:
        pool = sampler if isinstance(sampler, Sequence) else range(len(sampler.data_source))
    loader.batch_sampler.sampler = _Replacement(pool, len(sampler))


def why_no_replacement(loader: Any) -> str | None:
    """Why the loader's samples cannot be drawn with replacement, or None if they can."""
    if not isinstance(loader, DataLoader):
        return f"a {type(loader).__name__} is no DataLoader"
    if isinstance(loader.dataset, IterableDataset):
        return "its dataset is a stream"
    if loader.batch_sampler is None:
        return "its dataset yields whole batches"
    if type(loader.batch_sampler) is not BatchSampler:
        return f"its {type(loader.batch_sampler).__name__} chooses the batches"
    sampler = loader.batch_sampler.sampler
    plain = (RandomSampler, SequentialSampler, SubsetRandomSampler, DistributedSampler, list, range)
    return None if type(sampler) in plain else f"its {type(sampler).__name__} chooses the samples"


def is_stateless(loader: Any) -> bool:
    """Whether an epoch surely depends only on its number and on the global generators."""
    return (
        why_no_replacement(loader) is None
        and type(loader).__iter__ is DataLoader.__iter__
        and not loader.persistent_workers
        and loader.generator is None
        and getattr(loader.batch_sampler.sampler, "generator", None) is None
    )


class _Replacement(Sampler[int]):
    def __init__(self, pool: Sequence[int], count: int) -> None:
        self._pool, self._count = pool, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        for place in torch.randint(len(self._pool), (self._count,)).tolist():
            yield self._pool[place]


def _find_shared(part: Any, shared: dict[int, Any], seen: set[int]) -> None:
    """Fill `deepcopy`'s memo with what a clone must not copy: data, models and live workers."""
    if id(part) in seen or id(part) in shared or isinstance(part, type):
        return
    seen.add(id(part))
    if isinstance(part, DataLoader):
        parts = [part.collate_fn, part.worker_init_fn, part.multiprocessing_context]
        if not isinstance(part.dataset, IterableDataset):  # A stream has a position.
            parts.append(part.dataset)
        shared |= {id(value): value for value in parts}
        if (workers := vars(part).get("_iterator")) is not None:
            shared[id(workers)] = None
    if isinstance(part, nn.Module | Dataset) and not isinstance(part, IterableDataset):
        shared[id(part)] = part
        return
    for member in _members_of(part):
        _find_shared(member, shared, seen)


def _members_of(part: Any) -> Iterable[Any]:
    if isinstance(part, MethodType):
        return [part.__self__]
    if isinstance(part, partial):
        return [part.func, *part.args, *part.keywords.values()]
    if isinstance(part, list | tuple | dict):  # A long one holds indices or samples.
        return islice(part.values() if isinstance(part, dict) else part, 100)
    return () if isinstance(part, ModuleType) else getattr(part, "__dict__", {}).values()


def _shallow_clone(loader: Any, seed: int | None) -> Any:
    """Copy the members that can be copied, and share the others."""
    if not hasattr(loader, "__dict__"):
        return loader
    copied = copy.copy(loader)
    shared: dict[int, Any] = {}
    _find_shared(loader, shared, set())
    for name, member in vars(loader).items():
        if id(member) in shared:
            vars(copied)[name] = shared[id(member)]
        elif isinstance(member, Sampler | DataLoader | torch.Generator):
            vars(copied)[name] = clone_loader(member, seed)
    return copied
