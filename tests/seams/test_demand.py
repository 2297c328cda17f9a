"""A new demand model: a logit with subnests within nests."""

from dataclasses import dataclass

import numpy as np
import pytest
import support
from numpy.testing import assert_allclose
from seams.plain import GMM, markets
from support import METHODS, World, check_derivatives, products, quietly

import mpecblp as blp
from mpecblp.data import design
from mpecblp.economics.economy import ChoiceModel, Domain, Level
from mpecblp.economics.logit import Logit, against_outside_good, logit
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.graphs.cells import ONE, Cell
from mpecblp.graphs.matrix import Matrix
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import FitOptions

TRUTH = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.5, "rho": 0.3, "rho_sub": 0.6}
INSTRUMENTS = [f"z{k}" for k in (0, 1, 2, 5, 6, 9, 10, 12)] + ["siblings", "sibling_x"]
SUPPLY = blp.Supply("w", instruments=["x", "z2"])
LEVELS = Level(("h",), "rho"), Level(("h", "g"), "rho_sub")


@dataclass(frozen=True)
class TwoLevels(ChoiceModel):
    """Verboven's (1996) model. It has no guard against overflow, which these data do not need."""

    name = "two-level nested logit"
    domain = Domain(0.0, 0.95, wall=1.0, scale=4.0, start=(0.1, 0.8), scattered=(0.0, 0.8))

    def choose(self, market, utility):
        (nests, subnests), (outer, inner) = market.nests, (ONE - rho for rho in market.rho)
        scaled = utility * inner.reciprocal()
        within = scaled + (inner * outer.reciprocal() - ONE) * subnests(scaled.exp()).log()
        index = within + (outer - ONE) * nests(within.exp()).log()
        shift = index.value.column_maxima().at_least(0.0)
        return against_outside_good(index, (index.value - shift).exp(), shift, market.everything)

    def regressors(self, shares, totals):
        return [np.log(totals[1] / totals[0]), np.log(shares / totals[1])]

    def damping(self, market):
        return -market.rho[1].value + 1.0

    def tolerance(self, rho):
        return float(np.sqrt(1 - rho.max()))


@pytest.fixture(autouse=True)
def plugged(monkeypatch):
    frames = support.frames

    def with_subnests(*arguments):
        data, agents = frames(*arguments)
        data["h"], data["g"] = np.where(data["j"] % 2, "a", "b"), data["j"] // 7
        groups = data.groupby(["t", "h", "g"])["x"]
        counts, totals = groups.transform("size"), groups.transform("sum")
        return data.assign(siblings=counts, sibling_x=totals), agents

    monkeypatch.setattr(support, "frames", with_subnests)
    monkeypatch.setattr(design, "choice_model", lambda demand: TwoLevels(LEVELS))


def world_of(random, supply=None):
    truth = TRUTH | ({"sigma[x]": 0.8} if random else {})
    truth |= {"gamma[1]": 0.5, "gamma[w]": 1.0} if supply else {}
    return World(truth, supply, markets=8, instruments=INSTRUMENTS, random=["x"] * random)


def true_delta(world, market):
    return -1 + market.x - 1.5 * market.p + world.data["xi"][market.rows].to_numpy()


@pytest.mark.parametrize("random", [False, True])
def test_shares_elasticities_and_a_merger(random):
    world = world_of(random)
    fit = world.model().evaluate(world.truth)
    after = fit.counterfactual(merge=[0, 2])
    for t, market in enumerate(markets(world, world.truth)):
        delta = true_delta(world, market)
        assert_allclose(market.s, market.shares(delta), rtol=1e-12)
        assert_allclose(fit.delta[market.rows], delta, atol=1e-11)
        elasticities = market.by_price(delta) * market.p / market.s[:, None]
        assert_allclose(fit.elasticities(t), elasticities, rtol=1e-9)
        prices = market.merged_prices(delta, np.where(market.f == 2, 0, market.f))
        assert_allclose(after.prices[market.rows], prices, rtol=1e-9)


