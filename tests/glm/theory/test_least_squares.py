import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import torch

from fmgd_torch import FMGD, FixedPartitionSampler
from fmgd_torch.glm.theory import ConditionError, LeastSquares
from fmgd_torch.paper.studies.data import generate

X, Y, _ = generate("linear", num_samples=60, num_features=3)
BATCHES = list(FixedPartitionSampler(60, 12, seed=1))
UNEVEN = list(FixedPartitionSampler(60, 14, seed=1))
PROBLEM = LeastSquares(X, Y, BATCHES)
assert_close = torch.testing.assert_close


def descend(y, batches, lr, epochs, start=0.0, momentum=0.0):
    """Each epoch's last iterate under torch's SGD, for y or for each of its columns."""
    theta, path = torch.full((3, *y.shape[1:]), start, dtype=torch.float64), []
    optimizer = torch.optim.SGD([theta], lr=lr, momentum=momentum)
    for _ in range(epochs):
        for rows in batches:
            theta.grad = X[rows].T @ (X[rows] @ theta - y[rows]) / len(rows)
            optimizer.step()
        path.append(theta.clone())
    return torch.stack(path)


@pytest.mark.parametrize(
    "options", [{}, {"batch_size": 14}, {"batch_size": None, "num_batches": 7}]
)
def test_training_reaches_the_stable_solution(options, device):
    x, y = X.to(device), Y.to(device)
    sampler = FixedPartitionSampler(60, **{"batch_size": 12, **options}, seed=1)
    solution = LeastSquares(x, y, sampler).stable_solution(0.2)
    theta = x.new_zeros(3, requires_grad=True)
    optimizer = FMGD([theta], lr=0.2, num_batches=len(sampler), average=True)
    for _ in range(80):
        iterates = []
        for rows in sampler:
            optimizer.zero_grad()
            ((x[rows] @ theta - y[rows]).square().mean() / 2).backward()
            optimizer.step()
            iterates.append(theta.detach().clone())
    assert_close(solution.iterates, torch.stack(iterates), rtol=0, atol=1e-9)
    assert_close(solution.last, theta, rtol=0, atol=1e-9)
    with optimizer.averaged():
        assert_close(solution.average, theta, rtol=0, atol=1e-9)


def test_the_stable_solution_solves_the_omega_system():
    lr, omega, right = 0.3, torch.eye(15, dtype=torch.float64), []
    blocks = omega.view(5, 3, 5, 3)
    for m, rows in enumerate(BATCHES):
        blocks[m, :, m - 1] = lr * X[rows].T @ X[rows] / 12 - torch.eye(3)
        right.append(lr * X[rows].T @ Y[rows] / 12)
    expected = torch.linalg.solve(omega, torch.cat(right))
    assert_close(PROBLEM.stable_solution(lr).iterates.flatten(), expected, rtol=0, atol=1e-12)


def test_the_error_shrinks_by_the_convergence_factor():
    errors = descend(torch.zeros_like(Y), BATCHES, 0.1, 120, start=1.0).norm(dim=1)
    assert PROBLEM.convergence_factor(0.1) == pytest.approx(
        float(errors[-1] / errors[-2]), rel=1e-6
    )
    assert PROBLEM.convergence_factor(1e200) == float("inf")


@pytest.mark.parametrize("batch_size", [1, 4, 12])
def test_training_diverges_just_above_the_largest_stable_rate(batch_size):
    batches = list(FixedPartitionSampler(60, batch_size))
    limit = LeastSquares(X, Y, batches).largest_stable_rate()
    below, above = (
        descend(torch.zeros_like(Y), batches, share * limit, 150, start=1.0).norm(dim=1)
        for share in (0.995, 1.005)
    )
    assert below[-1] < below[50] / 2
    assert above[-1] > above[50] * 2


def test_one_batch_is_gradient_descent():
    problem = LeastSquares(X, Y, [range(60)])
    largest = np.linalg.eigvalsh((X.T @ X / 60).numpy())[-1]
    assert problem.largest_stable_rate() == pytest.approx(2 / largest, rel=1e-9)
    assert_close(problem.stable_solution(0.5).last, problem.ols)
    assert problem.covariance(0.5).mse_ratio == pytest.approx(1)


