"""One look for every figure. Nothing here touches pyplot or matplotlib's global settings."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmgd_torch.comparing.methods import LABELS
from fmgd_torch.files import replacing

# Okabe and Ito's colour-blind-safe palette. The first three belong to the methods.
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
VERMILION, PURPLE, SKY, BLACK = "#D55E00", "#CC79A7", "#56B4E9", "#000000"
COLOURS = {"fmgd": BLUE, "sfmgd": ORANGE, "smgd": GREEN}
# Dashes keep the methods apart in grey print, and where FMGD and sFMGD coincide.
_DASHES = {"fmgd": "-", "sfmgd": "--", "smgd": "-."}


def method_line(method: str) -> dict[str, Any]:
    """The keywords of `Axes.plot` for a method."""
    return {"color": COLOURS[method], "linestyle": _DASHES[method], "label": LABELS[method]}


def new_figure(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row."""
    figure = Figure(figsize=(4.8 * columns, 3.5 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, panels


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150)
