"""What absorbed effects carry into a counterfactual, and what measures cannot see."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import products, quietly

import mpecblp as blp

AGENTS = blp.Agents(rule="gauss_hermite", size=6)
INSTRUMENTS = ["w", "v", "I(w*sugar)"]


def fixed(fit, data, **options):
    return fit.counterfactual(data, fixed_prices=True, **options).shares


def at(data, truth, linear, **demand):
    model = blp.Model(products(data), blp.Demand(linear, instruments=INSTRUMENTS, **demand), AGENTS)
    return model.evaluate({k: v for k, v in truth.items() if k in model.labels})


@pytest.mark.parametrize(
    ("effects", "unit"), [({"absorb": "j"}, 1e-7), ({"linear": "p + C(j)"}, 1)]
)
def test_a_swallowed_taste_is_recovered(logit, effects, unit):
    data = logit.data.query("t > 0 or j < 7")
    data = data.assign(sugar=unit * data.sugar)
    truth = {"beta[p]": -1, "sigma[sugar]": 0.6 / unit}
    demand = blp.Demand("p + sugar", instruments=INSTRUMENTS, random="sugar")
    whole = truth | {"beta[1]": 3, "beta[sugar]": -1 / unit}
    xi = data.xi - data.groupby("j").xi.transform("mean")
    data = blp.simulate(products(data), demand, AGENTS, params=whole, xi=xi)
    right = at(data, whole, "p + sugar", random="sugar")
    fit = at(data, truth, **{"linear": "p", "random": "sugar"} | effects)
    halved = data.assign(sugar=data.sugar.where(data.j != 6, data.sugar / 2))
    entrant = data[data.j == 7].head(1).assign(t=0).set_axis([999])
    measures = [
        lambda f: f.own_elasticities(wrt="sugar"),
        lambda f: f.elasticities(3, wrt="sugar"),
        lambda f: f.diversion_ratios(3, wrt="sugar"),
        lambda f: f.aggregate_elasticities(wrt="sugar"),
        lambda f: f.counterfactual(halved).prices,
        lambda f: f.counterfactual(merge=[0, 1]).own_elasticities(wrt="sugar"),
        lambda f: fixed(f, pd.concat([data, entrant.assign(sugar=unit)])),
    ]
    for measure in measures:
        with pytest.warns(blp.ModelWarning, match=r"swallow the mean taste for sugar \(-1"):
            found = measure(fit)
        assert_allclose(found, measure(right), rtol=1e-8)
    entered = pd.concat([data, entrant])  # the same sugar as elsewhere needs no taste
    assert_allclose(fixed(fit, entered), fixed(right, entered), rtol=1e-8)
    assert_allclose(fit.markups(), right.markups())


def test_a_swallowed_factor_of_an_interaction(logit):
    data = logit.sold(extra=logit.data.sugar * (0.3 * logit.data.x - 1))
    fit = logit.fit(data, "x + p + sugar:x", absorb="j")
    taste = np.polyfit(data.sugar, fit.absorbed_effects()["j"][data.j], 1)[0]
    with pytest.warns(blp.ModelWarning, match="mean taste for sugar"):
        found = fit.own_elasticities(wrt="sugar")
    assert_allclose(
        found, (taste + fit.params["beta[sugar:x]"] * data.x) * data.sugar * (1 - data.s)
    )


def test_a_taste_that_cannot_be_recovered_is_named(logit):
    data = logit.sold(logit.data.assign(p=2 + logit.data.sugar))
    with quietly():  # an instrument is built from sugar, and so from this price
        fit = at(data, {"sigma[p]": 0.2}, "x", random="p", absorb="j")
    calls = [fit.own_elasticities, fit.aggregate_elasticities, fit.markups, fit.consumer_surplus]
    for call in [
        *calls,
        lambda: fit.pass_through(0),
        lambda: fixed(fit, data.assign(p=data.p + 1)),
    ]:
        with pytest.warns(blp.ModelWarning) as said:
            call()
        assert any("any mean taste for p," in str(warning.message) for warning in said)
    data = logit.sold()
    fit = logit.fit(data, absorb="j")
    columns = list(fit.data)
    with pytest.warns(blp.ModelWarning, match="any mean taste for sugar"):
        fixed(fit, data.assign(sugar=data.sugar / 2))
    fit.counterfactual(data.assign(sugar=data.sugar / 10, xi=0), unit_tax="sugar")
    assert list(fit.data) == columns


def test_a_changed_level_takes_that_levels_effect(logit):
    data = logit.data.assign(g=logit.data.j % 3)
    data = logit.sold(data, 0.4 * data.g)
    absorbed = logit.fit(data, absorb="g", supply=blp.Supply("w", absorb="g"))
    effects, moved = absorbed.absorbed_effects()["g"], data.assign(g=data.g.where(data.j != 0, 2))
    delta = absorbed.delta + (effects[2] - effects[0]) * (data.j == 0)
    assert_allclose(fixed(absorbed, moved), logit.shares(data, delta))
    rest = (absorbed.costs() - absorbed.params["gamma[w]"] * data.w).groupby(data.g).mean()
    costs = absorbed.costs() + (rest[2] - rest[0]) * (data.j == 0)
    assert_allclose(absorbed.counterfactual(moved).costs(), costs)
    with pytest.raises(blp.InputError, match="not estimated: give it in `xi`"):
        fixed(absorbed, data.assign(g=data.g.replace(1, 9)))


def test_a_product_that_is_sold_keeps_its_firm_effect(logit):
    data = logit.sold(extra=0.3 * logit.data.f)
    fit = logit.fit(data, absorb="f")
    after = fit.counterfactual(data.assign(f=data.f.replace(1, 0)))
    assert_allclose(after.prices, fit.counterfactual(merge=[0, 1]).prices)


@pytest.mark.parametrize("absorb", [["j", "t"], ["t", "j"]])
def test_an_entrant_does_not_depend_on_the_order_of_effects(logit, absorb):
    data = logit.sold(logit.data.query("t < 8"), 0.1 * logit.data.t[:64])
    fit = logit.fit(data, absorb=absorb)
    slopes = fit.params.to_numpy()
    by_market = (fit.delta - data[["x", "p"]] @ slopes).groupby(data.t).mean()
    new = pd.concat([data, data.head(1).assign(j=99).set_axis([999])])
    with quietly():
        found = fixed(fit, new, xi=pd.Series({999: 3.0}))
    own = new.loc[999, ["x", "p"]] @ slopes + 3.0 + by_market[0] - by_market.mean()
    assert_allclose(found, logit.shares(new, pd.concat([fit.delta, pd.Series({999: own})])))
    with pytest.warns(blp.ModelWarning, match="must include the constant"):
        fixed(fit, new, xi=pd.Series({999: 0.0}))


def test_an_entrant_between_disconnected_parts_has_no_effect(logit):
    data = logit.sold(logit.data.query("t < 10 and (t < 5) == (j < 4) and (t > 0 or j > 0)"))
    fit, entrant = logit.fit(data, absorb=["j", "t"]), data.head(1).set_axis([999])
    with pytest.raises(blp.InputError, match="row 999.*not identified"):
        fixed(fit, pd.concat([data, entrant.assign(j=6)]))
    new = pd.concat([data, entrant.assign(j=0)])
    dummies = pd.get_dummies(new[["j", "t"]].astype(str), dtype=float)
    linear = new[["x", "p"]] @ fit.params.to_numpy()
    effects = np.linalg.lstsq(dummies[:-1], fit.delta - linear[:-1])[0]
    delta = pd.concat([fit.delta, (linear + dummies @ effects)[-1:]])
    assert_allclose(fixed(fit, new), logit.shares(new, delta))


@pytest.mark.parametrize("term", ["log(s/sg)", "s", "within", "log(units)"])
def test_a_demand_term_in_sales_is_not_ignored(logit, term):
    data = logit.sold()
    data["sg"], data["units"] = data.groupby(["t", "f"]).s.transform("sum"), data.s * (data.t + 9)
    data["within"] = np.log(data.s / data.sg).astype("float32")
    with quietly():
        fit = at(data, {"beta[p]": -1.5, f"beta[{term}]": 0.3}, f"x + p + {term}")
    calls = [fit.own_elasticities, fit.median_diversion_ratios, fit.aggregate_elasticities]
    calls.append(lambda: fit.upward_pricing_pressure([0, 1]))
    for call in [*calls, fit.markups, fit.consumer_surplus, fit.counterfactual]:
        with pytest.warns(blp.ModelWarning, match="built from sales.*nest="):
            call()


def test_a_count_of_rivals_is_not_a_term_in_sales(logit):
    data = logit.sold().assign(crowding=np.log(1 / 2) - np.log(2) * (logit.data.j < 4))
    fit = logit.fit(data, "x + p + crowding")
    assert_allclose(fit.own_elasticities(), fit.params["beta[p]"] * data.p * (1 - data.s))


def test_a_cost_term_in_sales_is_not_ignored(logit):
    data = logit.sold().assign(sold=lambda d: 1000 * d.s)  # which a counterfactual cannot move
    with quietly():
        fit = logit.fit(data, supply=blp.Supply("w + log(sold)", instruments=["x", "v"]))
    own = data.groupby(["t", "f"]).s.transform("sum")
    assert_allclose(fit.costs(), data.p + 1 / (fit.params["beta[p]"] * (1 - own)))
    for call in (lambda: fit.pass_through(0), lambda: fit.counterfactual(merge=[0, 1])):
        with pytest.warns(blp.ModelWarning, match=r"cost term log\(sold\)"):
            call()
    fit.counterfactual(merge=[0, 1], constant_costs=True)


@pytest.mark.parametrize(
    ("mean", "demand", "advice"),
    [
        (0.5, {}, "wrong sign: check the price's instruments.$"),
        (0.5, {"random": "p"}, "For most agents the price coefficient has the wrong sign"),
        (-0.5, {"random": "p"}, '"-lognormal" price coefficient rules'),
        (-1.0, {"random": "p", "distributions": {"p": "lognormal"}}, "is positive"),
    ],
)
def test_advice_on_rising_demand_fits_the_model(logit, mean, demand, advice):
    fit = at(logit.sold(), {"beta[p]": mean, "sigma[p]": 0.2}, "x + p", **demand)
    with pytest.warns(blp.ModelWarning, match=advice):
        fit.consumer_surplus()
    with pytest.raises(blp.ConvergenceError, match=advice):
        fit.counterfactual(fit.data.query("t == 0"), unit_tax=50)


def test_an_entrants_cost_does_not_depend_on_the_unit_of_price(logit):
    data, found = logit.sold(logit.data.query("t > 0 or j < 7")), []
    for unit in (1.0, 1000.0):
        scaled = data.assign(p=unit * (data.p - 2.3))
        parts = blp.Demand("x + p", instruments="w"), None, blp.Supply("w", absorb="j", costs="log")
        entrant = scaled[scaled.j == 7].head(1).assign(t=0).set_axis([999])
        with quietly():
            fit = blp.Model(products(scaled), *parts).evaluate(
                {"beta[p]": -0.8 / unit, "gamma[w]": 1}
            )
            assert (fit.costs() < 0).any()
            found.append(fit.counterfactual(pd.concat([scaled, entrant])).costs() / unit)
    assert_allclose(*found, rtol=1e-7)
