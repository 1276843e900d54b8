"""The three methods under momentum, Adagrad, RMSprop and Adam, at constant learning rates."""

from itertools import product

from matplotlib.figure import Figure

from fmgd_torch.comparing.methods import MODES
from fmgd_torch.comparing.style import new_figure
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.paper.studies.efficiency import draw_excess, excess_summary, paired_row
from fmgd_torch.paper.studies.engine import MOMENTUM
from fmgd_torch.paper.studies.report import TITLES, Report, Row
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations

_LABELS = {
    "momentum": f"momentum {MOMENTUM:g}",
    "adagrad": "Adagrad",
    "rmsprop": "RMSprop",
    "adam": "Adam",
}
# Adagrad gets ten times the learning rate, because its steps shrink during training. torch's
# default for it is ten times Adam's too.
_RATE_SCALES = {"adagrad": 10}
# A panel's y-axis spans at most this much ln MSE, or failed runs would flatten the other curves.
_LARGEST_SPAN = 2.5


def report(settings: StudySettings, *, progress: bool) -> Report:
    settings = settings.for_sweep()
    families = settings.families(FAMILIES)
    grid = product(families, _LABELS, sorted(settings.optimizer_rates), MODES)
    runs = [
        # The rate is rounded, so that ten times 0.0003 is written as 0.003 in the CSV.
        RunSpec(family, method, float(f"{lr * _RATE_SCALES.get(name, 1):.12g}"), optimizer=name)
        for family, name, lr, method in grid
    ]
    simulations = Simulations(settings, runs, progress=progress)
    rows = [{"optimizer": run.optimizer, **paired_row(simulations, run)} for run in runs]
    summary = excess_summary(rows, ("family", "optimizer", "lr"))
    return Report(_draw(rows, families), rows, summary, {"replications": settings.replications})


def _draw(rows: list[Row], families: list[str]) -> Figure:
    figure, panels = new_figure(len(_LABELS), len(families))
    for panel, (name, family) in zip(panels, product(_LABELS, families), strict=True):
        own = [row for row in rows if (row["optimizer"], row["family"]) == (name, family)]
        draw_excess(panel, own, "lr")
        panel.set(title=f"{TITLES[family]}, {_LABELS[name]}", xlabel="Learning rate")
        low, high = panel.get_ylim()
        panel.set_ylim(low, min(high, low + _LARGEST_SPAN))
    panels[0].legend(frameon=False)
    return figure
