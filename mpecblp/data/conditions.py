"""The one evaluator of expressions in columns, so that a condition means the same everywhere.

Terms, `where`, `remove`, restrictions, targets, instruments and surveys all call it.
"""

import ast
import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Mask
from mpecblp.data.ids import Ids, key
from mpecblp.data.numerals import readings
from mpecblp.data.source import Source
from mpecblp.data.stata_time import stored_number
from mpecblp.errors import nearest, warn
from mpecblp.spec.expressions import Expression

_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_BARE_DAY = re.compile(r"""(?<!["'\d])\d{4}-\d\d-\d\d""")
_EXACT_IN_A_FLOAT = 2**53


class Columns(Protocol):
    """What an expression reads of a table."""

    @property
    def name(self) -> str: ...
    @property
    def source(self) -> Source: ...
    def __len__(self) -> int: ...
    def position(self, name: str, /) -> int: ...
    def numbers(self, name: str, /) -> Array: ...
    def numbers_with_gaps(self, name: str, /) -> Array: ...
    def ids(self, name: str, /) -> Ids: ...
    def ids_with_gaps(self, name: str, /) -> Ids: ...
    def is_categorical(self, name: str, /) -> bool: ...
    def is_single(self, name: str, /) -> bool: ...
    def replacing(self, name: str, values: Array, /) -> "Columns": ...
    def where(self, rows: Mask, /) -> str: ...
    def refuse_missing(self, name: str, missing: Mask, /) -> None: ...


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a table. `place` lays out values by its rows as the caller needs them."""

    table: Columns
    name: str
    place: Callable[[Array], Array] = np.asarray
    excused: Mask | None = None  # the rows in which a missing number counts as zero

    def numbers(self) -> Array:
        table = self.table
        if self.excused is not None:
            values = table.numbers_with_gaps(self.name)
            filled = np.where(np.isnan(values) & self.excused, 0.0, values)
            table = table.replacing(self.name, filled)
        return table.numbers(self.name)

    @property
    def time_unit(self) -> str | None:
        """Of a time variable of Stata's."""
        return self.table.source.times.get(self.table.position(self.name))

    @property
    def value_labels(self) -> Mapping[float, str]:
        return self.table.source.labels.get(self.table.position(self.name), {})

    @property
    def has_labels(self) -> bool:
        """Whether its numbers stand for words, also in a saved fit or in changed data."""
        settled = self.table.source.ids.get(self.table.position(self.name))
        labels = self.value_labels.values() if settled is None else settled.labels
        has_words = any(isinstance(label, str) and not readings(label) for label in labels)
        return has_words or (settled is not None and bool(self.value_labels))


LookUp = Callable[[str], Column | Array]
"""Finds the column that a name stands for, or gives the name's values outright."""


@dataclass(frozen=True)
class Unmatched:
    """A text that a column never holds."""

    column: Column
    text: str

    @property
    def hint(self) -> str:
        column = self.column
        ids = column.table.ids_with_gaps(column.name)
        labels = (column.value_labels.get(label, label) for label in ids.labels)
        return nearest(self.text, dict.fromkeys(labels))

    def described(self, seeker: str) -> str:
        place = f"Column {self.column.name!r} of {self.column.table.name}"
        return f"{place} never holds {self.text!r}, which {seeker} looks for. {self.hint}"


def part_of_ids(node: ast.expr) -> tuple[str, slice] | None:
    """The column and the characters that left(column, n) or right(column, n) takes."""
    match node:
        case ast.Call(
            func=ast.Name(id="left" | "right" as side),
            args=[ast.Name(id=name), ast.Constant(value=int() as count)],
        ) if count > 0:
            return name, slice(count) if side == "left" else slice(-count, None)
    return None


