"""From rows to a result: FMGD, the Newton finish, and back to the data's units."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from fmgd_torch.datasets.tables.columns import Column
from fmgd_torch.glm.fitting.descent import descend
from fmgd_torch.glm.fitting.design import INTERCEPT, check_columns, term_names
from fmgd_torch.glm.fitting.finishing import finish
from fmgd_torch.glm.fitting.inputs import Data
from fmgd_torch.glm.fitting.problem import Problem, pose
from fmgd_torch.glm.fitting.result import GLMFit
from fmgd_torch.glm.fitting.rows import BatchGroup
from fmgd_torch.warnings import DataWarning, warn


def estimate(data: Data, family: str, epochs: int, device: torch.device, progress: bool) -> GLMFit:
    check_columns(data.predictors, data.target, family, data.rows.size)
    terms = term_names(data.predictors)
    if family == "logistic":
        data = _with_binary_response(data)
    # NumPy's warnings are silenced, because each stage checks for overflow itself.
    with np.errstate(all="ignore"):
        problem = pose(data.rows, data.predictors, data.target.name, family, device)
        descent = descend(problem, epochs, progress=progress)
        optimum = finish(problem, descent.theta, progress=progress)
    if not optimum.converged:
        warn(
            f"The fit did not converge in {optimum.steps} Newton steps, so do not rely on it. "
            "Look for extreme values and for nearly collinear columns.",
            DataWarning,
        )

    # This matrix undoes the centring of the predictors, and moves the intercept to the front.
    to_terms = np.roll(np.eye(len(terms) + 1), 1, axis=0)
    to_terms[0, :-1] = -problem.centre
    covariance = to_terms @ optimum.covariance @ to_terms.T
    errors = np.sqrt(np.diag(covariance).clip(min=np.finfo(float).tiny))
    correction = np.abs(to_terms @ (optimum.theta - descent.theta)) / errors
    names, columns = [INTERCEPT, *terms], [*data.predictors, data.target]
    return GLMFit(
        family=family,
        target=data.target.name,
        coefficients=dict(zip(names, (to_terms @ optimum.theta).tolist(), strict=True)),
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        converged=optimum.converged,
        rows_used=data.rows.size,
        rows_dropped=data.rows_dropped,
        log_likelihood=_log_likelihood(problem, optimum.loss),
        epochs=descent.epochs,
        newton_steps=optimum.steps,
        newton_correction=float(correction.max()),
        predictors=[column.name for column in data.predictors],
        levels={column.name: list(column.levels) for column in columns if column.levels},
        covariance=covariance.tolist(),
    )


def _with_binary_response(data: Data) -> Data:
    """Two numbers other than 0 and 1, such as 1 and 2, are labels: the larger is the event."""
    values: set[float] = set()
    for _, y, _ in data.rows.groups():
        low, high = y.min(), y.max()
        values |= {low, high}
        if values == {0, 1} or len(values) > 2 or not ((y == low) | (y == high)).all():
            return data
    if len(values) < 2 or not np.isfinite([*values]).all():
        return data

    def groups() -> Iterator[BatchGroup]:
        for x, y, batches in data.rows.groups():
            yield BatchGroup(x, (y == max(values)).astype(np.float64), batches)

    target = Column(data.target.name, tuple(f"{value:.15g}" for value in sorted(values)))
    return replace(data, target=target, rows=replace(data.rows, groups=groups))


def _log_likelihood(problem: Problem, loss: float) -> float:
    if problem.family != "linear":
        return float(-loss - problem.log_factorials)
    size = problem.rows.size
    variance = problem.dispersion(loss, size) * (1 - len(problem.start) / size)
    return -size / 2 * (math.log(2 * math.pi * variance) + 1)
