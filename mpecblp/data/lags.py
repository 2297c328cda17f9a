"""Each row's predecessor in time."""

import re

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed, warn
from mpecblp.spec.declarations import Products

_YEAR_FIRST = re.compile(r"\D*\d+$|\d{4}(\D+\d+)+\D*$")  # as "t12", "2001q3" or "2001-09-30"


def previous_rows(products: Products, table: Table) -> Indices:
    """The row of the same product and series in the period before, or −1."""
    if products.period is None or products.product is None:
        raise InputError("A lag needs Products(period=..., product=...).")
    series = products.series
    if series is None:
        others = [
            x for x in products.market if table.position(x) != table.position(products.period)
        ]
        series = others if len(others) < len(products.market) else []
    times = _times(table, products.period)
    keys = table.ids(products.product, *series).codes * (times.max() + 2) + times
    index = pd.Index(keys)
    if not index.is_unique:
        place = table.where(keys == keys[index.duplicated()][0])
        raise InputError(
            f"One product is in the same period in {place} of {table.name}. Name the columns that "
            "tell its series apart, such as the city, in Products(series=...)."
        )
    found = np.asarray(index.get_indexer(keys - 1), dtype=np.intp)
    if (found < 0).all():
        raise InputError(
            f"No product of {table.name} is in two periods in a row, so none has a lag."
        )
    return found


def _times(table: Table, column: str) -> Indices:
    """Whole numbers that differ by one between neighbouring periods."""
    ids = table.ids(column)
    if pd.api.types.is_numeric_dtype(ids.labels) and len(ids) > 1:
        gaps = np.diff(ids.labels.to_numpy(float))
        if (wide := gaps > 1.5 * gaps.min()).any():
            warn(
                f"The period {column!r} skips after {listed(ids.labels[:-1][wide])}, so the next "
                "one has no lags. If none is missing, number the periods 1, 2, 3 and so on."
            )
        return np.append(0, np.cumsum(1 + wide))[ids.codes]
    if wrong := [x for x in ids.labels if isinstance(x, str) and not _YEAR_FIRST.match(x.strip())]:
        raise InputError(
            f"The order of the periods {listed(wrong)} in {column!r} cannot be told. Use numbers, "
            'dates, or text with the year first, such as "2001q3".'
        )
    return ids.codes
