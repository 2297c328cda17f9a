"""Robust sets, conditional F and variances near zero, with random coefficients."""

import numpy as np
import pytest
from inference.test_boundary import DEMAND, NAMES, model, panel
from numpy.testing import assert_allclose
from scipy import stats
from support import TRUTH, World, quietly

import mpecblp as blp


def variance_slope(data):
    """Of δ at plain logit."""
    return data.x * ((data.s * data.x).groupby(data.t).transform("sum") - data.x / 2)


@pytest.fixture(scope="module")
def strong():
    return model(panel(1, sigma=1.0).head(600)).fit()


@pytest.fixture(scope="module")
def at_zero():
    with quietly():
        fits = (model(panel(seed)).fit(steps=1, covariance="unadjusted") for seed in range(20))
        return next(fit for fit in fits if fit.diagnostics["at_zero"])


@pytest.mark.thorough
@pytest.mark.parametrize("quantity", ["beta[p]", "sigma[x]", "mean(own_elasticity)"])
def test_under_strong_instruments_the_set_is_near_walds(strong, quantity):
    found = strong.robust_interval(quantity)
    (ends,) = found.pieces
    assert_allclose(ends, found.wald, atol=0.25 * (found.wald[1] - found.wald[0]))
    for end in ends:
        assert strong.robust_test(f"{quantity} == {end}").pvalue == pytest.approx(0.05, abs=2e-4)
    assert [concern.kind for concern in strong.concerns] == ["integration"]  # of its few nodes
    assert found.concerns == []


@pytest.mark.thorough
def test_an_expression_gives_the_set_of_its_parameter(strong):
    own, twice = (strong.robust_interval(text).pieces for text in ("beta[p]", "1 + 2 * beta[p]"))
    assert_allclose(twice, 1 + 2 * np.array(own), rtol=1e-4)


@pytest.mark.thorough
def test_a_restricted_fit_gives_the_set_of_a_fixed_one():
    built = model(panel(1, sigma=1.0).head(400))
    fits = built.fit(fixed={"sigma[x]": 1}), built.fit(restrictions="sigma[x] == 1")
    assert_allclose(*(fit.robust_interval("beta[p]").pieces for fit in fits), rtol=1e-4)
    with pytest.raises(blp.InputError, match="is fixed"):
        fits[0].robust_interval("sigma[x]")


@pytest.mark.thorough
def test_irrelevant_instruments_are_a_concern_and_give_an_unbounded_set(tmp_path):
    data = panel(1, sigma=1.0).head(400)
    data[["a", "b"]] = np.random.default_rng(3).normal(size=(400, 2))
    with pytest.warns(blp.ModelWarning, match=r"Weak identification.*sigma\[x\].*robust_interval"):
        fit = model(data, demand=blp.Demand("x + p", instruments=["w", "a", "b"], random="x")).fit()
    assert fit.identification()["F"].to_dict() == pytest.approx(fit.diagnostics["conditional_f"])
    assert fit.robust_interval("sigma[x]").pieces[-1][1] > 10
    with quietly():
        fit = blp.Model(
            blp.Products(data, **NAMES), blp.Demand("x + p", instruments=["a", "b"])
        ).fit()
    fit.save(tmp_path / "fit")
    pieces = blp.load(tmp_path / "fit").robust_interval("beta[p]").pieces
    assert (pieces[0][0], pieces[-1][1]) == (-np.inf, np.inf)


@pytest.mark.thorough
def test_at_zero_everything_is_a_linear_model_in_the_variance(at_zero):
    data = at_zero.data
    data = data.assign(slope=-variance_slope(data))
    demand = blp.Demand("x + p + slope", instruments=DEMAND.instruments, endogenous=["p", "slope"])
    with quietly():
        linear = blp.Model(blp.Products(data, **NAMES), demand).fit(
            steps=1, covariance="unadjusted"
        )
    assert_allclose(at_zero.identification()["F"], linear.identification()["F"], rtol=1e-4)
    row = at_zero.taste_variances().loc["var[x]"]
    assert row["unbounded"] == pytest.approx(linear.params["beta[slope]"], rel=1e-4)
    assert row["unbounded"] < 0 == row["lower"] < row["upper"]
    assert row["pvalue"] == pytest.approx(stats.norm.sf(row["unbounded"] / row["std_error"]))
    for test in ("s", "k", "clr"):
        ours, theirs = (
            fit.robust_test(f"{label} == 0", test=test).statistic
            for fit, label in ((at_zero, "sigma[x]"), (linear, "beta[slope]"))
        )
        assert ours == pytest.approx(theirs, rel=1e-3)
    assert at_zero.robust_interval("sigma[x]").pieces[0][0] == 0
    with quietly():
        efficient = model(at_zero.data).fit(weighting="unadjusted", covariance="unadjusted")
    hansen = linear.objective / efficient.xi.var(ddof=0)
    assert efficient.hansen_test().statistic == pytest.approx(hansen, rel=1e-4)
    assert hansen < efficient.objective


