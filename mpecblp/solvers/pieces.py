"""A program summed from CasADi expressions, each differentiated once and applied many times."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.solvers.program import Pattern, Program


class Piece:
    """An objective term and equations in the symbol `local`, for B instances.

    Instance b reads x[columns[b]] and the b-th of each `data` entry, and fills `rows[b]`.
    """

    def __init__(
        self,
        local: Any,
        objective: Any,
        residual: Any,
        columns: Indices,
        rows: Indices,
        data: Sequence[tuple[Any, Array]] = (),
    ) -> None:
        self.columns, self.rows = columns, rows
        self._local, self._objective, self._residual = (
            local,
            ca.MX(objective),
            ca.densify(ca.MX(residual)),
        )
        self._symbols = [symbol for symbol, _ in data]
        self._data = [
            ca.DM(values if values.ndim == 2 else np.hstack(list(values))) for _, values in data
        ]
        self._values = self._mapped([self._objective, self._residual])

    def _mapped(self, outputs: list[Any], *more: Any) -> Any:
        columns = [ca.vec(output.nz[:]) if output.nnz() else ca.MX(0, 1) for output in outputs]
        return ca.Function("piece", [self._local, *more, *self._symbols], columns).map(
            len(self.columns)
        )

    def _call(self, function: Any, x: Array, *more: Any) -> list[Array]:
        return [found.full().T for found in function.call([x[self.columns].T, *more, *self._data])]

    @cached_property
    def _first(self) -> tuple[Any, Any, Indices]:
        jacobian = ca.jacobian(self._residual, self._local)
        gradient = ca.densify(ca.gradient(self._objective, self._local))
        entries = np.array(jacobian.sparsity().get_triplet(), dtype=np.intp).reshape(2, -1)
        return self._mapped([gradient]), self._mapped([jacobian]), entries

    @cached_property
    def _second(self) -> tuple[Any, Indices]:
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", self._residual.numel())
        lagrangian = weight * self._objective + ca.dot(multipliers, self._residual)
        hessian = ca.tril(ca.hessian(lagrangian, self._local)[0])
        entries = np.array(hessian.sparsity().get_triplet(), dtype=np.intp).reshape(2, -1)
        return self._mapped([hessian], weight, multipliers), entries

    def values(self, x: Array) -> tuple[float, Array]:
        objective, residual = self._call(self._values, x)
        return float(objective.sum()), residual

    def gradient(self, x: Array) -> Array:
        return np.bincount(
            self.columns.ravel(), self._call(self._first[0], x)[0].ravel(), len(x)
        ).astype(float)

    def jacobian_entries(self) -> tuple[Indices, Indices]:
        return self.rows[:, self._first[2][0]], self.columns[:, self._first[2][1]]

    def jacobian(self, x: Array) -> Array:
        return self._call(self._first[1], x)[0].ravel()

    def hessian_entries(self) -> tuple[Indices, Indices]:
        i, j = (self.columns[:, side] for side in self._second[1])
        return np.maximum(i, j), np.minimum(i, j)

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        return self._call(self._second[0], x, weight, multipliers[self.rows].T)[0].ravel()


class PieceProgram(Program):
    """x is `states` unknowns, each with its own equation, and then the parameters.

    `damping` may add to the parameters' diagonal of the Hessian; it sees the undamped entries.
    """

    def __init__(self, pieces: Sequence[Piece], states: int, lower: Array, upper: Array) -> None:
        self.pieces, self.states = pieces, states
        self.lower, self.upper = (
            np.r_[np.full(states, -np.inf), lower],
            np.r_[np.full(states, np.inf), upper],
        )
        self.floor = self.ceiling = np.zeros(states)
        self.jacobian_pattern, self.hessian_pattern = Pattern(), Pattern()
        for piece in pieces:
            self.jacobian_pattern.add(*piece.jacobian_entries())
            self.hessian_pattern.add(*piece.hessian_entries())
        self._diagonal = self.hessian_pattern.add(*[np.arange(states, len(self.lower))] * 2)
        self.damping: Any = None
        self._seen: dict[str, tuple[Array, Any]] = {}

    def _remembered(self, name: str, x: Array) -> list[Any]:
        if name not in self._seen or not np.array_equal(self._seen[name][0], x):
            self._seen[name] = x.copy(), [getattr(piece, name)(x) for piece in self.pieces]
        return list(self._seen[name][1])

    def objective(self, x: Array) -> float:
        return float(sum(value for value, _ in self._remembered("values", x)))

    def gradient(self, x: Array) -> Array:
        return np.sum(self._remembered("gradient", x), axis=0)

    def constraints(self, x: Array) -> Array:
        found = np.empty(self.states)
        for piece, (_, residual) in zip(self.pieces, self._remembered("values", x), strict=True):
            found[piece.rows] = residual
        return found

    def jacobian(self, x: Array) -> Array:
        return np.concatenate(self._remembered("jacobian", x))

    def exact_hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        parts = [piece.hessian(x, weight, multipliers) for piece in self.pieces]
        return np.concatenate([*parts, np.zeros(len(x) - self.states)])

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        entries = self.exact_hessian(x, weight, multipliers)
        if self.damping is not None and weight:
            entries[self._diagonal] = self.damping(x, entries)
        return entries
