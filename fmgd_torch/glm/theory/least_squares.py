"""Least squares at a constant rate: Propositions 1 and 2, Theorems 1 and 2."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fmgd_torch.checks import real_number, whole_number
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory.inputs import (
    Array,
    Batches,
    ConditionError,
    checked_data,
    checked_start,
    distinct_epochs,
    mode_of,
    require_equal_sizes,
    require_full_rank,
)
from fmgd_torch.glm.theory.optimum import find_optimum, gram


@dataclass(frozen=True, eq=False)
class StableSolution:
    """The cycle that FMGD settles into.

    Attributes:
        iterates: θ⁽¹⁾ … θ⁽ᴹ⁾, the value after each batch's step; M × p.
    """

    iterates: Tensor

    @property
    def last(self) -> Tensor:
        """θ⁽ᴹ⁾, where every epoch ends."""
        return self.iterates[-1]

    @property
    def average(self) -> Tensor:
        """The cycle's mean, which `FMGD(average=True)` reaches."""
        return self.iterates.mean(0)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance given x, under independent noise of one variance.

    Attributes:
        fmgd: That of the stable solution; p × p.
        ols: That of OLS; p × p.
    """

    fmgd: Tensor
    ols: Tensor

    @property
    def inflation(self) -> Tensor:
        """What the constant rate adds to OLS's covariance."""
        return self.fmgd - self.ols

    @property
    def mse_ratio(self) -> float:
        """FMGD's mean squared error over OLS's. Both are unbiased given x."""
        return float(self.fmgd.trace() / self.ols.trace())


