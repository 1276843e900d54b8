"""Where a new row goes at once: to the end of `steps.csv`, and to the user's callback."""

import csv
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from fmgd_torch.comparing.records import Row, with_name_as_text, write_csv


class RowLog:
    """Used on the first rank alone."""

    def __init__(self, out: Path | None, callback: Callable[[Row], object] | None) -> None:
        self._path, self._callback = out and out / "steps.csv", callback
        self._columns: list[str] = []

    def begin(self, step_rows: Sequence[Row]) -> None:
        """Start the file with these rows. Any others in it are of an epoch that will run again."""
        if self._path and step_rows:
            self._columns = list(step_rows[0])
            write_csv(self._path, self._columns, map(with_name_as_text, step_rows))

    def add_step_row(self, row: Row) -> None:
        if not self._columns:
            self.begin([row])
        elif self._path:
            # Windows refuses while a spreadsheet has the file. It is written whole at the end.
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
