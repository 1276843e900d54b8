"""The `theory` study's panels on the covariance: predictions beside new draws of the noise."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor
from tqdm import tqdm

from fmgd_torch.comparing.style import BLACK, BLUE, PURPLE, VERMILION
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory import ConditionError
from fmgd_torch.paper.studies.engine import MOMENTUM, chunks, train
from fmgd_torch.paper.studies.report import REFERENCE_LINE, estimate, label_ticks
from fmgd_torch.paper.studies.simulations import Simulations, polynomial
from fmgd_torch.utils.seeding import derive_seed

# A normal variable is within this many standard deviations of its mean 95% of the time.
_Z = 1.959964
_INFLATION = r"$N \cdot$ trace of the added covariance"
_THIN: dict[str, Any] = {"linewidth": 0.8}


class CovariancePanels:
    """Each public method draws a panel, and returns its main numbers."""

    def __init__(self, simulations: Simulations) -> None:
        settings, self._problem = simulations.settings, simulations.least_squares()
        self._size, self._rates = settings.num_samples, settings.rates
        grid = np.geomspace(min(self._rates), max(self._rates), 25).tolist()
        self._grid = sorted({*grid, *self._rates})
        self._exact, self._expansion = (
            {lr: covariance(lr, noise_variance=1) for lr in self._grid}
            for covariance in (self._problem.covariance, self._problem.covariance_expansion)
        )
        self._plain, self._with_momentum, self._ols, self._noise_variance = _simulate(simulations)

    def inflation(self, panel: Axes) -> dict[str, float]:
        """Theorem 2: what a constant learning rate adds to the trace of N·Cov."""
        numbers: dict[str, float] = {}
        for name, covariances, style in (
            ("expansion", self._expansion, {"label": "Theorem 2's expansion", **REFERENCE_LINE}),
            ("exact", self._exact, {"label": "Exact", "color": BLACK, **_THIN}),
        ):
            traces = {lr: self._size * c.inflation.trace() for lr, c in covariances.items()}
            numbers |= self._predicted(panel, name, traces, **style)
        added = self._added_variance(self._plain)
        numbers |= self._simulated(panel, "simulated", added, color=BLUE, label="Simulated")
        self._label(panel, "Theorem 2: variance inflation", _INFLATION, yscale="log")
        return numbers

    def momentum(self, panel: Axes) -> dict[str, float]:
        """The same under momentum β, at (1 − β)α, which moves as far along a steady gradient."""
        plain = {lr: self._size * c.inflation.trace() for lr, c in self._exact.items()}
        self._predicted(panel, "plain", plain, label="Exact, no momentum", **REFERENCE_LINE)
        traces = {}
        for lr in self._grid:
            # Rates at which momentum diverges are skipped. Plain steps may be stable at them.
            with suppress(ConditionError):
                covariance = self._problem.covariance(
                    (1 - MOMENTUM) * lr, MOMENTUM, noise_variance=1
                )
                traces[lr] = self._size * covariance.inflation.trace()
        numbers = {"largest stable learning rate": self._problem.largest_stable_rate(MOMENTUM)}
        numbers |= self._predicted(panel, "exact", traces, label="Exact", color=BLACK, **_THIN)
        added = self._added_variance(self._with_momentum)
        added[:, [lr not in traces for lr in self._rates]] = torch.nan
        numbers |= self._simulated(panel, "simulated", added, color=BLUE, label="Simulated")
        title = rf"Momentum {MOMENTUM:g}, at the learning rate ${1 - MOMENTUM:g}\,\alpha$"
        self._label(panel, title, _INFLATION, yscale="log")
        return numbers

    def coverage(self, panel: Axes) -> dict[str, float]:
        """How often a coefficient's 95% interval holds the truth, for three covariances."""
        exact = {lr: c.fmgd.diag() for lr, c in self._exact.items()}
        expansion = {lr: c.fmgd.diag() for lr, c in self._expansion.items()}
        ols = {lr: c.ols.diag() for lr, c in self._exact.items()}
        numbers: dict[str, float] = {}
        for name, variances, label, colour in (
            ("expansion", expansion, "Theorem 2's covariance", PURPLE),
            ("exact", exact, "The exact covariance", BLUE),
            ("ols", ols, "OLS's covariance", VERMILION),
        ):
            chances = {
                lr: torch.erf(_Z * (variances[lr] / exact[lr] / 2).sqrt()).mean() for lr in exact
            }
            numbers |= self._predicted(panel, f"{name}, predicted", chances, color=colour, **_THIN)
            # As a user would, each replication estimates σ² from its own residuals.
            claimed = torch.stack([variances[lr] for lr in self._rates]) * self._noise_variance
            covered = (self._plain.abs() <= _Z * claimed.sqrt()).double().mean(2)
            numbers |= self._simulated(
                panel, f"{name}, simulated", covered, color=colour, label=label
            )
        self._label(panel, "Coverage of 95% intervals", "Share that hold the true coefficient")
        return numbers

    def _added_variance(self, estimates: Tensor) -> Tensor:
        """N‖θ̂ − OLS‖², whose mean is the inflation, as OLS is uncorrelated with θ̂ − OLS."""
        return self._size * (estimates - self._ols).square().sum(2)

    def _predicted(
        self, panel: Axes, series: str, values: dict[float, Tensor], **style: Any
    ) -> dict[str, float]:
        panel.plot(list(values), [float(value) for value in values.values()], gid=series, **style)
        return {f"{series} at {lr:g}": float(values[lr]) for lr in self._rates if lr in values}

    def _simulated(
        self, panel: Axes, series: str, values: Tensor, **style: Any
    ) -> dict[str, float]:
        """Draw the means of replications × learning rates, with two standard errors either way."""
        numbers: dict[str, float] = {}
        points = []
        for lr, column in zip(self._rates, values.T, strict=True):
            numbers |= (found := estimate(f"{series} at {lr:g}", column))
            points.append(list(found.values()))
        means, errors = np.array(points, dtype=float).T
        panel.plot(self._rates, means, "o", markersize=3.5, gid=series, **style)
        panel.vlines(self._rates, means - 2 * errors, means + 2 * errors, color=style["color"])
        return numbers

    def _label(self, panel: Axes, title: str, ylabel: str, yscale: str = "linear") -> None:
        xlabel = r"Constant learning rate $\alpha$"
        panel.set(title=title, xlabel=xlabel, ylabel=ylabel, xscale="log", yscale=yscale)
        label_ticks(panel, self._rates)
        panel.legend(frameon=False, fontsize="small")


