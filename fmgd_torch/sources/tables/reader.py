"""Reading any table as a matrix of numbers, a chunk at a time."""

import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from fmgd_torch.sources.tables.columns import Column, choose_columns, find_columns
from fmgd_torch.sources.tables.decoding import CellError, Decoder
from fmgd_torch.sources.tables.formats import open_table
from fmgd_torch.sources.tables.options import TableOptions

Matrix = NDArray[np.float64]


class TableReader:
    """Read `chunks()` once, to the end; then `columns()` and `sort_codes()` know all labels."""

    def __init__(self, source: Any, options: TableOptions) -> None:
        self.rows = 0
        self.rows_dropped = 0
        self._drop_missing = options.drop_missing
        self._table = open_table(source, options)
        names = self._table.names
        self._chosen = choose_columns(names, options)
        self._names = [names[j] or f"column{j + 1}" for j in self._chosen]
        categorical = find_columns(names, options.categorical)
        self._decoders = [
            Decoder(self._table.spelling, categorical=True if j in categorical else None)
            for j in self._chosen
        ]
        self._codes_in_use: list[set[int]] = [set() for _ in self._chosen]
        # At either end, a column without a name is a row index or a trailing separator.
        inner = [j for j in range(1, len(names) - 1) if not names[j] and any(names[j:])]
        if unread := set(inner) - {*self._chosen, *find_columns(names, options.exclude)}:
            number = min(unread) + 1
            warnings.warn(f"Column {number} has no name, and is left out.", stacklevel=2)

    def chunks(self, *, progress: bool = False) -> Iterator[Matrix]:
        """The complete rows, with labels as provisional codes."""
        with tqdm(
            desc="Reading", unit=" rows", unit_scale=True, delay=1, disable=not progress
        ) as bar:
            for cells in self._table.chunks(self._chosen):
                values = self._complete_rows(self._decode(cells), cells)
                for j, decoder in enumerate(self._decoders):
                    if decoder.holds_labels:
                        self._codes_in_use[j].update(np.unique(values[:, j]).astype(int).tolist())
                self.rows += len(values)
                bar.update(len(values))
                yield values
        if not self.rows:
            raise self._no_rows()

    def read(self) -> Matrix:
        """The whole table at once."""
        return self.sort_codes(np.concatenate(list(self.chunks())))

    def columns(self) -> list[Column]:
        return [Column(name, self._levels(j)) for j, name in enumerate(self._names)]

    def sort_codes(self, values: Matrix) -> Matrix:
        """Turn provisional codes, in place, into positions in each column's `levels`."""
        for j, decoder in enumerate(self._decoders):
            if levels := self._levels(j):
                positions = np.zeros(len(decoder.codes))
                positions[[decoder.codes[level] for level in levels]] = range(len(levels))
                values[:, j] = positions[values[:, j].astype(np.intp)]
        return values

    def _levels(self, j: int) -> tuple[str, ...] | None:
        codes, in_use = self._decoders[j].codes, self._codes_in_use[j]
        return _in_order([label for label in codes if codes[label] in in_use]) if in_use else None

    def _decode(self, cells: list[Any]) -> Matrix:
        values = np.empty((len(cells), len(cells[0])))
        for j, decoder in enumerate(self._decoders):
            try:
                values[j] = decoder.decode(cells[j])
            except CellError as error:
                raise self._fault(error.row, j, str(error)) from None
        return values.T

    def _complete_rows(self, values: Matrix, cells: list[Any]) -> Matrix:
        gaps = np.isnan(values)
        if not gaps.any():
            return values
        if not self._drop_missing:
            row, j = map(int, np.argwhere(gaps)[0])
            written = cells[j][row].as_py()
            raise self._fault(
                row,
                j,
                f"the value is missing{f' ({written!r})' if written else ''}. Fill it in, drop "
                "such rows with --drop-missing, or leave the column out with --exclude.",
            )
        complete = values[~gaps.any(axis=1)]
        self.rows_dropped += len(values) - len(complete)
        return complete

    def _fault(self, row_in_chunk: int, j: int, problem: str) -> ValueError:
        place = self._table.place(self.rows + self.rows_dropped + row_in_chunk)
        return ValueError(f"{self._table.title}, {place}, column {self._names[j]!r}: {problem}")

    def _no_rows(self) -> ValueError:
        if not self.rows_dropped:
            return ValueError(f"{self._table.title} has column names, but no rows of data.")
        decoders = zip(self._names, self._decoders, strict=True)
        empty = [repr(name) for name, decoder in decoders if decoder.holds_labels is None]
        return ValueError(
            f"{self._table.title}: each of the {self.rows_dropped:,} rows has a missing value. "
            f"Leave out {', '.join(empty) or 'the emptiest columns'} with --exclude."
        )


def _in_order(labels: Collection[str]) -> tuple[str, ...]:
    try:
        return tuple(sorted(sorted(labels), key=float))
    except ValueError:
        return tuple(sorted(labels, key=lambda label: (label.casefold(), label)))
