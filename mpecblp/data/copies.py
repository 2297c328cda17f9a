"""Whether one column only restates another. Each test is of an identity, up to rounding."""

from __future__ import annotations

import numpy as np

from mpecblp.arrays import Array, Indices

_ROUNDING = 1e-3  # what a fit may leave, relative to the column's usual spread
_SINGLE = 1e-5  # relative; allows for single precision
_FEWEST = 8  # distinct values, below which columns can agree by chance or by design


class Column:
    """Values with their market codes, and the forms in which columns are compared."""

    def __init__(self, values: Array, markets: Indices) -> None:
        self.values, self.markets = values, markets
        with np.errstate(all="ignore"):
            forms = {"level": values, "log": np.log(values * np.sign(values[0]))}
            shared = np.bincount(markets)[markets] > 1
            self._pooled = {name: _unit(x - x.mean(), x) for name, x in forms.items()}
            self._within = {
                name: _unit(_centred(x, markets)[shared], x) for name, x in forms.items()
            }

    def rescales(self, source: Column) -> bool:
        """Whether this is a copy, rescaling, power or logarithm of the source.

        The scale may differ by market, as a deflator or a market size does.
        """
        pairs = [(y, x) for y in self._pooled.values() for x in source._pooled.values()]
        pairs += [(y, source._within["log"]) for y in self._within.values()]
        return any(_is_multiple(y, x) for y, x in pairs)

    def totals(self, source: Column) -> bool:
        """Whether this is a group's total of the source, 1 less that, or a row's part in it.

        The logarithm of each counts too.
        """
        if len(np.unique(self.values)) < _FEWEST:
            return False
        with np.errstate(all="ignore"):
            levels = self.values, np.exp(self.values)
            totals = [total for x in levels for total in (x, 1 - x, source.values / x)]
        least = source.values * (1 - _ROUNDING)
        most = np.bincount(self.markets, source.values)[self.markets] * (1 + _ROUNDING)
        possible = (total for total in totals if ((least < total) & (total < most)).all())
        return any(_is_total(total, source.values, self.markets) for total in possible)


def varies(values: Array, markets: Indices) -> bool:
    """Whether the values differ within some market."""
    return bool(np.abs(_centred(values, markets)).max() > 1e-9 * np.abs(values).max())


def likeness(first: Array, second: Array) -> float:
    """The size of the correlation, which is zero for a constant."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(abs(np.corrcoef(first, second)[0, 1])))


def _centred(values: Array, groups: Indices) -> Array:
    return values - (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]


def _unit(deviations: Array, values: Array) -> Array:
    """Deviations of length 1, or zeros if they are undefined or no more than rounding error."""
    length = np.linalg.norm(deviations)
    return (
        deviations / length if length > 1e-9 * np.linalg.norm(values) else np.zeros_like(deviations)
    )


def _is_multiple(y: Array, x: Array) -> bool:
    """For vectors of length 1. The median keeps a few large values from making the match."""
    if abs(slope := x @ y) < 0.99:
        return False
    if np.sqrt(np.mean((y - slope * x) ** 2)) >= _ROUNDING * np.median(np.abs(y)):
        return False
    return len(np.unique(np.round(y / np.abs(y).max(), 4))) >= _FEWEST


def _is_total(totals: Array, source: Array, markets: Indices) -> bool:
    """Whether each value is the sum of the source over the market's rows that have that value."""
    order = np.lexsort((totals, markets))
    totals, source = totals[order], source[order]
    apart = (np.diff(markets[order]) != 0) | (np.diff(totals) > _SINGLE * totals[1:])
    groups = np.append(0, np.cumsum(apart))
    agree = np.abs(np.bincount(groups, source)[groups] - totals) < _ROUNDING * totals
    # A row alone in its group proves nothing, and two groups can have the same total by chance.
    return bool(agree.mean() > 0.9 and (agree & (np.bincount(groups)[groups] > 1)).mean() > 0.2)
