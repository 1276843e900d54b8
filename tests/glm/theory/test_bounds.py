import math

import numpy as np
import pytest
import torch

from fmgd_torch import FixedPartitionSampler
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory import ConditionError, schedule_bound, shuffled_bound
from fmgd_torch.paper.studies.data import generate

X, Y, _ = generate("linear", num_samples=60, num_features=3)
LABELS = (X.sum(1) < Y).double()
BATCHES = list(FixedPartitionSampler(60, 12))
# This is (x, y, batches) for a problem with two batches of one sample each. The batches' values of
# Σ̂, the mean of x², are 1 and 4. The least-squares estimate is 1, and at that estimate the
# batches' gradients are −4 and 4.
TINY = [[1.0], [2.0]], [5.0, 0.0], [[0], [1]]


def random_problem(family, seed, mode):
    random = np.random.RandomState(seed)
    features, batches, size = random.randint(1, 4), random.randint(1, 6), random.randint(12, 30)
    x, y, _ = generate(family, num_samples=batches * size, num_features=features, seed=seed)
    sampler = FixedPartitionSampler(len(x), size, mode=mode, seed=seed)
    start = torch.from_numpy(random.normal(size=features) * 10 ** random.uniform(-2, 0))
    return random, x * random.uniform(0.5, 2), y, sampler, start


def iterates(family, x, y, sampler, rates, theta, weight_decay=0.0):
    """Epochs × steps × features."""
    path = []
    for rate in rates:
        for rows in sampler:
            gradient = x[rows].T @ (FAMILIES[family].mean(x[rows] @ theta) - y[rows]) / len(rows)
            theta = theta - rate * (gradient + weight_decay * theta)
            path.append(theta)
    return torch.stack(path).view(len(rates), len(sampler), -1)


def assert_holds(bound, path):
    assert ((path[:, -1] - bound.optimum).norm(dim=1) <= bound.total + 1e-12).all()


@pytest.mark.parametrize("mode", ["fixed", "reordered", "shuffled"])
@pytest.mark.parametrize(
    ("family", "weight_decay"), [("linear", 0), ("linear", 0.5), ("logistic", 0.1)]
)
def test_theorems_3_and_5_hold_on_random_problems(family, weight_decay, mode):
    for seed in range(15):
        random, x, y, sampler, start = random_problem(family, seed, mode)
        options = {"family": family, "weight_decay": weight_decay, "start": start}
        highest = schedule_bound(x, y, sampler, [1e-9] * 12, **options).curvature[1]
        rates = 10 ** random.uniform(-3, 0) / highest * np.arange(1, 13) ** -random.uniform(0, 1.5)
        bound = schedule_bound(x, y, sampler, rates, **options)
        assert_holds(bound, iterates(family, x, y, sampler, rates, start, weight_decay))


def test_theorem_5_holds_for_poisson_with_the_curvature_that_training_meets():
    for seed in range(15):
        _, x, y, sampler, start = random_problem("poisson", seed, "fixed")
        rates, start = 0.01 * np.arange(1, 13) ** -0.6, start / 10
        path = iterates("poisson", x, y, sampler, rates, start)
        optimum = schedule_bound(x, y, sampler, rates, family="poisson", curvature=(1, 1)).optimum
        weights = (x @ torch.vstack([start, optimum, *path]).T).exp()
        spectra = torch.stack([torch.linalg.svdvals(x[b]) ** 2 / len(b) for b in sampler])
        curvature = spectra.min() * weights.min(), spectra.max() * weights.max()
        options = {"family": "poisson", "curvature": curvature, "start": start}
        assert_holds(schedule_bound(x, y, sampler, rates, **options), path)


def test_theorem_4_holds_on_random_problems():
    for seed in range(40):
        random, x, y, sampler, start = random_problem("linear", seed, "shuffled")
        highest = shuffled_bound(x, y, sampler, 1e-9, 12).curvature[1]
        lr = 10 ** random.uniform(-3, 0) / (len(sampler) * highest)
        bound = shuffled_bound(x, y, sampler, lr, 12, start=start)
        assert_holds(bound, iterates("linear", x, y, sampler, [lr] * 12, start))


