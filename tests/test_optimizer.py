import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fmgd_torch import FMGD, FixedPartitionSampler, PolynomialDecay
from tests.saving import through_a_file

RANDOM = np.random.RandomState(0)
X = torch.from_numpy(RANDOM.standard_normal((60, 3)))
Y = X.sum(1) + torch.from_numpy(RANDOM.standard_normal(60))
BATCHES = list(FixedPartitionSampler(60, 15))


def zeros():
    return torch.zeros(3, dtype=torch.float64, requires_grad=True)


def take_step(optimizer, theta, batch, **options):
    optimizer.zero_grad()
    ((X[batch] @ theta - Y[batch]).square().mean() / 2).backward()
    optimizer.step(**options)


@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("weight_decay", [0, 0.1])
def test_equals_sgd_step_for_step(device, momentum, weight_decay):
    ours = nn.ModuleList([nn.Linear(3, 3) for _ in range(3)]).to(device)
    theirs = copy.deepcopy(ours)
    runs = []
    for model, kind in ((ours, FMGD), (theirs, torch.optim.SGD)):
        groups = [{"params": model[:2].parameters()}, {"params": model[2].parameters(), "lr": 0.3}]
        optimizer = kind(groups, lr=0.05, momentum=momentum, weight_decay=weight_decay)
        runs.append((model, optimizer, PolynomialDecay(optimizer, power=1)))
    for step in range(8):
        for model, optimizer, scheduler in runs:
            optimizer.zero_grad()
            # Each step uses one layer, so the other two have no gradient.
            model[step % 3](X.float().to(device)).square().mean().backward()
            optimizer.step()
            scheduler.step()
        assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("variance_reduction", [False, True])
def test_sparse_gradients_act_as_dense_ones(variance_reduction):
    weights = []
    for sparse in (False, True):
        table = nn.Embedding.from_pretrained(X.clone(), freeze=False, sparse=sparse)
        optimizer = FMGD(
            table.parameters(), 0.1, num_batches=4, variance_reduction=variance_reduction
        )
        for batch in BATCHES * 2:
            optimizer.zero_grad()
            table(torch.tensor(batch)).square().sum().backward()
            optimizer.step()
        weights.append(table.weight)
    assert_close(*weights)


def naive_epochs(epochs, lr, variance_reduction):
    """Each epoch's iterates, straight from the formulas."""
    x, y = X.numpy(), Y.numpy()
    theta, memory, history = np.zeros(3), np.zeros((4, 3)), []
    for epoch in range(epochs):
        mean, iterates = memory.mean(0), []
        for m, batch in enumerate(BATCHES):
            gradient = x[batch].T @ (x[batch] @ theta - y[batch]) / len(batch)
            correction = mean - memory[m] if variance_reduction else 0
            theta = theta - lr / (epoch + 1) * (gradient + correction)
            memory[m] = gradient
            iterates.append(theta)
        history.append(np.array(iterates))
    return history


@pytest.mark.parametrize("variance_reduction", [False, True])
def test_equals_a_naive_twin(variance_reduction):
    theta = zeros()
    optimizer = FMGD(
        [theta], 0.2, num_batches=4, average=True, variance_reduction=variance_reduction
    )
    scheduler = PolynomialDecay(optimizer, power=1, steps_per_epoch=4)
    mean = None
    for iterates in naive_epochs(4, 0.2, variance_reduction):
        for m, batch in enumerate(BATCHES):
            take_step(optimizer, theta, batch)
            scheduler.step()
            mean = iterates.mean(0) if m == 3 else mean
            if mean is not None:
                with optimizer.averaged():
                    np.testing.assert_allclose(theta.detach(), mean, rtol=1e-12)
            np.testing.assert_allclose(theta.detach(), iterates[m], rtol=1e-12)


@pytest.mark.parametrize("mode", ["fixed", "reordered"])
def test_variance_reduction_reaches_least_squares(mode):
    theta, sampler = zeros(), FixedPartitionSampler(60, 15, mode=mode)
    optimizer = FMGD([theta], 0.1, num_batches=4, variance_reduction=True)
    for epoch in range(100):
        for index, batch in zip(sampler.batch_order(epoch), sampler, strict=True):
            take_step(optimizer, theta, batch, batch_index=index if mode == "reordered" else None)
    np.testing.assert_allclose(theta.detach(), np.linalg.lstsq(X, Y, rcond=None)[0], atol=1e-10)


