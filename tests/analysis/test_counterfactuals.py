import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support import TRUTH, World, products, quietly

import mpecblp as blp

COSTS = {"gamma[1]": 0.3, "gamma[w]": 0.5, "gamma[v]": 0.4}
WORLDS = {
    "plain": {"truth": TRUTH | COSTS, "supply": blp.Supply("w + v", costs="log")},
    "nested": {"truth": TRUTH | COSTS | {"rho": 0.5}, "nest": "h", "supply": blp.Supply("w + v")},
    "log price": {
        "truth": {
            "beta[1]": 0.0,
            "beta[x]": 1.0,
            "beta[log(p)]": -4.0,
            "sigma[x]": 1.0,
            "sigma[log(p)]": 0.3,
        }
        | COSTS,
        "linear": "x + log(p)",
        "random": ["x", "log(p)"],
        "supply": blp.Supply("w + v", costs="log"),
    },
}


@pytest.fixture(scope="module", params=WORLDS)
def world(request):
    return World(markets=10, **WORLDS[request.param])


@pytest.fixture(scope="module")
def plain():
    return World(markets=10, **WORLDS["plain"])


def close(a, b, tolerance=1e-9):
    np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def test_simulated_errors_are_recovered(world):
    fit = world.model().evaluate(world.truth)
    close(fit.xi, world.data["xi"])
    close(fit.omega, world.data["omega"])


def test_nothing_changed_gives_the_data_back(world):
    fit = world.model().evaluate(world.truth)
    for after in (
        fit.counterfactual(),
        fit.counterfactual(world.data),
        fit.counterfactual(fit.data),
    ):
        close(after.prices, world.data.p, 1e-11)
        close(after.shares, world.data.s, 1e-11)
        assert after.prices.index.equals(world.data.index)


def test_changes_agree_with_simulating_the_changed_world(world):
    """Characteristics and cost shifters change, a nest and a market go, and a product enters."""
    data = world.data
    entrant = (
        data[data.t == 2]
        .head(1)
        .assign(j=99, f=9, x=0.5, xi=0.0, omega=0.0, p=np.nan, s=np.nan)
        .set_axis([1000])
    )
    changed = pd.concat([data[(data.h != "b") & (data.t != 0)], entrant])
    changed = changed.assign(
        x=changed.x + 0.3 * (changed.f == 1), w=changed.w * 1.2, f=changed.f.replace(3, 2)
    )
    after = world.model().evaluate(world.truth).counterfactual(changed)
    with quietly():
        parts = products(changed.fillna({"p": 1.0})), world.demand, world.agents, world.supply
        expected = blp.simulate(*parts, params=world.truth, xi="xi", omega="omega")
    close(after.prices, expected.p)
    close(after.shares, expected.s)
    summary = after.summary()
    close(summary.by_market["share_before"], data[data.t != 0].groupby("t").s.sum())
    assert summary.by_firm.loc[9, "share_before"] == 0 < summary.by_firm.loc[9, "share_after"]


def test_taxed_prices_maximise_each_firms_profit(world):
    fit, data = world.model().evaluate(world.truth), world.data[world.data.t == 1]
    taxes = {"unit_tax": 0.2 * (data.h == "a"), "ad_valorem_tax": 0.05 * data.j}
    held = data.f == 2
    assert held.sum() == 2
    after = fit.counterfactual(data, fixed_prices=held, **taxes)
    close(after.prices[held], data.p[held])
    own, costs = (data.f == data.f[~held].iloc[0]).to_numpy(), fit.costs()[data.index]

    def loss(prices):
        p = after.prices.copy()
        p[own] = prices
        shares = fit.counterfactual(data.assign(p=p), fixed_prices=True).shares
        return -np.log(
            ((p / (1 + taxes["ad_valorem_tax"]) - taxes["unit_tax"] - costs) * shares)[own].sum()
        )

    close(
        minimize(loss, after.prices[own] * 1.01, jac="3-point", tol=1e-7).x, after.prices[own], 1e-4
    )
    close(after.profits()[own].sum(), np.exp(-loss(after.prices[own])))


