"""Finding out whether a cache of samples would hold anything that the dataset does not.

A sample is loaded twice. An array that lies at the same address both times is the dataset's own.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch

from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.transforms.cut import Holding
from fmgd_torch.transforms.records import HOLE, Record, SplitDataset

# `_leaves` looks inside a list, tuple or dict only if it has at most this many items. A longer one,
# such as a list of token ids, counts as a single field that the dataset may have computed.
_MOST_FIELDS = 16
# A string shorter than this is more likely a label than the sample's data.
_SHORTEST_TEXT = 16
# Slices count as overlapping windows if copying them all would take more than this many times the
# memory that they span.
_OVERLAP = 8


def find_holding(
    maker: BatchMaker, starts: Mapping[str, int], lengths: Mapping[str, int], keys: Sequence[Any]
) -> Holding:
    split, kinds, samples = _UncopiedSplit(maker.dataset, starts, lengths), set(), []
    for key in keys:
        one, other = (split.load([key], maker.batched)[0] for _ in range(2))
        kinds |= {_kind(*pair) for pair in zip(_fields(one), _fields(other), strict=True)}
        if "work" in kinds or kinds <= {None} or _has_batched_steps(split, one):
            return "work"
        samples.append([field for field in _fields(one) if _address(field)])
    if "slices" not in kinds:
        return "names"
    if starts or len(set(map(len, samples))) > 1:
        return "slices"
    columns = [list(map(_address, column)) for column in zip(*samples, strict=True)]
    sample_bytes = sum(field.nbytes for field in samples[0])
    span = sample_bytes + sum(max(column) - min(column) for column in columns)
    return "windows" if sample_bytes * len(maker.dataset) > _OVERLAP * span > 0 else "slices"


class _UncopiedSplit(SplitDataset):
    def copy_input(self, value: Any) -> Any:
        return value


def _kind(one: Any, other: Any) -> Holding | None:
    """Judge a field from two loads of one sample. A label says nothing either way."""
    if isinstance(one, np.ndarray | torch.Tensor):
        if one.nbytes == one.itemsize:
            return None
        return "slices" if _address(one) and _address(one) == _address(other) else "work"
    if isinstance(one, str | os.PathLike) and os.path.isfile(one):  # noqa: PTH113
        return "names"
    if isinstance(one, str):
        return None if len(one) < _SHORTEST_TEXT else "slices" if one is other else "work"
    return None if one is None or isinstance(one, Number | np.generic) else "work"


def _has_batched_steps(split: SplitDataset, record: Record) -> bool:
    """Steps that run on a whole batch of 8-bit photos save time even if loading takes none."""
    return any(
        name in split.steps
        and any(step.exists for step in split.batched_steps(name)[start : start + 1])
        and any(getattr(value, "dtype", None) in (torch.uint8, np.uint8) for value in inputs)
        for name, start, inputs, _ in record[0]
    )


def _fields(record: Record) -> Iterator[Any]:
    yield from _leaves([[call[2:] for call in record[0]], record[1]])


def _leaves(value: Any) -> Iterator[Any]:
    if not isinstance(value, list | tuple | dict) or len(value) > _MOST_FIELDS:
        yield value
    elif not (type(value) is tuple and value and value[0] is HOLE):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _leaves(part)


def _address(value: Any) -> int:
    """Return where an array of several numbers begins, or 0 for anything else."""
    if not isinstance(value, np.ndarray | torch.Tensor) or value.nbytes <= value.itemsize:
        return 0
    return int(value.ctypes.data if isinstance(value, np.ndarray) else value.data_ptr())
