"""Tell whether a Pyomo model still holds the GMM program, by its values at a few random points.

Values, unlike the expressions themselves, survive cloning and harmless rewriting.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError, require
from mpecblp.estimators.pyomo.model import OWN_CONSTRAINTS, OWN_VARIABLES, own_variables

_POINTS = 4  # two settle a scale and a shift of the objective, and the others test them


@contextlib.contextmanager
def values_kept(variables: Iterable[Any]) -> Iterator[None]:
    """Give the variables their values back afterwards."""
    kept = [(variable, variable.value) for variable in variables]
    try:
        yield
    finally:
        for variable, value in kept:
            variable.set_value(value, skip_validation=True)


class Imprint:
    """Taken of a model as built."""

    def __init__(self, model: Any) -> None:
        rng = np.random.default_rng(0)
        self._indices = {
            name: list(model.component(name)) for name in (*OWN_VARIABLES, *OWN_CONSTRAINTS)
        }
        self._points = []
        for variables in own_variables(model):
            values = np.array([variable.value for variable in variables.values()], dtype=float)
            # A taste multiplies a characteristic of any size, inside an exponential.
            spread = 0.01 * np.abs(values) if variables is model.taste else 0.3
            self._points.append(values + spread * rng.uniform(-1, 1, (_POINTS, len(values))))
        self._residuals, self._objectives = self._read(model)

    def check(self, model: Any) -> None:
        pyo = require("pyomo.environ", "pyomo")
        for name, indices in self._indices.items():
            if (component := model.component(name)) is None or list(component) != indices:
                raise _changed(name, "has been removed, or has other entries")
        for row in _rows(model):
            if not row.active or not row.equality:
                raise _changed(row.name, "is no longer an active equation")
        if len(list(model.component_data_objects(pyo.Objective, active=True))) != 1:
            raise _other_objective("it has no active objective, or several")
        residuals, objectives = self._read(model)
        same = np.isclose(residuals, self._residuals, rtol=1e-9, atol=1e-9, equal_nan=True)
        if not same.all():
            raise _changed(_rows(model)[int(same.argmin())].name, "has been changed")
        ours, theirs = (values - values.mean() for values in (self._objectives, objectives))
        scale = theirs @ ours / (ours @ ours)
        if not np.abs(theirs - scale * ours).max() < 1e-9 * np.abs(theirs).max():
            raise _other_objective("its objective has been changed")
        if scale < 0:
            raise _other_objective("it maximises it")

    def _read(self, model: Any) -> tuple[Array, Array]:
        """The equations' residuals at the last point, and what is minimised at each."""
        pyo = require("pyomo.environ", "pyomo")
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        everything = list(model.component_data_objects(pyo.Var))
        rng, objectives = np.random.default_rng(1), []
        with values_kept(everything):
            for k in range(_POINTS):
                _assign(everything, rng.uniform(0.5, 1.5, len(everything)))
                for variables, points in zip(own_variables(model), self._points, strict=True):
                    _assign(variables.values(), points[k])
                objectives.append(int(objective.sense) * _value(objective.expr))
            residuals = [_value(row.body) - _value(row.upper) for row in _rows(model)]
        return np.array(residuals), np.array(objectives)


def _rows(model: Any) -> list[Any]:
    return [row for name in OWN_CONSTRAINTS for row in model.component(name).values()]


def _assign(variables: Iterable[Any], values: Array) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)


def _value(expression: Any) -> float:
    try:
        return float(expression() if callable(expression) else expression)
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def _changed(name: str, how: str) -> InputError:
    return InputError(
        f"In the Pyomo model, {name} {how}. A Fit can come only from a model that keeps its own "
        "variables and equations. Add constraints beside them, or change the declaration."
    )


def _other_objective(how: str) -> InputError:
    return InputError(
        f"A Fit can come only from a Pyomo model that keeps its GMM objective, and {how}."
    )
