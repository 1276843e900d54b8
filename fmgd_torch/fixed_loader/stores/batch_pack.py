"""A store of batches in a pack, which the next run reuses."""

import math
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from fmgd_torch.batch.move import devices_of, to_devices
from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.errors import PackError
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.collation import Layout
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.packs.reading.local import LocalFolder
from fmgd_torch.packs.writing.locking import PackBusyError
from fmgd_torch.packs.writing.reuse import manifest_identity
from fmgd_torch.packs.writing.staging import Stage
from fmgd_torch.packs.writing.writer import PackWriter, open_pack
from fmgd_torch.warnings import CacheWarning, warn

# This maps (path, process id, thread id) to the store that last opened the path in that thread.
_latest_at: "weakref.WeakValueDictionary[tuple[Path, int, int], BatchPack]" = (
    weakref.WeakValueDictionary()
)


class BatchPack:
    """A `BatchStore` on disk. If another loader has the path, it uses a temporary pack beside it.

    Args:
        devices: Where a batch's tensors belong, since a pack is read on the host. None takes them
            from the first batch that is added.
        world_size: The number of processes in the group.
    """

    is_full, limit = False, math.inf

    def __init__(
        self, path: Path, key: CacheKey, devices: list[torch.device] | None, world_size: int
    ) -> None:
        self._path, self._key, self._devices = path, key, devices
        # With several ranks, this one does not wait for the pack's lock. The lock's holder may be
        # waiting for this rank in a collective operation, which would deadlock.
        self._patience = math.inf if world_size == 1 else 0
        self._store: PackedShardDataset | PackWriter | None = None
        self._identity: tuple[int, int] | None = None
        self._has_warned = self._was_displaced = False

    def __len__(self) -> int:
        return 0 if self._store is None else len(self._store)

    @property
    def path(self) -> Path:
        """Where the pack lies now. A temporary pack is deleted along with this object."""
        return self._path

    @property
    def is_whole(self) -> bool:
        return isinstance(self._store, PackedShardDataset)

    @property
    def is_writing(self) -> bool:
        return isinstance(self._store, PackWriter) and self._store.is_open

    @property
    def nbytes(self) -> int:
        if isinstance(self._store, PackedShardDataset):
            return contents_of(self._store).nbytes
        return 0 if self._store is None else self._store.nbytes

    @property
    def rounding(self) -> float:
        return self._key.record["rounding"]

    @property
    def is_readable(self) -> bool:
        return self.is_whole and not self._was_replaced()

    def open(self) -> None:
        if self._was_replaced():
            self._store = None
            if manifest_identity(self._path):
                self._warn_of_sharing()
                self._move_aside()
        if self._store is None or (isinstance(self._store, PackWriter) and not self._store.is_open):
            self._open(continuing=self._store)

    def add(self, batch: Batch, count: int | None) -> bool:
        if self._devices is None:
            self._devices = devices_of(batch)
        self._writer.add(batch, count)
        return True

    def read(self, numbers: Iterable[int]) -> Iterator[Batch]:
        if isinstance(self._store, PackedShardDataset):
            batches = self._read_pack(self._store, list(numbers))
        else:
            batches = map(self._writer.read, numbers)
        if any(device.type != "cpu" for device in self._devices or ()):
            return (to_devices(batch, self._devices or ()) for batch in batches)
        return batches

    def pause(self) -> None:
        if isinstance(self._store, PackWriter):
            self._store.pause()

    def give_way(self) -> None:
        self.pause()
        self._was_displaced = True

    def clear(self) -> None:
        """Start again, from the source as it is now."""
        if isinstance(self._store, PackWriter):
            self._store.close(keep=False)
        self._key = replace(self._key)
        self._open(afresh=True)

    def finish(self, layout: Callable[[], Layout]) -> None:
        """Publish the pack. Without a partition, its samples are numbered as they came."""
        if not len(self):
            self._writer.close(keep=False)
            raise ValueError(f"The source gave no batch to cache in {self._path}. Check its data.")
        self._store, self._identity = self._writer.publish(*layout()), None

    @property
    def _writer(self) -> PackWriter:
        assert isinstance(self._store, PackWriter)
        return self._store

    def _displace_idle_writer(self) -> None:
        """Pause the store of a pass that this thread began on our path and still holds.

        A notebook keeps such a pass after `next(iterator)`. If that pass goes on after all, two
        loaders are using one path, and it gets the lock's error.
        """
        place = self._path, os.getpid(), threading.get_ident()
        other = _latest_at.get(place)
        if other is not None and other is not self and other.is_writing:
            if self._was_displaced:
                return
            other.give_way()
        _latest_at[place], self._was_displaced = self, False

    def _open(self, **options: Any) -> None:
        self._displace_idle_writer()
        try:
            self._store = open_pack(self._path, self._key, self._patience, **options)
        except PackBusyError:
            print(f"{self._path} is busy, so this rank caches beside it for now.", file=sys.stderr)
            self._move_aside()
            self._store = open_pack(self._path, self._key, afresh=True)
        self._identity = None

    def _read_pack(self, packed: PackedShardDataset, numbers: list[int]) -> Iterator[Any]:
        done = 0
        try:
            for batch in contents_of(packed).read_batches(numbers):
                done += 1
                yield batch
        except PackError as error:
            if not (self._was_replaced() and manifest_identity(self._path)):
                raise
            if self._key.maker is None or self._key.random:
                raise PackError(f"{self._clash()} Give each loader a path of its own.") from error
            self._warn_of_sharing()
            yield from self._key.batches(numbers[done:])

    def _was_replaced(self) -> bool:
        if not isinstance(self._store, PackedShardDataset):
            return False
        if (identity := manifest_identity(self._path)) and identity == self._identity:
            return False
        with suppress(FileNotFoundError, PackError):
            ours = contents_of(self._store).manifest
            if LocalFolder(self._path).read_manifest().shards == ours.shards:
                self._identity = identity
                return False
        return True

    def _move_aside(self) -> None:
        workspace = Stage(self._path).workspace
        folder = tempfile.mkdtemp(prefix=f"{workspace.name}-", dir=workspace.parent)
        weakref.finalize(self, _remove, folder, os.getpid())
        self._path = Path(folder, self._path.name)

    def _clash(self) -> str:
        return f"Two loaders use the same path, {self._path}, and the other has replaced its pack."

    def _warn_of_sharing(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            remedy = "This one loads its data again. Give each loader a path of its own."
            warn(f"{self._clash()} {remedy}", CacheWarning)


def _remove(folder: str, owner: int) -> None:
    # A forked worker inherits the `weakref.finalize` callback that calls this function. Only the
    # process that created the temporary folder, whose id is `owner`, may delete it.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
