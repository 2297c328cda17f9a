"""Hand a solver a program in natural units, so that its tolerances mean the same in any others."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.solvers.program import Outcome, Program, Solver, Watch

_NEAR_ONE = 64.0  # a unit within this factor of one is left as it is


def _rounded(units: Array) -> Array:
    """Powers of two, which rescale without rounding error."""
    usable = np.isfinite(units) & (units > 0)
    logs = np.log2(np.where(usable, units, 1.0))
    return np.where(np.abs(logs) > np.log2(_NEAR_ONE), 2.0 ** np.round(logs), 1.0)


class _View(Program):
    """The program in x/units and c/units, as last set by `measure`."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.jacobian_pattern = program.jacobian_pattern
        self.hessian_pattern = program.hessian_pattern
        self.measure(np.ones(len(program.lower)), np.ones(len(program.floor)))

    def measure(self, variables: Array, rows: Array) -> None:
        program, self.variables, self.rows = self._program, _rounded(variables), _rounded(rows)
        self.lower, self.upper = program.lower / self.variables, program.upper / self.variables
        self.floor, self.ceiling = program.floor / self.rows, program.ceiling / self.rows
        self._first: Array | None = None
        self._second: Array | None = None
        if (self.variables != 1).any() or (self.rows != 1).any():
            i, j = self.jacobian_pattern.indices()
            self._first = self.variables[j] / self.rows[i]
            i, j = self.hessian_pattern.indices()
            self._second = self.variables[i] * self.variables[j]

    def objective(self, x: Array) -> float:
        return self._program.objective(x * self.variables)

    def gradient(self, x: Array) -> Array:
        return self._program.gradient(x * self.variables) * self.variables

    def constraints(self, x: Array) -> Array:
        return self._program.constraints(x * self.variables) / self.rows

    def jacobian(self, x: Array) -> Array:
        entries = self._program.jacobian(x * self.variables)
        return entries if self._first is None else entries * self._first

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        entries = self._program.hessian(x * self.variables, weight, multipliers / self.rows)
        return entries if self._second is None else entries * self._second


class Rescaled(Solver):
    """`units(x)` gives the natural size of each variable and of each constraint, near x."""

    def __init__(
        self,
        program: Program,
        units: Callable[[Array], tuple[Array, Array]],
        opened: Callable[[Program], Solver],
    ) -> None:
        super().__init__(program)
        self._view, self._units = _View(program), units
        self._solver = opened(self._view)
        self.evaluations = self._solver.evaluations

    def solve(self, x: Array, multipliers: Array, watch: Watch) -> Outcome:
        before = self._solver.own_seconds
        outcome = self._solve(x, multipliers, watch)
        self.own_seconds += self._solver.own_seconds - before
        return outcome

    def _solve(self, x: Array, multipliers: Array, watch: Watch) -> Outcome:
        view = self._view
        view.measure(*self._units(x))

        def seen(x: Array, value: float, constraints: Array) -> bool:
            return watch(x * view.variables, value, constraints * view.rows)

        found = self._solver.solve(x / view.variables, multipliers * view.rows, seen)
        return replace(found, x=found.x * view.variables, multipliers=found.multipliers / view.rows)
