"""From indices to a batch, as a DataLoader makes it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset, default_collate, default_convert

from fmgd_torch.loading.workers import WorkerPool
from fmgd_torch.partition import Indices
from fmgd_torch.utils.generators import Generators

# Users' batches and samples may be of any type. These names say which of the two is meant.
Batch: TypeAlias = Any
Sample: TypeAlias = Any
# A batch's indices are a list of the dataset's keys. With `batch_size=None` they are one key.
BatchIndices: TypeAlias = Any

GATHER_BYTES = 2**20


def fetch(dataset: Any, indices: Sequence[Any]) -> list[Sample]:
    """What DataLoader would hand to `collate_fn`."""
    if getattr(dataset, "__getitems__", None):
        return dataset.__getitems__(list(indices))
    return [dataset[index] for index in indices]


class BatchMaker:
    """Makes the batch of any indices, from a dataset and a `collate_fn`.

    Args:
        options: A DataLoader's `worker_options`.
        batched: False is `DataLoader(batch_size=None)`, where the indices are one key.
    """

    def __init__(
        self,
        dataset: Any,
        collate_fn: Callable[[Any], Any] | None = None,
        options: Mapping[str, Any] = {},
        *,
        batched: bool = True,
    ) -> None:
        self.dataset, self.options, self.batched = dataset, dict(options), batched
        default: Callable[[Any], Any] = default_collate if batched else default_convert
        self.collate_fn = default if collate_fn is None else collate_fn

    def batch(self, indices: BatchIndices) -> Batch:
        """One batch, made in this process."""
        samples = fetch(self.dataset, indices) if self.batched else self.dataset[indices]
        return self.collate_fn(samples)

    def sample(self, key: Any) -> Sample:
        """One sample, made in this process."""
        return fetch(self.dataset, [key])[0] if self.batched else self.dataset[key]

    def batches(self, indices: Iterable[BatchIndices], seed: int = 0) -> Iterator[Batch]:
        """Batches from the workers, if there are any. They get `seed`, and end with the pass."""
        if rows := self.tensor_rows():
            return self._gathered(rows, iter(indices))
        options = self.options | {"persistent_workers": False}
        return WorkerPool(self.dataset, self.batch, options).map(indices, seed)

    def watched_pool(self) -> WorkerPool:
        """Return a pool that gives each batch, and whether making it drew a random number."""
        return WorkerPool(self.dataset, _Watched(self), self.options)

    def tensor_rows(self) -> "TensorRows | None":
        """The dataset's tensors, if its batches are just rows of them."""
        stacks = self.batched and self.collate_fn is default_collate
        return _tensor_rows(self.dataset) if stacks else None

    def _gathered(self, rows: "TensorRows", indices: Iterator[Any]) -> Iterator[Batch]:
        """Many small batches are taken at once, which spreads the cost of each call."""
        for first in indices:
            more = GATHER_BYTES // max(1, (rows.row_bytes + 64) * len(first))
            group = [first, *islice(indices, more)]
            joined, lengths = np.array(list(chain.from_iterable(group))), list(map(len, group))
            if joined.ndim == 1 and joined.dtype.kind in "iu" and all(lengths):
                columns = (column.split(lengths) for column in rows.take(joined))
                yield from map(list, zip(*columns, strict=True))
            else:
                yield from map(self.batch, group)


@dataclass
class _Watched:
    """Makes a batch, and tells whether that moved any random generator."""

    maker: BatchMaker

    @cached_property  # The generators are looked up lazily, since `worker_init_fn` may create some.
    def _generators(self) -> Generators:
        return Generators(self.maker.dataset, self.maker.collate_fn)

    def __call__(self, indices: Any) -> tuple[Any, bool]:
        before = self._generators.states()
        return self.maker.batch(indices), self._generators.states() != before


@dataclass(frozen=True)
class TensorRows:
    """A TensorDataset's tensors, and the indices of the Subsets that wrap it, outermost first."""

    tensors: list[torch.Tensor]
    subsets: list[Indices]

    @property
    def row_bytes(self) -> int:
        return sum(tensor[:1].nbytes for tensor in self.tensors)

    def take(self, indices: Indices) -> list[torch.Tensor]:
        """What `default_collate` would make of these samples, with one indexing for each tensor."""
        for subset in self.subsets:
            indices = subset[indices]
        return [_take(tensor, indices.astype(np.int64)) for tensor in self.tensors]


def _take(tensor: torch.Tensor, rows: Indices) -> torch.Tensor:
    """NumPy is preferred: torch's idle threads would spin on the core that writes the shards."""
    if tensor.is_contiguous():
        with suppress(TypeError):  # NumPy lacks some dtypes, such as bfloat16.
            return torch.from_numpy(tensor.numpy(force=True).take(rows, axis=0))
    return tensor.index_select(0, torch.from_numpy(rows % len(tensor)))


def _tensor_rows(dataset: Any) -> TensorRows | None:
    subsets: list[Indices] = []
    while reads_as(dataset, Subset):
        subsets.append(np.asarray(dataset.indices))
        if subsets[-1].ndim != 1 or subsets[-1].dtype.kind not in "iu":
            return None
        dataset = dataset.dataset
    if not reads_as(dataset, TensorDataset):
        return None
    if not all(is_plain(tensor) and tensor.is_cpu for tensor in dataset.tensors):
        return None
    tensors = [tensor.detach().resolve_conj().resolve_neg() for tensor in dataset.tensors]
    return TensorRows(tensors, subsets)


def reads_as(dataset: Any, kind: type) -> bool:
    """Whether it is a `kind`, and not a subclass that reads its samples in its own way."""
    return (
        isinstance(dataset, kind)
        and "__getitems__" not in vars(dataset)
        and all(
            getattr(type(dataset), method, None) is getattr(kind, method, None)
            for method in ("__getitem__", "__getitems__", "__len__")
        )
    )


def is_plain(tensor: Any) -> bool:
    return (
        type(tensor) is torch.Tensor
        and tensor.layout == torch.strided
        and not (tensor.is_nested or tensor.is_quantized)
    )