def test_pass_through_is_the_derivative_of_prices(world):
    fit, data = world.model().evaluate(world.truth), world.data[world.data.t == 1]
    bump = pd.Series(1e-5 * np.eye(len(data))[0], data.index)
    up, down = (fit.counterfactual(data, unit_tax=sign * bump).prices for sign in (1, -1))
    close(fit.pass_through(1).iloc[:, 0], (up - down) / 2e-5, 1e-6)


def test_upward_pricing_pressure(plain):
    fit, data = plain.model().evaluate(plain.truth), plain.data[plain.data.t == 1]
    partners = np.add.outer(data.f.to_numpy(), data.f.to_numpy()) == 1
    expected = (fit.diversion_ratios(1).to_numpy() * partners) @ (data.p - fit.costs()[data.index])
    close(fit.upward_pricing_pressure([0, 1])[data.index], expected)


def test_full_profit_weights_are_a_merger(plain):
    fit = plain.model().evaluate(plain.truth)
    close(
        fit.counterfactual(ownership={0: {1: 1}, 1: {0: 1}}).prices,
        fit.counterfactual(merge=[0, 1]).prices,
    )


def test_an_entrant_takes_the_absorbed_effect_of_its_product():
    world = World({k: v for k, v in TRUTH.items() if k != "beta[1]"}, absorb="j", markets=10)
    fit, data = world.model().evaluate(world.truth), world.data
    absent = next(j for j in range(14) if j not in data.j[data.t == 0].to_numpy())
    entrant = data[data.t == 0].head(1).assign(j=absent).set_axis([1000])
    after = fit.counterfactual(pd.concat([data, entrant]), fixed_prices=True)
    shocks = pd.concat([data.xi, pd.Series({1000: fit.absorbed_effects()["j"][absent]})])
    expected = blp.simulate(
        products(pd.concat([data, entrant])),
        world.demand,
        world.agents,
        params=world.truth,
        xi=shocks,
    )
    close(after.shares, expected.s)
    unknown = pd.concat([data, entrant.assign(j=99)])
    with pytest.raises(blp.InputError, match="row 1000.*give it in `xi`"):
        fit.counterfactual(unknown, fixed_prices=True)
    with pytest.raises(blp.InputError, match="row 1000.*needs a cost"):
        fit.counterfactual(unknown, xi=pd.Series({1000: 0.0}))
    with quietly():
        after = fit.counterfactual(unknown, xi=pd.Series({1000: 0.0}), costs=pd.Series({1000: 1.0}))
        costs = pd.concat([fit.costs(), pd.Series({1000: 1.0})])
        parts = products(unknown), world.demand, world.agents
        xi = pd.concat([data.xi, pd.Series({1000: 0.0})])
        expected = blp.simulate(*parts, params=world.truth, xi=xi, costs=costs)
    close(after.prices, expected.p)


@pytest.mark.thorough
def test_agents_who_like_higher_prices():
    world = World(TRUTH | {"sigma[p]": 0.75}, markets=10)
    fit = world.model().evaluate(world.truth)
    with pytest.raises(
        blp.ConvergenceError,
        match=r"found in market \d.*agents with [\d.]+% of the weight like higher prices",
    ):
        fit.counterfactual(merge=[0, 1, 2, 3])
    with pytest.warns(blp.ModelWarning, match="like higher prices"):
        fit.consumer_surplus()


def test_mistakes_are_named(plain):
    fit = plain.model().evaluate(plain.truth)
    with pytest.warns(blp.ModelWarning, match="firms set it anew"):
        fit.counterfactual(plain.data.assign(p=plain.data.p * 2))
    with pytest.raises(blp.InputError, match="firm 7"):
        fit.counterfactual(merge=[0, 7])
    with pytest.raises(blp.InputError, match="no market 50"):
        fit.counterfactual(plain.data.assign(t=plain.data.t.replace(1, 50)))
    with pytest.raises(blp.InputError, match="renumbered"):
        plain.model(product=None).evaluate(plain.truth).counterfactual(
            plain.data.reset_index(drop=True)
        )


