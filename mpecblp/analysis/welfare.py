"""Consumer surplus, and the compensating variation of a change in prices."""

import ast
import itertools
from collections.abc import Sequence

import numpy as np

from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Indices
from mpecblp.data.computed import Definitions
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Markets
from mpecblp.errors import ConvergenceError, InputError

ByAgent = Sequence[Array]  # for each batch, markets × agents
_ORDERS = (3, 5, 10, 20, 40)  # of Gauss's rule on each segment, until two agree
_CORNERS = 8  # of the exact path that the segments pass through


def groups_of(markets: Markets, by: str) -> Ids:
    """By row of the agent data: a column of it, or an expression."""
    if (people := markets.population.people) is None:
        raise InputError(
            "`by` names a column of the agent data, and this model's agents have none."
        )
    people = people.defining(Definitions((*people.definitions.texts, by)))
    ids, expression = people.ids(by), people.expression(by)
    is_condition = expression is not None and isinstance(expression.tree, ast.Compare | ast.BoolOp)
    return Ids(ids.codes, ids.labels.astype(bool)) if is_condition else ids


def averaged(state: DemandState, values: ByAgent, groups: Ids | None = None) -> Array:
    """By market, the weighted sum. With groups, markets × groups, and the mean in each."""
    markets, count = state.markets, len(groups) if groups else 1
    sums, masses = np.zeros((2, len(markets), count))
    for batch, data, own in zip(markets.batches, state.setting.inputs, values, strict=True):
        weights = data["weights"][:, 0]
        if groups is None:
            sums[batch.markets, 0] = (weights * own).sum(axis=1)
            continue
        people = markets.population.origin[markets.population.rows(batch.markets, batch.agents)]
        places = batch.markets[:, None], groups.codes[people]
        np.add.at(sums, places, weights * own)
        np.add.at(masses, places, weights)
    return sums[:, 0] if groups is None else sums / np.where(masses != 0, masses, np.nan)


def surpluses(state: DemandState) -> ByAgent | None:
    """The inclusive value over the marginal utility of money. None unless each agent has one."""
    graph, by_units = state.price_graph, state.design.purchase.elasticity
    responses = state.price_response.values(), state.response(state.price, 2).values()
    for slope, bend in zip(*responses, strict=True):
        needed = (slope.T * by_units / state.prices).T if by_units else 0.0
        if (np.abs(bend - needed) > 1e-9 * np.abs(needed)).any():
            return None

    def each(k: int) -> Array | None:
        values = state.price_values(k, {})
        slopes, inclusive = graph.run(values, graph.agent_slopes(), graph.inclusive_values())
        if by_units:
            slopes = slopes / state.markets.batches[k].stack(state.units)
        if (np.abs(slopes - slopes[:, :1]) > 1e-10 * np.abs(slopes)).any():
            return None
        return -(inclusive / slopes[:, :1])[:, 0]

    found = [part for part in state.each(each) if part is not None]
    return found if len(found) == len(state.markets.batches) else None


def surplus(state: DemandState) -> Array | None:
    """By market."""
    return None if (found := surpluses(state)) is None else averaged(state, found)


def compensations(old: DemandState, new: DemandState, origin: Indices) -> ByAgent | None:
    """For the new markets' agents. None if more than prices has changed there.

    It is the integral of demand along the path on which all prices rise at one speed until each
    has arrived: a buyer would pay over a to avoid the rises just if, once they have come that far,
    she buys a product whose price is still rising. Prices that fall take such a path backwards.
    """
    if (origin < 0).any():
        return None
    before = old.prices[origin]
    if not np.allclose(new.at_prices(before).shares, old.shares[origin], rtol=1e-8, atol=0):
        return None
    low = np.minimum(before, new.prices)
    paths = [_path(new.markets, low, high) for high in (new.prices, before)]
    last, moved = None, new.markets.totals(np.abs(new.prices - before) * new.quantities)
    for order in _ORDERS:
        up, down = (_integral(new, path, order) for path in paths)
        found = [a - b for a, b in zip(up, down, strict=True)]
        sums = averaged(new, found)
        if last is not None and (np.abs(sums - last) <= 1e-6 * (moved + np.abs(sums))).all():
            return found
        last = sums
    raise ConvergenceError("The integral of demand from the old prices to the new did not settle.")


def _path(markets: Markets, low: Array, high: Array) -> list[Array]:
    """The prices at the corners, which are where some product's price arrives."""
    rises, levels = high - low, np.linspace(0, 1, _CORNERS + 1)[1:]
    corners = []
    for batch in markets.batches:
        own = batch.stack(rises)[..., 0]
        ends = np.quantile(own, levels, axis=1, method="higher")
        ends = np.sort(np.vstack([ends, np.outer([0.25, 0.5], own.max(axis=1))]), axis=0)
        corners.append(ends.repeat(batch.products, axis=1))
    return [low, *(low + np.minimum(rises, end) for end in np.hstack(corners))]


def _integral(state: DemandState, path: Sequence[Array], order: int) -> list[Array]:
    batches, graph = state.markets.batches, state.graph
    found: list[Array] = [np.zeros((len(batch.markets), batch.agents)) for batch in batches]
    nodes, weights = np.polynomial.legendre.leggauss(order)
    for start, end in itertools.pairwise(path):
        if (np.abs(change := end - start) <= 1e-13 * np.abs(start)).all():
            continue
        for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            here = state.at_prices(start + node * change)
            paid = weight * change * here.units
            for k, (batch, total) in enumerate(zip(batches, found, strict=True)):
                if (own := batch.stack(paid)).any():
                    chances = graph.run(here.values(k, {}), graph.probabilities(False))[0]
                    total += (own.mT @ chances)[:, 0]
    return found
