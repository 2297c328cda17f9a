"""Block elimination takes the steps that MUMPS or a dense solve would."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from seams.test_moment import surveyed
from support import TRUTH, World

import mpecblp as blp
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.runtime import Runtime
from mpecblp.solvers import block_solver, linalg
from mpecblp.solvers.block_solver import BlockSolver
from mpecblp.solvers.ipopt_library import library
from mpecblp.solvers.solver import Guide, Session
from mpecblp.spec.methods import FitOptions

pytestmark = pytest.mark.skipif(library() is None, reason="this IPOPT has no hook")
MUMPS = {"linear_solver": "mumps"}
SUPPLIED = {
    "truth": TRUTH | {"rho": 0.4, "gamma[1]": 0.5, "gamma[w]": 0.5},
    "nest": "h",
    "supply": blp.Supply("w", instruments=["x", "z7"], costs="log"),
}
RESTRICTIONS = [
    "log(markup) + cost * beta[p] <= 1 where f == 1",
    "mean(own_elasticity)^2 * sigma[x] == 9",
    "beta[x] * sigma[p] >= 0.2",
    "1e4 * beta[1] + 1e4 * beta[x] == 100",
]
CASES = {
    "plain": ({}, {}),
    "agents": ({}, {"method": blp.MPEC(form="agents")}),
    "bounds": ({}, {"bounds": {"sigma[x]": (0, 1.1), "beta[p]": (None, -1)}}),
    "fixed": ({}, {"fixed": {"sigma[x]": 1.0, "beta[1]": -1.0}}),
    "supply": (SUPPLIED, {}),
    "restrictions": (SUPPLIED, {"restrictions": RESTRICTIONS, "fixed": {"rho": 0.4}}),
    "further moments": None,
}


def iterate_of(case, monkeypatch):
    """A program, an infeasible x near its solution, and multipliers."""
    if CASES[case] is None:
        (world, model), options = surveyed(monkeypatch, "supply"), {}
    else:
        world, options = World(markets=6, **CASES[case][0]), CASES[case][1]
        model = world.model()
    estimator = Estimator(model._prepared.problem, FitOptions(**options), Runtime())
    weight, rng = weighting.two_stage_weight(estimator.problem), np.random.default_rng(0)
    point = estimator.first_point(np.array([world.truth[k] for k in model.labels]), weight)
    program = point.criterion.program(estimator.setup.layout.restrictions.limits)
    x = point.criterion.lifted(point)[0]
    x = np.clip(x + 0.002 * rng.normal(size=len(x)), program.lower, program.upper)
    border = 0.001 * rng.normal(size=len(program.floor) - program.eliminated)
    return program, x, program.at(x).elimination.multipliers(border)


def dense(program, x, multipliers):
    at = program.at(x)
    half = program.hessian_pattern.matrix(at.hessian(1.0, multipliers), (len(x),) * 2).toarray()
    jacobian = program.jacobian_pattern.matrix(at.jacobian, (len(multipliers), len(x)))
    return half + np.tril(half, -1).T, jacobian.toarray()


@pytest.mark.thorough
@pytest.mark.parametrize("large", [False, True], ids=["inverses", "factors"])
@pytest.mark.parametrize("case", CASES)
def test_a_step_is_the_one_that_mumps_takes(case, large, monkeypatch):
    monkeypatch.setattr(linalg, "_SMALL", 1 if large else 64)
    program, x, multipliers = iterate_of(case, monkeypatch)
    # A rescaled sum, variable and equation, beside those of the restrictions.
    variables, rows = program.units(x)
    variables[[0, -1]], rows[[1, program.eliminated]] = (128, 1 / 256), (256, 1 / 128)
    monkeypatch.setattr(program, "units", lambda _: (variables, rows))
    ours, theirs = (
        BlockSolver({"max_iter": 1} | more).solve(program, x, multipliers, Guide())
        for more in ({}, MUMPS)
    )
    assert (ours.linear_solver, theirs.linear_solver) == ("blocks", "mumps")
    assert np.abs(theirs.x - x).max() > 1e-3
    assert_allclose(ours.x, theirs.x, atol=1e-8)
    n = program.eliminated
    assert_allclose(ours.multipliers[n:], theirs.multipliers[n:], atol=1e-8)


@pytest.mark.parametrize("shifts", [(0, 0), (1e-2, 1e-3), (1e4, 0)])
@pytest.mark.parametrize("case", ["plain", "agents", "supply", "further moments"])
def test_a_regularised_system_and_its_inertia(case, shifts, monkeypatch):
    """Under large multipliers the reduced Hessian is indefinite."""
    program, x, multipliers = iterate_of(case, monkeypatch)
    n, m, multipliers = program.eliminated, len(multipliers), 1e4 * multipliers
    hessian, jacobian = dense(program, x, multipliers)
    assert_allclose((multipliers @ jacobian)[:n], 0, atol=1e-9)
    shift = np.r_[np.full(len(x), shifts[0]), np.full(m, -shifts[1])]
    applied = shift * np.r_[np.ones(len(x)), np.arange(m) >= n]
    whole = np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]]) + np.diag(applied)

    monkeypatch.setattr(program, "units", lambda _: (np.ones(len(x)), np.ones(m)))
    ours = block_solver._Bordered(Session(program, Guide(), x, backtracks=False, settles=False))
    (i, j), (k, columns), all_ = ours.hessian_entries, ours.jacobian_entries, np.arange(len(shift))
    ours.analyse(len(shift), np.r_[i, len(x) + k, all_], np.r_[j, columns, all_])
    negatives = ours.factor(np.r_[ours.hessian(x, 1.0, multipliers), ours.jacobian(x), shift])
    assert negatives == (np.linalg.eigvalsh(whole) < 0).sum()
    assert shifts[0] < 1 or negatives == m
    side = np.random.default_rng(1).normal(size=len(shift))
    side[:n] = 0  # as it is under these multipliers
    expected = np.linalg.solve(whole, side)
    ours.solve(side)
    kept = np.r_[: len(x), len(x) + n : len(shift)]
    assert_allclose(side[kept], expected[kept], atol=1e-7 * np.abs(expected[kept]).max())


@pytest.mark.parametrize("case", ["plain", "bounds", "restrictions"])
def test_both_reach_one_optimum_with_the_same_multipliers(case, monkeypatch):
    program, x, multipliers = iterate_of(case, monkeypatch)
    ours, theirs = (BlockSolver(o).solve(program, x, multipliers, Guide()) for o in ({}, MUMPS))
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-6)


def test_a_wrong_inertia_is_corrected_as_under_mumps(monkeypatch):
    program, x, multipliers = iterate_of("plain", monkeypatch)
    assert block_solver.hook_works()
    factor, counts = block_solver._Bordered.factor, []
    monkeypatch.setattr(
        block_solver._Bordered, "factor", lambda *a: counts.append(factor(*a)) or counts[-1]
    )
    ours, theirs = (
        BlockSolver({"max_iter": 1} | more).solve(program, x, -1e4 * multipliers, Guide())
        for more in ({}, MUMPS)
    )
    assert counts[0] > counts[-1] == len(multipliers)
    assert_allclose(ours.x, theirs.x, atol=1e-7)


@pytest.mark.parametrize("kind", [linalg.LU, linalg.factored])
@pytest.mark.parametrize("fault", [0.0, np.nan])
def test_a_faulty_block_gives_no_number(kind, fault):
    blocks = np.stack([np.eye(3), np.diag([1, fault, 1])])
    assert not np.isfinite(kind(blocks).solve(np.ones((2, 3, 1)))[1]).all()


@pytest.mark.parametrize("failing", [1, 8, 15])
def test_a_singular_market_ends_the_solve_and_the_search_restarts(failing, monkeypatch):
    model, calls = World(markets=6).model(), []
    best = model.fit(steps=1, start=TRUTH)

    def factored(blocks, invert):
        calls.append(None)
        return linalg.factored(blocks * (len(calls) != failing), invert)

    monkeypatch.setattr("mpecblp.estimators.markets_at.factored", factored)
    fit = model.fit(steps=1, start={"sigma[x]": 2, "sigma[p]": 0.6})
    assert len(calls) > failing
    assert_allclose(fit.params, best.params, atol=1e-6)


def test_the_restoration_phase_ends_the_solve(monkeypatch):
    class Refusing(Guide):
        def admits(self, trial):
            return np.array_equal(trial.x, x)

    program, x, multipliers = iterate_of("plain", monkeypatch)
    found = BlockSolver({}).solve(program, x, multipliers, Refusing())
    assert (found.success, found.exhausted, found.status) == (False, False, "Restoration_Needed")
    assert_allclose(found.x, x)


@pytest.mark.thorough
def test_threads_change_no_digit():
    model = World(**SUPPLIED, markets=12).model()
    assert len(model._prepared.problem.markets.batches) > 2
    one, three = (model.fit(starts=1, threads=threads) for threads in (1, 3))
    assert one.diagnostics["linear_solver"] == "blocks"
    assert one.params.equals(three.params)


@pytest.mark.thorough
def test_what_falls_back_to_mumps(monkeypatch):
    model = World(markets=6).model()
    best = model.fit(steps=1, starts=1, restrictions="own_elasticity <= -1.6")

    def check(**options):
        fit = model.fit(steps=1, starts=1, restrictions="own_elasticity <= -1.6", **options)
        assert_allclose(fit.params, best.params, atol=1e-6)
        return fit.diagnostics["linear_solver"]

    assert best.diagnostics["continuation_steps"]
    assert check(method=blp.MPEC(options={"tol": 1e-10, "max_iter": 99})) == "blocks"
    assert check(method=blp.MPEC(options=MUMPS)) == "mumps"
    assert check(method=blp.MPEC(options={"fast_step_computation": "no"})) == "mumps"
    monkeypatch.setattr(block_solver, "MOST_INEQUALITIES", 5)
    assert check() == "mumps"
    assert "linear_solver" not in model.fit(method="nfxp", starts=1).diagnostics


def test_restrictions_are_not_called_infeasible_without_asking_mumps(monkeypatch):
    model, options = World(markets=6).model(), {"steps": 1, "restrictions": "sigma[x]^2 == 4"}
    best, eliminating = model.fit(starts=1, **options), block_solver._eliminating

    def failing(session, *rest):
        found = eliminating(session, *rest)
        return replace(found, success=found.success and np.isinf(session.floor[-1]))

    monkeypatch.setattr(block_solver, "_eliminating", failing)
    fit = model.fit(starts=1, **options)
    assert fit.diagnostics["linear_solver"] == "mumps"
    assert_allclose(fit.params, best.params, atol=1e-6)
