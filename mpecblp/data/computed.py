"""Columns computed from others, such as "pop / 4" and "left(product, 2)", and conditions on rows.

A missing value makes a result missing, unless the other side of `and` or `or` decides it.
"""

import ast
import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Mask
from mpecblp.data.ids import Ids, key
from mpecblp.data.source import Source
from mpecblp.data.stata_time import stored_number
from mpecblp.errors import InputError
from mpecblp.spec.expressions import Expression, parse

PRICE = "price"  # what terms may call a computed price, if no column has the name
_DAY = re.compile(r"\d{4}-\d\d-\d\d")


class Columns(Protocol):
    """What an expression reads of a table."""

    @property
    def name(self) -> str: ...
    @property
    def source(self) -> Source: ...
    def __len__(self) -> int: ...
    def position(self, name: str, /) -> int: ...
    def numbers_with_gaps(self, name: str, /) -> Array: ...
    def ids_with_gaps(self, name: str, /) -> Ids: ...
    def is_categorical(self, name: str, /) -> bool: ...
    def is_single(self, name: str, /) -> bool: ...
    def where(self, rows: Mask, /) -> str: ...
    def refuse_missing(self, name: str, missing: Mask, /) -> None: ...


def squeezed(label: object) -> str:
    """How a label or a computed column is looked up: spacing and backticks do not count."""
    return "".join(str(label).replace("`", "").split())


@dataclass(frozen=True)
class Definitions:
    """The texts by which a model names its columns. Each may be an expression."""

    texts: Sequence[str] = ()
    price: str | None = None

    def resolved(self, source: Source) -> dict[str, Expression]:
        """Those that are expressions in existing columns, by their squeezed form."""
        found = {}
        for text in self.texts:
            try:
                expression = parse(text)
            except InputError:
                continue
            if (squeezed(text).isidentifier() and "`" not in text) or text.startswith("C("):
                continue
            if all(map(source.find, expression.names())):
                found[squeezed(text)] = found[f"({squeezed(text)})"] = expression
            elif text == self.price and source.find(text):  # as in simulated data
                found[PRICE] = Expression(text, ast.Name(text, ast.Load()))
        if self.price is not None and squeezed(self.price) in found:
            found[PRICE] = found[squeezed(self.price)]
        return found


def part_of_ids(expression: Expression) -> tuple[str, slice] | None:
    """The column and the characters that left(column, n) or right(column, n) takes."""
    match expression.tree:
        case ast.Call(
            func=ast.Name(id="left" | "right" as side),
            args=[ast.Name(id=name), ast.Constant(value=int() as count)],
        ) if count > 0:
            return name, slice(count) if side == "left" else slice(-count, None)
    return None


def computed_ids(expression: Expression, table: Columns) -> Ids:
    if (part := part_of_ids(expression)) is None:
        return Ids.of(pd.Series(Computed(expression, table).values))
    whole = table.ids_with_gaps(part[0])
    return whole.renamed([name[part[1]] for name in whole.positions])


