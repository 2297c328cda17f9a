"""Equilibrium prices. Bertrand's are by the iteration of Morrow and Skerlos (2011).

`followed` finds the solution that continues some prices, as a counterfactual needs it. `searched`
and `solve_prices` find any equilibrium from a guess, as a simulation does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

import numpy as np

from mpecblp.analysis.anderson import Anderson
from mpecblp.analysis.by_rule import iterated_by_rule, solved_by_rule
from mpecblp.analysis.conditions import ACCEPT, Conditions, End, Pricing, Trial
from mpecblp.analysis.continuation import continued, follows_tangent, has_no_turn
from mpecblp.analysis.factored import solve_dense
from mpecblp.analysis.homotopy import Before, Homotopy, PricingEquations
from mpecblp.analysis.second_order import equations_of, pricing_jacobians, saddle_rows
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Indices, Mask
from mpecblp.economics.demand import DemandGraph
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.memory import require_memory

_FIXED_POINT_STEPS = 1000
_NEWTON_AFTER = 40  # steps; then Newton's method serves the markets that are close
_STOP = 1e-13  # first-order conditions, relative to the share
_NEAR = 0.01  # conditions below which the iteration is accelerated
_SLOW = 14  # steps, after which Newton's method takes over from the acceleration
_COST_STEPS = 300
_SWINGS = 16  # steps to and fro without progress, after which continuation takes over
_LOCAL = "The equilibrium is local: a vast price sold to them alone pays more."


class Ending(Enum):
    """How the solution of one market ended. A failure's value is its cause."""

    EQUILIBRIUM = "equilibrium"
    DISTANT = "an equilibrium that does not continue the observed prices"
    FIXED_PRICES = "fixed prices"
    STATIONARY = "the first-order conditions hold, but like the observed prices at no maximum"
    BRANCH_ENDS = "the one that continues the observed prices ends before the change is complete"
    NOT_MAXIMUM = "at the prices found, some firm's profit is not at a maximum"
    UNBOUNDED = "prices rise without limit"
    UNMET = "the first-order conditions could not be met"
    UNSETTLED = "costs and sales do not settle"


_SOLVED = (Ending.EQUILIBRIUM, Ending.DISTANT, Ending.FIXED_PRICES, Ending.STATIONARY)


@dataclass(frozen=True)
class Origin:
    """The observed equilibrium that a change starts from."""

    state: DemandState
    rows: Indices  # for each row after the change, its observed row, or −1


@dataclass(frozen=True)
class Solution:
    """Arrays are by market. The prices of a market that failed are only a guess."""

    state: DemandState
    endings: np.ndarray  # of `Ending`
    reached: Array  # the part of the change up to which the branch was followed

    @staticmethod
    def at(state: DemandState, pricing: Pricing) -> Solution:
        """With no failure yet."""
        is_free = state.markets.totals(~pricing.fixed * 1.0) > 0
        endings = np.full(len(is_free), Ending.FIXED_PRICES, dtype=object)
        endings[is_free] = Ending.EQUILIBRIUM
        return Solution(state, endings, np.ones(len(is_free)))

    @property
    def failed(self) -> Mask:
        return np.array([ending not in _SOLVED for ending in self.endings])

    def ended(self, markets: Mask, ending: Ending) -> Solution:
        endings = self.endings.copy()
        endings[markets] = ending
        return replace(self, endings=endings)

    def failures(self) -> str:
        """The markets that failed, with each cause."""
        markets = self.state.markets
        causes = [
            f"in market {listed(markets.ids.labels[self.endings == ending])}: {ending.value}"
            for ending in Ending
            if ending not in _SOLVED and (self.endings == ending).any()
        ]
        count = f"That is {self.failed.sum():,} of {len(markets):,} markets."
        return f"No equilibrium was found {'; nor '.join(causes)}. {count}"


def _stepped(conditions: Conditions, trial: Trial, step: Array) -> Trial:
    for _ in range(60):
        try:
            return conditions.trial(trial.prices + step)
        except InputError:  # outside the domain of a term such as log(price)
            step = np.where(trial.prices + step <= 0, -trial.prices / 2, step / 2)
    return trial


def _is_astray(lengths: list[Array], reverses: Mask) -> Mask:
    """By market, from the lengths of the steps so far: whether they grow, or swing undamped."""
    astray = lengths[-1] > 2 * lengths[0]
    if len(lengths) > _SWINGS:
        astray |= reverses & (lengths[-1] > 0.9 * lengths[-1 - _SWINGS])
    return astray


