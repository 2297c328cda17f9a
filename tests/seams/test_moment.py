"""A new block of moments: the mean of a demographic among the buyers of some products."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from seams.plain import GMM, markets
from support import METHODS, World, check_derivatives, products

import mpecblp as blp
from mpecblp.data import problem
from mpecblp.economics.economy import Direct, Integral
from mpecblp.economics.moments import Moments, Scores, Sum
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.graphs.cells import Cell
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import FitOptions

TRUTH = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.5, "sigma[x]": 0.8, "pi[x,d]": 0.5}
INSTRUMENTS = [f"z{k}" for k in (0, 1, 2, 5, 6, 9, 10, 12, 13)]
VARIANCE, FIRST_WEIGHT = 0.02**2, 30.0


@dataclass(frozen=True)
class Buyers(Integral):
    """Each product's buyers, counted by an input of the agents if one is named."""

    by: str | None = None

    def integrand(self, market):
        bought = market.choice.probabilities
        return bought * Cell(market.input(self.by, "1I")) if self.by else bought


class MeanAmongBuyers(Moments):
    """E[d^power | buys a product with x > 0], less its value in a survey."""

    def __init__(self, markets, surveyed, power=1, name="trait"):
        self.chosen = (markets.table.numbers("x") > 0).astype(float)[:, None]
        self.trait = markets.population.draws[:, markets.design.dimensions] ** power
        self.surveyed, self.power, self.name = surveyed, power, name

    @property
    def labels(self):
        return [f"mean of d^{self.power}"]

    @property
    def sums(self):
        weighed = Sum(Buyers(self.name), self.chosen, by_agent={self.name: self.trait})
        return [weighed, Sum(Buyers(), self.chosen)]

    def function(self, g):
        return g[0] / g[1] - self.surveyed

    def spread(self, outcomes, params, delta):
        return np.array([[VARIANCE]])

    def first_weight(self):
        return np.array([[FIRST_WEIGHT]])


def plain_mean(markets, deltas, power=1):
    bought = [(m.x > 0) @ m.probabilities(d) * m.w for m, d in zip(markets, deltas, strict=True)]
    return np.average(np.hstack([m.d for m in markets]) ** power, weights=np.hstack(bought))


@cache
def world_of(kind):
    truth, more = dict(TRUTH), {}
    if "nests" in kind:
        truth["rho"], more["nest"] = 0.4, "h"
    if "supply" in kind:
        truth |= {"gamma[1]": 0.5, "gamma[w]": 1.0}
        more["supply"] = blp.Supply("w", instruments=["x", "z2"])
    tastes = {"random": ["x"], "demographics": {"x": ["d"]}}
    world = World(truth, markets=8, instruments=INSTRUMENTS, **tastes, **more)
    true = markets(world, truth)
    deltas = [-1 + m.x - 1.5 * m.p + world.data["xi"][m.rows].to_numpy() for m in true]
    world.surveyed = plain_mean(true, deltas) + 0.02
    return world


def plug(monkeypatch, *blocks):
    """Each block is a function of the markets. `assemble` is the only caller of this name."""
    made = problem.Problem

    def with_blocks(markets, *rest):
        return replace(made(markets, *rest), further=tuple(block(markets) for block in blocks))

    monkeypatch.setattr(problem, "Problem", with_blocks)


def surveyed(monkeypatch, kind="plain"):
    world = world_of(kind)
    plug(monkeypatch, lambda markets: MeanAmongBuyers(markets, world.surveyed))
    return world, world.model()


def oracle(world, fit):
    return GMM(world, fit, lambda *solved: plain_mean(*solved) - world.surveyed)


