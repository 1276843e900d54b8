"""A cache of batches in a pack, which the next run reuses."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fmgd_torch.batch.size import count_samples
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.loading.cache_key import CacheKey
from fmgd_torch.loading.collation import STACKING, Collation
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.packs.writing.draft import Draft, open_draft
from fmgd_torch.packs.writing.staging import Stage


class PackCache:
    """A passive store of the batches from 0 on."""

    def __init__(self, path: Path, key: CacheKey) -> None:
        self._path, self._key = path, key
        self._store: PackedShardDataset | Draft | None = None
        self._is_open = False

    def __len__(self) -> int:
        return 0 if self._store is None else len(self._store)

    @property
    def is_whole(self) -> bool:
        return isinstance(self._store, PackedShardDataset)

    @property
    def nbytes(self) -> int:
        return contents_of(self._store).nbytes if isinstance(self._store, PackedShardDataset) else 0

    def open(self) -> None:
        """Call it before each pass, and read `len` and `is_whole` afterwards."""
        if not self._is_open:
            paused = self._store if isinstance(self._store, Draft) else None
            self._store, self._is_open = open_draft(self._path, self._key, continuing=paused), True

    def add(self, batch: Any, count: int | None = None) -> bool:
        assert isinstance(self._store, Draft)
        self._store.add(batch, count)
        return True

    def read(self, numbers: Iterable[int]) -> Iterator[Any]:
        assert self._store is not None
        if isinstance(self._store, Draft):
            return map(self._store.read, numbers)
        return contents_of(self._store).read_batches(list(numbers))

    def pause(self) -> None:
        if isinstance(self._store, Draft):
            self._is_open = False
            self._store.pause()

    def clear(self) -> None:
        if isinstance(self._store, Draft):
            self._store.close(keep=False)
        stage = Stage(self._path)
        stage.lock(overwrite=True, patient=True)
        self._store, self._is_open = Draft(stage, self._key, afresh=True), True

    def finish(
        self, partition: AnyPartition | None = None, collation: Collation = STACKING
    ) -> None:
        assert isinstance(self._store, Draft)
        if not len(self):
            raise ValueError(f"The source gave no batch to cache in {self._path}. Check its data.")
        if partition is None:
            counts = (count_samples(batch) or 1 for batch in self.read(range(len(self))))
            bounds = np.cumsum([0, *counts])
            partition = ChosenPartition(int(bounds[-1]), bounds)
        self._store = self._store.publish(partition, collation)
