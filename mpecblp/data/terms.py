"""One column of a design matrix: its values on any table, and its derivatives."""

import ast
import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.computed import squeezed
from mpecblp.data.conditions import Evaluation, in_table
from mpecblp.data.table import Table
from mpecblp.errors import InputError, nearest
from mpecblp.memory import require_memory
from mpecblp.spec.expressions import Expression, parse, variables


def evaluate(expression: Expression, table: Table, node: ast.expr | None = None) -> Array:
    """An expression in columns, with one value a row. A missing value is an error."""
    found = Evaluation(expression, node or expression.tree, in_table(table))
    return np.broadcast_to(found.values, len(table))


@dataclass(frozen=True)
class Term:
    """The product of numeric `factors` and of indicators for `levels` (column, id)."""

    label: str
    factors: tuple[str, ...] = ()
    levels: tuple[tuple[str, str], ...] = ()

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for text in self.factors for name in parse(text).names()))

    @property
    def columns(self) -> list[str]:
        """The columns that enter as numbers or as categories."""
        return [*self.variables, *(name for name, _ in self.levels)]

    def involves(self, table: Table, column: str | None) -> bool:
        if column is None:
            return False
        return table.position(column) in {table.position(name) for name in self.variables}

    def uses(self, table: Table, column: str) -> bool:
        """Whether the column enters as a number or as a category."""
        return table.position(column) in map(table.position, self.columns)

    def values(self, table: Table) -> Array:
        result = self._indicator(table)
        for text in self.factors:
            result *= evaluate(parse(text), table)
        return self._finite(result, table, f"{self.label} is")

    def derivative(self, table: Table, column: str, order: int = 1) -> Array:
        """The first or second derivative with respect to a column, row by row."""
        if not self.involves(table, column):
            return np.zeros(len(table))
        x = ca.MX.sym("x", len(table))

        def constant(expression: Expression, node: ast.expr) -> Any:
            moves = table.position(column) in map(table.position, variables(node))
            is_step = isinstance(node, ast.Compare)  # which has no slope
            return None if moves and not is_step else evaluate(expression, table, node).copy()

        value = ca.MX(ca.DM(self._indicator(table)))
        for expression in map(parse, self.factors):
            part = expression.evaluate(lambda _: x, partial(constant, expression))
            value = value * (ca.DM(part) if isinstance(part, np.ndarray) else part)
        for _ in range(order):  # rows do not interact, so one sweep gives the whole diagonal
            value = ca.densify(ca.gradient(ca.sum1(value), x))
        result = ca.Function("slope", [x], [value])(table.numbers(column)).full().ravel()
        return self._finite(result, table, f"The derivative of {self.label} is")

    def _indicator(self, table: Table) -> Array:
        result = np.ones(len(table))
        for column, level in self.levels:
            ids = table.ids(column)
            result *= ids.codes == ids.positions.get(level, -1)
        return result

    def _finite(self, values: Array, table: Table, subject: str) -> Array:
        if not np.isfinite(values).all():
            place = table.where(~np.isfinite(values))
            raise InputError(f"{subject} undefined or infinite in {place} of {table.name}.")
        return values


CONSTANT = Term("1")


def matrix(terms: Sequence[Term], table: Table) -> Array:
    """The terms side by side, rows × terms."""
    subject = f"A matrix of {len(terms):,} terms on {len(table):,} rows of {table.name}"
    require_memory(len(terms) * len(table), subject, "Use fewer terms or categories.")
    result = np.empty((len(terms), len(table)))
    for row, term in zip(result, terms, strict=True):
        row[:] = term.values(table)
    return result.T


def numeric_columns(terms: Iterable[Term], table: Table) -> list[Array]:
    """The values of the columns that the terms name, less any text that they only compare."""
    found = []
    for name in dict.fromkeys(name for term in terms for name in term.variables):
        with contextlib.suppress(InputError):
            found += [] if table.is_categorical(name) else [table.numbers(name)]
    return found


def locate(label: object, known: Sequence[str], where: str) -> int:
    if label in known:
        return known.index(str(label))
    keys = [squeezed(name) for name in known]
    for spelling in (squeezed(label), f"I({squeezed(label)})"):  # as "-p" in a list is I(-p)
        if spelling in keys:
            return keys.index(spelling)
    raise InputError(f"{where} names {label!r}, which the model lacks. {nearest(label, known)}")
