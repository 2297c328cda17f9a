"""Covariance restrictions and innovations, where the answer is known in closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import METHODS, World, check_derivatives, products, quietly

import mpecblp as blp
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import FitOptions


def panel(cities=40, years=6):
    rows = pd.MultiIndex.from_product([range(cities), range(2001, 2001 + years), range(4)])
    data = rows.to_frame(False, ["city", "year", "j"])
    data[["x", "w", "v"]] = np.random.default_rng(1).normal(size=(len(data), 3))
    return data.assign(
        f=data.j, p=3 + 0.3 * data.w + 0.1 * data.v, t=data.city * 10_000 + data.year
    )


@pytest.mark.parametrize("method", METHODS)
def test_uncorrelated_errors_identify_the_price_without_instruments(method):
    demand, supply = (
        blp.Demand("p", absorb="j"),
        blp.Supply("1", absorb="j", covariance_instruments="1"),
    )
    costs = 3 + 0.3 * panel().w
    data = blp.simulate(
        products(panel()), demand, params={"beta[p]": -2}, xi=5 + 0.5 * panel().x, costs=costs
    )
    with quietly():
        fit = blp.Model(products(data), demand, None, supply).fit(method=method)
    # MacKay and Miller's quadratic: cov(δ − αp, p + 1/(α(1 − s))) = 0.
    outside = 1 - data.groupby("t").s.transform("sum")
    columns = pd.DataFrame({"delta": np.log(data.s / outside), "p": data.p, "m": 1 / (1 - data.s)})
    cov = (columns - columns.groupby(data.j).transform("mean")).cov()
    roots = np.roots([-cov.p.p, cov.delta.p - cov.p.m, cov.delta.m])
    assert_allclose(fit.params["beta[p]"], roots.min(), rtol=1e-8)
    assert abs(roots.min() + 2) < 3 * fit.std_errors["beta[p]"] < 0.3


TRUTH = {"beta[1]": 1.0, "beta[x]": 1.0, "beta[p]": -1.0, "phi[xi]": 0.7}
LAGGED = blp.Demand("x + p", instruments=["w", "lag(x, p, s)"], moments="innovations")
ROLES = {"market": ["city", "year"], "period": "year"}
DATA = blp.simulate(products(panel(), **ROLES), LAGGED, params=TRUTH, xi_sd=0.3)


@pytest.mark.parametrize("method", METHODS)
def test_innovations_recover_phi_however_the_panel_is_written(method):
    fit = blp.Model(products(DATA, **ROLES), LAGGED).fit(method=method)
    assert ((fit.params - pd.Series(TRUTH)).abs() < 3 * fit.std_errors).all()
    assert fit.std_errors["phi[xi]"] < 0.1
    assert fit.wald_test("phi[xi] == 0").pvalue < 1e-6
    shuffled = DATA.sample(frac=1, random_state=0).assign(when=lambda d: d.year.map("{}q1".format))
    other = blp.Model(products(shuffled, period="when", series="city"), LAGGED).fit(method=method)
    assert_allclose(other.params, fit.params, atol=1e-7)


def test_a_gap_in_a_series_or_in_the_periods_is_no_lag():
    def lagged(data):
        z = blp.Model(
            products(data, **ROLES), blp.Demand("p", instruments="lag(x)")
        )._prepared.problem
        return z.markets.by_row((z.equations[0].z @ z.equations[0].factor)[:, -1], "")

    holed = DATA[(DATA.year != 2003) | (DATA.j != 0)]
    before = holed.assign(year=holed.year - 1).merge(holed, "left", ["city", "year", "j"])
    assert_allclose(lagged(holed), before.x_y.fillna(0), atol=1e-12)
    with pytest.warns(blp.ModelWarning, match="skips after 2002"):
        assert_allclose(lagged(DATA[DATA.year != 2003])[DATA.year == 2004], 0, atol=1e-12)


@pytest.mark.parametrize(
    "more",
    [
        {"covariance_instruments": ["1", "x"], "absorb": "j"},
        {"moments": "differenced", "cross_lags": True},
    ],
)
def test_the_programs_derivatives(more):
    lags = "moments" in more
    demand = blp.Demand(
        "x + p", instruments="w", random="x", more_moments={"innovations": "lag(x)"} if lags else {}
    )
    supply = blp.Supply("0 + w", instruments="x", costs="log", **more)
    model = blp.Model(products(DATA[DATA.city < 3], **ROLES), demand, blp.Agents(size=8), supply)
    estimator = Estimator(model._prepared.problem, FitOptions(), Runtime())
    values = np.where(np.array(model.labels) == "beta[p]", -1.0, 0.3)
    point = estimator.first_point(values, weighting.two_stage_weight(estimator.problem) / 100)
    check_derivatives(
        point.criterion.program(), point.criterion.lifted(point)[0], np.random.default_rng(0)
    )


@pytest.mark.thorough
def test_evaluate_estimates_what_is_left_out():
    model = blp.Model(products(DATA, **ROLES), LAGGED)
    fit = model.fit(steps=1)
    assert_allclose(
        model.evaluate({"phi[xi]": fit.params["phi[xi]"]}).params, fit.params, atol=1e-7
    )


def test_what_cannot_work():
    def built(roles=ROLES, supply=None, data=DATA, **demand):
        settings = {"instruments": ["w", "lag(x)"], "moments": "innovations"} | demand
        return blp.Model(products(data, **roles), blp.Demand("x + p", **settings), None, supply)

    months = DATA.assign(year=DATA.year.map(dict(enumerate("JFMAYN", 2001))))
    for call, cause in (
        (lambda: built({}), r"Products\(period="),
        (lambda: built({"period": "year"}), r"Products\(series="),
        (lambda: built(absorb="j"), "cannot be combined with `absorb`"),
        (lambda: built(moments="differenced"), r"Differencing removes beta\[1\]"),
        (lambda: built(more_moments={"innovations": "w"}), "leave them out"),
        (lambda: built(instruments="lag(x, -1)"), "whole number from 1 to 100"),
        (lambda: built(data=months), "order of the periods"),
        (lambda: built(data=DATA[DATA.year == 2001]), "none has a lag"),
        (
            lambda: built(supply=blp.Supply("w", covariance_instruments="1")),
            "`covariance_instruments`",
        ),
        (lambda: built().fit(optimal_instruments=True), "`optimal_instruments` cannot"),
        (lambda: built().fit_likelihood(), "innovations"),
    ):
        with pytest.raises(blp.InputError, match=cause):
            call()


@pytest.mark.parametrize(
    "written",
    [
        lambda k: f"t{k}",
        lambda k: f"{2001 + (k + 1) // 4}q{(k + 1) % 4 + 1}",
        lambda k: f"{2001 + (k + 9) // 12}-{(k + 9) % 12 + 1:02}",
        lambda k: f"{2001 + (k + 49) // 52}w{(k + 49) % 52 + 1}",
        lambda k: pd.Timestamp("2001-01-31") + pd.offsets.MonthEnd(k),
        lambda k: f"2001-{k + 1:02}-01",
        lambda k: pd.Period("2001Q3") + k,
    ],
)
def test_a_skipped_period_is_seen_in_any_calendar(written):
    def lagged(data):
        table = products(data, period="when", series="city")
        z = blp.Model(table, blp.Demand("p", instruments="lag(x)"))._prepared.problem
        return z.markets.by_row((z.equations[0].z @ z.equations[0].factor)[:, -1], "").abs() > 1e-9

    data = DATA[DATA.city < 3].assign(when=lambda d: (d.year - 2001).map(written))
    assert lagged(data).equals(data.year > 2001)
    with pytest.warns(blp.ModelWarning, match="skips after"):
        found = lagged(data[data.year != 2003])
    assert set(data.year[found.index[found]]) == {2002, 2005, 2006}


def test_dummies_for_all_periods_are_one_too_many_and_give_what_one_fewer_does():
    def model(terms):
        return blp.Model(products(DATA, **ROLES), replace(LAGGED, linear=f"x + p + {terms}"))

    with pytest.warns(blp.ModelWarning, match="redundant in the rows with lags"):
        every = model("C(year)")
    with pytest.raises(blp.InputError, match="hold one by `fixed`"):
        every.fit()
    fit = every.fit(fixed={next(x for x in every.labels if "2002" in x): 0.0}, steps="iterate")
    fewer = model(" + ".join(f"I(year == {year})" for year in range(2003, 2007)))
    fewer = fewer.fit(steps="iterate")  # the first weights differ
    assert_allclose(fit.params[list(TRUTH)], fewer.params[list(TRUTH)], atol=1e-6)


def test_nests_with_innovations_need_no_inversion_and_take_restrictions():
    demand = replace(LAGGED, nest="g", instruments=[*LAGGED.instruments, "sum_rivals(x)"])
    rows = products(panel().eval("g = j % 2"), **ROLES)
    rows = products(blp.simulate(rows, demand, params=TRUTH | {"rho": 0.4}, xi_sd=0.3), **ROLES)
    model = blp.Model(rows, demand)
    fit = model.fit(steps=1)
    inverted = blp.Model(rows, replace(demand, random="x"), blp.Agents(size=2))
    other = inverted.fit(steps=1, starts=1, fixed={"sigma[x]": 0.0})
    assert_allclose(fit.params, other.params[fit.params.index], atol=1e-6)
    assert_allclose(fit.std_errors, other.std_errors[fit.params.index], rtol=1e-5)
    held = model.fit(steps=1, restrictions=["phi[xi] == 0.5"])
    assert_allclose(held.params, model.fit(steps=1, fixed={"phi[xi]": 0.5}).params, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_a_search_does_not_jump_to_the_root_with_rising_demand(method):
    data = blp.simulate(
        products(panel()),
        blp.Demand("p"),
        params={"beta[1]": 5, "beta[p]": -2},
        costs=3 + 0.3 * panel().w,
    )
    with quietly():
        model = blp.Model(
            products(data), blp.Demand("p"), None, blp.Supply("1", covariance_instruments="1")
        )
        ends = [
            model.fit(method=method, starts=1, start={"beta[p]": start}).params["beta[p]"]
            for start in (-0.01, -0.3, -30, -300)
        ]
    assert_allclose(ends, -2, atol=0.4)


def test_optimal_instruments_say_what_they_leave_to_the_covariance():
    demand = blp.Demand("p", absorb="j")
    data = blp.simulate(
        products(panel()),
        demand,
        params={"beta[p]": -2},
        xi=5 + 0.5 * panel().x,
        costs=3 + panel().w / 3,
    )
    with quietly():
        model = blp.Model(
            products(data), demand, None, blp.Supply("1", absorb="j", covariance_instruments="1")
        )
    with pytest.warns(blp.ModelWarning, match=r"optimal instrument for beta\[p\] adds nothing"):
        model.fit(optimal_instruments=True)


def test_more_moments_are_checked_as_instruments_are():
    data = World(markets=6).data
    data = data.assign(cents=100 * data["p"], logged=np.log(data["p"]))
    declared = products(data, price="cents / 100", period="t")

    def model(more):
        demand = blp.Demand(
            "x + I(cents / 100)",
            instruments="w",
            moments="innovations",
            more_moments={"levels": more},
        )
        return blp.Model(declared, demand)

    with pytest.raises(blp.InputError, match="cents"):
        model("I((cents / 100)^2)")
    with pytest.warns(blp.ModelWarning, match="instrument logged is treated as exogenous"):
        model("logged")
