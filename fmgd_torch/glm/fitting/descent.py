"""FMGD with epoch averaging, on whitened predictors, at a learning rate from the theory."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.fitting.problem import Problem, require_finite
from fmgd_torch.glm.fitting.rows import Array, Rows
from fmgd_torch.glm.newton import spectrum

# This is the largest allowed value of αM, where α is the learning rate and M is the number of
# batches. Each epoch multiplies the distance to the optimum by about exp(−αM), so a larger value
# would gain little. It would also do harm: with fixed batches, the coefficients end up moving in a
# cycle around the optimum, and that cycle widens with α.
_MOST_RATE_PER_EPOCH = 6.0
# An epoch's estimate is the mean of the coefficients over its steps. Training stops once that
# estimate is within this many standard errors of the value to which it is converging. The remaining
# distance is extrapolated from how far the estimate moved in the last epoch.
_TOLERANCE = 0.02
# The steps are taken in whitened coordinates, in which the Hessian of the loss is the identity. The
# Hessian changes as training goes on, so `_whitening` is called again once the curvature in any
# direction has grown or shrunk by more than this factor.
_CURVATURE_DRIFT = 1.3
# Training stops if the curvature in some direction falls below this fraction of its first value.
# That suggests perfectly separated data, which the Newton steps afterwards test for.
_VANISHING_CURVATURE = 1e-4


@dataclass(frozen=True)
class Descent:
    theta: Array
    """The mean iterate of the last good epoch."""
    epochs: int
    settled: bool


def descend(problem: Problem, max_epochs: int, *, progress: bool) -> Descent:
    """Run FMGD on all rows, after a cheap warm start on the pilot sample if there is one."""
    theta = problem.start
    if problem.pilot is not problem.rows:
        warm = _run_epochs(problem, problem.pilot, theta, range(max_epochs))
        theta = warm.theta if warm.settled else theta
    with tqdm(
        iter(range(max_epochs)), "Fitting", unit=" epochs", delay=1, disable=not progress
    ) as epochs:
        return _run_epochs(problem, problem.rows, theta, epochs)


def _run_epochs(problem: Problem, rows: Rows, theta: Array, epochs: Any) -> Descent:
    passes, pilot, at_start = problem.passes, problem.pilot, problem.at_start
    # This factor scales the Hessian of the pilot sample up to that of `rows`.
    scale = rows.size / pilot.size
    first_whitening = _whitening(at_start.hessian)
    worst_loss = at_start.loss + 0.1 * pilot.size * problem.dispersion(at_start.loss, pilot.size)

    whitening = _whitening(passes.derivatives(pilot, theta).hessian)
    rate = _rate(problem, rows, theta, whitening)
    iterate, count, checked = theta, 0, False
    for count, _ in enumerate(epochs, 1):
        rate_per_epoch = rate * rows.num_batches
        gain = rate_per_epoch / scale * whitening @ whitening.T
        iterate, average = passes.epoch(rows, iterate, gain)
        here = passes.derivatives(pilot, average)
        if not (here.finite and here.loss <= worst_loss and np.isfinite(iterate).all()):
            # The data are searched for NaN and infinity only after an epoch fails, because a search
            # beforehand would cost most of an epoch.
            if not checked:
                require_finite(rows, problem.terms)
            iterate, rate, checked = theta, rate / 4, True
            continue
        if _curvatures(here.hessian, first_whitening)[0] < _VANISHING_CURVATURE:
            break

        move, theta = average - theta, average
        variance = problem.dispersion(here.loss, pilot.size) * len(theta) / scale
        moved = math.sqrt(abs(move @ here.hessian @ move)) / math.sqrt(variance)
        curvatures = _curvatures(here.hessian, whitening)
        if max(curvatures[-1], 1 / curvatures[0]) > _CURVATURE_DRIFT:
            whitening = _whitening(here.hessian)
            rate = min(2 * rate, _rate(problem, rows, theta, whitening))
        elif count > 1 and moved <= _TOLERANCE * math.expm1(rate_per_epoch):
            return Descent(theta, count, settled=True)
    return Descent(theta, count, settled=False)


def _rate(problem: Problem, rows: Rows, theta: Array, whitening: Array) -> float:
    """α < 1/λmax, for the worst batch's Hessian in whitened coordinates.

    n ordinary rows of p columns reach λmax ≈ (1 + √(p/n))², and one outlying row adds its
    leverage.
    """
    leverage = 0.0
    for x, _ in problem.pilot.blocks():
        z = x - problem.centre
        weights = FAMILIES[problem.family].variance(torch.from_numpy(z @ theta[:-1] + theta[-1]))
        whitened = z @ whitening[:-1] + whitening[-1]
        leverage = max(
            leverage, (weights.numpy() * np.einsum("ij,ij->i", whitened, whitened)).max()
        )
    batch_size = rows.size / rows.num_batches
    ordinary = (1 + math.sqrt(len(theta) / batch_size)) ** 2
    largest = ordinary + leverage * problem.pilot.size / batch_size
    return min(1 / largest, _MOST_RATE_PER_EPOCH / rows.num_batches)


def _whitening(hessian: Array) -> Array:
    """W with WᵀHW = I."""
    values, vectors = spectrum(hessian)
    return vectors / np.sqrt(values.clip(min=1e-15))


def _curvatures(hessian: Array, whitening: Array) -> Array:
    return np.linalg.eigvalsh(whitening.T @ hessian @ whitening)
