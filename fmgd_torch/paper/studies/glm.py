"""Mean ln MSE under polynomial decay, for the logistic and Poisson models.

The CSV also holds the constant learning rates, which the paper does not draw for these models.
"""

from fmgd_torch.comparing.style import new_figure
from fmgd_torch.glm.theory import ConditionError
from fmgd_torch.paper.studies.efficiency import (
    constant_runs,
    decaying_runs,
    draw_against_power,
    efficiency_row,
    excess_summary,
)
from fmgd_torch.paper.studies.report import Report, Row
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations, divergence_message

_FAMILIES = ("logistic", "poisson")


def runs(settings: StudySettings) -> list[RunSpec]:
    return [run for family in settings.families(_FAMILIES) for run in _runs(settings, family)]


def report(simulations: Simulations) -> Report:
    """Whatever can be measured is reported, though another family or learning rate fails."""
    rows: dict[str, list[Row]] = {}
    failures = []
    for family in simulations.settings.families(_FAMILIES):
        own = _runs(simulations.settings, family)
        try:
            rows[family] = [efficiency_row(simulations, run, may_diverge=True) for run in own]
        except ConditionError as error:
            # The data have no maximum likelihood estimate to compare with.
            failures.append(str(error))
            continue
        lost = [run for run, row in zip(own, rows[family], strict=True) if row["excess"] is None]
        if lost:
            failures.append(divergence_message(min(lost, key=lambda run: run.lr)))
    every_row = [row for own_rows in rows.values() for row in own_rows]
    if all(row["excess"] is None for row in every_row):
        raise ValueError(" ".join(failures))
    figure, panels = new_figure(1, len(rows))
    for panel, own_rows in zip(panels, rows.values(), strict=True):
        draw_against_power(panel, [row for row in own_rows if row["power"]])
    return Report(figure, every_row, excess_summary(every_row), failures=failures)


def _runs(settings: StudySettings, family: str) -> list[RunSpec]:
    return constant_runs(settings, family) + decaying_runs(settings, family)
