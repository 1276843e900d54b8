"""Mean ln MSE under polynomial decay, for the logistic and Poisson models.

The CSV also holds the constant rates, which the paper does not draw for these models.
"""

from fmgd_torch.comparing.style import new_figure
from fmgd_torch.paper.studies import efficiency
from fmgd_torch.paper.studies.report import Report
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations

_FAMILIES = ("logistic", "poisson")


def runs(settings: StudySettings) -> list[RunSpec]:
    grids = efficiency.constant_runs, efficiency.decaying_runs
    return [run for family in _FAMILIES for grid in grids for run in grid(settings, family)]


def report(simulations: Simulations) -> Report:
    rows = [efficiency.efficiency_row(simulations, run) for run in runs(simulations.settings)]
    figure, panels = new_figure(1, len(_FAMILIES))
    for panel, family in zip(panels, _FAMILIES, strict=True):
        decaying = [row for row in rows if row["family"] == family and row["power"]]
        efficiency.draw_against_power(panel, decaying)
    return Report(figure, rows, efficiency.excess_summary(rows))
