"""Packing a table, out of core."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fmgd_torch.datasets.tables.extra import require_tables_extra
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.packing import write_pack
from fmgd_torch.packs.writing.spool import as_rows, spooling
from fmgd_torch.packs.writing.staging import check_destination
from fmgd_torch.partition import Partition
from fmgd_torch.utils.checks import whole_number
from fmgd_torch.utils.files import StrPath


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
    from fmgd_torch.datasets.tables.reader import TableReader

    # The arguments are validated first, so that a mistake does not show only after a long read.
    partition = Partition(1, batch_size, seed=seed)
    if batches_per_shard is not None:
        whole_number("batches_per_shard", batches_per_shard)
    folder = Path(dest).expanduser()
    check_destination(folder, overwrite)
    reader = TableReader(Path(source).expanduser(), options)

    with spooling(folder) as rows:
        for chunk in reader.chunks(progress=progress):
            rows.extend(chunk)
        columns = reader.columns()
        table = {
            "columns": [dataclasses.asdict(column) for column in columns],
            "target": None if options.target is None else columns[-1].name,
            "rows_dropped": reader.rows_dropped,
        }
        partition = dataclasses.replace(partition, size=reader.rows)
        matrices = rows.batches(
            partition, finish=lambda records: reader.sort_codes(as_rows(records, np.float64))
        )
        batches = (_collated(matrix, options) for matrix in matrices)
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
