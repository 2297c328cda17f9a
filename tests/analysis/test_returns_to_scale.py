"""Costs that move with sales, against each firm's own maximisation under a closed-form cost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support import frames, quietly

import mpecblp as blp

DATA = frames(8)[0].assign(size=500.0)
ROLES = {
    "market": "t",
    "quantity": "q",
    "market_size": "size",
    "price": "p",
    "product": "j",
    "firm": "f",
}
DEMAND = blp.Demand("x + p", instruments=["w", "v"])
SUPPLY = blp.Supply("w + log(q)", instruments=["x", "v"], costs="log")


def at_truth(power):
    truth = {"beta[1]": 2, "beta[x]": 1, "beta[p]": -2, "gamma[1]": -3 * power, "gamma[w]": 0.5}
    truth["gamma[log(q)]"] = power
    data = blp.simulate(
        blp.Products(DATA, **ROLES), DEMAND, None, SUPPLY, params=truth, xi="xi", omega_sd=0.1
    )
    return data, blp.Model(blp.Products(data, **ROLES), DEMAND, None, SUPPLY).evaluate(truth)


def profits(rows, prices, power, saving=1.0):
    """By potential buyer. Marginal cost is a·q^power, so variable cost is q·mc/(1 + power)."""
    odds = np.exp(2 + rows.x - 2 * prices + rows.xi)
    q = 500 * odds / (1 + odds.sum())
    marginal = saving * np.exp(0.5 * rows.w + rows.omega - 3 * power) * q**power
    return q * (prices - marginal / (1 + power)) / 500


def check_best_responses(rows, prices, power, saving=1.0):
    for own in (rows.f == f for f in rows.f.unique()):

        def loss(chosen, own=own):
            return -profits(
                rows, prices.mask(own, pd.Series(chosen, rows.index[own])), power, saving
            )[own].sum()

        best = optimize.minimize(loss, prices[own] * 1.02, method="BFGS", jac="3-point", tol=1e-12)
        assert_allclose(best.x, prices[own], rtol=2e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("power", [0.8, -0.1])
def test_simulation_mergers_and_profits(power):
    data, fit = at_truth(power)
    rows = data[data.t == 2]
    assert_allclose(fit.omega, data.omega, atol=1e-9)
    check_best_responses(rows, rows.p, power)
    assert_allclose(fit.profits()[rows.index], profits(rows, rows.p, power), rtol=1e-7)
    after = fit.counterfactual(merge=[0, 1], cost_factor=0.95)
    merged, prices = rows.assign(f=rows.f.replace(1, 0)), after.prices[rows.index]
    check_best_responses(merged, prices, power, 0.95)
    change = profits(rows, prices, power, 0.95).sum() - profits(rows, rows.p, power).sum()
    assert_allclose(after.summary().by_market.loc[2, "profit_change"], change, rtol=1e-6)
    held = fit.counterfactual(merge=[0, 1], constant_costs=True)
    assert_allclose(held.costs(), fit.costs(), rtol=1e-12)


@pytest.mark.thorough
def test_pass_through_an_entrant_and_a_larger_market():
    data, fit = at_truth(0.3)
    rows = data[data.t == 2]
    taxed = fit.counterfactual(rows, unit_tax=1e-5 * (rows.j == rows.j.iloc[0]))
    assert_allclose(fit.pass_through(2).iloc[:, 0], (taxed.prices - rows.p) / 1e-5, atol=1e-4)
    entered = pd.concat([rows, rows[:1].assign(j=99, xi=0.0, omega=0.0, q=np.nan).set_axis([999])])
    check_best_responses(entered, fit.counterfactual(entered).prices, 0.3)
    larger = fit.counterfactual(rows.assign(size=1000.0))
    assert_allclose(
        larger.costs(), fit.costs()[rows.index] * (larger.shares * 1000 / rows.q) ** 0.3
    )


@pytest.mark.thorough
def test_a_cost_term_can_be_declared_exogenous_or_not():
    data = at_truth(0.3)[0]
    for endogenous, expected in ((None, ["log(q)"]), ([], []), (["w"], ["w"])):
        supply = blp.Supply(
            "w + log(q)", instruments=["x", "v"], costs="log", endogenous=endogenous
        )
        with quietly():
            stages = (
                blp.Model(blp.Products(data, **ROLES), DEMAND, None, supply)
                .fit(starts=1)
                .first_stage()
            )
        assert [x.removesuffix(" in costs") for x in stages.index[1:]] == expected


def test_remove_takes_a_condition():
    data, fit = at_truth(0.3)
    gone = fit.counterfactual(remove="j == 3 and t < 4")
    assert gone.prices.equals(fit.counterfactual(data.query("not (j == 3 and t < 4)")).prices)
    for condition, cause in (("j == 77", "no row"), ("p > 0", "every row"), ("p", "true or false")):
        with pytest.raises(blp.InputError, match=cause):
            fit.counterfactual(remove=condition)


def test_remove_counts_a_market_that_it_empties_and_doubts_a_name_that_it_never_meets():
    data, fit = at_truth(0.3)
    after = fit.counterfactual(remove="t == 2")
    assert_allclose(after.consumer_surplus(), fit.consumer_surplus() * (np.arange(8) != 2))
    assert after.summary().by_market["surplus_change"][2] < 0
    with pytest.warns(blp.ModelWarning, match="'h' .* never holds 'A', which `remove` looks for"):
        blp.Model(blp.Products(data, **ROLES), DEMAND).fit().counterfactual(
            remove="h in ['a', 'A']"
        )


def test_a_computed_price_keeps_its_short_name_in_simulated_data():
    roles, demand = ROLES | {"price": "dollars / 1000"}, blp.Demand("price", instruments="w")
    truth = {"beta[1]": 2, "beta[price]": -2}
    data = blp.simulate(blp.Products(DATA, **roles), demand, params=truth, costs=1 + DATA.w, xi=0.0)
    assert_allclose(blp.Model(blp.Products(data, **roles), demand).fit().params, [2, -2])
