"""Each row's predecessor in time."""

import re
from datetime import date

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed, warn
from mpecblp.spec.declarations import Products

_YEAR_FIRST = re.compile(r"\D*\d+$|\d{4}(\D+\d+)+\D*$")  # as "t12", "2001q3" or "2001-09-30"
_IN_A_YEAR = {"h": 2, "q": 4, "m": 12, "": 12}


def series_of(products: Products, table: Table) -> Indices:
    """For each row, a code for its product and series, which the rows of other periods share."""
    if products.period is None or products.product is None:
        raise InputError("A lag needs Products(period=..., product=...).")
    series = products.series
    if series is None:
        others = [
            x for x in products.market if table.position(x) != table.position(products.period)
        ]
        series = others if len(others) < len(products.market) else []
    return table.ids(products.product, *series).codes


def previous_rows(products: Products, table: Table) -> Indices:
    """The row of the same product and series in the period before, or −1."""
    series = series_of(products, table)
    assert products.period is not None
    times = _times(table, products.period)
    keys = series * (times.max() + 2) + times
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
    if wrong := [x for x in ids.labels if isinstance(x, str) and not _YEAR_FIRST.match(x.strip())]:
        raise InputError(
            f"The order of the periods {listed(wrong)} in {column!r} cannot be told. Use numbers, "
            'dates, or text with the year first, such as "2001q3".'
        )
    gaps = np.diff(_on_a_line(ids.labels))
    if not len(gaps) or not (gaps > 0).all():
        return ids.codes
    if (wide := gaps > 1.5 * gaps.min()).any():
        warn(
            f"The period {column!r} skips after {listed(ids.labels[:-1][wide])}, so the next "
            "one has no lags. If none is missing, number the periods 1, 2, 3 and so on."
        )
    return np.append(0, np.cumsum(1 + wide))[ids.codes]


def _on_a_line(labels: pd.Index) -> Array:
    """Numbers that are spaced as the periods are; none if the calendar is unknown."""
    if pd.api.types.is_numeric_dtype(labels):
        return labels.to_numpy(float)
    try:
        return np.array([_number(label) for label in labels])
    except (ValueError, OverflowError):
        return np.zeros(0)


def _number(label: object) -> float:
    if isinstance(label, pd.Period):
        return label.ordinal
    if isinstance(label, date):
        return pd.Timestamp(label).timestamp()
    letter = re.sub("[^a-z]", "", str(label).lower())[-1:]
    match list(map(int, re.findall(r"\d+", str(label)))):
        case [number]:
            return number
        case [year, week] if letter == "w":
            return date.fromisocalendar(year, 1, 1).toordinal() + 7 * week
        case [year, part] if letter in _IN_A_YEAR:
            return year * _IN_A_YEAR[letter] + part
    return pd.Timestamp(str(label)).timestamp()
