"""Which observed row each row of changed data continues."""

import numpy as np
import pandas as pd

from mpecblp.arrays import Indices
from mpecblp.data.markets import Markets
from mpecblp.data.table import Table
from mpecblp.errors import InputError
from mpecblp.spec.declarations import product_columns


def observed_rows(old: Markets, new: Table) -> Indices:
    """Each new row's place in `old.table`, or −1 for an entrant."""
    products = old.design.products
    before = old.table.index
    after = new.index
    if products.product is not None:
        old_names = old.table.ids(*product_columns(products))
        new_names = new.ids(*product_columns(products))
        before = old_names.codes
        after = old_names.find(new_names)[new_names.codes]
    markets = new.ids(*products.market)
    known = pd.MultiIndex.from_arrays([old.ids.codes, before])
    wanted = pd.MultiIndex.from_arrays([old.ids.find(markets)[markets.codes], after])
    if products.product is None and not _index_kept(old, new, known, wanted):
        raise InputError(
            "Without Products(product=...), rows are matched by their index, and this one is "
            "repeated or renumbered. Keep the original index (and give entrants new labels), "
            "or declare `product`."
        )
    return np.asarray(known.get_indexer(wanted), dtype=np.intp)


def _index_kept(old: Markets, new: Table, known: pd.MultiIndex, wanted: pd.MultiIndex) -> bool:
    """Whether the rows that share an index label are evidently the same products."""
    if not known.is_unique or not wanted.is_unique:
        return False
    origin = known.get_indexer(wanted)
    if wanted.get_level_values(1)[origin < 0].isin(known.get_level_values(1)).any():
        return False
    column = old.design.products.share or old.design.products.quantity
    if column is None or not new.has(column):
        return True
    sales = new.numbers_with_gaps(column)[origin >= 0]
    before = old.table.numbers(column)
    same = np.isclose(sales, before[origin[origin >= 0]], rtol=1e-6, atol=0)
    return bool((same | ~np.isin(sales, before)).all())
