"""Take a Pyomo model's solution back, and check it on the graphs."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.errors import ConvergenceError, require, warn
from mpecblp.estimators.continuation import FEASIBLE, null_space, restriction_record
from mpecblp.estimators.objective import Objective, Point
from mpecblp.estimators.pyomo_added import Added, misplaced
from mpecblp.estimators.pyomo_imprint import values_kept
from mpecblp.estimators.pyomo_model import build_pyomo, check_covered
from mpecblp.estimators.starts import drawn_in
from mpecblp.estimators.verification import Result, Verdict, judge
from mpecblp.solvers import trust_region
from mpecblp.solvers.nl_solver import solve_pyomo
from mpecblp.spec.methods import MPEC

_BINDING = 1e-6  # the slack that an interior method leaves
_NEAR = 0.05  # the gain, relative to the objective, that the warm-up leaves to the solver


def warmed_up(start: Point) -> tuple[Point, int]:
    """A few NFXP steps, since an outside solver has no safeguard against a poor start."""
    seen: list[Point] = []

    def watch(point: Point) -> None:
        seen.append(point)
        convex = np.linalg.eigvalsh(point.hessian)[0] > 0
        if (
            convex
            and point.gradient @ np.linalg.solve(point.hessian, point.gradient)
            < _NEAR * point.value
        ):
            raise StopIteration

    objective = start.objective
    if objective.searched.any():
        with contextlib.suppress(StopIteration):
            trust_region.minimize(
                objective.moved, drawn_in(start)[0], objective.bounds, objective.metric, 1e-6, watch
            )
    return (seen[-1], len(seen) - 1) if seen else (start, 0)


def search_pyomo(start: Point, method: MPEC) -> Result:
    check_covered(start.objective.system.problem)
    if method.form != "auto":
        warn("The Pyomo model has unknowns for both products and agents, and ignores `form`.")
    point, steps = warmed_up(start)
    model = build_pyomo(point)
    outcome = solve_pyomo(model, method.options)
    result = read_solution(model, start.objective)
    report = {"status": outcome.status, "solver_converged": outcome.success}
    return replace(
        result, report=report | {"iterations": outcome.iterations, "warm_up_iterations": steps}
    )


def _multipliers(gradient: Array, slopes: Array, floored: Mask, capped: Mask) -> Array:
    """Those that best cancel the gradient, where a floor can only push up and a cap down."""
    from scipy.optimize import nnls

    pushes = np.vstack([slopes[capped], -slopes[floored]])
    found = np.zeros(len(slopes))
    if pushes.size:
        sizes = nnls(pushes.T, -gradient, maxiter=30 * len(pushes))[0]
        found[capped] += sizes[: capped.sum()]
        found[floored] -= sizes[capped.sum() :]
    return found


def _judged(added: Added, values: Array, slopes: Array, residual: float) -> tuple[Verdict, Array]:
    """The optimality conditions under the added rows and θ's bounds, and the rows' multipliers."""
    point, count = added.point, len(added.point.x)
    gradient = np.pad(point.gradient, (0, len(added.extra)))
    slopes = np.vstack([slopes, np.eye(count, len(gradient))])
    values = np.concatenate([values, point.x])
    lower, upper = np.hstack([added.limits, point.objective.bounds])
    floored, capped = values - lower < _BINDING, upper - values < _BINDING
    multipliers = _multipliers(gradient, slopes, floored, capped)
    open_ = null_space(slopes[(multipliers != 0) | (floored & capped)])
    multipliers = multipliers[: len(added.rows)]
    hessian = open_[:count].T @ point.hessian @ open_[:count] + added.curvature(multipliers, open_)
    return judge(point.value, open_.T @ gradient, hessian, residual), multipliers


def read_solution(model: Any, objective: Objective) -> Result:
    """The point that the model's variables hold, under the constraints that the user added."""
    pyo, system = require("pyomo.environ", "pyomo"), objective.system
    params, space = np.array([v.value for v in model.theta.values()], dtype=float), objective.space
    objective = Objective(system, space, objective.weight, concentrate=False)
    if not np.isfinite(params).all() or (point := objective.at(params)) is None:
        raise ConvergenceError("The shares cannot be inverted at the Pyomo model's parameters.")
    delta = np.array([variable.value for variable in model.delta.values()], dtype=float)
    residual = float(np.abs(delta - system.outcomes(point.solution, params)[0]).max())
    added, faults = Added(model, point), misplaced(model)
    with values_kept(model.component_data_objects(pyo.Var)):
        values, slopes = added.values(added.x), added.slopes()
        verdict, multipliers = _judged(added, values, slopes, residual)
    slack = np.minimum(values - added.limits[0], added.limits[1] - values)
    binding = slack < _BINDING
    if not slack.min(initial=0) >= -10 * FEASIBLE:
        faults.append(f"{added.rows[slack.argmin()].name} does not hold")
    verdict = replace(verdict, faults=(*verdict.faults, *faults))
    closed = null_space(null_space(slopes[binding])[: len(point.x)].T).T
    restricted = np.zeros((len(closed), len(params)))
    restricted[:, objective.searched] = closed * objective.scale
    listing = [
        restriction_record(row.name, binding[[k]], multipliers[[k]], slack[[k]])
        for k, row in enumerate(added.rows)
        if k < added.declared or binding[k]
    ]
    report = {"status": "solved outside", "solver_converged": True, "iterations": 0}
    solution = point.solution
    return Result(params, point.value, solution, verdict, report, [], lambda _: restricted, listing)
