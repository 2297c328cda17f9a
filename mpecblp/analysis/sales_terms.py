"""Terms built from sales. Measures hold them fixed, though they move with every price."""

from collections.abc import Sequence

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.markets import Markets
from mpecblp.data.shares import read_shares
from mpecblp.data.terms import Term, numeric_columns

_CLOSE = 1e-4  # allows for a column that was stored in single precision


def built_from_sales(terms: Sequence[Term], markets: Markets) -> list[str]:
    """The labels of the terms that name the share or quantity, or a column computed from it."""
    products, table, codes = markets.design.products, markets.table, markets.ids.codes
    logs = np.log(read_shares(products, table, markets.design.demand.expenditure))

    def is_built(term: Term) -> bool:
        if term.involves(table, products.share or products.quantity):
            return True
        columns = numeric_columns([term], table) + ([term.values(table)] if term.factors else [])
        columns += [np.log(column) for column in columns if (column > 0).all()]
        return any(_is_log_sales(x, logs, codes) or _is_log_within(x, logs, codes) for x in columns)

    return [term.label for term in dict.fromkeys(terms) if is_built(term)]


def _is_log_sales(x: Array, log_shares: Array, markets: Indices) -> bool:
    """Whether x is the log share plus a constant for each market, as the log quantity is."""
    neighbours = np.diff(markets) == 0
    steps = np.diff(log_shares)[neighbours]
    if (np.abs(steps) > 100 * _CLOSE).sum() < 3:
        return bool(np.ptp(log_shares) > 100 * _CLOSE and np.ptp(x - log_shares) < _CLOSE)
    return bool((np.abs(np.diff(x)[neighbours] - steps) < _CLOSE).all())


def _is_log_within(x: Array, log_shares: Array, markets: Indices) -> bool:
    """Whether x is the log share within some groups: rows of one group imply the same total."""
    if x.max() > _CLOSE or not (rivalled := x < -_CLOSE).any():
        return False
    totals = log_shares - x
    order = np.lexsort((totals, markets))
    begins = (np.diff(markets[order]) != 0) | (np.diff(totals[order]) > _CLOSE)
    groups = np.append(0, np.cumsum(begins))
    whole = np.abs(np.bincount(groups, np.exp(x[order])) - 1) < 10 * _CLOSE
    return bool(whole[groups][rivalled[order]].mean() > 0.5)  # rows may have been dropped since
