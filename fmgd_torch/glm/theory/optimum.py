"""The whole-sample estimator, against which every error is measured."""

from itertools import islice

import numpy as np
import torch
from torch import Tensor

from fmgd_torch.glm.families import Family
from fmgd_torch.glm.newton import Array, Derivatives, derivatives_in_torch, newton_steps
from fmgd_torch.glm.theory.inputs import ConditionError

_MAX_STEPS = 100


def gram(x: Tensor) -> Tensor:
    """Σ̂ = xᵀx / n."""
    return x.T @ x / len(x)


def gradient(family: Family, x: Tensor, y: Tensor, theta: Tensor, weight_decay: float) -> Tensor:
    return x.T @ (family.mean(x @ theta) - y) / len(x) + weight_decay * theta


def find_optimum(family: Family, x: Tensor, y: Tensor, weight_decay: float = 0.0) -> Tensor:
    """Minimise the mean loss plus weight_decay·‖θ‖²/2: OLS, or the MLE by Newton's method."""
    if family.name == "linear" and not weight_decay:
        return torch.linalg.lstsq(x, y[:, None], driver="gels").solution[:, 0]

    # The penalty is scaled by the number of samples, because `visit` works on the summed loss.
    penalty = len(x) * weight_decay

    def visit(theta: Array) -> tuple[Array, Derivatives]:
        loss, slope, hessian = derivatives_in_torch(family, x, y, x.new_tensor(theta))
        return theta, Derivatives(
            loss + penalty * (theta @ theta) / 2,
            slope + penalty * theta,
            hessian + penalty * np.eye(len(theta)),
        )

    def reach(move: Array) -> float:
        return float((x @ x.new_tensor(move)).abs().max())

    # NumPy's warnings are silenced, because the steps may overflow if the data are separated.
    with np.errstate(all="ignore"):
        for step in islice(newton_steps(*visit(np.zeros(x.shape[1])), visit, reach), _MAX_STEPS):
            if step.reach <= 1e-8 * (1 + reach(step.theta)):
                if not weight_decay and _is_flat(x.new_tensor(step.here.hessian) / len(x), x):
                    break
                return x.new_tensor(step.theta + step.move)
    raise ConditionError(
        f"The {family.name} loss has no finite minimum on these {len(x)} samples, as when the "
        "features separate the responses. Use more samples or fewer features."
    )


def _is_flat(hessian: Tensor, x: Tensor) -> bool:
    """Whether the loss has levelled off along some direction, so that its slope rounds to zero."""
    return bool(torch.linalg.eigvals(torch.linalg.solve(gram(x), hessian)).abs().min() < 1e-12)
