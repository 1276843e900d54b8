"""`make demo`: what one line buys, on a stock DataLoader and a small network.

The table is generated, and held in a `TensorDataset`. Nothing slows its loading on purpose.
"""

import sys
from functools import partial
from pathlib import Path
from statistics import fmean

import torch
from matplotlib.axes import Axes
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch.comparing.compare import compare
from fmgd_torch.comparing.curves import draw_panel, with_epoch_zero
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.comparing.style import COLOURS, new_figure, save_figure
from fmgd_torch.fixed_loader.loader import FixedLoader

ROWS, HELD_OUT, COLUMNS, WIDTH, BATCH_SIZE = 20_000, 5_000, 10, 64, 256
_LOADERS = {
    "fmgd": "FixedLoader(loader)",
    "sfmgd": "the loader as it is",
    "smgd": "with replacement",
}


def run_demo(out: Path, epochs: int = 15, replications: int = 3) -> Comparison:
    x, y = _friedman_table(ROWS + HELD_OUT)
    result = compare(
        _network,
        DataLoader(TensorDataset(x[:ROWS], y[:ROWS]), BATCH_SIZE, shuffle=True),
        nn.MSELoss(),
        validation=FixedLoader([(x[ROWS:], y[ROWS:])]),
        epochs=epochs,
        lr=0.05,
        momentum=0.9,
        make_scheduler=partial(CosineAnnealingLR, T_max=epochs),
        replications=replications,
        device="cpu",
    )
    result.save(out)
    _draw(result, out / "demo.png")
    return result


def _friedman_table(rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Friedman's first regression problem, standardised."""
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(rows, COLUMNS, generator=generator)
    a, b, c, d, e = x.T[:5]
    y = 10 * torch.sin(torch.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    y += torch.randn(rows, generator=generator)
    return (x - x.mean(0)) / x.std(0), ((y - y.mean()) / y.std())[:, None]


def _network() -> nn.Module:
    layers = nn.Linear(COLUMNS, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(WIDTH, 1))


def _draw(result: Comparison, path: Path) -> None:
    figure, (by_clock, by_epoch) = new_figure(1, 2)
    figure.set_size_inches(10, 4.2)
    for panel, x in ((by_clock, "seconds"), (by_epoch, "epoch")):
        draw_panel(panel, with_epoch_zero(result.rows, result.verdict), x, "val_loss")
        panel.set_xlim(left=0)
    by_epoch.sharey(by_clock)
    by_epoch.set_ylabel("")
    lines = by_clock.get_lines()
    labels = [
        f"{line.get_label()}: {_LOADERS[method]}"
        for line, method in zip(lines, result.settings["methods"], strict=True)
    ]
    by_clock.legend(lines, labels, frameon=False)
    fixed, stock = (_mark_end(by_clock, result, method) for method in ("fmgd", "sfmgd"))
    by_clock.set_title(f"By the clock: done in {fixed:.1f} s, against {stock:.1f} s", loc="left")
    by_epoch.set_title("By epoch: the same steps for each", loc="left")
    figure.suptitle("loader = FixedLoader(loader)", family="monospace", weight="bold", size=14)
    figure.supxlabel(
        f"A network of two hidden layers on {ROWS:,} generated rows, from a stock DataLoader in "
        f"batches of {BATCH_SIZE}. The first pass is on the clock. Mean and range of "
        f"{result.settings['replications']} seeds.",
        size=8,
        color="0.35",
    )
    save_figure(figure, path)


def _mark_end(panel: Axes, result: Comparison, method: str) -> float:
    """Mark where a method's training ends, with its loss there, and return the seconds."""
    end = (method, result.settings["epochs"])
    last = [row for row in result.rows if (row["method"], row["epoch"]) == end]
    seconds, loss = (fmean(row[column] for row in last) for column in ("seconds", "val_loss"))
    colour = COLOURS[method]
    panel.scatter(seconds, loss, 60, colour, edgecolors="white", zorder=3)
    panel.annotate(
        f"{seconds:.1f} s\nloss {loss:.4f}",
        (seconds, loss),
        xytext=(0, -8),
        textcoords="offset points",
        ha="center",
        va="top",
        color=colour,
        weight="bold",
    )
    low, high = panel.get_ylim()
    panel.set_ylim(bottom=min(low, loss - 0.2 * (high - loss)))
    panel.set_xlim(right=max(panel.get_xlim()[1], 1.15 * seconds))
    return seconds


if __name__ == "__main__":
    torch.set_num_threads(1)  # On a busy machine, threads slow a network this small.
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/demo")
    if (folder / "checkpoints").exists():  # A run of `fmgd compare` is there, and stays.
        folder /= "one-line"
    print(f"{run_demo(folder)}\nFigure: {folder / 'demo.png'}")
