"""A function of an agent and of one or two choices, as a sum of products of simpler factors.

The model sums such a product without an array over all three.
"""

from __future__ import annotations

import ast
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mpecblp.arrays import Array
from mpecblp.spec.expressions import Expression, variables

AGENT, FIRST, SECOND = "agent", "first", "second"
AXES = {  # of each kind of name
    AGENT: {AGENT},
    FIRST: {FIRST},
    SECOND: {SECOND},
    "market": {FIRST},
    "first pair": {FIRST, AGENT},
    "second pair": {SECOND, AGENT},
}
# By the number of axes: the terms beyond which a part is not multiplied out. With two axes it is
# then one factor, and with three it is refused.
_MOST_TERMS = {2: 12, 3: 200}


@dataclass(frozen=True, order=True)
class Factor:
    """A `node` of an expression, whose names are "kind:column"; or else its `arrays` by batch."""

    key: str
    axes: frozenset[str] = field(compare=False)
    node: tuple[Expression, ast.expr] | None = field(default=None, compare=False)
    arrays: Sequence[Array] = field(default=(), compare=False)


Factors = tuple[Factor, ...]


class Split(NamedTuple):
    """A term's factors, by what they depend on."""

    own: Factors  # the first choice alone
    near: Factors  # the agent, and perhaps the first choice
    far: Factors  # the second choice, and perhaps the agent
    between: Factors  # both choices

    @staticmethod
    def of(factors: Factors) -> Split:
        def place(axes: frozenset[str]) -> int:
            return 2 + (FIRST in axes) if SECOND in axes else int(AGENT in axes)

        return Split(*(tuple(f for f in factors if place(f.axes) == k) for k in range(4)))

    @property
    def has_second(self) -> bool:
        return bool(self.far or self.between)


def axes_of(factors: Iterable[Factor]) -> set[str]:
    return {axis for factor in factors for axis in factor.axes}


@dataclass(frozen=True)
class Value:
    """Σ coefficient · Π factors, over its `terms`."""

    terms: tuple[tuple[Factors, float], ...]

    @staticmethod
    def of(item: Factor | float) -> Value:
        return Value((((item,), 1.0),) if isinstance(item, Factor) else (((), item),))

    @staticmethod
    def _collected(terms: Iterable[tuple[Factors, float]]) -> Value:
        found: dict[Factors, float] = defaultdict(float)
        for factors, coefficient in terms:
            found[tuple(sorted(factors))] += coefficient
        return Value(tuple(sorted(term for term in found.items() if term[1])))

    def __add__(self, other: Value) -> Value:
        return self._collected(self.terms + other.terms)

    def __sub__(self, other: Value) -> Value:
        return self + other * Value.of(-1.0)

    def __mul__(self, other: Value) -> Value:
        pairs = itertools.product(self.terms, other.terms)
        return self._collected((f + g, a * b) for (f, a), (g, b) in pairs)

    @property
    def axes(self) -> set[str]:
        return axes_of(factor for factors, _ in self.terms for factor in factors)


ONE = Value.of(1.0)


def _axes(node: ast.expr) -> frozenset[str]:
    return frozenset(axis for name in variables(node) for axis in AXES[name.partition(":")[0]])


def expanded(expression: Expression, node: ast.expr) -> Value:
    """Multiplied out as far as that separates the agent and the two choices."""
    axes = _axes(node)
    if not axes:
        return Value.of(float(expression.evaluate(float, node=node)))
    if len(axes) > 1:
        most = _MOST_TERMS[len(axes)]
        found = _multiplied_out(expression, node, most)
        if found is not None and len(found.terms) <= most:
            return found
    if len(axes) > 2:
        raise expression.fail(
            "a part of it depends on the agent and on both choices at once. Write it as sums and "
            "products of parts that each leave one of the three out"
        )
    return Value.of(Factor(ast.dump(node), axes, (expression, node)))


def _multiplied_out(expression: Expression, node: ast.expr, most: int) -> Value | None:
    """None if it cannot be, or once a list of conditions has given over `most` terms."""

    def of(part: ast.expr) -> Value:
        return expanded(expression, part)

    match node:
        case ast.BinOp(left, ast.Add(), right):
            return of(left) + of(right)
        case ast.BinOp(left, ast.Sub(), right):
            return of(left) - of(right)
        case ast.BinOp(left, ast.Mult(), right):
            return of(left) * of(right)
        case ast.BinOp(left, ast.Div(), ast.BinOp(first, ast.Mult(), second)):
            return of(ast.BinOp(ast.BinOp(left, ast.Div(), first), ast.Div(), second))
        case ast.BinOp(left, ast.Div(), right) if _axes(left):
            return of(left) * of(ast.BinOp(ast.Constant(1), ast.Div(), right))
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=2)):
            return (base := of(left)) * base
        case ast.UnaryOp(ast.USub(), operand):
            return Value.of(-1.0) * of(operand)
        case ast.Call(ast.Name(id="I"), [operand]) | ast.UnaryOp(ast.UAdd(), operand):
            return of(operand)
        case ast.UnaryOp(ast.Not(), operand):
            return ONE - truth(expression, operand)
        case ast.BoolOp(operator, [first, *others]):
            found = truth(expression, first)
            for other in others:
                part = truth(expression, other)
                both = found * part
                found = both if isinstance(operator, ast.And) else found + part - both
                if len(found.terms) > most:
                    return None
            return found
    return None


def truth(expression: Expression, node: ast.expr) -> Value:
    """One where a condition holds, and zero elsewhere."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
            return expanded(expression, node)
    return expanded(expression, ast.Compare(node, [ast.NotEq()], [ast.Constant(0)]))
