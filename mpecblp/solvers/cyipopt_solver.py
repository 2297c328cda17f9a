"""The user's own IPOPT build, through cyipopt."""

import functools
import sys
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.blas import hold_new_libraries
from mpecblp.errors import InputError, require, warn
from mpecblp.solvers.ipopt_library import bundled_file
from mpecblp.solvers.ipopt_options import IPOPT_OPTIONS, REFUSED, checked_options, linear_solver
from mpecblp.solvers.solver import Outcome, Session, Solver

_INVALID_OPTION, _OUT_OF_TIME = -12, -5


@functools.cache
def _runs_casadis_ipopt() -> bool:
    """Whether CasADi's is the only IPOPT in the process, now that cyipopt is imported.

    Every IPOPT 3.14 has the same soname, and Linux loads only the first library of a name.
    """
    bundled = bundled_file()
    if sys.platform != "linux" or bundled is None:
        return False
    try:
        mappings = Path("/proc/self/maps").read_text("utf-8", errors="replace").splitlines()
    except OSError:
        return False
    files = {Path(line.split(maxsplit=5)[-1]) for line in mappings}
    folders = {file.parent for file in files if file.name.startswith("libipopt")}
    return folders == {bundled.resolve().parent}


class CyipoptSolver(Solver):
    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self._cyipopt = require("cyipopt", "cyipopt")
        if _runs_casadis_ipopt():
            warn(
                "solver=\"cyipopt\" runs CasADi's IPOPT and not your own build, because CasADi's "
                "was loaded first under the same name. Put `import cyipopt` before the first use "
                "of mpecblp, or start Python with LD_PRELOAD set to your libipopt.so.3."
            )
        self._options = checked_options(options, None)
        hold_new_libraries()

    def _solve(self, session: Session, x: Array, multipliers: Array) -> Outcome:
        latest, iterations, n = x, 0, len(x)

        def jacobian(point: Array) -> Array:  # IPOPT asks for one only at accepted points
            nonlocal latest
            latest = point.copy()
            return session.jacobian(point)

        def intermediate(_: int, iteration: int, value: float, *rest: Any) -> bool:
            nonlocal iterations
            iterations = iteration
            return session.goes_on(latest, value)

        callbacks = SimpleNamespace(
            objective=session.objective,
            gradient=session.gradient,
            constraints=session.constraints,
            jacobian=jacobian,
            jacobianstructure=session.program.jacobian_pattern.indices,
            hessian=lambda point, lagrange, weight: session.hessian(point, weight, lagrange),
            hessianstructure=session.program.hessian_pattern.indices,
            intermediate=intermediate,
        )
        limits = (session.lower, session.upper, session.floor, session.ceiling)
        finite = (np.clip(limit, -1e20, 1e20) for limit in limits)
        problem = self._cyipopt.Problem(n, len(multipliers), callbacks, *finite)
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
        linear = linear_solver(self._options, None)
        return Outcome(x, info["mult_g"], info["status"] in (0, 1), status, iterations, linear)
