"""Rows of the product data that are no products, and shares that leave out the outside good."""

import re

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Markets
from mpecblp.data.precision import SINGLE, is_rounded
from mpecblp.errors import listed
from mpecblp.spec.declarations import product_columns

_TOTAL = re.compile(
    r"(?i)(?<![a-z])((sub)?tota(ls?|le|al)|sum(me|ma)?|gesamt|insgesamt|overall|industry)(?![a-z])"
    r"|^\W*(all\b.*|market)\W*$|合計|合计|总计"
)
_OUTSIDE = re.compile(r"(?i)^\W*(outside([\W_]*(good|option))?|no[\W_]*(purchase|buy)|nothing)\W*$")
_NEARLY = 0.02  # the relative gap that rounding may leave between a total and its parts
_TINY = 0.02  # the largest outside share that is put down to rounding


def _labelled(ids: Ids, pattern: re.Pattern[str]) -> Mask:
    """By row, whether some text in its id matches."""
    if ids.labels.dtype.kind in "iufM":
        return np.zeros(len(ids.codes), dtype=bool)
    parts = (label if isinstance(label, tuple) else (label,) for label in ids.labels)
    matches = [any(pattern.search(str(part)) for part in label) for label in parts]
    return np.array([*matches, False])[ids.codes]


def _named(markets: Markets, pattern: re.Pattern[str]) -> Mask:
    """By row, whether the name of its product or firm matches."""
    products = markets.design.products
    found = np.zeros(len(markets.table), dtype=bool)
    for column in filter(None, (*product_columns(products), products.firm)):
        found |= _labelled(markets.table.ids(column), pattern)
    return found


def _sums_others(shares: Array, groups: Indices, counted: Mask, tolerance: float) -> Mask:
    """By row, whether its share is the sum of its group's other `counted` rows, two or more."""
    others = np.bincount(groups, shares * counted)[groups] - shares * counted
    count = np.bincount(groups, counted)[groups] - counted
    return (np.abs(others - shares) <= tolerance * shares) & (count > 1)


def _total_rows(markets: Markets, shares: Array) -> Mask:
    """A name such as Total needs the sum to bear it out, since it can be a firm's."""
    codes = markets.ids.codes
    everyone = np.ones(len(shares), dtype=bool)
    named = _named(markets, _TOTAL)
    found = named & _sums_others(shares, codes, ~named, _NEARLY)
    if named.any() and (firm := markets.design.products.firm):
        firms = Ids.crossed([markets.ids, markets.table.ids(firm)]).codes
        found |= named & _sums_others(shares, firms, ~named, _NEARLY)
    unnamed = _sums_others(shares, codes, everyone, _NEARLY / 10)
    if unnamed.sum() >= max(3, 0.8 * len(markets)):  # in so many markets it is no chance
        found |= unnamed
    return found


def _place(markets: Markets, rows: Mask) -> str:
    return f"{markets.table.where(rows)} of {markets.table.name}"


def of_rows(markets: Markets, shares: Array) -> str:
    """What to say of rows that hold totals or the outside good, or "" if none seems to."""
    cure = "Remove such rows, or leave them out by `where`."
    if (totals := _total_rows(markets, shares)).any():
        return (
            f"There seems to be a total in {_place(markets, totals)}: its sales are the sum of "
            f"other rows. It counts as a product, so those sales count twice. {cure}"
        )
    if len(markets) > 2 and (totals := _labelled(markets.ids, _TOTAL)).any():
        names = markets.ids.labels[np.unique(markets.ids.codes[totals])]
        if len(names) < len(markets) / 2:
            return f"Market {listed(names)} seems to be a total of other markets. {cure}"
    if (outside := _outside_rows(markets, shares)).any():
        return (
            f"The outside good seems to have a row of its own: {_place(markets, outside)}. It "
            f"counts as a product, but must be what the products leave of the market. {cure}"
        )
    return ""


def _outside_rows(markets: Markets, shares: Array) -> Mask:
    """By their name; or else one row a market without a price, with which the shares sum to one."""
    named = _named(markets, _OUTSIDE)
    price = markets.design.products.price
    if named.any() or price is None:
        return named
    free = markets.table.numbers(price) == 0
    is_whole = (markets.totals(free * 1.0) == 1) & (np.abs(markets.totals(shares) - 1) < _TINY)
    return free & bool(is_whole.all())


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