@pytest.mark.parametrize(
    "kind", ["plain", "nests", "supply", pytest.param("nests and supply", marks=pytest.mark.slow)]
)
def test_both_methods_minimise_the_plain_objective(monkeypatch, kind):
    world, model = surveyed(monkeypatch, kind)
    fit, other = (model.fit(method=method, steps=1, starts=1) for method in METHODS)
    plain = oracle(world, fit)
    plain.check(fit, plain.first_weight(FIRST_WEIGHT), VARIANCE)
    assert_allclose(fit._estimate.moments[-1], plain.moments(fit.params.to_numpy())[-1], atol=1e-11)
    assert_allclose(other.params, fit.params, atol=1e-6)
    assert_allclose(other.std_errors, fit.std_errors, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_two_steps_and_their_tests(monkeypatch, method):
    world, model = surveyed(monkeypatch)
    fit = model.fit(method=method, starts=1)
    plain = oracle(world, fit)
    root = np.linalg.cholesky(plain.first_weight(FIRST_WEIGHT)).T
    tight = {"xtol": 1e-11, "ftol": None, "gtol": None}
    first = optimize.least_squares(lambda v: root @ plain.moments(v), fit.params, **tight).x
    weight = np.linalg.inv(plain.spread(first, VARIANCE))
    cov = plain.check(fit, weight, VARIANCE)
    hansen, wald = fit.hansen_test(), fit.wald_test("pi[x,d] == 0.4")
    assert hansen.df == len(weight) - len(TRUTH)
    assert_allclose(hansen.statistic, fit.objective, rtol=1e-10)
    assert_allclose(wald.statistic, (fit.params["pi[x,d]"] - 0.4) ** 2 / cov[4, 4], rtol=1e-6)


def test_a_restriction(monkeypatch):
    world, model = surveyed(monkeypatch)
    fit = model.fit(steps=1, starts=1, restrictions="sigma[x] == 2 * pi[x,d]")
    assert_allclose(fit.params["sigma[x]"], 2 * fit.params["pi[x,d]"], atol=1e-9)
    plain, directions = oracle(world, fit), np.vstack([np.eye(4), [0, 0, 0, 0.5]])
    plain.check(fit, plain.first_weight(FIRST_WEIGHT), VARIANCE, directions=directions)


def test_the_programs_derivatives(monkeypatch):
    world, model = surveyed(monkeypatch, "supply")
    options = FitOptions(restrictions=["mean(markup) * sigma[x] == 0.3"])
    estimator = Estimator(model._prepared.problem, options, Runtime())
    values = np.array([world.truth[label] for label in model.labels])
    point = estimator.first_point(values, weighting.two_stage_weight(estimator.problem))
    x = point.criterion.lifted(point)[0]
    check_derivatives(point.criterion.program(), x, np.random.default_rng(0))


def test_it_identifies_a_parameter_and_survives_saving(monkeypatch, tmp_path):
    world, _ = surveyed(monkeypatch)
    demand = blp.Demand("x + p", **world.settings | {"instruments": ["z0", "z2"]})
    fit = blp.Model(products(world.data), demand, world.agents).fit(steps=1, starts=1)
    assert abs(oracle(world, fit).moments(fit.params.to_numpy())[-1]) < 1e-9
    fit.save(tmp_path / "fit.blp")
    again = blp.load(tmp_path / "fit.blp").distance_test("pi[x,d] == 0.5")
    assert_allclose(again.statistic, fit.distance_test("pi[x,d] == 0.5").statistic, rtol=1e-8)


@pytest.mark.parametrize("names", [("trait", "trait"), ("trait", "weights")])
def test_inputs_of_one_name_are_refused(monkeypatch, names):
    world = world_of("plain")
    blocks = (partial(MeanAmongBuyers, surveyed=0, power=k + 1, name=names[k]) for k in (0, 1))
    plug(monkeypatch, *blocks)
    with pytest.raises(ValueError, match=f"both called '{names[1]}'"):
        world.model().evaluate(world.truth)


def test_the_agent_form_says_why_it_refuses(monkeypatch):
    with pytest.raises(blp.InputError, match="moments"):
        surveyed(monkeypatch)[1].fit(method=blp.MPEC(form="agents"))


class Instrument(Moments):
    """z3′ξ as a block of its own, which must act as z3 does among the instruments."""

    labels, scored = ("z3",), True

    def __init__(self, markets):
        table, self.beta = markets.table, np.array(markets.design.beta)
        columns = [term.values(table) for term in markets.design.linear]
        absorbed = pd.DataFrame(np.column_stack([table.numbers("z3"), *columns]))
        self.groups = table.ids("f").codes
        absorbed = (absorbed - absorbed.groupby(self.groups).transform("mean")).to_numpy()
        self.z, self.x = absorbed[:, :1], absorbed[:, 1:]

    @property
    def sums(self):
        return [Sum(Direct(), self.z)]

    def linear(self):
        return self.beta, self.z.T @ self.x

    def spread(self, outcomes, params, delta):
        delta = delta - pd.Series(delta).groupby(self.groups).transform("mean")
        return Scores(self.z, delta.to_numpy() - self.x @ params[self.beta])


def as_instrument_and_as_block(monkeypatch, **options):
    world = world_of("plain")

    def fit(*more):
        settings = world.settings | {"instruments": [*INSTRUMENTS, *more], "absorb": "f"}
        model = blp.Model(products(world.data), blp.Demand("x + p", **settings), world.agents)
        return model.fit(method="nfxp", steps="iterate", starts=1, **options)

    listed = fit("z3")
    plug(monkeypatch, Instrument)
    return listed, fit()


def test_a_block_of_scores_acts_as_an_instrument(monkeypatch):
    listed, block = as_instrument_and_as_block(monkeypatch)
    assert_allclose(block.params, listed.params, atol=1e-6)
    assert_allclose(block.std_errors, listed.std_errors, rtol=1e-5)


def test_scores_are_corrected_for_degrees_of_freedom(monkeypatch):
    listed, block = as_instrument_and_as_block(monkeypatch, dof_correction=True)
    assert_allclose(block.std_errors, listed.std_errors, rtol=1e-5)


def test_minimum_distance_allows_for_scores(monkeypatch):
    listed, block = (fit.minimum_distance("1") for fit in as_instrument_and_as_block(monkeypatch))
    assert_allclose(block.std_errors, listed.std_errors, rtol=1e-5)
