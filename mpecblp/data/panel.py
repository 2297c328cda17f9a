"""A panel of the same products over consecutive periods, for the dynamic model."""

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.computed import Definitions
from mpecblp.data.ids import SEPARATOR
from mpecblp.data.precision import SINGLE, is_rounded
from mpecblp.data.selection import refuse_undecided
from mpecblp.data.shares import read_shares, refuse_missing_sales
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed
from mpecblp.spec.declarations import Products, product_columns


@dataclass(frozen=True)
class Panel:
    """One row for each period of each market, in time order; one column for each product."""

    prices: Array
    shares: Array  # of those who have not yet bought
    first: Mask  # whether a row begins a market
    names: list[str]
    rows: Indices  # where each entry is in the table

    @property
    def log_odds(self) -> Array:
        return np.log(self.shares / (1 - self.shares.sum(axis=1, keepdims=True)))


def build_panel(products: Products, period: str, table: Table) -> Panel:
    if products.price is None or products.product is None:
        raise InputError("The dynamic model needs Products(price=..., product=...).")
    if products.missing == "drop":
        raise InputError('The dynamic model needs every period, so it cannot take missing="drop".')
    refuse_undecided(table, products)
    table = table.defining(Definitions((*table.definitions.texts, period)))
    markets = table.ids(*products.market)
    names = table.ids(*product_columns(products))
    times = table.numbers(period)
    when = np.unique(np.column_stack([markets.codes, times]), axis=0, return_inverse=True)
    (market, time), slot = when[0].T, when[1].ravel()
    counts = np.zeros((len(market), len(names)), dtype=int)
    np.add.at(counts, (slot, names.codes), 1)
    if (counts != 1).any():
        t, j = np.argwhere(counts != 1)[0]
        raise InputError(
            f"Product {listed(names.labels[[j]])} has {counts[t, j]} rows for period "
            f"{time[t]:g} of market {markets.labels[int(market[t])]} in {table.name}. Every "
            "product needs one row a period."
        )
    first = np.append(True, np.diff(market) != 0)
    if (gaps := ~first & (np.diff(time, prepend=0) != 1)).any():
        t = int(np.flatnonzero(gaps)[0])
        raise InputError(
            f"In market {markets.labels[int(market[t])]}, period {time[t - 1]:g} is followed by "
            f"{time[t]:g}. Number the periods in {period!r} consecutively."
        )
    rows = np.empty(counts.shape, dtype=np.intp)
    rows[slot, names.codes] = np.arange(len(table))
    refuse_missing_sales(products, table)
    shares, prices = read_shares(products, table)[rows], table.numbers(products.price)[rows]
    if (bad := (shares <= 0).any(axis=1) | (shares.sum(axis=1) >= 1)).any():
        raise InputError(
            f"The shares in {table.where(bad[slot])} of {table.name} must be positive and sum to "
            "less than 1 in each period: they are sales over those who have not yet bought."
        )
    later = np.flatnonzero(~first)
    lagged = np.column_stack([np.ones(len(later)), prices[later - 1], prices[later]])
    tolerance = SINGLE * np.linalg.norm(lagged[:, 1:]) if is_rounded(prices.ravel()) else None
    if (
        len(later) < 2 * len(names) + 4
        or np.linalg.matrix_rank(lagged, tolerance) < lagged.shape[1]
    ):
        raise InputError(
            "The price process cannot be estimated: there are too few periods, or prices do not "
            "vary independently."
        )
    return Panel(
        prices, shares, first, [name.replace(SEPARATOR, ":") for name in names.positions], rows
    )
