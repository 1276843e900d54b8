"""Mean ln MSE under polynomial decay, for the linear model."""

from fmgd_torch.comparing.style import new_figure
from fmgd_torch.paper.studies.efficiency import (
    decaying_runs,
    draw_against_power,
    efficiency_row,
    excess_summary,
)
from fmgd_torch.paper.studies.report import Report
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations


def runs(settings: StudySettings) -> list[RunSpec]:
    return decaying_runs(settings, "linear")


def report(simulations: Simulations) -> Report:
    rows = [efficiency_row(simulations, run) for run in runs(simulations.settings)]
    figure, (panel,) = new_figure(1, 1)
    draw_against_power(panel, rows)
    return Report(figure, rows, excess_summary(rows))
