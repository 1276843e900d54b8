"""What a loader holds, found by reading twins of it off the clock."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch.utils.data import BatchSampler, IterableDataset

from fmgd_torch.batch.size import count_samples
from fmgd_torch.batch.tree import copied, tensors_in
from fmgd_torch.comparing.batches import bytes_in, digest, fingerprint, spread_over
from fmgd_torch.comparing.feeds import set_epoch
from fmgd_torch.comparing.random_streams import CPU, drawing_apart
from fmgd_torch.comparing.twins import (
    twin,
)
from fmgd_torch.fixed_loader.loader import FixedLoader, unkept_batches
from fmgd_torch.seeding import seeded


@dataclass(frozen=True)
class Survey:
    """What one pass over a loader showed."""

    steps: int
    samples: int
    nbytes: int
    measured: list[Any]


def read_apart(loader: Any) -> Iterator[Any]:
    """An epoch that leaves no trace, not even the start of a FixedLoader's pack."""
    loader = twin(loader)
    set_epoch(loader, 0)
    with seeded(0, CPU):
        return drawing_apart(
            unkept_batches(loader) if isinstance(loader, FixedLoader) else loader, 0
        )


def first_tensors(loader: Any) -> list[torch.Tensor]:
    for batch in read_apart(loader):
        return tensors_in(copied(batch))
    raise ValueError(
        f"This {type(loader).__name__} yields no batches. Check that it has data, and that it "
        "starts afresh each time it is iterated."
    )


def describe_loader(loader: Any) -> str:
    mode = f" {twin(loader).state_dict()['mode']}" if isinstance(loader, FixedLoader) else ""
    return f"{type(loader).__name__}{mode} {fingerprint(partial(first_tensors, loader))}"


def survey(batches: Iterable[Any], wanted: int | None, tick: Callable[[], Any]) -> Survey:
    """Count an epoch of unknown length, and keep about `wanted` samples from all over it."""
    kept: list[tuple[Any, int]] = []
    steps = samples = nbytes = held = 0
    stride = 1
    for batch in batches:
        size = count_samples(batch)
        if steps % stride == 0:
            kept.append((copied(batch), size))
            held += size
        if wanted and held > 2 * wanted and len(kept) > 32:
            kept, stride = kept[::2], 2 * stride
            held = sum(size for _, size in kept)
        steps, samples, nbytes = steps + 1, samples + size, nbytes + bytes_in(batch)
        tick()
    if not steps:
        raise ValueError("The loader yields no batches. Check its data, batch size and drop_last.")
    count = -(-wanted * steps // max(1, samples)) if wanted and samples > wanted else steps
    return Survey(steps, samples, nbytes, [kept[m][0] for m in spread_over(len(kept), count)])


def repeats_itself(loader: Any) -> bool:
    """Whether two epochs begin alike: by their indices, or by their values if it has none."""
    loader = twin(loader)
    indexed = isinstance(getattr(loader, "batch_sampler", None), BatchSampler)
    indexed = indexed and not isinstance(loader.dataset, IterableDataset)
    starts = []
    for epoch in (0, 1):
        set_epoch(loader, epoch)
        first = islice(drawing_apart(loader.batch_sampler if indexed else loader, epoch), 3)
        starts.append([list(batch) if indexed else digest(tensors_in(batch)) for batch in first])
    return starts[0] == starts[1]