def _simulate(simulations: Simulations) -> list[Tensor]:
    """FMGD without and with momentum, OLS and its σ̂², as replications × learning rates × features.

    The last two have size 1 along the axes that they do not depend on.
    """
    settings = simulations.settings
    x = simulations.draw("linear", 0)[0].to(simulations.device)
    solver = torch.linalg.pinv(x)
    rates = torch.stack([polynomial(lr, 0, settings.epochs) for lr in settings.rates])
    optimizers = ["sgd"] * len(rates) + ["momentum"] * len(rates)
    rates = torch.cat([rates, (1 - MOMENTUM) * rates])
    random = np.random.RandomState(derive_seed(settings.seed, 0, 2))
    results = []
    pieces = chunks(settings.replications, 2 * x.numel(), x.device)
    for chunk in tqdm(pieces, desc="theory", unit="chunk", disable=not simulations.progress):
        # The covariance does not depend on the true θ. So θ = 0 is used, which makes y pure noise
        # and lets training start close to its limit.
        y = torch.from_numpy(random.standard_normal((len(chunk), len(x)))).to(x)
        designs, partitions = x.expand(len(y), -1, -1), [simulations.partition("fmgd", 0)] * len(y)
        *_, final = train(FAMILIES["linear"], designs, y, partitions, rates, optimizers=optimizers)
        ols = y @ solver.T
        noise_variance = (y - ols @ x.T).square().sum(1) / (len(x) - x.shape[1])
        results.append((*final.last.chunk(2, 1), ols[:, None], noise_variance[:, None, None]))
    return [torch.cat(parts).cpu() for parts in zip(*results, strict=True)]
