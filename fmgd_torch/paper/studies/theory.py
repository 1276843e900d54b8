"""The theory's predictions beside simulation, on the first replication's design."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor
from torch.optim import Optimizer

from fmgd_torch.comparing.methods import LABELS
from fmgd_torch.comparing.style import (
    BLACK,
    BLUE,
    PURPLE,
    SKY,
    VERMILION,
    method_line,
    new_figure,
)
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory import ErrorBound, schedule_bound, shuffled_bound
from fmgd_torch.paper.studies.covariance import CovariancePanels
from fmgd_torch.paper.studies.engine import schedule_rates, train
from fmgd_torch.paper.studies.report import Report, Row
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations, polynomial
from fmgd_torch.schedulers import EpochDecay, ExponentialDecay, PolynomialDecay, StagewiseDecay

# Each bound is drawn for this fraction of the largest learning rate that its theorem allows.
_SHARE_OF_LIMIT = 0.9
_TINY_RATE = 1e-30
# Distances below this are rounding error, and say nothing about the convergence factor.
_ROUNDING = 1e-11
# Without weight decay, the logistic loss does not meet the conditions of Theorem 5.
_WEIGHT_DECAY = 0.1
_STAGE_EPOCHS, _DECAY_RATE = 2, 0.5
_DISTANCE = "Distance from the optimum"


def runs(settings: StudySettings) -> list[RunSpec]:
    """Return no shared runs, but check the settings, as this is called before any study starts."""
    if settings.num_samples % settings.batch_size:
        raise ValueError(
            f"The theory study needs batches of one size, but batch_size={settings.batch_size} "
            f"does not divide num_samples={settings.num_samples}. Change either."
        )
    return []


def report(simulations: Simulations) -> Report:
    figure, panels = new_figure(4, 2)
    covariance = CovariancePanels(simulations)
    parts: dict[str, Callable[[Axes], dict[str, float]]] = {
        "convergence": partial(_convergence, simulations),
        "inflation": covariance.inflation,
        "coverage": covariance.coverage,
        "momentum": covariance.momentum,
        "schedules": partial(_schedules, simulations),
        "theorem 3": partial(_schedule_bound, "linear", simulations),
        "theorem 4": partial(_shuffled_bound, simulations),
        "theorem 5": partial(_schedule_bound, "logistic", simulations),
    }
    rows: list[Row] = []
    summary: list[Row] = []
    for (name, draw), panel in zip(parts.items(), panels, strict=True):
        numbers = draw(panel)
        summary += [
            {"panel": name, "quantity": key, "value": value, "value_se": numbers.get(f"{key}_se")}
            for key, value in numbers.items()
            if not key.endswith("_se")
        ]
        rows += [
            {"panel": name, "series": line.get_gid(), "x": x, "y": y}
            for line in panel.lines
            for x, y in np.asarray(line.get_xydata()).tolist()
        ]
    return Report(figure, rows, summary)


def _convergence(simulations: Simulations, panel: Axes) -> dict[str, float]:
    """Theorem 1: the distance from the stable solution falls by the factor ρ each epoch."""
    settings, problem = simulations.settings, simulations.least_squares()
    rates = torch.stack([polynomial(lr, 0, settings.epochs) for lr in settings.rates])
    paths = _paths(simulations, "linear", "fmgd", rates)
    numbers = {"largest stable learning rate": problem.largest_stable_rate()}
    for number, (lr, path) in enumerate(zip(settings.rates, paths, strict=True)):
        distances = (path - problem.stable_solution(lr).last).norm(dim=1)
        distances = distances[: max(1, int((distances > _ROUNDING).sum()))]
        last, factor = len(distances) - 1, problem.convergence_factor(lr)
        # ρ (`factor`) predicts how fast the distance falls, but not how large it is. So the
        # predicted line is drawn through the last simulated distance.
        predicted = distances[-1] * factor ** torch.arange(-last, 1, dtype=torch.float64)
        colour = (BLUE, VERMILION, PURPLE, SKY)[number % 4]
        label = rf"$\alpha = {lr:g}$, $\rho = {factor:.3g}$"
        _by_epoch(panel, f"predicted at {lr:g}", predicted, color=BLACK, linewidth=0.8, zorder=3)
        _by_epoch(panel, f"simulated at {lr:g}", distances, color=colour, lw=3.5, label=label)
        numbers[f"predicted factor at {lr:g}"] = factor
        if span := last // 2:
            measured = (distances[last] / distances[last - span]) ** (1 / span)
            numbers[f"simulated factor at {lr:g}"] = float(measured)
    panel.set(title="Theorem 1: linear convergence", ylabel="Distance from the stable solution")
    panel.lines[0].set_label(r"Predicted slope $\rho$")
    panel.legend(frameon=False, fontsize="small", loc="upper right")
    return numbers


def _schedules(simulations: Simulations, panel: Axes) -> dict[str, float]:
    """Learning rates with a finite sum stop short of OLS, however long training runs."""
    settings = simulations.settings
    stagewise = partial(StagewiseDecay, stage_epochs=_STAGE_EPOCHS)
    exponential = partial(ExponentialDecay, rate=_DECAY_RATE, decay_epochs=_STAGE_EPOCHS)
    decays: dict[str, tuple[Callable[[Optimizer], EpochDecay], str, str]] = {
        "polynomial": (partial(PolynomialDecay, power=settings.power), BLUE, "-"),
        "stage-wise c/k": (stagewise, SKY, "-"),
        "exponential": (exponential, VERMILION, "--"),
        "stage-wise geometric": (partial(stagewise, rate=_DECAY_RATE), PURPLE, "--"),
    }
    # The learning rate is lowered, because from a much larger one even a schedule with a finite sum
    # would reach OLS, and the panel would show no difference.
    lr = settings.lr / 5
    rates = torch.stack([schedule_rates(lr, settings.epochs, d) for d, _, _ in decays.values()])
    paths = _paths(simulations, "linear", "fmgd", rates)
    distances = (paths - simulations.least_squares().ols).norm(dim=2)
    numbers = {}
    for (name, (_, colour, dashes)), curve in zip(decays.items(), distances, strict=True):
        label = name.capitalize() + (" (finite sum)" if dashes == "--" else "")
        _by_epoch(panel, name, curve, color=colour, linestyle=dashes, label=label)
        numbers[f"final distance, {name}"] = float(curve[-1])
    panel.set(title=rf"Four schedules from $\alpha_1 = {lr:g}$", ylabel=_DISTANCE)
    panel.legend(frameon=False, fontsize="small")
    return numbers


def _schedule_bound(family: str, simulations: Simulations, panel: Axes) -> dict[str, float]:
    """Theorem 3 for the linear family, and Theorem 5 for another."""
    settings = simulations.settings
    x, y, _ = simulations.draw(family, 0)
    weight_decay = 0.0 if family == "linear" else _WEIGHT_DECAY
    sampler = simulations.sampler("fmgd")
    bound = partial(schedule_bound, x, y, sampler, family=family, weight_decay=weight_decay)
    limit = 1 / bound([_TINY_RATE]).curvature[1]
    rates = polynomial(_SHARE_OF_LIMIT * limit, settings.power, settings.epochs)
    (path,) = _paths(simulations, family, "fmgd", rates[None], weight_decay)
    theorem = "Theorem 3: linear" if family == "linear" else f"Theorem 5: ridge {family}"
    panel.set_title(rf"{theorem}, $\alpha_t = {rates[0]:.2g}\,t^{{-{settings.power:g}}}$")
    return {"learning rate limit": limit, **_draw_bound(panel, bound(rates), path, "fmgd")}


def _shuffled_bound(simulations: Simulations, panel: Axes) -> dict[str, float]:
    epochs = simulations.settings.epochs
    x, y, _ = simulations.draw("linear", 0)
    sampler = simulations.sampler("sfmgd")
    bound = partial(shuffled_bound, x, y, sampler, epochs=epochs)
    limit = 1 / (len(sampler) * bound(_TINY_RATE).curvature[1])
    lr = _SHARE_OF_LIMIT * limit
    (path,) = _paths(simulations, "linear", "sfmgd", polynomial(lr, 0, epochs)[None])
    panel.set_title(rf"Theorem 4: linear, $\alpha = {lr:.2g}$")
    return {"learning rate limit": limit, **_draw_bound(panel, bound(lr), path, "sfmgd")}


def _draw_bound(panel: Axes, bound: ErrorBound, path: Tensor, method: str) -> dict[str, float]:
    total, errors = bound.total, (path - bound.optimum).norm(dim=1)
    _by_epoch(panel, "bound", total, color=BLACK, linewidth=0.8, label="Bound")
    _by_epoch(panel, "error", errors, **{**method_line(method), "label": f"{LABELS[method]} error"})
    panel.set_ylabel(_DISTANCE)
    panel.legend(frameon=False, fontsize="small", loc="center right")
    return {
        "final bound": float(total[-1]),
        "final error": float(errors[-1]),
        "least bound / error": float((total / errors).min()),
    }


def _by_epoch(panel: Axes, series: str, values: Tensor, **style: Any) -> None:
    """Draw a line, which the CSV will list under the name `series`."""
    panel.plot(range(1, len(values) + 1), values, gid=series, **style)
    panel.set(xlabel="Epoch", yscale="log")


def _paths(
    simulations: Simulations, family: str, method: str, rates: Tensor, weight_decay: float = 0.0
) -> Tensor:
    """The estimate after each epoch: schedules × epochs × features."""
    x, y, _ = simulations.draw(family, 0)
    partitions = [simulations.partition(method, 0)]
    epochs = train(FAMILIES[family], x[None], y[None], partitions, rates, weight_decay=weight_decay)
    return torch.stack([epoch.last[0] for epoch in epochs], 1)
