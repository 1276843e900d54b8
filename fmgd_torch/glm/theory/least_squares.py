"""Least squares at a constant learning rate: Propositions 1 and 2, Theorems 1 and 2."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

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
from fmgd_torch.utils.checks import real_number, whole_number

# A convergence factor within this distance of 1 is treated as 1. The stable solution needs the
# inverse of I − C, where C is the matrix from `_epoch_product`, and with a factor so near 1 that
# inverse would be mostly rounding error.
_ROUNDING = 1e-12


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
        """What the constant learning rate adds to OLS's covariance."""
        return self.fmgd - self.ols

    @property
    def mse_ratio(self) -> float:
        """FMGD's mean squared error over OLS's. Both are unbiased given x."""
        return float(self.fmgd.trace() / self.ols.trace())


class LeastSquares:
    """FMGD on half the squared error, where batch m maps θ to Δ⁽ᵐ⁾θ + α·x_mᵀy_m / n.

    Here Δ⁽ᵐ⁾ = I − αΣ̂⁽ᵐ⁾, and α is `lr`. The methods compose these M maps, in O(Mp³) time and
    O(Mp²) memory.

    `momentum` is β of `torch.optim.SGD`, without dampening or Nesterov's form: v ← βv + ∇L⁽ᵐ⁾(θ),
    then θ ← θ − αv. A batch is still an affine map, now of θ and v, so the answers stay exact.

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
                f"Proposition 1 needs a learning rate below 2/λ₁ = {limit:.4g}, or gradient "
                f"descent does not converge. Lower lr={lr}."
            )
        contraction = torch.linalg.matrix_power(self._identity - lr * self._gram, steps)
        return self.ols + contraction @ (checked_start(start, self.ols) - self.ols)

    def convergence_factor(self, lr: float, momentum: float = 0.0) -> float:
        """Theorem 1: ρ(Δ⁽ᴹ⁾⋯Δ⁽¹⁾), which multiplies the error each epoch, in the long run.

        FMGD converges if and only if it is below 1.
        """
        # Any finite learning rate is accepted, because an overflow just gives an infinite factor.
        lr = real_number("lr", lr, limit=sys.float_info.max)
        product = self._epoch_product(lr, _checked_momentum(momentum))
        if not product.isfinite().all():
            return math.inf
        return float(torch.linalg.eigvals(product).abs().max())

    def largest_stable_rate(self, momentum: float = 0.0) -> float:
        """The first learning rate at which the convergence factor reaches 1.

        The search climbs in steps of 1%, then bisects. The answer nears full gradient descent's
        2(1 + β)/λ₁ as batches grow; with small batches it can be far below.
        """
        return self._stability_limit(_checked_momentum(momentum))

    def rate_for(self, *, mse_ratio: float, momentum: float = 0.0) -> float:
        """The largest learning rate at which FMGD's MSE is at most `mse_ratio` times OLS's.

        The search descends from `largest_stable_rate` in steps of 10%, then bisects.
        """
        mse_ratio, momentum = real_number("mse_ratio", mse_ratio), _checked_momentum(momentum)
        if mse_ratio <= 1:
            raise ValueError(
                f"mse_ratio must be above 1, not {mse_ratio}, because no learning rate beats OLS. "
                "For 5% more error than OLS, give 1.05."
            )

        def ratio(lr: float) -> float:
            if self.convergence_factor(lr, momentum) > 1 + _ROUNDING:
                return math.inf
            return self.covariance(lr, momentum, noise_variance=1).mse_ratio

        lr = self.largest_stable_rate(momentum) / 1.1
        # The search gives up below this learning rate, where the MSE has in effect reached its
        # limit for lr → 0.
        negligible = 1e-4 * self._safe_rate(momentum) / len(self._sizes)
        while (found := ratio(lr)) > mse_ratio:
            if lr < negligible:
                raise ConditionError(
                    f"No learning rate gives mse_ratio={mse_ratio}: even at {lr:.2g} it is "
                    f"{found:.6g}, with batches of {min(self._sizes)} to {max(self._sizes)} "
                    "samples. Raise mse_ratio, or make the batches equal in size."
                )
            lr /= 1.1
        return _bisect(lambda lr: ratio(lr) <= mse_ratio, lr, lr * 1.1, precision=1e-6)

    def stable_solution(self, lr: float, momentum: float = 0.0) -> StableSolution:
        """Proposition 2: the limit of training at this learning rate, from any start."""
        lr, momentum = self._checked_stable(lr, momentum)
        identity = self._state_identity(momentum)
        # One epoch maps the state s to Cs + d. Here C is `_epoch_product`, and d is `offset`, the
        # state after one epoch from zero. So the state at the end of an epoch converges to the
        # solution of (I − C)s = d.
        offset = self._epoch(identity.new_zeros(len(identity)), lr, momentum)[-1]
        last = torch.linalg.solve(identity - self._epoch_product(lr, momentum), offset)
        return StableSolution(self._epoch(last, lr, momentum)[:, : len(self.ols)])

    def covariance(
        self, lr: float, momentum: float = 0.0, *, noise_variance: float | None = None
    ) -> Covariance:
        """The exact covariance of θ⁽ᴹ⁾, where every epoch ends.

        Args:
            noise_variance: σ². By default it is estimated from the residuals of OLS.
        """
        lr, momentum = self._checked_stable(lr, momentum)
        noise_variance, identity = (
            self._noise_variance(noise_variance),
            self._state_identity(momentum),
        )
        # The stable solution is (I − C)⁻¹d, as in `stable_solution`, and only d depends on the
        # noise in y. `spread` builds up the covariance of d, for noise of variance 1. Each batch's
        # step first transforms the covariance so far, and then adds that of the batch's own noise.
        spread = torch.zeros_like(identity)
        # With momentum the state is θ and the last move. A batch's noise is added to the move, and
        # the move is subtracted from θ, so the covariance between the two parts is negative.
        signs = identity.new_tensor([[1, -1], [-1, 1]] if momentum else [[1]])
        for batch_gram, size in zip(self._grams, self._sizes, strict=True):
            spread = _step(_step(spread, batch_gram, lr, momentum).T, batch_gram, lr, momentum)
            spread = spread + torch.kron(signs, lr**2 * batch_gram / size)
        inverse = torch.linalg.inv(identity - self._epoch_product(lr, momentum))[: len(self.ols)]
        fmgd = noise_variance * inverse @ spread @ inverse.T
        return Covariance((fmgd + fmgd.T) / 2, self._ols_covariance(noise_variance))

    def covariance_expansion(self, lr: float, *, noise_variance: float | None = None) -> Covariance:
        """Theorem 2: σ²[Σ̂⁻¹ + α²(M² − 1)Σ̂/12] / N. It is accurate only while αMλ₁ is small.

        Args:
            noise_variance: σ². By default it is estimated from the residuals of OLS.
        """
        require_equal_sizes("Theorem 2", self._sizes)
        lr, _ = self._checked_stable(lr, 0.0)
        noise_variance = self._noise_variance(noise_variance)
        inflation = lr**2 * (len(self._sizes) ** 2 - 1) / 12 * self._gram
        ols = self._ols_covariance(noise_variance)
        return Covariance(ols + noise_variance * inflation / sum(self._sizes), ols)

    def _state_identity(self, momentum: float) -> Tensor:
        """The state is θ, and under momentum also the last move αv."""
        return torch.block_diag(self._identity, self._identity) if momentum else self._identity

    def _epoch(self, state: Tensor, lr: float, momentum: float) -> Tensor:
        states = []
        for batch_gram, moment in zip(self._grams, self._moments, strict=True):
            state = _step(state, batch_gram, lr, momentum, moment)
            states.append(state)
        return torch.stack(states)

    def _epoch_product(self, lr: float, momentum: float) -> Tensor:
        """C, which without momentum is Δ⁽ᴹ⁾⋯Δ⁽¹⁾."""
        product = self._state_identity(momentum)
        for batch_gram in self._grams:
            product = _step(product, batch_gram, lr, momentum)
        return product

    def _safe_rate(self, momentum: float) -> float:
        """Below this learning rate no batch's step can stretch the error.

        The error's squared size is ‖θ − cαv‖² + c‖αv‖²/(1 − β) here, where c = β/(1 − β).
        """
        largest = float(torch.linalg.eigvalsh(self._grams).max())
        return 2 * (1 - momentum) ** 2 / ((1 + momentum) * largest)

    def _stability_limit(self, momentum: float, known_unstable: float = math.inf) -> float:
        def is_stable(lr: float) -> bool:
            return lr < known_unstable and self.convergence_factor(lr, momentum) < 1 + _ROUNDING

        # The learning rate rises in small steps first, because bisection alone could skip a range
        # of unstable rates, which is common with momentum.
        lr = self._safe_rate(momentum)
        while is_stable(lr * 1.01):
            lr *= 1.01
        return _bisect(is_stable, lr, lr * 1.01, precision=1e-10)

    def _checked_stable(self, lr: float, momentum: float) -> tuple[float, float]:
        factor = self.convergence_factor(lr, momentum)
        lr, momentum = float(lr), float(momentum)
        if factor < 1 - _ROUNDING:
            return lr, momentum
        setting = f"lr={lr} and momentum={momentum}" if momentum else f"lr={lr}"
        problem = f"Theorem 1 needs a convergence factor below 1, but at {setting} it is"
        if self.convergence_factor(lr * 1.01, momentum) < 1 + _ROUNDING and factor < 1 + _ROUNDING:
            raise ConditionError(
                f"{problem} within rounding of 1. Raise lr, or standardise the columns of x."
            )
        raise ConditionError(
            f"{problem} {factor:.4g}, so FMGD does not converge. Use a learning rate below "
            f"{self._stability_limit(momentum, known_unstable=lr):.4g}."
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


def _step(
    state: Tensor, batch_gram: Tensor, lr: float, momentum: float, moment: Tensor | float = 0.0
) -> Tensor:
    """One batch's map of a state. Without `moment` it is linear, and takes states as columns."""
    theta, last_move = state[: len(batch_gram)], state[len(batch_gram) :]
    move = lr * (batch_gram @ theta - moment)
    if not momentum:
        return theta - move
    move = move + momentum * last_move
    return torch.cat([theta - move, move])


def _bisect(holds: Callable[[float], bool], low: float, high: float, *, precision: float) -> float:
    """Where a condition stops holding, given that it holds at `low` and not at `high`."""
    while high - low > precision * low:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _checked_momentum(momentum: float) -> float:
    momentum = real_number("momentum", momentum, allow_zero=True)
    if momentum >= 1:
        raise ValueError(f"momentum must be below 1, not {momentum}, or training never settles.")
    return momentum
