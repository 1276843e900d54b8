"""What a study hands back, and the pieces of figure that studies share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter
from torch import Tensor

from fmgd_torch.comparing.style import BLACK
from fmgd_torch.paper.studies.simulations import RunSpec

Row = dict[str, Any]

TITLES = {"linear": "Linear", "logistic": "Logistic", "poisson": "Poisson"}
WHOLE_SAMPLE = {"linear": "OLS", "logistic": "MLE", "poisson": "MLE"}
# These keywords of `Axes.plot` style a reference line, such as the whole-sample estimator's error.
REFERENCE_LINE: dict[str, Any] = {"color": BLACK, "linestyle": ":", "linewidth": 1.2}


@dataclass(frozen=True)
class Report:
    """A study's results.

    Attributes:
        rows: The numbers behind the figure, for the CSV.
        summary: The main numbers, for the terminal and `run.json`.
        facts: Anything else that `run.json` should record.
        failures: Why some of the results are missing.
        note: What a reader of the table or the figure must also know.
    """

    figure: Figure
    rows: list[Row]
    summary: list[Row]
    facts: dict[str, Any] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    note: str | None = None

    def table(self) -> str:
        """The summary in aligned columns, with each standard error beside its value."""
        names = [name for name in self.summary[0] if not name.endswith("_se")]
        cells = [[_cell(row[n], row.get(f"{n}_se")) for n in names] for row in self.summary]
        lines = [names, *cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def estimate(name: str, values: Tensor) -> Row:
    """The mean over replications as `name`, and its standard error as `name_se`.

    Replications that diverged are left out. A single one has no standard error.
    """
    values = values[~values.isnan()]
    mean = float(values.mean())
    se = float(values.std()) / len(values) ** 0.5 if len(values) > 1 else math.nan
    return {name: None if math.isnan(mean) else mean, f"{name}_se": None if math.isnan(se) else se}


def draw_estimates(panel: Axes, rows: Sequence[Row], x: str, y: str, **style: Any) -> None:
    """A line through the rows' `estimate`s of y, in a band of two standard errors either way."""
    places, means, errors = (
        np.array([row[name] for row in rows], dtype=float) for name in (x, y, f"{y}_se")
    )
    panel.plot(places, means, **style)
    low, high = means - 2 * errors, means + 2 * errors
    panel.fill_between(places, low, high, color=style["color"], alpha=0.2, linewidth=0)


def schedule_label(run: RunSpec) -> str:
    if run.decay:
        options = run.decay.decay_options(run.power)
        rate, stage = options["rate"], options.get("stage_epochs")
        if stage is None:
            epochs = options["decay_epochs"]
            return rf"$\alpha_t = {run.lr:g} \cdot {rate:g}^{{(t-1)/{epochs:g}}}$"
        factor = "/k" if rate is None else rf" \cdot {rate:g}^{{k-1}}"
        return rf"$\alpha = {run.lr:g}{factor}$ in stage $k$ of {stage} epochs"
    if not run.power:
        return rf"$\alpha = {run.lr:g}$"
    return rf"$\alpha_t = {run.lr:g}\,t^{{-{run.power:g}}}$"


def plain_log_ticks(axis: Axis) -> None:
    """Label a short logarithmic axis 0.1, 0.2, 0.5, rather than in powers of ten."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def label_ticks(panel: Axes, values: Sequence[float]) -> None:
    """Mark the x axis at the values that were tried, and nowhere else."""
    ticks = sorted(set(values))
    panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set_xticks([], minor=True)


def _cell(value: Any, se: float | None) -> str:
    if se and se < 1e-6:
        return f"{value:.3g} ± {se:.2g}"
    if se:  # Both numbers are rounded to the second significant digit of the standard error.
        decimals = max(0, 1 - math.floor(math.log10(se)))
        return f"{value:z.{decimals}f} ± {se:.{decimals}f}"
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
