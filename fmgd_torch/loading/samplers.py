"""Recognising torch's samplers, and running any other sampler under a seed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, count, islice
from typing import Any

import torch
from torch.utils.data import BatchSampler, DistributedSampler, RandomSampler, SequentialSampler

from fmgd_torch.integrations import stands_for
from fmgd_torch.loading.batches import BatchIndices
from fmgd_torch.utils.seeding import derive_seed, fork_rng


def iterates_as(value: Any, kind: type) -> bool:
    """Whether it yields what torch's class does. A subclass with its own `__iter__` may not."""
    same = getattr(type(value), "__iter__", None) is kind.__iter__  # type: ignore[attr-defined]
    return same or stands_for(value, kind)


def batched_sampler(batch_sampler: Any) -> Any:
    """The sampler inside torch's `BatchSampler`, or None for any other batch sampler."""
    return batch_sampler.sampler if iterates_as(batch_sampler, BatchSampler) else None


def is_shuffle(sampler: Any, size: int) -> bool:
    """Whether it is what `shuffle=True` gives."""
    is_permutation = iterates_as(sampler, RandomSampler) and not sampler.replacement
    return is_permutation and len(sampler) == len(sampler.data_source) == size


def is_sequential(sampler: Any, size: int) -> bool:
    return iterates_as(sampler, SequentialSampler) and len(sampler) == size


def is_distributed(sampler: Any) -> bool:
    return iterates_as(sampler, DistributedSampler)


def nested_samplers(*outermost: Any) -> list[Any]:
    """These samplers and all that they wrap, each once, from the outside in."""
    found = {id(sampler): sampler for sampler in outermost}
    waiting = list(outermost)
    for outer in waiting:  # The loop also visits the inner samplers that it appends.
        for name in ("batch_sampler", "_batch_sampler", "sampler"):
            inner = getattr(outer, "__dict__", {}).get(name)
            if inner is not None and id(inner) not in found:
                waiting.append(found.setdefault(id(inner), inner))
    return list(found.values())


def samplers_of(loader: Any) -> list[Any]:
    return nested_samplers(getattr(loader, "batch_sampler", None), getattr(loader, "sampler", None))


def methods_named(name: str, parts: Iterable[Any]) -> Iterator[Callable[..., Any]]:
    """The method of that name, such as `set_epoch`, of each part that has one."""
    return filter(callable, (getattr(part, name, None) for part in parts))


def set_epoch(parts: Iterable[Any], epoch: int, *, only_first: bool = False) -> None:
    for method in islice(methods_named("set_epoch", parts), 1 if only_first else None):
        method(epoch)


def own_generator(sampler: Any) -> torch.Generator | None:
    return next((holder.generator for holder in _generator_holders(sampler)), None)


def listed(batches: Iterable[Any], batched: bool) -> list[BatchIndices]:
    """Each batch's indices are copied, since a batch sampler may refill one list."""
    if not batched:
        return list(batches)
    return [keys.tolist() if hasattr(keys, "tolist") else list(keys) for keys in batches]


def run_seeded(
    sampler: Any, batched: bool, seed: int, at_a_time: int = 1024
) -> Iterator[BatchIndices]:
    """A pass over a sampler that draws from torch's, NumPy's or Python's generator, or its own."""
    # Some samplers are their own iterators, and start again whenever `iter` is called. `chain`
    # calls `iter` only once, whereas each `islice` below would call it again.
    batches = chain.from_iterable([sampler])
    for number in count():  # The pass is read in pieces, since a sampler may be endless.
        piece_seed = derive_seed(seed, number)
        with fork_rng(piece_seed), seeded_generators(sampler, piece_seed):
            piece = listed(islice(batches, at_a_time), batched)
        yield from piece
        if len(piece) < at_a_time:
            return


@contextmanager
def seeded_generators(sampler: Any, seed: int) -> Iterator[None]:
    """Within the block, the sampler has seeded generators in place of its own."""
    with ExitStack() as undo:
        for holder in _generator_holders(sampler):
            undo.callback(setattr, holder, "generator", holder.generator)
            holder.generator = torch.Generator(holder.generator.device).manual_seed(seed)
        yield


def _generator_holders(sampler: Any) -> Iterator[Any]:
    for part in nested_samplers(sampler):
        if isinstance(getattr(part, "__dict__", {}).get("generator"), torch.Generator):
            yield part
