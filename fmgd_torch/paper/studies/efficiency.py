"""The final MSE beside the whole-sample estimator's, as three of the studies report it."""

from matplotlib.axes import Axes

from fmgd_torch.comparing.methods import MODES
from fmgd_torch.comparing.style import method_line
from fmgd_torch.paper.studies.report import REFERENCE_LINE, TITLES, WHOLE_SAMPLE, Row
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations


def constant_runs(settings: StudySettings, family: str) -> list[RunSpec]:
    return [RunSpec(family, method, lr) for lr in settings.rates for method in MODES]


def decaying_runs(settings: StudySettings, family: str) -> list[RunSpec]:
    powers = sorted(settings.powers)
    return [RunSpec(family, method, settings.lr, power) for power in powers for method in MODES]


def efficiency_row(simulations: Simulations, run: RunSpec) -> Row:
    """The mean ln MSE, and its excess over the whole-sample estimator's on the same data."""
    errors = simulations.errors(run)
    excess = errors.log_mse - errors.whole_sample_log_mse
    return {
        "family": run.family,
        "method": run.method,
        "lr": run.lr,
        "power": run.power,
        "log_mse": float(errors.log_mse.mean()),
        "whole_sample_log_mse": float(errors.whole_sample_log_mse.mean()),
        "excess": float(excess.mean()),
        "excess_se": float(excess.std()) / len(excess) ** 0.5 if len(excess) > 1 else None,
    }


def excess_summary(rows: list[Row]) -> list[Row]:
    """One line for each schedule, with each method's excess."""
    lines: dict[tuple[str, float, float], Row] = {}
    for row in rows:
        setting = {key: row[key] for key in ("family", "lr", "power")}
        line = lines.setdefault((row["family"], row["lr"], row["power"]), setting)
        line[f"{row['method']}_excess_log_mse"] = round(row["excess"], 3) or 0.0  # Not −0.
    return list(lines.values())


def draw_against_power(panel: Axes, rows: list[Row]) -> None:
    """Draw the rows of one family's `decaying_runs`."""
    family, lr = rows[0]["family"], rows[0]["lr"]
    for method in MODES:
        points = [(row["power"], row["log_mse"]) for row in rows if row["method"] == method]
        panel.plot(*zip(*points, strict=True), marker="o", markersize=3.5, **method_line(method))
    panel.axhline(rows[0]["whole_sample_log_mse"], label=WHOLE_SAMPLE[family], **REFERENCE_LINE)
    panel.set(
        title=f"{TITLES[family]} regression",
        xlabel=rf"Power $\gamma$ of $\alpha_t = {lr:g}\,t^{{-\gamma}}$",
        ylabel="Mean ln MSE",
    )
    panel.legend(frameon=False)
