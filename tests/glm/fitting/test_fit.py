"""Fits against published answers and statsmodels, and data that have no fit."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from torch.utils.data import TensorDataset

from fmgd_torch import pack
from fmgd_torch.glm.fitting import finishing, passes, problem
from fmgd_torch.glm.fitting.fit import fit
from fmgd_torch.glm.fitting.result import GLMFit

FAMILIES = ["linear", "logistic", "poisson"]

# These coefficients and standard errors come from Stata 11.
RANDHIE = {
    "intercept": (0.700352877227, 0.01116266712),
    "lncoins": (-0.052535114675, 0.00288398915),
    "idp": (-0.247086797633, 0.01061725197),
    "lpi": (0.035290201794, 0.00182833685),
    "fmde": (-0.034577506430, 0.00161284853),
    "physlm": (0.271713973711, 0.01223913844),
    "disea": (0.033941474461, 0.00056476497),
    "hlthg": (-0.012635035534, 0.00925061123),
    "hlthf": (0.054056326828, 0.01530987068),
    "hlthp": (0.206115121809, 0.02627928268),
}
# These coefficients and standard errors come from NIST's Statistical Reference Datasets.
LONGLEY = {
    "intercept": (-3482258.63459582, 890420.383607373),
    "GNPDEFL": (15.0618722713733, 84.9149257747669),
    "GNP": (-0.0358191792925910, 0.0334910077722432),
    "UNEMP": (-2.02022980381683, 0.488399681651699),
    "ARMED": (-1.03322686717359, 0.214274163161675),
    "POP": (-0.0511041056535807, 0.226073200069370),
    "YEAR": (1829.15146461355, 455.478499142212),
}


@pytest.fixture(autouse=True, params=["as chosen", "fused"])
def either_passes(request, monkeypatch):
    """These tables are small, so the fused passes would otherwise go untested."""
    if request.param == "fused":
        monkeypatch.setattr(problem, "_MOST_UNCOMPILED_CELLS", 0)


def draw(family, size=600, width=3, seed=0, slope=0.4):
    random = np.random.default_rng(seed)
    x = random.normal(size=(size, width))
    eta = x.sum(axis=1) * slope - 0.3
    if family == "linear":
        return x, eta + random.normal(size=size)
    if family == "poisson":
        return x, random.poisson(np.exp(eta)).astype(float)
    return x, (random.logistic(size=size) < eta).astype(float)


def reference(x, y, family):
    design = sm.add_constant(np.asarray(x, float))
    if family == "linear":
        return sm.OLS(y, design).fit()
    distribution = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
    return sm.GLM(y, design, distribution).fit(tol=1e-11)


def assert_agrees(result, coefficients, errors, tolerance=1e-4):
    assert result.converged
    gaps = (np.array([*result.coefficients.values()]) - coefficients) / errors
    assert np.abs(gaps).max() < tolerance
    np.testing.assert_allclose([*result.standard_errors.values()], errors, rtol=tolerance)


def assert_is_the_fit(result, x, y, tolerance=1e-4):
    expected = reference(x, y, result.family)
    assert_agrees(result, expected.params, expected.bse, tolerance)


def test_randhie_matches_stata(real_data):
    result = fit(real_data / "tables/randhie.csv", "mdvis", family="poisson")
    assert list(result.coefficients) == list(RANDHIE)
    assert_agrees(result, *np.transpose([*RANDHIE.values()]))
    assert result.log_likelihood == pytest.approx(-62419.588535, abs=1e-3)


def test_longley_matches_nist(real_data):
    result = fit(real_data / "tables/longley.csv", "TOTEMP", exclude="Obs")
    assert list(result.coefficients) == list(LONGLEY)
    assert_agrees(result, *np.transpose([*LONGLEY.values()]), tolerance=1e-8)


@pytest.mark.parametrize(
    ("name", "target", "family", "form"),
    [
        ("anes96.csv", "vote", "logistic", {"delimiter": "\t", "skiprows": 1}),
        ("winequality-red.csv", "column12", "linear", {"delimiter": ";"}),
    ],
)
def test_real_tables_match_statsmodels(real_data, name, target, family, form):
    path = real_data / "tables" / name
    values = np.loadtxt(path, **form)
    assert_is_the_fit(fit(path, target, family=family), values[:, :-1], values[:, -1])


@pytest.mark.parametrize("family", FAMILIES)
def test_everything_reported_matches_statsmodels(family, device):
    x, y = draw(family)
    result, expected = fit(x, y, family=family, device=device), reference(x, y, family)
    assert_agrees(result, expected.params, expected.bse)
    np.testing.assert_allclose([*result.intervals(0.9).values()], expected.conf_int(0.1), atol=1e-6)
    np.testing.assert_allclose(result.covariance, expected.cov_params(), atol=1e-7)
    np.testing.assert_allclose(result.predict(x), expected.fittedvalues, atol=1e-7)
    assert result.log_likelihood == pytest.approx(expected.llf)


@pytest.mark.parametrize("family", FAMILIES)
def test_fmgd_does_the_descent(family):
    result = fit(*draw(family, size=20_000, width=5), family=family)
    assert result.newton_correction < 0.2


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("sort", [False, True])
def test_large_float32_arrays(family, sort):
    x, y = draw(family, size=210_000)
    order = np.argsort(y) if sort else slice(None)
    x, y = x[order].astype(np.float32), y[order]
    assert_is_the_fit(fit(x, y, family=family), x, y, tolerance=1e-3)


def test_a_label_too_rare_for_the_first_batches():
    x, y = draw("poisson", size=110_000)
    x[:, 2] = 0
    x[:3, 2], y[:3] = 1, [9, 4, 7]
    assert_is_the_fit(fit(x, y, family="poisson"), x, y)


@pytest.mark.parametrize("family", FAMILIES)
def test_units_do_not_matter(family):
    x, y = draw(family)
    expected, scale = reference(x, y, family), np.array([1, 1e-9, 1e9])
    result = fit(x * scale + [3000, 0, 1e13], y, family=family)
    np.testing.assert_allclose([*result.coefficients.values()][1:] * scale, expected.params[1:])
    errors = [*result.standard_errors.values()][1:] * scale
    np.testing.assert_allclose(errors, expected.bse[1:], rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_skewed_predictors_and_strong_signals(seed):
    random = np.random.default_rng(seed)
    size, family = int(random.integers(200, 3000)), FAMILIES[seed % 3]
    x = np.column_stack([random.lognormal(0, 2, size), random.normal(size=size)])
    eta = 2.5 * x[:, 1] + np.log(x[:, 0]) / 4
    y = {
        "linear": eta + random.standard_cauchy(size),
        "logistic": random.logistic(size=size) < eta - 3,
        "poisson": random.poisson(np.exp(eta + 3)),
    }[family].astype(float)
    batch_size = int(random.choice([1, 7, 100, 5000]))
    assert_is_the_fit(fit(x, y, family=family, batch_size=batch_size), x, y)


def test_an_exact_relation():
    x = np.arange(50.0)
    result = fit(x, 3 * x + 1)
    assert result.converged
    assert result.coefficients == pytest.approx({"intercept": 1, "x1": 3})
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.fixture
def frame():
    x, y = draw("logistic", width=1)
    regions = np.random.default_rng(1).choice(["west", "east", "north"], len(y))
    return pd.DataFrame({"age": x[:, 0], "region": regions, "sick": np.where(y, "yes", "no")})


def test_labels_become_indicators(frame):
    result = fit(frame, "sick", family="logistic")
    assert list(result.coefficients) == ["intercept", "age", "region[north]", "region[west]"]
    x = np.column_stack([frame.age, frame.region == "north", frame.region == "west"])
    expected = reference(x, (frame.sick == "yes").to_numpy(float), "logistic")
    assert_agrees(result, expected.params, expected.bse)
    assert "sick = yes" in str(result)
    assert "Baseline: region[east]" in str(result)
    apart = fit(frame[["age", "region"]], frame.sick, family="logistic")
    assert apart.coefficients == result.coefficients

    # The rows to predict need not have every label, nor their columns in the same order.
    west = frame.region == "west"
    predicted = result.predict(frame.loc[west, ["region", "age"]])
    np.testing.assert_allclose(predicted, expected.fittedvalues[west])
    with pytest.raises(ValueError, match="'region' holds 'south'"):
        result.predict({"age": [1], "region": ["south"]})
    with pytest.raises(ValueError, match="'age', 'region'"):
        result.predict(np.ones((1, 2)))


def test_saving_and_loading(frame, tmp_path):
    result = fit(frame, "sick", family="logistic")
    result.save(tmp_path / "fit.json")
    assert GLMFit.load(tmp_path / "fit.json") == result
    (tmp_path / "other.json").write_text("{}")
    with pytest.raises(ValueError, match="not a saved fit"):
        GLMFit.load(tmp_path / "other.json")


def test_tensors_and_a_pack_of_them(tmp_path):
    x, y = (torch.tensor(part, dtype=torch.float32) for part in draw("poisson"))
    packed = pack(TensorDataset(x, y[:, None].long()), tmp_path / "p", 64, progress=False)
    for result in (
        fit(x.clone().requires_grad_(), y, family="poisson"),
        fit(packed, family="poisson"),
        fit(tmp_path / "p", family="poisson"),
    ):
        assert_is_the_fit(result, x.numpy(), y.double().numpy())
    assert_is_the_fit(fit(packed, exclude=["x2"]), x[:, ::2].numpy(), y.double().numpy())
    x[5, 1] = torch.nan
    with pytest.raises(ValueError, match="NaN or infinity in 'x2'"):
        fit(pack(TensorDataset(x, y), tmp_path / "q", 64, progress=False))


@pytest.mark.parametrize("size", [600, 210_000])
def test_gaps_in_arrays(size):
    x, y = draw("linear", size)
    x[417, 1] = np.nan
    with pytest.raises(ValueError, match=r"Row 417 \(from 0\), column 'x2': nan"):
        fit(x, y)
    result = fit(x, y, drop_missing=True)
    assert (result.rows_used, result.rows_dropped) == (size - 1, 1)
    assert_is_the_fit(result, np.delete(x, 417, axis=0), np.delete(y, 417), tolerance=1e-3)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x: x[:, 0] - 2 * x[:, 2] + 5, "'x1', 'x3', 'x4' are collinear"),
        (lambda x: np.full(len(x), 0.1), "Constant columns .*'x4'"),
        (lambda x: np.zeros(len(x)), "Constant columns .*'x4'"),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_redundant_columns_are_named(extra, message, dtype):
    x, y = draw("linear")
    with pytest.raises(ValueError, match=message):
        fit(np.column_stack([x, extra(x)]).astype(dtype), y)


@pytest.mark.parametrize("size", [30, 600, 110_000])
def test_complete_separation(size):
    x, _ = draw("logistic", size)
    with pytest.raises(ValueError, match="Separation, chiefly by 'x2'"):
        fit(x, x[:, 1] > 0.2, family="logistic")


@pytest.mark.parametrize(("family", "value"), [("logistic", 0), ("logistic", 1), ("poisson", 0)])
@pytest.mark.parametrize("count", [1, 40])
def test_a_group_with_one_outcome_is_separation(family, value, count):
    x, y = draw(family)
    x[:, 2] = np.arange(len(x)) < count
    y[:count] = value
    with pytest.raises(ValueError, match="Separation, chiefly by 'x3':"):
        fit(x, y, family=family)


def test_one_row_against_separation_is_enough():
    x = np.linspace(-1, 1, 400)
    y = (x > 0).astype(float)
    y[210] = 0
    result = fit(x, y, family="logistic")
    mean = result.predict(x)
    assert result.converged
    np.testing.assert_allclose([sum(mean - y), x @ (mean - y)], 0, atol=1e-8)


@pytest.mark.parametrize(
    ("y", "family", "message"),
    [
        ([1, 2, 1, 0, 2], "logistic", "holds 2, but a logistic response has just two"),
        ([1, 0, -3, 2, 2], "poisson", "holds -3, but a Poisson"),
        ([0, 0, 0, 0, 0], "poisson", "is constant"),
        ([0, 1, np.inf, 0, 0], "linear", "holds inf"),
        (list("abcab"), "logistic", "holds 3 labels"),
        (list("ababa"), "linear", "Only the logistic family takes labels"),
        ([0, 1], "linear", r"y must have shape \(5,\)"),
        ([0, 1, 0, 1, 1], "gamma", "family must be one of"),
    ],
)
def test_a_response_that_cannot_be_fitted(y, family, message):
    with pytest.raises(ValueError, match=message):
        fit([1, 4, 2, 8, 5], y, family=family)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "no column to explain"),
        ({"a": [1, 2, 4], "b": [3, 1, 1]}, "3 rows are too few for 3 coefficients"),
        ({"site": ["x", "x", "x"]}, "'site' is constant"),
        ({"name": ["x", "y", "z"]}, "'name' has a different label in every row"),
        ({"intercept": [1, 2, 4]}, "its own named 'intercept'"),
    ],
)
def test_predictors_that_cannot_be_fitted(columns, message):
    with pytest.raises(ValueError, match=message):
        fit({**columns, "y": [1, 5, 2]}, "y")


def test_fractional_counts_warn():
    with pytest.warns(UserWarning, match="holds fractions"):
        fit([1, 4, 2, 8, 5], [0.5, 1, 2, 3, 1], family="poisson")


def test_an_unfinished_fit_says_so(monkeypatch):
    monkeypatch.setattr(finishing, "_MAX_STEPS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        result = fit(*draw("poisson"), family="poisson", epochs=1)
    assert not result.converged
    assert "NOT converged" in str(result)


@pytest.mark.parametrize("either_passes", ["as chosen"], indirect=True)
def test_only_a_large_table_or_many_batches_need_compiled_loops(monkeypatch):
    monkeypatch.setattr(passes, "kernels", None)
    assert fit(*draw("linear", 20_000, 10)).converged
    for size, batch_size in [(30_000, 100), (1000, 1)]:
        with pytest.raises(AttributeError, match="FAMILY_CODES"):
            fit(*draw("linear", size, 10), batch_size=batch_size)