def test_the_closed_form_is_two_stage_least_squares():
    world = world_of(False)
    fit, data = world.model().fit(steps=1), world.data.assign(one=1.0)
    inside, nest, subnest = (
        data.groupby(list(k))["s"].transform("sum") for k in ("t", "th", "thg")
    )
    x = np.column_stack([data[["one", "x", "p"]], np.log(subnest / nest), np.log(data.s / subnest)])
    z, y = data[["one", "x", *INSTRUMENTS]].to_numpy(), np.log(data.s / (1 - inside)).to_numpy()
    response = np.linalg.pinv(z @ np.linalg.lstsq(z, x)[0])
    errors = y - x @ response @ y
    assert fit.diagnostics["form"] == "closed form"
    assert_allclose(fit.params, response @ y, rtol=1e-10)
    assert_allclose(fit.std_errors, np.linalg.norm(response * errors, axis=1), rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("supply", [None, pytest.param(SUPPLY, marks=pytest.mark.slow)])
def test_both_methods_minimise_the_plain_objective(supply):
    world = world_of(not supply, supply)
    fit, other = (world.model().fit(method=method, steps=1, starts=1) for method in METHODS)
    plain = GMM(world, fit)
    plain.check(fit, plain.first_weight())
    assert_allclose(other.params, fit.params, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_truth_is_recovered_without_noise(method):
    world = world_of(True)
    parts = products(world.data), world.demand, world.agents
    exact = blp.simulate(*parts, params=world.truth, xi=0.0)
    fit = world.model(exact).fit(method=method, steps=1, starts=1)
    assert_allclose(fit.params, [world.truth[k] for k in fit.params.index], atol=1e-7)


def test_the_programs_derivatives():
    world = world_of(True)
    model = world.model()
    estimator = Estimator(model._prepared.problem, FitOptions(), Runtime())
    values = np.array([world.truth[label] for label in model.labels])
    point = estimator.first_point(values, weighting.two_stage_weight(estimator.problem))
    x = point.criterion.lifted(point)[0]
    check_derivatives(point.criterion.program(), x, np.random.default_rng(0))


def test_a_saved_fit_keeps_the_levels_columns(tmp_path):
    fit = world_of(False).model().fit()
    fit.save(tmp_path / "fit.blp")
    assert_allclose(blp.load(tmp_path / "fit.blp").own_elasticities(), fit.own_elasticities())


def test_the_fits_data_has_the_levels_columns():
    assert {"h", "g"} <= set(world_of(False).model().fit().data)


def test_a_row_without_a_subnest_can_be_dropped():
    world = world_of(False)
    data = world.data.assign(g=world.data["g"].iloc[1:])
    with quietly():
        assert len(world.model(data, missing="drop").fit().xi) == len(data) - 1


@dataclass(frozen=True)
class Noisier(ChoiceModel):
    """Logit errors of twice the scale, so that δ is not log(s/s₀) less any regressor."""

    name = "noisier logit"

    def choose(self, market, utility):
        return logit(utility * Cell(Matrix.of(0.5)), market.everything)


@dataclass(frozen=True)
class NoisierLogit(Logit):
    choose = Noisier.choose


@pytest.mark.parametrize(
    ("choice", "random"), [(Noisier(), ["x"]), (Noisier(), []), (NoisierLogit(), ["x"])]
)
def test_errors_and_their_slopes_are_those_of_the_model_chosen(monkeypatch, choice, random):
    monkeypatch.setattr(design, "choice_model", lambda demand: choice)
    truth = {k: v for k, v in TRUTH.items() if "rho" not in k}
    truth |= {"sigma[x]": 0.8} if random else {}
    world = World(truth, markets=8, instruments=INSTRUMENTS, random=random)
    model = world.model()
    fit = model.evaluate(truth)
    assert_allclose(fit.xi, world.data["xi"], atol=1e-10)
    if random:
        above, below = (model.evaluate(truth | {"sigma[x]": 0.8 + h}) for h in (1e-5, -1e-5))
        slope = (above._estimate.moments - below._estimate.moments) / 2e-5
        assert_allclose(fit._estimate.jacobian[:, -1], slope, atol=1e-7)


def test_the_aggregate_elasticity_sums_the_others(monkeypatch):
    monkeypatch.setattr(design, "choice_model", lambda demand: Noisier())
    truth = {k: v for k, v in TRUTH.items() if "rho" not in k} | {"sigma[x]": 0.8}
    world = World(truth, markets=8, instruments=INSTRUMENTS, random=["x"])
    fit, shares = world.model().evaluate(truth), world.data.query("t == 0")["s"]
    total = np.average(fit.elasticities(0).sum(axis=1), weights=shares)
    assert_allclose(fit.aggregate_elasticities()[0], total, rtol=1e-10)
