"""Bounds on the distance from the whole-sample estimator: Theorems 3, 4 and 5."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fmgd_torch.glm.families import FAMILIES, Family
from fmgd_torch.glm.theory.inputs import (
    Array,
    Batches,
    ConditionError,
    checked_data,
    checked_start,
    distinct_epochs,
    finite_tensor,
    mode_of,
    require_equal_sizes,
    require_full_rank,
)
from fmgd_torch.glm.theory.optimum import find_optimum, gradient, gram
from fmgd_torch.utils.checks import one_of, real_number, whole_number

# For each family, the first dict gives the extremes of the loss's second derivative over all η, and
# the second gives the range of valid responses.
_VARIANCE_RANGES = {"linear": (1.0, 1.0), "logistic": (0.0, 0.25), "poisson": (0.0, math.inf)}
_RESPONSE_RANGES = {"linear": (-math.inf, math.inf), "logistic": (0, 1), "poisson": (0, math.inf)}


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """A bound on ‖θ − optimum‖ at the end of each epoch.

    Attributes:
        start_term: What is left of the starting error, for each epoch.
        batch_term: The error that the batches' noise adds, for each epoch.
        optimum: The whole-sample estimator.
        curvature: λmin and λmax, the extreme eigenvalues of any batch's Hessian.
        max_gradient: ∇Lmax, the norm of the largest batch gradient at the optimum.
    """

    start_term: Tensor
    batch_term: Tensor
    optimum: Tensor
    curvature: tuple[float, float]
    max_gradient: float

    @property
    def total(self) -> Tensor:
        """The bound itself."""
        return self.start_term + self.batch_term


def schedule_bound(
    x: Array,
    y: Array,
    batches: Batches,
    rates: Array,
    *,
    family: str = "linear",
    weight_decay: float = 0.0,
    curvature: tuple[float, float] | None = None,
    start: Array | None = None,
) -> ErrorBound:
    """Theorems 3 and 5: the error of FMGD or sFMGD under a schedule. After epoch t it is at most

        ‖θ₀ − θ̂‖·exp(−Mλmin·Σ_{k≤t} α_k)
        + M·∇Lmax·(λmax/λmin)·Σ_{k<t} α_k² / (α_{k+1} + … + α_t) + α_t²·M²·λmax·∇Lmax.

    Args:
        x: Samples × features.
        y: The response of each sample.
        batches: A `FixedPartitionSampler`, or each batch's row numbers.
        rates: The learning rate of each epoch, α₁, α₂, …, all below 1/λmax.
        family: `"linear"`, `"logistic"` or `"poisson"`.
        weight_decay: As in `FMGD`. It makes the logistic loss strongly convex.
        curvature: Your own λmin and λmax, which must hold between the optimum and every iterate.
            The Poisson loss needs them, because none hold for all θ.
        start: θ₀; zero by default.

    >>> bound = schedule_bound([[1.0], [1.0]], [1.0, -1.0], [[0], [1]], rates=[0.5, 0.25])
    >>> bound.total
    tensor([1.0000, 2.2500], dtype=torch.float64)
    """
    one_of("family", family, FAMILIES)
    weight_decay = real_number("weight_decay", weight_decay, allow_zero=True)
    x, y = checked_data(x, y)
    rates = finite_tensor("rates", rates, x.device)
    if rates.ndim != 1 or not len(rates) or rates.min() <= 0:
        raise ValueError(
            f"rates must list a positive learning rate for each epoch, not {rates.tolist()}."
        )
    theorem = "Theorem 3" if family == "linear" else "Theorem 5"
    optimum, count, lowest, highest, max_gradient = _constants(
        theorem, FAMILIES[family], x, y, batches, len(rates), weight_decay, curvature
    )
    if rates.max() >= 1 / highest:
        raise ConditionError(
            f"{theorem} needs learning rates below 1/λmax = {1 / highest:.4g}, but epoch "
            f"{int(rates.argmax()) + 1} has {float(rates.max()):.4g}. Lower them."
        )
    start_error = (checked_start(start, optimum) - optimum).norm()
    start_term = start_error * torch.exp(-count * lowest * rates.cumsum(0))
    earlier = torch.stack([_earlier_share(rates[: t + 1]) for t in range(len(rates))])
    # In the paper, the sum over k includes k = t, whose denominator α_{k+1} + … + α_t is an empty
    # sum and so zero. `earlier` therefore sums over k < t only. `count * rates**2` replaces the
    # missing term: it stands for the error that is added in epoch t itself, which no later epoch
    # has reduced yet.
    batch_term = count * max_gradient * highest * (earlier / lowest + count * rates**2)
    return ErrorBound(start_term, batch_term, optimum, (lowest, highest), max_gradient)


def shuffled_bound(
    x: Array, y: Array, batches: Batches, lr: float, epochs: int, *, start: Array | None = None
) -> ErrorBound:
    """Theorem 4: the error of sFMGD on least squares. After epoch t it is at most

        (1 − αλmin)^(tM)·‖θ₀ − θ̂‖ + 2αM·(λmax/λmin)·∇Lmax.

    Args:
        x: Samples × features.
        y: The response of each sample.
        batches: A `FixedPartitionSampler` in `"shuffled"` mode. Fixed batches are a special case.
        lr: α, below 1/(Mλmax).
        epochs: How many epochs to bound. The constants are taken over all their batches.
        start: θ₀; zero by default.

    >>> bound = shuffled_bound([[1.0], [1.0]], [1.0, -1.0], [[0], [1]], lr=0.25, epochs=1)
    >>> round(bound.total.item(), 6)
    1.0
    """
    lr, epochs = real_number("lr", lr), whole_number("epochs", epochs)
    x, y = checked_data(x, y)
    optimum, count, lowest, highest, max_gradient = _constants(
        "Theorem 4", FAMILIES["linear"], x, y, batches, epochs
    )
    if lr >= (limit := 1 / (count * highest)):
        raise ConditionError(
            f"Theorem 4 needs a learning rate below 1/(Mλmax) = {limit:.4g}. "
            f"Lower lr={lr}, or use "
            "schedule_bound, which allows M times as much."
        )
    steps = count * torch.arange(1, epochs + 1, dtype=x.dtype, device=x.device)
    start_term = (checked_start(start, optimum) - optimum).norm() * (1 - lr * lowest) ** steps
    batch_term = torch.full_like(steps, 2 * lr * count * highest / lowest * max_gradient)
    return ErrorBound(start_term, batch_term, optimum, (lowest, highest), max_gradient)


class _Constants(NamedTuple):
    optimum: Tensor
    num_batches: int
    lowest_curvature: float
    highest_curvature: float
    max_gradient: float


def _constants(
    theorem: str,
    family: Family,
    x: Tensor,
    y: Tensor,
    batches: Batches,
    epochs: int,
    weight_decay: float = 0.0,
    curvature: tuple[float, float] | None = None,
) -> _Constants:
    _check_responses(family, y)
    first_epoch = next(distinct_epochs(batches, len(x), epochs))
    used = torch.cat(first_epoch)
    mode = mode_of(batches)
    if mode == "replacement" or (mode == "shuffled" and len(used) < len(x)):
        cause = "mode='replacement'" if mode == "replacement" else "drop_last with mode='shuffled'"
        raise ConditionError(
            f"{theorem} needs every epoch to use the same samples once each, which {cause} does "
            "not. Use mode='fixed', or 'shuffled' without drop_last."
        )
    require_equal_sizes(theorem, [len(batch) for batch in first_epoch])
    if not weight_decay:
        require_full_rank(x[used])
    optimum = find_optimum(family, x[used], y[used], weight_decay)

    lowest, highest, max_gradient = math.inf, 0.0, 0.0
    for epoch in distinct_epochs(batches, len(x), epochs):
        spectra = torch.linalg.eigvalsh(torch.stack([gram(x[batch]) for batch in epoch]))
        lowest, highest = min(lowest, float(spectra.min())), max(highest, float(spectra.max()))
        gradients = [gradient(family, x[batch], y[batch], optimum, weight_decay) for batch in epoch]
        max_gradient = max(max_gradient, float(torch.stack(gradients).norm(dim=1).max()))
    if curvature is None:
        curvature = _global_curvature(theorem, family, lowest, highest, weight_decay)
    else:
        curvature = _checked_curvature(curvature)
    return _Constants(optimum, len(first_epoch), *curvature, max_gradient)


def _global_curvature(
    theorem: str, family: Family, lowest: float, highest: float, weight_decay: float
) -> tuple[float, float]:
    """λmin and λmax over all θ, from the extreme eigenvalues of the batches' Σ̂⁽ᵐ⁾."""
    least_variance, most_variance = _VARIANCE_RANGES[family.name]
    own = "curvature=(λmin, λmax) for the region that training visits"
    if math.isinf(most_variance):
        raise ConditionError(
            f"{theorem} needs a finite λmax, but the {family.name} loss's curvature grows without "
            f"limit. Give {own}."
        )
    if not least_variance and not weight_decay:
        raise ConditionError(
            f"{theorem} needs λmin above zero, but the {family.name} loss flattens far from its "
            f"optimum. Train with weight_decay, or give {own}."
        )
    if lowest <= 1e-14 * highest and not weight_decay:
        raise ConditionError(
            f"{theorem} needs λmin above zero, but a batch's Σ̂ is singular. Use batches with more "
            "samples than x has columns, and standardise the columns."
        )
    return least_variance * max(lowest, 0) + weight_decay, most_variance * highest + weight_decay


def _checked_curvature(curvature: tuple[float, float]) -> tuple[float, float]:
    pair = finite_tensor("curvature", curvature)
    if pair.shape != (2,) or not 0 < pair[0] <= pair[1]:
        raise ValueError(f"curvature must be (λmin, λmax) with 0 < λmin ≤ λmax, not {curvature}.")
    return float(pair[0]), float(pair[1])


def _check_responses(family: Family, y: Tensor) -> None:
    least, most = _RESPONSE_RANGES[family.name]
    if len(outside := y[(y < least) | (y > most)]):
        raise ValueError(
            f"A {family.name} response lies from {least} to {most}, but y has {float(outside[0])}. "
            "Recode y, or choose another family."
        )


def _earlier_share(rates: Tensor) -> Tensor:
    """Σ_{k<t} α_k² / (α_{k+1} + … + α_t), where t is the last of `rates`."""
    # The rates are summed from the end, because a difference of cumulative sums would lose a tail
    # of tiny values to rounding.
    later = rates[1:].flip(0).cumsum(0).flip(0)
    return (rates[:-1] ** 2 / later).sum()
