import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch.distributions import Bernoulli, Normal, Poisson

from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory import ConditionError
from fmgd_torch.glm.theory.optimum import find_optimum
from fmgd_torch.paper.studies.data import generate

DISTRIBUTIONS = {
    "linear": lambda eta: Normal(eta, 1.0),
    "logistic": lambda eta: Bernoulli(logits=eta),
    "poisson": lambda eta: Poisson(eta.exp()),
}
STATSMODELS = {
    "linear": sm.families.Gaussian,
    "logistic": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}
every_family = pytest.mark.parametrize("name", FAMILIES)


@every_family
@pytest.mark.parametrize("response", [0.0, 1.0])
def test_a_family_agrees_with_its_distribution(name, response):
    family, eta = FAMILIES[name], torch.linspace(-4, 4, 9, dtype=torch.float64)
    distribution, y = DISTRIBUTIONS[name](eta), torch.full_like(eta, response)
    torch.testing.assert_close(family.mean(eta), distribution.mean)
    torch.testing.assert_close(family.variance(eta), distribution.variance)
    constant = family.loss(eta, y) + distribution.log_prob(y)
    torch.testing.assert_close(constant, constant[0].expand(9))


@every_family
def test_mean_and_variance_are_the_derivatives_of_the_loss(name):
    family = FAMILIES[name]
    eta = torch.linspace(-4, 4, 9, dtype=torch.float64, requires_grad=True)
    (first,) = torch.autograd.grad(
        family.loss(eta, torch.ones_like(eta)).sum(), eta, create_graph=True
    )
    (second,) = torch.autograd.grad(first.sum(), eta)
    torch.testing.assert_close(first, family.mean(eta) - 1)
    torch.testing.assert_close(second, family.variance(eta))


def test_the_logistic_family_keeps_its_precision_far_out():
    family, eta = FAMILIES["logistic"], torch.tensor([50.0, -50.0, 1000.0], dtype=torch.float64)
    np.testing.assert_allclose(family.variance(eta[:2]), np.exp(-50))
    losses = family.loss(eta, torch.tensor([1.0, 0.0, 0.0]))
    np.testing.assert_allclose(losses, [np.exp(-50), np.exp(-50), 1000])


@every_family
def test_generated_data_follow_the_model_and_the_optimum_is_the_mle(name):
    x, y, theta = generate(name, num_samples=50_000, num_features=3)
    assert theta.tolist() == [{"linear": 1, "logistic": 0.1, "poisson": 0.02}[name]] * 3
    np.testing.assert_allclose(x.T.cov()[0], [1, 0.5, 0.25], atol=0.03)
    fit = sm.GLM(y.numpy(), x.numpy(), STATSMODELS[name]()).fit(tol=1e-12)
    assert (abs(fit.params - theta.numpy()) < 4 * fit.bse).all()
    assert fit.pearson_chi2 / fit.df_resid == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(find_optimum(FAMILIES[name], x, y), fit.params, atol=1e-10)


def test_the_seed_alone_decides_the_data():
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (generate("poisson", num_samples=50, seed=seed) for seed in (1, 1, 2))
    assert all(map(torch.equal, first, again))
    assert not torch.equal(first[0], other[0])
    assert torch.equal(torch.get_rng_state(), torch_state)
    assert (np.random.get_state()[1] == numpy_state).all()


def test_the_optimum_is_found_for_large_counts():
    x, y = torch.ones(2, 1, dtype=torch.float64), torch.tensor([2000.0, 4000.0]).double()
    assert find_optimum(FAMILIES["poisson"], x, y).item() == pytest.approx(np.log(3000), abs=1e-12)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([[-1.0], [1.0]], [0.0, 1.0]),
        ([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]], [0.0, 1.0, 1.0]),
    ],
)
def test_separated_responses_have_no_optimum(x, y):
    with pytest.raises(ConditionError, match="separate"):
        find_optimum(FAMILIES["logistic"], torch.tensor(x).double(), torch.tensor(y).double())
