import numpy as np
import pytest
from scipy import stats
from support import TRUTH, World, products, quietly

import mpecblp as blp


@pytest.fixture(scope="module")
def world():
    return World()


@pytest.fixture(scope="module")
def fit(world):
    return world.model().fit(start=TRUTH)


@pytest.fixture(scope="module")
def linear(world):
    return blp.Model(products(world.data), blp.Demand("x + p", instruments=["w", "v", "z3"]))


def close(a, b, tolerance=1e-7):
    np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def test_the_three_tests_coincide_in_the_linear_model(linear):
    fit, hypothesis = linear.fit(steps="iterate"), ["beta[x] == 1", "beta[p] + beta[1] == -2"]
    R = np.array([[0, 1, 0], [1, 0, 1]])
    gap = R @ fit.params - [1, -2]
    expected = gap @ np.linalg.solve(R @ fit.cov.to_numpy() @ R.T, gap)
    for test in (fit.wald_test(hypothesis), fit.distance_test(hypothesis), fit.lm_test(hypothesis)):
        close(test.statistic, expected, 1e-5)
        close(test.pvalue, stats.chi2.sf(expected, 2), 1e-5)


@pytest.mark.thorough
def test_the_three_tests_are_close_near_the_estimate(world, fit):
    value = fit.own_elasticities().mean() + 0.02
    hypothesis = f"mean(own_elasticity) == {value}"
    steps = np.diag(1e-3 * fit.std_errors)
    up, down = (
        [world.model().evaluate(fit.params + sign * h).own_elasticities().mean() for h in steps]
        for sign in (1, -1)
    )
    slope = np.subtract(up, down) / (2 * np.diag(steps))
    spread = np.sqrt(slope @ fit.cov.to_numpy() @ slope)
    close(fit.wald_test(hypothesis).statistic, (0.02 / spread) ** 2, 1e-5)
    for test in (fit.wald_test(hypothesis), fit.distance_test(hypothesis), fit.lm_test(hypothesis)):
        assert test.statistic == pytest.approx((0.02 / spread) ** 2, rel=0.25)
        assert test.df == 1


def test_hansens_j_after_one_step_is_sargans(world, linear):
    fit = linear.fit(steps=1, covariance="unadjusted")
    close(fit.hansen_test().statistic, fit.objective / fit.xi.var(ddof=0))
    close(linear.fit(steps=1).hansen_test().statistic, linear.fit().objective)
    assert fit.hansen_test().df == 2


def test_first_stage_f(world, linear):
    data = world.data.assign(one=1.0)
    small, large = (
        np.linalg.lstsq(data[c], data.p)[1].item()
        for c in (["one", "x"], ["one", "x", "w", "v", "z3"])
    )
    found = linear.fit(covariance="unadjusted").first_stage().loc["p"]
    close(found["F"], (small - large) / 3 / (large / (len(data) - 5)))
    close(found["partial_r2"], 1 - large / small)


@pytest.mark.parametrize("steps", [1, 2])
def test_the_profile_interval_is_walds_in_the_linear_model(linear, steps):
    fit = linear.fit(steps=steps)
    profile = fit.profile_interval("beta[p]", level=0.9)
    close([profile.lower, profile.upper], fit.conf_int(0.9).loc["beta[p]"])
    assert len(profile.plot().axes[0].lines) == 3


@pytest.mark.thorough
def test_profile_ends_are_where_the_distance_test_rejects(world):
    fit = world.model().fit(start=TRUTH, steps="iterate")
    for quantity in ("sigma[p]", "mean(markup)"):
        profile = fit.profile_interval(quantity)
        for end in (profile.lower, profile.upper):
            close(fit.distance_test(f"{quantity} == {end}").pvalue, 0.05, 1e-5)