def _is_date(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and _DAY.match(str(node.value)) is not None


class Evaluation:
    """The `values` of one node of an expression, in time that is linear in its text.

    A missing value is an error, unless the caller `allows_gaps`. Then it makes the result NaN,
    except where the other side of `and` or `or` decides it, and `gaps` has its rows by column.
    `unmatched` has each text that was sought and never found.
    """

    def __init__(
        self, expression: Expression, node: ast.expr, look_up: LookUp, *, allows_gaps: bool = False
    ) -> None:
        self._expression = expression
        self._look_up = look_up
        self._allows_gaps = allows_gaps
        self.gaps: dict[str, Mask] = {}
        self.unmatched: list[Unmatched] = []
        self.values: Array = np.asarray(self._walk(node), dtype=float)

    def _walk(self, node: ast.expr) -> Any:
        return self._expression.evaluate(self._numbers, self._condition, node)

    def _column(self, node: ast.expr) -> Column | None:
        found = self._look_up(node.id) if isinstance(node, ast.Name) else None
        return found if isinstance(found, Column) else None

    def _note_gaps(self, column: Column, missing: Mask) -> None:
        self.gaps[column.name] = missing | self.gaps.get(column.name, False)

    def _numbers(self, name: str) -> Array:
        column = self._look_up(name)
        if not isinstance(column, Column):
            return column
        if not self._allows_gaps:
            return column.place(column.numbers())
        values = column.table.numbers_with_gaps(column.name)
        self._note_gaps(column, np.isnan(values))
        return column.place(values)

    def _ids(self, column: Column) -> Ids:
        if not self._allows_gaps:
            return column.table.ids(column.name)
        ids = column.table.ids_with_gaps(column.name)
        self._note_gaps(column, ids.codes < 0)
        return ids

    def _condition(self, node: ast.expr) -> Array | None:
        """The value of a comparison, or of logic that must pass over gaps. Otherwise None."""
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as test], [right]):
                equal = self._same_id(left, right)
                if equal is None:
                    return self._compared(node)
                return equal if isinstance(test, ast.Eq) else 1 - equal
            case ast.Compare():
                return self._compared(node)
            case ast.UnaryOp(ast.Not(), operand) if self._allows_gaps:
                value = self._walk(operand)
                return np.where(np.isnan(value), np.nan, value == 0)
            case ast.BoolOp(operator, parts) if self._allows_gaps:
                return self._either_or_both(parts, isinstance(operator, ast.Or))
        return None

    def _either_or_both(self, parts: list[ast.expr], is_either: bool) -> Array:
        decided = np.False_
        has_gap = np.False_
        for value in map(self._walk, parts):
            decided = decided | (np.abs(value) > 0 if is_either else value == 0)
            has_gap = has_gap | np.isnan(value)
        return np.where(decided, is_either, np.where(has_gap, np.nan, not is_either))

    def _follows_version_5(self, column: Column) -> bool:
        """Whether this is a term of a fit that compared all numbers as doubles."""
        return column.table.source.is_version_5 and not self._allows_gaps

    def _same_id(self, left: ast.expr, right: ast.expr) -> Array | None:
        """Whether the sides are one id. None if they are to be compared as numbers or dates."""
        sought = right.value if isinstance(right, ast.Constant) else None
        if (part := part_of_ids(left)) and isinstance(sought, str):
            whole = self._column(ast.Name(part[0]))
            return self._holds(whole, sought, part[1]) if whole else None
        column = self._column(left)
        if column is None:
            return None
        if isinstance(sought, str):
            is_period = _is_date(right) and column.time_unit is not None
            return None if is_period else self._holds(column, sought)
        if isinstance(sought, int) and sought >= _EXACT_IN_A_FLOAT:
            return None if self._follows_version_5(column) else self._holds(column, str(sought))
        other = self._column(right)
        if other is None or not self._are_ids(column, other):
            return None
        own_codes = self._codes(column, column)
        other_codes = self._codes(other, column)
        return np.where(np.isnan(own_codes + other_codes), np.nan, own_codes == other_codes)

    def _are_ids(self, *columns: Column) -> bool:
        """Two columns with value labels may give one label different codes."""
        if any(column.table.is_categorical(column.name) for column in columns):
            return True
        return all(x.has_labels and not self._follows_version_5(x) for x in columns)

    def _labels(self, column: Column) -> Ids:
        """The ids, with value labels in place of codes even where they repeat."""
        ids = self._ids(column)
        if not column.value_labels or not pd.api.types.is_numeric_dtype(ids.labels):
            return ids
        return ids.renamed([column.value_labels.get(code, code) for code in ids.labels])

    def _holds(self, column: Column, text: str, characters: slice | None = None) -> Array:
        """Whether a column, or some characters of it, is an id. The empty text asks for gaps."""
        table = column.table
        sought = key(text)
        if not sought and characters is None:
            if table.is_categorical(column.name):
                return column.place((table.ids_with_gaps(column.name).codes < 0) * 1.0)
            return column.place(np.isnan(table.numbers_with_gaps(column.name)) * 1.0)
        ids = self._ids(column)
        if characters is not None:
            codes = [
                code for name, code in ids.positions.items() if key(name[characters]) == sought
            ]
        elif sought in ids.positions:
            codes = [ids.positions[sought]]
        else:  # value labels that repeat do not become the ids
            labelled = (code for code, label in column.value_labels.items() if key(label) == sought)
            codes = [ids.positions[name] for name in map(key, labelled) if name in ids.positions]
        if not codes:
            self.unmatched.append(Unmatched(column, sought))
        by_id = np.zeros(len(ids) + 1)
        by_id[codes] = 1.0
        by_id[-1] = np.nan
        return column.place(by_id[ids.codes])

    def _codes(self, column: Column, among: Column) -> Array:
        """From one, in the numbering of another column's ids. What that one lacks is negative."""
        ids = self._labels(column)
        codes = self._labels(among).find(ids)
        by_id = np.append(np.where(codes < 0, -1.0, codes + 1.0), np.nan)
        return column.place(by_id[ids.codes])

    def _compared(self, node: ast.Compare) -> Array:
        parts = [node.left, *node.comparators]
        if len(units := self._time_units(parts)) > 1:
            warn(
                f"{self._expression.text!r} compares the stored numbers of time variables in "
                f"different units, %{units[0]} and %{units[1]}. Convert them to one."
            )
        sides = self._times(parts) if any(map(_is_date, parts)) else self._rounded_alike(parts)
        known = dict(zip(map(id, parts), sides, strict=True))
        holds = self._expression.evaluate(self._numbers, lambda part: known.get(id(part)), node)
        for side in sides if self._allows_gaps else ():
            holds = np.where(np.isnan(side), np.nan, holds)
        return np.asarray(holds)

    def _rounded_alike(self, parts: list[ast.expr]) -> list[Any]:
        """Beside a column in single precision a number is rounded too, so that 1.1 equals 1.1."""
        sides = [self._walk(part) for part in parts]
        are_single = [self._is_single(part) for part in parts]
        if not any(are_single):
            return sides
        return [
            np.asarray(side, np.float32) if is_single or not np.ndim(side) else side
            for side, is_single in zip(sides, are_single, strict=True)
        ]

    def _is_single(self, node: ast.expr) -> bool:
        column = self._column(node)
        if column is None or self._follows_version_5(column):
            return False
        return column.table.is_single(column.name)

    def _time_units(self, parts: list[ast.expr]) -> list[str]:
        units = (column.time_unit for column in map(self._column, parts) if column)
        return list(dict.fromkeys(filter(None, units)))

    def _times(self, parts: list[ast.expr]) -> list[Any]:
        """The sides of a comparison with a date, in the unit of any Stata time variable there."""
        unit = next(iter(self._time_units(parts)), None)
        if unit is None:
            return [self._seconds(part) for part in parts]
        return [
            stored_number(pd.Timestamp(self._seconds(part), unit="s"), unit)
            if isinstance(part, ast.Constant)
            else self._walk(part)
            for part in parts
        ]

    def _seconds(self, node: ast.expr) -> Any:
        """A column of dates, or a date such as "2009-01-31", as numbers in the same order."""
        if column := self._column(node):
            ids = self._ids(column)
            by_id = np.array([*map(self._second, ids.positions), np.nan])
            return column.place(by_id[ids.codes])
        return self._second(
            str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        )

    def _second(self, text: str) -> float:
        with contextlib.suppress(ValueError):
            if _DAY.match(text):
                return pd.Timestamp(text).tz_localize(None).timestamp()
        raise self._expression.fail(f"{text!r} is not a date of the form 2009-01-31")


def in_table(table: Columns) -> LookUp:
    return lambda name: Column(table, name)


def unmatched_ids(expression: Expression, node: ast.expr, look_up: LookUp) -> Iterator[Unmatched]:
    """Those of the comparisons with text alone, so that the rest may name anything."""
    for part in ast.walk(node):
        match part:
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(value=str())]) if (
                isinstance(left, ast.Name) or part_of_ids(left)
            ):
                yield from Evaluation(expression, part, look_up, allows_gaps=True).unmatched


def unquoted_date(text: str) -> str:
    """What to say of a date that would be computed as arithmetic, or "" if there is none."""
    day = _BARE_DAY.search(text)
    return f'{day[0]} is a subtraction. For the date, write "{day[0]}".' if day else ""


def warn_of_typos(expression: Expression, look_up: LookUp) -> None:
    """Call this once, on all the rows: some of them may rightly lack an id."""
    if remark := unquoted_date(expression.text):
        warn(f"In {expression.text!r}, {remark}")
    for unmatched in unmatched_ids(expression, expression.tree, look_up):
        warn(unmatched.described(repr(expression.text)))
