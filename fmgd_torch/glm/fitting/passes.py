"""The two passes that a fit makes over its rows, as fused Numba loops or as torch operations."""

import operator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.fitting import kernels
from fmgd_torch.glm.fitting.rows import Array, Rows
from fmgd_torch.glm.newton import Derivatives, derivatives_in_torch


class Passes(Protocol):
    """θ holds the slopes and then the intercept, for predictors less their `centre`."""

    def epoch(self, rows: Rows, theta: Array, gain: Array) -> tuple[Array, Array]:
        """Step θ ← θ − gain·∇L(θ) on each batch's summed loss. Return the last θ and the mean."""

    def derivatives(self, rows: Rows, theta: Array, *, single: bool = False) -> Derivatives:
        """With `single`, float32 rows need not be widened."""


@dataclass(frozen=True)
class FusedPasses:
    family: str
    centre: Array

    def epoch(self, rows: Rows, theta: Array, gain: Array) -> tuple[Array, Array]:
        code, theta, total = kernels.FAMILY_CODES[self.family], theta.copy(), np.zeros_like(theta)
        for x, y, batches in rows.groups():
            x, y, batches = map(_read_only, (x, y, batches))
            kernels.epoch(code, x, y, batches, self.centre, gain, theta, total)
        return theta, total / rows.num_batches

    def derivatives(self, rows: Rows, theta: Array, *, single: bool = False) -> Derivatives:
        code, loss = kernels.FAMILY_CODES[self.family], 0.0
        sums = np.zeros((len(theta) + 1, len(theta)))
        for x, y in rows.blocks():
            x = x if single else x.astype(np.float64, copy=False)
            loss += kernels.derivatives(
                code, _read_only(x), _read_only(y), self.centre, theta, sums
            )
        return Derivatives(loss, sums[-1], sums[:-1] + np.tril(sums[:-1], -1).T)


@dataclass(frozen=True)
class TorchPasses:
    """Always in double precision."""

    family: str
    centre: Array
    device: torch.device

    def epoch(self, rows: Rows, theta: Array, gain: Array) -> tuple[Array, Array]:
        mean = FAMILIES[self.family].mean
        iterate, steps = self._tensor(theta), self._tensor(gain)
        total = torch.zeros_like(iterate)
        for group in rows.groups():
            z, y = self._design(group.x), self._tensor(group.y)
            for start, stop in group.batches.tolist():
                batch = z[start:stop]
                total += iterate
                iterate -= steps @ ((mean(batch @ iterate) - y[start:stop]) @ batch)
        return iterate.cpu().numpy(), total.cpu().numpy() / rows.num_batches

    def derivatives(self, rows: Rows, theta: Array, *, single: bool = False) -> Derivatives:
        family, point = FAMILIES[self.family], self._tensor(theta)
        total = Derivatives(0.0, np.zeros_like(theta), np.zeros((len(theta), len(theta))))
        for x, y in rows.blocks():
            part = derivatives_in_torch(family, self._design(x), self._tensor(y), point)
            total = Derivatives(*map(operator.add, total, part))
        return total

    def _design(self, x: Array) -> Tensor:
        return torch.nn.functional.pad(self._tensor(x) - self._tensor(self.centre), (0, 1), value=1)

    def _tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)


def _read_only(array: Array) -> Array:
    """Numba would compile once for arrays that can be written, and again for the others."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
