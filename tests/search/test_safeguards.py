"""Each of these fails if the safeguard that it names is taken out of the search."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from support import METHODS, TRUTH, World, products, quietly

import mpecblp as blp
from mpecblp.analysis.durables import PUBLISHED
from mpecblp.estimators.likelihood.criterion import Likelihood
from mpecblp.estimators.likelihood.static import StaticLikelihood
from mpecblp.estimators.objective import Objective
from mpecblp.search import safeguard
from mpecblp.search.criterion import Caution
from mpecblp.solvers.casadi_solver import CasadiSolver
from mpecblp.solvers.solver import Outcome


@pytest.fixture(scope="module")
def model():
    return World(markets=8).model()


@pytest.fixture(scope="module")
def best(model):
    return model.fit(method="nfxp", steps=1, start=TRUTH)


def same(fit, other):
    assert fit.objective == pytest.approx(other.objective, rel=1e-6)
    np.testing.assert_allclose(fit.params, other.params, atol=1e-4)


def sigmas(x, p):
    return {"sigma[x]": x, "sigma[p]": p}


@pytest.mark.parametrize("method", METHODS)
def test_a_far_start_is_drawn_in(model, best, method):
    fit = model.fit(method=method, steps=1, start=sigmas(20, 10))
    same(fit, best)
    assert fit.diagnostics["start_scaled_by"] <= 1 / 4


@pytest.mark.parametrize("method", METHODS)
def test_a_start_that_cannot_be_inverted_is_replaced(model, best, method):
    with pytest.warns(blp.ModelWarning, match="cannot be inverted at the start"):
        same(model.fit(method=method, steps=1, start=sigmas(1e6, 3e5)), best)


@pytest.fixture
def iterates(monkeypatch):
    """The criterion and the parameters at each of MPEC's iterates."""
    seen = []

    class Recording(safeguard.TrustRegion):
        def __init__(self, program, start, radius):
            super().__init__(program, start, radius)
            self.record = lambda x: seen.append((start.criterion, program.parameters(x).copy()))

        def watch(self, x, value, constraints):
            self.record(x)
            return super().watch(x, value, constraints)

    monkeypatch.setattr(safeguard, "TrustRegion", Recording)
    return seen


def gmm():
    return functools.partial(World(markets=8).model().fit, steps=1, start=sigmas(2, 0.6))


def static_likelihood():
    model = World(markets=6, instruments=["w", "v"]).model()
    return functools.partial(model.fit_likelihood, start=sigmas(2, 0.6))


def dynamic_likelihood():
    settings = {"discount": 0.9, "order": 2, "grid": 4}
    data = blp.simulate_dynamic(PUBLISHED, markets=3, periods=25, **settings)
    names = {name: name for name in ("market", "share", "price", "product")}
    return functools.partial(
        blp.DynamicModel(blp.Products(data, **names), **settings).fit, starts=1
    )


@pytest.mark.thorough
@pytest.mark.parametrize("case", [gmm, static_likelihood, dynamic_likelihood])
def test_damping_keeps_a_step_within_the_trust_region(case, iterates, monkeypatch):
    """The radius is made so small that any undamped step would leave it."""
    radius, fit = 0.02, case()
    for kind in (Objective, Likelihood, StaticLikelihood):
        monkeypatch.setattr(kind, "caution", dataclasses.replace(kind.caution, radius=radius))
    with quietly():
        found, reference = (fit(method=method) for method in METHODS)
    (criterion, start), (_, first) = iterates[:2]
    step = criterion.x(first - start)
    assert 0 < np.sqrt(step @ criterion.metric @ step) < 1.5 * radius
    assert found.diagnostics["damped_iterations"] >= 1
    same(found, reference)


@pytest.mark.filterwarnings("ignore:The observed prices are not a maximum")
@pytest.mark.parametrize("method", METHODS)
def test_a_step_in_rho_goes_at_most_half_way_to_one(method, iterates, monkeypatch):
    """Newton's step from 0.75 would go all the way to 0.95, and the radius allows that."""
    truth = TRUTH | {"rho": 0.95}
    model, tried, at = World(truth, nest="h", markets=8).model(), [], Objective.at

    def recording(criterion, params, *rest):
        tried.append((criterion, params))
        return at(criterion, params, *rest)

    monkeypatch.setattr(Objective, "at", recording)
    fixed = sigmas(1.0, 0.3)
    fit = model.fit(method=method, steps=1, start={"rho": 0.75}, fixed=fixed)
    path = iterates if method == "mpec" else tried
    start, first = (params[list(model.labels).index("rho")] for _, params in path[:2])
    assert start < first < (1 + start) / 2 + 0.01
    assert fit.params["rho"] == pytest.approx(0.95, abs=0.02)


def misled(monkeypatch, residual):
    """The first solve stays at its start with this error in the shares, until it is stopped."""
    solve, iterations = CasadiSolver.solve, []

    def first_in_vain(solver, program, x, multipliers, guide):
        if iterations:
            return solve(solver, program, x, multipliers, guide)
        at = program.at(x)
        while len(iterations) < 100:
            iterations.append(None)
            if not guide.watch(x, at.objective, at.constraints + residual):
                return Outcome(x, multipliers, False, "User_Requested_Stop", len(iterations))
            at.hessian(1.0, multipliers, guide.steering())
        return Outcome(x, multipliers, False, "Maximum_Iterations_Exceeded", len(iterations))

    monkeypatch.setattr(CasadiSolver, "solve", first_in_vain)
    return iterations


