"""The cells of a source's columns, read as numbers or as ids."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data import numerals
from mpecblp.data.ids import DOUBTFUL, Ids, is_single, key, were_single
from mpecblp.data.source import Borrowed, Source
from mpecblp.errors import InputError, warn


@dataclass(frozen=True)
class Uses:
    """The columns that a model reads as numbers, and those that it reads as ids."""

    numbers: tuple[str, ...]
    ids: tuple[str, ...]


class Cells:
    """What the tables of one source share: its columns by position, each parsed on first use.

    Only the rows in `scope` are read. Results have an entry for each row of the source.
    """

    def __init__(
        self, source: Source, scope: Indices | slice = slice(None), uses: Uses | None = None
    ) -> None:
        if not len(source.frame):
            raise InputError(f"There are no rows in {source.name}.")
        self.source, self.scope, self._uses = source, scope, uses
        self._numbers: dict[int, Array] = {}
        self._ids: dict[int, Ids] = {}
        self._categorical: dict[int, bool] = {}
        self._single: dict[int, bool] = {}
        self._doubted: set[int] = set()

    @property
    def uses(self) -> Uses:
        """The columns that were read before `settle`."""
        names, read = self.source.columns, (self._numbers, self._ids)
        return self._uses or Uses(*(tuple(names[i] for i in sorted(x)) for x in read))

    def settle(self) -> None:
        self._uses = self.uses

    def are_categories(self, i: int) -> bool:
        if i not in self._categorical:
            self._categorical[i] = _are_categories(self._column(i))
        return self._categorical[i]

    def are_single(self, i: int) -> bool:
        """Also if the column has since become a double, as in `fit.data`."""
        if i not in self._single:
            column = self._column(i)
            is_double = column.dtype == np.float64
            was_single = i in self.source.singles or (is_double and were_single(column.to_numpy()))
            self._single[i] = was_single or is_single(column)
        return self._single[i]

    def numbers(self, i: int, name: str) -> Array:
        """`name` is what a message calls the column."""
        if i not in self._numbers and i in self.source.borrowed:
            joined, borrowed = self._joined_cells(i)
            numbers = joined.numbers(borrowed.position, name)
            self._numbers[i] = np.append(numbers, np.nan)[borrowed.rows]
        if i not in self._numbers:
            self._numbers[i] = self._spread(self._read_numbers(self._column(i), name), np.nan)
        return self._numbers[i]

    def ids(self, i: int) -> Ids:
        if i not in self._ids:
            found = self._read_ids(i)
            self._ids[i] = Ids(self._spread(found.codes, -1), found.labels)
        return self._ids[i]

    def warn_of_doubtful_ids(self, i: int, name: str) -> None:
        """Once for each column."""
        if i not in self._doubted:
            self._doubted.add(i)
            doubt = _doubt(self.ids(i), is_single(self.source.frame.iloc[:, i]))
            if doubt := doubt or self._repeated_label(i):
                warn(f"Column {name!r} of {self.source.name} {doubt}")

    def _repeated_label(self, i: int) -> str:
        labels = self.source.labels.get(i)
        if not labels or i in self.source.ids:
            return ""
        counts = Counter(labels[code] for code in self.ids(i).labels if code in labels)
        repeated = [label for label, count in counts.items() if count > 1]
        if not repeated:
            return ""
        return (
            f"has the value label {repeated[0]!r} for several codes, so its ids are the codes. "
            "A condition can still name a label."
        )

    def _joined_cells(self, i: int) -> tuple["Cells", Borrowed]:
        """The cells of the rows that a column is joined from."""
        borrowed = self.source.borrowed[i]
        rows = np.unique(borrowed.rows[self.scope])
        return Cells(borrowed.source, rows[rows >= 0]), borrowed

    def _column(self, i: int) -> pd.Series:
        column = self.source.frame.iloc[self.scope, i]
        if column.dtype == object and len(column) and not isinstance(column.iloc[0], Hashable):
            raise InputError(
                f"The cells of column {self.source.columns[i]!r} of {self.source.name} hold lists "
                "or records. Give each value a column of its own."
            )
        return column

    def _spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Values for the rows that are read, at their positions in the source."""
        if len(values) == len(self.source.frame):
            return values
        result = np.full(len(self.source.frame), fill, values.dtype)
        result[self.scope] = values
        return result

    def _read_numbers(self, column: pd.Series, name: str) -> Array:
        if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
            return column.to_numpy(float, na_value=np.nan)
        source = self.source
        codes, distinct = pd.factorize(column.to_numpy(object))

        def stray(k: int, cause: str) -> InputError:
            place = source.where(np.flatnonzero(self._spread(codes == k, False)))
            return InputError(
                f"In column {name!r} of {source.name}, {distinct[k]!r} in {place} {cause}."
            )

        text = np.array([isinstance(cell, str) for cell in distinct], dtype=bool)
        values = np.full(len(distinct) + 1, np.nan)
        for k in np.flatnonzero(~text).tolist():
            cell = distinct[k]
            if not hasattr(cell, "__float__") or isinstance(cell, complex | np.complexfloating):
                raise stray(k, "is not a number")
            values[k] = float(cell)
        texts = distinct[text].tolist()
        try:
            values[:-1][text] = numerals.parse(texts, source.decimal, source.points)
        except numerals.UnreadableError as error:
            raise stray(np.flatnonzero(text)[error.position], str(error)) from None
        if doubt := numerals.mixed_units(texts):
            warn(f"Column {name!r} of {source.name} {doubt}")
        return values[codes]

    def _read_ids(self, i: int) -> Ids:
        if i in self.source.ids:
            return self.source.ids[i].take(self.scope)
        if i in self.source.borrowed:
            joined, borrowed = self._joined_cells(i)
            ids = joined.ids(borrowed.position)
            return Ids(np.append(ids.codes, -1)[borrowed.rows[self.scope]], ids.labels)
        if self.source.spelled:
            return Ids.of(self.source.spelled(i).iloc[self.scope]).from_text()
        coded = Ids.of(self._column(i))
        if not (labels := self.source.labels.get(i)):
            return coded
        whole = [int(c) if isinstance(c, float) and c.is_integer() else c for c in coded.labels]
        named = [labels.get(code, code) for code in whole]
        distinct = len(set(map(key, named)) - {""}) == len(named)
        return coded.renamed(named) if distinct else coded


