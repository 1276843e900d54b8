"""Finishing a fit. Standard errors need the Hessian anyway, and with it a Newton step is free."""

from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from fmgd_torch.glm.fitting.passes import Derivatives
from fmgd_torch.glm.fitting.problem import Problem, listing, require_finite, spectrum
from fmgd_torch.glm.fitting.rows import Array

_MAX_STEPS = 60
_SINGULAR = 1e-15
# A step that moves no row's η by more than δ changes no variance by more than that share. So it
# leaves at most δ/2 of itself undone, and the standard errors are right to δ/2.
_REACH_IF_LARGE, _REACH_IF_SMALL = 2e-3, 1e-5


@dataclass(frozen=True)
class Optimum:
    theta: Array
    covariance: Array
    loss: float
    steps: int
    converged: bool


def finish(problem: Problem, theta: Array, *, progress: bool) -> Optimum:
    """Take Newton steps from `theta` until one is negligible.

    Raises:
        ValueError: If there is no optimum, because the rows are separated.
    """
    rows = problem.rows
    tolerance = _REACH_IF_SMALL if problem.pilot is rows else _REACH_IF_LARGE
    single = _single_precision_will_do(problem, theta)
    theta, here = _visit(problem, theta, single)
    if not here.finite:
        require_finite(rows, problem.terms)
        theta, here = _visit(problem, problem.start, single=False)

    least_harm, runaway = 1.0, theta
    with tqdm(desc="Finishing", unit=" steps", delay=1, disable=not progress) as bar:
        for steps in range(1, _MAX_STEPS + 1):
            values, vectors = spectrum(here.hessian)
            inverse = vectors / values.clip(min=_SINGULAR) @ vectors.T
            step = -inverse @ here.gradient
            gained = -(here.gradient @ step) / 2
            loss = here.loss - gained
            dispersion = problem.dispersion(loss, rows.size)
            if problem.family == "linear":
                # The step is exact but for rounding, which is all that a third can leave.
                reach, converged = 0.0, gained <= dispersion / 2 or steps == 3
            else:
                reach = _reach(problem, step)
                converged = (
                    reach <= tolerance and reach**2 * gained <= 1e-6 and values[0] > _SINGULAR
                )
                # Under separation, every step moves some η by about 1.
                if reach > 0.1 and (harm := _harm(problem, step) / reach) < least_harm:
                    least_harm, runaway = harm, step
            if converged:
                return Optimum(theta + step, dispersion * inverse, loss, steps, converged=True)
            if least_harm < 1e-9:
                break
            single = single and steps == 1 and reach < 0.1
            theta, here = _advance(problem, theta, step, reach, here.loss, single)
            bar.update()
    if least_harm < 1e-4:
        raise _separation(problem, runaway)
    return Optimum(theta, dispersion * inverse, here.loss, _MAX_STEPS, converged=False)


def _single_precision_will_do(problem: Problem, theta: Array) -> bool:
    """For the first two steps on a large float32 table, if it is well conditioned and noisy."""
    if problem.pilot is problem.rows or next(problem.pilot.blocks())[0].dtype != np.float32:
        return False
    here = problem.passes.derivatives(problem.pilot, theta, single=True)
    if not here.finite or np.diag(here.hessian).min() < 1e-20:
        return False
    # Rounding η shifts the fit by up to 6e-8 of the slopes' joint size, in standard errors.
    information = here.hessian[:-1, :-1] * problem.rows.size / problem.pilot.size
    information /= problem.dispersion(here.loss, problem.pilot.size)
    return spectrum(here.hessian)[0][0] > 1e-3 and theta[:-1] @ information @ theta[:-1] < 3000**2


def _visit(problem: Problem, theta: Array, single: bool) -> tuple[Array, Derivatives]:
    if single:  # The kernel will round the slopes, and the next step must start from there.
        theta = np.append(theta[:-1].astype(np.float32), theta[-1])
    return theta, problem.passes.derivatives(problem.rows, theta, single=single)


def _advance(
    problem: Problem, theta: Array, step: Array, reach: float, loss: float, single: bool
) -> tuple[Array, Derivatives]:
    """Halve the step until the loss falls. It must once no η moves by more than 1."""
    while True:
        candidate, there = _visit(problem, theta + step, single)
        if not reach > 1 or (there.finite and there.loss < loss):
            return candidate, there
        step, reach = step / 2, reach / 2


def _reach(problem: Problem, step: Array) -> float:
    """The most that `step` moves any row's η."""
    reach, offset = 0.0, step[-1] - problem.centre @ step[:-1]
    for x, _ in problem.rows.blocks():
        moves = x @ step[:-1].astype(x.dtype)
        reach = max(reach, abs(moves.max() + offset), abs(moves.min() + offset))
    return reach


def _harm(problem: Problem, step: Array) -> float:
    """The most that `step` moves any row's η in a direction that its response speaks against.

    If no row is harmed, the likelihood rises along `step` for ever: that is separation.
    """
    harm = 0.0
    offset = step[-1] - problem.centre @ step[:-1]
    for x, y in problem.rows.blocks():
        moves = x @ step[:-1] + offset
        if problem.family == "logistic":
            harms = moves * (1 - 2 * y)
        else:
            harms = np.where(y > 0, np.abs(moves), moves)
        harm = max(harm, harms.max())
    return harm


def _separation(problem: Problem, direction: Array) -> ValueError:
    sizes = np.abs(direction * np.sqrt(np.diag(problem.at_start.hessian)))[:-1]
    leading = [problem.terms[j] for j in np.argsort(-sizes) if sizes[j] >= 0.2 * sizes.max()]
    outcome = "response" if problem.family == "logistic" else "zero counts"
    return ValueError(
        f"Separation, chiefly by {listing(leading)}: the {outcome} of some or all rows can be "
        "predicted perfectly, so a coefficient is infinite. Leave the column out with --exclude, "
        "or merge rare labels."
    )
