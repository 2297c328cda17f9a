"""No player can do better by direct maximisation of its own objective."""

import numpy as np
import pytest
from conduct.players import CONDUCTS, DEMANDS, PAIR, Industry
from numpy.testing import assert_allclose

import mpecblp as blp

QUICK = {
    "log price": [name for name in CONDUCTS if "one retailer" not in name],
    "budget": ["rivals", "cournot", "integrated", "bargaining"],
}
CASES = [
    pytest.param(demand, name, marks=[] if name in QUICK.get(demand, ()) else pytest.mark.slow)
    for demand in DEMANDS
    for name in CONDUCTS
]


def check(industry, outcome, prices, conduct, **changed):
    market = industry.market()
    wholesale = (
        outcome.margins()["wholesale"][market.index].to_numpy() if conduct.retailer else None
    )
    replies = market.best_replies(conduct, prices[market.index].to_numpy(), wholesale, **changed)
    assert len(replies) >= len(market.index)
    assert_allclose(replies, 1, atol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(("demand", "name"), CASES)
def test_simulation_costs_and_a_taxed_merger(demand, name):
    industry = Industry(conduct := CONDUCTS[name], **DEMANDS[demand])
    fit, market = industry.at_truth(), industry.market()
    assert_allclose(fit.costs(), industry.costs, atol=1e-9)
    assert_allclose(fit.omega, industry.data["omega"], atol=1e-9)
    check(industry, fit, industry.data["p"], conduct)
    after = fit.counterfactual(merge=[1, 2], ad_valorem_tax=0.25, unit_tax=0.1)
    changed = {"firms": np.minimum(market.firms, 1), "kept": 0.8, "costs": market.costs + 0.1}
    check(industry, after, after.prices, conduct, **changed)
    prices = after.prices[market.index].to_numpy()
    assert_allclose(after.quantities[market.index], market.sales(prices), rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("bargaining", [None, 0.5])
def test_a_vertical_merger(bargaining):
    before = blp.Conduct(retailer="r", bargaining=bargaining)
    industry = Industry(before)
    fit, data = industry.at_truth(supply=False), industry.data
    after = fit.counterfactual(observed_conduct=before, integrate=PAIR)
    joined = blp.Conduct(retailer="r", bargaining=bargaining, integrated=PAIR)
    check(industry, after, after.prices, joined)
    inside = (data["f"] == 0) & (data["r"] == "a")
    assert (after.margins()["wholesale"][inside] == 0).all()
    assert (after.prices < data["p"])[inside].all()  # one margin is gone
    summary = after.summary()
    tiers = (
        summary.by_firm["wholesale_profit_after"].sum(),
        summary.by_retailer["retail_profit_after"].sum(),
    )
    wholesale = after.margins()["wholesale"] @ after.shares / 2
    assert_allclose(tiers, [wholesale, after.profits().sum() / 2 - wholesale])
    assert_allclose(summary.all_firms["profit_after"], sum(tiers))

    def company(margins, shares):
        own = margins["wholesale"] * (data["f"] == 0) + margins["retail"] * (data["r"] == "a")
        return own @ shares / 2

    gain = company(after.margins(), after.shares) - company(fit.margins(conduct=before), data["s"])
    assert f"firm 0 and retailer a together changes by {gain:.4g}." in repr(after.table())


def test_an_integration_follows_its_firm_into_a_merger():
    industry = Industry(CONDUCTS["integrated"], random=False)
    fit, data = industry.at_truth(), industry.data
    expected = fit.counterfactual(merge=[0, 1]).prices
    renamed = data.assign(f=data["f"].replace(0, 1), r=data["r"].replace("a", "z"))
    assert_allclose(fit.counterfactual(renamed).prices, expected, rtol=1e-10)
    with pytest.raises(blp.InputError, match="integrated 0 is split among 1, 2"):
        fit.counterfactual(data.assign(f=data["f"].where(data["f"] > 0, 1 + data["t"])))


def test_a_change_of_conduct_keeps_the_costs():
    industry = Industry(blp.Conduct())
    fit = industry.at_truth(supply=False)
    assert_allclose(fit.counterfactual(conduct="competitive").prices, industry.costs, atol=1e-10)
    cartel = fit.counterfactual(conduct="monopoly")
    assert_allclose(cartel.prices, fit.counterfactual(merge=[0, 1, 2]).prices, rtol=1e-10)
    after = fit.counterfactual(conduct="cournot")
    check(industry, after, after.prices, blp.Conduct("cournot"))
    assert "Bertrand pricing before, and Cournot" in after.summary().notes[-1]
    same = fit.counterfactual(observed_conduct="cournot")
    assert_allclose(same.prices, industry.data["p"], rtol=1e-12)
    with pytest.warns(blp.ModelWarning, match="give it as `observed_conduct`"):
        fit.counterfactual(merge=[0, 1], conduct="cournot")


@pytest.mark.parametrize("name", ["rivals", "cournot", "integrated", "bargaining"])
def test_pass_through_and_required_efficiencies(name):
    industry = Industry(CONDUCTS[name], price="log(p)", expenditure=True)
    fit, rows = industry.at_truth(), industry.market().index
    step = 1e-4 * np.linspace(-1, 2, len(industry.costs))
    up, down = (fit.counterfactual(costs=industry.costs + h).prices[rows] for h in (step, -step))
    assert_allclose(fit.pass_through(0) @ step[rows], (up - down) / 2, rtol=1e-5, atol=1e-10)
    cuts = fit.required_efficiencies([1, 2])
    same = fit.counterfactual(merge=[1, 2], cost_factor=(1 - cuts).clip(0))
    assert cuts[industry.data["f"] > 0].between(1e-4, 1).all()
    assert_allclose(same.prices, industry.data["p"], rtol=1e-9)


@pytest.mark.thorough
def test_limits_in_which_two_conducts_are_one():
    fit = Industry(blp.Conduct(), nest=["h", "g"]).at_truth(supply=False)

    def margins(kind="bertrand", **more):
        return fit._under(blp.Conduct(kind, **more))._costs_and_margins()[1]

    assert_allclose(margins("cournot", rivals=1), margins("monopoly"), rtol=1e-11)
    assert_allclose(margins(rivals=1), margins("monopoly"), rtol=1e-11)
    assert_allclose(margins("competitive", retailer="f"), margins(), rtol=1e-11)
    assert_allclose(margins(retailer=True, integrated=[0, 1, 2]), margins("monopoly"), rtol=1e-11)
    assert_allclose(margins(retailer="f", bargaining=0.5), 2 * margins(), rtol=1e-11)


@pytest.mark.thorough
def test_cournot_with_rising_marginal_costs():
    industry = Industry(blp.Conduct())
    supply = blp.Supply("w + s", instruments=["x", "sum_rivals(x)"], conduct="cournot")
    truth = {k: v for k, v in industry.truth.items() if k != "gamma[v]"}
    for slope in (1.5, -0.2):
        parts = industry.demand, industry.agents, supply
        params = truth | {"gamma[s]": slope}
        data = blp.simulate(
            industry.products(industry.data), *parts, params=params, xi="xi", omega=0
        )
        market, rising = industry.market(), 0.6 + 0.6 * data["w"] + slope * data["s"]
        costs, prices = rising[market.index].to_numpy(), data["p"][market.index].to_numpy()
        assert_allclose(market.best_replies(supply.conduct, prices, costs=costs), 1, atol=1e-7)


def test_cournot_where_hardly_anyone_stays_outside():
    industry = Industry(blp.Conduct("cournot"), nest="h")
    after = industry.at_truth().counterfactual(xi=industry.data["xi"] + 12)
    again = blp.Model(
        industry.products(industry.data.assign(p=after.prices, s=after.shares)),
        blp.Demand("x + p", endogenous=[], random=["x", "p"], nest="h"),
        industry.agents,
    ).evaluate({k: v for k, v in industry.truth.items() if "gamma" not in k})
    assert after.prices.min() > 3
    assert_allclose(again.costs(conduct="cournot"), industry.costs, atol=1e-8)
