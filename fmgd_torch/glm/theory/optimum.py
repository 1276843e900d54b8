"""The whole-sample estimator, against which every error is measured."""

import torch
from torch import Tensor

from fmgd_torch.glm.families import Family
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

    def loss(theta: Tensor) -> Tensor:
        return family.loss(x @ theta, y).mean() + weight_decay * (theta @ theta) / 2

    theta = x.new_zeros(x.shape[1])
    for _ in range(_MAX_STEPS):
        hessian = gram(x * family.variance(x @ theta).sqrt()[:, None])
        hessian.diagonal().add_(weight_decay)
        step = torch.linalg.solve_ex(hessian, gradient(family, x, y, theta, weight_decay)).result
        if not step.isfinite().all():
            break
        if (x @ step).abs().max() <= 1e-8 * (1 + (x @ theta).abs().max()):
            if not weight_decay and _is_flat(hessian, x):
                break
            return theta - step
        # The allowance is for rounding, which hides the last steps' gain.
        ceiling = loss(theta) + 1e-12 * (1 + loss(theta).abs())
        while not loss(theta - step) <= ceiling:
            step /= 2
        theta = theta - step
    raise ConditionError(
        f"The {family.name} loss has no finite minimum on these {len(x)} samples, as when the "
        "features separate the responses. Use more samples or fewer features."
    )


def _is_flat(hessian: Tensor, x: Tensor) -> bool:
    """Whether the loss has levelled off along some direction, so that its slope rounds to zero."""
    return bool(torch.linalg.eigvals(torch.linalg.solve(gram(x), hessian)).abs().min() < 1e-12)
