"""Reading any table as a matrix of numbers, a chunk at a time."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from fmgd_torch.datasets.tables.bookkeeping import Totals, names_a_summary, numbers_the_rows
from fmgd_torch.datasets.tables.columns import Column, choose_columns, find_columns
from fmgd_torch.datasets.tables.decoding import CellError, Decoder
from fmgd_torch.datasets.tables.formats import open_table
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.utils.checks import listing, quoted
from fmgd_torch.warnings import DataWarning, warn

Matrix = NDArray[np.float64]


class TableReader:
    """Read `chunks()` once, to the end; then `columns()` and `sort_codes()` know all labels."""

    def __init__(self, source: Any, options: TableOptions) -> None:
        self.rows = 0
        self.rows_dropped = 0
        self._options = options
        self._table = open_table(source, options)
        names = self._table.names
        self._chosen = choose_columns(names, options)
        self._names = [names[j] or f"column{j + 1}" for j in self._chosen]
        categorical = find_columns(names, options.categorical)
        self._decoders = [
            Decoder(self._table.spelling, categorical=True if j in categorical else None)
            for j in self._chosen
        ]
        self._codes_in_use: list[Counter[int]] = [Counter() for _ in self._chosen]
        # An unnamed column at either end is a row index or comes from a trailing separator, so only
        # unnamed columns in between get a warning.
        last_named = max((j for j, name in enumerate(names) if name), default=0)
        inner = [j for j in range(1, last_named) if not names[j]]
        if unread := set(inner) - {*self._chosen, *find_columns(names, options.exclude)}:
            number = min(unread) + 1
            warn(f"Column {number} has no name, and is left out.", DataWarning)

    def chunks(self, *, progress: bool = False) -> Iterator[Matrix]:
        """The complete rows, with labels as provisional codes."""
        totals = Totals(len(self._chosen))
        with tqdm(
            desc="Reading", unit=" rows", unit_scale=True, delay=1, disable=not progress
        ) as bar:
            for cells in self._table.chunks(self._chosen):
                decoded = self._decode(cells)
                totals.add(decoded)
                if not self.rows + self.rows_dropped:
                    self._warn_of_row_numbers(decoded)
                values = self._complete_rows(decoded, cells)
                for j, decoder in enumerate(self._decoders):
                    if decoder.holds_labels:
                        self._codes_in_use[j].update(values[:, j].astype(int).tolist())
                self.rows += len(values)
                bar.update(len(values))
                yield values
        if not self.rows:
            raise self._no_rows()
        self._warn_of_totals(totals)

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
        faults: list[tuple[int, CellError]] = []
        for j, decoder in enumerate(self._decoders):
            try:
                values[j] = decoder.decode(cells[j])
            except CellError as error:
                faults.append((j, error))
        if not faults:
            return values.T
        (j, first), *others = faults
        also = ", ".join(
            f"{quoted(self._names[k])} ({str(cells[k][fault.row].as_py())[:20]!r})"
            for k, fault in others[:12]
        ) + ", ..." * (len(others) > 12)
        raise self._fault(first.row, j, str(first) + f" Also unreadable: {also}." * bool(also))

    def _warn_of_row_numbers(self, values: Matrix) -> None:
        if self._options.columns:  # The user chose these columns, so no warning is needed.
            return
        predictors = len(self._chosen) - (self._options.target is not None)
        for j, name in enumerate(self._names[:predictors]):
            # "column1" is the name that was made up for an unnamed first column. If that column
            # counts the rows, it is reported as a row index, unless it is the only predictor, in
            # which case it more likely holds times.
            known_as = "" if name == "column1" and predictors > 1 else name
            if not self._decoders[j].holds_labels and numbers_the_rows(known_as, values[:, j]):
                warn(
                    f"{self._table.title}: the column {quoted(name)} seems only to number the "
                    f"rows. Leave it out with --exclude {quoted(name)}, or list it in --columns to "
                    "keep it.",
                    DataWarning,
                )

    def _warn_of_totals(self, totals: Totals) -> None:
        numeric = np.array([not decoder.holds_labels for decoder in self._decoders])
        for number, row in reversed(totals.ends):
            labels = [
                list(self._decoders[j].codes)[int(row[j])]
                for j in np.flatnonzero(~numeric)
                if self._codes_in_use[j][int(row[j])] == 1
            ]
            if any(map(names_a_summary, labels)) or totals.sums_the_others(row, numeric):
                called = f" ({quoted(labels[0])})" if labels else ""
                warn(
                    f"{self._table.title}, {self._table.place(number)}{called} looks like a total "
                    "of the other rows, but is read as data. If it is a total, delete it.",
                    DataWarning,
                )
                return

    def _complete_rows(self, values: Matrix, cells: list[Any]) -> Matrix:
        gaps = np.isnan(values)
        if not gaps.any():
            return values
        if not self._options.drop_missing:
            row, j = map(int, np.argwhere(gaps)[0])
            written = cells[j][row].as_py()
            raise self._fault(
                row,
                j,
                f"the value is missing{f' ({quoted(written)})' if written else ''}. Fill it in, "
                "drop such rows with --drop-missing, or leave the column out with --exclude.",
            )
        complete = values[~gaps.any(axis=1)]
        self.rows_dropped += len(values) - len(complete)
        return complete

    def _fault(self, row_in_chunk: int, j: int, problem: str) -> ValueError:
        place = self._table.place(self.rows + self.rows_dropped + row_in_chunk)
        return ValueError(
            f"{self._table.title}, {place}, column {quoted(self._names[j])}: {problem}"
        )

    def _no_rows(self) -> ValueError:
        if not self.rows_dropped:
            return ValueError(f"{self._table.title} has column names, but no rows of data.")
        decoders = zip(self._names, self._decoders, strict=True)
        empty = [name for name, decoder in decoders if decoder.holds_labels is None]
        return ValueError(
            f"{self._table.title}: each of the {self.rows_dropped:,} rows has a missing value. "
            f"Leave out {listing(empty) or 'the emptiest columns'} with --exclude."
        )


def _in_order(labels: Collection[str]) -> tuple[str, ...]:
    try:
        return tuple(sorted(sorted(labels), key=float))
    except ValueError:
        return tuple(sorted(labels, key=lambda label: (label.casefold(), label)))
