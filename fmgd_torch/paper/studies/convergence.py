"""Numerical and estimation error by epoch, at a constant and at a decaying learning rate."""

from fmgd_torch.comparing.methods import MODES
from fmgd_torch.comparing.style import method_line, new_figure
from fmgd_torch.paper.studies.report import (
    REFERENCE_LINE,
    Report,
    Row,
    draw_estimates,
    estimate,
    plain_log_ticks,
    schedule_label,
)
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations

_LABELS = {
    "numerical_error": r"Numerical error $\|\hat\theta - \hat\theta_\mathrm{OLS}\|$",
    "estimation_error": r"Estimation error $\|\hat\theta - \theta\|$",
}


def runs(settings: StudySettings) -> list[RunSpec]:
    schedules = (settings.constant_lr, 0.0), (settings.lr, settings.power)
    return [RunSpec("linear", method, *schedule) for schedule in schedules for method in MODES]


def report(simulations: Simulations) -> Report:
    epochs = range(1, simulations.settings.epochs + 1)
    figure, panels = new_figure(2, 2)
    for left, right in panels[:2], panels[2:]:
        right.sharey(left)
    rows: list[Row] = []
    for run in runs(simulations.settings):
        errors = simulations.errors(run)
        ols_error = float(errors.whole_sample.mean())
        own = [
            {
                "method": run.method,
                "lr": run.lr,
                "power": run.power,
                "epoch": epoch,
                **estimate("numerical_error", errors.numerical[:, epoch - 1]),
                **estimate("estimation_error", errors.estimation[:, epoch - 1]),
                "ols_error": ols_error,
            }
            for epoch in epochs
        ]
        column = panels[1::2] if run.power else panels[::2]
        for panel, (name, label) in zip(column, _LABELS.items(), strict=True):
            draw_estimates(panel, own, "epoch", name, **method_line(run.method))
            panel.set(title=schedule_label(run), xlabel="Epoch", ylabel=label, yscale="log")
        rows += own
    for panel in panels[2:]:
        panel.axhline(ols_error, label="OLS", **REFERENCE_LINE)
    for panel in panels:
        plain_log_ticks(panel.yaxis)
    figure.legend(handles=panels[-1].lines, loc="outside lower center", ncols=4, frameon=False)
    return Report(figure, rows, [row for row in rows if row["epoch"] == epochs[-1]])
