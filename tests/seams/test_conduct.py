"""A new conduct, as a rule and as a sum over agents: each product is priced on its own."""

from dataclasses import dataclass

import pytest
from numpy.testing import assert_allclose
from seams.plain import GMM, markets
from support import METHODS, World

import mpecblp as blp
from mpecblp.data import games
from mpecblp.economics.economy import Game
from mpecblp.economics.rules import MarginRule

TRUTH = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.5, "sigma[x]": 0.8}
TRUTH |= {"gamma[1]": 0.5, "gamma[w]": 1.0}
INSTRUMENTS = [f"z{k}" for k in (0, 1, 2, 5, 6, 9, 10, 12)]


@dataclass(frozen=True)
class AloneByRule(MarginRule):
    def margins(self, market):
        return -(market.responses * market.identity).inverse() @ market.quantities()

    def hessians(self, market, moved):
        return {"firms": market.responses * moved * market.identity}


@dataclass(frozen=True)
class AloneByGram(AloneByRule):
    def margins(self, market):
        own = market.responses * market.identity
        return -own.gram(own.column_sums().reciprocal()).inverse() @ market.quantities()


@dataclass(frozen=True)
class AloneBySums(Game):
    def marginal_profit(self, market):
        return market.bought + market.markup * market.slope * market.substitution.own()


def world_of(conduct="bertrand"):
    supply = blp.Supply("w", instruments=["x", "z2"], conduct=conduct)
    return World(TRUTH, supply, markets=8, instruments=INSTRUMENTS, random=["x"])


@pytest.mark.thorough
@pytest.mark.parametrize("game", [AloneByRule(), AloneByGram(), AloneBySums()])
def test_it_is_bertrand_among_firms_of_one_product(monkeypatch, game):
    def results(model):
        fits = [model.fit(method=method, steps=1, starts=1) for method in METHODS]
        after = fits[0].counterfactual(unit_tax=0.1, cost_factor=0.9)
        found = [x for fit in fits for x in (fit.params, fit.std_errors)]
        return [*found, fits[0].costs(), fits[0].pass_through(0), after.prices]

    with monkeypatch.context() as patch:
        patch.setattr(games, "game", lambda conduct: game)
        world = world_of()
        plugged = results(world.model())
    for found, expected in zip(plugged, results(world.model(firm="j")), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_a_weight_on_rivals_meets_the_plain_conditions():
    world = world_of(blp.Conduct(rivals=0.4))
    fit = world.model().fit(steps=1, starts=1)
    plain = GMM(world, fit, rivals=0.4)
    plain.check(fit, plain.first_weight())
    weights = {f: {g: 0.4 for g in range(4) if g != f} for f in range(4)}
    parts = world.model(ownership=weights)._prepared.declared.products, world.demand, world.agents
    weighted = blp.Model(*parts).evaluate(fit.params.iloc[:4])
    assert_allclose(weighted.costs(), fit.costs(), rtol=1e-9)
    assert_allclose(
        weighted.upward_pricing_pressure([0, 1]), fit.upward_pricing_pressure([0, 1]), atol=1e-10
    )
    after = fit.counterfactual(merge=[0, 1])
    for market in markets(world, fit.params):
        delta = fit.delta[market.rows].to_numpy()
        prices = market.merged_prices(delta, market.f.clip(1), 0.4)
        assert_allclose(after.prices[market.rows], prices, rtol=1e-9)
    assert_allclose(fit.upward_pricing_pressure([0, 1], conduct="monopoly"), 0, atol=1e-12)
