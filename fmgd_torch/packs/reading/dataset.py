"""A pack as a dataset of batches, and as a dataset of samples."""

import operator
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from fmgd_torch.files import StrPath
from fmgd_torch.frameworks import refuse_lightning_shuffling
from fmgd_torch.packs.format.structure import Array
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.packs.reading.loader import PackedLoader, make_loader
from fmgd_torch.packs.reading.read_ahead import read_ahead
from fmgd_torch.packs.reading.storage import LocalStore, open_store
from fmgd_torch.partition import Mode


class PackedShardDataset(Dataset[Any]):
    """The batches of a pack, each as DataLoader would have collated it.

    Iterating is the fast path: sequential, and read ahead. Everything read is checked against
    its checksum, and is the caller's to keep or change.

    Args:
        path: A pack's folder, or its fsspec URL.
        storage_options: For a URL, what its fsspec filesystem needs, such as credentials.

    Raises:
        PackError: If the pack is damaged, here or when the damaged part is read.
    """

    def __init__(self, path: StrPath, *, storage_options: dict[str, Any] | None = None) -> None:
        store = open_store(path, storage_options)
        self._contents = Contents(store)
        if isinstance(store, LocalStore):  # Better now than an hour into the epoch.
            for entry in self._contents.manifest.shards:
                store.identity(entry)

    def __len__(self) -> int:
        refuse_lightning_shuffling()
        return len(self._contents.partition)

    def __getitem__(self, index: int) -> Any:
        batch = _checked_index(index, len(self._contents.partition), "batches")
        return next(self._contents.read_window(range(batch, batch + 1)))

    def __iter__(self) -> Iterator[Any]:
        contents, store = self._contents, self._contents.store
        windows = contents.windows(0, len(self), store.window_bytes)
        return chain.from_iterable(read_ahead(contents.read_window, windows, store.threads))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._contents.store.location!r})"

    @property
    def num_samples(self) -> int:
        """The length of the dataset that was packed."""
        return self._contents.partition.size

    @property
    def metadata(self) -> dict[str, Any]:
        """What was passed to `pack` as `metadata`."""
        return self._contents.manifest.metadata

    @property
    def samples(self) -> "PackedSamples":
        """The samples one by one, numbered as in the dataset that was packed."""
        self._contents.require_sample_axis()
        return PackedSamples(self._contents)

    def loader(
        self,
        mode: Mode = "fixed",
        *,
        batch_size: int | None = None,
        num_batches: int | None = None,
        seed: int | None = None,
        drop_last: bool = False,
        rank: int | None = None,
        world_size: int | None = None,
        **loader_options: Any,
    ) -> PackedLoader:
        """A DataLoader over this pack, which can be saved and resumed at any batch.

        The named options are those of `FixedPartitionSampler`, and default to the pack's own.
        `"fixed"` and `"reordered"` read the stored batches, so their batching cannot change,
        and `seed` can only change the order of `"reordered"`. The other options are DataLoader's.
        Workers are seldom needed: without them, threads read ahead.
        """
        return make_loader(
            self._contents,
            {
                "mode": mode,
                "batch_size": batch_size,
                "num_batches": num_batches,
                "seed": seed,
                "drop_last": drop_last,
                "rank": rank,
                "world_size": world_size,
            },
            loader_options,
        )


class PackedSamples(Dataset[Any]):
    """A sample is its row of every field of its batch."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def __len__(self) -> int:
        return self._contents.partition.size

    def __getitem__(self, index: int) -> Any:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        checked = [_checked_index(index, len(self), "samples") for index in indices]
        return self._contents.read_samples(self._contents.positions[checked])


def contents_of(packed: PackedShardDataset) -> Contents:
    """For the library's own use."""
    return packed._contents


def read_runs(packed: PackedShardDataset) -> Iterator[tuple[Any, Array]]:
    """Many consecutive batches joined into one, with the boundaries between them.

    This is for loops that take a shard at a time. Samples must all have one shape.
    """
    contents = contents_of(packed)
    contents.require_sample_axis()

    def read(window: range) -> tuple[Any, Array]:
        starts = contents.partition.starts(np.arange(window.start, window.stop + 1))
        return contents.read_joined(window), starts - starts[0]

    windows = contents.windows(0, len(packed), contents.store.window_bytes)
    return read_ahead(read, windows, contents.store.threads)


def _checked_index(index: int, length: int, things: str) -> int:
    if not -length <= operator.index(index) < length:
        raise IndexError(f"Index {index} is out of range for a pack of {length} {things}.")
    return operator.index(index) % length
