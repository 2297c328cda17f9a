"""Solve a Pyomo model with CasADi's IPOPT by way of an .nl file, so that no binary is needed."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.errors import InputError, require
from mpecblp.files import writing
from mpecblp.solvers.casadi_solver import cause
from mpecblp.solvers.ipopt_library import leaving_hsl_alone
from mpecblp.solvers.ipopt_options import IPOPT_OPTIONS, REFUSED, checked_options, linear_solver
from mpecblp.solvers.pyomo_limits import check_smooth
from mpecblp.solvers.solver import Outcome


def _translated(model: Any) -> tuple[Any, Any]:
    """The model as CasADi reads it, and Pyomo's record of the order of its rows and columns."""
    writer = require("pyomo.repn.plugins.nl_writer", "pyomo").NLWriter()
    errors = require("pyomo.common.errors", "pyomo")
    plain = {"linear_presolve": False, "scale_model": False, "export_defined_variables": False}
    place = "the Pyomo model to the temporary folder"
    with writing(place), tempfile.TemporaryDirectory() as folder, _without_suffixes(model):
        path, nlp = Path(folder, "model.nl"), ca.NlpBuilder()
        try:
            with path.open("w", newline="") as file:
                info = writer.write(model, file, **plain)
            nlp.import_nl(str(path))
        except errors.InfeasibleConstraintException as error:
            raise InputError(f"The Pyomo model is infeasible: {error}") from None
        except (errors.PyomoException, ValueError, RuntimeError) as error:
            raise InputError(f"IPOPT cannot take this Pyomo model: {cause(error)}") from None
    return nlp, info


@contextlib.contextmanager
def _without_suffixes(model: Any) -> Iterator[None]:
    """Hints for other solvers, such as scales and duals, stop CasADi's reader."""
    pyo = require("pyomo.environ", "pyomo")
    suffixes = list(model.component_objects(pyo.Suffix, active=True))
    for suffix in suffixes:
        suffix.deactivate()
    try:
        yield
    finally:
        for suffix in suffixes:
            suffix.activate()


def solve_pyomo(model: Any, options: Mapping[str, Any]) -> Outcome:
    """Solve, and load the solution into the model's variables."""
    check_smooth(model)
    options = checked_options(options, "mumps")
    nlp, info = _translated(model)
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
        raise InputError(
            f"IPOPT cannot take this Pyomo model or its options: {cause(error)}"
        ) from None
    floor, ceiling = np.array([nlp.g_lb, nlp.g_ub])[:, order]
    with leaving_hsl_alone(linear := linear_solver(options, "mumps")):
        found = solver(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=floor, ubg=ceiling)
    values, stats = found["x"].full().ravel(), solver.stats()
    if stats["return_status"] == "Invalid_Option":
        raise InputError(REFUSED)
    for variable, value in zip(info.variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    multipliers = np.array(found["lam_g"].nonzeros())
    claim = stats["success"], stats["return_status"]
    return Outcome(values, multipliers, *claim, stats.get("iter_count", 0), linear)
