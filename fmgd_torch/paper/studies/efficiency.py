"""The final MSE beside the whole-sample estimator's, as most of the studies report it."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from fmgd_torch.comparing.methods import MODES
from fmgd_torch.comparing.style import COLOURS, method_line
from fmgd_torch.paper.studies.report import (
    REFERENCE_LINE,
    TITLES,
    WHOLE_SAMPLE,
    Row,
    draw_estimates,
    estimate,
    label_ticks,
)
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations


def constant_runs(settings: StudySettings, family: str) -> list[RunSpec]:
    return [RunSpec(family, method, lr) for lr in settings.rates for method in MODES]


def decaying_runs(settings: StudySettings, family: str) -> list[RunSpec]:
    powers = sorted(settings.powers)
    return [RunSpec(family, method, settings.lr, power) for power in powers for method in MODES]


def efficiency_row(simulations: Simulations, run: RunSpec, *, may_diverge: bool = False) -> Row:
    """The mean ln MSE, and its excess over the whole-sample estimator's on the same data."""
    errors = simulations.errors(run, may_diverge=may_diverge)
    return {
        "family": run.family,
        "method": run.method,
        "lr": run.lr,
        "power": run.power,
        **estimate("log_mse", errors.log_mse),
        "whole_sample_log_mse": float(errors.whole_sample_log_mse.mean()),
        **estimate("excess", errors.log_mse - errors.whole_sample_log_mse),
        "diverged": errors.diverged,
    }


def paired_row(simulations: Simulations, run: RunSpec) -> Row:
    """Also the gap from FMGD's ln MSE. Divergence is a finding here, and no error."""
    ours, fmgd = (
        simulations.errors(each, may_diverge=True).log_mse
        for each in (run, run._replace(method="fmgd"))
    )
    return efficiency_row(simulations, run, may_diverge=True) | estimate("over_fmgd", ours - fmgd)


def excess_summary(rows: list[Row], keys: Sequence[str] = ("family", "lr", "power")) -> list[Row]:
    """One line for each setting of the keys, with each method's excess and divergences."""
    counts_divergence = any(row["diverged"] for row in rows)
    lines: dict[tuple[Any, ...], Row] = {}
    for row in rows:
        setting = {key: row[key] for key in keys}
        line = lines.setdefault(tuple(setting.values()), setting)
        name = f"{row['method']}_excess_log_mse"
        line[name] = "diverged" if row["excess"] is None else row["excess"]
        line[f"{name}_se"] = row["excess_se"]
        if counts_divergence:
            line[f"{row['method']}_diverged"] = row["diverged"]
    return list(lines.values())


def draw_methods(panel: Axes, rows: list[Row], x: str, y: str) -> None:
    for method in MODES:
        own = [row for row in rows if row["method"] == method]
        draw_estimates(panel, own, x, y, marker="o", markersize=3.5, **method_line(method))


def draw_excess(panel: Axes, rows: list[Row], x: str) -> None:
    """Each method's excess against a setting, with a cross at the top where it diverged."""
    draw_methods(panel, rows, x, "excess")
    panel.axhline(0, **REFERENCE_LINE)
    for place, method in enumerate(MODES):
        lost = [row[x] for row in rows if row["method"] == method and row["diverged"]]
        heights = [0.97 - 0.05 * place] * len(lost)
        panel.plot(lost, heights, "x", color=COLOURS[method], transform=panel.get_xaxis_transform())
    panel.set(xscale="log", ylabel=f"Excess ln MSE over {WHOLE_SAMPLE[rows[0]['family']]}")
    label_ticks(panel, [row[x] for row in rows])


def draw_against_power(panel: Axes, rows: list[Row]) -> None:
    """Draw the rows of one family's `decaying_runs`."""
    family, lr = rows[0]["family"], rows[0]["lr"]
    draw_methods(panel, rows, "power", "log_mse")
    panel.axhline(rows[0]["whole_sample_log_mse"], label=WHOLE_SAMPLE[family], **REFERENCE_LINE)
    panel.set(
        title=f"{TITLES[family]} regression",
        xlabel=rf"Power $\gamma$ of $\alpha_t = {lr:g}\,t^{{-\gamma}}$",
        ylabel="Mean ln MSE",
    )
    if all(row["log_mse"] is None for row in rows):
        panel.text(0.5, 0.7, "Every replication diverged", ha="center", transform=panel.transAxes)
    panel.legend(frameon=False)
