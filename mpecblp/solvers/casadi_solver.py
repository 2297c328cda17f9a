"""IPOPT, and the other NLP solvers that CasADi can load, on a `Program`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.blas import hold_new_libraries
from mpecblp.errors import InputError
from mpecblp.solvers.ipopt_library import leaving_hsl_alone
from mpecblp.solvers.ipopt_options import IPOPT_OPTIONS, REFUSED, checked_options, linear_solver
from mpecblp.solvers.program import Program
from mpecblp.solvers.solver import Outcome, Session, Solver

_QUIET: dict[str, dict[str, Any]] = {
    "sqpmethod": {"print_header": False, "print_iteration": False, "print_status": False},
}


class _Callback(ca.Callback):
    """A CasADi function that reads and writes the solver's own memory."""

    def __init__(self, name: str, inputs: list[Any], outputs: list[Any], fill: Callable[..., None]):
        super().__init__()
        self._inputs, self._outputs, self._fill = inputs, outputs, fill
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> Any:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> Any:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        views = [None if b is None else np.frombuffer(b) for b in (*arguments, *results)]
        self._fill(*views)
        return 0


class _Compressed:
    """A pattern in CasADi's compressed-column order."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        from scipy import sparse

        count = len(rows)
        matrix = sparse.csc_array((np.arange(count, dtype=np.int32), (rows, columns)), shape)
        self._source, self._target = matrix.data, None
        if matrix.nnz < count:  # repeated entries, which must be summed
            keys = columns.astype(np.int64) * shape[0] + rows
            self._target = np.unique(keys, return_inverse=True)[1]
        self.sparsity = ca.Sparsity(*shape, matrix.indptr.tolist(), matrix.indices.tolist())

    def write(self, values: Array, out: Array) -> None:
        if self._target is None:
            np.take(values, self._source, out=out, mode="wrap")
        else:
            out[:] = np.bincount(self._target, values)


class CasadiSolver(Solver):
    _session: Session  # the solve that is running

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(options if name == "ipopt" else None)
        if not re.fullmatch(r"\w+", name) or not ca.has_nlpsol(name):
            raise InputError(
                f'The solver {name!r} is not available. Use "ipopt", "cyipopt" or "pyomo", or '
                'a CasADi NLP solver whose own library is installed, such as "knitro".'
            )
        self._name, self._options = name, options
        self._solver: Any = None

    def _set_up(self, program: Program) -> None:
        n, m = len(program.lower), len(program.floor)
        self._jacobian = _Compressed(*program.jacobian_pattern.indices(), (m, n))
        self._hessian = _Compressed(*program.hessian_pattern.indices()[::-1], (n, n))  # upper half
        x, c, one, none = (ca.Sparsity.dense(size, 1) for size in (n, m, 1, 0))
        self._callbacks = {  # held here because CasADi does not keep them alive
            "nlp": _Callback("nlp", [x, none], [one, c], self._values),
            "grad_f": _Callback("grad_f", [x, none], [one, x], self._first),
            "jac_g": _Callback("jac_g", [x, none], [c, self._jacobian.sparsity], self._slopes),
            "hess_lag": _Callback(
                "second", [x, none, one, c], [self._hessian.sparsity], self._second
            ),
            "iteration_callback": _Callback("watch", [x, one, c, x, c, none], [one], self._seen),
        }
        try:
            self._solver = self._create(self._name, n)
        except RuntimeError as error:
            refusal = f"The solver {self._name!r} refused its options: {cause(error)}"
            raise InputError(refusal) from None
        if self._name != "ipopt":
            hold_new_libraries()

    def _create(self, name: str, size: int) -> Any:
        calls, options = self._callbacks, self._options
        settings: dict[str, Any] = {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False}
        settings |= {"show_eval_warnings": False, "error_on_fail": False}
        x, p = ca.MX.sym("x", size), ca.MX.sym("p", 0)
        f, g = calls["nlp"](x, p)
        settings["iteration_callback"] = calls["iteration_callback"]
        if name == "ipopt":
            settings |= {key: calls[key] for key in ("grad_f", "jac_g", "hess_lag")}
            settings["ipopt"] = {**IPOPT_OPTIONS, **checked_options(options, "mumps")}
        else:  # the other plugins look their derivatives up by name
            weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", g.numel())
            upper = calls["hess_lag"](x, p, weight, multipliers)
            hessian = upper if name in ("knitro", "bonmin", "uno") else ca.triu2symm(upper)
            gradient, jacobian = calls["grad_f"](x, p)[1], calls["jac_g"](x, p)[1]
            known = {
                "nlp_hess_l": ([x, p, weight, multipliers], [hessian]),
                "nlp_grad_f": ([x, p], [f, gradient]),
                "nlp_jac_g": ([x, p], [g, jacobian]),
                "nlp_gf_jg": ([x, p], [gradient, jacobian]),
                "nlp_jac_fg": ([x, p], [f, gradient, g, jacobian]),
            }
            settings["cache"] = {key: ca.Function(key, *io) for key, io in known.items()}
            settings |= {name: dict(options)} if name in ("knitro", "bonmin", "uno") else options
        return ca.nlpsol(
            "mpec", name, {"x": x, "p": p, "f": f, "g": g}, _QUIET.get(name, {}) | settings
        )

    def _values(self, x: Array, _: Any, f: Array | None, c: Array | None) -> None:
        if f is not None:
            f[:] = self._session.objective(x)
        if c is not None:
            c[:] = self._session.constraints(x)

    def _first(self, x: Array, _: Any, f: Array | None, gradient: Array | None) -> None:
        self._values(x, None, f, None)
        if gradient is not None:
            gradient[:] = self._session.gradient(x)

    def _slopes(self, x: Array, _: Any, c: Array | None, out: Array | None) -> None:
        self._values(x, None, None, c)
        if out is not None:
            self._jacobian.write(self._session.jacobian(x), out)

    def _second(self, x: Array, _: Any, weight: Array, lagrange: Array, out: Array | None) -> None:
        if out is not None:
            self._hessian.write(self._session.hessian(x, weight[0], lagrange), out)

    def _seen(self, x: Array, f: Array, c: Array, *rest: Any) -> None:
        rest[-1][0] = not self._session.goes_on(x, float(f[0]), c)

    def _solve(self, session: Session, x: Array, multipliers: Array) -> Outcome:
        if self._solver is None:
            self._set_up(session.program)
        self._session = session
        limits = {"lbx": session.lower, "ubx": session.upper}
        limits |= {"lbg": session.floor, "ubg": session.ceiling}
        linear = linear_solver(self._options, "mumps") if self._name == "ipopt" else None
        try:
            with leaving_hsl_alone(linear):
                found = self._solver(x0=x, lam_g0=multipliers, **limits)
        except RuntimeError as error:
            refusal = InputError(f"{self._name} cannot run: {cause(error)}")
            raise session.failure or refusal from None
        finally:
            del self._session
        stats = self._solver.stats()
        status = str(stats.get("return_status", ""))
        if status == "Invalid_Option":
            raise InputError(REFUSED)
        x, multipliers = found["x"].full().ravel(), found["lam_g"].full().ravel()
        iterations = max(session.calls["watch"] - 1, 0)
        return Outcome(x, multipliers, bool(stats["success"]), status, iterations, linear)


def cause(error: Exception) -> str:
    """CasADi's message without the source locations that lead up to it."""
    return re.split(r"\.[ch]pp:\d+: ?", str(error))[-1].strip().split("\n\n")[0][:300]
