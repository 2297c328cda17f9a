"""CasADi expressions with NumPy's broadcasting, so that the graphs read like their formulas."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array


class Matrix:
    """A dense CasADi `MX`. Rows and columns of length one broadcast; `@` is the matrix product."""

    __slots__ = ("_views", "mx", "shape")
    __array_ufunc__ = None  # makes `array @ matrix` come here

    def __init__(self, mx: Any) -> None:
        self.mx = mx
        self.shape: tuple[int, int] = mx.size()
        self._views: dict[object, Matrix] = {}  # each call into CasADi costs, so they are reused

    @staticmethod
    def of(value: Operand) -> Matrix:
        return value if isinstance(value, Matrix) else Matrix(ca.MX(ca.DM(value)))

    @property
    def T(self) -> Matrix:  # noqa: N802
        if "T" not in self._views:
            self._views["T"] = turned = Matrix(self.mx.T)
            turned._views["T"] = self
        return self._views["T"]

    def spread(self, rows: int, columns: int) -> Matrix:
        """Repeat a row or a column to the given shape."""
        if self.shape == (rows, columns):
            return self
        if (rows, columns) not in self._views:
            tall = self if self.shape[0] == rows else Matrix(ca.repmat(self.T.mx, 1, rows)).T
            wide = tall.shape[1] == columns
            self._views[rows, columns] = tall if wide else Matrix(ca.repmat(tall.mx, 1, columns))
        return self._views[rows, columns]

    def _combine(self, other: Operand, operation: int) -> Matrix:
        """`MX.binary` is ten times as quick as CasADi's operators, and repeats columns itself."""
        pair = self, Matrix.of(other)
        if (1, 1) not in (x.shape for x in pair):
            rows, columns = np.broadcast_shapes(*(x.shape for x in pair))
            left, right = (x if x.shape[0] == rows else x.spread(rows, columns) for x in pair)
            pair = left, right
        return Matrix(ca.MX.binary(operation, pair[0].mx, pair[1].mx))

    def __add__(self, other: Operand) -> Matrix:
        return self._combine(other, ca.OP_ADD)

    def __sub__(self, other: Operand) -> Matrix:
        return self._combine(other, ca.OP_SUB)

    def __mul__(self, other: Operand) -> Matrix:
        return self._combine(other, ca.OP_MUL)

    def __truediv__(self, other: Operand) -> Matrix:
        return self._combine(other, ca.OP_DIV)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Matrix:
        return Matrix(ca.MX.unary(ca.OP_NEG, self.mx))

    def __matmul__(self, other: Operand) -> Matrix:
        return Matrix(ca.mtimes(self.mx, Matrix.of(other).mx, "classic"))

    def __rmatmul__(self, other: Array) -> Matrix:
        return Matrix.of(other) @ self

    def exp(self) -> Matrix:
        return Matrix(ca.MX.unary(ca.OP_EXP, self.mx))

    def log(self) -> Matrix:
        return Matrix(ca.MX.unary(ca.OP_LOG, self.mx))

    def reciprocal(self) -> Matrix:
        return Matrix(ca.MX.unary(ca.OP_INV, self.mx))

    def at_least(self, floor: Operand) -> Matrix:
        return self._combine(floor, ca.OP_FMAX)

    def positive(self) -> Matrix:
        """One above zero, and zero elsewhere."""
        return -(-(self * 1e300).at_least(0.0)).at_least(-1.0)

    def row_sums(self) -> Matrix:
        return Matrix(ca.repsum(self.mx, 1, self.shape[1]))

    def column_sums(self) -> Matrix:
        return self.T.row_sums().T

    def row_maxima(self) -> Matrix:
        return Matrix(_row_maxima(*self.shape)(self.mx))

    def column_maxima(self) -> Matrix:
        return self if self.shape[0] == 1 else self.T.row_maxima().T

    def column(self, k: int) -> Matrix:
        if self.shape[1] == 1:
            return self
        if k not in self._views:
            self._views[k] = self @ np.eye(self.shape[1])[:, [k]]
        return self._views[k]

    def row(self, k: int) -> Matrix:
        if ("row", k) not in self._views:
            self._views["row", k] = np.eye(self.shape[0])[[k]] @ self
        return self._views["row", k]

    def gram(self, weights: Matrix) -> Matrix:
        """self · diag(weights) · self′, for a row of weights."""
        return Matrix(_gram(*self.shape)(self.mx, weights.mx))

    def plus_diagonal(self, diagonal: Matrix) -> Matrix:
        return Matrix(_plus_diagonal(self.shape[0])(self.mx, diagonal.mx))

    def inverse(self) -> Matrix:
        return Matrix(_inverse(self.shape[0])(self.mx))


Operand = Matrix | Array | float


def total(terms: Iterable[Matrix]) -> Matrix:
    """The sum of one or more terms."""
    return functools.reduce(operator.add, terms)


# CasADi has no single node for the next four that does not depend on the size, so
# each is a named function that lowering knows.
@functools.lru_cache(maxsize=64)
def _row_maxima(rows: int, columns: int) -> Any:
    x = ca.MX.sym("x", rows, columns)
    return ca.Function("row_maxima", [x], [functools.reduce(ca.fmax, ca.horzsplit(x))])


@functools.lru_cache(maxsize=64)
def _plus_diagonal(size: int) -> Any:
    x, diagonal = ca.MX.sym("x", size, size), ca.MX.sym("diagonal", size)
    return ca.Function("plus_diagonal", [x, diagonal], [x + ca.diag(diagonal)])


@functools.lru_cache(maxsize=64)
def _inverse(size: int) -> Any:
    x = ca.MX.sym("x", size, size)
    return ca.Function("inverse", [x], [ca.inv(x)])


@functools.lru_cache(maxsize=64)
def _gram(rows: int, columns: int) -> Any:
    x, weights = Matrix(ca.MX.sym("x", rows, columns)), Matrix(ca.MX.sym("weights", 1, columns))
    return ca.Function("gram", [x.mx, weights.mx], [((x * weights) @ x.T).mx])
