"""Numerical and estimation error by epoch, at a constant and at a decaying learning rate."""

from itertools import product

from matplotlib.axes import Axes

from fmgd_torch.comparing.methods import MODES
from fmgd_torch.comparing.style import method_line, new_figure
from fmgd_torch.paper.studies.report import (
    REFERENCE_LINE,
    TITLES,
    WHOLE_SAMPLE,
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
    "numerical_error": r"Numerical error $\|\hat\theta - \hat\theta_\mathrm{EXACT}\|$",
    "estimation_error": r"Estimation error $\|\hat\theta - \theta\|$",
}


def runs(settings: StudySettings) -> list[RunSpec]:
    return [
        run._replace(method=method)
        for family in settings.families(["linear"])
        for run, method in product(_constant_and_decaying(settings, family), MODES)
    ]


def report(simulations: Simulations) -> Report:
    settings = simulations.settings
    families = settings.families(["linear"])
    columns = [run for family in families for run in _constant_and_decaying(settings, family)]
    figure, panels = new_figure(2, len(columns))
    for left, right in zip(panels[::2], panels[1::2], strict=True):
        right.sharey(left)
    rows: list[Row] = []
    for place, run in enumerate(columns):
        own = [row for method in MODES for row in _rows(simulations, run._replace(method=method))]
        _draw(panels[place :: len(columns)], run, own)
        rows += own
    figure.legend(handles=panels[-1].lines, loc="outside lower center", ncols=4, frameon=False)
    return Report(figure, rows, [row for row in rows if row["epoch"] == settings.epochs])


def _constant_and_decaying(settings: StudySettings, family: str) -> tuple[RunSpec, RunSpec]:
    constant = RunSpec(family, "fmgd", settings.constant_lr)
    if settings.schedule == "polynomial":
        return constant, RunSpec(family, "fmgd", settings.lr, settings.power)
    return constant, RunSpec(family, "fmgd", settings.lr, decay=settings)


def _rows(simulations: Simulations, run: RunSpec) -> list[Row]:
    errors = simulations.errors(run)
    schedule = "polynomial" if run.power else "constant"
    return [
        {
            "method": run.method,
            "lr": run.lr,
            "power": None if run.decay else run.power,
            "epoch": epoch,
            **estimate("numerical_error", errors.numerical[:, epoch - 1]),
            **estimate("estimation_error", errors.estimation[:, epoch - 1]),
            "ols_error": float(errors.whole_sample.mean()),
            "family": run.family,
            "schedule": run.decay.schedule if run.decay else schedule,
            "diverged": errors.diverged,
        }
        for epoch in range(1, simulations.settings.epochs + 1)
    ]


def _draw(panels: list[Axes], run: RunSpec, rows: list[Row]) -> None:
    for panel, (name, label) in zip(panels, _LABELS.items(), strict=True):
        for method in MODES:
            own = [row for row in rows if row["method"] == method]
            draw_estimates(panel, own, "epoch", name, **method_line(method))
        panel.set(
            title=f"{TITLES[run.family]}, {schedule_label(run)}",
            xlabel="Epoch",
            ylabel=label.replace("EXACT", WHOLE_SAMPLE[run.family]),
            yscale="log",
        )
    panels[1].axhline(rows[0]["ols_error"], label="The exact fit", **REFERENCE_LINE)
    for panel in panels:
        plain_log_ticks(panel.yaxis)
