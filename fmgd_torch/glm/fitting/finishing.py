"""Finishing a fit. Standard errors need the Hessian anyway, and with it a Newton step is free."""

from collections import Counter
from dataclasses import dataclass
from itertools import islice

import numpy as np
from tqdm import tqdm

from fmgd_torch.glm.fitting.problem import Problem, require_finite
from fmgd_torch.glm.fitting.rows import Array
from fmgd_torch.glm.newton import Derivatives, newton_steps, spectrum
from fmgd_torch.utils.checks import listing

_MAX_STEPS = 60
# The Newton steps stop once a step's reach δ, which is the most that the step changes any row's
# linear predictor η, is small enough. The Hessian weights each row by its variance, and such a step
# changes no variance by more than about the fraction δ. So the error that remains after the step is
# at most δ/2 of the step's length, and the standard errors have a relative error of at most δ/2.
# These are the largest δ that are accepted for a large and for a small table.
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

    def visit(theta: Array) -> tuple[Array, Derivatives]:
        if single:
            # In single precision, the derivatives are computed with the slopes (all of `theta` but
            # the intercept) rounded to float32. `theta` is rounded in the same way here, so that
            # the Newton step starts from the very point at which they were computed.
            theta = np.append(theta[:-1].astype(np.float32), theta[-1])
        return theta, problem.passes.derivatives(rows, theta, single=single)

    theta, here = visit(theta)
    if not here.finite:
        require_finite(rows, problem.terms)
        single = False
        theta, here = visit(problem.start)

    steps = islice(newton_steps(theta, here, visit, lambda move: _reach(problem, move)), _MAX_STEPS)
    least_harm, runaway = 1.0, theta
    with tqdm(steps, "Finishing", unit=" steps", delay=1, disable=not progress) as bar:
        for count, step in enumerate(bar, 1):
            gained = -(step.here.gradient @ step.move) / 2
            loss = step.here.loss - gained
            dispersion = problem.dispersion(loss, rows.size)
            covariance = dispersion * step.inverse_hessian
            if problem.family == "linear":
                # For least squares a Newton step is exact apart from rounding, so after three steps
                # nothing but rounding error is left.
                converged = gained <= dispersion / 2 or count == 3
            else:
                small = step.reach <= tolerance and step.reach**2 * gained <= 1e-6
                converged = small and not step.singular
            if converged:
                return Optimum(step.theta + step.move, covariance, loss, count, converged=True)
            # The data are separated if the coefficients can move for ever in some direction that
            # fits some rows better and none worse. The Newton steps then never become small: each
            # changes some row's η by about 1. So among the large steps, `runaway` keeps the one
            # that worsens any row's fit least for its size. If that harm is almost zero, the step
            # is such a direction, and an error is raised below.
            if step.reach > 0.1 and (harm := _harm(problem, step.move) / step.reach) < least_harm:
                least_harm, runaway = harm, step.move
            if least_harm < 1e-9:
                break
            single = single and count == 1 and step.reach < 0.1
    if least_harm < 1e-4:
        raise _separation(problem, runaway)
    return Optimum(step.theta, covariance, step.here.loss, count, converged=False)


def _single_precision_will_do(problem: Problem, theta: Array) -> bool:
    """Whether the first two Newton steps can be computed in float32.

    They can for a large float32 table, if it is well conditioned and noisy.
    """
    if problem.pilot is problem.rows or next(problem.pilot.blocks())[0].dtype != np.float32:
        return False
    here = problem.passes.derivatives(problem.pilot, theta, single=True)
    if not here.finite or np.diag(here.hessian).min() < 1e-20:
        return False
    # float32 has a relative rounding error of 6e-8. Computing η in it therefore shifts the fit by
    # up to 6e-8 times the length of the vector of slopes. Measured in standard errors, that length
    # is the square root of `slopes @ information @ slopes`. If it is below 3000, the shift is below
    # 0.0002 standard errors, which is negligible.
    information = here.hessian[:-1, :-1] * problem.rows.size / problem.pilot.size
    information /= problem.dispersion(here.loss, problem.pilot.size)
    return spectrum(here.hessian)[0][0] > 1e-3 and theta[:-1] @ information @ theta[:-1] < 3000**2


def _reach(problem: Problem, step: Array) -> float:
    """The most that `step` moves any row's η. A linear model's step needs no such care."""
    if problem.family == "linear":
        return 0.0
    reach, offset = 0.0, step[-1] - problem.centre @ step[:-1]
    for x, _ in problem.rows.blocks():
        moves = x @ step[:-1].astype(x.dtype)
        reach = max(reach, abs(moves.max() + offset), abs(moves.min() + offset))
    return reach


def _harm(problem: Problem, step: Array) -> float:
    """The most that `step` moves any row's η in a direction that fits its response worse.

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
    chief = [j for j in np.argsort(-sizes) if sizes[j] >= 0.2 * sizes.max()]
    # A column with many indicator terms is named once, so that its terms do not crowd the other
    # columns out of the message.
    counts = Counter(problem.columns[j] for j in chief)
    leading = [
        (problem.columns if counts[problem.columns[j]] > 3 else problem.terms)[j] for j in chief
    ]
    outcome = "response" if problem.family == "logistic" else "zero counts"
    return ValueError(
        f"Separation, chiefly by {listing(leading)}: the {outcome} of some or all rows can be "
        "predicted perfectly, so a coefficient is infinite. Leave the column out with --exclude, "
        "or merge rare labels."
    )
