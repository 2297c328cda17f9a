"""Consumer surplus, and the compensating variation of a change in prices."""

import ast
import itertools
from collections.abc import Sequence

import numpy as np

from mpecblp.analysis.state import DemandState, percent
from mpecblp.arrays import Array, Indices
from mpecblp.data.computed import Definitions
from mpecblp.data.conditions import in_table, warn_of_typos
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Markets
from mpecblp.errors import ConvergenceError, InputError

ByAgent = Sequence[Array]  # for each batch, markets × agents
_ORDERS = (3, 5, 10, 20, 40)  # of Gauss's rule on each segment, until two agree
_CORNERS = 8  # of the exact path that the segments pass through
_FLAT = 0.1  # of the mean marginal utility of money, below which an agent's is near zero
_DOUBTFUL = 0.01  # of a market's surplus


def groups_of(markets: Markets, by: str) -> Ids:
    """By row of the agent data: a column of it, or an expression."""
    if (people := markets.population.people) is None:
        raise InputError(
            "`by` names a column of the agent data, and this model's agents have none."
        )
    people = people.defining(Definitions((*people.definitions.texts, by)))
    ids, expression = people.ids(by), people.expression(by)
    if expression is not None:
        warn_of_typos(expression, in_table(people))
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


def _money_values(state: DemandState) -> list[tuple[Array, Array]] | None:
    """By batch, T × I: each agent's marginal utility of money α, and her inclusive value.

    None unless each agent has one α.
    """
    graph = state.price_graph
    by_units = state.design.purchase.elasticity
    responses = state.price_response.values(), state.response(state.price, 2).values()
    for slope, bend in zip(*responses, strict=True):
        needed = (slope.T * by_units / state.prices).T if by_units else 0.0
        if (np.abs(bend - needed) > 1e-9 * np.abs(needed)).any():
            return None

    def each(k: int) -> tuple[Array, Array] | None:
        values = state.price_values(k, {})
        slopes, inclusive = graph.run(values, graph.agent_slopes(), graph.inclusive_values())
        if by_units:
            slopes = slopes / state.markets.batches[k].stack(state.units)
        rounding = 1e-10 * np.abs(slopes) + 1e-14 * np.abs(slopes).mean(axis=2, keepdims=True)
        if (np.abs(slopes - slopes[:, :1]) > rounding).any():
            return None
        return np.broadcast_to(-slopes[:, 0], inclusive[:, 0].shape), inclusive[:, 0]

    found = [part for part in state.each(each) if part is not None]
    return found if len(found) == len(state.markets.batches) else None


def _flat_below(state: DemandState, k: int, alpha: Array) -> Array:
    """T × 1: the ε within which an α is near zero. It is zero unless α can take both signs."""
    weights = np.abs(state.setting.inputs[k]["weights"][:, 0])
    typical = np.average(np.abs(alpha), axis=1, weights=weights, keepdims=True)
    random = state.design.directions[: state.design.dimensions]
    is_normal = any(each.priced and each.kind == "normal" for each in random)
    edge = _FLAT**2 * typical if is_normal else 0.0  # its furthest node may fall just short of zero
    crosses = (alpha <= edge).any(axis=1, keepdims=True) & (alpha > 0).any(axis=1, keepdims=True)
    return np.where(crosses, _FLAT * typical, 0.0)


def _bounded_surplus(state: DemandState, k: int, alpha: Array, inclusive: Array) -> Array:
    """T × I. V/α has a pole at α = 0, so a node that fell near it would decide the integral.

    With V₀ the inclusive value were every product free, V/α = V₀/α + (V − V₀)/α. The second term is
    minus the integral of demand, and has no pole. In the first, 1/α gives way to α/ε² for |α| < ε.
    So a change in prices alone is still valued exactly.
    """
    limit = _flat_below(state, k, alpha)
    flat = np.abs(alpha) < limit
    if not flat.any():
        return inclusive / alpha
    graph = state.graph
    values = state.values(k, {})
    batch = state.markets.batches[k]
    by_units = state.design.purchase.elasticity
    paid = batch.stack(np.log(state.prices) if by_units else state.prices)  # what α multiplies
    slopes = {
        name: batch.stack(x / state.units if x.ndim == 1 else x / state.units[:, None])
        for name, x in state.price_response.items()
    }
    free = {
        "delta": values["delta"] - slopes["linear_slope"] * paid,
        "x": values["x"] - slopes["x_slope"] * paid,
    }
    at_no_cost = graph.run(graph.without_kept(values) | free, graph.inclusive_values())[0][:, 0]
    spending = (graph.run(values, graph.probabilities(False))[0] * paid).sum(axis=1)
    with np.errstate(all="ignore"):
        # At α = 0 the quotient is lost to rounding, and its limit is known.
        from_prices = np.where(
            np.abs(alpha) < 1e-7 * limit, -spending, (inclusive - at_no_cost) / alpha
        )
        return np.where(flat, at_no_cost * alpha / limit**2 + from_prices, inclusive / alpha)


def surpluses(state: DemandState) -> ByAgent | None:
    """The inclusive value over the marginal utility of money. None unless each agent has one."""
    if (found := _money_values(state)) is None:
        return None
    return [_bounded_surplus(state, k, *pair) for k, pair in enumerate(found)]


def doubt(state: DemandState) -> str:
    """A warning if much of the surplus is that of agents whose α is near zero or negative."""
    if (found := _money_values(state)) is None:
        return ""
    flat = [alpha <= _flat_below(state, k, alpha) for k, (alpha, _) in enumerate(found)]
    if not any(each.any() for each in flat):
        return ""
    sizes = [np.abs(_bounded_surplus(state, k, *pair)) for k, pair in enumerate(found)]
    theirs = [size * is_flat for size, is_flat in zip(sizes, flat, strict=True)]
    parts = averaged(state, theirs) / averaged(state, sizes)
    if not (doubtful := parts > _DOUBTFUL).any():
        return ""
    return (
        f"In {doubtful.sum():,} of {len(parts):,} markets, up to {percent(parts.max())} of the "
        "surplus is that of agents who like higher prices or hardly heed them. It has no value in "
        "money, so rely only on the effects of changes in prices. "
        f"{state.rising_demand(doubtful) or state.cure(doubtful)}"
    )


def surplus(state: DemandState) -> Array | None:
    """By market."""
    return None if (found := surpluses(state)) is None else averaged(state, found)


def differs_in_prices(old: DemandState, new: DemandState, origin: Indices) -> bool:
    """Whether buyers in the new markets see no change but in the prices."""
    if (origin < 0).any():
        return False
    shares = new.at_prices(old.prices[origin]).shares
    return bool(np.allclose(shares, old.shares[origin], rtol=1e-8, atol=0))


def compensations(old: DemandState, new: DemandState, origin: Indices) -> ByAgent | None:
    """For the new markets' agents. None if more than prices has changed there.

    It is the integral of demand along the path on which all prices rise at one speed until each
    has arrived: a buyer would pay over a to avoid the rises just if, once they have come that far,
    she buys a product whose price is still rising. Prices that fall take such a path backwards.
    """
    if not differs_in_prices(old, new, origin):
        return None
    before = old.prices[origin]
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
