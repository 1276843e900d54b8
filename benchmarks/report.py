"""The benchmarks' table and figure."""

from pathlib import Path
from typing import Any

from benchmarks.racing import Ratio
from fmgd_torch.comparing.style import BLACK, BLUE, VERMILION, new_figure, save_figure


def markdown(rows: list[dict[str, Any]]) -> str:
    cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *cells]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def draw(ratios: list[Ratio], path: Path) -> None:
    figure, (panel,) = new_figure(1, 1)
    figure.set_size_inches(10, 1 + 0.3 * len(ratios))
    for place, ratio in enumerate(ratios):
        colour = BLUE if ratio.median >= 1 else VERMILION
        panel.plot([ratio.low, ratio.high], [place, place], color=colour)
        panel.plot(ratio.median, place, "o", color=colour)
        beside = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        panel.annotate(f"{ratio.median:.3g}×", (ratio.high, place), bbox=backing, **beside)
    panel.axvline(1, color=BLACK, linewidth=0.8)
    panel.set_yticks(range(len(ratios)), [f"{ratio.work}: {ratio.peer}" for ratio in ratios])
    panel.set(xscale="log", xlabel="Peer's time / our time (median and range)")
    panel.xaxis.set_major_formatter("{x:g}×")
    panel.margins(x=0.16)
    panel.invert_yaxis()
    save_figure(figure, path)
