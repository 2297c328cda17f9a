"""The tables of a counterfactual, from the arguments that change them."""

from dataclasses import replace
from typing import Any

from mpecblp.data.computed import Computed
from mpecblp.data.markets import Markets
from mpecblp.data.pairs import Pairs
from mpecblp.data.population import Population
from mpecblp.data.readers import read_changed, read_pairs
from mpecblp.data.table import Table
from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.declarations import Agents
from mpecblp.spec.expressions import parse


def changed_world(
    markets: Markets, agents: Agents, data: Any, remove: Any, by_product: Any
) -> tuple[Table | None, Population]:
    """The product rows, or None if they and the agents are as observed; and the agents."""
    products, population = markets.design.products, markets.population
    table = None if data is None else read_changed(data, products, markets.table)
    if by_product is not None:
        if population.pairs is None:
            raise InputError("`by_product` replaces that table of Agents, and this model has none.")
        given = read_pairs(replace(agents, by_product=by_product), products)
        assert given is not None
        pairs = Pairs(given, population.pairs.people, agents, products)
        table, population = table or markets.given, replace(population, pairs=pairs)
    if remove is not None:
        table = table or markets.given
        gone = Computed(parse(checks.text("remove", remove)), table).complete()
        if not set(gone) <= {0, 1}:
            raise InputError(f"`remove` must be true or false in each row, unlike {remove!r}.")
        if gone.all() or not gone.any():
            raise InputError(
                f"`remove` holds in {'every' if gone.any() else 'no'} row: {remove!r}."
            )
        table = table.take(gone == 0)
    return table, population
