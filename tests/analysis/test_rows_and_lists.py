"""Options follow their products, whatever the order of rows and lists."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mpecblp as blp

RENUMBERED = {
    "sorted": lambda d: d.sort_values(["j", "t"], ignore_index=True),
    "by price": lambda d: d.sort_values("p", ignore_index=True),
    "exit": lambda d: d[d.j != 2].reset_index(drop=True),
    "late markets": lambda d: d[d.t > 12].reset_index(drop=True),
    "first markets sorted": lambda d: d[d.t < 6].sort_values("x", ignore_index=True),
}
OPTIONS = {
    "costs": lambda d: d.cost * np.where(d.f == 1, 0.9, 1.0),
    "xi": lambda d: 0.5 * d.error,
    "cost_factor": lambda d: 1 - 0.1 * (d.f == 1),
    "unit_tax": lambda d: 0.05 * d.p * (d.f == 2),
    "ad_valorem_tax": lambda d: 0.1 * (d.x > 0),
    "fixed_prices": lambda d: d.f == 0,
}


@pytest.fixture(scope="module")
def fit(logit):
    return logit.fit(logit.sold())


@pytest.fixture(scope="module")
def data(logit, fit):
    return logit.sold().assign(cost=fit.costs(), error=fit.xi)


@pytest.mark.parametrize(("option", "change"), list(itertools.product(OPTIONS, RENUMBERED))[::2])
def test_a_series_follows_its_products(fit, data, change, option):
    new, make = RENUMBERED[change](data), OPTIONS[option]
    right = fit.counterfactual(new, merge=[0, 1], **{option: make(new).to_numpy()}).prices
    keyed = make(data).set_axis(pd.MultiIndex.from_frame(data[["j", "t"]]))
    unnamed = keyed.swaplevel().rename_axis([None, None])
    for series in (make(data), make(new), keyed, unnamed):
        after = fit.counterfactual(
            new.drop(columns=["cost", "error"]), merge=[0, 1], **{option: series}
        )
        assert_allclose(after.prices, right, rtol=1e-12)


def test_a_series_of_some_rows_or_by_product(fit, data):
    new = RENUMBERED["by price"](data)
    right = fit.counterfactual(new, cost_factor=np.where(new.f == 1, 0.9, 1)).prices
    assert_allclose(fit.counterfactual(new, costs=0.9 * fit.costs()[data.f == 1]).prices, right)
    by_product = (1 - 0.1 * (data.f == 1)).groupby(data.j).first()
    assert_allclose(fit.counterfactual(new, cost_factor=by_product).prices, right)
    larger = new.assign(factor=1 - 0.1 * (new.f == 1))
    some = fit.counterfactual(new[new.t < 5], cost_factor=larger.factor).prices
    assert_allclose(some, right[new.t < 5])


def test_labels_that_could_mean_either_frame_are_doubted(fit, data):
    new, noise = RENUMBERED["sorted"](data), np.random.default_rng(1).random(len(data))
    with pytest.warns(blp.ModelWarning, match="renumbered.*`unit_tax`"):
        after = fit.counterfactual(new, unit_tax=pd.Series(noise))
    assert_allclose(after.prices, fit.counterfactual(new, unit_tax=noise).prices)
    with pytest.warns(blp.ModelWarning, match="renumbered"):  # firm 0 has the labels of firm 3
        fit.counterfactual(data[::-1].reset_index(drop=True), fixed_prices=data.f == 0)
    with pytest.warns(blp.ModelWarning, match="renumbered"):  # the first rows, or the cheapest
        fit.counterfactual(RENUMBERED["by price"](data), fixed_prices=pd.Series(data.index < 30))
    with pytest.warns(blp.ModelWarning, match="order of the fit's rows"):
        fit.counterfactual(new, costs=fit.costs().to_numpy())


def test_an_entrant_takes_no_value_of_another_row(fit, data):
    entrant = data.head(1).assign(j=99)
    new = pd.concat([data[data.j != 2], entrant], ignore_index=True)
    right = fit.counterfactual(new, costs=np.where(new.j == 99, 2.0, np.nan)).prices
    assert_allclose(fit.counterfactual(new, costs=pd.Series({len(new) - 1: 2.0})).prices, right)
    with pytest.raises(blp.InputError, match="entrant needs a cost"):
        fit.counterfactual(new, costs=fit.costs())
    shared = pd.concat([data, entrant])
    assert_allclose(
        fit.counterfactual(shared, xi=fit.xi, fixed_prices=True).shares,
        fit.counterfactual(shared, fixed_prices=True).shares,
    )
    with pytest.warns(blp.ModelWarning, match="label of its own"):
        fit.counterfactual(shared, costs=fit.costs())


def limits(after):
    return after.summary(draws=6).overall.filter(regex="_lower|_upper", axis=0).to_numpy()


def test_a_null_change_has_a_null_interval(fit, data):
    new = RENUMBERED["sorted"](data)
    for given in ({"costs": fit.costs()}, {"xi": fit.xi}, {"costs": "cost", "xi": "error"}):
        assert_allclose(limits(fit.counterfactual(new, **given)), np.zeros((12, 1)), atol=1e-10)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: {"costs": 0.98 * f.costs()},
        lambda f: {"costs": f.costs() * np.where(f.data.f == 1, 0.9, 1.0)},
        lambda f: {"costs": f.costs() - 0.1},
        lambda f: {"costs": 2.5},
        lambda f: {"xi": f.xi + 0.2 * (f.data.j == 3)},
        lambda f: {"xi": 0.0},
    ],
)
def test_given_values_move_with_each_draw(fit, change):
    found = fit.counterfactual(**change(fit)).summary(draws=4).by_market
    by_hand = fit.bootstrap(
        lambda f: f.counterfactual(**change(f)).consumer_surplus() - f.consumer_surplus(), draws=4
    )
    assert_allclose(found.filter(like="surplus_change_"), by_hand.conf_int(), atol=1e-11)


def logit_conditions(fit, data, after, weights):
    """1 + α(η_j − Σ_k O_jk s_k η_k − ...) for plain logit, with O by firm."""
    o = weights[np.ix_(data.f, data.f)] * np.equal.outer(*[data.t.to_numpy()] * 2)
    margins = (after.prices - fit.costs()).to_numpy()
    return 1 + fit.params["beta[p]"] * (margins - o @ (margins * after.shares.to_numpy()))


def test_mergers_do_not_depend_on_the_order_of_firms(logit, data):
    crossed = logit.fit(data, ownership={1: {3: 0.8}, 3: {1: 0.8}})
    everyone = {f: {g: 0.5 for g in range(4) if g != f} for f in range(4)}
    uniform, pairs = (
        logit.fit(data, ownership=everyone),
        np.kron([[1, 0.5], [0.5, 1]], np.ones((2, 2))),
    )
    for merge in ([[0, 1], [2, 3]], [[1, 0], [3, 2]], [[3, 2], [0, 1]]):
        with pytest.raises(blp.InputError, match="give `ownership`"):
            crossed.counterfactual(merge=merge)
        after = uniform.counterfactual(merge=merge)
        assert_allclose(logit_conditions(uniform, data, after, pairs), 0, atol=1e-9)
        for weights in (everyone, {0: {3: 0.5}, 2: {1: 0.5}}):
            after = crossed.counterfactual(merge=merge, ownership=weights)
            assert_allclose(logit_conditions(crossed, data, after, pairs), 0, atol=1e-9)
    three = crossed.counterfactual(merge=[0, 1, 3]).prices
    for merge in itertools.permutations([[0, 1], [3, 1]]):
        assert_allclose(crossed.counterfactual(merge=merge).prices, three)


def test_ownership_names_a_firm_that_is_gone(fit, data):
    right = fit.counterfactual(merge=[0, 1], ownership={0: {2: 0.5}}).prices
    bought = data.assign(f=data.f.replace(1, 0))
    assert_allclose(fit.counterfactual(bought, ownership={1: {2: 0.5}}).prices, right)
    left = data[data.f != 1]
    assert_allclose(
        fit.counterfactual(left, ownership={1: {2: 0.5}}).prices, fit.counterfactual(left).prices
    )
    with pytest.raises(blp.InputError, match="both 0.5 and 0.2.*`merge`"):
        fit.counterfactual(merge=[0, 1], ownership={0: {2: 0.5}, 1: {2: 0.2}})
    with pytest.raises(blp.InputError, match="firm 7, which has no product"):
        fit.counterfactual(ownership={7: {2: 0.5}})
