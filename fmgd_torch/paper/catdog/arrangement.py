"""The paper's arrangement: FMGD reads a pack and pays for it, and the others read the files."""

import json
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fmgd_torch.comparing.dataset_sources import Arrangement
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.datasets.photos.files import PhotoFiles, training_photos
from fmgd_torch.files import write_json
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.packing import pack
from fmgd_torch.paper.catdog.network import SIDE


@contextmanager
def as_in_the_paper(
    data: Path, train: PackedShardDataset, out: Path, cache: Path, workers: int, progress: bool
) -> Iterator[Arrangement]:
    with closing(PhotoArchive(data)) as archive:
        files = PhotoFiles(archive, training_photos(archive, train), SIDE)

        def packing_seconds() -> float:
            # Timed apart from `train`, which may come from a cache, and whose making also decoded
            # the validation photos and warmed the system's file cache for the other methods.
            if not (record := out / "packing.json").exists():
                batch_size = train.metadata["source"]["batch_size"]
                with tempfile.TemporaryDirectory(dir=cache) as scratch:
                    started = time.perf_counter()
                    pack(
                        files,
                        Path(scratch, "timed.pack"),
                        batch_size,
                        num_workers=workers,
                        progress=progress,
                    )
                    write_json(record, {"seconds": time.perf_counter() - started})
            return json.loads(record.read_bytes())["seconds"]

        yield Arrangement(train, files, {"fmgd": on_first_rank(packing_seconds)})
