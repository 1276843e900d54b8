"""Files, packs, data frames and arrays as the rows of a regression."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fmgd_torch.datasets.tables.cache import cached_pack
from fmgd_torch.datasets.tables.columns import Column, choose_columns
from fmgd_torch.datasets.tables.formats import frame_columns
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.datasets.tables.reader import TableReader
from fmgd_torch.glm.fitting.design import design_matrix, term_names
from fmgd_torch.glm.fitting.problem import require_finite
from fmgd_torch.glm.fitting.rows import Array, BatchGroup, Rows, batched, between, held
from fmgd_torch.packs.reading.dataset import PackedShardDataset, read_runs
from fmgd_torch.utils.checks import check_limit
from fmgd_torch.utils.memory import CPU, free_bytes

# Files up to this size are read directly, which is faster than writing a pack of them.
SMALL_FILE_BYTES = 2 * 2**20
_RUN_CELLS = 1 << 22


@dataclass(frozen=True)
class Data:
    predictors: list[Column]
    target: Column
    rows: Rows
    rows_dropped: int = 0


@contextmanager
def open_data(
    data: Any, y: Any, options: TableOptions, *, batch_size: int, seed: int, progress: bool
) -> Iterator[Data]:
    """`y` holds the response's values, or is None if `options.target` names its column."""
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        data = PackedShardDataset(data) if path.is_dir() or "://" in str(data) else path
    if y is not None:
        if isinstance(data, Path | PackedShardDataset):
            raise TypeError("The target of a file or a pack is a column's name, not its values.")
        yield _from_arrays(data, y, options, batch_size, seed)
    elif isinstance(data, PackedShardDataset):
        yield _from_pack(data, options)
    elif not (isinstance(data, Path) or is_frame(data)):
        raise TypeError(f"{type(data).__name__} has no named columns. Call fit(x, y).")
    elif options.target is None:
        raise ValueError("Name the response column with --target.")
    elif isinstance(data, Path) and data.stat().st_size > SMALL_FILE_BYTES:
        with cached_pack(
            data, options, batch_size=batch_size, seed=seed, progress=progress
        ) as pack:
            yield _from_pack(pack, TableOptions())
    else:
        yield _from_table(data, options, batch_size, seed)