@pytest.mark.parametrize("batches", [BATCHES, UNEVEN])
def test_sgd_with_momentum_reaches_the_stable_solution_at_the_convergence_factor(batches):
    problem = LeastSquares(X, Y, batches)
    iterates = problem.stable_solution(0.05, momentum=0.8).iterates
    steps = descend(Y, batches, 0.05, 80, momentum=0.8)
    assert_close(iterates[-1], steps[-1], rtol=0, atol=1e-12)
    # The iterates settle into the same cycle, whichever batch an epoch begins with.
    turned = descend(Y, batches[2:] + batches[:2], 0.05, 80, momentum=0.8)
    assert_close(iterates[1], turned[-1], rtol=0, atol=1e-12)
    errors = descend(0 * Y, batches, 0.05, 400, start=1.0, momentum=0.8).norm(dim=1)
    measured = float(errors[-1] / errors[99]) ** (1 / 300)
    assert problem.convergence_factor(0.05, momentum=0.8) == pytest.approx(measured, rel=0.01)


@pytest.mark.parametrize(("batch_size", "momentum"), [(4, 0.5), (12, 0.9)])
def test_the_largest_stable_rate_with_momentum_is_the_first_to_diverge(batch_size, momentum):
    batches = list(FixedPartitionSampler(60, batch_size))
    problem = LeastSquares(X, Y, batches)
    limit = problem.largest_stable_rate(momentum)
    below, above = (
        descend(0 * Y, batches, share * limit, 300, start=1.0, momentum=momentum).norm(dim=1)
        for share in (0.99, 1.01)
    )
    assert below[-1] < below[50] / 2
    assert above[-1] > above[50] * 2
    grid = np.geomspace(limit / 1e4, 0.999 * limit, 300)
    assert max(problem.convergence_factor(lr, momentum) for lr in grid) < 1


def test_one_batch_with_momentum_is_the_heavy_ball():
    problem, largest = LeastSquares(X, Y, [range(60)]), torch.linalg.eigvalsh(X.T @ X / 60)[-1]
    assert problem.largest_stable_rate(0.9) == pytest.approx(2 * 1.9 / float(largest), rel=1e-8)
    assert problem.convergence_factor(0.5, 0.9) == pytest.approx(0.9**0.5)
    assert problem.rate_for(mse_ratio=1.01) == pytest.approx(2 / float(largest), rel=1e-5)


@pytest.mark.parametrize("momentum", [0.0, 0.7])
@pytest.mark.parametrize("mse_ratio", [1.02, 1.5])
def test_training_at_rate_for_has_that_mse_ratio(mse_ratio, momentum):
    lr = PROBLEM.rate_for(mse_ratio=mse_ratio, momentum=momentum)
    weights = descend(torch.eye(60, dtype=torch.float64), BATCHES, lr, 200, momentum=momentum)[-1]
    measured = weights.square().sum() / torch.linalg.pinv(X).square().sum()
    assert float(measured) == pytest.approx(mse_ratio, rel=1e-5)
    assert PROBLEM.covariance(1.01 * lr, momentum).mse_ratio > mse_ratio


def test_gradient_descent_in_closed_form():
    for steps, expected in enumerate(descend(Y, [list(range(60))], 0.3, 5, start=2.0), 1):
        assert_close(PROBLEM.gradient_descent(0.3, steps, start=[2, 2, 2]), expected)
    assert PROBLEM.gradient_descent(0.3, 0).tolist() == [0, 0, 0]


@pytest.mark.parametrize("batches", [BATCHES, UNEVEN])
@pytest.mark.parametrize(("lr", "momentum"), [(0.5, 0.0), (0.6, 0.5)])
def test_the_exact_covariance_matches_monte_carlo(batches, lr, momentum):
    generator = torch.Generator().manual_seed(0)
    noise = 2 * torch.randn(60, 40_000, dtype=torch.float64, generator=generator)
    simulated = descend(noise, batches, lr, 15, momentum=momentum)[-1].cov()
    covariance = LeastSquares(X, Y, batches).covariance(lr, momentum, noise_variance=4)
    assert (simulated - covariance.fmgd).norm() < 0.02 * simulated.norm()
    assert covariance.mse_ratio > 1.3
    # The estimate is linear in y: it equals `weights @ y`. Training on each column of the identity
    # matrix as y gives `weights`, and so the exact covariance, with no Monte Carlo error.
    weights = descend(torch.eye(60, dtype=torch.float64), batches, lr, 80, momentum=momentum)[-1]
    assert_close(covariance.fmgd, 4 * weights @ weights.T)


def test_ols_and_its_covariance_match_statsmodels():
    fit = sm.OLS(Y.numpy(), X.numpy()).fit()
    np.testing.assert_allclose(PROBLEM.ols, fit.params)
    np.testing.assert_allclose(PROBLEM.covariance(0.1).ols, fit.cov_params())


