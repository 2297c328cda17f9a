"""What the user has added to a Pyomo model, as restrictions on the parameters."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError, require
from mpecblp.estimators.objective import GMMPoint
from mpecblp.estimators.pyomo.model import OWN_CONSTRAINTS, own_variables, set_values

_STEP = 1e-4  # of the central differences, in scaled parameters
_WHOLE = 1e-5  # how far solvers leave a whole number from one


@dataclass(frozen=True)
class _Row:
    """`lower` ≤ `body` ≤ `upper`."""

    name: str
    body: Any
    lower: float | None
    upper: float | None


def is_settled(variable: Any) -> bool:
    """Whether the variable cannot move a little: it is fixed, or takes separate values."""
    return bool(variable.fixed or not variable.is_continuous())


def misplaced(model: Any) -> list[str]:
    """The variables whose values break their own bounds or domain."""
    pyo = require("pyomo.environ", "pyomo")
    used = (*model.theta.values(), *_user_variables(model, _user_constraints(model), True))
    faults = []
    for variable in used:
        value, low, high = pyo.value(variable), variable.lb, variable.ub
        gaps = [0 if low is None else low - value, 0 if high is None else value - high]
        if max(gaps) > 1e-6 * max(1, abs(value)):
            faults.append(f"{variable.name} = {value:.6g} is outside its bounds")
        elif not variable.is_continuous() and not _in_domain(value, variable.domain):
            faults.append(f"{variable.name} = {value:.6g} is not in {variable.domain}")
    return faults


def _in_domain(value: float, domain: Any) -> bool:
    return value in domain or (abs(value - round(value)) < _WHOLE and round(value) in domain)


def _user_constraints(model: Any) -> list[Any]:
    pyo = require("pyomo.environ", "pyomo")
    everything = model.component_data_objects(pyo.Constraint, active=True)
    return [c for c in everything if c.parent_component().name not in OWN_CONSTRAINTS]


def _user_variables(model: Any, constraints: list[Any], settled: bool) -> list[Any]:
    """Those in the constraints, with or without the settled ones."""
    identify = require("pyomo.core.expr.visitor", "pyomo").identify_variables
    own = {id(component) for component in own_variables(model)}
    used = {id(v): v for c in constraints for v in identify(c.expr)}
    found = [v for v in used.values() if id(v.parent_component()) not in own]
    if unset := [variable.name for variable in found if variable.value is None]:
        raise InputError(f"{unset[0]} has no value. Solve the Pyomo model, or give `solve=True`.")
    return [variable for variable in found if settled or not is_settled(variable)]


def _implied_rows(variables: list[Any]) -> list[_Row]:
    """Fixing or bounding δ, say, restricts the parameters just as a constraint does."""
    return [
        _Row(f"{v.name} fixed", v, v.value, v.value)
        if is_settled(v)
        else _Row(f"bound on {v.name}", v, v.lb, v.ub)
        for v in variables
        if is_settled(v) or v.has_lb() or v.has_ub()
    ]


class Added:
    """The user's conditions, as functions of the free parameters and the user's variables.

    They may be any Pyomo expression, so they are differentiated by central differences, which
    moves the model's variables. The first `declared` rows are constraints; bounds follow.
    """

    def __init__(self, model: Any, point: GMMPoint) -> None:
        self.pyo = require("pyomo.environ", "pyomo")
        self.model, self.point = model, point
        constraints = _user_constraints(model)
        self.extra = _user_variables(model, constraints, False)
        derived = [v for c in own_variables(model) if c is not model.theta for v in c.values()]
        self.rows = [_Row(c.name, c.body, c.lb, c.ub) for c in constraints]
        self.rows += _implied_rows([*derived, *self.extra])
        self.declared = len(constraints)
        self.x = np.array([*point.x, *(v.value for v in self.extra)], dtype=float)
        limits = np.array([(row.lower, row.upper) for row in self.rows], dtype=float).reshape(-1, 2)
        self.limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits).T
        self._set: Array | None = None

    def values(self, x: Array) -> Array:
        if not self.rows:
            return np.zeros(0)
        objective, count = self.point.criterion, len(self.point.x)
        params = self.point.params.copy()  # not clipped, since a difference may cross a bound
        params[objective.searched] = x[:count] / objective.scale
        if self._set is None or not np.array_equal(x[:count], self._set):
            self._set = x[:count]
            set_values(self.model, objective.at(params, self.point) or self.point)
        for variable, value in zip(self.extra, x[count:].tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return np.array([self.pyo.value(row.body) for row in self.rows])

    def slopes(self) -> Array:
        steps = _STEP * np.eye(len(self.x))
        changes = [self.values(self.x + h) - self.values(self.x - h) for h in steps]
        return np.reshape(changes, (len(self.x), len(self.rows))).T / (2 * _STEP)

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
