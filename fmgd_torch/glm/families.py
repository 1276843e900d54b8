"""The linear, logistic and Poisson models, as functions of the linear predictor η = xᵀθ."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Family:
    """A model with its canonical link. All three functions work element by element.

    Attributes:
        mean: E(y | η). The loss's derivative in η is `mean(eta) - y`.
        variance: The loss's second derivative in η.
        loss: The negative log-likelihood of (η, y), without its constants.
    """

    name: str
    mean: Callable[[Tensor], Tensor]
    variance: Callable[[Tensor], Tensor]
    loss: Callable[[Tensor, Tensor], Tensor]


def _identity(eta: Tensor) -> Tensor:
    return eta


def _half_squared_error(eta: Tensor, y: Tensor) -> Tensor:
    return (eta - y) ** 2 / 2


def _logistic_variance(eta: Tensor) -> Tensor:
    # The usual form μ(1 − μ) is avoided, because it rounds to zero for large η.
    return torch.sigmoid(eta) * torch.sigmoid(-eta)


def _logistic_loss(eta: Tensor, y: Tensor) -> Tensor:
    log_sigmoid = torch.nn.functional.logsigmoid
    return -y * log_sigmoid(eta) - (1 - y) * log_sigmoid(-eta)


def _poisson_loss(eta: Tensor, y: Tensor) -> Tensor:
    return torch.exp(eta) - y * eta


FAMILIES: dict[str, Family] = {
    "linear": Family("linear", _identity, torch.ones_like, _half_squared_error),
    "logistic": Family("logistic", torch.sigmoid, _logistic_variance, _logistic_loss),
    "poisson": Family("poisson", torch.exp, torch.exp, _poisson_loss),
}
