"""Take a Pyomo model's solution back, and check it on the graphs."""

import contextlib
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError, InputError, require
from mpecblp.estimators.continuation import FEASIBLE, null_space, restriction_record
from mpecblp.estimators.objective import Objective, Point
from mpecblp.estimators.pyomo_model import build_pyomo, check_covered, own_variables, set_values
from mpecblp.estimators.starts import drawn_in
from mpecblp.estimators.verification import Result, held, judge
from mpecblp.solvers import trust_region
from mpecblp.solvers.nl_solver import solve_pyomo
from mpecblp.spec.methods import MPEC

_OWN = ("tastes", "choices", "shares", "moments")
_STEP = 1e-4  # of the central differences, in scaled parameters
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
    point, steps = warmed_up(start)
    model = build_pyomo(point)
    outcome = solve_pyomo(model, method.options)
    result = read_solution(model, start.objective)
    report = {"status": outcome.status, "solver_converged": outcome.success}
    return replace(
        result, report=report | {"iterations": outcome.iterations, "warm_up_iterations": steps}
    )


class _Added:
    """The user's own constraints, as functions of the free parameters and the user's variables.

    They may be any Pyomo expression, so they are differentiated by central differences.
    """

    def __init__(self, model: Any, point: Point) -> None:
        self.pyo = pyo = require("pyomo.environ", "pyomo")
        self.model, self.point = model, point
        everything = model.component_data_objects(pyo.Constraint, active=True)
        self.constraints = [c for c in everything if c.parent_component().name not in _OWN]
        own = {id(component) for component in own_variables(model)}
        identify = require("pyomo.core.expr.visitor", "pyomo").identify_variables
        used = {id(v): v for c in self.constraints for v in identify(c.body, include_fixed=False)}
        self.extra = [v for v in used.values() if id(v.parent_component()) not in own]
        self.x = np.array([*point.x, *(v.value for v in self.extra)], dtype=float)
        self.limits = _limits(self.constraints)
        self.bounds = np.hstack([point.objective.bounds, _limits(self.extra)])
        self._set = point.x

    def values(self, x: Array) -> Array:
        if not self.constraints:
            return np.zeros(0)
        objective, count = self.point.objective, len(self.point.x)
        params = self.point.params.copy()
        params[objective.searched] = x[:count] / objective.scale
        if not np.array_equal(x[:count], self._set):
            self._set = x[:count]
            set_values(self.model, objective.at(params, self.point.solution) or self.point)
        for variable, value in zip(self.extra, x[count:].tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return np.array([self.pyo.value(c.body) for c in self.constraints])

    def slopes(self) -> Array:
        steps = _STEP * np.eye(len(self.x))
        return np.array([self.values(self.x + h) - self.values(self.x - h) for h in steps]).T / (
            2 * _STEP
        )

    def curvature(self, multipliers: Array, directions: Array) -> Array:
        """The Hessian of multipliers′·constraints along the columns of `directions`."""
        size = 10 * _STEP
        found = np.zeros((directions.shape[1],) * 2)
        if multipliers.any():
            middle = multipliers @ self.values(self.x)
            for i, j in itertools.combinations_with_replacement(range(len(found)), 2):
                h = size * (directions[:, i] + directions[:, j])
                ends = multipliers @ (self.values(self.x + h) + self.values(self.x - h))
                found[i, j] = found[j, i] = (ends - 2 * middle) / size**2
        own = np.diag(found) / 4  # entry (i, j) so far holds H_ii + 2 H_ij + H_jj
        return (found - own - own[:, None]) / 2


def _limits(items: list[Any]) -> Array:
    """The lower and upper bounds of Pyomo variables or constraints, 2 × n."""
    found = np.array([(item.lb, item.ub) for item in items], dtype=float).reshape(-1, 2)
    return np.where(np.isnan(found), [-np.inf, np.inf], found).T


def read_solution(model: Any, objective: Objective) -> Result:
    """The point that the model's variables hold, under the constraints that the user added."""
    pyo, system = require("pyomo.environ", "pyomo"), objective.system
    if [o.name for o in model.component_data_objects(pyo.Objective, active=True)] != ["objective"]:
        raise InputError("A Fit can come only from a Pyomo model that keeps its GMM objective.")
    params, space = np.array([v.value for v in model.theta.values()], dtype=float), objective.space
    objective = Objective(system, space, objective.weight, concentrate=False)
    if not np.isfinite(params).all() or (point := objective.at(params)) is None:
        raise ConvergenceError("The shares cannot be inverted at the Pyomo model's parameters.")
    delta = np.array([variable.value for variable in model.delta.values()], dtype=float)
    residual = float(np.abs(delta - system.outcomes(point.solution, params)[0]).max())
    added, count = _Added(model, point), len(point.x)
    values, slopes = added.values(added.x), added.slopes()
    slack = np.minimum(values - added.limits[0], added.limits[1] - values)
    binding = slack < 1e-6
    gradient = np.pad(point.gradient, (0, len(added.extra)))
    walls = np.eye(len(gradient))[np.abs(added.bounds - added.x).min(axis=0) < 1e-6]
    active = np.vstack([slopes[binding], walls])
    multipliers = np.zeros(len(values))
    multipliers[binding] = -np.linalg.lstsq(active.T, gradient)[0][: binding.sum()]
    pressed = held(added.x, gradient + slopes.T @ multipliers, *added.bounds)
    open_ = null_space(np.vstack([slopes[binding], np.eye(len(gradient))[pressed]]))
    hessian = open_[:count].T @ point.hessian @ open_[:count] + added.curvature(multipliers, open_)
    added.values(added.x)  # leave the model at its solution
    verdict = judge(point.value, open_.T @ gradient, hessian, residual)
    names = [constraint.name for constraint in added.constraints]
    if slack.min(initial=0) < -10 * FEASIBLE:
        verdict = replace(
            verdict, faults=(*verdict.faults, f"{names[slack.argmin()]} does not hold")
        )
    closed = null_space(null_space(slopes[binding])[:count].T).T
    restricted = np.zeros((len(closed), len(params)))
    restricted[:, objective.searched] = closed * objective.scale
    listing = list(
        map(restriction_record, names, binding[:, None], multipliers[:, None], slack[:, None])
    )
    report = {"status": "solved outside", "solver_converged": True, "iterations": 0}
    return Result(params, point.value, point.solution, verdict, report, [], restricted, listing)
