"""One panel of a comparison's curves: a line for each method, and a band for its range."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fmgd_torch.comparing.measures import has_diverged, title_of
from fmgd_torch.comparing.methods import label_of
from fmgd_torch.comparing.records import Row
from fmgd_torch.comparing.style import literal, method_lines

if TYPE_CHECKING:
    from fmgd_torch.comparing.results import Comparison

_X_TITLES = {"epoch": "Epoch", "step": "Step", "seconds": "Seconds of training"}
# The untrained loss is often so much larger than later ones that it would flatten the curves. The
# y-axis then leaves out the first epoch, or this fraction of all steps if that is shorter.
_EARLY_SHARE = 0.2


def draw_panel(panel: Axes, result: "Comparison", x: str, y: str) -> None:
    rows, title = _rows_along(result, x), _title(y)
    optimum = result.verdict.get("optimum") if y == "train_loss" else None
    if optimum is not None:
        rows, title = [row | {y: row[y] - optimum} for row in rows], f"{title} above the optimum"
    trained = _draw_methods(panel, result, rows, x, y)
    if optimum is not None:
        trained = [value for value in trained if value > 0]
    is_wide = bool(trained) and 0 < 20 * min(trained) < max(trained)
    if trained and (optimum is not None or (is_wide and y != "val_accuracy")):
        panel.set_yscale("log")
    if y == "val_accuracy":
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.set_ylabel(title)
    _fit_axis(panel, trained)


def draw_differences(panel: Axes, result: "Comparison", x: str, y: str) -> None:
    """Plot each run's measure minus the baseline's in the same replication."""
    rows, baseline = _rows_along(result, x), result.verdict["baseline"]
    bases = {
        (row["replication"], row[x]): row[y]
        for row in rows
        if row["method"] == baseline and _is_drawn(row, y)
    }
    unit = 100 if y == "val_accuracy" else 1
    differences = [
        row | {y: unit * (row[y] - bases[place])}
        for row in rows
        if (place := (row["replication"], row[x])) in bases and _is_drawn(row, y)
    ]
    _fit_axis(panel, _draw_methods(panel, result, differences, x, y))
    name = literal(label_of(baseline, result.verdict.get("names")))
    panel.set_ylabel(f"{'Points' if unit == 100 else 'Difference'} from {name}")


def draw_legend(panel: Axes, result: "Comparison") -> None:
    replications = len({row["replication"] for row in result.rows})
    title = f"Mean and range\nof {replications} replications" if replications > 1 else None
    panel.legend(title=title, frameon=False)


def _title(measure: str) -> str:
    title = literal(title_of(measure))
    return title[0].upper() + title[1:]


def _rows_along(result: "Comparison", x: str) -> list[Row]:
    """Return the rows to plot, starting with the untrained model's, each with its step."""
    if x == "step" and result.step_rows:
        return result.step_rows
    untrained = result.verdict.get("untrained", ())
    starts = [
        dict.fromkeys(row, math.nan)
        | {"method": row["method"], "replication": row["replication"], "epoch": 0, "seconds": 0.0}
        | untrained[row["replication"]]
        for row in result.rows
        if row["epoch"] == 1 and row["replication"] < len(untrained)
    ]
    return [
        row | {"step": row["epoch"] * _steps_per_epoch(result.settings, row["method"])}
        for row in starts + result.rows
    ]


def _steps_per_epoch(settings: dict[str, Any], method: str) -> int:
    if "loaders" in settings:
        # The saved description of a named loader begins with its number of batches.
        return int(settings["loaders"][method].split()[0])
    return settings.get("num_batches", 1)


def _is_drawn(row: Row, y: str) -> bool:
    return row[y] is not None and math.isfinite(row[y])


def _draw_methods(
    panel: Axes, result: "Comparison", rows: Sequence[Row], x: str, y: str
) -> list[float]:
    """Draw each method's curve, and return the values that the vertical axis should fit."""
    trained = []
    diverged = {row["method"] for row in result.rows if has_diverged(row)}
    lines = method_lines(result.settings["methods"], result.verdict.get("names"))
    for method, line in lines.items():
        if method in diverged:
            line["label"] += " (diverged)"
        own = [row for row in rows if row["method"] == method and _is_drawn(row, y)]
        _draw_mean_and_range(panel, own, x, y, line)
        last_step = max((row["step"] for row in own), default=0)
        early = min(_steps_per_epoch(result.settings, method), _EARLY_SHARE * last_step)
        # If skipping the early points would leave fewer than two, the axis fits all the points,
        # since otherwise no line would be visible.
        is_short = len({row["step"] for row in own if row["step"] >= early}) < 2
        trained += [row[y] for row in own if is_short or row["step"] >= early]
    panel.set_xlabel(_X_TITLES[x])
    if x != "seconds":
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return trained


def _draw_mean_and_range(
    panel: Axes, rows: Sequence[Row], x: str, y: str, line: dict[str, Any]
) -> None:
    by_step: dict[int, list[tuple[float, float]]] = {}
    for row in rows:
        by_step.setdefault(row["step"], []).append((row[x], row[y]))
    points = [np.array(by_step[step]) for step in sorted(by_step)]
    xs, ys = ([point[:, axis].mean() for point in points] for axis in (0, 1))
    panel.plot(xs, ys, marker="o" if len(xs) <= 21 else None, markersize=3.5, **line)
    lows, highs = ([extreme(point[:, 1]) for point in points] for extreme in (np.min, np.max))
    panel.fill_between(xs, lows, highs, color=line["color"], alpha=0.15, linewidth=0)


def _fit_axis(panel: Axes, values: Sequence[float]) -> None:
    """Zoom in on `values`, unless they fill half of the axis that shows the whole curves."""
    if not values or math.isclose(min(values), max(values)):
        return
    # An earlier plot on the same axes may have fixed the limits, which need not show these curves.
    panel.autoscale(axis="y")
    scale = panel.yaxis.get_transform()
    low, high = scale.transform(np.array([min(values), max(values)]))
    bottom, top = scale.transform(np.array(panel.get_ylim()))
    if high - low < (top - bottom) / 2:
        room = 0.05 * (high - low)
        panel.set_ylim(*scale.inverted().transform(np.array([low - room, high + room])))
