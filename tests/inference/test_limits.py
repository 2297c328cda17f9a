"""Tests, intervals and restrictions at the edge of the parameters: σ near zero, and ρ below it."""

import numpy as np
import pandas as pd
import pytest
from support import quietly

import mpecblp as blp
from mpecblp.api.prior_conflict import _lift

NAMES = {"market": "t", "share": "s", "price": "p", "firm": "firm"}
AGENTS = blp.Agents(rule="gauss_hermite", size=7)
RANDOM = blp.Demand("x + p", instruments=["w", "I(x^2)", "gh_quadratic(x)"], random="x")
NESTED = blp.Demand("x + p", instruments=["w", "sum_nest(1, x, w)"], nest="g")


def characteristics(seed):
    rng = np.random.default_rng(seed)
    t = np.repeat(np.arange(80), rng.integers(5, 12, 80))
    data = pd.DataFrame({"t": t, "firm": np.arange(len(t)) % 4, "g": rng.integers(3, size=len(t))})
    data["x"] = rng.normal(size=len(t)) * rng.uniform(0.4, 1.5, 80)[t]
    data["w"] = rng.normal(size=len(t))
    data["xi"] = 0.3 * rng.normal(size=len(t))
    data["p"] = 3 + 0.5 * data.w + 0.5 * data.xi
    data["delta"] = 1 + data.x - data.p + data.xi
    return data


def nested(rho):
    """Nested logit in closed form. The tests need no ρ that maximises utility."""
    data = characteristics(0)
    odds = np.exp(data.delta / (1 - rho))
    total = odds.groupby([data.t, data.g]).transform("sum")
    weight = odds / total * total ** (1 - rho)
    data["s"] = weight / (1 + weight.groupby(data.t).transform("sum"))
    return data


def mean_elasticity(data, price, rho):
    within = data.s / data.groupby(["t", "g"]).s.transform("sum")
    return (price * data.p * ((1 - rho * within) / (1 - rho) - data.s)).mean()


def logit_model(seed):
    return blp.Model(blp.Products(logit(seed), **NAMES), RANDOM, AGENTS)


def logit(seed):
    data = characteristics(seed)
    odds = np.exp(data.delta)
    return data.assign(s=odds / (1 + odds.groupby(data.t).transform("sum")))


@pytest.fixture(scope="module")
def negative():
    data = nested(-0.3)
    model = blp.Model(blp.Products(data, **NAMES), NESTED)
    with quietly():
        return data, model, model.fit()


def test_economic_quantities_are_tested_at_a_negative_rho(negative):
    data, _, fit = negative
    point = fit.params[["beta[p]", "rho"]].to_numpy()
    assert point[1] < -0.2
    value = mean_elasticity(data, *point)
    slopes = [(mean_elasticity(data, *(point + h)) - value) / 1e-7 for h in 1e-7 * np.eye(2)]
    error = np.sqrt(slopes @ fit.cov.loc[["beta[p]", "rho"], ["beta[p]", "rho"]] @ slopes)
    hypothesis = f"mean(own_elasticity) == {value + 2 * error}"
    assert fit.wald_test(hypothesis).statistic == pytest.approx(4, rel=1e-4)
    for test in (fit.distance_test, fit.lm_test, fit.robust_test):
        assert test(hypothesis).statistic == pytest.approx(4, rel=0.2)
    with quietly():  # a few costs are negative
        markup = f"mean(markup) == {fit.markups().mean()}"
    assert fit.wald_test(markup).statistic < 1e-10


@pytest.mark.thorough
def test_their_intervals_lie_around_the_estimate(negative):
    _, _, fit = negative
    profile = fit.profile_interval("mean(own_elasticity)")
    (piece,) = fit.robust_interval("mean(own_elasticity)").pieces
    assert profile.estimate == pytest.approx(fit.own_elasticities().mean())
    width = profile.wald[1] - profile.wald[0]
    np.testing.assert_allclose([profile.lower, profile.upper], profile.wald, atol=width / 10)
    np.testing.assert_allclose(piece, profile.wald, atol=width / 5)


def test_a_slack_restriction_leaves_a_negative_rho_alone(negative):
    _, model, fit = negative
    with quietly():
        slack = model.fit(restrictions="own_elasticity <= 0", starts=1)
        bounded = model.fit(restrictions="own_elasticity <= 0", bounds={"rho": (0, 1)}, starts=1)
    np.testing.assert_allclose(slack.params, fit.params, rtol=1e-5)
    assert bounded.params["rho"] == pytest.approx(0, abs=1e-6)


def test_given_parameters_beyond_a_bound_are_tested_where_they_are(negative):
    demand = blp.Demand("x + p", instruments=NESTED.instruments, nest="g", random="x")
    model = blp.Model(blp.Products(negative[0], **NAMES), demand, AGENTS)
    given = model.evaluate({"rho": -0.2, "sigma[x]": 0.5})
    hypothesis = f"mean(own_elasticity) == {given.own_elasticities().mean()}"
    assert given.wald_test(hypothesis).statistic < 1e-10


def test_a_rho_above_one_has_no_elasticity_to_test():
    with quietly():
        fit = blp.Model(blp.Products(nested(1.5), **NAMES), NESTED).fit()
    with pytest.raises(blp.InputError, match=r"rho is 1\.\d+, and above 0\.999"):
        fit.wald_test("mean(own_elasticity) == -3")


