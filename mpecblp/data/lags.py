"""Each row's predecessor in time."""

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices
from mpecblp.data.periods import period_numbers
from mpecblp.data.table import Table
from mpecblp.errors import InputError
from mpecblp.spec.declarations import Products, product_columns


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
    return table.ids(*product_columns(products), *series).codes


def previous_rows(products: Products, table: Table) -> Indices:
    """The row of the same product and series in the period before, or −1."""
    series = series_of(products, table)
    assert products.period is not None
    times = period_numbers(table, products.period)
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
