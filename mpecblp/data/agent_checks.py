"""Notice agent data that is not the sample of consumers that it is taken for."""

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.copies import varies
from mpecblp.data.ids import Ids
from mpecblp.data.table import Table
from mpecblp.errors import InputError, warn
from mpecblp.spec.declarations import Products

_FEWEST_ROWS = 20  # Nevo's number
_FEWEST_EFFECTIVE = 10
_FEWEST_CELLS = 100


def warn_of_few_draws(weights: Array, demographics: Array, counts: Indices, name: str) -> None:
    """For rows that get one draw each. `counts` has those of each market, or of the shared set."""
    markets = np.repeat(np.arange(len(counts)), counts)
    squares = np.maximum(np.bincount(markets, weights**2), np.finfo(float).tiny)
    rows, effective = np.median(counts), np.median(np.bincount(markets, weights) ** 2 / squares)
    if (
        rows < _FEWEST_ROWS
        or effective < _FEWEST_EFFECTIVE
        or (effective < _FEWEST_CELLS and _are_cells(weights, demographics, markets))
    ):
        warn(
            f"The {rows:,.0f} rows a market of {name} get one taste draw each, which is too few "
            "to tell tastes from demographics and biases σ and π. Cross each row with a rule's "
            'nodes: give rule="gauss_hermite", or a `size` other than the number of rows.'
        )


def _are_cells(weights: Array, demographics: Array, markets: Indices) -> bool:
    """Whether the markets list the same kinds of consumer, each once."""
    if not demographics.size:
        return False
    most = np.bincount(markets).max()
    kinds = np.unique(demographics, axis=0, return_inverse=True)[1].ravel()
    if kinds.max() >= 2 * most or len(np.unique(markets * 2 * most + kinds)) < len(kinds):
        return False
    is_grid = all(2 * len(np.unique(column)) <= most for column in demographics.T)
    return is_grid or bool(markets.any() and np.ptp(weights))


def warn_of_rows_by_product(agents: Table, products: Products, table: Table) -> None:
    """A row for each agent and product would be read as that many more agents."""
    if sign := _product_column(agents, products, table) or _proportional(agents, products, table):
        warn(
            f"There seems to be a row for each agent and product in {agents.name}: {sign}. Every "
            "row is read as an agent who sees the same values at all products, which biases the "
            "estimates. Give one row an agent, and the rest as Agents(by_product=...)."
        )


def warn_of_pooled_markets(agents: Table, products: Products, table: Table) -> None:
    """Agents without the market column serve every market, even if it only has another name."""
    if any(map(agents.has, products.market)):
        return
    for market in products.market:
        ours = table.ids(market)
        for position, column in enumerate(agents.columns):
            cells = agents.source.frame.iloc[agents.rows, position].astype(str)
            # Few ids can match by chance, and an agent's own number is on one row only.
            if not 5 <= len(ours) <= cells.nunique() <= min(2 * len(ours), len(agents) // 5):
                continue
            theirs = _unread_ids(agents, column)
            alike = agents.is_categorical(column) or len(ours) >= 20
            if theirs is not None and alike and (theirs.find(ours) >= 0).all():
                warn(
                    f"Column {column!r} of {agents.name} holds the ids of {market!r}, but has "
                    "another name, so all rows are pooled and serve every market. Rename it."
                )
                return


def _unread_ids(table: Table, column: str) -> Ids | None:
    """A column's ids, if complete, without a warning or a place among the columns a fit keeps."""
    try:
        ids = Table.of(table.source).take(table.rows).ids_with_gaps(column)
    except InputError:
        return None
    return ids if (ids.codes >= 0).all() else None


def _product_column(agents: Table, products: Products, table: Table) -> str:
    markets = table.ids(*products.market).codes
    keys = [column for column in products.market if agents.has(column)]
    groups = agents.ids(*keys).codes if keys else np.zeros(len(agents), dtype=np.intp)
    product = products.product if isinstance(products.product, str) else None
    for position, column in enumerate(agents.columns):
        own = column if table.has(column) else product
        if own is None or column in keys or agents.columns.count(column) > 1:
            continue
        same_name = column.casefold() == (product or "").casefold()
        # Small whole numbers match by chance, so they need a name that points to the products.
        if own.casefold() not in column.casefold() and not agents.is_categorical(column):
            continue
        cells = pd.factorize(agents.source.frame.iloc[agents.rows, position].astype(str))[0]
        if not varies(cells, groups):  # cheaper than reading a file's ids as it spells them
            continue
        theirs, ours = _unread_ids(agents, column), _unread_ids(table, own)
        if theirs is None or ours is None or len(theirs) > 2 * len(ours):
            continue
        identifies = not pd.Index(markets * len(ours) + ours.codes).has_duplicates
        matches = (theirs.find(ours) >= 0).mean() > 0.9
        if identifies and matches and _repeats(theirs, groups, evenly=not same_name):
            return f"column {column!r} holds the products' ids"
    return ""


def _repeats(ids: Ids, markets: Indices, evenly: bool) -> bool:
    """Whether markets hold several ids, each on several rows."""
    pairs, counts = np.unique(markets * len(ids) + ids.codes, return_counts=True)
    together = np.diff(pairs // len(ids)) == 0
    if evenly and np.diff(counts)[together].any():
        return False
    return bool(together.any() and np.median(counts) > 1)


def _proportional(agents: Table, products: Products, table: Table) -> str:
    """Without an id to go by, markets of several sizes can still give the layout away."""
    if not all(map(agents.has, products.market)):
        return ""
    theirs, ours = agents.ids(*products.market), table.ids(*products.market)
    rows, sizes = np.bincount(theirs.codes)[theirs.find(ours)], np.bincount(ours.codes)
    each = rows[0] // sizes[0]
    if len(np.unique(sizes)) < 3 or (rows != each * sizes).any():
        return ""
    return f"every market has {each:,} of them for each product"