def is_frame(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def as_array(values: Any) -> Array:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.asarray(values)


def as_matrix(x: Any) -> Array:
    """C-contiguous float32 or float64, without a copy if it is so already."""
    x = as_array(x)
    if x.ndim not in (1, 2) or not x.size or x.dtype.kind not in "biuf":
        raise ValueError(
            f"x must be a dense matrix of numbers with a row for each sample, not {x.dtype} of "
            f"shape {x.shape}. Pass text in a data frame or a dict of columns."
        )
    dtype = np.float32 if x.dtype == np.float32 else np.float64
    return np.require(x.reshape(len(x), -1), dtype, ["C_CONTIGUOUS", "ALIGNED"])


def _as_response(y: Any, size: int) -> Array:
    y = as_array(y)
    if y.shape not in ((size,), (size, 1)):
        raise ValueError(f"x has {size:,} rows, so y must have shape ({size},), not {y.shape}.")
    return y.reshape(size)


def _numbered(count: int) -> list[Column]:
    return [Column(f"x{j + 1}") for j in range(count)]


def _from_arrays(x: Any, y: Any, options: TableOptions, batch_size: int, seed: int) -> Data:
    if is_frame(x):
        frame = frame_columns(x)
        y = _as_response(y, max(map(len, frame.values()), default=0))
    else:
        x = as_matrix(x)
        y, predictors = _as_response(y, len(x)), _numbered(x.shape[1])
        if options == TableOptions() and y.dtype.kind in "biuf":
            y = np.require(y, np.float64, ["C_CONTIGUOUS", "ALIGNED"])
            rows = batched(x, y, batch_size, seed)
            if next(iter(rows.groups())).x is not x:
                # `batched` made a shuffled copy, so the original is checked now, while an error can
                # still give the row number that the user knows.
                require_finite(held(BatchGroup(x, y, np.empty(0))), term_names(predictors))
            return Data(predictors, Column("y"), rows)
        frame = {column.name: cells for column, cells in zip(predictors, x.T, strict=True)}
    target = "y"
    while target in frame:
        target += "_"
    options = dataclasses.replace(options, target=target)
    return _from_table({**frame, target: y}, options, batch_size, seed)


def _from_table(source: Any, options: TableOptions, batch_size: int, seed: int) -> Data:
    reader = TableReader(source, options)
    values = reader.read()
    *predictors, target = reader.columns()
    if any(column.levels for column in predictors) and (free := free_bytes(CPU)):
        check_limit(
            "The size in bytes of the table with its labels as indicators",
            8 * len(values) * len(term_names(predictors)),
            free,
            "That is the free memory. Exclude columns with many labels, or make a pack of the "
            "table with fmgd pack, and fit that.",
        )
    x, y = design_matrix(values[:, :-1], predictors), values[:, -1].copy()
    return Data(predictors, target, batched(x, y, batch_size, seed), reader.rows_dropped)


def _from_pack(packed: PackedShardDataset, options: TableOptions) -> Data:
    # A table's pack has no missing values left, so `drop_missing` is ignored.
    if table := packed.metadata.get("table"):
        options = dataclasses.replace(options, drop_missing=False)
    else:
        table = _describe_pairs(packed)
    columns = [Column(**column) for column in table["columns"]]
    chosen = _choose_from_pack(columns, options, table["target"])
    *predictors, target = (columns[j] for j in chosen)
    batch_cells = packed.num_samples // len(packed) * (len(term_names(predictors)) + 1)
    run_batches = max(1, _RUN_CELLS // batch_cells)

    def groups() -> Iterator[BatchGroup]:
        for batch, edges in read_runs(packed):
            values, y = _select(batch, chosen)
            # A few batches are expanded at a time, because indicator columns can make the matrix
            # hundreds of times wider.
            for first in range(0, len(edges) - 1, run_batches):
                piece = edges[first : first + run_batches + 1]
                span = slice(piece[0], piece[-1])
                yield BatchGroup(
                    design_matrix(values[span], predictors), y[span], between(piece - piece[0])
                )

    rows = Rows(groups, packed.num_samples, len(packed))
    return Data(predictors, target, rows, table["rows_dropped"])


def _describe_pairs(packed: PackedShardDataset) -> dict[str, Any]:
    """Describe a pack of (x, y) as a table's pack describes itself."""
    batch = packed[0]
    if not (
        isinstance(batch, list | tuple)
        and len(batch) == 2
        and all(isinstance(part, torch.Tensor | np.ndarray) for part in batch)
    ):
        raise ValueError(f"{packed} holds neither a table nor (x, y) pairs of tensors.")
    columns = [*_numbered(as_matrix(batch[0]).shape[1]), Column("y")]
    for (x, y), _ in read_runs(packed):
        finite = np.append(np.isfinite(as_matrix(x)).all(axis=0), np.isfinite(as_matrix(y)).all())
        if not finite.all():
            raise ValueError(
                f"{packed} holds NaN or infinity in {columns[finite.argmin()].name!r}. "
                "Pack the data again without those samples."
            )
    return {"columns": list(map(dataclasses.asdict, columns)), "target": "y", "rows_dropped": 0}


def _choose_from_pack(
    columns: list[Column], options: TableOptions, target: str | None
) -> list[int]:
    choice = TableOptions(options.target, options.columns, options.exclude)
    for name, value in dataclasses.asdict(options).items():
        if value != getattr(choice, name):
            flag = name.replace("_", "-")
            raise ValueError(f"A pack's rows are already read. Give --{flag} when packing instead.")
    if (target := options.target or target) is None:
        raise ValueError("Name the response column with --target.")
    names = [column.name for column in columns]
    return choose_columns(names, dataclasses.replace(choice, target=target))


def _select(batch: Any, chosen: list[int]) -> tuple[Array, Array]:
    """The predictors' values and the response, from a matrix or from (x, y)."""
    if isinstance(batch, list | tuple):
        values = as_matrix(batch[0])
        y = _as_response(batch[1], len(values)).astype(np.float64, copy=False)
        if chosen == list(range(values.shape[1] + 1)):
            return values, y
        batch = np.column_stack([values, y])
    values = as_array(batch)
    return values.take(chosen[:-1], axis=1), values[:, chosen[-1]].copy()
