"""Newton's method for a GLM. `fit` and the theory each decide when it has gone far enough."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from fmgd_torch.glm.families import Family

Array = NDArray[Any]

_SINGULAR = 1e-15


class Derivatives(NamedTuple):
    """The loss summed over rows, with its derivatives in θ."""

    loss: float
    gradient: Array
    hessian: Array

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


class Step(NamedTuple):
    """The full Newton step `move` from `theta`, where the loss is `here`."""

    theta: Array
    here: Derivatives
    move: Array
    reach: float
    """The most that it moves any row's η."""
    inverse_hessian: Array
    singular: bool


def newton_steps(
    theta: Array,
    here: Derivatives,
    visit: Callable[[Array], tuple[Array, Derivatives]],
    reach_of: Callable[[Array], float],
) -> Iterator[Step]:
    """Yield each step before taking it, for as long as the steps are finite.

    `visit(theta)` returns the point that it evaluated, which may be rounded, and the loss there.
    """
    while True:
        values, vectors = spectrum(here.hessian)
        inverse = vectors / values.clip(min=_SINGULAR) @ vectors.T
        move = -inverse @ here.gradient
        reach = reach_of(move)
        yield Step(theta, here, move, reach, inverse, singular=values[0] <= _SINGULAR)
        if not (np.isfinite(move).all() and np.isfinite(reach)):
            return
        # The step is halved until the loss falls. A step that moves no η by more than 1 always
        # lowers the loss, so it needs no test.
        candidate, there = visit(theta + move)
        while reach > 1 and not (there.finite and there.loss < here.loss):
            move, reach = move / 2, reach / 2
            candidate, there = visit(theta + move)
        theta, here = candidate, there


def derivatives_in_torch(family: Family, x: Tensor, y: Tensor, theta: Tensor) -> Derivatives:
    eta = x @ theta
    gradient = (family.mean(eta) - y) @ x
    hessian = x.T @ (family.variance(eta)[:, None] * x)
    loss = family.loss(eta, y).sum().item()
    return Derivatives(loss, gradient.cpu().numpy(), hessian.cpu().numpy())


def spectrum(hessian: Array) -> tuple[Array, Array]:
    """Eigenvalues λ, rising, of H scaled to a unit diagonal, and V such that VᵀHV = diag(λ)."""
    scale = np.sqrt(np.diag(hessian).clip(min=np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    return values, vectors / scale[:, None]
