"""`--from-files`: FMGD reads a pack and is charged for making it, and the others read the files.

The paper times its regression so. It does not say how it read its photos.
"""

import json
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from xxhash import xxh3_64_hexdigest

from fmgd_torch.comparing.from_dataset import sample_loader
from fmgd_torch.comparing.methods import FIXED_METHODS
from fmgd_torch.comparing.named_loaders import NamedLoaders, RunLoader
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.datasets.photos.files import PhotoFiles, training_photos
from fmgd_torch.datasets.photos.finding import Photos
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.packs.writing.packing import pack
from fmgd_torch.paper.catdog.network import SIDE
from fmgd_torch.utils.files import scratch_folder, write_json

PACKING_TIME = "packing.json"


@contextmanager
def timed_on_files(
    loaders: NamedLoaders,
    photos: Photos,
    train: PackedShardDataset,
    out: Path,
    cache: Path,
    *,
    workers: int,
    pin_memory: bool,
    progress: bool,
) -> Iterator[NamedLoaders]:
    """Change how the methods of `loaders`, which all read `train`, are fed and timed.

    No batch or loss changes: only the clock. The methods take turns, so that timing noise hits
    all alike.
    """
    partition = contents_of(train).partition

    def packing_seconds() -> float:
        # The photos are packed once more, into a scratch folder, only to measure the time. Timing
        # the making of `train` would be unfair: it may have been reused from an earlier run, and
        # its making also decoded the validation photos. It may also have had to read the photos
        # from disk, whereas the other methods then find them in the system's file cache.
        if not (record := out / PACKING_TIME).exists():
            # `scratch_folder` first deletes any folder with the same prefix. Several runs can share
            # `cache`, so the prefix is derived from `out` to keep them from deleting each other's.
            prefix = f".timing-{xxh3_64_hexdigest(os.fsencode(out.resolve()))}-"
            with scratch_folder(cache, prefix) as scratch:
                started = time.perf_counter()
                pack(
                    files,
                    scratch / "timed.pack",
                    partition.batch_size,
                    num_batches=partition.num_batches,
                    num_workers=workers,
                    progress=progress,
                )
                write_json(record, {"seconds": time.perf_counter() - started})
        return json.loads(record.read_bytes())["seconds"]

    def make(method: str, replication: int, seed: int) -> RunLoader:
        if method in FIXED_METHODS:
            return replace(loaders.makers[method](replication, seed), setup_seconds=seconds)
        loader = sample_loader(
            files,
            partition,
            method,
            seed,
            num_workers=workers,
            persistent_workers=workers > 0,
            pin_memory=pin_memory,
            # Without a generator of its own, a DataLoader draws a seed from torch's global one,
            # which dropout also uses. The pack's loader that this one replaces makes no such draw,
            # so the draw would change the dropout masks, and with them the losses.
            generator=torch.Generator(),
        )
        return RunLoader(loader)

    with closing(PhotoArchive(photos.source)) as archive:
        files = PhotoFiles(archive, training_photos(photos.layout, train), SIDE)
        if len(files) != partition.size:
            raise ValueError(
                f"{photos.source} has {len(files)} training photos and their pack "
                f"{partition.size}. Delete {cache}, to pack them again."
            )
        seconds = on_first_rank(packing_seconds)
        makers: dict[str, Any] = {method: partial(make, method) for method in loaders.makers}
        # `equal_steps` says that a training step takes every method the same time. That is untrue
        # with workers, because they take CPU cores from the methods that read the files.
        yield replace(loaders, makers=makers, untimed=None, cache_bytes=0, equal_steps=not workers)
