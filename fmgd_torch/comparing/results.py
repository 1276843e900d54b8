"""What `compare` returns."""

import math
import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fmgd_torch.comparing.checkpoints import refuse_other_run
from fmgd_torch.comparing.methods import label_of
from fmgd_torch.comparing.records import Row, as_text, has_measure, write_csv, write_run
from fmgd_torch.comparing.verdict import describe
from fmgd_torch.files import StrPath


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
        draw_curves(self.rows, folder / "curves.png")
        return folder / "curves.png"

    def __str__(self) -> str:
        columns = [
            column
            for column in ("train_loss", "val_loss", "val_accuracy", "seconds")
            if has_measure(self.rows, column)
        ]
        epochs, replications = self.settings["epochs"], self.settings["replications"]
        width = max(6, *(len(label_of(method)) for method in self.settings["methods"]))
        lines = [
            f"After {epochs} epoch(s), mean of {replications} replication(s):",
            "method".ljust(width) + "".join(f"{column:>14}" for column in columns),
        ]
        for method in self.settings["methods"]:
            last = [
                row
                for row in self.rows
                if (row["method"], row["epoch"]) == (method, epochs)
                and not math.isnan(row["train_loss"])
            ]
            means = [_mean(last, column) if last else "-" for column in columns]
            lines.append(label_of(method).ljust(width) + "".join(f"{mean:>14}" for mean in means))
            if failed := [run["epoch"] for run in self.diverged if run["method"] == method]:
                lines[-1] += (
                    f"  diverged in {len(failed)} of {replications}, from epoch {min(failed)}"
                )
        if self.verdict:
            lines += ["", *describe(self.verdict)]
        return "\n".join(lines)


def _mean(rows: list[Row], column: str) -> str:
    form = {"val_accuracy": ".2%", "seconds": ".2f"}.get(column, "#.5g")
    return format(statistics.fmean(row[column] for row in rows), form)
