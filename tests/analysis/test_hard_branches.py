"""Markets in which the fixed-point iteration leaves the branch of the observed prices unseen."""

import numpy as np
import pandas as pd
import pytest
from analysis.mixture import Market
from numpy.testing import assert_allclose
from support import quietly

import mpecblp as blp

SLOPES = np.array([-4.0, -1.2, -0.25])
WEIGHTS = np.array([0.8, 0.17, 0.03])
FIRST = np.eye(4)[0]


def drawn(seed, markets, number):
    """One of many markets of four firms: its fit, and its rows with the mean utilities."""
    rng = np.random.default_rng(seed)
    prices = rng.uniform(1, 2.2, (markets, 4))[number]
    shares = rng.uniform(0.04, 0.2, (markets, 4))[number]
    data = pd.DataFrame({"p": prices, "s": shares, "f": range(4), "z": [1.0, 0, 2, 5]})
    model = blp.Model(
        blp.Products(data, share="s", price="p", firm="f"),
        blp.Demand("1", demographics={"p": "slope"}, instruments="z"),
        blp.Agents(pd.DataFrame({"slope": SLOPES, "mass": WEIGHTS}), weight="mass"),
    )
    with quietly():
        fit = model.evaluate({"pi[p,slope]": 1.0})
    return fit, data.assign(quality=fit.delta)


def after_quality_rises(rows, rise, steps=300):
    observed = Market(rows, SLOPES, WEIGHTS)
    prices = observed.prices
    for part in np.linspace(0, rise, steps + 1)[1:]:
        market = Market(rows.assign(p=prices, quality=rows.quality + part * FIRST), SLOPES, WEIGHTS)
        prices = market.branch(observed.costs, steps=2)
    return prices


@pytest.mark.thorough
@pytest.mark.parametrize(("number", "rise"), [(103, 0.9), (18, 1.5)])
def test_a_change_of_quality_is_made_little_by_little(number, rise):
    fit, rows = drawn(1, 150, number)
    after = fit.counterfactual(xi=fit.xi + rise * FIRST)
    assert after.status["continues_observed"].all()
    assert_allclose(after.prices, after_quality_rises(rows, rise), rtol=1e-6)


@pytest.mark.parametrize(("number", "rise"), [(578, 0.22), (1108, 0.3)])
def test_an_unstable_equilibrium_is_continued(number, rise):
    fit, rows = drawn(2, 1500, number)
    market = Market(rows, SLOPES, WEIGHTS)
    after = fit.counterfactual(cost_factor=1 + rise * FIRST)
    assert_allclose(after.prices, market.branch(market.costs * (1 + rise * FIRST), steps=300))


def test_plain_logit_never_jumps():
    rows = drawn(1, 150, 0)[1]
    model = blp.Model(
        blp.Products(rows, share="s", price="p", firm="f"), blp.Demand("p", endogenous=[])
    )
    with quietly():
        fit = model.evaluate({"beta[p]": -3.0})
    after = fit.counterfactual(costs=fit.costs() + 40)
    assert after.status["continues_observed"].all()
    assert_allclose(after.prices, fit.costs() + 40 + 1 / 3)
