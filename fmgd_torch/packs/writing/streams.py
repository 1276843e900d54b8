"""A dataset that can only be iterated, set aside on disk so that it can be shuffled."""

import io
import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset
from xxhash import xxh3_128

from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.loading.batches import is_plain
from fmgd_torch.packs.writing.spool import Spool
from fmgd_torch.utils.classes import class_in_module

# `_unnamed` holds the classes of samples that pickle cannot find by name, such as the named tuples
# of pandas' `itertuples`.
_unnamed: WeakValueDictionary[tuple[Any, ...], type] = WeakValueDictionary()


def is_stream(dataset: Any) -> bool:
    """Whether a dataset can only be iterated. One that cannot even be that is refused."""
    if isinstance(dataset, DataLoader):
        raise TypeError(
            "pack() takes samples, and a DataLoader gives batches. Pass its dataset, or cache its "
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
        # `_unnamed` holds classes only weakly, so this set keeps them alive.
        self._classes: set[type] = set()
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

    def records(self, partition: AnyPartition, numbers: range) -> Iterator[list[bytes]]:
        """Each batch's pickled samples, for `PickledSamples`. This uses the spool up."""
        return map(list, self._spool.batches(partition, numbers.start))


class PickledSamples:
    """A dataset whose keys are its pickled samples, so that it outlasts a spool that is used up."""

    def __getitems__(self, records: Sequence[bytes]) -> list[Any]:
        return list(map(pickle.loads, records))


class _SamplePickler(pickle.Pickler):
    """Pickles tensors as bytes. torch's own pickling is slow, and saves a view's whole base."""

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
        if not is_plain(value):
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