class Computed:
    """The `values` of an expression, or of one node of it, with NaN where they are missing."""

    def __init__(
        self, expression: Expression, table: Columns, node: ast.expr | None = None
    ) -> None:
        self._expression, self._table = expression, table
        self._gaps: dict[str, Mask] = {}
        self.unmatched: list[tuple[str, str]] = []  # each column, and text that it never holds
        self.values: Array = np.broadcast_to(self._walk(node), len(table)).astype(float)
        undefined = np.isnan(self.values)
        for gaps in self._gaps.values():
            undefined &= ~gaps
        if undefined.any():
            raise expression.fail(f"it is undefined in {table.where(undefined)} of {table.name}")

    def complete(self) -> Array:
        """The values. Where one is missing, the error names the column that lacks it."""
        for name, gaps in self._gaps.items():
            self._table.refuse_missing(name, gaps & np.isnan(self.values))
        return self.values

    def _walk(self, node: ast.expr | None) -> Any:
        return self._expression.evaluate(self._numbers, self._logical, node)

    def _numbers(self, name: str) -> Array:
        values = self._table.numbers_with_gaps(name)
        self._gaps[name] = np.isnan(values) | self._gaps.get(name, False)
        return values

    def _logical(self, node: ast.expr) -> Array | None:
        match node:
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                value = self._walk(operand)
                return np.where(np.isnan(value), np.nan, value == 0)
            case ast.BoolOp(op=op, values=parts):
                sides = np.array(np.broadcast_arrays(*map(self._walk, parts)))
                either = isinstance(op, ast.Or)
                decided = (np.abs(sides) > 0 if either else sides == 0).any(axis=0)
                rest = np.where(np.isnan(sides).any(axis=0), np.nan, not either)
                return np.where(decided, either, rest)
            case ast.Compare(
                left=ast.Name(id=name),
                ops=[ast.Eq() | ast.NotEq() as test],
                comparators=[ast.Constant(value=str() | int() as value)],
            ) if isinstance(value, str) or value >= 2**53:  # a float would blur so large an id
                equal = self._is(name, key(value))
                return equal if isinstance(test, ast.Eq) else 1 - equal
            case ast.Compare(
                left=ast.Call() as call,
                ops=[ast.Eq() | ast.NotEq() as test],
                comparators=[ast.Constant(value=str() as text)],
            ) if part_of_ids(part := Expression(self._expression.text, call)):
                ids = computed_ids(part, self._table)
                equal = ids.codes == ids.positions.get(key(text), -1)
                self._gaps[part.names()[0]] = ids.codes < 0
                return np.where(ids.codes < 0, np.nan, equal == isinstance(test, ast.Eq))
            case ast.Compare():
                return self._compared(node)
        return None

    def _is(self, name: str, text: str) -> Array:
        """Whether a column holds an id. The empty text asks whether it is missing."""
        if not text and not self._table.is_categorical(name):
            return np.isnan(self._table.numbers_with_gaps(name)).astype(float)
        ids = self._table.ids_with_gaps(name)
        if not text:
            return (ids.codes < 0).astype(float)
        if text not in ids.positions:
            self.unmatched.append((name, text))
        self._gaps[name] = (ids.codes < 0) | self._gaps.get(name, False)
        return np.where(ids.codes < 0, np.nan, ids.codes == ids.positions.get(text, -1))

    def _compared(self, node: ast.Compare) -> Array:
        parts = [node.left, *node.comparators]
        dated = any(isinstance(x, ast.Constant) and _DAY.match(str(x.value)) for x in parts)
        sides = self._times(parts) if dated else [self._walk(part) for part in parts]
        if any(isinstance(part, ast.Name) and self._table.is_single(part.id) for part in parts):
            sides = [side if np.ndim(side) else np.float32(side) for side in sides]  # 1.1 is 1.1
        known = dict(zip(map(id, parts), sides, strict=True))
        holds = self._expression.evaluate(self._numbers, lambda part: known.get(id(part)), node)
        return np.where(np.isnan(np.broadcast_arrays(*sides)).any(axis=0), np.nan, holds)

    def _times(self, parts: list[ast.expr]) -> list[Any]:
        """The sides of a comparison with a date, in the unit of any Stata time variable there."""
        table = self._table
        columns = (table.position(part.id) for part in parts if isinstance(part, ast.Name))
        if not (unit := next(filter(None, map(table.source.times.get, columns)), None)):
            return [self._seconds(part) for part in parts]
        return [
            stored_number(pd.Timestamp(self._seconds(part), unit="s"), unit)
            if isinstance(part, ast.Constant)
            else self._walk(part)
            for part in parts
        ]

    def _seconds(self, node: ast.expr) -> Any:
        """A column of dates, or a date such as "2009-01-31", as numbers in the same order."""
        if isinstance(node, ast.Name):
            ids = self._table.ids_with_gaps(node.id)
            self._gaps[node.id] = ids.codes < 0
            return np.array([*map(self._second, ids.positions), np.nan])[ids.codes]
        text = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        return self._second(text)

    def _second(self, text: str) -> float:
        with contextlib.suppress(ValueError):
            if _DAY.match(text):
                return pd.Timestamp(text).tz_localize(None).timestamp()
        raise self._expression.fail(f"{text!r} is not a date of the form 2009-01-31")
