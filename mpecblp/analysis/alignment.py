"""Which rows a Series means, when one label names different products before and after a change.

A Series from the fit has the observed labels, and one from the changed data has the new labels.
Once rows are renumbered the labels alone may not say which it is, but its values usually do.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.design import Design
from mpecblp.data.ids import Ids
from mpecblp.data.per_row import by_ids, by_label, index_columns, per_row, picked
from mpecblp.data.table import Table
from mpecblp.errors import warn
from mpecblp.spec.declarations import product_columns

_EXACT = 1e-10  # the unexplained part of a variance that is only rounding
_ENOUGH = 20  # rows, for a correlation that is not exact to be more than chance
_FEW = 5  # a pattern in fewer rows than this may be chance


class Alignment:
    """Reads options for the `new` rows, each of which has an `origin` in the `old`, or −1."""

    def __init__(self, design: Design, old: Table, new: Table, origin: Indices) -> None:
        products = design.products
        self._products, self._old, self._new, self._origin = products, old, new, origin
        self._stays = origin >= 0
        self._optional = ("xi", "costs") if design.supply else ("xi",)  # for an entrant
        self._keys = [*products.market, *product_columns(products)] if products.product else []

    def read(self, value: Any, name: str, own: Array | None = None) -> Array:
        """A value for each new row. `own` is what the fit implies for this option, by new row."""
        if not isinstance(value, pd.Series):
            values = per_row(value, name, self._new)
            self._doubt_order(values, name, own)
            return values
        if index_columns(value.index, self._new):
            return per_row(value, name, self._new)
        return picked(value, name, self._new, self._places(value, name, own))

    def _places(self, series: pd.Series, name: str, own: Array | None) -> Indices:
        """Each new row's place in the Series, or −1."""
        index, stays = series.index, self._stays
        here, before = by_label(index, self._new), by_label(index, self._old)
        there = np.where(stays, before[self._origin], -1)
        if (here < 0).all() and (there < 0).all():
            return self._by_keys(index)
        if (here < 0).all() or (there < 0).all():
            return np.maximum(here, there)
        there = np.where(stays | np.isin(here, before), there, here)  # labels new to entrants
        as_new, as_old = (picked(series, name, self._new, places) for places in (here, there))
        if np.array_equal(as_new, as_old, equal_nan=True):
            return here
        if (here == there)[stays].all():
            return there if self._skips_entrants(index, name, here != there) else here
        if len(index) == (here >= 0).sum() and (here[stays] < 0).all():  # it names just entrants
            return here
        votes = self._votes(series, as_new[stays], as_old[stays], own, here, there)
        is_old = next((for_old for for_new, for_old in votes if for_new != for_old), None)
        if is_old and (index.equals(self._old.source.frame.index) or _used(index, before, there)):
            return there
        if is_old is not False:
            warn(
                f"The rows of {self._new.name} were renumbered, so the index of `{name}` could "
                "mean them or the fit's rows. It is taken to mean the new rows. To be sure, make "
                f"`{name}` a column of the data before renumbering, and give the column's name."
            )
        return here

    def _by_keys(self, index: pd.Index) -> Indices:
        """An index whose levels have no names, if all its entries are a market and a product."""
        if index.nlevels == len(self._keys) and index.is_unique:
            here, before = (by_ids(index, t, self._keys) for t in (self._new, self._old))
            if _used(index, here, before):
                return here
        return np.full(len(self._new), -1)

    def _votes(
        self,
        series: pd.Series,
        as_new: Array,
        as_old: Array,
        own: Array | None,
        here: Indices,
        there: Indices,
    ) -> Iterator[tuple[bool, bool]]:
        """Whether each kind of evidence, strongest first, fits the new labels and the old."""
        if own is not None:
            yield _tracking(as_new, as_old, own[self._stays])
        if all(len(pd.unique(values)) > 1 for values in (as_new, as_old)):
            columns = list(self._columns())
            groups = [[values for label, values in columns if label == series.name]]
            # Sorted values follow whatever either frame is sorted by, so they prove nothing.
            new_rows = self._new.rows[self._stays]
            old_rows = self._old.rows[self._origin[self._stays]]
            if not (_monotone(as_new, new_rows) or _monotone(as_old, old_rows)):
                groups.append([values for _, values in columns])
            for group in groups:
                yield (
                    any(_follows(as_new, column) for column in group),
                    any(_follows(as_old, column) for column in group),
                )
        labels = self._new.source.frame.index
        # Labels with gaps may be those of a larger frame, which the Series could come from too.
        fresh = any(labels.equals(pd.RangeIndex(k, len(labels) + k)) for k in (0, 1))
        whole = (there >= 0)[self._stays].all() and (fresh or (here < 0).any())
        exact = len(series) in (self._stays.sum(), len(self._old), len(self._old.source.frame))
        yield series.index.equals(labels), bool(whole and exact)

    def _columns(self) -> Iterator[tuple[Any, Array]]:
        """Every column of both frames as numbers or codes, for the rows that persist."""
        stays, products = self._stays, self._products
        for table, rows in ((self._new, stays), (self._old, self._origin[stays])):
            for label, column in table.source.frame.items():
                numbers = pd.to_numeric(column, errors="coerce") if _is_plain(column) else None
                if numbers is None or numbers.isna().all():
                    numbers = pd.Series(pd.factorize(column.astype(str))[0])
                yield label, numbers.to_numpy(float, na_value=np.nan)[table.rows[rows]]
        markets = self._new.ids(*products.market)
        yield (), markets.codes[stays].astype(float)
        if products.firm is not None:
            firms = Ids.crossed([markets, self._new.ids(products.firm)])
            yield (), firms.codes[stays].astype(float)

    def _skips_entrants(self, index: pd.Index, name: str, borrowing: Mask) -> bool:
        """Whether entrants that have the label of an observed row go without that row's value."""
        is_new = index.equals(self._new.source.frame.index)
        is_old = index.equals(self._old.index[np.argsort(self._old.rows)])
        if is_new != is_old and (is_new or name in self._optional):
            return is_old
        if (doubtful := borrowing & (self._new.index.duplicated(keep=False) | is_old)).any():
            warn(
                f"The entrant in {self._new.where(doubtful)} has the label of one of the fit's "
                f"rows, so one value of `{name}` stands for both. Give it a label of its own."
            )
        return False

    def _doubt_order(self, values: Array, name: str, own: Array | None) -> None:
        """Values without labels go by position, which is a slip if they are in the fit's order."""
        if own is None or len(self._old) != len(self._new) or not self._stays.all():
            return
        ranks = np.argsort(np.argsort(self._old.rows))
        as_old = values[np.argsort(self._new.rows)][ranks[self._origin]]
        if _tracking(values, as_old, own)[1]:
            warn(
                f"`{name}` is matched to {self._new.name} by position, but seems to be in the "
                "order of the fit's rows. Give the fit's Series itself."
            )


