"""Equilibrium prices, checked to second order. Bertrand's are by Morrow and Skerlos (2011)."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mpecblp.analysis.anderson import Anderson
from mpecblp.analysis.by_rule import Gaps, solved_by_rule
from mpecblp.analysis.concavity import saddles
from mpecblp.analysis.conditions import ACCEPT, Conditions, End, Pricing, Trial
from mpecblp.analysis.factored import solve_dense
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.data.markets import Batch
from mpecblp.economics.demand import DemandGraph, InPrices
from mpecblp.errors import ConvergenceError, InputError, ModelWarning, listed, warn
from mpecblp.runtime import Runtime

_FIXED_POINT_STEPS = 1000
_NEWTON_AFTER = 40  # steps; then Newton's method serves the markets that are close
_STOP = 1e-13  # first-order conditions, relative to the share
_NEAR = 0.01  # conditions below which the iteration is accelerated
_SLOW = 14  # steps, after which Newton's method takes over from the acceleration
_COST_STEPS = 300
_NO_MAXIMUM = "at the prices found, some firm's profit is not at a maximum"
_LOCAL = "The equilibrium is local: a vast price sold to them alone pays more."
_Jacobians = Callable[[Batch], tuple[Array, Array]]


class NoEquilibriumError(ConvergenceError):
    """`failed` is by market."""

    def __init__(self, message: str, failed: Sequence[bool] | Mask = ()) -> None:
        super().__init__(message)
        self.failed = np.asarray(failed)


def _stepped(conditions: Conditions, trial: Trial, step: Array) -> Trial:
    for _ in range(60):
        try:
            return conditions.trial(trial.prices + step)
        except InputError:  # outside the domain of a term such as log(price)
            step = np.where(trial.prices + step <= 0, -trial.prices / 2, step / 2)
    return trial


def _iterate(
    conditions: Conditions, prices: Array, ceiling: float, near: float, open_: Mask
) -> End:
    """An `open_` market is evaluated until it is solved or lost, and accelerated when `near`."""
    trial, sizes, chosen = conditions.trial(prices), conditions.sizes, open_
    anderson, worst, hastened = None, np.zeros(len(sizes)), np.zeros(len(sizes), dtype=bool)
    for count in range(_FIXED_POINT_STEPS):
        shares, relative, step = conditions.first_order(trial, open_)
        worst = np.where(open_, conditions.largest(relative), worst)
        if count == 0:
            unchanged = worst < ACCEPT
        lost = np.isinf(worst) | (conditions.largest(trial.prices) > ceiling)
        open_ = ~lost & (worst > (_STOP if count < 2 * _NEWTON_AFTER else ACCEPT / 10))
        if not open_.any() or count == _FIXED_POINT_STEPS - 1:
            break
        quick = open_ & (worst < near)
        slow = quick & (worst > ACCEPT) & (count >= _SLOW)
        close = open_ & (worst < 1e-3) & (slow | (count >= _NEWTON_AFTER))
        step = np.where(np.repeat(open_ & ~close, sizes) & np.isfinite(step), step, 0.0)
        anderson = (anderson or Anderson(sizes)) if quick.any() or count < _SLOW else None
        if anderson is not None:
            step = anderson.move(trial.prices, step, quick & ~close)
        if close.any():
            step += conditions.newton_step(trial, relative * shares, close)
        trial = _stepped(conditions, trial, np.where(np.isfinite(step), step, 0.0))
        hastened |= quick
    unmet = worst > ACCEPT
    failing = conditions.saddles(trial, chosen & ~lost & ~unmet)
    return End(trial.prices, unchanged, lost, unmet, failing, hastened)


def _solved(conditions: Conditions, prices: Array, ceiling: float) -> End:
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
    if pricing.scale is None:
        return _at_constant_costs(start, pricing)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        state, moved = _at_moving_costs(start, pricing)
    if moved:
        _refuse(state, _undercut(state, pricing.at(state)), _NO_MAXIMUM)
        state.warn_of_rising_demand(_LOCAL)
    return state


def _at_moving_costs(start: DemandState, pricing: Pricing) -> tuple[DemandState, bool]:
    """Find the costs that the sales at their own equilibrium imply, and say whether any moved.

    A step allows for each product's own feedback, at a pass-through of one.
    """
    markets, state, costs = start.markets, start, pricing.costs
    sizes = np.bincount(markets.ids.codes)[start.setting.sequence]
    anderson, open_ = Anderson(sizes), np.ones(len(markets), dtype=bool)
    for count in range(_COST_STEPS):
        state = _at_constant_costs(state, replace(pricing, costs=costs))
        implied = pricing.at(state)
        assert implied.scale is not None
        gap = (implied.costs - costs) * ~pricing.fixed
        open_ &= markets.totals(~(np.abs(gap) <= 1e-11 * markets.money) * 1.0) > 0
        if not open_.any():
            return state, count > 0
        own = state.responses(state.price, DemandGraph.own_price_effects)[0]
        feedback = implied.scale.slopes(implied.costs) * own * (1 + pricing.ad_valorem)
        step = np.nan_to_num(gap / np.maximum(1 - feedback, 0.2))
        # A settled market stays put, since acceleration would magnify its rounding errors.
        reach = np.abs(state.prices) / 4 * open_[markets.ids.codes]
        move = anderson.move(costs, step.clip(-reach, reach), open_[start.setting.sequence])
        costs = costs + move.clip(-reach, reach)
    _refuse(state, open_, "costs and sales do not settle")
    raise AssertionError  # as some market has just been refused


def _bertrand_jacobians(state: DemandState, pricing: Pricing) -> _Jacobians:
    columns = state.price_response | state.response(state.price, 2)
    columns |= {"markup": pricing.margins(state.prices), "kept": pricing.kept}
    graph, of = state.graph, InPrices(curved=True, taxed=bool(pricing.ad_valorem.any()))

    def jacobians(one: Batch) -> tuple[Array, Array]:
        values = state.market(one, columns, owned=True)
        by_price, by_margin = graph.run(values, *map(graph.pricing_jacobian, (of, None)))
        return by_price[0], by_margin[0]

    return jacobians


def _in_prices(state: DemandState, pricing: Pricing) -> _Jacobians:
    """For one market: the conditions' Jacobians in prices, with costs moving, and in margins."""
    if state.setting.by_rule:
        held: _Jacobians = Gaps(state, pricing, Runtime()).jacobians
    else:
        held = _bertrand_jacobians(state, pricing)
    if pricing.scale is None:
        return held
    slopes, sales = pricing.scale.slopes(pricing.costs), state.derivatives(state.price)

    def jacobians(one: Batch) -> tuple[Array, Array]:
        by_price, by_margin = held(one)
        return by_price - by_margin @ (slopes[one.rows, None] * sales(one)), by_margin

    return jacobians


