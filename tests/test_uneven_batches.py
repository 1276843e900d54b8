"""On least squares, which estimate do uneven batches lead to?"""

import numpy as np
import pytest
import torch

from fmgd_torch import FMGD, FixedPartitionSampler, PolynomialDecay, batches_by_length

RANDOM = np.random.RandomState(0)
LENGTHS = RANDOM.randint(1, 40, 60)
X = np.column_stack([np.ones(60), RANDOM.standard_normal(60)])
# The response grows with a sample's length, and long samples land in small batches. So weighing all
# batches equally gives a clearly different estimate from weighing all samples equally.
Y = X[:, 1] + LENGTHS / 10 + RANDOM.standard_normal(60)
BATCHES = batches_by_length(LENGTHS, max_tokens=240)


def whole_sample_estimate():
    return np.linalg.lstsq(X, Y, rcond=None)[0]


def estimate_that_weighs_batches_equally():
    roots = np.empty(60)
    for batch in BATCHES:
        roots[batch] = len(batch) ** -0.5
    return np.linalg.lstsq(X * roots[:, None], Y * roots, rcond=None)[0]


@pytest.mark.parametrize("mode", ["fixed", "reordered"])
@pytest.mark.parametrize(("variance_reduction", "tolerance"), [(True, 1e-9), (False, 0.01)])
@pytest.mark.parametrize("equal_samples", [False, True])
def test_only_the_factor_reaches_the_whole_sample_estimate(
    mode, variance_reduction, tolerance, equal_samples
):
    x, y = torch.from_numpy(X), torch.from_numpy(Y)
    theta = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    sampler = FixedPartitionSampler(60, batches=BATCHES, mode=mode)
    lr, power = (0.05, 0) if variance_reduction else (0.3, 1)
    optimizer = FMGD([theta], lr, num_batches=len(sampler), variance_reduction=variance_reduction)
    scheduler = PolynomialDecay(optimizer, power)
    for epoch in range(100):
        order = sampler.batch_order(epoch)
        for step, batch in enumerate(sampler):
            loss = (x[batch] @ theta - y[batch]).square().mean() / 2
            optimizer.zero_grad()
            (loss * sampler.loss_weight(step, equal_samples=equal_samples)).backward()
            optimizer.step(batch_index=order[step])
        scheduler.step()
    reached, missed = whole_sample_estimate(), estimate_that_weighs_batches_equally()
    if not equal_samples:
        reached, missed = missed, reached
    assert np.linalg.norm(theta.detach().numpy() - reached) < tolerance
    assert np.linalg.norm(theta.detach().numpy() - missed) > 0.3
