"""Weak identification against published figures, ivmodels and linearmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import METHODS, quietly

import mpecblp as blp
from mpecblp.inference.robust_tests import clr_pvalue
from mpecblp.inference.variances import bounded_interval

TERMS = ["hpwt", "air", "mpd", "space"]


@pytest.fixture(scope="module")
def cars():
    import pyblp

    data = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    data["y"] = np.log(data.shares / (1 - data.groupby("market_ids").shares.transform("sum")))
    return data


def logit(data, **more):
    names = {"market": "market_ids", "share": "shares", "price": "prices", **more}
    demand = blp.Demand(" + ".join([*TERMS, "prices"]), instruments="demand_instruments*")
    return blp.Model(blp.Products(data, **names), demand)


def test_sanderson_and_windmeijer_on_mroz():
    from linearmodels.datasets import mroz

    data = mroz.load().dropna(subset="lwage").reset_index()
    data["s"] = 1 / (1 + np.exp(-data.lwage))
    demand = blp.Demand(
        "educ + exper", instruments=["age", "kidslt6", "kidsge6"], endogenous=["educ", "exper"]
    )
    model = blp.Model(blp.Products(data, market="index", share="s"), demand)
    found = model.fit(steps=1, covariance="unadjusted").identification()
    assert_allclose(found.loc[["beta[educ]", "beta[exper]"], "F"], [6.69425, 81.81237], atol=1e-5)
    assert found["df"].tolist() == [2, 2]


@pytest.mark.parametrize(
    ("test", "oracle", "statistic"),
    [
        ("s", "anderson_rubin_test", 30.621633),
        ("k", "lagrange_multiplier_test", 0.923789),
        ("clr", "conditional_likelihood_ratio_test", 1.947571),
    ],
)
def test_the_three_tests_equal_ivmodels(cars, test, oracle, statistic):
    ivmodels_tests = pytest.importorskip("ivmodels.tests")

    fit = logit(cars).fit(steps=1, covariance="unadjusted")
    arrays = [cars.filter(like="demand_instr"), cars[["prices"]], cars.y]
    per = 8 if test == "s" else 1
    for value in (-0.2, -0.17, 0.15):
        found = fit.robust_test(f"beta[prices] == {value}", test=test)
        theirs = getattr(ivmodels_tests, oracle)(
            *(x.to_numpy() for x in arrays), np.array([value]), C=cars[TERMS].to_numpy()
        )
        assert_allclose([found.statistic / per, found.pvalue], theirs, rtol=1e-5, atol=1e-5)
    found = fit.robust_test("beta[prices] == -0.2", test=test)
    assert found.statistic / per == pytest.approx(statistic, abs=1e-6)


@pytest.mark.thorough
def test_sets_may_be_empty_or_in_pieces(cars):
    fit = logit(cars).fit(steps=1, covariance="unadjusted")
    assert fit.identification()["F"].item() * 8 == pytest.approx(383.1241, abs=1e-4)
    with pytest.warns(blp.ModelWarning):
        found = fit.robust_interval("beta[prices]", test="k")
    assert "moments are rejected" in found.concerns[0]
    assert "0.26252] is spurious" in found.concerns[1]
    assert_allclose(found.pieces, [(-0.296555, -0.174876), (0.108535, 0.262518)], atol=1e-6)
    assert 0.2 in found
    assert 0 not in found
    assert len(found.plot().axes[0].patches) == 2
    with pytest.warns(blp.ModelWarning, match="rejects every value"):
        empty = fit.robust_interval("beta[prices]", test="s")
    assert empty.pieces == []
    assert "empty" in str(empty)
    assert not empty.plot().axes[0].patches


def test_the_robust_statistics_at_two_stage_least_squares(cars):
    with quietly():
        fit = logit(cars, firm="firm_ids").fit(steps=1)
    here = [f"{label} == {value}" for label, value in fit.params.items()]
    found = [fit.robust_test(here, test=test).statistic for test in ("s", "k")]
    assert_allclose(found, [288.1337, 24.24266], rtol=3e-7)
    iia = fit.iia_test()
    assert (round(iia.statistic, 3), iia.df) == (191.349, 8)


@pytest.mark.parametrize("method", METHODS)
def test_continuous_updating_equals_linearmodels(cars, method):
    from linearmodels.iv import IVGMMCUE, IVLIML

    parts = cars.y, cars[TERMS].assign(one=1), cars.prices, cars.filter(like="demand_instr")
    fit, theirs = logit(cars).fit(steps="continuous", method=method), IVGMMCUE(*parts).fit()
    assert_allclose([fit.params["beta[prices]"], fit.objective], [-0.62602, 140.75842], atol=1e-5)
    assert fit.params["beta[prices]"] == pytest.approx(theirs.params["prices"], abs=1e-4)
    assert fit.hansen_test().statistic == pytest.approx(theirs.j_stat.stat, abs=1e-5)
    assert "continuously updated GMM" in str(fit)
    liml = logit(cars).fit(steps="continuous", weighting="unadjusted", method=method)
    assert liml.params["beta[prices]"] == pytest.approx(IVLIML(*parts).fit().params["prices"])
    assert liml.params["beta[prices]"] == pytest.approx(-0.226618, abs=1e-6)
    assert_allclose(logit(cars).fit_likelihood(method=method).params[:6], liml.params, rtol=1e-6)


def test_without_spare_instruments_the_iia_test_is_hansens(cars):
    demand = blp.Demand("hpwt + prices", instruments="gh_quadratic(hpwt, space)")
    products = blp.Products(cars, market="market_ids", share="shares", price="prices")
    with quietly():
        fit = blp.Model(products, demand).fit(steps=1, center=False)
    found = fit.iia_test()
    assert (found.name, found.df) == ("IIA (overidentification)", 1)
    assert found.statistic == pytest.approx(fit.hansen_test().statistic)
    with pytest.raises(blp.InputError, match="nothing to test"):
        fit.iia_test("hpwt")


@pytest.mark.parametrize(("strength", "moments"), [(0.0, 4), (3.0, 2), (12.0, 10), (1e5, 30)])
def test_the_conditional_pvalue_by_simulation(strength, moments):
    k = stats.chi2(1).rvs(400_000, random_state=0)
    rest = stats.chi2(moments - 1).rvs(len(k), random_state=99)
    clr = (k + rest - strength + np.sqrt((k + rest + strength) ** 2 - 4 * rest * strength)) / 2
    assert clr_pvalue(np.quantile(clr, 0.95), strength, moments) == pytest.approx(0.05, abs=2e-3)


def test_feldman_and_cousins_table():
    """Their table X, which has two decimals."""
    table = {-1.0: (0, 0.81), 0.0: (0, 1.64), 1.5: (0.22, 3.14), 2.0: (0.58, 3.64)}
    for x, ends in table.items():
        assert_allclose(bounded_interval(x, 0.9), ends, atol=0.006)
    assert_allclose(bounded_interval(8.0, 0.95), 8 + np.array([-1, 1]) * stats.norm.ppf(0.975))
