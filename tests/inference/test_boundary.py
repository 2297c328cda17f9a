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


@pytest.mark.thorough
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


@pytest.mark.thorough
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


@pytest.mark.thorough
def test_the_bootstrap_draws_the_variance(data, tmp_path):
    with quietly():
        model(data).fit(steps=1).save(tmp_path / "fit")
    draws = blp.load(tmp_path / "fit").bootstrap(lambda f: f.params, draws=200).draws["sigma[x]"]
    assert 0.35 < (draws < 1e-4).mean() < 0.65
    upper = np.sqrt(1.2816 * np.sqrt(by_hand(data)[3, 3]))
    assert draws.quantile(0.9) == pytest.approx(upper, rel=0.15)


@pytest.mark.thorough
def test_optimal_instruments_keep_the_one_for_the_variance(data):
    with quietly():
        fits = [model(data).fit(method=m, steps=1, optimal_instruments=True) for m in METHODS]
    assert fits[0].diagnostics["moments"] == 4
    np.testing.assert_allclose(*(fit.std_errors[:3] for fit in fits), rtol=1e-4, equal_nan=False)


@pytest.mark.thorough
@pytest.mark.parametrize("rule", RULES)
def test_the_score_test_of_zero_has_power(rule):
    fit = model(panel(0, sigma=0.6), rule).fit()
    score, distance = fit.lm_test("sigma[x] == 0"), fit.distance_test("sigma[x] == 0")
    assert score.pvalue < 1e-4
    assert score.statistic == pytest.approx(distance.statistic, rel=0.25)


@pytest.mark.thorough
@pytest.mark.parametrize(("rule", "bounds"), [("hermite", None), ("sobol", {"sigma[x]": (0, 9)})])
def test_a_restricted_search_leaves_zero(data, rule, bounds):
    """Holding β[x] high calls for a positive σ, which a search with it `fixed` finds."""
    with quietly():
        fit = model(data, rule).fit(steps=1, bounds=bounds, covariance="unadjusted")
        options = {"steps": 1, "bounds": bounds, "starts": 1}
        right = model(data, rule).fit(fixed={"beta[x]": 0.6}, start={"sigma[x]": 1}, **options)
        found = model(data, rule).fit(restrictions="beta[x] == 0.6", **options)
        test = fit.distance_test("beta[x] == 0.6")
    assert fit.diagnostics["at_zero"]
    assert abs(right.params["sigma[x]"]) > 0.1
    assert found.objective == pytest.approx(right.objective, rel=1e-6)
    assert test.statistic == pytest.approx((right.objective - fit.objective) / fit.xi.var(ddof=0))


@pytest.mark.thorough
def test_a_restricted_elasticity_moves_with_the_variance():
    demand = blp.Demand("x + p", instruments=["w", "I(x^2)", "gh_quadratic(x, w)"], random="p")
    with quietly():
        fits = (
            model(panel(seed), demand=demand).fit(
                steps=1, starts=1, restrictions="mean(own_elasticity) == -2.75"
            )
            for seed in range(20)
        )
        fit = next(fit for fit in fits if fit.diagnostics["at_zero"])

        def elasticity(beta, variance):
            params = fit.params.to_dict() | {"beta[p]": beta, "sigma[p]": variance**0.5}
            return model(fit.data, demand=demand).evaluate(params).own_elasticities().mean()

        beta, step = fit.params["beta[p]"], 1e-5
        by_beta = elasticity(beta + step, 0) - elasticity(beta, 0)
        by_variance = elasticity(beta, step) - elasticity(beta, 0)
    expected = abs(by_variance / by_beta) * fit.taste_covariance().std_errors.iloc[0]
    assert fit.std_errors["beta[p]"] == pytest.approx(expected, rel=1e-3)


def test_a_likelihood_has_no_error_for_it():
    demand = blp.Demand("x + p", instruments="w", random="x")
    noise = 0.3 * np.random.default_rng(99).normal(size=300)
    with quietly():
        samples = (panel(seed).head(300).assign(w=lambda d: d.w + noise) for seed in range(9))
        fits = (model(sample, demand=demand).fit_likelihood(starts=1) for sample in samples)
        fit = next(fit for fit in fits if abs(fit.params["sigma[x]"]) < 1e-4)
    assert list(fit.std_errors.index[fit.std_errors.isna()]) == ["sigma[x]"]
    assert [concern[:17] for concern in fit.concerns] == ["At zero: sigma[x]"]
