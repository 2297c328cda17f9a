"""Find the solver that a name asks for."""

import importlib
from collections.abc import Mapping
from typing import Any

from mpecblp.blas import hold_new_libraries
from mpecblp.errors import InputError
from mpecblp.runtime import running
from mpecblp.solvers.casadi_solver import CasadiSolver
from mpecblp.solvers.cyipopt_solver import CyipoptSolver
from mpecblp.solvers.program import Program, Solver


def open_solver(name: str, program: Program, options: Mapping[str, Any]) -> Solver:
    if name == "pyomo":
        raise InputError('The Pyomo model is for GMM. Use solver="ipopt" or "cyipopt" here.')
    solver = (
        CyipoptSolver(program, options)
        if name == "cyipopt"
        else CasadiSolver(program, name, options)
    )
    if name != "ipopt":
        hold_new_libraries()
    return solver


def load_libraries() -> None:
    """Load what a first solve would, so that a comparison of times does not charge it to anyone."""
    importlib.import_module("scipy.sparse")
    with running(1):  # which loads IPOPT
        pass
