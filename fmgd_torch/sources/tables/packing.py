"""Packing a table, out of core."""

import dataclasses
import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from fmgd_torch.checks import whole_number
from fmgd_torch.files import StrPath
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.packing import write_pack
from fmgd_torch.packs.writing.staging import check_destination
from fmgd_torch.partition import Partition
from fmgd_torch.sources.tables.extra import require_tables_extra
from fmgd_torch.sources.tables.options import TableOptions
from fmgd_torch.sources.tables.shuffling import shuffled_batches


def pack_table(
    source: StrPath,
    dest: StrPath,
    options: TableOptions,
    *,
    batch_size: int = 100,
    seed: int = 0,
    overwrite: bool = False,
    batches_per_shard: int | None = None,
    progress: bool = True,
    metadata: dict[str, Any] | None = None,
) -> PackedShardDataset:
    """Pack a CSV or Parquet file into the batches of `FixedPartitionSampler`.

    A batch is a float64 matrix or, with a target, `(x, y)`. `metadata["table"]` lists the
    columns, the target last. A label is stored as its position in its column's levels.
    """
    require_tables_extra()
    from fmgd_torch.sources.tables.reader import TableReader

    # Faults in the arguments are better found before a long read than after it.
    partition = Partition(1, batch_size, seed=seed)
    if batches_per_shard is not None:
        whole_number("batches_per_shard", batches_per_shard)
    folder = Path(dest).expanduser()
    check_destination(folder, overwrite)
    reader = TableReader(Path(source).expanduser(), options)

    with _scratch_file(folder) as rows, _scratch_file(folder) as buckets:
        for chunk in reader.chunks(progress=progress):
            rows.write(chunk.tobytes())
        columns = reader.columns()
        table = {
            "columns": [dataclasses.asdict(column) for column in columns],
            "target": None if options.target is None else columns[-1].name,
            "rows_dropped": reader.rows_dropped,
        }
        partition = dataclasses.replace(partition, size=reader.rows)
        batches = (
            _collated(batch, options)
            for batch in shuffled_batches(rows, len(columns), partition, buckets, reader.sort_codes)
        )
        metadata = {**(metadata or {}), "table": table}
        write_pack(
            batches,
            dest,
            partition,
            overwrite=overwrite,
            batches_per_shard=batches_per_shard,
            metadata=metadata,
            progress=progress,
        )
    return PackedShardDataset(dest)


def _collated(batch: Any, options: TableOptions) -> Any:
    if options.target is None:
        return torch.from_numpy(batch)
    return [torch.from_numpy(np.ascontiguousarray(part)) for part in (batch[:, :-1], batch[:, -1])]


@contextmanager
def _scratch_file(dest: Path) -> Iterator[IO[bytes]]:
    """A nameless file on the pack's disk: the temporary folder is often held in memory."""
    folder = next(parent for parent in dest.absolute().parents if parent.is_dir())
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            yield file
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EROFS, errno.EACCES):
            raise
        raise OSError(
            f"{dest} cannot be written ({error.strerror}). Nothing was changed. Packing needs "
            f"room for about 16 bytes a cell in {folder}."
        ) from error
