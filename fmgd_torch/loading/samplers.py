"""Recognising torch's samplers, and running any other under a seed."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, count, islice
from typing import Any

import torch
from torch.utils.data import (
    BatchSampler,
    Dataset,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
)

from fmgd_torch.integrations import accelerate, torchdata
from fmgd_torch.utils.seeding import derive_seed, fork_rng


def iterates_as(value: Any, kind: type) -> bool:
    same = getattr(type(value), "__iter__", None) is kind.__iter__  # type: ignore[attr-defined]
    return same or torchdata.is_own(value, kind.__name__)


def batched_sampler(batch_sampler: Any) -> Any:
    """The sampler whose indices it only groups, if it is torch's."""
    return batch_sampler.sampler if iterates_as(batch_sampler, BatchSampler) else None


def is_shuffle(sampler: Any, size: int) -> bool:
    """Whether it is what `shuffle=True` gives."""
    if not (
        iterates_as(sampler, RandomSampler) or accelerate.is_a(sampler, "SeedableRandomSampler")
    ):
        return False
    return not sampler.replacement and len(sampler) == len(sampler.data_source) == size


def is_sequential(sampler: Any, size: int) -> bool:
    return iterates_as(sampler, SequentialSampler) and len(sampler) == size


def is_distributed(sampler: Any) -> bool:
    stateful = torchdata.is_own(sampler, "StatefulDistributedSampler")
    return stateful or iterates_as(sampler, DistributedSampler)


def nested_samplers(sampler: Any) -> list[Any]:
    """It, and those that it wraps."""
    found = [sampler]
    for outer in found:
        parts = map(
            getattr(outer, "__dict__", {}).get, ("batch_sampler", "_batch_sampler", "sampler")
        )
        found += [part for part in parts if part is not None and all(part is not f for f in found)]
    return found


def own_generator(sampler: Any) -> torch.Generator | None:
    return next((holder.generator for holder in _generator_holders(sampler)), None)


def clone_sampler(sampler: Any, dataset: Any) -> Any:
    """A copy that shares only the data, or None if it holds a generator function, say."""
    shared = [dataset]
    for part in nested_samplers(sampler):
        members = getattr(part, "__dict__", {})
        shared += [members.get("data_source")]
        shared += [m for m in members.values() if isinstance(m, torch.nn.Module) or _is_data(m)]
    try:
        return copy.deepcopy(sampler, {id(value): value for value in shared})
    except Exception:
        return None


def set_epoch(sampler: Any, epoch: int) -> None:
    for part in nested_samplers(sampler):
        if callable(getattr(part, "set_epoch", None)):
            part.set_epoch(epoch)


def listed(batches: Iterable[Any], batched: bool) -> list[Any]:
    if not batched:
        return list(batches)
    # A batch sampler may refill one list.
    return [keys.tolist() if hasattr(keys, "tolist") else list(keys) for keys in batches]


def run_seeded(sampler: Any, batched: bool, seed: int, at_a_time: int = 1024) -> Iterator[Any]:
    """A pass over a sampler that draws from torch's, NumPy's or Python's generator, or its own."""
    # Some samplers are their own iterators, and start again whenever `iter` is called.
    batches = chain.from_iterable([sampler])
    for number in count():  # It may never end.
        piece_seed = derive_seed(seed, number)
        with fork_rng(piece_seed), seeded_generators(sampler, piece_seed):
            piece = listed(islice(batches, at_a_time), batched)
        yield from piece
        if len(piece) < at_a_time:
            return


@contextmanager
def seeded_generators(sampler: Any, seed: int) -> Iterator[None]:
    """Lend the sampler seeded generators in place of its own."""
    with ExitStack() as undo:
        for holder in _generator_holders(sampler):
            undo.callback(setattr, holder, "generator", holder.generator)
            holder.generator = torch.Generator(holder.generator.device).manual_seed(seed)
        yield


def _generator_holders(sampler: Any) -> list[Any]:
    parts = nested_samplers(sampler)
    return [
        p for p in parts if isinstance(getattr(p, "__dict__", {}).get("generator"), torch.Generator)
    ]


def _is_data(value: Any) -> bool:
    # Lightning dresses a sampler up as a dataset, to shard it.
    return isinstance(value, Dataset) and not hasattr(value, "_sampler")
