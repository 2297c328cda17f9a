"""Solve a Pyomo model with CasADi's IPOPT by way of an .nl file, so that no binary is needed."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.errors import InputError, require
from mpecblp.solvers.ipopt_options import IPOPT_OPTIONS
from mpecblp.solvers.program import Outcome


def solve_pyomo(model: Any, options: Mapping[str, Any]) -> Outcome:
    """Solve, and load the solution into the model's variables."""
    writer = require("pyomo.repn.plugins.nl_writer", "pyomo").NLWriter()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        with path.open("w", newline="") as file:
            info = writer.write(model, file, linear_presolve=False, scale_model=False)
        nlp = ca.NlpBuilder()
        nlp.import_nl(str(path))
    settings = {"expand": True, "print_time": False, "no_nlp_grad": True, "calc_lam_p": False}
    ipopt = {**IPOPT_OPTIONS, "warm_start_init_point": "no", **options}
    try:
        solver = ca.nlpsol(
            "pyomo", "ipopt", nlp, settings | {"ipopt": ipopt, "show_eval_warnings": False}
        )
    except RuntimeError as error:
        raise InputError(f"IPOPT cannot take this Pyomo model or its options: {error}") from None
    found = solver(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub)
    x, stats = found["x"].full().ravel(), solver.stats()
    for variable, value in zip(info.variables, x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    multipliers = np.array(found["lam_g"].nonzeros())
    return Outcome(x, multipliers, stats["success"], stats["return_status"], stats["iter_count"])
