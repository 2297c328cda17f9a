"""A counterfactual continues the observed prices, or says that it cannot."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from analysis.mixture import Mixture
from analysis.simulated import Simulated
from numpy.testing import assert_allclose, assert_array_equal
from support import model_from, products, quietly

import mpecblp as blp
from mpecblp.analysis import equilibrium
from mpecblp.api.demand_concerns import of_demand
from mpecblp.cli import main

ALL = [0, 1, 2]
LIKERS = {"slopes": (-3.0, -0.6, 0.05), "weights": (0.99, 0.0096, 0.0004), "dearest": 2.5}


@pytest.fixture(scope="module")
def turning():
    """The observed prices are an equilibrium, but in some markets its branch is short."""
    return Mixture(markets=14)


@pytest.fixture(scope="module")
def saddled():
    return Mixture(slopes=(-3.0, -0.4), weights=(0.998, 0.002), dearest=3.2, markets=14)


@pytest.fixture(scope="module")
def failing():
    """The same with a few buyers who like higher prices, so that a jump leads nowhere."""
    return Mixture(markets=14, **LIKERS)


def said(call):
    """The result, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        return call(), "\n".join(str(each.message) for each in told)


def merged(market, **more):
    return market.branch(owners=np.ones(market.owners.shape), **more)


