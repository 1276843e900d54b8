"""What a study hands back, and the pieces of figure that studies share."""

from dataclasses import dataclass, field
from typing import Any

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from fmgd_torch.comparing.style import BLACK
from fmgd_torch.paper.studies.simulations import RunSpec

Row = dict[str, Any]

TITLES = {"linear": "Linear", "logistic": "Logistic", "poisson": "Poisson"}
WHOLE_SAMPLE = {"linear": "OLS", "logistic": "MLE", "poisson": "MLE"}
# The keywords of `Axes.plot` for the whole-sample estimator, or another level to compare with.
REFERENCE_LINE: dict[str, Any] = {"color": BLACK, "linestyle": ":", "linewidth": 1.2}


@dataclass(frozen=True)
class Report:
    """A study's results.

    Attributes:
        rows: The numbers behind the figure, for the CSV.
        summary: The main numbers, for the terminal and `run.json`.
        facts: Anything else that `run.json` should record.
    """

    figure: Figure
    rows: list[Row]
    summary: list[Row]
    facts: dict[str, Any] = field(default_factory=dict)

    def table(self) -> str:
        """The summary in aligned columns."""
        lines = [list(self.summary[0]), *([*map(_cell, row.values())] for row in self.summary)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def schedule_label(run: RunSpec) -> str:
    if not run.power:
        return rf"$\alpha = {run.lr:g}$"
    return rf"$\alpha_t = {run.lr:g}\,t^{{-{run.power:g}}}$"


def plain_log_ticks(axis: Axis) -> None:
    """Label a short logarithmic axis 0.1, 0.2, 0.5, rather than in powers of ten."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
