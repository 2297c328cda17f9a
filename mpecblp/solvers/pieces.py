"""A program summed from CasADi expressions, each differentiated once and applied many times."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.solvers.linalg import Implicit, SparseFactor
from mpecblp.solvers.program import Iterate, LocalModel, Pattern, Program, Steer


def _lower_hessian(function: Any, x: Any) -> tuple[Any, Indices]:
    """Its entries as a column, and their rows and columns.

    CasADi's own colouring takes cubic time when a few variables meet all others. Here each of
    those has a direction to itself, and the rest share a few.
    """
    gradient = ca.densify(ca.gradient(function, x))
    pattern = ca.jacobian_sparsity(gradient, x)
    i, j = np.array(pattern.get_triplet(), dtype=np.intp).reshape(2, -1)
    is_dense = np.bincount(j, minlength=x.numel()) > 2 * len(j) / x.numel()
    rest = np.flatnonzero(~is_dense)
    members, colours = pattern.sub(rest.tolist(), rest.tolist())[0].uni_coloring().get_triplet()
    direction = np.cumsum(is_dense) - 1
    direction[rest[members]] = is_dense.sum() + np.array(colours)
    seeds = ca.DM(np.eye(direction.max() + 1)[direction])
    products = ca.vec(ca.densify(ca.jtimes(gradient, x, seeds)))
    i, j = i[i >= j], j[i >= j]
    place = np.where(is_dense[i], j + direction[i] * x.numel(), i + direction[j] * x.numel())
    return products[place.tolist(), :], np.array([i, j])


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
        hessian, entries = _lower_hessian(lagrangian, self._local)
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
    """x is `states` unknowns, each with its own equation, and then the parameters."""

    def __init__(self, pieces: Sequence[Piece], states: int, lower: Array, upper: Array) -> None:
        self.pieces, self.states = pieces, states
        self.lower, self.upper = (
            np.r_[np.full(states, -np.inf), lower],
            np.r_[np.full(states, np.inf), upper],
        )
        self.floor = self.ceiling = np.zeros(states)
        self.free = np.flatnonzero(lower < upper)

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return Pattern(piece.jacobian_entries() for piece in self.pieces)

    @cached_property
    def hessian_pattern(self) -> Pattern:
        """It ends with the parameters' diagonal, for the damping."""
        params = np.arange(self.states, len(self.lower))
        return Pattern([*(piece.hessian_entries() for piece in self.pieces), (params, params)])

    def at(self, x: Array) -> PiecesAt:
        return PiecesAt(self, x)

    def parameters(self, x: Array) -> Array:
        return x[self.states :]


class PiecesAt(Iterate):
    def __init__(self, program: PieceProgram, x: Array) -> None:
        self.program, self.x = program, x

    @cached_property
    def _values(self) -> list[tuple[float, Array]]:
        return [piece.values(self.x) for piece in self.program.pieces]

    @cached_property
    def objective(self) -> float:
        return sum(value for value, _ in self._values)

    @cached_property
    def gradient(self) -> Array:
        return np.sum([piece.gradient(self.x) for piece in self.program.pieces], axis=0)

    @cached_property
    def constraints(self) -> Array:
        found = np.empty(self.program.states)
        for piece, (_, residual) in zip(self.program.pieces, self._values, strict=True):
            found[piece.rows] = residual
        return found

    @cached_property
    def jacobian(self) -> Array:
        return np.concatenate([piece.jacobian(self.x) for piece in self.program.pieces])

    @cached_property
    def along_solutions(self) -> tuple[Array, Array] | None:
        """dx/d(free parameters) and the multipliers, or None if the equations are singular."""
        program, n = self.program, self.program.states
        jacobian = program.jacobian_pattern.matrix(self.jacobian, (n, len(self.x))).tocsc()
        try:
            implicit = Implicit([SparseFactor(jacobian[:, :n])], {})
        except RuntimeError:
            return None
        (states,) = implicit.tangents([jacobian[:, n + program.free].toarray()])
        tangent = np.vstack([states, np.eye(len(self.x) - n)[:, program.free]])
        return tangent, implicit.multipliers([self.gradient[:n]])[0]

    def hessian(self, weight: float, multipliers: Array, steer: Steer | None = None) -> Array:
        program, params = self.program, self.program.parameters(self.x)
        parts = [piece.hessian(self.x, weight, multipliers) for piece in program.pieces]
        entries = np.concatenate([*parts, np.zeros(len(params))])
        if steer and weight and self.along_solutions:
            tangent, exact = self.along_solutions
            value = self.objective + float(exact @ self.constraints)
            slopes = tangent.T @ self.gradient, program.hessian_pattern.between(entries, tangent)
            damping = steer(LocalModel(params, program.free, value, *slopes))
            entries[program.free - len(params)] = np.diag(damping)  # the metric is the identity
        return entries
