"""Errors, tests and intervals where a σ is zero."""

import numpy as np
import pandas as pd
import pytest
from support import METHODS, quietly

import mpecblp as blp

NAMES = {"market": "t", "share": "s", "price": "p"}
RULES = {"sobol": blp.Agents(), "hermite": blp.Agents(rule="gauss_hermite", size=9)}


def panel(seed, sigma=0.0):
    rng, n = np.random.default_rng(seed), 1200
    data = pd.DataFrame({"t": np.arange(n) // 10, "w": rng.normal(size=n)})
    data["x"] = rng.normal(size=n) * rng.uniform(0.4, 1.5, n // 10)[data.t]
    data["xi"] = 0.4 * rng.normal(size=n)
    data["p"] = 3 + 0.5 * data.w + 0.5 * data.xi
    truth = {"beta[1]": 1, "beta[x]": 0.5, "beta[p]": -1, "sigma[x]": sigma}
    return blp.simulate(
        blp.Products(data, **NAMES), DEMAND, RULES["hermite"], params=truth, xi="xi"
    )


DEMAND = blp.Demand("x + p", instruments=["w", "I(x^2)", "gh_quadratic(x)"], random="x")


@pytest.fixture(scope="module")
def data():
    """The first sample in which σ is estimated at zero."""
    with quietly():
        samples = (panel(seed) for seed in range(20))
        return next(d for d in samples if model(d).fit(steps=1).diagnostics["at_zero"])


def model(data, rule="hermite", demand=DEMAND):
    return blp.Model(blp.Products(data, **NAMES), demand, RULES[rule])


def by_hand(data):
    """The robust 2SLS covariance of (β, σ²), by Salanié and Wolak's slope of δ in the variance."""
    inside = (data.s * data.x).groupby(data.t).transform("sum")
    X = np.column_stack([np.ones(len(data)), data.x, data.p, data.x * (data.x / 2 - inside)])
    by_market = data.groupby("t").x
    distances = by_market.transform(lambda x: ((x.to_numpy()[:, None] - x.to_numpy()) ** 2).sum(1))
    Z = np.column_stack([X[:, :2], data.w, data.x**2, distances])
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    delta = np.log(data.s / (1 - data.groupby("t").s.transform("sum")))
    xi = (delta - X[:, :3] @ np.linalg.lstsq(fitted[:, :3], delta)[0]).to_numpy()
    scores = fitted * xi[:, None]
    scores, bread = scores - scores.mean(axis=0), np.linalg.inv(fitted.T @ fitted)
    return bread @ scores.T @ scores @ bread


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bounds", [None, {"sigma[x]": (0, None)}])
@pytest.mark.parametrize(("rule", "tolerance"), [("hermite", 1e-4), ("sobol", 2e-2)])
def test_the_other_errors_allow_for_the_variance(data, method, bounds, rule, tolerance):
    with pytest.warns(blp.ModelWarning, match=r"sigma\[x\]\. A σ of zero has no standard error"):
        fit = model(data, rule).fit(method=method, steps=1, bounds=bounds)
    expected = np.sqrt(np.diag(by_hand(data)))
    np.testing.assert_allclose(fit.std_errors[:3], expected[:3], rtol=tolerance)
    np.testing.assert_allclose(fit.taste_covariance().std_errors, expected[3], rtol=tolerance)
    assert np.isnan(fit.std_errors["sigma[x]"])
    assert len(fit.concerns) == 1


def test_no_test_is_vacuous_at_an_estimate_of_zero(data):
    with quietly():
        fit = model(data).fit()
    with pytest.warns(blp.ModelWarning, match="This is the distance test"):
        assert fit.wald_test("sigma[x] == 1").pvalue < 1e-3
    for test in (fit.distance_test, fit.lm_test):
        assert test("sigma[x] == 1").pvalue < 1e-3
    for test in (fit.wald_test, fit.distance_test, fit.lm_test):
        assert test("beta[p] == -1.3").pvalue < 1e-3
        assert test("mean(own_elasticity) == -4").pvalue < 1e-3
    profile = fit.profile_interval("sigma[x]")
    assert 0 < profile.upper < 1
    assert profile.lower == pytest.approx(-profile.upper, rel=1e-4)


def test_the_bootstrap_draws_the_variance(data, tmp_path):
    with quietly():
        model(data).fit(steps=1).save(tmp_path / "fit")
    draws = blp.load(tmp_path / "fit").bootstrap(lambda f: f.params, draws=200).draws["sigma[x]"]
    assert 0.35 < (draws < 1e-4).mean() < 0.65
    upper = np.sqrt(1.2816 * np.sqrt(by_hand(data)[3, 3]))
    assert draws.quantile(0.9) == pytest.approx(upper, rel=0.15)


def test_optimal_instruments_keep_the_one_for_the_variance(data):
    with quietly():
        fits = [model(data).fit(method=m, steps=1, optimal_instruments=True) for m in METHODS]
    assert fits[0].diagnostics["moments"] == 4
    np.testing.assert_allclose(*(fit.std_errors[:3] for fit in fits), rtol=1e-4, equal_nan=False)


@pytest.mark.parametrize("rule", RULES)
def test_the_score_test_of_zero_has_power(rule):
    fit = model(panel(0, sigma=0.6), rule).fit()
    score, distance = fit.lm_test("sigma[x] == 0"), fit.distance_test("sigma[x] == 0")
    assert score.pvalue < 1e-4
    assert score.statistic == pytest.approx(distance.statistic, rel=0.25)
