"""Acceleration, threads and shared or lazy work change no answer."""

import numpy as np
import pandas as pd
import pytest
from analysis.simulated import Simulated
from numpy.testing import assert_allclose, assert_array_equal

import mpecblp as blp
from mpecblp.analysis import anderson, conditions, equilibrium, setting
from mpecblp.api import draws, fitting
from mpecblp.api.fit import Fit
from mpecblp.data.terms import Term

SIZES = [4, 9, 9, 9, 20, 20]


def counting(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or function(*given))
    return calls


@pytest.mark.parametrize("options", [{}, {"rho": 0.8}, {"price": "log(p)"}])
def test_acceleration_reaches_the_same_prices_sooner(monkeypatch, options):
    world = Simulated(SIZES, **options)
    calls = counting(monkeypatch, conditions.Conditions, "first_order")
    prices, steps = world.after(merge=[0, 1]).prices, len(calls)
    monkeypatch.setattr(equilibrium, "_NEAR", 0.0)
    assert_allclose(world.after(merge=[0, 1]).prices, prices, rtol=1e-11)
    assert steps < len(calls) - steps


def test_a_market_that_acceleration_loses_starts_again(monkeypatch):
    world = Simulated(SIZES)
    expected = world.after(merge=[0, 1]).prices

    def astray(self, x, step, allowed):
        return step + 1e9 * np.repeat(allowed & (self._sizes == 9), self._sizes)

    monkeypatch.setattr(anderson.Anderson, "move", astray)
    assert_allclose(world.after(merge=[0, 1]).prices, expected, rtol=1e-11)


@pytest.mark.thorough
def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(setting, "_THREADED_CELLS", 0)
    world = Simulated([*SIZES, 250], rho=0.5)
    assert_array_equal(*(world.after(n, merge=[0, 1]).prices for n in (1, 3)))
    fits = (world.model.evaluate(world.truth, threads=n) for n in (1, 3))
    assert_array_equal(*(fit.bootstrap(Fit.own_elasticities, draws=3).draws for fit in fits))


@pytest.mark.parametrize(
    ("factors", "expected"),
    [
        (("x", "log(w)"), True),
        (("p", "x"), True),
        (("I(-(p - w) / x * 2)",), True),
        (("p", "I(p + 1)"), False),
        (("I(p * p)",), False),
        (("I(x / p)",), False),
        (("I(p > 2)",), False),
        (("maximum(p, 2)",), False),
    ],
)
def test_which_terms_are_affine_in_the_price(factors, expected):
    table = Simulated(SIZES).model._prepared.problem.table
    assert setting.is_affine(Term("term", factors), table, "p") == expected


def test_pass_through_with_shares_of_very_different_sizes():
    data = Simulated([12, 12]).data.assign(xi=lambda frame: -7.0 * (frame.j % 12))
    names = {"market": "t", "share": "s", "price": "p", "firm": "f"}
    demand, truth = blp.Demand("p", instruments="z*"), {"beta[1]": 3, "beta[p]": -2}
    data = blp.simulate(blp.Products(data, **names), demand, params=truth, xi="xi", costs="w")
    fit = blp.Model(blp.Products(data, **names), demand).evaluate(truth)
    moved = (
        [fit.counterfactual(costs=data.w + h * (data.j == k)).prices[:12] for k in range(12)]
        for h in (1e-5, -1e-5)
    )
    assert_allclose(fit.pass_through(0), np.subtract(*moved).T / 2e-5, atol=1e-6)


def everything(fit):
    parts = [fit.params, fit.delta, fit.xi, fit.omega, fit.std_errors, fit.costs()]
    parts += [fit.own_elasticities(wrt="x"), fit.aggregate_elasticities(), fit.consumer_surplus()]
    parts += [fit.counterfactual(merge=[0, 1]).prices, pd.Series([fit.objective])]
    return np.concatenate(parts)


@pytest.mark.filterwarnings("ignore::mpecblp.ModelWarning")
@pytest.mark.parametrize("rho", [None, 0.9])
@pytest.mark.parametrize("steps", [300, 1])
def test_a_draw_is_the_model_evaluated_there(monkeypatch, rho, steps):
    monkeypatch.setattr(draws, "_STEPS", steps)  # with one, the large market starts again cold
    world = Simulated([*SIZES, 120], rho=rho)
    fit = world.model.evaluate(world.truth)
    near = draws.Draws(fit._fitted.prepared, fit._problem, fit._options, None, fit._state, 1)
    params = fit.params * (1 + 0.03 * np.random.default_rng(0).normal(size=len(fit.params)))
    expected = everything(world.model.evaluate(params))
    assert_allclose(everything(Fit(near.at(params.to_numpy()))), expected, rtol=1e-9, atol=1e-10)


def test_measures_of_a_draw_need_no_estimator(monkeypatch):
    world = Simulated(SIZES)
    fit, calls = world.model.evaluate(world.truth), counting(monkeypatch, fitting, "evaluate")
    fit.bootstrap(lambda drawn: drawn.own_elasticities() * drawn.params.sum(), draws=3)
    assert not calls
    fit.bootstrap(lambda drawn: drawn.objective + drawn.xi, draws=3)
    assert len(calls) == 3
