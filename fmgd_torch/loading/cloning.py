"""Private copies of users' loaders and samplers, which share the data but no iteration state."""

import copy
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import MethodType, ModuleType
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, Sampler

# Only this many items of a container are searched. A longer one is assumed to hold indices or
# samples, and no sampler, dataset or model.
_MOST_ITEMS = 100


def clone_and_parts(loader: Any) -> tuple[Any, list[Any]]:
    """A loader with its own samplers, position and workers, and all its objects that are new."""
    shared = _shared_parts(loader)
    copies = dict(shared)
    with suppress(TypeError, RuntimeError, NotImplementedError):
        clone = copy.deepcopy(loader, copies)
        return clone, [part for key, part in copies.items() if key not in shared]
    # The deep copy failed, perhaps because the loader holds a lock or a file. So its samplers,
    # inner loaders and generators are copied one by one, and the rest is shared.
    if not hasattr(loader, "__dict__"):
        return loader, []
    changes, parts = {}, []
    for name, value in vars(loader).items():
        if id(value) in shared:
            changes[name] = shared[id(value)]
        elif isinstance(value, Sampler | DataLoader | torch.Generator):
            changes[name], inner_parts = clone_and_parts(value)
            parts += inner_parts
    return with_attributes(loader, changes), parts


def clone_sampler(sampler: Any, dataset: Any) -> Any:
    """A copy that shares only the data, or None if the sampler holds a generator function, say."""
    with suppress(Exception):
        return copy.deepcopy(sampler, _shared_parts(sampler, {id(dataset): dataset}))
    return None


def with_attributes(loader: Any, changes: Mapping[str, Any]) -> Any:
    """A shallow copy with these attributes, which a DataLoader refuses to have assigned."""
    clone = copy.copy(loader)
    vars(clone).update(changes)
    return clone


def _shared_parts(root: Any, known: Mapping[int, Any] = {}) -> dict[int, Any]:
    """A memo for `deepcopy` with what a clone must not copy: data, models and live workers."""
    shared, seen, waiting = dict(known), set(), [root]
    while waiting:
        part = waiting.pop()
        if id(part) in seen or id(part) in shared or isinstance(part, type | ModuleType):
            continue
        seen.add(id(part))
        attributes = getattr(part, "__dict__", {})
        kept = [attributes.get("data_source")]
        if isinstance(part, DataLoader):
            kept += [part.collate_fn, part.worker_init_fn, part.multiprocessing_context]
            kept += [] if isinstance(part.dataset, IterableDataset) else [part.dataset]
            shared[id(attributes.get("_iterator"))] = None  # The clone starts its own workers.
        if isinstance(part, nn.Module) or _is_data(part):
            kept.append(part)
        else:
            waiting += _held_by(part)
        shared |= {id(value): value for value in kept}
    return shared


def _is_data(value: Any) -> bool:
    """Whether `value` is a map-style dataset, which a clone can share.

    A stream has a position and must be copied. So must a sampler that a framework has wrapped as a
    dataset in order to shard it.
    """
    is_dataset = isinstance(value, Dataset) and not isinstance(value, IterableDataset)
    return is_dataset and "_sampler" not in getattr(value, "__dict__", {})


def _held_by(part: Any) -> Iterable[Any]:
    if isinstance(part, MethodType):
        return [part.__self__]
    if isinstance(part, partial):
        return [part.func, *part.args, *part.keywords.values()]
    if isinstance(part, list | tuple | dict):
        return islice(part.values() if isinstance(part, dict) else part, _MOST_ITEMS)
    return getattr(part, "__dict__", {}).values()
