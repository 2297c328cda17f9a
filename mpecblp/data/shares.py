"""Observed market shares and their checks."""

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.data import odd_rows
from mpecblp.data.markets import Markets
from mpecblp.data.selection import refuse_undecided
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed
from mpecblp.spec.declarations import Products


def read_shares(products: Products, table: Table, expenditure: bool = False) -> Array:
    """The shares, of buyers or else of `expenditure`, with NaN where they are missing."""
    if products.share is not None:
        return table.numbers_with_gaps(products.share)
    if products.quantity is None or products.market_size is None:
        raise InputError("Products needs `share`, or `quantity` with `market_size`.")
    size = products.market_size
    sizes = table.numbers_with_gaps(size) if isinstance(size, str) else np.full(len(table), size)
    if (sizes <= 0).any():
        raise InputError(f"The market size is not positive in {table.where(sizes <= 0)}.")
    worth = table.numbers_with_gaps(products.price) if expenditure and products.price else 1.0
    return worth * table.numbers_with_gaps(products.quantity) / sizes


def refuse_missing_sales(products: Products, table: Table) -> None:
    for column in (products.share, products.quantity, products.market_size):
        if isinstance(column, str):
            table.numbers(column)


def checked_shares(markets: Markets) -> Array:
    products, table = markets.design.products, markets.table
    refuse_undecided(table, products)
    refuse_missing_sales(products, table)
    if isinstance(products.market_size, str):
        values = table.numbers(products.market_size)
        mean = (markets.totals(values) / markets.totals(np.ones(len(values))))[markets.ids.codes]
        if (uneven := np.abs(values - mean) > 1e-6 * np.abs(mean)).any():
            raise InputError(f"The market size varies within {_markets_of(markets, uneven)}.")
    shares = read_shares(products, table, markets.design.demand.expenditure)
    subject = f"Column {products.share!r}" if products.share else "Quantity over market size"
    if (bad := shares <= 0).any():
        raise InputError(
            f"{subject} of {table.name} is zero or negative in {table.where(bad)} "
            f"({_markets_of(markets, bad)}). The logit model gives every product a positive "
            "share: drop products without sales, or pool them, or use longer periods."
        )
    totals, mass = markets.totals(shares), markets.population.mass
    if (full := totals >= np.minimum(mass, 1) * (1 - 1e-12)).any():
        first = int(np.flatnonzero(full)[0])
        if odd := odd_rows.OddRows(products, table, shares).described():
            cause = odd
        elif totals[first] < 1 - 1e-6:
            cause = f"The agents' weights sum to only {mass[first]:.6g}; check `weight`."
        elif products.quantity and markets.design.demand.expenditure:
            cause = "`market_size` must be the whole budget, in the units of price times quantity."
        elif products.quantity:
            cause = "The market size is too small: it must count those who buy nothing too."
        elif 1.5 < totals.max() <= 100.001:
            cause = "They look like percentages: divide them by 100."
        else:
            cause = (
                "They seem to leave out the outside good: divide sales by the size of the whole "
                "potential market, or give `quantity` and `market_size`."
            )
        if not products.market:
            cause += " If the rows are of several markets, give `market`."
        raise InputError(
            f"The shares of {table.name} leave nothing for the outside good in "
            f"{_markets_of(markets, full[markets.ids.codes])}: in the first they sum to "
            f"{totals[first]:.6g}. {cause}"
        )
    return shares


def refuse_unavailable(markets: Markets, shares: Array | None = None) -> None:
    """Check `by_product`, and that each product has buyers: enough for its share, if given."""
    least = np.zeros(len(markets.table)) if shares is None else shares
    for batch in markets.batches:
        if (logs := markets.pair_inputs(batch).get("log_available")) is None:
            continue
        weights = markets.population.stack(batch.markets, batch.agents, [-1])[0]
        offered, own = np.exp(logs) > 0, batch.stack(least)[..., 0]
        short = (offered * weights).sum(axis=2) <= own
        short |= ((offered.any(axis=1) * weights[:, 0]).sum(axis=1) <= own.sum(axis=1))[:, None]
        if short.any():
            rows = np.zeros(len(least), dtype=bool)
            rows[batch.rows] = short.ravel()
            place = f"the product in {markets.table.where(rows)} of {markets.table.name}"
            place += f" ({_markets_of(markets, rows)})"
            if shares is None:
                raise InputError(f"No agent can buy {place}. To withdraw it, use `remove`.")
            raise InputError(
                f"Too few agents can buy {place} to give it its share. Check `available` and the "
                "agents' weights."
            )


def _markets_of(markets: Markets, rows: Mask) -> str:
    labels = markets.ids.labels[np.unique(markets.ids.codes[rows])]
    return f"market{'s' * (len(labels) > 1)} {listed(labels)}"
