"""The user's own IPOPT build, through cyipopt, on a `Program`."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError, require
from mpecblp.solvers.ipopt_options import IPOPT_OPTIONS, REFUSED, checked_options
from mpecblp.solvers.program import Outcome, Program, Solver, Watch

_INVALID_OPTION, _OUT_OF_TIME = -12, -5


class CyipoptSolver(Solver):
    def __init__(self, program: Program, options: Mapping[str, Any]) -> None:
        super().__init__(program)
        self._cyipopt = require("cyipopt", "cyipopt")
        self._options = checked_options(options, None)

    def _or_nan(self, function: Callable[..., Any], size: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            value = self._guarded(function, *arguments)
            if value is None:
                return np.full(size, np.nan) if size else np.nan
            return value

        return call

    def _solve(self, x: Array, multipliers: Array, watch: Watch) -> Outcome:
        program, n, m = self.program, len(x), len(multipliers)
        latest, iterations = [x], [0]
        jacobian = self._or_nan(program.jacobian, program.jacobian_pattern.size)
        hessian = self._or_nan(program.hessian, program.hessian_pattern.size)

        def at_iterate(point: Array) -> Any:  # IPOPT asks for a Jacobian only at accepted points
            latest[0] = point.copy()
            return jacobian(point)

        def seen(value: float) -> bool:
            return watch(latest[0], value, program.constraints(latest[0]))

        def intermediate(_: int, iteration: int, value: float, *rest: Any) -> bool:
            iterations[0] = iteration
            return bool(self._guarded(seen, value))

        callbacks = SimpleNamespace(
            objective=self._or_nan(program.objective, 0),
            gradient=self._or_nan(program.gradient, n),
            constraints=self._or_nan(program.constraints, m),
            jacobian=at_iterate,
            jacobianstructure=program.jacobian_pattern.indices,
            hessian=lambda point, lagrange, weight: hessian(point, weight, lagrange),
            hessianstructure=program.hessian_pattern.indices,
            intermediate=intermediate,
        )
        limits = (program.lower, program.upper, program.floor, program.ceiling)
        problem = self._cyipopt.Problem(n, m, callbacks, *(np.clip(v, -1e20, 1e20) for v in limits))
        for name, value in {**IPOPT_OPTIONS, **self._options}.items():
            try:
                problem.add_option(name, value)
            except (TypeError, OverflowError):
                if name in self._options:  # a build without MUMPS lacks some of the defaults
                    raise InputError(f"IPOPT refused the option {name} = {value!r}.") from None
        x, info = problem.solve(x, lagrange=multipliers, zl=np.zeros(n), zu=np.zeros(n))
        if info["status"] == _INVALID_OPTION:
            raise InputError(REFUSED)
        status = info["status_msg"].decode()
        if info["status"] == _OUT_OF_TIME:  # unknown to cyipopt, and no restart may get round it
            status = "Maximum wall time exceeded."
        return Outcome(x, info["mult_g"], info["status"] in (0, 1), status, iterations[0])