def _iterate(
    conditions: Conditions,
    prices: Array,
    ceiling: float,
    near: float,
    open_: Mask,
    *,
    patient: bool,
) -> End:
    """An `open_` market is evaluated until it is solved or lost, and accelerated when `near`.

    Unless `patient`, it is also lost once its steps grow or swing. Saddles are left to the caller.
    """
    trial = conditions.trial(prices)
    sizes = conditions.sizes
    scale = conditions.scale(prices)
    lost = np.zeros(len(sizes), dtype=bool)
    lengths: list[Array] = []
    previous: Array = np.zeros(len(prices))
    anderson, worst, hastened = None, np.zeros(len(sizes)), np.zeros(len(sizes), dtype=bool)
    for count in range(_FIXED_POINT_STEPS):
        shares, relative, step = conditions.first_order(trial, open_)
        worst = np.where(open_, conditions.largest(relative), worst)
        lengths.append(conditions.largest(step / scale))
        if count == 0:
            unchanged = worst < ACCEPT
        lost |= np.isinf(worst) | (conditions.largest(trial.prices) > ceiling)
        if not patient:
            reverses = np.add.reduceat(step * previous, conditions.firsts) < 0
            lost |= _is_astray(lengths, reverses) & (worst > ACCEPT)
            previous = step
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
    return End(trial.prices, unchanged, lost, worst > ACCEPT, np.zeros_like(lost), hastened)


def _checked(equations: PricingEquations, end: End, chosen: Mask) -> End:
    """With the saddles among the chosen markets, if their prices moved."""
    rows = equations.saddle_rows(end.prices, chosen & ~end.failed & ~end.unchanged)
    return replace(end, saddles=equations.largest(rows * 1.0) > 0)


def _iterated(conditions: Conditions, prices: Array, ceiling: float) -> End:
    """A market that fails with acceleration starts again without, and that verdict stands."""
    everywhere = np.ones(len(conditions.sizes), dtype=bool)
    end = _iterate(conditions, prices, ceiling, _NEAR, everywhere, patient=True)
    end = _checked(conditions, end, everywhere)
    again = end.strayed & end.failed
    if not again.any():
        return end
    plain = _iterate(conditions, prices, ceiling, 0.0, again, patient=True)
    plain = _checked(conditions, replace(plain, unchanged=end.unchanged), again)
    prices = np.where(np.repeat(again, conditions.sizes), plain.prices, end.prices)
    verdicts = {
        name: np.where(again, getattr(plain, name), getattr(end, name))
        for name in ("lost", "unmet", "saddles")
    }
    return replace(end, prices=prices, **verdicts)


def _ceiling(start: DemandState, pricing: Pricing) -> float:
    return 1e4 * (np.abs(start.prices) + np.abs(pricing.costs) + np.abs(pricing.unit_tax)).max()


def _searched_at_constant_costs(start: DemandState, pricing: Pricing, *, rescue: bool) -> Solution:
    """By iteration. Where that fails, continuation from the same prices may `rescue` a market."""
    with start.setting.running(start.threads) as runtime, np.errstate(all="ignore"):
        equations = equations_of(start, pricing, runtime)
        if isinstance(equations, Conditions):
            end = _iterated(equations, start.prices, _ceiling(start, pricing))
        else:
            end = solved_by_rule(start, pricing, runtime, _ceiling(start, pricing))
        failed = end.failed
        prices = np.where(np.repeat(failed, equations.sizes), start.prices, end.prices)
        if rescue and failed.any():
            before = Before.compensated(equations, start.prices, failed)
            homotopy = Homotopy(before, equations, start.prices, ~pricing.fixed)
            last, reached = continued(homotopy, failed)
            rescued = reached == 1
            rescued &= equations.largest(equations.saddle_rows(last, rescued) * 1.0) == 0
            prices = np.where(np.repeat(rescued, equations.sizes), last, prices)
            failed = failed & ~rescued
    codes = np.argsort(start.setting.sequence)
    solution = Solution.at(start.at_prices(prices), pricing)
    if start.setting.by_rule:  # which was found only from higher prices
        solution = solution.ended(end.strayed[codes], Ending.DISTANT)
    solution = solution.ended(failed[codes], Ending.NOT_MAXIMUM)
    solution = solution.ended((failed & end.unmet)[codes], Ending.UNMET)
    return solution.ended((failed & end.lost)[codes], Ending.UNBOUNDED)


def _followed_at_constant_costs(
    start: DemandState, pricing: Pricing, origin: Origin | None = None
) -> Solution:
    """The iteration is quick, and stands where its prices evidently lie on the branch."""
    first = start.prices
    with start.setting.running(start.threads) as runtime, np.errstate(all="ignore"):
        equations = equations_of(start, pricing, runtime)
        everywhere = np.ones(len(equations.sizes), dtype=bool)
        if isinstance(equations, Conditions):
            end = _iterate(
                equations, first, _ceiling(start, pricing), _NEAR, everywhere, patient=False
            )
            prices = end.prices
            is_met = ~end.failed
        else:
            prices, is_met = iterated_by_rule(start, pricing, runtime)
        moved = is_met & (equations.largest(prices - first) > 0)
        doubtful = ~is_met | (moved & ~has_no_turn(equations, first, prices, moved))
        # Only buyers who differ give a market several branches.
        unsure = moved & ~doubtful & start.design.is_random
        reached = np.ones(len(doubtful))
        if (doubtful | unsure).any():
            if origin is None:
                before = Before.compensated(equations, first, doubtful | unsure)
            else:
                observed = equations_of(origin.state, Pricing.observed(origin.state, True), runtime)
                before = Before(observed, origin.state.prices, origin.rows)
            homotopy = Homotopy(before, equations, first, ~pricing.fixed)
            if unsure.any():
                doubtful |= unsure & ~follows_tangent(homotopy, prices, unsure)
        if doubtful.any():
            last, part = continued(homotopy, doubtful)
            reached[doubtful] = part[doubtful]
            guess = np.where(np.repeat(is_met, equations.sizes), prices, first)
            last = np.where(np.repeat(reached == 1, equations.sizes), last, guess)
            prices = np.where(np.repeat(doubtful, equations.sizes), last, prices)
    reached = reached[np.argsort(start.setting.sequence)]
    solution = replace(Solution.at(start.at_prices(prices), pricing), reached=reached)
    return solution.ended(reached < 1, Ending.BRANCH_ENDS)


