"""What counts as a loader, and which loaders `compare` cannot run."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset

from fmgd_torch.comparing.batches import digest
from fmgd_torch.comparing.processes import from_all_ranks
from fmgd_torch.comparing.surveys import first_tensors
from fmgd_torch.fixed_loader.loader import FixedLoader
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.ranks import current_ranks


def is_loader(data: Any) -> bool:
    """Whether it yields batches. What can be indexed, as a list can, counts as a dataset."""
    if isinstance(data, DataLoader | FixedLoader):
        return True
    return isinstance(data, Iterable) and not hasattr(data, "__getitem__")


def are_named_loaders(data: Any) -> bool:
    """A dict with the keys 0, 1, 2... is a map-style dataset."""
    return isinstance(data, Mapping) and not isinstance(data, Dataset) and 0 not in data


def check_loader(title: str, loader: Any) -> None:
    if isinstance(loader, Iterator):
        raise TypeError(
            f"{title} is a {type(loader).__name__}, which can be read only once. Pass something "
            "that starts afresh each time it is iterated, such as a DataLoader."
        )
    samples = isinstance(loader, Dataset) and not isinstance(
        loader, IterableDataset | PackedShardDataset
    )
    if samples or not isinstance(loader, Iterable):
        raise TypeError(
            f"{title} is a {type(loader).__name__}, which yields no batches. Put it in a "
            "DataLoader."
        )


def refuse_unshared(title: str, loader: Any, steps: int) -> None:
    if current_ranks()[1] == 1:
        return
    counts, starts = zip(*from_all_ranks((steps, digest(first_tensors(loader)))), strict=True)
    if len(set(starts)) == 1:
        raise ValueError(
            f"{title} gives every process the same batches. Give it a DistributedSampler."
        )
    if len(set(counts)) > 1:
        raise ValueError(
            f"{title} gives the processes {list(counts)} batches, so some would wait for ever. "
            "Give each the same number, as DistributedSampler does."
        )
