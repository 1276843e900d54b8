"""What `compare` returns."""

import base64
import html
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from fmgd_torch.comparing.checkpoints import refuse_other_run
from fmgd_torch.comparing.measures import has_diverged, measures_in
from fmgd_torch.comparing.records import Row, write_run
from fmgd_torch.comparing.run_folder import read_run, write_curves
from fmgd_torch.comparing.tables import last_epoch_table, verdict_table
from fmgd_torch.utils.checks import one_of
from fmgd_torch.utils.files import StrPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Comparison:
    """The curves of a comparison. Print it for a table of the last epoch, and the verdict.

    Attributes:
        rows: The lines of `curves.csv`, as dicts; `pandas.DataFrame(rows)` takes them.
        settings: Everything that decided the curves.
        hardware: The device, precision and number of processes.
        verdict: How each method stands beside the baseline, as in `run.json`.
        step_rows: With `eval_every=`, the lines of `steps.csv`. They also have `step` and `lr`.
    """

    rows: list[Row]
    settings: dict[str, Any]
    hardware: dict[str, Any]
    verdict: dict[str, Any] = field(default_factory=dict)
    step_rows: list[Row] = field(default_factory=list)

    @classmethod
    def load(cls, folder: StrPath) -> "Comparison":
        """Reopen a saved run, finished or not, to print and plot it. It needs no model or data.

        Args:
            folder: What was given as `out=`, to `save`, or to a command as `--out`.
        """
        run, rows, step_rows = read_run(Path(folder))
        return cls(
            rows, run["settings"], run.get("hardware", {}), run.get("verdict", {}), step_rows
        )

    @property
    def diverged(self) -> list[Row]:
        """The method, replication and epoch of each divergence. Its row's losses are NaN."""
        keys = ("method", "replication", "epoch")
        return [{key: row[key] for key in keys} for row in self.rows if has_diverged(row)]

    def plot(
        self,
        x: Literal["epoch", "step", "seconds"] = "epoch",
        y: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each method's mean curve, with a band for its range over the replications.

        The vertical axis leaves out a start that would flatten the curves; `set_ylim` shows it.

        Args:
            x: By step, the points are those of `eval_every=`, or else the epochs' ends.
            y: A measured column, such as `"train_loss"`. By default the one that is judged.
            ax: Where to draw. By default on a new figure of pyplot's.

        Returns:
            The axes, to restyle. `ax.figure.savefig("curves.pdf")` saves them.
        """
        from fmgd_torch.comparing.panels import draw_legend, draw_panel

        one_of("x", x, ("epoch", "step", "seconds"))
        measures = measures_in(self.rows or self.step_rows)
        y = one_of("y", self.verdict.get("measure", "train_loss") if y is None else y, measures)
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots(layout="constrained")
        draw_panel(ax, self, x, y)
        draw_legend(ax, self)
        return ax

    def save(self, folder: StrPath) -> Path:
        """Write `curves.png`, the CSV files and `run.json`, and return the figure's path."""
        from fmgd_torch.comparing.curves import draw_curves

        folder = Path(folder)
        if (folder / "checkpoints").exists():
            refuse_other_run(folder, self.settings)
        # `run.json` records how many rows each CSV file has. It is written after those files, so
        # that an interruption cannot leave it promising rows that were never written.
        counts = write_curves(folder, self.rows, self.step_rows)
        facts = {"hardware": self.hardware, "diverged": self.diverged, "verdict": self.verdict}
        write_run(folder, self.settings, **facts, row_counts=counts)
        draw_curves(self, folder / "curves.png")
        return folder / "curves.png"

    def __str__(self) -> str:
        lines = last_epoch_table(self.rows, self.settings, self.verdict.get("names", {}))
        if self.verdict:
            lines += ["", *verdict_table(self.verdict), *self.verdict["conclusion"]]
        return "\n".join(lines).rstrip()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython's console shows the tables, and not every row."""
        printer.text(str(self))

    def _repr_html_(self) -> str:
        """A notebook shows the tables and the figure."""
        from fmgd_torch.comparing.curves import curves_figure
        from fmgd_torch.comparing.style import ignoring_missing_glyphs

        with io.BytesIO() as file, ignoring_missing_glyphs():
            curves_figure(self).savefig(file, format="png", dpi=80)
            image = base64.b64encode(file.getvalue()).decode()
        return (
            f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'
            f'<img alt="Each measure of each method" src="data:image/png;base64,{image}">'
        )