def test_the_expansion_holds_for_small_rates_only():
    x, y, _ = generate("linear", num_samples=20_000, num_features=3)
    problem = LeastSquares(x, y, FixedPartitionSampler(20_000, num_batches=5))
    small, large = (
        problem.covariance_expansion(lr).inflation.trace()
        / problem.covariance(lr).inflation.trace()
        for lr in (0.001, 0.8)
    )
    assert small == pytest.approx(1, abs=0.01)
    assert abs(large - 1) > 0.5


def test_rows_outside_every_batch_are_ignored():
    rows = BATCHES[0] + BATCHES[1]
    expected = np.linalg.lstsq(X[rows].numpy(), Y[rows].numpy(), rcond=None)[0]
    np.testing.assert_allclose(LeastSquares(X, Y, BATCHES[:2]).ols, expected)


def test_arrays_and_samplers_are_read_and_left_alone():
    sampler = FixedPartitionSampler(60, 12, seed=1, rank=1, world_size=2)
    state, x = sampler.state_dict(), X.numpy().copy()
    x.flags.writeable = False
    for arguments in (x, Y[:, None], sampler), (X.tolist(), Y, torch.tensor(BATCHES)):
        assert_close(
            LeastSquares(*arguments).stable_solution(0.1).last, PROBLEM.stable_solution(0.1).last
        )
    assert sampler.state_dict() == state


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: PROBLEM.stable_solution(5),
            "Theorem 1.*does not converge. Use a learning rate below 1",
        ),
        (lambda: PROBLEM.stable_solution(5, 0.5), "momentum=0.5.*does not converge"),
        (lambda: LeastSquares(X, Y, UNEVEN).rate_for(mse_ratio=1.01), "4 to 14.*equal in size"),
        (lambda: PROBLEM.covariance(5), "Theorem 1"),
        (lambda: PROBLEM.covariance_expansion(5), "Theorem 1"),
        (lambda: PROBLEM.stable_solution(1e-18), "within rounding"),
        (lambda: PROBLEM.gradient_descent(5, 1), "Proposition 1.*2/λ₁"),
        (lambda: LeastSquares(X, Y, UNEVEN).covariance_expansion(0.1), "Theorem 2.*4 to 14"),
        (lambda: LeastSquares(X[:, [0, 1, 0]], Y, BATCHES), "rank 2 with 3 columns"),
        (lambda: LeastSquares(X, Y, [[0, 1, 2], [2, 3]]), "row 2 appears 2 times"),
        (lambda: LeastSquares(X, Y, FixedPartitionSampler(60, 6, mode="shuffled")), "'shuffled'"),
    ],
)
def test_a_broken_condition_is_named(call, message):
    with pytest.raises(ConditionError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LeastSquares(Y, Y, BATCHES), r"samples × features.*\(60,\)"),
        (lambda: LeastSquares(X, Y[1:], BATCHES), r"60 rows.*\(59,\)"),
        (lambda: LeastSquares([[1.0], [np.nan]], [1, 2], [[0, 1]]), r"x\[1, 0\] is nan"),
        (lambda: LeastSquares([["a"]], [1], [[0]]), "array of numbers"),
        (lambda: LeastSquares(X, Y, 10), "FixedPartitionSampler.*not 10"),
        (lambda: LeastSquares(X, Y, [0, 1]), "batch 0 is 0"),
        (lambda: LeastSquares(X, Y, [[0, 60]]), "row 60"),
        (lambda: LeastSquares(X, Y, FixedPartitionSampler(50, 10)), "50 samples.*60 rows"),
        (lambda: PROBLEM.stable_solution(-0.1), "lr must be finite and above zero"),
        (lambda: PROBLEM.covariance(0.1, momentum=1), "momentum must be below 1, not 1"),
        (lambda: PROBLEM.largest_stable_rate(-0.1), "momentum must be finite and zero or more"),
        (lambda: PROBLEM.rate_for(mse_ratio=0.05), "above 1, not 0.05"),
        (lambda: PROBLEM.gradient_descent(0.1, 1, start=[0]), "3 columns"),
        (lambda: LeastSquares([[1.0]], [1], [[0]]).covariance(0.5), "Give noise_variance"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_sampler_of_chosen_batches_is_its_lists():
    random = np.random.default_rng(0)
    x, y, batches = random.normal(size=(9, 2)), random.normal(size=9), [[8, 0, 3], [1, 2, 7, 5, 4]]
    with warnings.catch_warnings(action="ignore"):  # Row 6 is left out on purpose.
        sampler = FixedPartitionSampler(9, batches=batches)
    ours, listed = (LeastSquares(x, y, given).stable_solution(0.1) for given in (sampler, batches))
    assert torch.equal(ours.iterates, listed.iterates)
