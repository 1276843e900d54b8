"""The figure of a comparison: each measure by epoch and by seconds."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fmgd_torch.comparing.records import MEASURES, Row, has_measure
from fmgd_torch.comparing.style import method_lines, new_figure, save_figure

_TITLES = {"epoch": "epoch", "seconds": "seconds of training", **MEASURES}


def draw_curves(rows: list[Row], verdict: Mapping[str, Any], path: Path) -> None:
    measures = ["train_loss"]
    if "val_loss" in rows[0]:
        measures.append("val_accuracy" if has_measure(rows, "val_accuracy") else "val_loss")
    figure, panels = new_figure(len(measures), 2)
    pairs = [(x, y) for y in measures for x in ("epoch", "seconds")]
    for panel, (x, y) in zip(panels, pairs, strict=True):
        draw_panel(panel, rows, verdict, x, y)
    replications = len({row["replication"] for row in rows})
    title = f"Mean and range\nof {replications} replications" if replications > 1 else None
    panels[0].legend(title=title, frameon=False)
    save_figure(figure, path)


def _with_epoch_zero(rows: list[Row], verdict: Mapping[str, Any]) -> list[Row]:
    """Before each run's rows, the untrained model's, unless a loss of that was not finite."""
    starts = [
        {**row, "epoch": 0, "seconds": 0.0, **start}
        for row in rows
        for replication, start in enumerate(verdict.get("untrained", ()))
        if (row["epoch"], row["replication"]) == (1, replication)
        and all(name in start for name in MEASURES if row.get(name) is not None)
    ]
    return starts + rows


def draw_panel(panel: Axes, rows: list[Row], verdict: Mapping[str, Any], x: str, y: str) -> None:
    """Each method's mean curve, with a band for the range over replications."""
    rows, optimum = _with_epoch_zero(rows, verdict), verdict.get("optimum")
    if is_excess := optimum is not None and y == "train_loss":
        rows = [row | {y: row[y] - optimum} for row in rows]
    for method, line in method_lines(dict.fromkeys(row["method"] for row in rows)).items():
        _draw_method(panel, [row for row in rows if row["method"] == method], x, y, line)
    _label(panel, x, y, [row[y] for row in rows if not math.isnan(row["train_loss"])])
    if is_excess:
        panel.set(ylabel="Training loss above the optimum", yscale="log")


def _draw_method(panel: Axes, rows: list[Row], x: str, y: str, line: dict[str, Any]) -> None:
    by_epoch: dict[int, list[tuple[float, float]]] = {}
    for row in rows:
        if math.isnan(row["train_loss"]):
            line["label"] = line["label"].removesuffix(" (diverged)") + " (diverged)"
        else:
            by_epoch.setdefault(row["epoch"], []).append((row[x], row[y]))
    points = [np.array(by_epoch[epoch]) for epoch in sorted(by_epoch)]
    xs, ys = ([point[:, axis].mean() for point in points] for axis in (0, 1))
    panel.plot(xs, ys, marker="o" if len(xs) <= 20 else None, markersize=3.5, **line)
    lows, highs = ([extreme(point[:, 1]) for point in points] for extreme in (np.min, np.max))
    panel.fill_between(xs, lows, highs, color=line["color"], alpha=0.15, linewidth=0)


def _label(panel: Axes, x: str, y: str, values: list[float]) -> None:
    panel.set(xlabel=_TITLES[x].capitalize(), ylabel=_TITLES[y].capitalize())
    if x == "epoch":
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if y == "val_accuracy":
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    elif values and 0 < 20 * min(values) < max(values):
        panel.set_yscale("log")
