"""A pack as a dataset of batches, and as a dataset of samples."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from fmgd_torch.batch.fields import Array
from fmgd_torch.chosen_partition import ChosenPartition, warn_if_unfair
from fmgd_torch.integrations import lightning
from fmgd_torch.packs.reading.batches import consecutive_windows
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.packs.reading.loader import PackedLoader, make_loader
from fmgd_torch.packs.reading.loader_partition import partition_for
from fmgd_torch.packs.reading.read_ahead import read_ahead
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.packs.reading.shard_store import ShardStore
from fmgd_torch.partition import Mode
from fmgd_torch.sharding import Sharding, Split
from fmgd_torch.utils.files import StrPath


class PackedShardDataset(Dataset[Any]):
    """The batches of a pack, each as DataLoader would have collated it.

    Iterating is the fast path: sequential, and read ahead. Everything read is checked against
    its checksum, and is the caller's to keep or change.

    Args:
        path: A pack's folder, or its fsspec URL.
        storage_options: For a URL, what its fsspec filesystem needs, such as credentials.
        mmap: Hand out views of a private memory map, in place of copies. They are still the
            caller's to change. A file that is cut short under a live map kills the process.
        cache: For a URL, a folder in which to keep the shards, so that each is fetched once.

    Raises:
        PackError: If the pack is damaged, here or when the damaged part is read.
    """

    def __init__(
        self,
        path: StrPath,
        *,
        storage_options: dict[str, Any] | None = None,
        mmap: bool = False,
        cache: StrPath | None = None,
    ) -> None:
        store = ShardStore(path, storage_options, mmap, cache)
        self._contents = Contents(store)
        # Opening each local shard reports a missing or truncated one now, and not an hour into the
        # epoch.
        if not store.is_remote:
            for entry in store.manifest.shards:
                store.files.open(entry)

    def __len__(self) -> int:
        lightning.refuse_shuffling()
        return len(self._contents.partition)

    def __getitem__(self, index: int) -> Any:
        batch = _checked_index(index, len(self._contents.partition), "batches")
        return self._contents.read_batch(batch)

    def __iter__(self) -> Iterator[Any]:
        return self._contents.read_batches(np.arange(len(self._contents.partition)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._contents.location!r})"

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
        self._contents.require_known_order()
        return PackedSamples(self._contents)

    def loader(
        self,
        mode: Mode = "fixed",
        *,
        batch_size: int | None = None,
        num_batches: int | None = None,
        seed: int | None = None,
        drop_last: bool = False,
        split: Split = "samples",
        rank: int | None = None,
        world_size: int | None = None,
        device: str | torch.device | None = None,
        **loader_options: Any,
    ) -> PackedLoader:
        """A DataLoader over this pack, which can be saved and resumed at any batch.

        The named options are those of `FixedPartitionSampler`, and default to the pack's own.
        `"fixed"` and `"reordered"` read the stored batches, so their batching cannot change,
        and `seed` can only change the order of `"reordered"`. Batches are copied to `device`
        ahead of the step that takes them. The other options are DataLoader's.
        Workers are seldom needed: without them, threads read ahead.
        """
        partition = partition_for(self._contents, mode, batch_size, num_batches, seed, drop_last)
        # Batches that the user chose were already checked, and warned about, when they were packed.
        if not isinstance(partition, ChosenPartition):
            warn_if_unfair(partition)
        sharding = Sharding(partition, split, rank, world_size)
        return make_loader(self._contents, sharding, device, loader_options)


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
        return self._contents.read_samples(self._contents.positions_of(checked))


def contents_of(packed: PackedShardDataset) -> Contents:
    """For the library's own use."""
    return packed._contents  # noqa: SLF001


def read_runs(packed: PackedShardDataset) -> Iterator[tuple[Any, Array]]:
    """Many consecutive batches joined into one, with the boundaries between them.

    This is for loops that take a shard at a time. Samples must all have one shape.
    """
    contents = contents_of(packed)
    contents.require_sample_axis()
    store = contents.store

    def read(window: range) -> tuple[Any, Array]:
        starts = contents.partition.starts(np.arange(window.start, window.stop + 1))
        number, first = store.locate(window.start)

        def join(shard: Shard) -> Any:
            if shard.only_sample_form is None or not contents.manifest.stacked:
                raise ValueError(
                    f"{shard.file.name}: its samples differ in shape, so they form no table."
                )
            fields = shard.read_rows(first, int(starts[-1] - starts[0]))
            return next(shard.assemble([values] for values in fields))

        return store.use(number, join), starts - starts[0]

    threads = 4 if store.streams else 1
    windows = consecutive_windows(store, range(len(contents.partition)))
    return read_ahead(read, windows, threads, threads + 1)


def _checked_index(index: int, length: int, things: str) -> int:
    if not -length <= operator.index(index) < length:
        raise IndexError(f"Index {index} is out of range for a pack of {length} {things}.")
    return operator.index(index) % length
