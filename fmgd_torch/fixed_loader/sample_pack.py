"""A cache of samples in a pack, with a record in the place of each batch."""

import errno
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.chosen_partition import ChosenPartition
from fmgd_torch.fixed_loader.pack_cache import PackCache
from fmgd_torch.fixed_loader.sample_cache import SizeEstimate
from fmgd_torch.fixed_loader.sample_work import SampleWork
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.workers import WorkerPool, call_in_worker
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.transforms.cut import Cut, cached_part
from fmgd_torch.transforms.records import Record, decode
from fmgd_torch.utils.memory import size_text

_SAMPLES_AT_A_TIME = 16


class SamplePack:
    """Opens the pack of the samples with these `keys`, and first writes it if it is out of date."""

    def __init__(
        self,
        path: Path,
        maker: BatchMaker,
        cut: Cut,
        keys: Sequence[Any],
        version: Any,
    ) -> None:
        work = SampleWork(maker, cut)

        def reread(number: int) -> Any:
            (data,) = call_in_worker(
                maker.dataset, partial(work.encoded, [keys[number]]), maker.options
            )
            return data and decode(data)

        samples = {
            "samples": json_digest(repr(keys)),
            "cut": json_digest([cut.starts, cut.lengths]),
        }
        source = cached_part(maker.dataset, cut)
        key = CacheKey.of_source(source, len(keys), batch=reread, version=version, settings=samples)
        cache = PackCache(path, key)
        cache.open()
        try:
            if not cache.is_whole:
                pool = WorkerPool(
                    maker.dataset, work.encoded, maker.options | {"persistent_workers": False}
                )
                _fill(cache, pool, keys, path)
                cache.finish(ChosenPartition(len(keys), np.arange(len(keys) + 1)))
        finally:
            cache.pause()
        self._records, self.nbytes = PackedShardDataset(path), cache.nbytes

    def read(self, number: int, size: int) -> Record | None:
        return self._records[number]


def _fill(cache: PackCache, pool: WorkerPool, keys: Sequence[Any], path: Path) -> None:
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
