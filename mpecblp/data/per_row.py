"""Options that give a value for each product row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.ids import key
from mpecblp.data.table import Table
from mpecblp.data.value_labels import Spellings
from mpecblp.errors import InputError
from mpecblp.spec import checks


def per_row(value: Any, name: str, table: Table) -> Array:
    """A number, a column's name, a Series or an array. NaN means not given.

    A Series is matched by the columns that its index is named after, or else by its labels. An
    array has a value for each row of the source, or for each row that was kept of it.
    """
    if isinstance(value, str):
        return table.numbers_with_gaps(value)
    if isinstance(value, pd.Series):
        columns = index_columns(value.index, table)
        places = by_ids(value.index, table, columns) if columns else by_label(value.index, table)
        return picked(value, name, table, places)
    values = _floats(value, name, table)
    if values.shape == table.rows.shape:
        return _finite(values[np.searchsorted(np.sort(table.rows), table.rows)], name, table)
    try:
        values = np.broadcast_to(values, len(table.source.frame))
    except ValueError:
        raise _wrong(value, name, table) from None
    return _finite(values[table.rows], name, table)


def index_columns(index: pd.Index, table: Table) -> list[str]:
    """The columns that an index is named after, unless it is the table's own kind of index."""
    names = list(index.names)
    named = all(isinstance(name, str) and table.has(name) for name in names)
    return names if named and index.is_unique and names != list(table.index.names) else []


def by_ids(index: pd.Index, table: Table, columns: Sequence[str]) -> Indices:
    """Where each row's ids in some columns are in an index, or −1."""
    ids = table.ids(*columns)
    spellings = [Spellings(column, table) for column in columns]
    places = {}
    for place, entry in enumerate(index):
        names = entry if index.nlevels > 1 else [entry]
        places[key([label(name) for label, name in zip(spellings, names, strict=True)])] = place
    return np.array([places.get(name, -1) for name in ids.positions], dtype=np.intp)[ids.codes]


def by_label(index: pd.Index, table: Table) -> Indices:
    """Where each row's label is in an index, or −1. Repeated labels must match as a whole."""
    labels, kept = table.source.frame.index, np.sort(table.rows)
    if index.equals(labels):
        return table.rows
    if index.equals(labels[kept]):
        return np.searchsorted(kept, table.rows)
    if not index.is_unique:
        return np.full(len(table), -1)
    return np.asarray(index.to_flat_index().get_indexer(table.index.to_flat_index()), np.intp)


def picked(series: pd.Series, name: str, table: Table, places: Indices) -> Array:
    """The value at each row's place in a Series."""
    if (places < 0).all():
        raise InputError(f"The index of `{name}` does not match that of {table.name}.")
    return _finite(np.append(_floats(series, name, table), np.nan)[places], name, table)


def complete(values: Array, name: str, table: Table, remedy: str = "") -> Array:
    if (missing := np.isnan(values)).any():
        place = f"{table.where(missing)} of {table.name}"
        raise InputError(f"`{name}` has no value for {place}. {remedy}".strip())
    return values


def _floats(value: Any, name: str, table: Table) -> Array:
    try:
        if isinstance(value, pd.Series):
            return value.astype(float).to_numpy()
        return np.asarray(np.nan if value is None else value, float)
    except (TypeError, ValueError):
        raise _wrong(value, name, table) from None


def _wrong(value: Any, name: str, table: Table) -> InputError:
    return checks.wrong(name, f"a number, a column or {len(table):,} values", value)


def _finite(values: Array, name: str, table: Table) -> Array:
    if np.isinf(values).any():
        raise InputError(f"`{name}` is infinite in {table.where(np.isinf(values))}.")
    return values
