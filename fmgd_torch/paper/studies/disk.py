"""Reading rows from a CSV file by seeking, and emptying the page cache so that reads are real."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fmgd_torch.partition import Partition
from fmgd_torch.utils.files import flush_to_disk


def write_rows(path: Path, x: Tensor, y: Tensor) -> None:
    """Write one line for each sample, with its response last."""
    np.savetxt(path, torch.column_stack([x, y]).numpy(), fmt="%.6f", delimiter=",")
    # The file is flushed, because the page cache can drop only pages that are already on disk.
    flush_to_disk(path)


def row_offsets(path: Path) -> NDArray[np.int64]:
    """Where each line starts, and where the last one ends."""
    with path.open("rb") as file:
        return np.cumsum([0, *map(len, file)])


def seek_batches(
    path: Path, offsets: NDArray[np.int64], partition: Partition, epoch: int = 0
) -> Iterator[tuple[Tensor, Tensor]]:
    """One epoch's batches in float32, with one seek and one read for each row."""
    indices = partition.indices(epoch)
    # The file is unbuffered, because a buffer would read far more than the one row.
    with path.open("rb", buffering=0) as file:
        for m in range(len(partition)):
            rows = indices[partition.start(m) : partition.start(m + 1)]
            lines = []
            for start, stop in zip(offsets[rows].tolist(), offsets[rows + 1].tolist(), strict=True):
                file.seek(start)
                lines.append(file.read(stop - start).decode())
            values = torch.from_numpy(np.loadtxt(lines, np.float32, delimiter=",", ndmin=2))
            yield values[:, :-1], values[:, -1]


def drop_from_cache(*paths: Path) -> None:
    """Ask the system to forget these files, and those in these folders."""
    for path in paths:
        if path.is_dir():
            drop_from_cache(*path.iterdir())
        else:
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def can_drop_from_cache(folder: Path) -> bool:
    """Whether a file dropped here is then read from a disk. On a RAM disk, say, it is not."""
    if not hasattr(os, "posix_fadvise"):
        return False
    import resource  # `resource` is imported here, because it exists only on Unix.

    probe = folder / "probe"
    probe.write_bytes(os.urandom(1 << 16))
    flush_to_disk(probe)
    drop_from_cache(probe)
    blocks_before = resource.getrusage(resource.RUSAGE_SELF).ru_inblock
    probe.read_bytes()
    probe.unlink()
    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock > blocks_before
