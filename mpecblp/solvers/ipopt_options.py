"""The IPOPT settings that every route to IPOPT starts from. The user's own options replace them."""

import functools
import math
import os
import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import casadi as ca

from mpecblp.errors import InputError, listed, warn

REFUSED = "IPOPT refused an option, or could not load the linear solver named."
_LINEAR_SOLVER = re.compile(r"(ma\d\d|mumps|pardiso|pardisomkl|spral|wsmp)_")

IPOPT_OPTIONS = MappingProxyType(
    {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",  # a stray ipopt.opt must not change an estimate
        "tol": 1e-9,
        "max_iter": 500,
        "nlp_scaling_method": "none",  # the programs come scaled
        "warm_start_init_point": "yes",
        "warm_start_bound_push": 1e-4,
        "warm_start_mult_bound_push": 1e-3,
        "mu_strategy": "adaptive",
        "mu_init": 1e-5,
        "bound_relax_factor": 0.0,
        "fast_step_computation": "yes",  # no refinement of steps; the end point is verified
        "mumps_pivot_order": 6,  # QAMD, which sets the dense moment rows aside
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        "mumps_mem_percent": 100,
    }
)


def linear_solver(options: Mapping[str, Any], default: str | None) -> str | None:
    """The one that IPOPT will use. None if that is not known, as when a file may choose it."""
    chosen = None if options.get("option_file_name") else options.get("linear_solver", default)
    return None if chosen is None else str(chosen).lower()


def checked_options(options: Mapping[str, Any], default: str | None) -> dict[str, Any]:
    """The user's options in the types that IPOPT wants, with none that it would skip in silence.

    `default` is the build's linear solver, if that is known.
    """
    found = {name: _typed(name, value) for name, value in options.items()}
    if file := found.get("option_file_name"):
        found["option_file_name"] = file = os.path.expanduser(str(file))
        if not os.path.isfile(file) or not os.access(file, os.R_OK):
            raise InputError(f"`option_file_name` is {file}, and no such file can be read.")
    elif chosen := linear_solver(found, default):
        owners = {name: _LINEAR_SOLVER.match(name) for name in found}
        idle = [name for name, owner in owners.items() if owner and owner[1] != chosen]
        if idle:
            warn(f"IPOPT ignores {listed(idle)}, since its `linear_solver` is {chosen}.")
    return found


def _typed(name: str, value: Any) -> Any:
    prefix, _, bare = name.rpartition(".")
    if prefix not in ("", "resto"):  # IPOPT takes any prefix, and reads only this one
        raise InputError(f"IPOPT would ignore the option {name}. Call it {bare}.")
    kind = _kind(bare)
    if kind is None:  # IPOPT itself judges text and unknown names
        return value
    if isinstance(value, str) or math.isnan(value):
        raise InputError(f"The IPOPT option {name} must be a number, not {value!r}.")
    if kind is int and not (abs(value) < 2**31 and value == int(value)):
        raise InputError(f"The IPOPT option {name} must be a whole number below 2³¹, not {value}.")
    return kind(value)


@functools.cache
def _kind(name: str) -> type | None:
    """`int` or `float`, for an option that is a number.

    Only CasADi tells without printing: given a list, it says which kind it wanted.
    """
    if name in IPOPT_OPTIONS:
        default = IPOPT_OPTIONS[name]
        return None if isinstance(default, str) else type(default)
    x = ca.SX.sym("x")
    try:
        ca.nlpsol("probe", "ipopt", {"x": x, "f": x**2}, {"ipopt": {name: [0.5, 0.5]}})
    except RuntimeError as error:
        return int if "is_int()" in str(error) else float if "is_double()" in str(error) else None
    return None