def test_a_parameter_that_only_some_batches_use_reaches_its_optimum():
    rare, frozen = zeros(), zeros()
    optimizer = FMGD([rare, frozen], 0.2, num_batches=3, average=True, variance_reduction=True)
    for target in [1.0, None, 5.0] * 80:
        optimizer.zero_grad()
        if target is not None:
            ((rare - target).square().sum() / 2).backward()
        optimizer.step()
    with optimizer.averaged():
        assert (rare.tolist(), frozen.tolist()) == (pytest.approx([3] * 3, abs=1e-9), [0] * 3)


def test_leaves_grad_alone(device):
    theta = torch.ones(3, device=device, requires_grad=True)
    options = {"average": True, "variance_reduction": True, "momentum": 0.9, "weight_decay": 0.1}
    optimizer = FMGD([theta], 0.1, num_batches=2, **options)
    for step in range(5):
        theta.grad = torch.full_like(theta, step)
        optimizer.step()
        assert theta.grad.tolist() == [step] * 3


def test_options_are_per_group_and_a_late_group_joins_in_step():
    early, late = zeros(), zeros()
    optimizer = FMGD([early], 1.0, num_batches=2)
    optimizer.step()
    optimizer.add_param_group({"params": [late], "average": True})
    early.grad, late.grad = torch.ones_like(early), torch.ones_like(late)
    assert optimizer.step(lambda: 7) == 7
    with optimizer.averaged():
        assert (early.tolist(), late.tolist()) == ([-1] * 3, [-0.5] * 3)


@pytest.mark.parametrize("stop", range(10))
def test_resumes_at_any_step(stop):
    options = {"num_batches": 4, "average": True, "variance_reduction": True, "momentum": 0.5}
    results = []
    for interrupted in (False, True):
        theta = zeros()
        optimizer = FMGD([theta], np.float64(0.1), **options)
        for step, batch in enumerate((BATCHES * 3)[:10]):
            if interrupted and step == stop:
                state = through_a_file(optimizer.state_dict())
                optimizer = FMGD([theta], 0.1, **options)
                optimizer.load_state_dict(state)
            take_step(optimizer, theta, batch)
        with optimizer.averaged():
            mean = theta.tolist()
        results.append((theta.tolist(), mean))
    assert results[0] == results[1]


def test_a_bfloat16_parameter_is_averaged_in_float32():
    theta = torch.ones(1, dtype=torch.bfloat16)
    optimizer = FMGD([theta], 0.5, num_batches=400, average=True)
    for step in range(400):
        theta.grad = torch.full_like(theta, -(step == 200))
        optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
    with optimizer.averaged():
        assert theta.item() == 1.25


def test_misuse_is_explained():
    theta = zeros()
    with pytest.raises(ValueError, match=r"num_batches=len\(loader\)"):
        FMGD([theta], 0.1, average=True)
    with pytest.raises(ValueError, match="lr must be finite"):
        FMGD([theta], -0.1)
    with pytest.raises(MemoryError, match=r"needs 24,000\.0 GB"):
        FMGD([theta], 0.1, num_batches=10**12, variance_reduction=True)
    with pytest.raises(RuntimeError, match="average=True"), FMGD([theta], 0.1).averaged():
        pass
    optimizer = FMGD([theta], 0.1, num_batches=1, average=True, variance_reduction=True)
    with pytest.raises(RuntimeError, match="0 of 1 steps"), optimizer.averaged():
        pass
    with pytest.raises(ValueError, match="batch_index=1 is past"):
        optimizer.step(batch_index=1)
    take_step(optimizer, theta, BATCHES[0])
    with pytest.raises(RuntimeError, match="inside averaged"), optimizer.averaged():
        optimizer.step()
    with pytest.raises(ValueError, match="num_batches was 1 and is now 2"):
        FMGD([theta], 0.1, num_batches=2).load_state_dict(optimizer.state_dict())
