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
    x = ca.SX.sym("x", len(nlp.x))
    f, g = ca.Function("nl", [ca.vertcat(*nlp.x)], [nlp.f, ca.vertcat(*nlp.g)]).expand()(x)
    # One family of constraints at a time: the dense moment rows beside the parameters' dense
    # columns would need a sweep over the whole model for every product.
    families: dict[str, list[int]] = {}
    for row, constraint in enumerate(info.constraints):
        families.setdefault(constraint.parent_component().name, []).append(row)
    order = [row for rows in families.values() for row in rows]
    jacobian = ca.vertcat(*(ca.jacobian(g[rows], x) for rows in families.values()))
    g = g[order]
    settings = {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False}
    settings["jac_g"] = ca.Function("jac_g", [x, ca.SX(0, 1)], [g, jacobian])
    ipopt = {**IPOPT_OPTIONS, "warm_start_init_point": "no", **options}
    try:
        solver = ca.nlpsol(
            "pyomo",
            "ipopt",
            {"x": x, "f": f, "g": g},
            settings | {"ipopt": ipopt, "show_eval_warnings": False},
        )
    except RuntimeError as error:
        raise InputError(f"IPOPT cannot take this Pyomo model or its options: {error}") from None
    floor, ceiling = np.array([nlp.g_lb, nlp.g_ub])[:, order]
    found = solver(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=floor, ubg=ceiling)
    values, stats = found["x"].full().ravel(), solver.stats()
    for variable, value in zip(info.variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    multipliers = np.array(found["lam_g"].nonzeros())
    return Outcome(
        values, multipliers, stats["success"], stats["return_status"], stats["iter_count"]
    )
