"""The figure of a comparison, which has a row of panels for each measure."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from fmgd_torch.comparing.measures import measures_in
from fmgd_torch.comparing.panels import draw_differences, draw_legend, draw_panel
from fmgd_torch.comparing.style import new_figure, save_figure

if TYPE_CHECKING:
    from fmgd_torch.comparing.results import Comparison


def draw_curves(result: "Comparison", path: Path) -> None:
    save_figure(curves_figure(result), path)


def curves_figure(result: "Comparison") -> Figure:
    """Draw a row for each measure: its curves, their gaps to the baseline, and curves by time."""
    progress = "step" if result.step_rows else "epoch"
    columns = [partial(draw_panel, x=progress)]
    # The curves of nearly equal methods overlap, so their differences get a panel of their own.
    if len(result.settings["methods"]) > 1 and "baseline" in result.verdict:
        columns.append(partial(draw_differences, x=progress))
    if result.verdict.get("timed"):
        columns.append(partial(draw_panel, x="seconds"))
    measures = measures_in(result.rows or result.step_rows)
    figure, panels = new_figure(len(measures), len(columns))
    cells = [(draw, measure) for measure in measures for draw in columns]
    for panel, (draw, measure) in zip(panels, cells, strict=True):
        draw(panel, result, y=measure)
    draw_legend(panels[0], result)
    return figure