class LeastSquares:
    """FMGD on half the squared error, where batch m maps θ to Δ⁽ᵐ⁾θ + α·x_mᵀy_m / n.

    Here Δ⁽ᵐ⁾ = I − αΣ̂⁽ᵐ⁾, and α is `lr`. The methods compose these M maps, in O(Mp³) time and
    O(Mp²) memory.

    Args:
        x: Samples × features. Add a column of ones for an intercept.
        y: The response of each sample.
        batches: A `FixedPartitionSampler` in `"fixed"` mode, or each batch's row numbers.

    Attributes:
        ols: The least-squares estimate, from the rows that are in a batch.

    >>> problem = LeastSquares([[1.0], [1.0]], [0.0, 3.0], batches=[[0], [1]])
    >>> problem.stable_solution(lr=0.5).iterates.flatten().tolist()
    [1.0, 2.0]
    >>> problem.convergence_factor(lr=0.5), round(problem.largest_stable_rate(), 6)
    (0.25, 2.0)
    """

    def __init__(self, x: Array, y: Array, batches: Batches) -> None:
        x, y = checked_data(x, y)
        if (mode := mode_of(batches)) != "fixed":
            raise ConditionError(
                "A stable solution needs the same batches in the same order every epoch, which "
                f"mode={mode!r} does not give. Use mode='fixed'."
            )
        (rows,) = distinct_epochs(batches, len(x), epochs=1)
        self._sizes = [len(batch) for batch in rows]
        self._grams = torch.stack([gram(x[batch]) for batch in rows])
        self._moments = torch.stack([x[batch].T @ y[batch] / len(batch) for batch in rows])
        x, y = x[torch.cat(rows)], y[torch.cat(rows)]
        require_full_rank(x)
        self.ols = find_optimum(FAMILIES["linear"], x, y)
        self._gram = gram(x)
        self._identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        self._residual_sum = float((y - x @ self.ols).square().sum())

    def gradient_descent(self, lr: float, steps: int, *, start: Array | None = None) -> Tensor:
        """Proposition 1: where full gradient descent is after `steps`, from `start` or zero."""
        lr, steps = real_number("lr", lr), whole_number("steps", steps, minimum=0)
        limit = 2 / float(torch.linalg.eigvalsh(self._gram)[-1])
        if lr >= limit:
            raise ConditionError(
                f"Proposition 1 needs a rate below 2/λ₁ = {limit:.4g}, or gradient descent does "
                f"not converge. Lower lr={lr}."
            )
        contraction = torch.linalg.matrix_power(self._identity - lr * self._gram, steps)
        return self.ols + contraction @ (checked_start(start, self.ols) - self.ols)

    def convergence_factor(self, lr: float) -> float:
        """Theorem 1: ρ(Δ⁽ᴹ⁾⋯Δ⁽¹⁾), which multiplies the error each epoch, in the long run.

        FMGD converges if and only if it is below 1.
        """
        product = self._epoch_product(real_number("lr", lr))
        if not product.isfinite().all():
            return math.inf
        return float(torch.linalg.eigvals(product).abs().max())

    def largest_stable_rate(self) -> float:
        """The first rate at which the convergence factor reaches 1.

        The search climbs in steps of 1%, then bisects. The answer nears full gradient descent's
        2/λ₁ as batches grow; with small batches it can be far below.
        """
        stable = unstable = self._safe_rate()
        while self.convergence_factor(unstable) < 1:
            stable, unstable = unstable, unstable * 1.01
        while unstable - stable > 1e-10 * stable:
            middle = (stable + unstable) / 2
            if self.convergence_factor(middle) < 1:
                stable = middle
            else:
                unstable = middle
        return stable

    def stable_solution(self, lr: float) -> StableSolution:
        """Proposition 2: the limit of training at this rate, from any start."""
        lr = self._checked_stable(lr)
        # An epoch maps θ to Cθ + d, so it ends for ever at (I − C)⁻¹d.
        offset = self._epoch(torch.zeros_like(self.ols), lr)[-1]
        last = torch.linalg.solve(self._identity - self._epoch_product(lr), offset)
        return StableSolution(self._epoch(last, lr))

    def covariance(self, lr: float, *, noise_variance: float | None = None) -> Covariance:
        """The exact covariance of θ⁽ᴹ⁾, where every epoch ends.

        Args:
            noise_variance: σ². By default it is estimated from the residuals of OLS.
        """
        lr, noise_variance = self._checked_stable(lr), self._noise_variance(noise_variance)
        # The covariance of d in θ⁽ᴹ⁾ = (I − C)⁻¹d: each batch adds noise, and later ones shrink it.
        spread = torch.zeros_like(self._gram)
        for batch_gram, size in zip(self._grams, self._sizes, strict=True):
            contraction = self._identity - lr * batch_gram
            spread = contraction @ spread @ contraction + lr**2 * batch_gram / size
        inverse = torch.linalg.inv(self._identity - self._epoch_product(lr))
        fmgd = noise_variance * inverse @ spread @ inverse.T
        return Covariance((fmgd + fmgd.T) / 2, self._ols_covariance(noise_variance))

    def covariance_expansion(self, lr: float, *, noise_variance: float | None = None) -> Covariance:
        """Theorem 2: σ²[Σ̂⁻¹ + α²(M² − 1)Σ̂/12] / N. It is accurate only while αMλ₁ is small.

        Args:
            noise_variance: σ². By default it is estimated from the residuals of OLS.
        """
        require_equal_sizes("Theorem 2", self._sizes)
        lr, noise_variance = self._checked_stable(lr), self._noise_variance(noise_variance)
        inflation = lr**2 * (len(self._sizes) ** 2 - 1) / 12 * self._gram
        ols = self._ols_covariance(noise_variance)
        return Covariance(ols + noise_variance * inflation / sum(self._sizes), ols)

    def _epoch(self, theta: Tensor, lr: float) -> Tensor:
        iterates = []
        for batch_gram, moment in zip(self._grams, self._moments, strict=True):
            theta = theta - lr * (batch_gram @ theta - moment)
            iterates.append(theta)
        return torch.stack(iterates)

    def _epoch_product(self, lr: float) -> Tensor:
        """C = Δ⁽ᴹ⁾⋯Δ⁽¹⁾."""
        product = self._identity
        for batch_gram in self._grams:
            product = product - lr * batch_gram @ product
        return product

    def _safe_rate(self) -> float:
        """Below this rate no batch's step can stretch the error."""
        return 2 / float(torch.linalg.eigvalsh(self._grams).max())

    def _checked_stable(self, lr: float) -> float:
        factor = self.convergence_factor(lr)
        if factor < 1 - 1e-12:  # Any nearer to 1, and I − C is mostly rounding error.
            return float(lr)
        if lr < self._safe_rate():
            raise ConditionError(
                f"Theorem 1 needs a convergence factor below 1, but at lr={lr} it is within "
                "rounding of 1. Raise lr, or standardise the columns of x."
            )
        raise ConditionError(
            f"Theorem 1 needs a convergence factor below 1, but at lr={lr} it is {factor:.4g}, so "
            f"FMGD does not converge. Use a rate below {self.largest_stable_rate():.4g}."
        )

    def _noise_variance(self, given: float | None) -> float:
        if given is not None:
            return real_number("noise_variance", given)
        degrees_of_freedom = sum(self._sizes) - len(self.ols)
        if not degrees_of_freedom:
            raise ValueError("x is square, so no residuals are left. Give noise_variance.")
        return self._residual_sum / degrees_of_freedom

    def _ols_covariance(self, noise_variance: float) -> Tensor:
        return noise_variance * torch.linalg.inv(self._gram) / sum(self._sizes)
