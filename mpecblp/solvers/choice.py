"""Find the solver that a name asks for."""

import importlib
from collections.abc import Mapping
from typing import Any

import casadi as ca

from mpecblp.runtime import running
from mpecblp.solvers.casadi_solver import CasadiSolver
from mpecblp.solvers.cyipopt_solver import CyipoptSolver
from mpecblp.solvers.program import Program, Solver


def open_solver(name: str, program: Program, options: Mapping[str, Any]) -> Solver:
    if name == "cyipopt":
        return CyipoptSolver(program, options)
    return CasadiSolver(program, name, options)


def load_libraries() -> None:
    """Load what a first solve would, so that a comparison of times does not charge it to anyone."""
    ca.has_nlpsol("ipopt")
    importlib.import_module("scipy.sparse")
    with running(1):
        pass
