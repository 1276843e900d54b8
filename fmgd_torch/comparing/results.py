"""What `compare` returns."""

import math
import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fmgd_torch.comparing.checkpoints import refuse_other_run
from fmgd_torch.comparing.methods import label_of
from fmgd_torch.comparing.records import (
    MEASURES,
    Row,
    as_text,
    has_measure,
    show_gap,
    write_csv,
    write_run,
)
from fmgd_torch.files import StrPath

_FORMATS = {"train_loss": "#.5g", "val_loss": "#.5g", "val_accuracy": ".2%", "seconds": ".2f"}


@dataclass(frozen=True)
class Comparison:
    """The curves of a comparison. Print it for a table of the last epoch, and the verdict.

    Attributes:
        rows: The lines of `curves.csv`, as dicts; `pandas.DataFrame(rows)` takes them.
        settings: Everything that decided the curves.
        hardware: The device, precision and number of processes.
        verdict: How each method stands beside the baseline, as in `run.json`.
    """

    rows: list[Row]
    settings: dict[str, Any]
    hardware: dict[str, Any]
    verdict: dict[str, Any] = field(default_factory=dict)

    @property
    def diverged(self) -> list[Row]:
        """The method, replication and epoch of each divergence. Its row's losses are NaN."""
        keys = ("method", "replication", "epoch")
        return [{k: row[k] for k in keys} for row in self.rows if math.isnan(row["train_loss"])]

    def save(self, folder: StrPath) -> Path:
        """Write `curves.png`, `curves.csv` and `run.json`, and return the figure's path."""
        from fmgd_torch.comparing.curves import draw_curves

        folder = Path(folder)
        if (folder / "checkpoints").exists():
            refuse_other_run(folder, self.settings)
        facts = {"hardware": self.hardware, "diverged": self.diverged, "verdict": self.verdict}
        write_run(folder, self.settings, **facts)
        lines = ({**row, "method": as_text(row["method"])} for row in self.rows)
        write_csv(folder / "curves.csv", list(self.rows[0]), lines)
        draw_curves(self.rows, self.verdict, folder / "curves.png")
        return folder / "curves.png"

    def __str__(self) -> str:
        epochs, replications = self.settings["epochs"], self.settings["replications"]
        columns = [column for column in _FORMATS if has_measure(self.rows, column)]
        table = [["method", *columns, ""]]
        for method in self.settings["methods"]:
            last = [
                row
                for row in self.rows
                if (row["method"], row["epoch"]) == (method, epochs)
                and not math.isnan(row["train_loss"])
            ]
            means = [_mean(last, column) if last else "-" for column in columns]
            failed = [run["epoch"] for run in self.diverged if run["method"] == method]
            note = (
                f"diverged in {len(failed)} of {replications}, from epoch {min(failed, default=0)}"
            )
            table.append([label_of(method), *means, note if failed else ""])
        lines = [f"After {epochs} epoch(s), mean of {replications} replication(s):", *_lay(table)]
        if self.verdict:
            lines += ["", *_verdict_table(self.verdict), *self.verdict["conclusion"]]
        return "\n".join(lines).rstrip()


def _verdict_table(verdict: dict[str, Any]) -> list[str]:
    measure, timed = verdict["measure"], verdict["timed"]
    if verdict["target"] is None or len(verdict["methods"]) == 1:
        return []
    gap = "points" if measure == "val_accuracy" else "difference"
    table = [["method", gap, "95% interval", "quality", "as good after", "waits for data"]]
    for method, facts in verdict["methods"].items():
        cells = ["-", "-", "diverged"]
        if method == verdict["baseline"]:
            cells = ["", "", "baseline"]
        elif facts["difference"] is not None:
            ends = " to ".join(show_gap(end, measure) for end in facts["interval"] or ())
            quality = facts["quality"] or "cannot tell"
            cells = [show_gap(facts["difference"], measure), ends or "-", quality]
        reached, share = facts["seconds_to_target"], facts["waiting_share"]
        nearly = f"nearly, {facts['seconds']:.2f} s" if facts["quality"] == "level" else "never"
        cells.append(nearly if reached is None else f"{reached:.2f} s")
        table.append([label_of(method), *cells, "-" if share is None else f"{share:.0%}"])
    target = format(verdict["target"], _FORMATS[measure])
    title = f"Beside {label_of(verdict['baseline'])}'s final {MEASURES[measure]} of {target}:"
    return [title, *_lay([line if timed else line[:4] for line in table]), ""]


def _lay(table: list[list[str]]) -> list[str]:
    """The first column flush left, and the others flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return [
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in table
    ]


def _mean(rows: list[Row], column: str) -> str:
    return format(statistics.fmean(row[column] for row in rows), _FORMATS[column])
