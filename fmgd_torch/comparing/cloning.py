"""Private copies of a user's loader, which can be read and changed without touching it."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from types import MethodType, ModuleType
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, Sampler

from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.loading.samplers import is_distributed
from fmgd_torch.sampler import IndexSampler, repartition, sharding_of
from fmgd_torch.utils.seeding import GENERATORS, derive_seed, reseed


def clone_loader(loader: Any, seed: int | None = None) -> Any:
    """A loader of the same class on the same data, with its own samplers, position and workers.

    Args:
        seed: Starts its generators afresh. Otherwise they go on from the original's state.
    """
    clone, parts = _clone_and_parts(loader)
    if seed is not None:
        _reseed_generators(parts, seed)
    return clone


def clone_with_new_seeds(loader: Any, seed: int) -> Any:
    """A clone in which every seed that we know of is new. Those that differed still differ."""
    clone, parts = _clone_and_parts(loader)
    _reseed_generators(parts, seed)
    if any(type(part) is Pipeline and part.options.path for part in parts):
        return clone  # Another seed would overwrite the user's pack.
    for part in parts:
        if type(part) is Pipeline:
            part.reseed(derive_seed(seed, part.seed or 0))
        elif issubclass(type(part), IndexSampler):
            partition = sharding_of(part).partition
            repartition(part, replace(partition, seed=derive_seed(seed, partition.seed)))
        elif is_distributed(part):
            part.seed = derive_seed(seed, abs(part.seed))
    return clone


def _clone_and_parts(loader: Any) -> tuple[Any, list[Any]]:
    """The clone, and all the objects in it that are not the original's."""
    shared: dict[int, Any] = {}
    _find_shared(loader, shared, set())
    copies = dict(shared)
    try:
        clone = copy.deepcopy(loader, copies)
    except (TypeError, RuntimeError, NotImplementedError):  # It holds a lock or a file, say.
        return _shallow_clone(loader, shared)
    return clone, [part for key, part in copies.items() if key not in shared]


def _reseed_generators(parts: list[Any], seed: int) -> None:
    for number, part in enumerate(part for part in parts if isinstance(part, GENERATORS)):
        reseed(part, derive_seed(seed, number))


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


def _shallow_clone(loader: Any, shared: dict[int, Any]) -> tuple[Any, list[Any]]:
    """Copy the members that can be copied, and share the others."""
    if not hasattr(loader, "__dict__"):
        return loader, []
    clone, parts = copy.copy(loader), []
    for name, member in vars(loader).items():
        if id(member) in shared:
            vars(clone)[name] = shared[id(member)]
        elif isinstance(member, Sampler | DataLoader | torch.Generator):
            vars(clone)[name], inner_parts = _clone_and_parts(member)
            parts += inner_parts
    return clone, parts
