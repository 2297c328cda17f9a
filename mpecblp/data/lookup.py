"""Evaluate an expression whose names are columns of several tables."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.ids import Ids, key
from mpecblp.spec.expressions import Expression


class Columns(Protocol):
    def numbers(self, name: str) -> Array: ...
    def ids(self, *names: str) -> Ids: ...
    def is_categorical(self, name: str) -> bool: ...


@dataclass(frozen=True)
class Located:
    """A column, and how to lay out values by its rows."""

    table: Columns
    name: str
    place: Callable[[Array], Array]

    def numbers(self) -> Array:
        return self.place(self.table.numbers(self.name))

    def equals(self, text: str) -> Array:
        ids = self.table.ids(self.name)
        return self.place((ids.codes == ids.positions.get(key(text), -1)) * 1.0)

    def codes(self, among: "Located") -> Array:
        """From one, in the numbering of another column's ids. What that one lacks is negative."""
        ids = self.table.ids(self.name)
        found = among.table.ids(among.name).find(ids)[ids.codes]
        return self.place(np.where(found < 0, -1.0, found + 1.0))


def looked_up(
    expression: Expression, node: ast.expr, locate: Callable[[str], Located | Array]
) -> Array:
    """`locate` finds each name's column, or gives its values outright."""

    def variable(name: str) -> Array:
        return found.numbers() if isinstance(found := locate(name), Located) else found

    def compared(part: ast.expr) -> Array | None:
        match part:
            case ast.Compare(ast.Name(id=name), [ast.Eq() | ast.NotEq() as op], [other]):
                equal = _equal(locate(name), other, locate)
                return equal if equal is None or isinstance(op, ast.Eq) else 1 - equal
        return None

    return np.asarray(expression.evaluate(variable, compared, node), dtype=float)


def _equal(
    left: Located | Array, right: ast.expr, locate: Callable[[str], Located | Array]
) -> Array | None:
    """None unless these are compared as ids."""
    if not isinstance(left, Located):
        return None
    if isinstance(right, ast.Constant) and isinstance(right.value, str):
        return left.equals(right.value)
    other = locate(right.id) if isinstance(right, ast.Name) else None
    if isinstance(other, Located) and any(x.table.is_categorical(x.name) for x in (left, other)):
        return (left.codes(left) == other.codes(left)) * 1.0
    return None
