"""The CSV and `run.json` that every experiment leaves behind."""

import csv
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fmgd_torch import __version__
from fmgd_torch.utils.files import replacing, write_json

Row = dict[str, Any]


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def with_name_as_text(row: Row) -> Row:
    """A row for a CSV file, in which the name of a user's loader stays text."""
    return row | {"method": as_text(row["method"])}


def write_run(folder: Path, settings: Mapping[str, Any], **facts: Any) -> None:
    """Write `run.json`: the settings, any other facts of the run, and the software's versions."""
    versions = {
        "fmgd_torch": __version__,
        "torch": version("torch"),
        "numpy": version("numpy"),
        "python": platform.python_version(),
    }
    write_json(folder / "run.json", {"settings": settings, **facts, "versions": versions})
