"""The rows that `Products(where=...)` keeps: of the products, their agents, and changed data."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mpecblp.arrays import Mask
from mpecblp.data.computed import Computed
from mpecblp.data.conditions import unquoted_date
from mpecblp.data.ids import Ids
from mpecblp.data.table import Table
from mpecblp.errors import InputError, warn
from mpecblp.spec import checks
from mpecblp.spec.declarations import Products, product_columns
from mpecblp.spec.expressions import parse


def selected(table: Table, products: Products) -> Table:
    """Rows that a missing value leaves undecided stay, for `refuse_undecided` to report."""
    if products.where is None:
        return table
    kept = _holds(products.where, table, "where").values != 0
    return table.only(kept, np.unique(_row_prints(table.take(~kept), products)))


def picked_rows(table: Table, text: str, argument: str) -> Mask:
    return _holds(checks.text(argument, text), table, argument).complete() == 1


def removed(table: Table, text: str) -> Mask:
    """The rows that a counterfactual's `remove` withdraws."""
    if (gone := picked_rows(table, text, "remove")).all():
        raise InputError(f"`remove` holds in every row: {text!r}.")
    return gone


def _holds(text: str, table: Table, argument: str) -> Computed:
    """A condition that is true or false, and true somewhere. It warns of likely typos."""
    if remark := unquoted_date(text):
        raise InputError(f"In `{argument}`, {remark}")
    condition = Computed(parse(text), table)
    if not np.isin(condition.values[~np.isnan(condition.values)], (0, 1)).all():
        raise InputError(
            f"`{argument}` must be true or false in each row, unlike {text!r}. Compare it with "
            "something."
        )
    doubts = [unmatched.described(f"`{argument}`") for unmatched in condition.unmatched]
    if not (condition.values != 0).any():
        fault = f"`{argument}` holds in no row of {table.name}: {text!r}."
        raise InputError(" ".join([fault, *doubts]))
    for doubt in doubts:
        warn(doubt)
    return condition


def refuse_undecided(table: Table, products: Products) -> None:
    if products.where is not None:
        Computed(parse(products.where), table).complete()


def selected_agents(agents: Table, whole: Table, kept: Table, markets: Sequence[str]) -> Table:
    """Without the agents of the markets that `where` left out."""
    columns = [column for column in markets if agents.has(column)]
    if not columns or len(kept) == len(whole):
        return agents
    own, before, after = (
        _prints(table, columns) for table in (agents, whole, whole.take(kept.rows))
    )
    stay = ~np.isin(own, np.setdiff1d(before, after))
    return agents.only(stay) if stay.any() else agents


def selected_again(changed: Table, estimated: Table, products: Products) -> Table:
    """Changed data without the rows that `where` left out of the estimation and still rules out.

    So the raw file can be passed. In a frame, a row without sales is an entrant, and stays.
    """
    if products.where is None or not all(map(changed.has, parse(products.where).names())):
        return changed
    gone = np.isin(_row_prints(changed, products), estimated.left_out)
    gone[gone] = Computed(parse(products.where), changed.take(gone)).values != 1
    sales, is_frame = products.share or products.quantity, changed.source.places is None
    if is_frame and sales and changed.has(sales) and gone.any():
        with contextlib.suppress(InputError):  # the rows left out may hold anything
            gone[gone] = ~np.isnan(changed.only(gone).numbers_with_gaps(sales))
    if gone.all():
        raise InputError(f"{products.where!r} holds in no row of {changed.name}.")
    markets = _prints(changed, products.market)
    if is_frame and (rivals := gone & np.isin(markets, markets[~gone])).any():
        warn(
            f"`where` left {changed.where(rivals)} of {changed.name} out of the estimation, so "
            f"they stay out. To let them enter, leave their {sales!r} empty."
        )
    return changed.only(~gone)


def _row_prints(table: Table, products: Products) -> np.ndarray:
    """What tells rows apart: the market, and the product or else the index."""
    if products.product is not None:
        return _prints(table, [*products.market, *product_columns(products)])
    return _prints(table, products.market, Ids.of(pd.Series(table.index.to_flat_index())))


def _prints(table: Table, columns: Sequence[str], *more: Ids) -> np.ndarray:
    """A number for each row that depends only on its ids, so a saved fit need not keep those."""
    found = np.zeros(len(table), np.uint64)
    for ids in (*map(table.ids_with_gaps, columns), *more):
        by_id = pd.util.hash_array(np.array([*ids.positions, ""], dtype=object))
        found = found * np.uint64(1_000_003) + by_id[ids.codes]
    return found
