"""One look for every figure. Nothing here touches pyplot or matplotlib's global settings."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmgd_torch.comparing.methods import label_of
from fmgd_torch.utils.files import replacing

# These colours are Okabe and Ito's palette, which colour-blind readers can tell apart. The first
# three are those of the paper's three methods.
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
VERMILION, PURPLE, SKY, BLACK = "#D55E00", "#CC79A7", "#56B4E9", "#000000"
COLOURS = {"fmgd": BLUE, "sfmgd": ORANGE, "smgd": GREEN}
# Line styles tell the methods apart in greyscale, and where the FMGD and sFMGD curves coincide.
_DASHES = {"fmgd": "-", "sfmgd": "--", "smgd": "-."}


def method_line(method: str) -> dict[str, Any]:
    """The keywords of `Axes.plot` for a method."""
    return {"color": COLOURS[method], "linestyle": _DASHES[method], "label": label_of(method)}


def method_lines(
    methods: Iterable[str], names: Mapping[str, str] | None = None
) -> dict[str, dict[str, Any]]:
    """As `method_line`, for the paper's methods and for any others. `names` as in `label_of`."""
    methods = list(methods)
    free = [colour for method, colour in COLOURS.items() if method not in methods]
    looks = zip(cycle([PURPLE, *free, VERMILION, SKY, BLACK]), cycle([":", "-", "--", "-."]))
    lines = {}
    for method in methods:
        colour, dashes = (COLOURS[method], _DASHES[method]) if method in COLOURS else next(looks)
        label = literal(label_of(method, names))
        lines[method] = {"color": colour, "linestyle": dashes, "label": label}
    return lines


def literal(name: str) -> str:
    """Shorten a long name, and escape it so that Matplotlib shows it as written.

    Matplotlib reads $...$ as a formula, and hides a label that starts with an underscore.
    """
    name = name if len(name) <= 40 else f"{name[:25]}…{name[-14:]}"
    return " " * name.startswith("_") + name.replace("$", r"\$")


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
    with replacing(path) as scratch, ignoring_missing_glyphs():
        figure.savefig(scratch, dpi=150)


@contextmanager
def ignoring_missing_glyphs() -> Iterator[None]:
    """Silence missing-glyph warnings, as a loader's name may use a script that the font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
