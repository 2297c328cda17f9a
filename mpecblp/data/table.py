"""Checked access to the columns of the user's data. Every error names the file, column and row."""

from __future__ import annotations

import copy
import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data import numerals
from mpecblp.data.ids import Ids, natural
from mpecblp.errors import InputError, listed, nearest, warn


class MissingValuesError(InputError):
    """The `rows` of a `source` have no value in a column that is needed."""

    source: Source
    rows: Indices


@dataclass(frozen=True)
class Source:
    """What a reader found."""

    name: str
    frame: pd.DataFrame
    places: Sequence[Any] | None = None  # where each row is in its file; else its index label
    place: str = "row"
    decimal: str | None = None  # the decimal mark, if the file as a whole settles it
    spelled: Callable[[int], pd.Series] | None = None  # a column's ids as the file spells them
    remark: str = ""  # added to the error for a column that is not found


@dataclass
class _Parsed:
    numbers: dict[int, Array] = field(default_factory=dict)
    ids: dict[int, Ids] = field(default_factory=dict)


def _folded(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


class Table:
    """Some rows of a source, in some order. Columns are copied out on first use."""

    def __init__(self, source: Source) -> None:
        if not len(source.frame):
            raise InputError(f"There are no rows in {source.name}.")
        self.source = source
        self.rows: Indices = np.arange(len(source.frame))
        self.columns = [str(column).strip() for column in source.frame.columns]
        self._folded = [_folded(column) for column in self.columns]
        self._parsed = _Parsed()
        self._replaced: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def name(self) -> str:
        return self.source.name

    def take(self, rows: Indices | slice) -> Table:
        other = copy.copy(self)
        other.rows = self.rows[rows]
        other._replaced = {i: values[rows] for i, values in self._replaced.items()}
        return other

    def with_column(self, name: str, value: float) -> Table:
        """All rows of the source, with one more column."""
        return Table(
            dataclasses.replace(self.source, frame=self.source.frame.assign(**{name: value}))
        )

    def replacing(self, name: str, values: Array) -> Table:
        """The same rows with other numbers in one column."""
        other = copy.copy(self)
        other._replaced = {**self._replaced, self.position(name): values}
        return other

    def has(self, name: str) -> bool:
        return _folded(name) in self._folded

    def position(self, name: str) -> int:
        """Find a column by its exact name or, failing that, regardless of case and spacing."""
        found = [i for i, column in enumerate(self.columns) if column == name]
        wanted = _folded(name)
        found = found or [i for i, column in enumerate(self._folded) if column == wanted]
        if not found:
            hint = f"{nearest(name, self.columns)} {self.source.remark}".strip()
            raise InputError(f"There is no column {name!r} in {self.name}. {hint}")
        if len(found) > 1:
            raise InputError(
                f"{len(found)} columns of {self.name} are called {name!r}. Rename one."
            )
        return found[0]

    def matching(self, pattern: str) -> list[str]:
        """The columns that start with the pattern's text before its `*`, in natural order."""
        prefix, wanted = pattern[:-1], _folded(pattern[:-1])
        pairs = zip(self.columns, self._folded, strict=True)
        found = [column for column, folded in pairs if column and folded.startswith(wanted)]
        if not found:
            hint = nearest(prefix, self.columns)
            raise InputError(f"No column of {self.name} matches {pattern!r}. {hint}")
        loose = [column for column in found if not column.startswith(prefix)]
        if 0 < len(loose) < len(found):
            warn(f"{pattern!r} also matches {listed(loose)}, whose letter case differs.")
        return sorted(found, key=natural)

    def where(self, mask: Mask) -> str:
        """Name the rows that a mask picks, as the user would look them up."""
        rows = np.sort(self.rows[mask])
        places = self.source.frame.index if self.source.places is None else self.source.places
        rest = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        plural = "s" * (len(rows) > 1)
        return f"{self.source.place}{plural} {listed(places[row] for row in rows[:5])}{rest}"

    def is_categorical(self, name: str) -> bool:
        """Whether a column holds categories, and not numbers with perhaps a stray entry."""
        column = self.source.frame.iloc[:, self.position(name)]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(column):
            return False
        cells = [str(cell).strip() for cell in column.dropna().unique()[:1000]]
        cells = [cell for cell in cells if not numerals.MISSING.fullmatch(cell)]
        numeric = sum(bool(numerals.readings(c) or re.match(r"\W*\d+[.,]\d", c)) for c in cells)
        return 2 * numeric < len(cells)

    def numbers_with_gaps(self, name: str) -> Array:
        """A column as floats, with NaN where it is missing."""
        i = self.position(name)
        if i in self._replaced:
            return self._replaced[i]
        if i not in self._parsed.numbers:
            column = self.source.frame.iloc[:, i]
            if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
                self._parsed.numbers[i] = column.to_numpy(float, copy=True, na_value=np.nan)
            else:
                self._parsed.numbers[i] = self._parse(name, column)
        return self._parsed.numbers[i][self.rows]

    def numbers(self, name: str) -> Array:
        values = self.numbers_with_gaps(name)
        if not np.isfinite(values).all():
            self._refuse_missing(name, np.isnan(values))
            place = self.where(np.isinf(values))
            raise InputError(f"Column {name!r} of {self.name} is infinite in {place}.")
        return values

    def ids(self, *names: str) -> Ids:
        """The ids in one column, or in the combinations of several."""
        parts = []
        for name in names:
            i = self.position(name)
            if i not in self._parsed.ids:
                spelled = self.source.spelled
                self._parsed.ids[i] = Ids.of(
                    spelled(i) if spelled else self.source.frame.iloc[:, i]
                )
                if pair := self._parsed.ids[i].lookalikes():
                    warn(
                        f"Column {name!r} of {self.name} has both {pair[0]!r} and {pair[1]!r}. "
                        "They count as different ids."
                    )
            parts.append(self._parsed.ids[i].take(self.rows))
            self._refuse_missing(name, parts[-1].codes < 0)
        return Ids.crossed(parts)

    def used(self) -> Iterator[tuple[str, Array | None, Ids | None]]:
        """The columns read so far: each one's name, and its numbers and ids if read as such."""
        for i in sorted(self._parsed.numbers.keys() | self._parsed.ids.keys()):
            numbers = self.numbers_with_gaps(self.columns[i]) if i in self._parsed.numbers else None
            ids = self._parsed.ids[i].take(self.rows) if i in self._parsed.ids else None
            yield self.columns[i], numbers, ids

    @property
    def index(self) -> pd.Index:
        return self.source.frame.index[self.rows]

    def understood(self) -> pd.DataFrame:
        """A frame of the columns read so far, with numbers parsed and ids as they were spelled."""
        found: dict[str, Any] = {}
        for name, numbers, ids in self.used():
            found[name] = numbers
            if ids is not None and (numbers is None or self.is_categorical(name)):
                found[name] = ids.by_row()
                if self.is_categorical(name) and pd.api.types.is_numeric_dtype(ids.labels):
                    found[name] = pd.Categorical(found[name])
        return pd.DataFrame(found).set_axis(self.index)

    def _refuse_missing(self, name: str, missing: Mask) -> None:
        if missing.any():
            message = f"Column {name!r} of {self.name} has no value in {self.where(missing)}."
            if self.rows[missing].tolist() in ([0], [len(self.source.frame) - 1]):
                message += " If that is a row of units or totals, remove it."
            error = MissingValuesError(message)
            error.source, error.rows = self.source, self.rows[missing]
            raise error

    def _parse(self, name: str, column: pd.Series) -> Array:
        codes, cells = pd.factorize(column.astype(object))
        marks = numerals.decimal_marks(cell for cell in cells[:5000] if isinstance(cell, str))
        mark = next(iter(marks)) if len(marks) == 1 else self.source.decimal
        values = np.full(len(cells) + 1, np.nan)
        for i, cell in enumerate(cells):
            if not isinstance(cell, str):
                options = {".": float(cell)} if _is_real(cell) else {}
            elif numerals.MISSING.fullmatch(cell.strip()):
                continue
            else:
                options = numerals.readings(cell)
                if len(marks) == 2 and "." not in options:
                    raise self._unreadable(name, cell, codes == i, "mixes two decimal marks")
                options = {mark: options[mark]} if mark in options else options
            if not options:
                cause = "is not a number"
                raise self._unreadable(name, cell, codes == i, cause)
            if len(set(options.values())) > 1:
                cause = 'could have a decimal mark or a thousands mark. Give read={"decimal": ...}'
                raise self._unreadable(name, cell, codes == i, cause)
            values[i] = next(iter(options.values()))
        return values[codes]

    def _unreadable(self, name: str, cell: object, mask: Mask, cause: str) -> InputError:
        place = Table(self.source).where(mask)
        return InputError(f"In column {name!r} of {self.name}, {cell!r} in {place} {cause}.")


def _is_real(cell: object) -> bool:
    return hasattr(cell, "__float__") and not isinstance(cell, complex | np.complexfloating)
