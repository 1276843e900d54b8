"""A store of samples in a pack, with a record in the place of each batch."""

import errno
import shutil
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.chosen_partition import ChosenPartition
from fmgd_torch.errors import PackError, fault_of
from fmgd_torch.fixed_loader.sample_work import SampleWork, load_records
from fmgd_torch.fixed_loader.stores.batch_pack import BatchPack
from fmgd_torch.fixed_loader.stores.protocols import ReadRecords
from fmgd_torch.fixed_loader.stores.sample_memory import SizeEstimate
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.collation import STACKING
from fmgd_torch.loading.workers import WorkerPool
from fmgd_torch.packs.format.manifest import Manifest
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.packs.reading.local import LocalFolder
from fmgd_torch.transforms.cut import Cut, cached_part
from fmgd_torch.transforms.records import Record, decode
from fmgd_torch.utils.memory import size_text

_SAMPLES_AT_A_TIME = 16


class SamplePack:
    """A `SampleStore` on disk. It is written whole at the start, unless it is up to date."""

    is_full = True
    # When the loader builds a new `SampleCache`, that cache makes a new `SamplePack` instead of
    # reusing this one. Opening the pack again costs little, and checks more thoroughly that the
    # samples on disk are still up to date.
    outlives_cache = False

    def __init__(
        self,
        path: Path,
        maker: BatchMaker,
        cut: Cut,
        keys: Sequence[Hashable],
        version: Any,
        settings: Mapping[str, Any],
        world_size: int,
    ) -> None:
        settings = {
            **settings,
            "samples": json_digest(repr(keys)),
            "cut": json_digest([cut.starts, cut.lengths]),
        }
        key = CacheKey.of_source(
            cached_part(maker.dataset, cut),
            len(keys),
            batch=lambda number: load_records(maker, cut, [keys[number]])[0],
            version=version,
            settings=settings,
            unit="sample",
        )
        cache = BatchPack(path, key, [], world_size)
        cache.open()
        try:
            if not cache.is_whole:
                options = maker.options | {"persistent_workers": False}
                _fill(
                    cache,
                    WorkerPool(maker.dataset, SampleWork(maker, cut).encoded, options),
                    keys,
                    path,
                )
                cache.finish(
                    lambda: (ChosenPartition(len(keys), np.arange(len(keys) + 1)), STACKING)
                )
        finally:
            cache.pause()
        self.places, self.nbytes = {key: place for place, key in enumerate(keys)}, cache.nbytes
        self.rounding = cache.rounding
        self._cache = cache  # If the pack is a temporary one, this reference keeps it on disk.
        self.read: ReadRecords = partial(_read_records, PackedShardDataset(cache.path))

    def add(self, key: Hashable, data: memoryview) -> None:
        """The pack is full from the start."""


def _read_records(
    records: PackedShardDataset, places: Sequence[int], size: int
) -> list[Record | None]:
    contents = contents_of(records)
    try:
        return list(contents.read_batches(places))
    except PackError as error:
        path = contents.location
        if _holds_other_shards(path, contents.manifest):
            raise PackError(
                f"Two loaders cache their samples in {path}, and the other has replaced those of "
                "this one. Give each loader a path of its own."
            ) from None
        raise PackError(
            f"The cached samples in {path} are damaged ({fault_of(error, 'sample')}). Delete that "
            "folder, and the next run caches them again."
        ) from None


def _holds_other_shards(path: str, ours: Manifest) -> bool:
    try:
        return LocalFolder(Path(path)).read_manifest().shards != ours.shards
    except (FileNotFoundError, PackError):
        return False


def _fill(cache: BatchPack, pool: WorkerPool, keys: Sequence[Any], path: Path) -> None:
    starts = range(len(cache), len(keys), _SAMPLES_AT_A_TIME)
    groups = pool.map(list(keys[start : start + _SAMPLES_AT_A_TIME]) for start in starts)
    samples = (data for group in groups for data in group)
    estimate = SizeEstimate(len(keys) - len(cache))
    for data in tqdm(
        samples, "Caching samples", len(keys), initial=len(cache), delay=2, leave=False
    ):
        cache.add(data and decode(data), 1)
        if needed := estimate.add(len(data or b"")):
            free = shutil.disk_usage(
                next(filter(Path.exists, [path, *path.absolute().parents]))
            ).free
            if needed > free:
                raise OSError(
                    errno.ENOSPC,
                    f"The samples need about {size_text(needed)} in {path}, and its disk has "
                    f"{size_text(free)} free. Give a path on a larger disk, or none: then what "
                    "fits in memory is cached there.",
                )
