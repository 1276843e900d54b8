"""The CSV and `run.json` that every experiment leaves behind."""

import csv
import math
import platform
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fmgd_torch import __version__
from fmgd_torch.files import replacing, write_json

Row = dict[str, Any]
# In the order in which a verdict prefers them.
MEASURES = {
    "val_accuracy": "validation accuracy",
    "val_loss": "validation loss",
    "train_loss": "training loss",
}


@dataclass
class Clock:
    """Where a run's time went. Epochs from a checkpoint that has no clock are not in it."""

    seconds: float = 0.0
    waiting: float = 0.0
    resumed: bool = False


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_run(folder: Path, settings: Mapping[str, Any], **facts: Any) -> None:
    """Write `run.json`: the settings, any other facts of the run, and the software's versions."""
    versions = {
        "fmgd_torch": __version__,
        "torch": version("torch"),
        "numpy": version("numpy"),
        "python": platform.python_version(),
    }
    write_json(folder / "run.json", {"settings": settings, **facts, "versions": versions})


def show_gap(gap: float, measure: str) -> str:
    """A difference in a measure, with its sign. One in accuracy is in points."""
    if measure == "val_accuracy":
        return f"{100 * gap:+.2f}"
    decimals = max(0, 1 - math.floor(math.log10(abs(gap) or 10)))  # For two digits.
    return f"{gap:+.{decimals}f}" if decimals < 8 else f"{gap:+.1e}"


def has_measure(rows: Sequence[Row], name: str) -> bool:
    """Whether all epochs that did not diverge have it. A resumed run's older ones may not."""
    known = [row for row in rows if row.get(name) is not None]
    return bool(known) and all(
        math.isnan(row["train_loss"]) for row in rows if row.get(name) is None
    )
