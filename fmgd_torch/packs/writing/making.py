"""Making the batches of a partition, from a dataset or from a stream."""

import io
import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset, default_collate
from xxhash import xxh3_128

from fmgd_torch.batch.kinds.classes import class_in_module
from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.loading.probes import Collate, fetch
from fmgd_torch.packs.writing.spool import Spool
from fmgd_torch.partition import Indices

_GATHER_BYTES = 2**20
# The classes of spooled samples that pickle cannot find by name, such as those of `itertuples`.
_unnamed: WeakValueDictionary[tuple[Any, ...], type] = WeakValueDictionary()


class Maker:
    """The batches that a DataLoader would make of a map-style dataset."""

    def __init__(
        self, dataset: Any, partition: AnyPartition, collate_fn: Collate | None, num_workers: int
    ) -> None:
        self.dataset, self.partition = dataset, partition
        self.collate_fn = collate_fn or default_collate
        self._num_workers = num_workers

    @cached_property
    def gathers(self) -> bool:
        """Whether the batches are just rows of tensors on the CPU, which `gathered` can give."""
        return self.collate_fn is default_collate and self._plain is not None

    @cached_property
    def total_bytes(self) -> int | None:
        """The size of all batches, if that is known beforehand."""
        if self._plain is None or not self.gathers:
            return None
        return sum(tensor[0].nbytes for tensor in self._plain[0]) * self.partition.total

    def batch(self, number: int) -> Any:
        return self.collate_fn(fetch(self.dataset, self._members(number)))

    def batches(self, numbers: range) -> Iterable[Any]:
        if isinstance(self.dataset, SpooledStream):
            return map(self.collate_fn, self.dataset.batches(self.partition, numbers))
        if self.gathers:
            return (
                list(batch)
                for columns, lengths in self.gathered(numbers)
                for batch in zip(*(column.split(lengths) for column in columns), strict=True)
            )
        return DataLoader(
            self.dataset,
            batch_sampler=map(self._members, numbers),
            num_workers=self._num_workers,
            collate_fn=self.collate_fn,
            generator=torch.Generator().manual_seed((self.partition.seed + numbers.start) % 2**64),
        )

    def gathered(self, numbers: range) -> Iterator[tuple[list[torch.Tensor], list[int]]]:
        """Many batches end to end, and their lengths. Stacking a tensor's rows is indexing it."""
        assert self._plain is not None
        assert self.total_bytes is not None
        tensors, subsets = self._plain
        step = max(1, _GATHER_BYTES * len(self.partition) // max(1, self.total_bytes))
        for first in numbers[::step]:
            bounds = self.partition.starts(np.arange(first, min(first + step, numbers.stop) + 1))
            rows = self._indices[bounds[0] : bounds[-1]]
            for subset in subsets:
                rows = subset[rows]
            rows = rows.astype(np.int64)
            yield [_take(tensor, rows) for tensor in tensors], np.diff(bounds).tolist()

    @cached_property
    def _plain(self) -> tuple[list[torch.Tensor], list[Indices]] | None:
        return _plain_tensors(self.dataset)

    @cached_property
    def _indices(self) -> Indices:
        return self.partition.indices()

    def _members(self, number: int) -> list[int]:
        start = self.partition.start
        return self._indices[start(number) : start(number + 1)].tolist()


def _take(tensor: torch.Tensor, rows: Indices) -> torch.Tensor:
    """By NumPy if it can: torch's idle threads would spin on the core that writes the shards."""
    if tensor.is_contiguous():
        with suppress(TypeError):  # NumPy lacks the dtype.
            return torch.from_numpy(tensor.numpy(force=True).take(rows, axis=0))
    return tensor.index_select(0, torch.from_numpy(rows))


def _plain_tensors(dataset: Any) -> tuple[list[torch.Tensor], list[Indices]] | None:
    """A TensorDataset's tensors, and the indices of the Subsets round it, outermost first.

    None for anything else, such as a subclass that reads its samples in its own way.
    """
    subsets: list[Indices] = []
    while _reads_as(dataset, Subset):
        indices = np.asarray(dataset.indices)
        if indices.ndim != 1 or indices.dtype.kind not in "iu":
            return None
        subsets.append(indices.astype(np.int64))
        dataset = dataset.dataset
        subsets[-1][subsets[-1] < 0] += len(dataset)
    if not _reads_as(dataset, TensorDataset):
        return None
    if not all(_is_plain(tensor) and tensor.is_cpu for tensor in dataset.tensors):
        return None
    return [tensor.detach().resolve_conj().resolve_neg() for tensor in dataset.tensors], subsets


def _reads_as(dataset: Any, kind: type) -> bool:
    return (
        isinstance(dataset, kind)
        and "__getitems__" not in vars(dataset)
        and all(
            getattr(type(dataset), method, None) is getattr(kind, method, None)
            for method in ("__getitem__", "__getitems__", "__len__")
        )
    )


def _is_plain(tensor: Any) -> bool:
    return (
        type(tensor) is torch.Tensor
        and tensor.layout == torch.strided
        and not (tensor.is_nested or tensor.is_quantized)
    )


def is_stream(dataset: Any) -> bool:
    """Whether a dataset can only be iterated. One that cannot even be that is refused."""
    if isinstance(dataset, DataLoader):
        raise TypeError(
            "pack() takes samples, and a DataLoader gives batches. Pass its dataset, or keep its "
            "batches with FixedLoader(loader, path)."
        )
    indexed = hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")
    if indexed and not isinstance(dataset, IterableDataset):
        return False
    if not isinstance(dataset, Iterable):
        raise TypeError(
            f"pack() cannot read samples from a {type(dataset).__name__}. Pass a dataset with "
            "__getitem__ and __len__, or one with __iter__."
        )
    return True


class SpooledStream:
    """A stream's samples, as a dataset on disk.

    They are pickled, but only into a nameless file that no other process can open.
    """

    def __init__(self, samples: Iterable[Any], spool: Spool) -> None:
        self._spool = spool
        self._classes: set[type] = set()  # Kept alive for `_unnamed`.
        digest = xxh3_128()
        for sample in samples:
            record = io.BytesIO()
            try:
                _SamplePickler(record, self._classes).dump(sample)
            except (pickle.PicklingError, TypeError, AttributeError) as error:
                raise TypeError(
                    f"Sample {len(spool)} of the stream cannot be set aside on disk ({error}). "
                    "Yield tensors, arrays, numbers or text, in tuples, lists or dicts."
                ) from error
            digest.update(record.getvalue())
            spool.append(record.getvalue())
        if not len(spool):
            raise ValueError("The stream gave no sample. If it was used up, make it anew.")
        self.digest = digest.hexdigest()

    def __len__(self) -> int:
        return len(self._spool)

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        return list(map(pickle.loads, self._spool.read(np.array(indices))))

    def batches(self, partition: AnyPartition, numbers: range) -> Iterator[list[Any]]:
        for records in self._spool.batches(partition, numbers.start):
            yield list(map(pickle.loads, records))


class _SamplePickler(pickle.Pickler):
    """torch's own way is slow, and saves all of the tensor that a row is a view of."""

    def __init__(self, file: io.BytesIO, classes: set[type]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._classes = classes

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type):
            name = value.__module__, value.__qualname__
            if class_in_module(*name) is value:
                return NotImplemented
            key = *name, getattr(value, "_fields", None)
            if _unnamed.get(key) not in self._classes:
                _unnamed[key] = value
                self._classes.add(value)
            return _unnamed_class, key
        if not isinstance(value, torch.Tensor) or value.layout != torch.strided:
            return NotImplemented
        if not _is_plain(value):
            return value.detach().clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        try:
            values = value.numpy(force=True)
        except TypeError:  # NumPy lacks the dtype.
            bits = value.detach().cpu().reshape(-1).clone().view(torch.uint8).numpy()
            return _from_bits, (bytearray(bits), value.dtype, tuple(value.shape))
        return _from_bytes, (bytearray(values.tobytes()), values.dtype.str, values.shape)


def _unnamed_class(*key: Any) -> type:
    return _unnamed[key]


def _from_bytes(data: bytearray, dtype: str, shape: tuple[int, ...]) -> torch.Tensor:
    return torch.from_numpy(np.ndarray(shape, dtype, data))


def _from_bits(data: bytearray, dtype: torch.dtype, shape: tuple[int, ...]) -> torch.Tensor:
    if not data:
        return torch.empty(shape, dtype=dtype)
    return torch.frombuffer(data, dtype=dtype).reshape(shape)