@pytest.mark.thorough
def test_summary_with_intervals():
    world = World(markets=30)
    with quietly():
        fit = world.model().fit(start=TRUTH)
        after = fit.counterfactual(merge=[0, 1])
        summary = after.summary(draws=12)
        by_hand = fit.bootstrap(
            lambda f: f.counterfactual(merge=[0, 1]).consumer_surplus() - f.consumer_surplus(),
            draws=12,
        )
    close(summary.by_market[["surplus_change_lower", "surplus_change_upper"]], by_hand.conf_int())
    close(
        summary.by_firm["price_change_pct"],
        (100 * (after.prices / world.data.p - 1)).groupby(world.data.f).mean(),
    )
    assert "By firm" in str(summary)


@pytest.mark.thorough
def test_a_merger_changes_owners_and_nothing_else(plain):
    data = plain.data.assign(brand=plain.data.f)
    fits = [
        blp.Model(
            products(data), blp.Demand(f"x + p + C({c})", nest=c, **plain.settings), plain.agents
        ).evaluate(TRUTH | {"rho": 0.2})
        for c in ("f", "brand")
    ]
    with quietly():
        expected = fits[1].counterfactual(data.assign(f=data.f.replace(2, 1)))
        for order in ([1, 2], [2, 1]):
            close(fits[0].counterfactual(merge=order).prices, expected.prices)
            close(fits[0].counterfactual(merge=order).hhi(), expected.hhi())
    with pytest.warns(blp.ModelWarning, match="also a term or the nest"):
        fits[0].counterfactual(data.assign(f=data.f.replace(2, 1)), fixed_prices=True)


def test_a_merger_does_not_guess_at_profit_weights(plain):
    fit = plain.model(ownership={2: {3: 0.8}}).evaluate(plain.truth)
    with pytest.raises(blp.InputError, match="give `ownership`"):
        fit.counterfactual(merge=[1, 2])
    close(
        fit.counterfactual(merge=[2, 3]).prices,
        fit.counterfactual(merge=[3, 2], ownership={}).prices,
    )


def test_rows_are_matched_without_a_product_column(plain):
    data = plain.data.assign(q=100 * plain.data.s)
    fit = plain.model(data, product=None, share=None, quantity="q", market_size=100).evaluate(
        plain.truth
    )
    with pytest.raises(blp.InputError, match="renumbered"):
        fit.counterfactual(data.sort_values(["t", "x"]).reset_index(drop=True))
    repeated = plain.model(plain.data.set_axis([0] * len(data)), product=None).evaluate(plain.truth)
    close(
        repeated.counterfactual(merge=[0, 1]).prices, fit.counterfactual(data, merge=[0, 1]).prices
    )


def test_values_by_row_after_rows_were_dropped(plain):
    with quietly():
        fit = plain.model(
            plain.data.assign(z0=plain.data.z0.mask(plain.data.index % 9 == 0)), missing="drop"
        ).evaluate(plain.truth)
        taxes = [0.1 * plain.data.w, 0.1 * plain.data.w.to_numpy(), 0.1 * fit.data.w.to_numpy()]
        first, *rest = (fit.counterfactual(unit_tax=tax).prices for tax in taxes)
        with pytest.raises(blp.InputError, match="Start from fit.data"):
            fit.counterfactual(plain.data)
    close(rest, [first, first])


def test_surplus_needs_a_linear_price_even_with_one_product():
    world = World(markets=40, **WORLDS["log price"])
    with quietly():
        fit = world.model(world.data.groupby("t").head(1)).evaluate(world.truth)
    with pytest.raises(blp.InputError, match="must enter linearly"):
        fit.consumer_surplus()
