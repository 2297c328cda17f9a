"""IPOPT, and the other NLP solvers that CasADi can load, on a `Program`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError
from mpecblp.solvers.ipopt_options import IPOPT_OPTIONS, REFUSED, checked_options
from mpecblp.solvers.program import Outcome, Pattern, Program, Solver, Watch

_QUIET: dict[str, dict[str, Any]] = {
    "sqpmethod": {"print_header": False, "print_iteration": False, "print_status": False},
}


class _Callback(ca.Callback):
    """A CasADi function that reads and writes the solver's own memory."""

    def __init__(self, name: str, inputs: list[Any], outputs: list[Any], fill: Callable[..., bool]):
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
        return 0 if self._fill(*views) else 1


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
    def __init__(self, program: Program, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(program)
        if not re.fullmatch(r"\w+", name) or not ca.has_nlpsol(name):
            raise InputError(
                f'The solver {name!r} is not available. Use "ipopt", "cyipopt" or "pyomo", or '
                'a CasADi NLP solver whose own library is installed, such as "knitro".'
            )
        n, m = len(program.lower), len(program.floor)
        self._name, self._iterations = name, 0
        self._watch: Watch = lambda *_: True
        self._jacobian = self._compress(program.jacobian_pattern, (m, n), 1)
        self._hessian = self._compress(program.hessian_pattern, (n, n), -1)  # the upper triangle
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
        settings = {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False}
        settings |= {"show_eval_warnings": False, "error_on_fail": False}
        try:
            self._solver = self._create(name, settings, options)
        except RuntimeError as error:
            raise InputError(f"The solver {name!r} refused its options: {cause(error)}") from None

    @staticmethod
    def _compress(pattern: Pattern, shape: tuple[int, int], direction: int) -> _Compressed:
        rows, columns = pattern.indices()[::direction]
        return _Compressed(rows, columns, shape)

    def _create(self, name: str, settings: dict[str, Any], options: Mapping[str, Any]) -> Any:
        calls = self._callbacks
        x, p = ca.MX.sym("x", len(self.program.lower)), ca.MX.sym("p", 0)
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

    def _put(self, out: Array | None, function: Callable[..., Any], *arguments: Any) -> bool:
        if out is not None:
            value = self._guarded(function, *arguments)
            out[:] = np.nan if value is None else value
        return True

    def _values(self, x: Array, _: Any, f: Array | None, c: Array | None) -> bool:
        return self._put(f, self.program.objective, x) and self._put(c, self.program.constraints, x)

    def _first(self, x: Array, _: Any, f: Array | None, gradient: Array | None) -> bool:
        self._put(f, self.program.objective, x)
        return self._put(gradient, self.program.gradient, x)

    def _slopes(self, x: Array, _: Any, c: Array | None, out: Array | None) -> bool:
        self._put(c, self.program.constraints, x)
        return self._write(self._jacobian, out, self.program.jacobian, x)

    def _second(self, x: Array, _: Any, weight: Array, multipliers: Array, out: Array) -> bool:
        return self._write(self._hessian, out, self.program.hessian, x, weight[0], multipliers)

    def _write(
        self, layout: _Compressed, out: Array | None, function: Callable[..., Any], *arguments: Any
    ) -> bool:
        if out is not None:
            values = self._guarded(function, *arguments)
            if values is None:
                out[:] = np.nan
            else:
                layout.write(values, out)
        return True

    def _seen(self, x: Array, f: Array, c: Array, *rest: Any) -> bool:
        self._iterations += 1
        rest[-1][0] = not self._guarded(self._watch, x, float(f[0]), c)
        return True

    def _solve(self, x: Array, multipliers: Array, watch: Watch) -> Outcome:
        program = self.program
        self._watch, self._iterations = watch, -1
        limits = {"lbx": program.lower, "ubx": program.upper}
        limits |= {"lbg": program.floor, "ubg": program.ceiling}
        try:
            found = self._solver(x0=x, lam_g0=multipliers, **limits)
        except RuntimeError as error:
            raise self._failure or InputError(f"{self._name} cannot run: {cause(error)}") from None
        stats = self._solver.stats()
        status = str(stats.get("return_status", ""))
        if status == "Invalid_Option":
            raise InputError(REFUSED)
        x, multipliers = found["x"].full().ravel(), found["lam_g"].full().ravel()
        return Outcome(x, multipliers, bool(stats["success"]), status, max(self._iterations, 0))


def cause(error: Exception) -> str:
    """CasADi's message without the source locations that lead up to it."""
    return re.split(r"\.[ch]pp:\d+: ?", str(error))[-1].strip().split("\n\n")[0][:300]
