"""`make demo`: FMGD against SMGD on the paper's regression, and the one line's gain in time.

For the time, a small network is trained from a stock DataLoader. Its table is generated, and held
in a `TensorDataset`. Nothing slows its loading on purpose.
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
from fmgd_torch.comparing.panels import draw_panel
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.comparing.style import COLOURS, new_figure, save_figure
from fmgd_torch.demo import regression as demo
from fmgd_torch.demo.config import DemoConfig
from fmgd_torch.fixed_loader.loader import FixedLoader

ROWS, HELD_OUT, COLUMNS, WIDTH, BATCH_SIZE = 20_000, 5_000, 10, 64, 256
_LOADERS = {"fmgd": "FixedLoader(loader)", "sfmgd": "The loader as it is"}
_METHODS = {"fmgd": "fixed batches", "sfmgd": "reshuffled", "smgd": "with replacement"}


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
        methods=list(_LOADERS),
        replications=replications,
        device="cpu",
    )
    result.save(out)
    config = DemoConfig(replications=replications)
    regression = demo.run_demo(out / "regression", config, progress=True, overwrite=True)
    _draw(regression, result, out / "demo.png")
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


def _draw(regression: Comparison, timed: Comparison, path: Path) -> None:
    figure, (by_epoch, by_clock) = new_figure(1, 2)
    figure.set_size_inches(10, 4.2)
    draw_panel(by_epoch, regression, "epoch", "train_loss")
    lines = by_epoch.get_lines()
    names = [f"{x.get_label()}: {how}" for x, how in zip(lines, _METHODS.values(), strict=True)]
    by_epoch.legend(lines, names, frameon=False)
    by_epoch.set_title("The paper's linear regression, by epoch", loc="left")

    draw_panel(by_clock, timed, "seconds", "val_loss")
    losses = [row["val_loss"] for row in timed.rows]
    by_clock.set(xlim=(0, None), yscale="linear", ylim=(min(losses), 1.2 * max(losses)))
    by_clock.legend(by_clock.get_lines(), _LOADERS.values(), frameon=False)
    fixed, stock = (_mark_end(by_clock, timed, method) for method in _LOADERS)
    by_clock.set_title(f"A small network, by the clock: {stock / fixed:.1f}× as fast", loc="left")
    figure.supxlabel(
        f"Mean and range of {timed.settings['replications']} seeds, on generated data. Right: "
        f"{timed.settings['epochs']} epochs on {ROWS:,} rows in batches of {BATCH_SIZE}, with the "
        "first pass on the clock.",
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
    # One thread is used, because on a busy machine more threads slow down a network this small.
    torch.set_num_threads(1)
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/demo")
    if (folder / "checkpoints").exists():
        # The folder holds a run of `fmgd compare`, so the demo uses a subfolder to leave it intact.
        folder /= "one-line"
    print(f"{run_demo(folder)}\nFigure: {folder / 'demo.png'}")