@pytest.mark.thorough
def test_a_true_sigma_of_zero_is_seldom_rejected_and_never_in_silence():
    by_z = 0
    by_wald = 0
    with quietly():
        for seed in range(60):
            fit = logit_model(seed).fit(method="nfxp", starts=1)
            if fit.diagnostics["at_zero"]:
                continue
            variance = fit.taste_variances().iloc[0]
            test = fit.wald_test("sigma[x] == 0")
            assert test.statistic == pytest.approx((variance.estimate / variance.std_error) ** 2)
            by_wald += test.pvalue < 0.05
            if fit.conf_int().loc["sigma[x]"].prod() > 0 and variance.pvalue > 0.05:
                by_z += 1
                assert "at_zero" in [concern.kind for concern in fit.concerns]
    assert by_wald <= 4 <= by_z


@pytest.fixture(scope="module")
def vincent():
    return blp.Model(
        blp.Products("example:vincent_products", market="market", share="s", price="p"),
        blp.Demand("x1 + p", instruments=["w*", "gh_quadratic(x1)"], random="x1"),
        blp.Agents(rule="gauss_hermite", size=5),
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("label", "sign", "value"), [("beta[p]", "==", -1.6), ("beta[x1]", ">=", 3.5)]
)
def test_a_restriction_that_drives_sigma_to_zero_is_met(vincent, label, sign, value):
    with quietly():
        held = vincent.fit(fixed={label: value}, starts=1)
        restricted = vincent.fit(restrictions=f"{label} {sign} {value}", starts=1)
    assert held.diagnostics["at_zero"] == ["sigma[x1]"]
    np.testing.assert_allclose(restricted.params, held.params, atol=1e-5)
    assert restricted.objective == pytest.approx(held.objective, rel=1e-6)


@pytest.mark.thorough
def test_the_set_of_a_restricted_sigma_is_of_its_absolute_value(vincent):
    with quietly():
        restricted = vincent.fit(restrictions="beta[p] == -1.93", starts=1)
        held = vincent.fit(fixed={"beta[p]": -1.93}, starts=1)
        found, expected = (fit.robust_interval("sigma[x1]") for fit in (restricted, held))
    np.testing.assert_allclose(found.pieces, expected.pieces, rtol=1e-2)


@pytest.mark.thorough
def test_a_clr_set_holds_the_best_value_that_is_allowed():
    """These data want a negative variance, so that the test rejects every σ."""
    data = logit(0)
    odds = np.exp(data.delta - 0.2 * data.x**2)
    data["s"] = odds / (1 + odds.groupby(data.t).transform("sum"))
    model = blp.Model(blp.Products(data, **NAMES), RANDOM, AGENTS)
    for restrictions in (None, "beta[p] == -1"):
        with quietly():
            fit = model.fit(restrictions=restrictions, starts=1)
            assert fit.robust_test("sigma[x] == 0").pvalue < 0.01
            found = fit.robust_interval("sigma[x]")
        assert found.pieces[0][0] == 0 < found.pieces[0][1]
        assert any(x.kind == "robust_set" and "beyond a limit" in x for x in found.concerns)


@pytest.mark.thorough
@pytest.mark.parametrize("sigma", [0.0, 0.6])
def test_a_prior_that_invents_a_sigma_is_a_concern(sigma):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"t": np.arange(360) // 6, "p": rng.uniform(1, 9, 360)})
    data["xi"] = 0.4 * rng.normal(size=360)
    names = {"market": "t", "share": "s", "price": "p"}
    demand = blp.Demand("p", endogenous=[], instruments="I(p^2)", random="p")
    truth = {"beta[1]": 1, "beta[p]": -0.8, "sigma[p]": sigma}
    data = blp.simulate(blp.Products(data, **names), demand, AGENTS, params=truth, xi="xi")
    with quietly():
        posterior = blp.Model(blp.Products(data, **names), demand, AGENTS).sample(
            draws=200, chains=1
        )
    named = [x.kind for x in posterior.concerns if "keeps sigma[p] from zero" in x]
    assert named == ([] if sigma else ["prior_conflict"])


def test_a_likelihood_with_rho_at_zero_has_the_errors_of_one_that_holds_it_there():
    data = nested(-0.3)
    data["p"] += 0.01 * np.random.default_rng(1).normal(size=len(data))
    model = blp.Model(blp.Products(data, **NAMES), NESTED)
    with pytest.warns(blp.ModelWarning, match="A ρ is not negative by default"):
        fit = model.fit_likelihood()
    held = model.fit_likelihood(fixed={"rho": 0.0})
    assert [concern.kind for concern in fit.concerns] == ["at_bound"]
    assert np.isnan(fit.std_errors["rho"])
    np.testing.assert_allclose(fit.std_errors.drop("rho"), held.std_errors.drop("rho"), rtol=1e-5)


def test_a_chain_that_never_moved_owes_nothing_to_its_prior():
    stuck = [np.full(10, sigma) for sigma in np.linspace(0.1, 0.9, 17)]
    assert any(np.log(draws).std() > 0 for draws in stuck)
    assert [_lift(draws, 1.0) for draws in stuck] == [0.0] * len(stuck)
