"""The tables of a counterfactual, from the arguments that change them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecblp.arrays import Indices
from mpecblp.data.markets import Markets
from mpecblp.data.pairs import Pairs
from mpecblp.data.population import Population
from mpecblp.data.readers import read_changed, read_pairs
from mpecblp.data.selection import removed
from mpecblp.data.table import Table
from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.declarations import Agents


@dataclass(frozen=True)
class World:
    table: Table | None  # None if the product rows and the agents are as observed
    population: Population
    emptied: Indices  # the observed markets from which `remove` took every product


def changed_world(
    markets: Markets, agents: Agents, data: Any, remove: Any, by_product: Any
) -> World:
    products, population = markets.design.products, markets.population
    table = None if data is None else read_changed(data, products, markets.table)
    if by_product is not None:
        if population.pairs is None:
            raise InputError("`by_product` replaces that table of Agents, and this model has none.")
        given = read_pairs(replace(agents, by_product=by_product), products)
        assert given is not None
        pairs = Pairs(given, population.pairs.people, agents, products)
        table, population = table or markets.given, replace(population, pairs=pairs)
    if remove is None:
        return World(table, population, np.arange(0))
    table = table or markets.given
    stays, ids = ~removed(table, checks.text("remove", remove)), table.ids(*products.market)
    codes = markets.ids.find(ids)[ids.codes]
    return World(table.take(stays), population, np.setdiff1d(codes[codes >= 0], codes[stays]))