def _undercut(state: DemandState, pricing: Pricing) -> Mask:
    """The markets where marginal costs fall so fast that some firm's profit is not concave."""
    markets, found = state.markets, np.zeros(len(state.markets), dtype=bool)
    assert pricing.scale is not None
    if not (falling := pricing.scale.slopes(pricing.costs) < 0).any():
        return found
    jacobians, players = _in_prices(state, pricing), np.where(pricing.fixed, -1, state.owners.local)
    gaps = Gaps(state, pricing, Runtime()) if state.setting.by_rule else None
    for one in markets.singles():
        if falling[one.rows].any() and not pricing.fixed[one.rows].all():
            moved, own = jacobians(one)[0], (None, one.rows)
            found[one.markets] = (
                gaps.has_saddle(one, moved)
                if gaps
                else saddles(moved[None], state.quantities[own], players[own])
            )
    return found


def _at_constant_costs(start: DemandState, pricing: Pricing) -> DemandState:
    prices, codes = start.prices, np.argsort(start.setting.sequence)
    ceiling = 1e4 * (np.abs(prices) + np.abs(pricing.costs) + np.abs(pricing.unit_tax)).max()
    with start.setting.running(start.threads) as runtime, np.errstate(all="ignore"):
        if start.setting.by_rule:
            end = solved_by_rule(start, pricing, runtime, ceiling)
        else:
            end = _solved(Conditions(start, pricing, runtime), prices, ceiling)
    failing, unchanged = end.saddles[codes], end.unchanged[codes]
    _refuse(start, end.lost[codes], "prices rise without limit")
    _refuse(start, end.unmet[codes], "the first-order conditions could not be met")
    _refuse(start, failing & ~unchanged, _NO_MAXIMUM)
    if failing.any():
        names = listed(start.markets.ids.labels[failing])
        warn(f"At the observed prices in market {names}, some firm's profit is not at a maximum.")
    if start.setting.by_rule and end.hastened.any():
        warn(
            f"In market {listed(start.markets.ids.labels[end.hastened[codes]])}, no equilibrium "
            "was found from the first prices. This one came from higher ones, and may not be alone."
        )
    state = start.at_prices(end.prices)
    if not unchanged.all():
        state.warn_of_rising_demand(_LOCAL)
    return state


def _refuse(start: DemandState, failed: Mask, cause: str) -> None:
    if not failed.any():
        return
    labels = start.markets.ids.labels[failed]
    inelastic = "Demand there may be too inelastic for these owners and costs."
    if start.setting.by_rule:
        inelastic = (
            f"Under {start.markets.conduct} there may be none, or one that these starts miss. "
            "Prices in a counterfactual's `data` are other starts, and `where` leaves markets out."
        )
    reason = start.rising_demand(failed) or inelastic
    raise NoEquilibriumError(
        f"No equilibrium was found in market {listed(labels)}: {cause}. {reason}", failed
    )


def pass_through(state: DemandState, market: object) -> Array:
    """Row j, column k: dp_j/dc_k at the observed equilibrium."""
    state.warn_of_omissions(state.price)
    state.warn_of_moving_costs()
    return solve_dense(*_in_prices(state, Pricing.observed(state))(state.markets.find(market)))
