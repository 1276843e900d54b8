"""The fused loops against torch, and torch against the FMGD optimizer and autograd."""

import numpy as np
import pytest
import torch

from fmgd_torch import FMGD
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.fitting.passes import FusedPasses, TorchPasses
from fmgd_torch.glm.fitting.rows import batched


def problem(size, width, batch_size, dtype=np.float64):
    random = np.random.default_rng(width)
    x = (random.normal(size=(size, width)) + 2).astype(dtype)
    y = random.integers(0, 2, size).astype(float)
    theta = random.normal(size=width + 1) / (width + 1)
    return batched(x, y, batch_size, seed=0), np.full(width, 2.0), theta


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-11)])
def test_fused_passes_equal_torch(family, dtype, tolerance, device):
    # The widths fall on both sides of a multiple of the SIMD vector's length. The loops take four
    # rows at a time, so the batch sizes leave every remainder when divided by four.
    shapes = [(3, 1, 1), (70, 2, 7), (130, 7, 6), (2100, 15, 100), (65, 16, 65), (301, 50, 100)]
    for size, width, batch_size in [*shapes, (99, 14, 9), (64, 8, 32), (40, 131, 11)]:
        rows, centre, theta = problem(size, width, batch_size, dtype)
        noise = np.random.default_rng(0).normal(size=(width + 1, width + 1))
        gain = (np.eye(width + 1) + noise / width / 4) / (20 * batch_size + width)
        fused, plain = (
            [*passes.epoch(rows, theta, gain), *passes.derivatives(rows, theta, single=True)]
            for passes in (FusedPasses(family, centre), TorchPasses(family, centre, device))
        )
        for got, expected in zip(fused, plain, strict=True):
            np.testing.assert_allclose(got, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("family", FAMILIES)
def test_torch_passes_equal_the_optimizer_and_autograd(family, device):
    rows, centre, start = problem(50, 3, 8)
    [(x, y, batches)] = rows.groups()
    z, y = torch.tensor(np.column_stack([x - centre, np.ones(50)])), torch.tensor(y)

    def loss(theta, span=slice(None)):
        return FAMILIES[family].loss(z[span] @ theta, y[span]).sum()

    theta, visited = torch.tensor(start, requires_grad=True), []
    optimizer = FMGD([theta], lr=0.01)
    for first, stop in batches:
        visited.append(theta.detach().numpy().copy())
        optimizer.zero_grad()
        loss(theta, slice(first, stop)).backward()
        optimizer.step()
    passes = TorchPasses(family, centre, device)
    last, mean = passes.epoch(rows, start, 0.01 * np.eye(4))
    np.testing.assert_allclose(last, theta.detach())
    np.testing.assert_allclose(mean, np.mean(visited, axis=0))

    here, point = passes.derivatives(rows, start), torch.tensor(start)
    np.testing.assert_allclose(here.gradient, torch.autograd.functional.jacobian(loss, point))
    np.testing.assert_allclose(here.hessian, torch.autograd.functional.hessian(loss, point))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite_come_through(family, value):
    rows, centre, theta = problem(300, 5, 100)
    rows.groups()[0].x[150, 2] = value
    passes = FusedPasses(family, centre)
    assert not passes.derivatives(rows, theta).finite
    assert not np.isfinite(passes.epoch(rows, theta, np.eye(6) / 1000)[0]).all()


def test_a_wild_poisson_step_does_not_look_like_progress():
    rows, centre, theta = problem(300, 5, 100)
    theta[-1] = 1e30
    assert not FusedPasses("poisson", centre).derivatives(rows, theta).finite
