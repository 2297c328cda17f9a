"""A new conduct: every firm puts one weight on each rival's profit. A weight of one is monopoly."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from seams.plain import GMM, markets
from support import METHODS, World, check_derivatives

import mpecblp as blp
from mpecblp.data import design
from mpecblp.economics.bertrand import Bertrand
from mpecblp.economics.economy import Conduct
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.graphs.cells import Cell
from mpecblp.graphs.matrix import Matrix
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import FitOptions

TRUTH = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.5, "sigma[x]": 0.8}
TRUTH |= {"gamma[1]": 0.5, "gamma[w]": 1.0}
INSTRUMENTS = [f"z{k}" for k in (0, 1, 2, 5, 6, 9, 10, 12)]


@dataclass(frozen=True)
class Sympathy(Conduct):
    rivals: float

    def marginal_profit(self, market):
        markup, substitution = market.markup, market.substitution
        effect = markup * substitution.diagonal  # Σ_k η_k ∂P_ki/∂V_ji, over all products
        for (right, pool), left in substitution.terms.items():
            effect = effect + right * pool.transposed(markup * left)
        joint = market.choice.probabilities + market.slope * effect
        own = Bertrand().marginal_profit(market)
        return own + Cell(Matrix.of(self.rivals)) * (joint - own)

    def players(self, firms):
        return np.zeros_like(firms) if self.rivals == 1 else firms


def plug(monkeypatch, rivals):
    monkeypatch.setattr(design, "conduct", lambda supply: Sympathy(rivals))


def world_of(nest=None):
    truth, supply = TRUTH | ({"rho": 0.4} if nest else {}), blp.Supply("w", instruments=["x", "z2"])
    return World(truth, supply, markets=8, instruments=INSTRUMENTS, random=["x"], nest=nest)


def ownership(rivals):
    return {f: {g: rivals for g in range(4) if g != f} for f in range(4)}


@pytest.mark.parametrize(("rivals", "nest"), [(0.4, "h"), (1.0, None)])
def test_simulation_costs_and_a_merger_meet_the_plain_conditions(monkeypatch, rivals, nest):
    plug(monkeypatch, rivals)
    world = world_of(nest)
    fit, data = world.model().evaluate(world.truth), world.data
    costs, after = 0.5 + data["w"] + data["omega"], fit.counterfactual(merge=[0, 1])
    assert_allclose(fit.costs(), costs, atol=1e-10)
    for market in markets(world, world.truth):
        delta = -1 + market.x - 1.5 * market.p + data["xi"][market.rows].to_numpy()
        assert_allclose(market.p - market.margins(delta, rivals), costs[market.rows], atol=1e-10)
        prices = market.merged_prices(delta, np.maximum(market.f, 1), rivals)
        assert_allclose(after.prices[market.rows], prices, rtol=1e-9)


@pytest.mark.parametrize(
    ("rivals", "nest"), [(0.4, None), pytest.param(1.0, "h", marks=pytest.mark.slow)]
)
def test_joint_estimates_are_those_of_ownership_weights(monkeypatch, rivals, nest):
    with monkeypatch.context() as patch:
        plug(patch, rivals)
        world = world_of(nest)
        model = world.model()
    fits = [model.fit(method=method, steps=1, starts=1) for method in METHODS]
    plain = GMM(world, fits[0], rivals=rivals)
    plain.check(fits[0], plain.first_weight())
    weighted = world.model(ownership=ownership(rivals)).fit(method="nfxp", steps=1, starts=1)
    for fit in fits:
        assert_allclose(fit.params, weighted.params, atol=1e-6)
        assert_allclose(fit.std_errors, weighted.std_errors, rtol=1e-6)
    assert_allclose(fit.pass_through(0), weighted.pass_through(0), atol=1e-8)
    taxes = {"ad_valorem_tax": 0.2, "unit_tax": 0.1, "cost_factor": 0.9}
    expected = weighted.counterfactual(**taxes).prices
    assert_allclose(fit.counterfactual(**taxes).prices, expected, rtol=1e-8)


def test_the_programs_derivatives(monkeypatch):
    plug(monkeypatch, 0.4)
    world = world_of()
    model = world.model()
    estimator = Estimator(model._prepared.problem, FitOptions(), Runtime())
    values = np.array([world.truth[label] for label in model.labels])
    point = estimator.first_point(values, weighting.two_stage_weight(estimator.problem))
    x = point.criterion.lifted(point)[0]
    check_derivatives(point.criterion.program(), x, np.random.default_rng(0))


def test_a_merger_within_a_monopoly_puts_no_pressure_on_prices(monkeypatch):
    plug(monkeypatch, 1.0)
    world = world_of()
    pressure = world.model().evaluate(world.truth).upward_pricing_pressure([0, 1])
    assert_allclose(pressure, 0, atol=1e-12)