@pytest.mark.thorough
def test_the_profile_is_finite_where_sigma_is_near_zero():
    world = World(TRUTH | {"sigma[p]": 0.0}, seed=3)
    with quietly():
        model = blp.Model(
            products(world.data), world.demand, blp.Agents(rule="gauss_hermite", size=5)
        )
        fit = model.fit(bounds={"sigma[p]": (0, None)})
        profile = fit.profile_interval("sigma[p]")
    assert profile.lower == pytest.approx(0, abs=1e-6)
    assert fit.params["sigma[p]"] < profile.upper < 2


@pytest.mark.parametrize("covariance", ["robust", "clustered", "unadjusted"])
def test_minimum_distance_is_gls_on_dummies(world, covariance):
    data = world.data.assign(size=world.data.j**0.5)
    options = {"steps": 1, "covariance": covariance, "start": {"sigma[x]": 1, "sigma[p]": 0.3}}
    absorbed, dummies = (
        blp.Model(
            products(data), blp.Demand(linear, absorb=absorb, **world.settings), world.agents
        ).fit(**options)
        for linear, absorb in (("x + p", "j"), ("0 + C(j) + x + p", []))
    )
    effects, V = dummies.params[:14].to_numpy(), dummies.cov.to_numpy()[:14, :14]
    close(absorbed.absorbed_effects()["j"], effects)
    X = np.c_[np.ones(14), np.arange(14) ** 0.5]
    cov = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    found = absorbed.minimum_distance("size")
    close(found.params, cov @ X.T @ np.linalg.solve(V, effects), 1e-6)
    close(found.cov, cov, 1e-6)
    with pytest.raises(blp.InputError, match="x varies within j"):
        absorbed.minimum_distance("x")


def test_the_bootstrap_of_parameters_has_their_covariance(linear):
    fit = linear.fit()
    found = fit.bootstrap(lambda f: f.params, draws=600, seed=1)
    np.testing.assert_allclose(found.std_errors, fit.std_errors, rtol=0.1)
    close(found.draws[:5], fit.bootstrap(lambda f: f.params, draws=5, seed=1).draws, 1e-14)


def test_the_integration_check_is_a_refit_with_more_draws(world):
    coarse, fine = (
        blp.Model(products(world.data), world.demand, blp.Agents(size=n)).fit(
            start=TRUTH | {"sigma[p]": 0.1}, fixed={"sigma[p]": 0.2}
        )
        for n in (32, 128)
    )
    found = coarse.check_integration()
    close(found["refit"], fine.params, 1e-6)
    close(
        found["change_in_std_errors"][:4],
        ((fine.params - coarse.params) / coarse.std_errors)[:4],
        1e-5,
    )


def test_degrees_of_freedom_count_the_hypothesis_alone(linear):
    fit = linear.fit(restrictions=f"beta[1] <= {linear.fit().params['beta[1]'] + 0.01}")
    assert fit.distance_test("beta[p] == -1.7").df == 1
    with pytest.raises(blp.InputError, match="already fixes"):
        linear.fit(fixed={"beta[x]": 1}).lm_test("beta[x] == 2")


def test_a_weight_from_the_start_does_not_pass_for_efficient(world, fit):
    rough = world.model().fit(steps=1, initial_update=True, start={"sigma[x]": 3, "sigma[p]": 1})
    assert rough.hansen_test().statistic == pytest.approx(fit.hansen_test().statistic, rel=0.3)


def test_too_few_clusters(world):
    data = world.data.assign(one=1)
    with pytest.raises(blp.InputError, match="only one cluster"):
        world.model(data, cluster="one").fit(steps=1, covariance="clustered")
    with pytest.warns(blp.ModelWarning, match="4 clusters for 5 parameters"):
        world.model(data, cluster="f").fit(steps=1, covariance="clustered")


def test_bootstrap_draws_of_rho_stay_below_one(world):
    model = blp.Model(products(world.data), blp.Demand("x + p", instruments="z*", nest="h"))
    assert (
        model.evaluate({"rho": 0.99})
        .bootstrap(lambda f: f.params["rho"], draws=20)
        .draws.max()
        .item()
        == 0.999
    )