@pytest.mark.parametrize(
    ("residual", "allowed"), [(100.0, 1), (0.5, Caution().patience + 2)], ids=["astray", "stalled"]
)
def test_a_solve_that_gets_nowhere_is_stopped_and_restarted(
    model, best, monkeypatch, residual, allowed
):
    iterations = misled(monkeypatch, residual)
    fit = model.fit(steps=1, start=sigmas(2, 0.6))
    same(fit, best)
    assert len(iterations) <= allowed
    assert fit.diagnostics["restarts"] >= 1


def failing_once(monkeypatch, progress):
    """The first solve fails, with or without progress. Lists each one's first value and radius."""
    solve, begun = CasadiSolver.solve, []

    def failing(solver, program, x, multipliers, guide):
        begun.append((program.at(x).objective, guide.radius))
        if len(begun) > 1:
            return solve(solver, program, x, multipliers, guide)
        if progress:
            solve(solver, program, x, multipliers, guide)
        guide.watch(x, np.inf, program.at(x).constraints + 100)
        return Outcome(x, multipliers, False, "Restoration_Failed", 1)

    monkeypatch.setattr(CasadiSolver, "solve", failing)
    return begun


def test_a_restart_is_from_the_best_point_so_far(model, best, monkeypatch):
    begun = failing_once(monkeypatch, progress=True)
    same(model.fit(steps=1, start=sigmas(2, 0.6)), best)
    assert begun[1][0] < begun[0][0] / 2


def test_a_restart_from_the_same_point_has_a_smaller_radius(model, best, monkeypatch):
    begun = failing_once(monkeypatch, progress=False)
    same(model.fit(steps=1, start=sigmas(2, 0.6)), best)
    assert begun[1][1] <= begun[0][1] / 2


def test_mpec_leaves_a_saddle_at_which_its_solver_stops(monkeypatch):
    """σ = 0 is stationary under symmetric nodes. Only rounding lets a real solver escape it."""
    world, solve = World(markets=8), CasadiSolver.solve
    model = blp.Model(products(world.data), world.demand, blp.Agents(rule="gauss_hermite", size=5))

    def exact(solver, program, x, multipliers, guide):
        if program.parameters(x)[-2:].any():
            return solve(solver, program, x, multipliers, guide)
        return Outcome(x, multipliers, True, "Solve_Succeeded", 0)

    monkeypatch.setattr(CasadiSolver, "solve", exact)
    with quietly():
        fit = model.fit(steps=1, start=sigmas(0, 0))
        reference = model.fit(method="nfxp", steps=1, start=TRUTH)
    assert fit.objective == pytest.approx(reference.objective)
    assert fit.diagnostics["restarts"] >= 1


def test_no_restart_gets_round_an_iteration_limit(model):
    with pytest.raises(blp.ConvergenceError) as caught:
        model.fit(method=blp.MPEC(options={"max_iter": 1}), steps=1, start=sigmas(2, 0.6))
    notes = caught.value.fit.diagnostics
    assert (notes["iterations"], notes["restarts"]) == (1, 0)


@pytest.fixture(scope="module")
def log_costs():
    supply = blp.Supply("w", instruments=["x", "z7"], costs="log")
    return World(TRUTH | {"gamma[1]": -1.0, "gamma[w]": 0.5}, supply, markets=10).model()


@pytest.mark.parametrize("method", METHODS)
def test_negative_costs_have_a_logarithm_and_are_reported(log_costs, method):
    """Demand is held so inelastic that some markups exceed their prices."""
    with quietly():
        fit = log_costs.fit(
            method=method, steps=1, starts=1, fixed={"beta[p]": -0.8} | sigmas(1, 0.1)
        )
        assert fit.diagnostics["costs_at_floor"] >= (fit.costs() < 0).sum() >= 1
    assert any("extended by a quadratic" in concern for concern in fit.concerns)


def test_a_distant_restriction_is_reached_in_shorter_steps():
    model = World(markets=6).model()
    with quietly():
        fit = model.fit(steps=1, starts=1, restrictions="sigma[x] == 15")
        there = model.fit(
            steps=1, method="nfxp", start=fit.params.to_dict(), fixed={"sigma[x]": 15}
        )
    same(fit, there)
    assert fit.diagnostics["continuation_steps"] >= 2


def test_a_restriction_moves_a_sigma_from_zero():
    """With symmetric nodes nothing has a slope in σ there, so a path would move β alone."""
    truth = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.5, "sigma[x]": 0.0}
    world = World(truth, random=["x"], markets=10, seed=4)
    model = blp.Model(products(world.data), world.demand, blp.Agents(rule="gauss_hermite", size=5))
    with quietly():
        assert model.fit(steps=1, starts=1).params["sigma[x]"] == pytest.approx(0, abs=1e-5)
        fit = model.fit(steps=1, starts=1, restrictions="sigma[x]^4 + beta[x] >= 1.5")
    assert abs(fit.params["sigma[x]"]) > 0.5
    assert fit.params["sigma[x]"] ** 4 + fit.params["beta[x]"] == pytest.approx(1.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [pytest.param({}, marks=pytest.mark.slow), {"method": "nfxp", "starts": 1}],
    ids=METHODS,
)
def test_the_likelihood_takes_markets_that_lack_a_nest(options):
    world = World(TRUTH | {"rho": 0.6}, nest="h")
    assert world.data.groupby("t")["h"].nunique().min() < 3
    fit, truth = world.model().fit_likelihood(**options), pd.Series(world.truth)
    errors = fit.std_errors[truth.index]
    assert (errors < 0.1).all()
    assert (np.abs(fit.params[truth.index] - truth) < 4 * errors).all()


def test_a_start_is_not_drawn_in_beside_a_large_fixed_sigma():
    with quietly():
        fit = World(markets=6).model().fit(steps=1, starts=1, fixed={"sigma[p]": 10})
    assert fit.diagnostics["start_scaled_by"] == 1
    assert fit.objective < 1201
