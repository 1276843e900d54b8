"""Hugging Face's `with_transform` and `set_transform`.

Such a transform gets a whole batch of decoded rows, so it is really the first part of `collate_fn`.
Seen that way, the dataset is deterministic, and its rows are cached like any other samples.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch.utils.data import Subset

from fmgd_torch.loading.batches import Batch, BatchMaker, reads_as
from fmgd_torch.transforms.steps import copy_with
from fmgd_torch.utils.classes import class_in_module


def by_rows(maker: BatchMaker) -> BatchMaker | None:
    """Return a maker of the same batches from decoded rows, or None for another kind of dataset."""
    subsets, dataset = [], maker.dataset
    while reads_as(dataset, Subset):
        subsets.append(dataset)
        dataset = dataset.dataset
    is_theirs = type(dataset) is class_in_module("datasets", "Dataset")
    if not (maker.batched and is_theirs and dataset.format["type"] == "custom"):
        return None
    settings = dataset.format
    columns = settings["columns"]
    rows = copy.copy(dataset)  # `with_format` would make a deep copy of the user's transform too.
    rows.set_format(None, None if settings["output_all_columns"] else columns)
    for subset in reversed(subsets):
        rows = copy_with(subset, vars(subset) | {"dataset": rows})
    collate = _TransformAndCollate(
        settings["format_kwargs"]["transform"], columns, maker.collate_fn
    )
    return BatchMaker(rows, collate, maker.options)


@dataclass(frozen=True)
class _TransformAndCollate:
    """Does what the dataset does after decoding. Only `columns` go through the transform."""

    transform: Callable[[dict[str, list[Any]]], Any]
    columns: Sequence[str]
    collate_fn: Callable[[list[Any]], Batch]

    def __call__(self, rows: list[dict[str, Any]]) -> Batch:
        table = {name: [row[name] for row in rows] for name in rows[0]}
        others = {name: table.pop(name) for name in list(table) if name not in self.columns}
        batch = self.transform(table)
        if others:
            batch.update(others)
        count = len(batch[next(iter(batch))])
        return self.collate_fn([{name: x[n] for name, x in batch.items()} for n in range(count)])