def test_the_schedule_bound_worked_by_hand(device):
    x, y, batches = TINY
    bound = schedule_bound(torch.tensor(x, device=device), y, batches, [0.2, 0.1, 0.05], start=[3])
    assert (*bound.curvature, bound.max_gradient, bound.optimum.item()) == pytest.approx(
        (1, 4, 4, 1)
    )
    assert bound.start_term[-1].item() == pytest.approx(2 * math.exp(-2 * 0.35))
    earlier = 2 * 4 * 4 * (0.2**2 / 0.15 + 0.1**2 / 0.05)
    assert bound.batch_term[-1].item() == pytest.approx(earlier + 0.05**2 * 4 * 4 * 4)
    assert bound.batch_term[0].item() == pytest.approx(0.2**2 * 4 * 4 * 4)


def test_the_shuffled_bound_worked_by_hand(device):
    x, y, batches = TINY
    bound = shuffled_bound(torch.tensor(x, device=device), y, batches, 0.1, 2, start=[3])
    assert bound.total.tolist() == pytest.approx([2 * 0.9**t + 2 * 0.1 * 2 * 4 * 4 for t in (2, 4)])


def test_the_constants_cover_every_shuffled_epoch():
    sampler = FixedPartitionSampler(60, 12, mode="shuffled")
    bound = shuffled_bound(X, Y, sampler, 0.01, 6)
    spectra = [torch.linalg.svdvals(X[rows]) ** 2 / 12 for _ in range(6) for rows in sampler]
    assert bound.curvature == pytest.approx([float(v) for v in torch.stack(spectra).aminmax()])


def test_the_ridge_logistic_constants():
    bound = schedule_bound(X, LABELS, [range(60)], [0.1], family="logistic", weight_decay=0.2)
    assert bound.curvature == pytest.approx(
        (0.2, float(torch.linalg.svdvals(X)[0] ** 2 / 240 + 0.2))
    )
    theta = bound.optimum.clone().requires_grad_()
    loss = torch.nn.functional.binary_cross_entropy_with_logits(X @ theta, LABELS)
    (loss + 0.1 * theta @ theta).backward()
    assert theta.grad.norm() < 1e-12


def test_a_tail_of_tiny_rates_keeps_the_bound_finite():
    assert schedule_bound(*TINY, 0.2 * 0.5 ** np.arange(200)).total.isfinite().all()


def sampler(batch_size, **options):
    return FixedPartitionSampler(60, batch_size, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: schedule_bound(*TINY, [0.1, 0.25]), "Theorem 3.*1/λmax = 0.25.*epoch 2"),
        (lambda: shuffled_bound(*TINY, 0.125, 1), r"Theorem 4.*1/\(Mλmax\) = 0.125"),
        (lambda: schedule_bound(X, Y, sampler(2), [0.01]), "Theorem 3.*singular"),
        (lambda: schedule_bound(X, Y, sampler(14), [0.01]), "Theorem 3.*one size"),
        (lambda: schedule_bound(X, Y, sampler(12, mode="replacement"), [0.01]), "'replacement'"),
        (
            lambda: shuffled_bound(X, Y, sampler(14, mode="shuffled", drop_last=True), 0.01, 1),
            "Theorem 4.*drop_last",
        ),
        (lambda: schedule_bound(X, LABELS, BATCHES, [0.1], family="logistic"), "5.*weight_decay"),
        (lambda: schedule_bound(X, LABELS, BATCHES, [0.1], family="poisson"), "5.*finite λmax"),
    ],
)
def test_a_broken_condition_is_named(call, message):
    with pytest.raises(ConditionError, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": 0.1}, "each epoch"),
        ({"rates": [0.1, 0]}, "positive learning rate"),
        ({"family": "probit"}, "'probit'"),
        ({"family": "logistic"}, "from 0 to 1, but y has 5"),
        ({"curvature": (2, 1)}, "λmin ≤ λmax"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        schedule_bound(*TINY, **{"rates": [0.1], **options})
