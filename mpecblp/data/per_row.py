"""Options that give a value for each product row."""

from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.table import Table
from mpecblp.errors import InputError
from mpecblp.spec import checks


def per_row(value: Any, name: str, table: Table) -> Array:
    """A number, a column's name, a Series (matched by index) or an array. NaN means not given.

    An array has a value for each row of the source, or for each row that was kept of it.
    """
    index = table.source.frame.index
    if isinstance(value, str):
        return table.numbers_with_gaps(value)
    kept = np.sort(table.rows)
    if isinstance(value, pd.Series) and not (
        value.index.equals(index) or value.index.equals(index[kept])
    ):
        if not value.index.is_unique or not value.index.isin(index).any():
            raise InputError(f"The index of `{name}` does not match that of {table.name}.")
        value = value.astype(float).reindex(index)
    try:
        values = np.asarray(np.nan if value is None else value, float)
        if values.shape == kept.shape:
            values = values[np.searchsorted(kept, table.rows)]
        else:
            values = np.broadcast_to(values, len(index))[table.rows]
    except (TypeError, ValueError):
        raise checks.wrong(name, f"a number, a column or {len(kept):,} values", value) from None
    if np.isinf(values).any():
        raise InputError(f"`{name}` is infinite in {table.where(np.isinf(values))}.")
    return values


def complete(values: Array, name: str, table: Table, remedy: str = "") -> Array:
    if (missing := np.isnan(values)).any():
        place = f"{table.where(missing)} of {table.name}"
        raise InputError(f"`{name}` has no value for {place}. {remedy}".strip())
    return values