def test_away_from_zero_a_variance_has_walds_interval(strong):
    found = strong.taste_variances()[["lower", "upper"]]
    assert_allclose(found, strong.taste_covariance().conf_int(), rtol=1e-6)


def test_the_iia_test_rejects_only_random_tastes(strong, at_zero):
    assert strong.iia_test().pvalue < 1e-6 < 0.01 < at_zero.iia_test().pvalue


def test_no_statistic_depends_on_units_or_on_the_order_of_rows():
    data = panel(1, sigma=1.0).head(400)
    other = data.assign(x=data.x * 100, p=data.p * 1e4, w=data.w / 1e3).sample(
        frac=1, random_state=0
    )
    found = []
    for each, value in ((data, 0.9), (other, 0.009)):
        fit = model(each).fit(covariance="clustered")
        tests = fit.robust_test(f"sigma[x] == {value}"), fit.iia_test()
        found.append([*fit.identification()["F"], *(test.statistic for test in tests)])
    assert_allclose(*found, rtol=1e-4)


def test_absorbed_effects_agree_with_dummies():
    data, found = panel(1, sigma=1.0).head(400).assign(j=np.arange(400) % 10), []
    for linear, absorb in (("x + p + C(j)", ()), ("x + p", "j")):
        demand = blp.Demand(linear, instruments=DEMAND.instruments, random="x", absorb=absorb)
        fit = model(data, demand=demand).fit(steps=1, covariance="unadjusted")
        tests = fit.robust_test("sigma[x] == 0.9"), fit.iia_test()
        found.append([*fit.identification()["F"], *(test.statistic for test in tests)])
    assert_allclose(*found, rtol=1e-4)


def test_the_iia_test_does_not_depend_on_the_distribution_of_tastes():
    data, found = panel(2).head(400), []
    for shapes in ({}, {"p": "-lognormal"}, {"x": "lognormal"}):
        settings = {"instruments": ["w", "I(w^2)", "gh_quadratic(x)"], "random": ["x", "p"]}
        built = model(data, demand=blp.Demand("x + p", distributions=shapes, **settings))
        with quietly():
            found.append(built.evaluate(dict.fromkeys(built.labels, 0.1)).iia_test().statistic)
    assert_allclose(found, found[0], rtol=1e-6)


@pytest.mark.thorough
def test_a_diagonal_entry_of_zero_above_one_that_is_not():
    world = World(TRUTH | {"sigma[p,x]": 0.3}, markets=10, correlated=True)
    with quietly():
        fit = world.model().fit(start=world.truth, steps=1)
        at, beside = (fit.robust_test(f"sigma[x] == {x}", test="s") for x in (0, 1e-7))
    assert at.statistic == pytest.approx(beside.statistic, rel=1e-3)


def test_a_linear_models_rho_is_followed_far_out():
    data = World(markets=10).data.assign(a=lambda d: np.sin(1e3 * d.v) + 0.2 * (d.h == "a"))
    demand = blp.Demand("x + p", instruments=["v", "a"], nest="h")
    with quietly():
        fit = blp.Model(blp.Products(data, **NAMES), demand).fit()
        assert fit.robust_interval("rho").curve.index.min() < -200


def test_what_is_refused(strong):
    with quietly():
        bounded = model(strong.data).fit(bounds={"sigma[x]": (0, 0.5)})
    with pytest.raises(blp.InputError, match="bound other than zero"):
        bounded.taste_variances()
    short = model(strong.data, demand=blp.Demand("x + p", instruments="w", random="x"))
    with pytest.raises(blp.InputError, match="as many moments"):
        short.evaluate({"sigma[x]": 1}).robust_interval("beta[p]")
    with pytest.raises(blp.InputError, match="one equality"):
        strong.robust_test(["beta[p] == -1", "beta[x] == 0.5"], test="clr")
    with pytest.raises(blp.InputError, match="repeats"):
        strong.robust_test(["beta[p] == -1", "2 * beta[p] == -2"])
    with pytest.raises(blp.InputError, match="for each product"):
        strong.robust_interval("own_elasticity")
    with pytest.raises(blp.InputError, match="`test`"):
        strong.robust_interval("beta[p]", test="wald")
    with quietly():
        few = model(panel(1, sigma=1.0).head(50)).fit(steps=1, covariance="clustered")
    with pytest.raises(blp.InputError, match="5 clusters"):
        few.robust_interval("beta[p]")
