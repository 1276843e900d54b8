"""Decoded photos in a scratch file.

Only decoding shows which photos are readable, and the partition depends on how many are. So all
are decoded first, in the order they are stored, and the batches are then read from here.
"""

from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset
from tqdm.auto import tqdm

from fmgd_torch.datasets.photos.archive import PhotoArchive, is_other_format
from fmgd_torch.datasets.photos.decoding import decode
from fmgd_torch.datasets.photos.layout import Labels, PhotoLayout
from fmgd_torch.packs.writing.packing import write_pack
from fmgd_torch.packs.writing.spool import Spool, as_rows
from fmgd_torch.partition import Partition
from fmgd_torch.utils.checks import whole_number

_CHUNK = 16
_OTHER_FORMAT = "its format is not read, so save it as JPEG or PNG"


class PhotoSpool:
    def __init__(self, spool: Spool, layout: PhotoLayout, side: int, progress: bool) -> None:
        self._layout, self._side, self._progress = layout, whole_number("side", side), progress
        self._spool = spool
        self._numbers: dict[str, int] = {}
        self._skipped: dict[str, str] = {}

    def fill(self, archive: PhotoArchive, names: list[str], num_workers: int) -> None:
        """Decode each of `names` that has a class, and note why the others are skipped."""
        labelled = [*self._layout.train, *self._layout.validation]
        self._skipped = {
            name: _OTHER_FORMAT
            if is_other_format(name)
            else "it is in no class, or not under train or val"
            for name in sorted({*names} - {*labelled})
        }
        chunks = DataLoader(
            _Chunks(archive, labelled, self._side),
            batch_size=None,
            num_workers=whole_number("num_workers", num_workers, minimum=0),
            generator=torch.Generator(),
        )
        with tqdm(None, "Decoding", len(labelled), unit="photo", disable=not self._progress) as bar:
            for decoded, pixels, skipped in chunks:
                self._numbers.update(zip(decoded, count(len(self._spool)), strict=False))
                self._spool.extend(pixels.numpy())
                self._skipped |= skipped
                bar.update(len(decoded) + len(skipped))

    def readable(self, labels: Labels) -> Labels:
        return {name: label for name, label in labels.items() if name in self._numbers}

    def require_photos(self, labels: Labels, path: Path) -> None:
        if not labels:
            example = "".join(f" {name}: {cause}." for name, cause in [*self._skipped.items()][:1])
            raise ValueError(
                f"No photo is left for {path.name}: {len(self._numbers)} are readable and "
                f"{len(self._skipped)} were skipped.{example} Add more photos."
            )

    def write(
        self,
        labels: Labels,
        path: Path,
        partition: Partition,
        metadata: dict[str, Any],
        overwrite: bool,
        batches_per_shard: int | None = None,
    ) -> None:
        """Pack these photos. The metadata gains the classes and the skipped files."""
        write_pack(
            self._batches(labels, partition),
            path,
            partition,
            overwrite=overwrite,
            batches_per_shard=batches_per_shard,
            metadata={"classes": self._layout.classes, "skipped": self._skipped, **metadata},
            progress=self._progress,
        )

    def _batches(self, labels: Labels, partition: Partition) -> Iterator[list[torch.Tensor]]:
        numbers = np.array([self._numbers[name] for name in labels])
        classes = np.array(list(labels.values()), np.int64)
        bounds = partition.starts(np.arange(1, len(partition)))
        for members in np.split(partition.indices(), bounds):
            rows = as_rows(self._spool.read(numbers[members]), np.uint8)
            pixels = rows.reshape(-1, 3, self._side, self._side)
            yield [torch.from_numpy(pixels), torch.from_numpy(classes[members])]


class _Chunks(Dataset[Any]):
    """A few photos at a time: the readable ones' names and pixels, and the others' faults."""

    def __init__(self, archive: PhotoArchive, names: list[str], side: int) -> None:
        self.archive, self.names, self.side = archive, names, side

    def __len__(self) -> int:
        return -(-len(self.names) // _CHUNK)

    def __getitem__(self, index: int) -> tuple[list[str], torch.Tensor, dict[str, str]]:
        pixels = np.empty((_CHUNK, 3, self.side, self.side), np.uint8)
        decoded: list[str] = []
        skipped = {}
        for name in self.names[index * _CHUNK : (index + 1) * _CHUNK]:
            try:
                pixels[len(decoded)] = decode(self.archive.read(name), self.side)
                decoded.append(name)
            except ValueError as error:
                skipped[name] = str(error)
            except MemoryError as error:
                raise MemoryError(
                    f"Memory ran out while {name} was decoded. Free some, lower --num-workers, or "
                    "shrink that photo."
                ) from error
        return decoded, torch.from_numpy(pixels[: len(decoded)]), skipped


def describe_skipped(skipped: dict[str, str], most: int | None = None) -> str:
    lines = [f"  {name!r}: {cause}" for name, cause in list(skipped.items())[:most]]
    more = [f"  and {len(skipped) - len(lines)} more"] if len(lines) < len(skipped) else []
    return "\n".join([f"Skipped {len(skipped)} file(s):", *lines, *more])
