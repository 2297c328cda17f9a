"""The tables of a counterfactual, from the arguments that change them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecblp.analysis.unused_columns import with_named_columns
from mpecblp.arrays import Indices
from mpecblp.data.markets import Markets
from mpecblp.data.pairs import Pairs
from mpecblp.data.population import Population
from mpecblp.data.readers import read_changed, read_pairs
from mpecblp.data.selection import picked_rows, removed
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed
from mpecblp.spec.declarations import Agents


@dataclass(frozen=True)
class World:
    table: Table | None  # None if the product rows and the agents are as observed
    population: Population
    emptied: Indices  # the observed markets from which `remove` took every product
    is_given: bool = False  # whether the user passed a table
    where: str | None = None  # what chose the markets


def changed_world(
    markets: Markets,
    agents: Agents,
    data: Any,
    where: Any,
    remove: Any,
    by_product: Any,
    texts: Sequence[str],
) -> World:
    """`texts` are the other options that may name a column."""
    products, population = markets.design.products, markets.population
    is_given = data is not None or by_product is not None
    table = None
    if data is not None:
        conditions = [text for text in (where, remove) if isinstance(text, str)]
        table = read_changed(data, products, markets.table)
        table = with_named_columns(table, markets, [*conditions, *texts])
    if by_product is not None:
        if population.pairs is None:
            raise InputError("`by_product` replaces that table of Agents, and this model has none.")
        given = read_pairs(replace(agents, by_product=by_product), products)
        assert given is not None
        pairs = Pairs(given, population.pairs.people, agents, products)
        table, population = table or markets.given, replace(population, pairs=pairs)
    if where is not None:
        table = _whole_markets(table or markets.given, where, products.market)
    if remove is None:
        return World(table, population, np.arange(0), is_given, where)
    table = table or markets.given
    stays, ids = ~removed(table, remove), table.ids(*products.market)
    codes = markets.ids.find(ids)[ids.codes]
    emptied = np.setdiff1d(codes[codes >= 0], codes[stays])
    return World(table.take(stays), population, emptied, is_given, where)


def _whole_markets(table: Table, where: Any, market: Sequence[str]) -> Table:
    kept, ids = picked_rows(table, where, "where"), table.ids(*market)
    if len(split := np.intersect1d(ids.codes[kept], ids.codes[~kept])):
        raise InputError(
            f"`where` chooses markets, but holds for only some products of market "
            f"{listed(ids.labels[split])}. To withdraw products, use `remove`."
        )
    return table.take(kept)
