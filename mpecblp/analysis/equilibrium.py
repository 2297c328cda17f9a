"""Bertrand prices by the iteration of Morrow and Skerlos (2011), checked to second order."""

from dataclasses import dataclass, replace

import numpy as np

from mpecblp.analysis.anderson import Anderson
from mpecblp.analysis.conditions import Conditions, Pricing, Trial
from mpecblp.analysis.factored import solve_dense
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.economics.demand import InPrices
from mpecblp.errors import ConvergenceError, InputError, listed, warn

_FIXED_POINT_STEPS = 1000
_NEWTON_AFTER = 40  # steps; then Newton's method serves the markets that are close
_STOP = 1e-13  # first-order conditions, relative to the share
_ACCEPT = 1e-9
_NEAR = 0.01  # conditions below which the iteration is accelerated
_SLOW = 14  # steps, after which Newton's method takes over from the acceleration


@dataclass(frozen=True)
class _End:
    """Where an iteration ended, and by market how."""

    prices: Array
    unchanged: Mask
    lost: Mask
    unmet: Mask
    saddles: Mask
    hastened: Mask  # whether it left the path of the plain iteration


def _stepped(conditions: Conditions, trial: Trial, step: Array) -> Trial:
    for _ in range(60):
        try:
            return conditions.trial(trial.prices + step)
        except InputError:  # outside the domain of a term such as log(price)
            step = np.where(trial.prices + step <= 0, -trial.prices / 2, step / 2)
    return trial


def _iterate(
    conditions: Conditions, prices: Array, ceiling: float, near: float, open_: Mask
) -> _End:
    """An `open_` market is evaluated until it is solved or lost, and accelerated when `near`."""
    trial, sizes, chosen = conditions.trial(prices), conditions.sizes, open_
    anderson, worst, hastened = None, np.zeros(len(sizes)), np.zeros(len(sizes), dtype=bool)
    for count in range(_FIXED_POINT_STEPS):
        shares, relative, step = conditions.first_order(trial, open_)
        worst = np.where(open_, conditions.largest(relative), worst)
        if count == 0:
            unchanged = worst < _ACCEPT
        lost = np.isinf(worst) | (conditions.largest(trial.prices) > ceiling)
        open_ = ~lost & (worst > (_STOP if count < 2 * _NEWTON_AFTER else _ACCEPT / 10))
        if not open_.any() or count == _FIXED_POINT_STEPS - 1:
            break
        quick = open_ & (worst < near)
        slow = quick & (worst > _ACCEPT) & (count >= _SLOW)
        close = open_ & (worst < 1e-3) & (slow | (count >= _NEWTON_AFTER))
        step = np.where(np.repeat(open_ & ~close, sizes) & np.isfinite(step), step, 0.0)
        anderson = (anderson or Anderson(sizes)) if quick.any() or count < _SLOW else None
        if anderson is not None:
            step = anderson.move(trial.prices, step, quick & ~close)
        if close.any():
            step += conditions.newton_step(trial, relative * shares, close)
        trial = _stepped(conditions, trial, np.where(np.isfinite(step), step, 0.0))
        hastened |= quick
    unmet = worst > _ACCEPT
    saddles = conditions.saddles(trial, chosen & ~lost & ~unmet)
    return _End(trial.prices, unchanged, lost, unmet, saddles, hastened)


def _solved(conditions: Conditions, prices: Array, ceiling: float) -> _End:
    """A market that fails with acceleration starts again without, and that verdict stands."""
    end = _iterate(conditions, prices, ceiling, _NEAR, np.ones(len(conditions.sizes), dtype=bool))
    again = end.hastened & (end.lost | end.unmet | (end.saddles & ~end.unchanged))
    if not again.any():
        return end
    plain = _iterate(conditions, prices, ceiling, 0.0, again)
    prices = np.where(np.repeat(again, conditions.sizes), plain.prices, end.prices)
    verdicts = {
        name: np.where(again, getattr(plain, name), getattr(end, name))
        for name in ("lost", "unmet", "saddles")
    }
    return replace(end, prices=prices, **verdicts)


def solve_prices(start: DemandState, pricing: Pricing) -> DemandState:
    """The state at equilibrium prices, or a `ConvergenceError` that names the markets."""
    if pricing.fixed.all():
        return start
    prices, codes = start.prices, np.argsort(start.setting.sequence)
    ceiling = 1e4 * (np.abs(prices) + np.abs(pricing.costs) + np.abs(pricing.unit_tax)).max()
    with start.setting.running(start.threads) as runtime, np.errstate(all="ignore"):
        end = _solved(Conditions(start, pricing, runtime), prices, ceiling)
    saddles, unchanged = end.saddles[codes], end.unchanged[codes]
    _refuse(start, end.lost[codes], "prices rise without limit")
    _refuse(start, end.unmet[codes], "the first-order conditions could not be met")
    _refuse(
        start, saddles & ~unchanged, "at the prices found, some firm's profit is not at a maximum"
    )
    if saddles.any():
        names = listed(start.markets.ids.labels[saddles])
        warn(f"At the observed prices in market {names}, some firm's profit is not at a maximum.")
    state = start.at_prices(end.prices)
    if not unchanged.all():
        state.warn_of_rising_demand(
            "The equilibrium is local: a vast price sold to them alone pays more."
        )
    return state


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
    columns = state.price_response | state.response(state.price, 2)
    values = state.market(
        state.markets.find(market), columns | {"markup": state.margins}, owned=True
    )
    graph, of = state.graph, InPrices(curved=True, taxed=False)
    by_price, by_markup = graph.run(values, *map(graph.pricing_jacobian, (of, None)))
    return solve_dense(by_price[0], by_markup[0])