@pytest.mark.parametrize(
    ("change", "oracle"),
    [
        ({"merge": ALL}, merged),
        pytest.param(
            {"unit_tax": 0.5}, lambda m: m.branch(m.costs + 0.5), marks=pytest.mark.thorough
        ),
        pytest.param(
            {"merge": ALL, "observed_conduct": "cournot"},
            lambda m: merged(m, cournot=True),
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_the_branch_is_that_of_many_small_steps(turning, change, oracle):
    after, told = said(lambda: turning.fit.counterfactual(**change))
    expected = [oracle(market) for market in turning.markets]
    ends = np.array([prices is None for prices in expected])
    assert 0 < ends.sum() < 5
    assert_array_equal(after.status["ending"], np.where(ends, "distant", "equilibrium"))
    assert_array_equal(after.status["continues_observed"], ~ends)
    assert f"In {ends.sum()} of 14 markets, that equilibrium ends" in told
    assert "that equilibrium ends" in str(after.table())
    for market, prices in zip(turning.markets, expected, strict=True):
        if prices is not None:
            assert_allclose(after.prices[market.index], prices, rtol=1e-9)


def test_firms_at_no_maximum_are_counted_everywhere(saddled):
    fit = saddled.fit
    failing = saddled.failing_firms()
    count = f"not a maximum of profit for {failing.sum()} of 42 firms"
    assert failing.sum() > 2
    state = fit._state
    concerns = {each.kind: each for each in of_demand(state.markets, state.params, state.delta)}
    assert count in concerns["not_profit_maximum"]
    assert "Bound the spread of its coefficient" in concerns["not_profit_maximum"]
    for call in (
        fit.costs,
        fit.markups,
        lambda: fit.pass_through(0),
        lambda: fit.upward_pricing_pressure([0, 1]),
        lambda: fit.required_efficiencies([0, 1]),
        lambda: fit.hypothetical_monopolist("f < 2"),
        lambda: fit.counterfactual(fixed_prices=True).summary(),
        fit.counterfactual,
    ):
        assert count in said(call)[1]
    with quietly():
        assert_array_equal(fit.counterfactual().status["observed_maximum"], failing == 0)


def test_a_small_change_moves_prices_little_even_from_a_saddle(saddled):
    after, told = said(lambda: saddled.fit.counterfactual(unit_tax=1e-5))
    assert "meet only the first-order conditions" in told
    assert_array_equal(after.status["ending"] == "stationary", saddled.failing_firms() > 0)
    for market in saddled.markets:
        expected = market.branch(market.costs + 1e-5, steps=1)
        assert_allclose(
            after.prices[market.index] - market.prices, expected - market.prices, 1e-5, 1e-12
        )


def test_start_prices_find_another_equilibrium_and_say_so(saddled, turning):
    after, told = said(lambda: saddled.fit.counterfactual(start_prices=3 * saddled.data.p))
    distant = ~after.status["continues_observed"].to_numpy()
    assert distant[saddled.failing_firms() > 0].all()
    assert f"In {distant.sum()} of 14 markets, `start_prices` led to another" in told
    for market, is_distant in zip(saddled.markets, distant, strict=True):
        prices = after.prices[market.index].to_numpy()
        assert np.allclose(prices, market.prices) != is_distant
        assert_allclose(market.conditions(prices, market.costs, market.owners), 0, atol=1e-8)
    near = turning.fit.counterfactual(start_prices=0.95 * turning.data.p)
    assert_allclose(near.prices, turning.data.p, rtol=1e-10)


@pytest.mark.thorough
def test_markets_that_fail_can_be_skipped(failing, tmp_path):
    fit = failing.fit
    ends = np.array([merged(market) is None for market in failing.markets])
    names = ", ".join(map(str, np.flatnonzero(ends)))
    assert 0 < ends.sum() <= 5
    with pytest.raises(blp.ConvergenceError, match=f'market {names}:.*"skip".*"-lognormal"'):
        fit.counterfactual(merge=ALL)
    after, told = said(lambda: fit.counterfactual(merge=ALL, failures="skip"))
    assert f"skipped. No equilibrium was found in market {names}:" in told
    assert_array_equal(after.status["solved"], ~ends)
    with quietly():
        others = fit.counterfactual(merge=ALL, where=f"t in {np.flatnonzero(~ends).tolist()}")
        pd.testing.assert_series_equal(after.prices, others.prices)
        pd.testing.assert_series_equal(
            after.compensating_variation(), others.compensating_variation()
        )
        for table in ("overall", "by_firm", "by_market"):
            pd.testing.assert_frame_equal(*(getattr(x.summary(), table) for x in (after, others)))
        after.report(tmp_path / "report.html")
        assert f"no equilibrium in {names}" in str(after.table())
    assert f"no equilibrium in {names}" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(blp.InputError, match="`failures` cannot be 'ignore'"):
        fit.counterfactual(failures="ignore")


def test_skipping_with_exit_entry_taxes_and_profit_weights(failing):
    data = failing.data
    entrants = data[data.j == 0].assign(j=9, f=7, s=np.nan).rename(index=lambda k: k + 1000)
    changed = pd.concat([data[data.j != 4], entrants]).assign(c=0.8)
    changed.loc[changed.j != 9, "c"] = np.nan
    change = {"costs": "c", "ad_valorem_tax": 0.3, "ownership": {0: {1: 0.9}, 1: {0: 0.9, 7: 0.2}}}
    with quietly():
        after = failing.fit.counterfactual(changed, failures="skip", **change)
        solved = after.status.index[after.status["solved"]].tolist()
        others = failing.fit.counterfactual(changed, where=f"t in {solved}", **change)
        assert len(solved) < 14
        for measure in ("markups", "profits", "own_elasticities", "hhi"):
            pd.testing.assert_series_equal(*(getattr(x, measure)() for x in (after, others)))
        pd.testing.assert_frame_equal(after.summary().by_firm, others.summary().by_firm)


@pytest.mark.thorough
def test_skipping_with_costs_that_move_with_sales(failing):
    people = pd.DataFrame({"d": np.array(LIKERS["slopes"]) + 3, "mass": LIKERS["weights"]})
    demand = blp.Demand("p", instruments=["w", "I(w*w)"], demographics={"p": "d"})
    supply = blp.Supply("s", instruments=["w", "I(w*w)"])
    model = blp.Model(products(failing.data), demand, blp.Agents(people, weight="mass"), supply)
    with quietly():
        fit = model.evaluate(failing.truth | {"gamma[s]": 0.5})
        after = fit.counterfactual(merge=ALL, failures="skip")
        costs = after.costs()
    solved = after.status["solved"]
    assert 0 < solved.sum() < 14
    for market in np.array(failing.markets)[solved]:
        prices = after.prices[market.index].to_numpy()
        rise = market.demand(prices)[0] - market.demand(market.prices)[0]
        assert_allclose(costs[market.index], market.costs + 0.5 * rise, rtol=1e-9)
        assert_allclose(market.conditions(prices, market.costs + 0.5 * rise, 1), 0, atol=1e-8)


def test_the_command_skips_markets(failing, tmp_path, capsys):
    failing.data.to_csv(tmp_path / "d.csv", index=False)
    people = {"d": np.array(LIKERS["slopes"]) + 3, "mass": LIKERS["weights"]}
    pd.DataFrame(people).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "m.toml").write_text(
        """
        products = { data = "d.csv", market = "t", share = "s", price = "p", firm = "f" }
        demand = { linear = "p", instruments = ["w", "I(w*w)"], demographics = { p = "d" } }
        agents = { data = "a.csv", weight = "mass" }
        fit = { fixed = { "beta[p]" = -3, "pi[p,d]" = 1 } }
        counterfactual = { merge = [0, 1, 2] }
        """
    )
    command = ["counterfactual", str(tmp_path / "m.toml"), "--json"]
    assert main(command) == 3
    assert main([*command, "--failures", "skip"]) == 0
    found = json.loads(capsys.readouterr().out)
    solved = [name for name, row in found["status"].items() if row["solved"]]
    assert solved == list(found["by_market"])
    assert 0 < len(solved) < 14


def changes_to(data):
    entrant = data[data.j == data.j.max()].assign(j=-1, f=9, s=np.nan).set_axis([10**6])
    shuffled = pd.concat([data[data.j % 7 != 1], entrant]).sample(frac=1, random_state=0)
    return [
        {"merge": [0, 1], "ad_valorem_tax": 0.4},
        {"data": shuffled.assign(x=shuffled.x * (1 + shuffled.f))},
        {
            "data": data.assign(p=data.p * np.where(data.f == 0, 1.3, 1)),
            "fixed_prices": data.f == 0,
        },
        {"conduct": "monopoly", "xi": data.xi - 9},
    ]


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ([4, 9, 9, 20], {"price": "log(p)"}),
        pytest.param([6, 210, 300], {"rho": 0.6}, marks=pytest.mark.thorough),
    ],
)
def test_continuation_alone_reaches_the_prices_of_the_iteration(monkeypatch, sizes, options):
    world = Simulated(sizes, **options)
    fit = world.model.evaluate(world.truth)
    changes = changes_to(world.data)
    if max(sizes) < 50:
        tiers = blp.Conduct(retailer="h", integrated=[(0, 1)])
        changes += [{"conduct": "cournot"}, {"observed_conduct": tiers, "cost_factor": 1.1}]
    with quietly():
        expected = [fit.counterfactual(**change).prices for change in changes]
        monkeypatch.setattr(equilibrium, "has_no_turn", lambda *given: given[-1] & False)
        for change, prices in zip(changes, expected, strict=True):
            after = fit.counterfactual(**change)
            assert after.status["continues_observed"].all()
            assert_allclose(after.prices, prices, rtol=1e-9)


