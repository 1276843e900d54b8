"""Reporting each new row as soon as it is measured, in `steps.csv` and to the user's callback."""

import csv
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from fmgd_torch.comparing.records import Row, with_name_as_text, write_csv


class RowLog:
    """Appends step rows to `steps.csv` and calls the callback. Only the first rank uses it."""

    def __init__(self, out: Path | None, callback: Callable[[Row], object] | None) -> None:
        self._path, self._callback = out and out / "steps.csv", callback
        self._columns: list[str] = []

    def begin(self, step_rows: Sequence[Row]) -> None:
        """Rewrite `steps.csv` with these rows, if any, dropping those of an epoch to be rerun."""
        if self._path and step_rows:
            self._columns = list(step_rows[0])
            write_csv(self._path, self._columns, map(with_name_as_text, step_rows))

    def add_step_row(self, row: Row) -> None:
        if not self._columns:
            self.begin([row])
        elif self._path:
            # Windows refuses the write while a spreadsheet has the file open. Skipping the row is
            # safe, because the whole file is written again at the end of the run.
            with (
                suppress(PermissionError),
                self._path.open("a", newline="", encoding="utf-8") as file,
            ):
                writer = csv.DictWriter(file, self._columns, lineterminator="\n")
                writer.writerow(with_name_as_text(row))
        self.announce(row)

    def announce(self, row: Row) -> None:
        if self._callback is not None:
            self._callback(dict(row))