def _are_categories(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(column):
        return False
    cells = [str(cell).strip() for cell in column.dropna().unique()[:1000]]
    cells = [cell for cell in cells if not numerals.MISSING.fullmatch(cell)]
    numeric = sum(bool(numerals.readings(c) or re.match(r"\W*\d+[.,]\d", c)) for c in cells)
    return 2 * numeric < len(cells)


def are_exact_floats(found: Ids, limit: int = 2**53) -> bool:
    """Whether the ids are numbers that floats keep apart."""
    labels = found.labels
    return pd.api.types.is_numeric_dtype(labels) and not (np.abs(labels * 1.0) >= limit).any()


def _doubt(found: Ids, single: bool) -> str:
    """Why these ids may not be the ones that the user means, as the end of a sentence."""
    if pair := found.lookalikes():
        return f"has both {pair[0]!r} and {pair[1]!r}. They count as different ids."
    if found.labels.dtype.kind == "O" and "+" not in found.positions:
        for mark in filter(DOUBTFUL.fullmatch, found.positions):
            return (
                f"holds {mark!r}, which counts as an id. If it is a missing value, leave it empty."
            )
    if found.labels.dtype.kind == "f" and not are_exact_floats(found, 2 ** (24 if single else 53)):
        return (
            f"holds ids as {'single-precision ' * single}floats, which cannot keep all the digits "
            f"of one as large as {np.abs(found.labels).max():.0f}, so distinct ids may have "
            "merged. Store them as integers or text."
        )
    return ""
