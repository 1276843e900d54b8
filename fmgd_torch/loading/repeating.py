"""Subclasses of DataLoader that keep their workers by never ending their first pass.

Such a loader, like YOLOv5's `InfiniteDataLoader`, puts its batch sampler inside one that repeats it
for ever. It makes one iterator at the start, and takes `len` batches from that in each epoch.
"""

from contextlib import suppress
from itertools import islice
from typing import Any

from torch.utils.data import DataLoader

from fmgd_torch.loading.cloning import clone_sampler
from fmgd_torch.loading.samplers import listed, nested_samplers
from fmgd_torch.loading.workers import worker_options
from fmgd_torch.utils.classes import is_instance
from fmgd_torch.utils.seeding import fork_rng

_ITERATOR = "torch.utils.data.dataloader", "_BaseDataLoaderIter"


def repeated_loader(loader: Any) -> tuple[str, DataLoader[Any]] | None:
    """Return the name of the loader's endless iterator, and a DataLoader that makes one epoch."""
    names = [name for name, part in vars(loader).items() if is_instance(part, *_ITERATOR)]
    if len(names) != 1 or (sampler := _repeated_sampler(loader)) is None:
        return None
    options = worker_options(loader) | {"persistent_workers": loader.num_workers > 0}
    return names[0], DataLoader(
        loader.dataset,
        batch_sampler=sampler,
        collate_fn=loader.collate_fn,
        pin_memory=loader.pin_memory,
        generator=loader.generator,
        **options,
    )


def _repeated_sampler(loader: Any) -> Any:
    """Return the sampler inside the batch sampler, if two epochs show that it is just repeated."""
    with suppress(Exception):
        outer, inner = nested_samplers(loader.batch_sampler)[:2]
        repeating, once = (clone_sampler(sampler, loader.dataset) for sampler in (outer, inner))
        with fork_rng(0):
            expected = listed(once, batched=True) + listed(once, batched=True)
        with fork_rng(0):
            found = listed(islice(repeating, 2 * len(loader)), batched=True)
        return inner if found == expected else None
    return None
