"""CSV, Parquet and data frames behind one interface: named columns, in chunks of Arrow arrays."""

import csv
from collections import Counter
from collections.abc import Iterator
from itertools import islice, product
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from fmgd_torch.datasets.tables.decoding import MAX_CELL_BYTES, longest_cell
from fmgd_torch.datasets.tables.layout import detect_layout
from fmgd_torch.datasets.tables.opening import damaged, is_parquet, open_text
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.datasets.tables.records import (
    ALIGNED,
    MAX_ROW_CHARACTERS,
    Record,
    checked_lines,
    records,
)
from fmgd_torch.datasets.tables.spelling import Spelling, clean_label
from fmgd_torch.utils.checks import check_limit, quoted

_CHUNK_CELLS = 1 << 19
_CHUNK_CHARACTERS = 1 << 24
_MAX_MEAN_CELL_BYTES = 1000


class Format(Protocol):
    title: str
    names: list[str]
    spelling: Spelling

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        """The chosen columns, some thousands of rows at a time."""

    def place(self, row: int) -> str:
        """Where a user finds this row of data, counted from 0."""


def open_table(source: Any, options: TableOptions) -> Format:
    """`source` is a `Path`, a data frame or a dict of columns."""
    if not isinstance(source, Path):
        return Frame(source, options)
    return Parquet(source, options) if is_parquet(source) else Delimited(source, options)


