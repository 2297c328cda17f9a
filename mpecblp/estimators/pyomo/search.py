"""Take a Pyomo model's solution back, and check it on the graphs."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.errors import ConvergenceError, require, warn
from mpecblp.estimators.objective import GMMPoint, Objective
from mpecblp.estimators.pyomo.added import Added, misplaced
from mpecblp.estimators.pyomo.imprint import values_kept
from mpecblp.estimators.pyomo.model import build_pyomo, check_covered
from mpecblp.estimators.restricted import FEASIBLE, Restricted, restriction_state
from mpecblp.search.optimum import Work
from mpecblp.search.verification import Binding, Verdict, verify
from mpecblp.solvers import trust_region
from mpecblp.solvers.linalg import null_space
from mpecblp.solvers.nl_solver import solve_pyomo
from mpecblp.solvers.solver import Outcome
from mpecblp.spec.methods import MPEC

_BINDING = 1e-6  # the slack that an interior method leaves
_NEAR = 0.05  # the gain, relative to the objective, that the warm-up leaves to the solver


def warmed_up(start: GMMPoint) -> tuple[GMMPoint, int]:
    """A few NFXP steps, since an outside solver has no safeguard against a poor start."""
    seen: list[GMMPoint] = []

    def watch(point: GMMPoint) -> None:
        seen.append(point)
        convex = np.linalg.eigvalsh(point.hessian)[0] > 0
        if (
            convex
            and point.gradient @ np.linalg.solve(point.hessian, point.gradient)
            < _NEAR * point.value
        ):
            raise StopIteration

    objective = start.criterion
    if objective.searched.any():
        with contextlib.suppress(StopIteration):
            trust_region.minimize(
                objective.moved,
                objective.drawn_in(start)[0],
                objective.bounds,
                objective.metric,
                1e-6,
                watch,
            )
    return (seen[-1], len(seen) - 1) if seen else (start, 0)


def search_pyomo(start: GMMPoint, method: MPEC) -> Restricted:
    check_covered(start.criterion.system.problem)
    if method.form != "auto":
        warn("The Pyomo model has unknowns for both products and agents, and ignores `form`.")
    point, steps = warmed_up(start)
    model = build_pyomo(point)
    outcome = solve_pyomo(model, method.options)
    found = read_solution(model, start.criterion, outcome)
    return replace(found, work=found.work + Work(warm_up_iterations=steps))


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
    lower, upper = np.hstack([added.limits, point.criterion.bounds])
    floored, capped = values - lower < _BINDING, upper - values < _BINDING
    multipliers = _multipliers(gradient, slopes, floored, capped)
    normals, force = slopes[(multipliers != 0) | (floored & capped)], slopes.T @ multipliers
    multipliers = multipliers[: len(added.rows)]

    def curvature(open_: Array) -> Array:
        return open_[:count].T @ point.hessian @ open_[:count] + added.curvature(multipliers, open_)

    return verify(point, residual, Binding(normals, force, curvature)), multipliers


def read_solution(model: Any, objective: Objective, outcome: Outcome | None) -> Restricted:
    """The point that the model's variables hold, under the constraints that the user added."""
    pyo, system = require("pyomo.environ", "pyomo"), objective.system
    params = np.array([v.value for v in model.theta.values()], dtype=float)
    objective = objective.whole()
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
    closed = null_space(null_space(slopes[binding])[: len(point.x)].T).T
    restricted = np.zeros((len(closed), len(params)))
    restricted[:, objective.searched] = closed * objective.scale
    listing = [
        restriction_state(row.name, binding[[k]], multipliers[[k]], slack[[k]])
        for k, row in enumerate(added.rows)
        if k < added.declared or binding[k]
    ]
    claim = (outcome.success, outcome.status) if outcome else (True, "solved outside")
    work, verdict = (
        Work(iterations=outcome.iterations if outcome else 0),
        verdict.with_faults(*faults),
    )
    return Restricted(point, verdict, *claim, work, normals=lambda _: restricted, states=listing)
