"""Checked access to the columns of the user's data. Every error names the file, column and row."""

from __future__ import annotations

import ast
import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data import cells
from mpecblp.data.computed import Computed, Definitions, compact, computed_ids, part_of_ids
from mpecblp.data.ids import Ids, natural
from mpecblp.data.source import Source, folded
from mpecblp.errors import InputError, listed, nearest, warn
from mpecblp.spec.expressions import Expression, mentioned


class MissingValuesError(InputError):
    """The `rows` of a `source` have no value in a column that is needed."""

    source: Source
    rows: Indices


@dataclass(frozen=True)
class Uses:
    """The columns that a model reads as numbers, and those that it reads as ids."""

    numbers: tuple[str, ...]
    ids: tuple[str, ...]


@dataclass
class _Parsed:
    """What the tables of one source share. Arrays have an entry for each row of the source."""

    scope: Indices | slice = field(default_factory=lambda: slice(None))  # the rows that are read
    numbers: dict[int, Array] = field(default_factory=dict)
    ids: dict[int, Ids] = field(default_factory=dict)
    categorical: dict[int, bool] = field(default_factory=dict)
    doubted: set[int] = field(default_factory=set)
    uses: Uses | None = None


class Table:
    """Some rows of a source, in some order. Columns are parsed on first use."""

    def __init__(self, source: Source) -> None:
        if not len(source.frame):
            raise InputError(f"There are no rows in {source.name}.")
        self.source = source
        self.rows: Indices = np.arange(len(source.frame))
        self.columns = [str(column).strip() for column in source.frame.columns]
        self.definitions = Definitions()
        self.left_out = np.empty(0, np.uint64)  # fingerprints of the rows that `where` left out
        self._folded = [folded(column) for column in self.columns]
        self._defined: dict[str, Expression] = {}
        self._parsed = _Parsed()
        self._replaced: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def index(self) -> pd.Index:
        return self.source.frame.index[self.rows]

    def take(self, rows: Indices | slice) -> Table:
        other = copy.copy(self)
        other.rows = self.rows[rows]
        other._replaced = {i: values[rows] for i, values in self._replaced.items()}
        return other

    def only(self, kept: Mask, left_out: np.ndarray | None = None) -> Table:
        """Some rows as if there were no others: whatever the rest hold is never read."""
        other = self.take(np.flatnonzero(kept))
        other._parsed = _Parsed(other.rows)
        other.left_out = self.left_out if left_out is None else left_out
        return other

    def defining(self, definitions: Definitions) -> Table:
        """The same rows, with a computed column for each text that is an expression."""
        other = copy.copy(self)
        other.definitions = definitions
        other._defined = definitions.resolved(lambda name: bool(self._real(name)))
        return other

    def with_column(self, name: str, value: float) -> Table:
        """The same rows, with one more column."""
        frame = self.source.frame.assign(**{name: value})
        other = Table(dataclasses.replace(self.source, frame=frame)).defining(self.definitions)
        other.rows, other._parsed = self.rows, _Parsed(self._parsed.scope)
        return other

    def replacing(self, name: str, values: Array) -> Table:
        """The same rows with other numbers in one column."""
        other = copy.copy(self)
        other._replaced = {**self._replaced, self.position(name): values}
        return other

    def has(self, name: str) -> bool:
        return folded(name) in self._folded or compact(name) in self._defined

    def _real(self, name: str) -> list[int]:
        found, wanted = [i for i, column in enumerate(self.columns) if column == name], folded(name)
        return found or [i for i, column in enumerate(self._folded) if column == wanted]

    def position(self, name: str) -> int:
        """Find a column by its exact name or, failing that, regardless of case and spacing.

        Computed columns come after the real ones.
        """
        found = self._real(name)
        if not found and (expression := self._defined.get(compact(name))):
            plain = expression.tree.id if isinstance(expression.tree, ast.Name) else expression.text
            beyond = len(self.columns) + list(self._defined.values()).index(expression)
            found = self._real(plain) or [beyond]
        if not found:
            raise self._absent(name)
        if len(found) > 1:
            raise InputError(
                f"{len(found)} columns of {self.name} are called {name!r}. Rename one."
            )
        return found[0]

    def _absent(self, name: str) -> InputError:
        parts = mentioned(name) if name in self.definitions.texts else []
        lacking = [part for part in parts if not self._real(part)]
        if lacking and set(name) & set("+-*/^("):
            problem, name = f"{name!r} in {self.name}, nor {lacking[0]!r} to compute it", lacking[0]
        else:
            problem = f"{name!r} in {self.name}"
        hint = f"{nearest(name, self.columns)} {self.source.remark}".strip()
        return InputError(f"There is no column {problem}. {hint}")

    def is_expression(self, text: str) -> bool:
        """Whether a declared text is arithmetic on columns, even if a real column has its name."""
        found = self._defined.get(compact(text))
        return found is not None and not isinstance(found.tree, ast.Name)

    def expression(self, name: str) -> Expression | None:
        """What a column is computed from, or None for a real column."""
        return self._defined[compact(name)] if self.position(name) >= len(self.columns) else None

    def matching(self, pattern: str) -> list[str]:
        """The columns that start with the pattern's text before its `*`, in natural order."""
        prefix, wanted = pattern[:-1], folded(pattern[:-1])
        pairs = zip(self.columns, self._folded, strict=True)
        found = [column for column, plain in pairs if column and plain.startswith(wanted)]
        if not found:
            hint = nearest(prefix, self.columns)
            raise InputError(f"No column of {self.name} matches {pattern!r}. {hint}")
        loose = [column for column in found if not column.startswith(prefix)]
        if 0 < len(loose) < len(found):
            warn(f"{pattern!r} also matches {listed(loose)}, whose letter case differs.")
        return sorted(found, key=natural)

    def where(self, mask: Mask) -> str:
        """Name the rows that a mask picks, as the user would look them up."""
        return self._places(self.rows[mask])

    def _places(self, rows: Indices) -> str:
        places = self.source.frame.index if self.source.places is None else self.source.places
        rest = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        plural = "s" * (len(rows) > 1)
        first = listed(places[row] for row in np.sort(rows)[:5])
        return f"{self.source.place}{plural} {first}{rest}"

    def _column(self, position: int) -> pd.Series:
        return self.source.frame.iloc[self._parsed.scope, position]

    def _spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Values for the rows that are read, at their positions in the source."""
        if len(values) == len(self.source.frame):
            return values
        result = np.full(len(self.source.frame), fill, values.dtype)
        result[self._parsed.scope] = values
        return result

    def is_categorical(self, name: str) -> bool:
        """Whether a column holds categories, and not numbers with perhaps a stray entry."""
        if expression := self.expression(name):
            return part_of_ids(expression) is not None
        if (i := self.position(name)) not in self._parsed.categorical:
            self._parsed.categorical[i] = cells.are_categories(self._column(i))
        return self._parsed.categorical[i]

    def is_single(self, name: str) -> bool:
        """Whether a column is stored in single precision, as Stata's are by default."""
        real = self.expression(name) is None
        return real and cells.is_single(self.source.frame.iloc[:, self.position(name)])

    def numbers_with_gaps(self, name: str) -> Array:
        """A column as floats, with NaN where it is missing."""
        i = self.position(name)
        if i in self._replaced:
            return self._replaced[i]
        if expression := self.expression(name):
            return Computed(expression, self).values
        if i not in self._parsed.numbers:
            try:
                values = cells.numbers(self._column(i), self.source)
            except cells.StrayCellError as error:
                place = self._places(np.flatnonzero(self._spread(error.rows, False)))
                raise InputError(
                    f"In column {name!r} of {self.name}, {error.cell!r} in {place} {error}."
                ) from None
            self._parsed.numbers[i] = self._spread(values, np.nan)
        return self._parsed.numbers[i][self.rows]

    def numbers(self, name: str) -> Array:
        values = self.numbers_with_gaps(name)
        if not np.isfinite(values).all():
            self._refuse_gaps(name, np.isnan(values))
            place = self.where(np.isinf(values))
            raise InputError(f"Column {name!r} of {self.name} is infinite in {place}.")
        return values

    def ids_with_gaps(self, name: str) -> Ids:
        """The ids in a column, with the code −1 where it is missing."""
        if expression := self.expression(name):
            return computed_ids(expression, self)
        if (i := self.position(name)) not in self._parsed.ids:
            ids = cells.ids(self.source, i, self._parsed.scope)
            self._parsed.ids[i] = Ids(self._spread(ids.codes, -1), ids.labels)
        return self._parsed.ids[i].take(self.rows)

    def ids(self, *names: str) -> Ids:
        """The ids in one column, or in the combinations of several."""
        parts = []
        for name in names:
            parts.append(self.ids_with_gaps(name))
            if (i := self.position(name)) in self._parsed.ids and i not in self._parsed.doubted:
                self._parsed.doubted.add(i)
                if doubt := cells.doubt(self._parsed.ids[i], self.is_single(name)):
                    warn(f"Column {name!r} of {self.name} {doubt}")
            self._refuse_gaps(name, parts[-1].codes < 0)
        return Ids.crossed(parts)

    @property
    def uses(self) -> Uses:
        """The real columns that the model uses: those read before `settle`."""
        read = (self._parsed.numbers, self._parsed.ids)
        return self._parsed.uses or Uses(*(tuple(self.columns[i] for i in sorted(x)) for x in read))

    def settle(self, uses: Uses | None = None) -> None:
        """Fix `uses` once the model is built, so that it does not grow with later calls."""
        self._parsed.uses = uses or self.uses

    def used(self) -> Iterator[tuple[str, Array | None, Ids | None]]:
        """Each column of `uses`: its name, and its numbers and ids if it is read as such."""
        uses = self.uses
        for name in sorted({*uses.numbers, *uses.ids}, key=self.position):
            numbers = self.numbers_with_gaps(name) if name in uses.numbers else None
            yield name, numbers, self.ids_with_gaps(name) if name in uses.ids else None

    def understood(self) -> pd.DataFrame:
        """A frame of the columns used, with numbers parsed and ids as they were spelled."""
        found: dict[str, Any] = {}
        for name, numbers, ids in self.used():
            if ids is not None and self.is_categorical(name):
                numeric = pd.api.types.is_numeric_dtype(ids.labels)
                found[name] = pd.Categorical(ids.by_row()) if numeric else ids.by_row()
            elif ids is not None and (numbers is None or not cells.are_exact_floats(ids)):
                found[name] = ids.by_row()
            else:
                found[name] = numbers
        return pd.DataFrame(found).set_axis(self.index)

    def _refuse_gaps(self, name: str, missing: Mask) -> None:
        """For a computed column, name the real one that lacks a value."""
        if missing.any() and (expression := self.expression(name)):
            if part := part_of_ids(expression):
                name = part[0]
            else:
                Computed(expression, self.take(np.flatnonzero(missing))).complete()
        self.refuse_missing(name, missing)

    def refuse_missing(self, name: str, missing: Mask) -> None:
        if missing.any():
            message = f"Column {name!r} of {self.name} has no value in {self.where(missing)}."
            if self.rows[missing].tolist() in ([0], [len(self.source.frame) - 1]):
                message += " If that is a row of units or totals, remove it."
            error = MissingValuesError(message)
            error.source, error.rows = self.source, self.rows[missing]
            raise error
