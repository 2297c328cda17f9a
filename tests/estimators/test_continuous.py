"""Continuous updating, and the derivatives of the criteria that need each row's error."""

import numpy as np
import pytest
from estimators.test_further_moments import DATA, LAGGED, ROLES
from numpy.testing import assert_allclose
from support import METHODS, TRUTH, World, products, quietly

import mpecblp as blp
from mpecblp.data.dependence import grouping
from mpecblp.estimators.by_row.continuous import Continuous, Scoring
from mpecblp.estimators.by_row.spreads import spread_of
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.static import Concentrated
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import FitOptions

COSTS = {"gamma[1]": 0.5, "gamma[w]": 0.5}
ONE = {k: v for k, v in TRUTH.items() if k != "sigma[p]"}
FEW = {"instruments": ["z0", "z1", "z2", "z9"], "random": "x", "markets": 20}


def with_supply(**more):
    return World(ONE | COSTS, blp.Supply("w", instruments=["x", "v"], **more), **FEW)


def case(name):
    """A model, parameters, the options, and the kind of covariance or None for the likelihood."""
    if name == "innovations":
        truth = {"beta[1]": 1.0, "beta[x]": 1.0, "beta[p]": -1.0, "phi[xi]": 0.7}
        return blp.Model(products(DATA, **ROLES), LAGGED), truth, "products", "robust"
    nested = ONE | {"rho": 0.4}
    world, form, kind = {
        "absorbed": lambda: (
            World({k: ONE[k] for k in list(ONE)[1:]}, absorb="j", **FEW),
            "products",
            "clustered",
        ),
        "agents": lambda: (World(ONE, **FEW), "agents", "robust"),
        "supply": lambda: (with_supply(costs="log"), "products", "unadjusted"),
        "covariance": lambda: (with_supply(covariance_instruments="1"), "products", "robust"),
        "likelihood": lambda: (World(markets=6, instruments=["w", "v"]), "products", None),
        "nested likelihood": lambda: (World(nested, nest="h", **FEW), "products", None),
    }[name]()
    return world.model(), world.truth, form, kind


CASES = (
    "innovations",
    "absorbed",
    "agents",
    "supply",
    "covariance",
    "likelihood",
    "nested likelihood",
)


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_derivatives_against_differences(name):
    model, truth, form, kind = case(name)
    problem, rng = model._prepared.problem, np.random.default_rng(0)
    count = len(problem.moments.labels)
    if kind is None:
        loss = Concentrated(linear_part(problem, ""))
    else:
        scoring = Scoring(problem)
        spread = spread_of(scoring.forms, grouping(problem, kind), True)
        loss = Continuous(scoring, spread, 1e-4 * np.eye(count), 1.1)
    estimator = Estimator(problem, FitOptions(method=blp.MPEC(form=form)), Runtime(), loss=loss)
    point = estimator.first_point(0.98 * np.array([truth[k] for k in model.labels]), np.eye(count))
    criterion, step = point.criterion, 1e-6 * rng.normal(size=len(point.x))
    above, below = (criterion.moved(point.x + sign * step, point) for sign in (1, -1))
    assert_allclose(point.gradient @ step, (above.value - below.value) / 2, rtol=1e-5)
    change = (above.gradient - below.gradient) / 2
    assert_allclose(point.hessian @ step, change, atol=1e-5 * np.abs(change).max())

    # Off the solutions, the program's Hessian is exact along the linearised equations.
    program, (x, multipliers) = criterion.program(), criterion.lifted(point)
    x, states = x + 1e-3 * rng.normal(size=len(x)), program.eliminated

    def jacobian(at):
        return program.jacobian_pattern.matrix(at.jacobian, (len(multipliers), len(x)))

    rows, border = (
        jacobian(at := program.at(x)).toarray()[:states],
        1e-7 * rng.normal(size=len(x) - states),
    )
    step = np.append(-np.linalg.solve(rows[:, :states], rows[:, states:] @ border), border)
    above, below = program.at(x + step), program.at(x - step)
    assert_allclose(at.gradient @ step, (above.objective - below.objective) / 2, rtol=1e-4)
    slopes = [each.gradient + jacobian(each).T @ multipliers for each in (above, below)]
    half = program.hessian_pattern.matrix(at.hessian(1.0, multipliers), (len(x),) * 2)
    change = (slopes[0] - slopes[1]) / 2
    found = (half + half.T) @ step - half.diagonal() * step
    assert_allclose(found, change, atol=1e-4 * np.abs(change).max())


def by_hand(world, params):
    """N·ḡ′S⁻¹ḡ, with centred moments."""
    data = world.data
    with quietly():
        xi = world.model().evaluate(params).xi
    scores = data.assign(one=1)[["one", "x", *FEW["instruments"]]].mul(xi, axis=0).to_numpy()
    return len(xi) * scores.mean(0) @ np.linalg.solve(np.cov(scores.T, ddof=0), scores.mean(0))


@pytest.mark.thorough
def test_every_route_reaches_the_minimum_of_the_formula():
    world = World(ONE, **FEW)
    routes = [*METHODS, blp.MPEC(form="agents"), blp.MPEC(options={"linear_solver": "mumps"})]
    fit, *others = (world.model().fit(steps="continuous", method=m, starts=1) for m in routes)
    for other in [*others, world.model().fit(steps="continuous")]:
        assert_allclose(other.params.abs(), fit.params.abs(), atol=1e-5)
    assert fit.objective == pytest.approx(by_hand(world, fit.params))
    for label in fit.params.index:
        for sign in (1, -1):
            beside = fit.params.to_dict() | {label: fit.params[label] + sign * 1e-4}
            assert by_hand(world, beside) > fit.objective
    assert fit.robust_test([f"{k} == {v}" for k, v in fit.params.items()]).statistic < 1e-6


@pytest.mark.thorough
def test_restrictions_and_tests_use_the_same_criterion(tmp_path):
    model = World(ONE, **FEW).model()
    options = {"steps": "continuous", "starts": 1}
    model.fit(**options).save(tmp_path / "fit")
    free, held = blp.load(tmp_path / "fit"), model.fit(fixed={"beta[p]": -1.52}, **options)
    restricted = model.fit(restrictions="beta[p] == -1.52", **options)
    assert_allclose(restricted.params, held.params, atol=1e-6)
    distance = free.distance_test("beta[p] == -1.52").statistic
    assert distance == pytest.approx(held.objective - free.objective, rel=1e-5)
    target = model.fit(restrictions="mean(own_elasticity) == -3.6", **options)
    assert target.own_elasticities().mean() == pytest.approx(-3.6)
    assert target.objective > free.objective


@pytest.mark.thorough
def test_with_supply_it_does_not_depend_on_the_currency():
    world = with_supply()
    with quietly():
        fits = [
            world.model(data).fit(steps="continuous", method=method, starts=1)
            for data, method in (
                (world.data, "mpec"),
                (world.data.assign(p=world.data.p * 5), "nfxp"),
            )
        ]
    assert fits[0].objective == pytest.approx(fits[1].objective)
    assert fits[0].params["beta[p]"] == pytest.approx(5 * fits[1].params["beta[p]"], rel=1e-5)


def test_pyomo_refuses_it():
    with pytest.raises(blp.InputError, match="fixed weight"):
        World(ONE, **FEW).model().fit(steps="continuous", method=blp.MPEC(solver="pyomo"))
    with pytest.raises(blp.InputError, match="fixed weight"):
        World(ONE, **FEW).model().to_pyomo(steps="continuous")
