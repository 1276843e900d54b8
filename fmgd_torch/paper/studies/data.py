"""The paper's generated regressions."""

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.utils.checks import one_of, whole_number

_COEFFICIENTS = {"linear": 1.0, "logistic": 0.1, "poisson": 0.02}


def generate(
    family: str,
    *,
    num_samples: int = 5000,
    num_features: int = 50,
    seed: int = 0,
    intercept: float | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw x ~ N(0, Σ) and its response; return x, y and the true θ, in float64 on the CPU.

    One seed gives the same x for every family. The paper has no intercept; with one, x gains a
    last column of ones.

    >>> x, y, theta = generate("logistic", num_samples=200, num_features=2)
    >>> tuple(x.shape), y.unique().tolist(), theta.tolist()
    ((200, 2), [0.0, 1.0], [0.1, 0.1])
    """
    one_of("family", family, FAMILIES)
    shape = whole_number("num_samples", num_samples), whole_number("num_features", num_features)
    whole_number("num_samples * num_features", shape[0] * shape[1])
    # NumPy freezes RandomState's methods, so a seed gives the same data in later releases.
    random = np.random.RandomState(np.random.PCG64(whole_number("seed", seed, minimum=0)))
    root = torch.linalg.cholesky(_covariance(num_features))
    x = torch.from_numpy(random.standard_normal(shape)) @ root.T
    theta = torch.full((num_features,), _COEFFICIENTS[family], dtype=torch.float64)
    if intercept is not None:
        x = torch.cat([x, x.new_ones(num_samples, 1)], 1)
        theta = torch.cat([theta, theta.new_tensor([intercept])])
    mean = FAMILIES[family].mean(x @ theta).numpy()
    return x, torch.tensor(_responses(family, mean, random), dtype=torch.float64), theta


def _responses(family: str, mean: NDArray[np.float64], random: np.random.RandomState) -> ArrayLike:
    if family == "linear":
        return random.normal(mean)
    return random.binomial(1, mean) if family == "logistic" else random.poisson(mean)


def _covariance(num_features: int) -> Tensor:
    """Σ, whose entry (i, j) is 0.5^|i − j|."""
    index = torch.arange(num_features, dtype=torch.float64)
    return 0.5 ** (index[:, None] - index).abs()