def _at_moving_costs(
    start: DemandState,
    pricing: Pricing,
    found: Solution,
    solve: Callable[[DemandState, Pricing], Solution],
) -> Solution:
    """Find the costs that the sales at their own equilibrium imply.

    `found` is the solution at the costs of `pricing`, and `solve` finds the next from the last.
    A step allows for each product's own feedback, at a pass-through of one.
    """
    markets = start.markets
    codes = markets.ids.codes
    anderson = Anderson(np.bincount(codes)[start.setting.sequence])
    open_ = np.ones(len(markets), dtype=bool)
    costs = pricing.costs
    for _ in range(_COST_STEPS):
        state = found.state
        implied = pricing.at(state)
        assert implied.scale is not None
        gap = np.where(pricing.fixed | found.failed[codes], 0.0, implied.costs - costs)
        open_ &= markets.totals(~(np.abs(gap) <= 1e-11 * markets.money) * 1.0) > 0
        if not open_.any():
            break
        own = state.responses(state.price, DemandGraph.own_price_effects)[0]
        feedback = implied.scale.slopes(implied.costs) * own * (1 + pricing.ad_valorem)
        step = np.nan_to_num(gap / np.maximum(1 - feedback, 0.2))
        # A settled market stays put, since acceleration would magnify its rounding errors.
        reach = np.abs(state.prices) / 4 * open_[codes]
        move = anderson.move(costs, step.clip(-reach, reach), open_[start.setting.sequence])
        costs = costs + move.clip(-reach, reach)
        failed = found.failed
        latest = solve(state, replace(pricing, costs=costs, fixed=pricing.fixed | failed[codes]))
        endings = np.where(failed, found.endings, latest.endings)
        found = Solution(latest.state, endings, np.where(failed, found.reached, latest.reached))
    found = found.ended(open_, Ending.UNSETTLED)
    prices = np.where(found.failed[codes], start.prices, found.state.prices)
    return replace(found, state=start.at_prices(prices))


def followed(start: DemandState, pricing: Pricing, origin: Origin | None) -> Solution:
    """The solution of the first-order conditions that continues the prices of `start`.

    Without an `origin`, they are continued from the costs that would make them an equilibrium.
    """
    if pricing.fixed.all():
        return Solution.at(start, pricing)
    found = _followed_at_constant_costs(start, pricing, origin)
    if pricing.scale is None:
        return found
    return _at_moving_costs(start, pricing, found, _followed_at_constant_costs)


def searched(start: DemandState, pricing: Pricing, *, rescue: bool = True) -> Solution:
    """Any equilibrium that is found from the prices of `start`, checked to second order."""
    if pricing.fixed.all():
        return Solution.at(start, pricing)
    solve = partial(_searched_at_constant_costs, rescue=rescue)
    found = solve(start, pricing)
    if pricing.scale is None:
        return found
    found = _at_moving_costs(start, pricing, found, solve)
    rows = saddle_rows(found.state, pricing.at(found.state), ~found.failed)
    return found.ended(start.markets.totals(rows * 1.0) > 0, Ending.NOT_MAXIMUM)


def solve_prices(start: DemandState, pricing: Pricing) -> DemandState:
    """The state at equilibrium prices, or a `ConvergenceError` that names the markets."""
    found = searched(start, pricing)
    if found.failed.any():
        raise ConvergenceError(f"{found.failures()} {start.cure(found.failed)}")
    if (restarted := found.endings == Ending.DISTANT).any():
        warn(
            f"In market {listed(start.markets.ids.labels[restarted])}, no equilibrium "
            "was found from the first prices. This one came from higher ones, and may not be alone."
        )
    warn_if_local(start, found.state)
    return found.state


def warn_if_local(start: DemandState, solved: DemandState) -> None:
    if solved is not start and not np.allclose(solved.prices, start.prices, rtol=ACCEPT, atol=0):
        solved.warn_of_rising_demand(_LOCAL)


def pass_through(state: DemandState, market: object) -> Array:
    """Row j, column k: dp_j/dc_k at the observed equilibrium."""
    state.warn_of_omissions(state.price)
    state.warn_of_moving_costs()
    one = state.markets.find(market)
    subject = f"Pass-through among {one.products:,} products"
    require_memory(6 * one.products**2, subject, "Raise the costs in a counterfactual instead.")
    jacobians = pricing_jacobians(state, Pricing.observed(state))
    return solve_dense(*jacobians(one))
