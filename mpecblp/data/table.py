"""Checked access to the columns of the user's data. Every error names the file, column and row."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.cells import Cells, Uses, are_exact_floats
from mpecblp.data.computed import Computed, Definitions, computed_ids, squeezed
from mpecblp.data.conditions import part_of_ids
from mpecblp.data.ids import Ids, natural
from mpecblp.data.layout import NO_HEADER, lacks_header
from mpecblp.data.source import Source, folded
from mpecblp.errors import InputError, listed, nearest, warn
from mpecblp.spec.expressions import Expression, mentioned


class MissingValuesError(InputError):
    """The `rows` of a `source` have no value in a column that is needed."""

    def __init__(self, message: str, source: Source, rows: Indices) -> None:
        super().__init__(message)
        self.source, self.rows = source, rows

    def __reduce__(self) -> tuple[type, tuple[str, Source, Indices]]:  # to leave a worker process
        return type(self), (str(self), self.source, self.rows)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Some rows of a source, in some order. Columns are parsed on first use."""

    cells: Cells
    rows: Indices
    # Fingerprints of the rows that `where` left out.
    left_out: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))
    definitions: Definitions = field(default_factory=Definitions)
    _defined: Mapping[str, Expression] = field(default_factory=dict)
    _replaced: Mapping[int, Array] = field(default_factory=dict)

    @staticmethod
    def of(source: Source) -> Table:
        return Table(Cells(source), np.arange(len(source.frame)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def source(self) -> Source:
        return self.cells.source

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def columns(self) -> list[str]:
        return self.source.columns

    @property
    def index(self) -> pd.Index:
        return self.source.frame.index[self.rows]

    def take(self, rows: Indices | Mask | slice) -> Table:
        replaced = {i: values[rows] for i, values in self._replaced.items()}
        return replace(self, rows=self.rows[rows], _replaced=replaced)

    def only(self, kept: Mask, left_out: np.ndarray | None = None) -> Table:
        """Some rows as if there were no others: whatever the rest hold is never read."""
        other = self.take(kept)
        left_out = self.left_out if left_out is None else left_out
        return replace(other, cells=Cells(self.source, other.rows), left_out=left_out)

    def defining(self, definitions: Definitions) -> Table:
        """The same rows, with a computed column for each text that is an expression."""
        return replace(self, definitions=definitions, _defined=definitions.resolved(self.source))

    def with_column(self, name: str, value: float | np.ndarray) -> Table:
        """The same rows, with one more column."""
        source = replace(self.source, frame=self.source.frame.assign(**{name: value}))
        return Table(Cells(source, self.cells.scope), self.rows).defining(self.definitions)

    def replacing(self, name: str, values: Array) -> Table:
        """The same rows with other numbers in one column."""
        return replace(self, _replaced={**self._replaced, self.position(name): values})

    def has(self, name: str) -> bool:
        return folded(name) in self.source.folded_columns or squeezed(name) in self._defined

    def position(self, name: str) -> int:
        """Where a column is. Computed columns come after the real ones."""
        found = self.source.find(name)
        if not found and (expression := self._defined.get(squeezed(name))):
            plain = expression.tree.id if isinstance(expression.tree, ast.Name) else expression.text
            beyond = len(self.columns) + list(self._defined.values()).index(expression)
            found = self.source.find(plain) or [beyond]
        if not found:
            raise self._absent(name)
        if len(found) > 1:
            joined_tables = [
                self.source.borrowed[i].source.name for i in found if i in self.source.borrowed
            ]
            tables = " and ".join(dict.fromkeys([self.name, *joined_tables]))
            raise InputError(f"{len(found)} columns of {tables} are called {name!r}. Rename one.")
        return found[0]

    def _absent(self, name: str) -> InputError:
        parts = mentioned(name) if name in self.definitions.texts else []
        lacking = [part for part in parts if not self.source.find(part)]
        if lacking and set(name) & set("+-*/^("):
            problem, name = f"{name!r} in {self.name}, nor {lacking[0]!r} to compute it", lacking[0]
        else:
            problem = f"{name!r} in {self.name}"
        hint = f"{nearest(name, self.columns)} {self.source.remark}".strip()
        if lacks_header(self.columns):
            hint = NO_HEADER
        return InputError(f"There is no column {problem}. {hint}")

    def is_expression(self, text: str) -> bool:
        """Whether a declared text is arithmetic on columns, even if a real column has its name."""
        found = self._defined.get(squeezed(text))
        return found is not None and not isinstance(found.tree, ast.Name)

    def expression(self, name: str) -> Expression | None:
        """What a column is computed from, or None for a real column."""
        return self._defined[squeezed(name)] if self.position(name) >= len(self.columns) else None

    def matching(self, pattern: str) -> list[str]:
        """The columns that start with a pattern's text before its `*`, in natural order.

        Any other text stands for itself.
        """
        if not pattern.endswith("*") or self.has(pattern):
            return [pattern]
        prefix, wanted = pattern[:-1], folded(pattern[:-1])
        pairs = zip(self.columns, self.source.folded_columns, strict=True)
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
        return self.source.where(self.rows[mask])

    def is_categorical(self, name: str) -> bool:
        """Whether a column holds categories, and not numbers with perhaps a stray entry."""
        if expression := self.expression(name):
            return part_of_ids(expression.tree) is not None
        return self.cells.are_categories(self.position(name))

    def is_single(self, name: str) -> bool:
        """Whether a column is stored in single precision, as Stata's are by default."""
        return self.expression(name) is None and self.cells.are_single(self.position(name))

    def labels_set_aside(self, name: str) -> Mapping[float, str]:
        """The value labels of a column whose ids are its codes, because some label repeats."""
        labels = self.source.labels.get(self.position(name), {})
        if labels and pd.api.types.is_numeric_dtype(self.ids_with_gaps(name).labels):
            return labels
        return {}

    def numbers_with_gaps(self, name: str) -> Array:
        """A column as floats, with NaN where it is missing."""
        i = self.position(name)
        if i in self._replaced:
            return self._replaced[i]
        if expression := self.expression(name):
            return Computed(expression, self).values
        return self.cells.numbers(i, name)[self.rows]

    def numbers(self, name: str) -> Array:
        values = self.numbers_with_gaps(name)
        if not np.isfinite(values).all():
            self._refuse_gaps(name, np.isnan(values))
            place = self.where(np.isinf(values))
            raise InputError(f"{self._subject(name)} is infinite in {place}.")
        return values

    def ids_with_gaps(self, name: str) -> Ids:
        """The ids in a column, with the code −1 where it is missing."""
        if expression := self.expression(name):
            return computed_ids(expression, self)
        return self.cells.ids(self.position(name)).take(self.rows)

    def groups(self, names: Sequence[str]) -> Indices:
        """A code by row, the same where all these columns agree; a gap counts as one more id."""
        codes = np.zeros(len(self), dtype=np.intp)
        for ids in map(self.ids_with_gaps, names):
            codes = pd.factorize(codes * (len(ids) + 1) + ids.codes + 1)[0]
        return codes

    def ids(self, *names: str) -> Ids:
        """The ids in one column, or in the combinations of several. Without any, all rows are 1."""
        if not names:
            return Ids(np.zeros(len(self), dtype=np.intp), pd.Index([1]))
        parts = []
        for name in names:
            parts.append(self.ids_with_gaps(name))
            if (i := self.position(name)) < len(self.columns):
                self.cells.warn_of_doubtful_ids(i, name)
            self._refuse_gaps(name, parts[-1].codes < 0)
        return Ids.crossed(parts)

    @property
    def uses(self) -> Uses:
        """The real columns that the model uses: those read before `settle`."""
        return self.cells.uses

    def settle(self) -> None:
        """Fix `uses` once the model is built, so that it does not grow with later calls."""
        self.cells.settle()

    def used(self) -> Iterator[tuple[str, Array | None, Ids | None]]:
        """Each column of `uses`: its name, and its numbers and ids if it is read as such."""
        uses = self.uses
        for name in sorted({*uses.numbers, *uses.ids}, key=self.position):
            numbers = self.numbers_with_gaps(name) if name in uses.numbers else None
            yield name, numbers, self.ids_with_gaps(name) if name in uses.ids else None

    def understood(self) -> pd.DataFrame:
        """A frame of the columns used, with numbers parsed and ids as they were spelled."""
        found = {}
        for name, numbers, ids in self.used():
            if ids is not None and self.is_categorical(name):
                numeric = pd.api.types.is_numeric_dtype(ids.labels)
                found[name] = pd.Categorical(ids.by_row()) if numeric else ids.by_row()
            elif ids is not None and (numbers is None or not are_exact_floats(ids)):
                found[name] = ids.by_row()
            else:
                found[name] = numbers
        return pd.DataFrame(found).set_axis(self.index)

    def shown(self, names: Sequence[str]) -> dict[str, pd.Index]:
        """Some columns as numbers, or else as ids. One that is neither is left out."""
        found = {}
        for name in filter(None, names):
            with contextlib.suppress(InputError, TypeError):
                is_id = self.is_categorical(name) or name in self.uses.ids
                values = (
                    self.ids_with_gaps(name).by_row() if is_id else self.numbers_with_gaps(name)
                )
                found[name] = pd.Index(values)
        return found

    def _refuse_gaps(self, name: str, missing: Mask) -> None:
        """For a computed column, name the real one that lacks a value."""
        if missing.any() and (expression := self.expression(name)):
            if part := part_of_ids(expression.tree):
                name = part[0]
            else:
                Computed(expression, self.take(missing)).complete()
        self.refuse_missing(name, missing)

    def _subject(self, name: str) -> str:
        borrowed = self.source.borrowed.get(self.position(name)) if self.has(name) else None
        if borrowed is None:
            return f"Column {name!r} of {self.name}"
        return f"Column {name!r}, which {self.name} takes from {borrowed.source.name},"

    def refuse_missing(self, name: str, missing: Mask) -> None:
        if missing.any():
            message = f"{self._subject(name)} has no value in {self.where(missing)}."
            if self.rows[missing].tolist() in ([0], [len(self.source.frame) - 1]):
                message += " If that is a row of units or totals, remove it."
            raise MissingValuesError(message, self.source, self.rows[missing])


@dataclass(frozen=True)
class Tables:
    """All that a model reads. `records` has an entry for each survey."""

    products: Table
    agents: Table | None = None
    pairs: Table | None = None
    records: tuple[Table | None, ...] = ()

    def __iter__(self) -> Iterator[Table]:
        return filter(None, (self.products, self.agents, self.pairs, *self.records))
