"""A counterfactual's prices: the equilibrium that continues the observed one, or why none does."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mpecblp.analysis import equilibrium
from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.equilibrium import Ending, Origin, Solution
from mpecblp.analysis.second_order import saddle_rows
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.errors import listed

DISTANT = "Some prices do not continue the observed ones."
_SAME = 1e-6  # the relative difference below which two solutions are one
_MOST_AGENTS = 0.5  # of the weight. If so many like higher prices, no result means anything


@dataclass(frozen=True)
class Branch:
    """How each market of a counterfactual was solved. Masks are by market."""

    solution: Solution
    was_maximum: Mask  # whether the observed prices were a maximum of every firm's profit
    from_given: Mask  # whether the prices came from the user's own start

    @property
    def distant(self) -> Mask:
        return np.asarray(self.solution.endings == Ending.DISTANT)

    def jumps(self, start: DemandState) -> str:
        """Where the prices are those of another equilibrium, or "" if they nowhere are."""
        distant = self.distant
        if not distant.any():
            return ""
        markets = start.markets
        rows = distant[markets.ids.codes] & (start.prices != 0)
        largest = np.abs(self.solution.state.prices[rows] / start.prices[rows] - 1).max(initial=0)
        causes = []
        if (distant & ~self.from_given).any():
            causes.append("that equilibrium ends before the change is complete, and prices jump")
        if self.from_given.any():
            causes.append("`start_prices` led to another equilibrium")
        return (
            f"{DISTANT} In {distant.sum():,} of {len(distant):,} markets, {', or '.join(causes)}: "
            f"{listed(markets.ids.labels[distant])}. A price there moves by {largest:.0%}, and the "
            "jump counts as part of the change."
        )

    @cached_property
    def status(self) -> pd.DataFrame:
        solution = self.solution
        columns = {
            "ending": [ending.name.lower() for ending in solution.endings],
            "solved": ~solution.failed,
            "continues_observed": ~solution.failed & ~self.distant,
            "observed_maximum": self.was_maximum,
            "reached": solution.reached,
        }
        return pd.DataFrame(columns, solution.state.markets.by_market(solution.reached, "").index)


def _any_row(state: DemandState, rows: Mask) -> Mask:
    return state.markets.totals(rows * 1.0) > 0


def _taken(own: Solution, other: DemandState, taken: Mask) -> Solution:
    """With another equilibrium in some markets."""
    prices = np.where(taken[other.markets.ids.codes], other.prices, own.state.prices)
    return replace(own, state=own.state.at_prices(prices)).ended(taken, Ending.DISTANT)


def _searched(
    guess: DemandState, pricing: Pricing, asked: Mask, *, rescue: bool
) -> tuple[DemandState, Mask]:
    """Some equilibrium in the `asked` markets, and where it was found."""
    held = replace(pricing, fixed=pricing.fixed | ~asked[guess.markets.ids.codes])
    other = equilibrium.searched(guess, held, rescue=rescue)
    found = asked & ~other.failed
    # The search takes on trust a guess that meets the first-order conditions.
    unchecked = found & ~_moved(guess, other.state)
    if unchecked.any():
        found &= ~_any_row(guess, saddle_rows(other.state, held.at(other.state), unchecked))
    return other.state, found


def _has_one_equilibrium(state: DemandState) -> bool:
    """As Bertrand pricing has under plain logit, if each firm minds only its own profit."""
    setting = state.setting
    return not state.design.directions and setting.is_common and setting.is_plain_bertrand


def _moved(start: DemandState, end: DemandState) -> Mask:
    return _any_row(start, ~np.isclose(end.prices, start.prices, rtol=_SAME, atol=0))


def follow(
    start: DemandState, pricing: Pricing, origin: Origin | None, was_maximum: Mask
) -> Branch:
    """Continue the prices of `start`, and check the second-order conditions at the end.

    Where the observed prices were no maximum, nor need their continuation be one. Where the branch
    of an equilibrium fails, prices jump to the one that iteration finds. That is refused if agents
    who like higher prices matter there, since a firm that left its branch would stop at no price.
    """
    solution = equilibrium.followed(start, pricing, origin)
    none = np.zeros(len(was_maximum), dtype=bool)
    if pricing.fixed.all():
        return Branch(solution, was_maximum, none)
    state = solution.state
    moved = _moved(start, state)
    # Under a rule the check is dear, and a market that did not move is taken to be as it was.
    checked = ~solution.failed & (moved | ~was_maximum | (not start.setting.by_rule))
    saddles = _any_row(start, saddle_rows(state, pricing.at(state), checked))
    if saddles.any():
        excused = ~moved | (~was_maximum & (start.liking_price() < _MOST_AGENTS))
        solution = solution.ended(saddles & excused, Ending.STATIONARY)
        solution = solution.ended(saddles & ~excused, Ending.NOT_MAXIMUM)
    asked = solution.failed & was_maximum
    if asked.any():
        asked &= ~start.liking_matters()
    if asked.any():
        guess = np.where(saddles[start.markets.ids.codes], start.prices, state.prices)
        other, found = _searched(start.at_prices(guess), pricing, asked, rescue=False)
        found &= ~other.liking_matters()
        solution = _taken(solution, other, found)
        if _has_one_equilibrium(start):  # so it was only the continuation that failed
            solution = replace(solution, reached=np.where(found, 1.0, solution.reached))
            solution = solution.ended(found, Ending.EQUILIBRIUM)
    return Branch(solution, was_maximum, none)


def from_other_prices(branch: Branch, start: DemandState, pricing: Pricing, given: Array) -> Branch:
    """The equilibrium that is found from `given` prices, beside the `branch` of the observed ones.

    A market without any given price, or in which nothing is found from them, keeps its branch.
    """
    is_given = ~np.isnan(given) & ~pricing.fixed
    guess = start.at_prices(np.where(is_given, given, start.prices))
    other, found = _searched(guess, pricing, _any_row(start, is_given), rescue=True)
    own = branch.solution
    taken = found & (own.failed | _moved(own.state, other))
    return Branch(_taken(own, other, taken), branch.was_maximum, taken)