class Delimited:
    """A delimited text file, such as a CSV file.

    Arrow parses regular rows. `csv`, which is slower but tracks line numbers, parses the rest.
    """

    def __init__(self, path: Path, options: TableOptions) -> None:
        self._path = path
        self._layout = detect_layout(path, options)
        self._quotes_checked = False
        self.title = str(path)
        self.names = self._layout.names
        self.spelling = self._layout.spelling

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        done = 0
        for batch in self._regular_batches():
            if batch is None:
                break
            done += len(batch)
            yield [batch.column(j) for j in columns]
        else:
            return
        try:
            rows = map(self._checked_cells, islice(self._records(), done, None))
            while chunk := _take(rows, _CHUNK_CELLS // 8 // len(self.names) + 100):
                yield [pa.array([cells[j] for cells in chunk], pa.string()) for j in columns]
        except csv.Error as error:
            raise ValueError(
                f'{self._path}: a quote is left open ({error}). Close it, or write it as "".'
            ) from error

    def place(self, row: int) -> str:
        try:
            return f"line {next(islice(self._records(), row, None)).line}"
        except csv.Error:
            # An earlier cell is longer than `csv` allows, so the line number cannot be found.
            return f"row {row + 1}"

    def _regular_batches(self) -> Iterator[Any]:
        """Arrow's reading of each block of lines, or None where `csv` must take over."""
        layout, width = self._layout, len(self.names)
        with open_text(self._path, layout.encoding) as text:
            for _ in range(layout.lines_above):
                text.readline()
            size = min(max(1 << 20, 4096 * width), 4 * _CHUNK_CHARACTERS)
            while block := text.read(size) + text.readline(MAX_ROW_CHARACTERS + 1):
                yield _parse_regular(block, layout.separator, width)

    def _records(self, *, strict: bool = False) -> Iterator[Record]:
        layout = self._layout
        with open_text(self._path, layout.encoding) as text:
            lines = checked_lines(text, self._path, layout.encoding)
            below = islice(lines, layout.lines_above, None)
            yield from records(below, layout.separator, layout.lines_above, strict=strict)

    def _checked_cells(self, row: Record) -> list[str]:
        # A line break in a cell may mean that an unclosed quote has swallowed the rows below it.
        # Only strict parsing detects that, so the file is parsed strictly once.
        if not self._quotes_checked and "\n" in "".join(row.cells):
            for _ in self._records(strict=True):
                pass
            self._quotes_checked = True
        if len(row.cells) == len(self.names):
            return row.cells
        raise ValueError(
            f"{self._path}, line {row.line}: {len(self.names)} fields were expected, but there "
            f"are {len(row.cells)}, from {quoted(row.cells[0])} on. Mend or delete that line, and "
            f"quote values that hold {self._layout.separator[0]!r}."
        )


class Parquet:
    def __init__(self, path: Path, options: TableOptions) -> None:
        self._path = path
        try:
            self._fields = pyarrow.parquet.read_schema(str(path)).names
        except (pa.ArrowException, OSError) as error:
            raise damaged(path, error) from error
        self.title = str(path)
        self.names = _field_names(self._fields)
        self.spelling = Spelling(options.decimal, options.missing)

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        fields = [self._fields[j] for j in columns]
        rows = _CHUNK_CELLS // len(fields) + 1
        try:
            self._check_cell_sizes(fields)
            # The buffer is small, so that a huge row group is not read into memory at once.
            with pyarrow.parquet.ParquetFile(
                str(self._path), buffer_size=1 << 16, pre_buffer=False
            ) as file:
                for batch in file.iter_batches(rows, columns=fields, use_threads=False):
                    yield [batch.column(field) for field in fields]
        except (pa.ArrowException, OSError) as error:
            raise damaged(self._path, error) from error

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def _check_cell_sizes(self, fields: list[str]) -> None:
        """Refuse huge cells, and long ones in every row, which can unpack to gigabytes."""
        metadata, wanted = pyarrow.parquet.read_metadata(str(self._path)), set(fields)
        texts = {
            j: column.path
            for j, column in enumerate(metadata.schema)
            if column.path in wanted and column.physical_type == "BYTE_ARRAY"
        }
        remedy = "Leave the column out with --exclude."
        with pyarrow.parquet.ParquetFile(
            str(self._path), read_dictionary=list(texts), buffer_size=1 << 16, pre_buffer=False
        ) as file:
            for group, (j, field) in product(range(metadata.num_row_groups), texts.items()):
                stored = metadata.row_group(group).column(j)
                where = f"{self._path}, column {quoted(field)}: a cell's"
                if (size := stored.total_uncompressed_size) > _CHUNK_CHARACTERS:
                    mean = size // max(stored.num_values, 1)
                    check_limit(f"{where} mean size in bytes", mean, _MAX_MEAN_CELL_BYTES, remedy)
                # Parquet stores a row group's repeated texts once, in a dictionary. With
                # `read_dictionary`, Arrow returns that whole dictionary along with the first row,
                # so reading one row is enough to find the longest of those texts.
                for batch in islice(file.iter_batches(1, [group], [field], use_threads=False), 1):
                    length = longest_cell(batch.column(0))
                    check_limit(f"{where} size in bytes", length, MAX_CELL_BYTES, remedy)


class Frame:
    """A pandas or Polars data frame, an Arrow table, or a dict of columns."""

    title = "The table"

    def __init__(self, frame: Any, options: TableOptions) -> None:
        self._columns = frame_columns(frame)
        self.names = _field_names(list(self._columns))
        self.spelling = Spelling(options.decimal, options.missing)

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        keys = list(self._columns)
        arrays = {keys[j]: self._as_arrow(keys[j]) for j in columns}
        if len(lengths := {len(cells) for cells in arrays.values()}) > 1:
            raise ValueError(f"The columns must have one length, not {sorted(lengths)}.")
        for batch in pa.table(arrays).to_batches(_CHUNK_CELLS // len(columns) + 1):
            yield batch.columns

    def place(self, row: int) -> str:
        return f"row {row} (from 0)"

    def _as_arrow(self, key: str) -> Any:
        cells = self._columns[key]
        try:
            # `from_pandas` turns NaN into null, since pandas marks a missing label with NaN.
            if isinstance(cells, list | np.ndarray):
                return pa.array(cells, from_pandas=True)
            return pa.table({key: cells}).column(0)
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise ValueError(
                f"The column {quoted(key)} cannot be read ({error}). Give it one type, or exclude "
                "it."
            ) from error


def frame_columns(frame: Any) -> dict[str, Any]:
    keys = list(getattr(frame, "column_names", getattr(frame, "columns", frame)))
    if len(set(map(str, keys))) < len(keys):
        twice = Counter(map(str, keys)).most_common(1)[0][0]
        raise ValueError(f"Several columns are named {quoted(twice)}. Rename them.")
    return {str(key): frame[key] for key in keys}


def _field_names(fields: list[str]) -> list[str]:
    """Clean the columns' names. A column that stores an unnamed pandas index gets an empty one."""
    return ["" if field.startswith("__index_level_") else clean_label(field) for field in fields]


def _parse_regular(block: str, separator: str, width: int) -> Any:
    """A batch of text columns, or None unless each line of the block is one whole row."""
    if separator == ALIGNED or _has_long_line(block):
        return None
    keys = [str(j) for j in range(width)]
    # The text is copied into a buffer that Arrow owns, so that Arrow holds no Python object, such
    # as a file or a callback. An Arrow thread would need the GIL to release such an object, and if
    # it asked for the GIL while Python was exiting, the process would abort.
    copy = pa.BufferOutputStream()
    try:
        size = copy.write(block.encode())
        table = pyarrow.csv.read_csv(
            pa.BufferReader(copy.getvalue()),
            pyarrow.csv.ReadOptions(column_names=keys, block_size=size + 1, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            # All columns are read as text, because a type guessed from the first rows can be wrong
            # for later ones.
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        )
    except (pa.ArrowInvalid, UnicodeError):
        return None
    batch = pa.record_batch([cells.combine_chunks() for cells in table.columns], names=keys)
    return None if any(map(_has_line_break, batch.columns)) else _without_blank_rows(batch)


def _has_long_line(block: str) -> bool:
    limit = MAX_ROW_CHARACTERS
    return len(block) > limit and max(map(len, block.split("\n"))) >= limit


def _take(rows: Iterator[list[str]], count: int) -> list[list[str]]:
    """The next `count` rows, or fewer if they are very long."""
    chunk, size = [], 0
    for cells in islice(rows, count):
        chunk.append(cells)
        if (size := size + sum(map(len, cells))) > _CHUNK_CHARACTERS:
            break
    return chunk


def _has_line_break(cells: Any) -> bool:
    return b"\n" in bytes(cells.buffers()[2] or b"")


def _without_blank_rows(batch: Any) -> Any:
    blank = pa.scalar(True)
    for cells in batch.columns:
        blank = pc.and_(blank, pc.equal(pc.utf8_trim_whitespace(cells), ""))
        if not pc.any(blank).as_py():
            return batch
    return batch.filter(pc.invert(blank))