def test_utility_in_the_square_of_the_price():
    """The iteration overshoots without end. Σ_k∈f η_k s_k + 1/(α p_j) = η_j at the solution."""
    names = {"market": "market_ids", "share": "shares", "price": "prices", "firm": "firm_ids"}
    demand = blp.Demand(
        "0 + I(prices**2 / 2)", instruments="demand_instruments*", absorb="product_ids"
    )
    with quietly():
        fit = blp.Model(blp.Products("example:nevo_products", **names), demand).fit(steps=1)
        after = fit.counterfactual(merge=[1, 2])
        margins = after.prices - fit.costs()
    data = fit.data
    owners = [data["market_ids"], data["firm_ids"].replace(2, 1)]
    profits = (margins * after.shares).groupby(owners).transform("sum")
    assert_allclose(margins, profits - 1 / (fit.params.iloc[0] * after.prices), rtol=1e-9)
    assert (after.status["ending"] == "equilibrium").all()


@pytest.mark.thorough
def test_one_market_of_nevos_merger_jumps():
    """In 2,000 steps of the profit weight, Newton's method loses C43Q2 at 0.4495."""
    fit = model_from("nevo.toml").fit(method="nfxp", steps=1, starts=1)
    with pytest.warns(blp.ModelWarning, match="1 of 94 markets.*C43Q2"):
        status = fit.counterfactual(merge=[1, 2]).status
    assert 0.43 < status.loc["C43Q2", "reached"] < 0.4495
    weights = {1: {2: 0.44}, 2: {1: 0.44}}
    assert fit.counterfactual(ownership=weights).status["continues_observed"].all()


def normal_price_coefficient(logit, sigma, size):
    demand = blp.Demand("x + p", instruments=["w", "v"], random="p")
    model = blp.Model(products(logit.sold()), demand, blp.Agents(rule="gauss_hermite", size=size))
    return model.evaluate({"beta[p]": -1.5, "sigma[p]": sigma})


def test_far_nodes_that_buy_nothing_raise_no_doubt(logit):
    far, near = (normal_price_coefficient(logit, 0.19, size) for size in (61, 15))
    state = far._state
    assert state.liking_price().all()
    assert not list(of_demand(state.markets, state.params, state.delta))
    for change in ({"merge": [0, 1]}, {"remove": "j == 0"}):
        tables = (fit.counterfactual(**change).summary().by_market for fit in (far, near))
        pd.testing.assert_frame_equal(*tables, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("miss", [0.0, -1e-15, 1e-9])
@pytest.mark.parametrize("place", [-1, -5])
def test_a_node_without_a_slope_does_not_decide_the_surplus(logit, miss, place):
    node = np.polynomial.hermite_e.hermegauss(31)[0][place]
    on_it, beside = (normal_price_coefficient(logit, 1.5 / node * (1 + miss), n) for n in (31, 40))
    assert_allclose(on_it.consumer_surplus(), beside.consumer_surplus(), rtol=1e-3)
    losses = (
        fit.counterfactual(remove="j == 0").compensating_variation() for fit in (on_it, beside)
    )
    assert_allclose(*losses, rtol=1e-3)


def test_a_change_in_prices_is_valued_exactly_for_every_agent():
    world = Mixture(slopes=(-3.0, -0.1, 0.0, 0.1), weights=(0.85, 0.05, 0.05, 0.05))
    dearer = world.data.assign(p=1.2 * world.data.p)
    with quietly():
        found = world.fit.counterfactual(dearer, fixed_prices=True).compensating_variation()
    nodes, weights = np.polynomial.legendre.leggauss(20)
    for market, paid in zip(world.markets, found, strict=True):
        demands = [market.demand(market.prices * (1.1 + 0.1 * node))[0] for node in nodes]
        assert paid == pytest.approx(weights @ demands @ market.prices * 0.1, rel=1e-9)
    told = said(world.fit.consumer_surplus)[1]
    assert re.search(r"up to \d+\.\d% of the surplus is that of agents who like", told)
