"""Rows of the product data that are no products, and shares that leave out the outside good."""

import re

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Markets
from mpecblp.data.precision import SINGLE, is_rounded
from mpecblp.data.table import Table
from mpecblp.spec.declarations import Products, product_columns

_TOTAL = re.compile(
    r"(?i)(?<![a-z])((sub)?tota(ls?|le|al)|sum(me|ma)?|gesamt|insgesamt|overall|industry)(?![a-z])"
    r"|^\W*(all\b.*|market)\W*$|合計|合计|总计"
)
_OUTSIDE = re.compile(r"(?i)^\W*(outside([\W_]*(good|option))?|no[\W_]*(purchase|buy)|nothing)\W*$")
_NEARLY = 0.02  # the relative gap that rounding may leave between a total and its parts
_TINY = 0.02  # the largest outside share that is put down to rounding


def _labelled(ids: Ids, pattern: re.Pattern[str]) -> Mask:
    """By row, whether its id matches."""
    if ids.labels.dtype.kind in "iufM":
        return np.zeros(len(ids.codes), dtype=bool)
    matches = [bool(pattern.search(str(label))) for label in ids.labels]
    return np.array([*matches, False])[ids.codes]


class OddRows:
    """Of all rows with sales, before any is dropped: a total or the outside good often has gaps."""

    def __init__(self, products: Products, table: Table, shares: Array) -> None:
        self._products = products
        self._table = table.take(shares > 0)
        self._shares = shares[shares > 0]
        self._markets = self._table.groups(products.market)
        self._count = self._markets.max(initial=-1) + 1

    def _named(self, pattern: re.Pattern[str]) -> Mask:
        """By row, whether its product or firm matches; for a market's largest, any of its text."""
        table = self._table
        found = np.zeros(len(table), dtype=bool)
        for column in filter(None, (*product_columns(self._products), self._products.firm)):
            found |= _labelled(table.ids_with_gaps(column), pattern)
        largest = pd.Series(self._shares).groupby(self._markets).idxmax().to_numpy()
        frame = table.source.frame
        for position, dtype in enumerate(frame.dtypes):
            if dtype.kind == "O" and table.columns[position] not in self._products.market:
                cells = frame.iloc[table.rows[largest], position]
                found[largest] |= [isinstance(x, str) and bool(pattern.search(x)) for x in cells]
        return found

    def _outweigh_the_rest(self, named: Mask, groups: Indices) -> Mask:
        """The `named` rows of each group in which they sell as much as its other rows, or more."""
        theirs = np.bincount(groups, self._shares * named)
        rest = np.bincount(groups, self._shares * ~named)
        outweigh = (theirs >= (1 - _NEARLY) * rest) & (np.bincount(groups, ~named) > 1)
        return named & outweigh[groups]

    def _totals(self) -> Mask:
        """A name such as Total needs the sales to bear it out, since it can be a firm's."""
        named = self._named(_TOTAL)
        found = self._outweigh_the_rest(named, self._markets)
        if named.any() and (firm := self._products.firm):
            firms_in_markets = self._table.groups([*self._products.market, firm])
            found |= self._outweigh_the_rest(named, firms_in_markets)
        sums = np.bincount(self._markets, self._shares)[self._markets]
        is_sum = np.abs(sums - 2 * self._shares) <= _NEARLY / 10 * self._shares
        is_sum &= np.bincount(self._markets)[self._markets] > 2
        if is_sum.sum() >= max(3, 0.8 * self._count):  # in so many markets it is no chance
            found |= is_sum
        return found

    def _total_markets(self) -> Mask:
        found = np.zeros(len(self._table), dtype=bool)
        for column in self._products.market:
            found |= _labelled(self._table.ids_with_gaps(column), _TOTAL)
        return found & (2 * len(np.unique(self._markets[found])) < self._count)

    def _outside(self) -> Mask:
        """By their name; or one row a market without a price, with which the shares sum to one."""
        named = self._named(_OUTSIDE)
        if named.any() or self._products.price is None:
            return named
        free = np.nan_to_num(self._table.numbers_with_gaps(self._products.price)) == 0
        is_whole = np.abs(np.bincount(self._markets, self._shares) - 1) < _TINY
        return free & bool((is_whole & (np.bincount(self._markets, free) == 1)).all())

    def _place(self, rows: Mask) -> str:
        return f"{self._table.where(rows)} of {self._table.name}"

    def described(self) -> str:
        """What to say of rows that hold totals or the outside good, or "" if none seems to."""
        cure = "Remove such rows, or leave them out by `where`."
        if not len(self._table):
            return ""
        if (totals := self._totals()).any():
            return (
                f"There seems to be a total in {self._place(totals)}. Its sales are taken for "
                f"those of a product, and so count twice, even if the row is dropped. {cure}"
            )
        if (totals := self._total_markets()).any():
            return f"The market in {self._place(totals)} seems to be a total of others. {cure}"
        if (outside := self._outside()).any():
            return (
                f"The outside good seems to have a row of its own: {self._place(outside)}. It is "
                f"taken for a product, but must be what the products leave of the market. {cure}"
            )
        return ""


def _rounding_unit(values: Array) -> float:
    """The largest power of ten of which every value is a multiple, or zero if there is none."""
    largest = int(np.floor(np.log10(values.max())))
    for power in range(largest, largest - 6, -1):
        multiples = values / 10.0**power
        if (np.abs(multiples - np.round(multiples)) <= 2e-7 * multiples).all():
            return float(10.0**power)
    return 0.0


def of_outside_shares(markets: Markets, shares: Array) -> str:
    """What to say if the outside good has no more than rounding leaves, or else ""."""
    outside = markets.population.mass - markets.totals(shares)
    if not (outside <= _TINY + 1e-9).all():
        return ""
    quantity = markets.design.products.quantity
    units = _rounding_unit(shares) + 0 * shares
    if quantity is not None:
        quantities = markets.table.numbers(quantity)
        units = np.maximum(units, _rounding_unit(quantities) * shares / quantities)
    if is_rounded(shares):
        units = np.maximum(units, 10 * SINGLE * shares)
    if not (outside <= markets.totals(units) / 2 * (1 + 1e-6)).all():
        return ""
    return (
        f"The shares of {markets.table.name} add up to 1 but for rounding: they leave the outside "
        f"good at most {outside.max():.2g}. So hardly anyone can stop buying, and price rises are "
        "overstated. Divide sales by the size of the whole potential market, or give `quantity` "
        "and a `market_size` that counts those who buy nothing too."
    )
