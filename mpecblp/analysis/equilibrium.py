"""Bertrand prices by the iteration of Morrow and Skerlos (2011), checked to second order."""

from dataclasses import dataclass

import numpy as np

from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.runtime import running
from mpecblp.solvers.linalg import Once

_FIXED_POINT_STEPS = 1000
_NEWTON_AFTER = 40  # steps; then Newton's method serves the markets that are close
_STOP = 1e-13  # first-order conditions, relative to the share
_ACCEPT = 1e-9


@dataclass(frozen=True)
class Pricing:
    """What firms face, by row. Buyers pay p; the seller keeps p/(1 + ad_valorem) − unit_tax."""

    costs: Array
    unit_tax: Array
    ad_valorem: Array
    fixed: Mask  # prices that are not chosen

    def margins(self, prices: Array) -> Array:
        return prices / (1 + self.ad_valorem) - self.unit_tax - self.costs


def _conditions(state: DemandState, pricing: Pricing) -> tuple[Array, Array]:
    """The first-order conditions relative to the shares, and the ζ step that they call for."""
    columns = state.response(state.price) | {"markup": pricing.margins(state.prices)}
    graph = state.graph
    nodes = (graph.shares(), graph.pricing_conditions(), graph.pricing_diagonal())
    shares, conditions, diagonal = state.by_row(columns, *nodes, owned=True)
    with np.errstate(all="ignore"):
        conditions = conditions * (1 + pricing.ad_valorem) - shares * pricing.ad_valorem
        return np.where(pricing.fixed, 0, conditions / shares), np.where(
            pricing.fixed, 0, -conditions / diagonal
        )


def _jacobians(state: DemandState, pricing: Pricing, chosen: Mask) -> list[tuple[slice, Array]]:
    """For the chosen markets, their rows and the derivative of the conditions in prices."""
    columns = state.response(state.price) | state.response(state.price, 2)
    columns["markup"] = pricing.margins(state.prices)
    found, graph = [], state.graph
    for batch, values in state.batches(columns, owned=True):
        if (here := chosen[batch.markets]).any():
            nodes = (graph.pricing_by_price(), graph.pricing_by_markup(), graph.share_derivatives())
            by_price, by_markup, shares = graph.run(values, *nodes)
            kept = 1 / (1 + batch.stack(pricing.ad_valorem))
            whole = by_price + by_markup * kept.swapaxes(1, 2) - (1 - kept) * shares
            found += [(batch.single(int(t)).rows, whole[t]) for t in np.flatnonzero(here)]
    return found


def _worst(state: DemandState, conditions: Array) -> Array:
    worst = np.zeros(len(state.markets))
    np.maximum.at(worst, state.markets.ids.codes, np.nan_to_num(np.abs(conditions), nan=np.inf))
    return worst


def _stepped(state: DemandState, step: Array) -> DemandState:
    for _ in range(60):
        try:
            return state.at_prices(state.prices + step)
        except InputError:  # outside the domain of a term such as log(price)
            step = np.where(state.prices + step <= 0, -state.prices / 2, step / 2)
    return state


def solve_prices(start: DemandState, pricing: Pricing) -> DemandState:
    """The state at equilibrium prices, or a `ConvergenceError` that names the markets."""
    if pricing.fixed.all():
        return start
    state, codes = start, start.markets.ids.codes
    ceiling = 1e4 * (np.abs(start.prices) + np.abs(pricing.costs) + np.abs(pricing.unit_tax)).max()
    with running(1):
        for count in range(_FIXED_POINT_STEPS):
            conditions, step = _conditions(state, pricing)
            worst = _worst(state, conditions)
            if count == 0:
                unchanged = worst < _ACCEPT
            lost = np.isinf(worst) | (_worst(state, state.prices) > ceiling)
            open_ = ~lost & (worst > (_STOP if count < 2 * _NEWTON_AFTER else _ACCEPT / 10))
            if not open_.any():
                break
            close = open_ & (worst < 1e-3) & (count >= _NEWTON_AFTER)
            for rows, jacobian in _jacobians(state, pricing, close) if close.any() else []:
                free = np.flatnonzero(~pricing.fixed[rows])
                side = (conditions * state.shares / (1 + pricing.ad_valorem))[rows][free, None]
                step[rows.start + free] = -Once(jacobian[np.ix_(free, free)]).solve(side)[:, 0]
            state = _stepped(state, np.where(open_[codes] & np.isfinite(step), step, 0.0))
        _refuse(start, lost, "prices rise without limit")
        _refuse(start, worst > _ACCEPT, "the first-order conditions could not be met")
        saddles = _saddles(state, pricing)
    _refuse(
        start, saddles & ~unchanged, "at the prices found, some firm's profit is not at a maximum"
    )
    if saddles.any():
        names = listed(start.markets.ids.labels[saddles])
        warn(f"At the observed prices in market {names}, some firm's profit is not at a maximum.")
    if not unchanged.all():
        state.warn_of_rising_demand(
            "The equilibrium is local: a vast price sold to them alone pays more."
        )
    return state


def _saddles(state: DemandState, pricing: Pricing) -> Mask:
    """The markets where some firm's profit is not concave in its own free prices."""
    found, players = np.zeros(len(state.markets), dtype=bool), state.design.conduct.players
    for batch in state.markets.batches:
        chosen = np.isin(np.arange(len(found)), batch.markets)
        for rows, jacobian in _jacobians(state, pricing, chosen):
            firms = np.where(pricing.fixed[rows], -1, players(state.owners.local[rows]))
            for own in (np.flatnonzero(firms == firm) for firm in np.unique(firms[firms >= 0])):
                scale = np.sqrt(state.shares[rows][own])
                block = jacobian[np.ix_(own, own)] / np.outer(scale, scale)
                values = np.linalg.eigvalsh(block + block.T)
                found[state.markets.ids.codes[rows.start]] |= values[-1] > 1e-9 * abs(values[0])
    return found


def _refuse(start: DemandState, failed: Mask, cause: str) -> None:
    if not failed.any():
        return
    labels = start.markets.ids.labels[failed]
    inelastic = "Demand there may be too inelastic for these owners and costs."
    reason = start.rising_demand(failed) or inelastic
    raise ConvergenceError(
        f"No equilibrium was found in market {listed(labels)}: {cause}. {reason}"
    )


def pass_through(state: DemandState, market: object) -> Array:
    """Row j, column k: dp_j/dc_k at the observed equilibrium."""
    state.warn_of_omissions(state.price)
    state.warn_of_moving_costs()
    columns = state.response(state.price) | state.response(state.price, 2)
    values = state.market(
        state.markets.find(market), columns | {"markup": state.margins}, owned=True
    )
    graph = state.graph
    by_price, by_markup = graph.run(values, graph.pricing_by_price(), graph.pricing_by_markup())
    return np.linalg.solve(by_price[0] + by_markup[0], by_markup[0])
