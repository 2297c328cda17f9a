"""Arrays that carry their first derivatives, and each operation of a tape on them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.kernels.by_numpy import inverse
from mpecblp.kernels.tape import Operation


@dataclass(frozen=True, slots=True)
class Dual:
    """The last two axes are a matrix's. The `tangent`, if not zero, has directions first."""

    value: Array
    tangent: Array | None = None

    def mapped(self, linear: Callable[[Array], Array]) -> Dual:
        return self._becomes(linear(self.value), linear)

    def _becomes(self, value: Array, push: Callable[[Array], Array]) -> Dual:
        return Dual(value, None if self.tangent is None else push(self.tangent))

    def __add__(self, other: Dual) -> Dual:
        value, a, b = self.value + other.value, self.tangent, other.tangent
        return Dual(value, b if a is None else a if b is None else a + b).spread(*value.shape[-2:])

    def __neg__(self) -> Dual:
        return self.mapped(np.negative)

    def _product(self, other: Dual, times: Callable[[Array, Array], Array]) -> Dual:
        a = None if self.tangent is None else times(self.tangent, other.value)
        b = None if other.tangent is None else times(self.value, other.tangent)
        return Dual(times(self.value, other.value), b if a is None else a if b is None else a + b)

    def __mul__(self, other: Dual) -> Dual:
        return self._product(other, np.multiply)

    def __matmul__(self, other: Dual) -> Dual:
        return self._product(other, np.matmul)

    @property
    def T(self) -> Dual:  # noqa: N802
        return self.mapped(lambda x: x.mT)

    def spread(self, rows: int, columns: int) -> Dual:
        shape = rows, columns
        return self.mapped(
            lambda x: x if x.shape[-2:] == shape else np.broadcast_to(x, x.shape[:-2] + shape)
        )

    def where(self, mask: Mask) -> Dual:
        return self.mapped(lambda x: np.where(mask, x, 0.0))

    def row_sums(self) -> Dual:
        return self.mapped(lambda x: x.sum(axis=-1, keepdims=True))

    def exp(self) -> Dual:
        return self._becomes(value := np.exp(self.value), lambda t: t * value)

    def log(self) -> Dual:
        return self._becomes(np.log(self.value), lambda t: t / self.value)

    def reciprocal(self) -> Dual:
        return self._becomes(value := 1 / self.value, lambda t: t * -value * value)

    def inverse(self) -> Dual:
        return self._becomes(value := inverse(self.value), lambda t: -value @ t @ value)


def reduced(back: Dual, shape: Sequence[int]) -> Dual:
    """A result's gradient as that of an operand, which may have been broadcast or summed."""
    axes = tuple(k for k in (-2, -1) if shape[k] == 1 and back.value.shape[k] > 1)
    return (back.mapped(lambda x: x.sum(axes, keepdims=True)) if axes else back).spread(*shape[-2:])


def _largest(x: Dual) -> Mask:
    return np.asarray(np.arange(x.value.shape[-1]) == x.value.argmax(axis=-1)[..., None])


def _wins(a: Dual, b: Dual) -> Mask:
    """A tie goes to a constant floor, on whichever side CasADi has put it."""
    return a.value >= b.value if a.value.shape == (1, 1) else a.value > b.value


def _maximum(a: Dual, b: Dual) -> Dual:
    first = _wins(a, b)
    return a.where(first) + b.where(~first)


def _on_diagonal(column: Array) -> Array:
    return np.where(np.eye(column.shape[-2], dtype=bool), column, 0.0)


def _diagonal(square: Array) -> Array:
    return np.diagonal(square, axis1=-2, axis2=-1)[..., None]


class Rule:
    """`backward` has a function for each operand, of (result's gradient, result, *operands)."""

    def __init__(self, forward: Callable[..., Dual], *backward: Callable[..., Dual]) -> None:
        self.forward, self.backward = forward, backward


def _same(back: Dual, *_: Dual) -> Dual:
    return back


RULES: dict[Operation, Rule] = {
    "add": Rule(operator.add, _same, _same),
    "subtract": Rule(lambda a, b: a + -b, _same, lambda g, *_: -g),
    "multiply": Rule(operator.mul, lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "divide": Rule(
        lambda a, b: a * b.reciprocal(),
        lambda g, y, a, b: g * b.reciprocal(),
        lambda g, y, a, b: -(g * y) * b.reciprocal(),
    ),
    "negative": Rule(operator.neg, lambda g, *_: -g),
    "exp": Rule(Dual.exp, lambda g, y, x: g * y),
    "log": Rule(Dual.log, lambda g, y, x: g * x.reciprocal()),
    "square": Rule(lambda x: x * x, lambda g, y, x: g * (x + x)),
    "reciprocal": Rule(Dual.reciprocal, lambda g, y, x: -(g * y) * y),
    "twice": Rule(lambda x: x + x, lambda g, *_: g + g),
    "maximum": Rule(
        _maximum,
        lambda g, y, a, b: g.where(_wins(a, b)),
        lambda g, y, a, b: g.where(~_wins(a, b)),
    ),
    "transpose": Rule(lambda x: x.T, lambda g, *_: g.T),
    "stretch": Rule(_same, _same),
    "matmul": Rule(operator.matmul, lambda g, y, a, b: g @ b.T, lambda g, y, a, b: a.T @ g),
    "gram": Rule(
        lambda x, w: (x * w) @ x.T,
        lambda g, y, x, w: ((g + g.T) @ x) * w,
        lambda g, y, x, w: x * (g @ x),
    ),
    "row_sums": Rule(Dual.row_sums, _same),
    "row_maxima": Rule(
        lambda x: x.where(_largest(x)).row_sums(), lambda g, y, x: g.where(_largest(x))
    ),
    "plus_diagonal": Rule(
        lambda x, d: x + d.mapped(_on_diagonal), _same, lambda g, *_: g.mapped(_diagonal)
    ),
    "inverse": Rule(Dual.inverse, lambda g, y, x: -(y.T @ g @ y.T)),
}