def _used(index: pd.Index, *places: Indices) -> bool:
    """Whether every entry of an index is some row's place."""
    return bool(np.isin(np.arange(len(index)), np.concatenate(places)).all())


def _is_plain(column: pd.Series) -> bool:
    return column.dtype.kind in "biufO" and not isinstance(column.dtype, pd.CategoricalDtype)


def _tracking(first: Array, second: Array, own: Array) -> tuple[bool, bool]:
    """For each of two readings, whether it is far closer than the other to the fit's values."""
    a, b = _unexplained(first, own), _unexplained(second, own)
    return a < min(0.5, b / 4), b < min(0.5, a / 4)


def _unexplained(values: Array, own: Array) -> float:
    """1 − R², or 1 where there are too few rows to tell."""
    known = ~np.isnan(values + own)
    if known.sum() < 3 or not np.ptp(values[known]) or not np.ptp(own[known]):
        return 1.0
    miss = max(1 - float(np.corrcoef(values[known], own[known])[0, 1]) ** 2, _EXACT)
    return miss if miss == _EXACT or known.sum() >= _ENOUGH else 1.0


def _follows(values: Array, column: Array) -> bool:
    """Whether the values are the column, or too simple a function of it to be so by chance."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    if np.array_equal(values, column, equal_nan=True):
        return True
    unusual = codes != np.bincount(codes).argmax()
    if unusual.sum() < _FEW:
        return False
    levels, names = pd.factorize(column, use_na_sentinel=False)
    if 2 * len(names) <= len(values) and len(np.unique(levels * len(values) + codes)) == len(names):
        return True
    # The second form is a value such as a tax on one firm: a rate times a column, and else zero.
    return _monotone(values, column) or (
        len(distinct) > 2 * _FEW and _monotone(values[unusual], column[unusual])
    )


def _monotone(values: Array, column: Array | Indices) -> bool:
    order = np.argsort(column)
    steps, ties = np.diff(values[order]), np.diff(column[order]) == 0
    if np.isnan(column).any() or steps[ties].any():
        return False
    return bool((steps >= 0).all() or (steps <= 0).all())
