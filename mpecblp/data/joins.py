"""Columns that come from a second table, by `Products(join=...)`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices, Mask
from mpecblp.data.ids import Ids
from mpecblp.data.source import Borrowed, Source
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed


@dataclass(frozen=True)
class Match:
    """How each row of a source matches the rows of the `other` table, by the columns `on`."""

    other: Table
    on: Sequence[str]
    keys: Indices  # by row: a number for its ids, or −1 if one is missing
    other_keys: Indices  # the same by row of the other table

    @staticmethod
    def of(source: Source, other: Table, on: Sequence[str]) -> "Match":
        own = Table.of(source)
        keys = np.zeros(len(own) + len(other), dtype=np.intp)
        has_gap = np.zeros(len(keys), dtype=bool)
        for column in on:
            codes = _shared_codes(_ids_for(own, other, column), _ids_for(other, own, column))
            has_gap |= codes < 0
            keys = pd.factorize(keys * (codes.max() + 2) + codes + 1)[0]
        keys[has_gap] = -1
        return Match(other, on, keys[: len(own)], keys[len(own) :])

    @property
    def counts(self) -> Indices:
        """By row, how many rows of the other table it matches."""
        by_key = np.bincount(self.other_keys + 1, minlength=self.keys.max() + 2)
        return np.where(self.keys < 0, 0, by_key[self.keys + 1])

    @property
    def rows(self) -> Indices:
        """By row, its one match, or −1."""
        by_key = np.full(max(self.keys.max(), self.other_keys.max()) + 2, -1)
        by_key[self.other_keys] = np.arange(len(self.other))
        return np.where(self.counts == 1, by_key[self.keys], -1)

    def check(self, kept: Table) -> None:
        """Rows that `where` left out need no match."""
        counts = self.counts[kept.rows]
        other = self.other
        if (lacking := counts == 0).any():
            raise InputError(
                f"{other.name} has no row for {self._first_ids(kept, lacking)}, which `join` needs "
                f"for {kept.where(lacking)} of {kept.name}. Add it, or spell the ids alike in both."
            )
        if (repeated := counts > 1).any():
            twins = self.other_keys == self.keys[kept.rows[repeated][0]]
            raise InputError(
                f"{other.name} has {self._first_ids(kept, repeated)} more than once, in "
                f"{other.where(twins)}, so `join` cannot tell which to take. Keep one, or add to "
                "`on` the column that tells them apart."
            )

    def _first_ids(self, table: Table, rows: Mask) -> str:
        unread = Table.of(table.source).take(table.rows[rows][:1])
        values = [unread.ids_with_gaps(column).by_row()[0] for column in self.on]
        shown = ["(empty)" if value is None else value for value in values]
        return listed(f"{name} {value}" for name, value in zip(self.on, shown, strict=True))


def _ids_for(table: Table, other: Table, column: str) -> Ids:
    """The codes behind any value labels, if the other table has only numbers."""
    has_numbers = pd.api.types.is_numeric_dtype(other.ids_with_gaps(column).labels)
    if has_numbers and table.position(column) in table.source.labels:
        return Ids.of(pd.Series(table.numbers_with_gaps(column)))
    return table.ids_with_gaps(column)


def _shared_codes(own: Ids, other: Ids) -> Indices:
    """The rows of both tables in the first one's numbering, with −1 for any id that it lacks."""
    return np.concatenate([own.codes, np.append(own.find(other), -1)[other.codes]])


def joined(source: Source, match: Match, *, only_new: bool = False) -> Source:
    """With the other table's columns but those that match. With `only_new`, none that it has."""
    other = match.other.source
    keys = set(map(match.other.position, match.on))
    positions = [i for i, name in enumerate(other.columns) if name and i not in keys]
    if only_new:
        positions = [i for i in positions if not source.find(other.columns[i])]
    rows = match.rows
    added = other.frame.iloc[:, positions].reset_index(drop=True).reindex(rows)
    frame = pd.concat([source.frame, added.set_axis(source.frame.index)], axis=1)
    moved = dict(enumerate(positions, len(source.columns)))
    return replace(
        source,
        frame=frame,
        borrowed={**source.borrowed, **{i: Borrowed(other, k, rows) for i, k in moved.items()}},
        labels={
            **source.labels,
            **{i: other.labels[k] for i, k in moved.items() if k in other.labels},
        },
        times={**source.times, **{i: other.times[k] for i, k in moved.items() if k in other.times}},
    )
