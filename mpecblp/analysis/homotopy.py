"""The pricing conditions part of the way through a change.

    H(p, t) = (1 − t)·F₀(p; δ₀ + t·Δδ) + t·F₁(p; δ₁ − (1 − t)·Δδ)

F₀ are the conditions before the change, which the first prices meet, and F₁ those after it. Both
are linear in costs and in profit weights, and Δδ is the change in mean utilities. So for a change
in any of these, or a merger, t is exactly the part of the change that has been made. In F₀, a
product that leaves or whose price is imposed keeps its observed price, and an entrant's condition
is that its price stay where it starts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpecblp.analysis.factored import DENSE, Factored, solve_among
from mpecblp.arrays import Array, Indices, Mask

Jacobian = Array | Factored
_ENTRIES = 4_000_000  # of the Jacobians that are held at once
_NO_CHANGE = 1e-10  # in a mean utility, which rounding can give
_DIFFERENCE = 1e-7  # in t


class PricingEquations(Protocol):
    """The pricing conditions of one conduct. Masks are by market, in the order of the rows."""

    sizes: Indices
    firsts: Indices

    @property
    def delta(self) -> Array:
        """By row, the mean utilities at the first prices."""

    def with_delta(self, delta: Array) -> PricingEquations:
        """The same conditions under other mean utilities."""

    def largest(self, values: Array) -> Array:
        """By market, the largest size of some values by row; infinite if one is undefined."""

    def scale(self, prices: Array) -> Array:
        """By row, what a move of the price is measured against."""

    def pull(self, prices: Array, chosen: Mask) -> Array:
        """By row, the step in prices that the fixed-point iteration would take."""

    def compensating_shift(self, prices: Array, chosen: Mask) -> Array:
        """By row, the rise in margins under which these prices meet the conditions."""

    def residual(self, prices: Array, shift: Array | float, chosen: Mask) -> Array:
        """By row, the conditions with margins that are higher by `shift`."""

    def jacobians(
        self, prices: Array, shift: Array | float, chosen: Mask
    ) -> Callable[[Mask], dict[int, Jacobian]]:
        """For some of the chosen markets, by their place: the residual's Jacobian in prices."""

    def in_money(self) -> Array:
        """By row, a factor that makes the residual roughly the margin less the one wanted."""

    def is_met(self, prices: Array, chosen: Mask) -> Mask:
        """By market, whether the conditions hold."""

    def saddle_rows(self, prices: Array, chosen: Mask) -> Mask:
        """By row, whether the objective of someone who sets its price is not concave."""


@dataclass(frozen=True)
class Before:
    """F₀: conditions that hold at `prices`, once margins are higher by `shift`."""

    equations: PricingEquations
    prices: Array
    rows: Indices  # for each row after the change, its row here, or −1
    shift: Array | float = 0.0

    @staticmethod
    def compensated(equations: PricingEquations, prices: Array, chosen: Mask) -> Before:
        """For prices that were never observed: the same game, at the costs that would keep them."""
        shift = equations.compensating_shift(prices, chosen)
        return Before(equations, prices, np.arange(len(prices)), shift)


@dataclass(frozen=True)
class Linearised:
    newton: Array  # by row, Newton's step in prices at the given t
    tangent: Array  # by row, dp/dt
    signs: Array  # by market, of det ∂H/∂p; zero where the Jacobian is too large to be formed


class Homotopy:
    """H and its derivatives, for the rows whose price is `free`."""

    def __init__(self, before: Before, after: PricingEquations, first: Array, free: Mask) -> None:
        self.after = after
        self.first = first
        self._before = before
        self._free = free
        self._continuing = free & (before.rows >= 0)
        self._old_rows = before.rows[self._continuing]
        old = before.equations
        places = np.repeat(np.arange(len(old.sizes)), old.sizes)
        # By market, its place before the change; −1 if none of its free products was there.
        self._old_markets = np.maximum.reduceat(
            np.where(self._continuing, places[before.rows], -1), after.firsts
        )
        self._stays = before.rows >= 0
        change = np.where(self._stays, after.delta - old.delta[before.rows], 0.0)
        self.utility_change = np.where(np.abs(change) > _NO_CHANGE, change, 0.0)

    def _part_way(self, left: Array) -> tuple[PricingEquations, PricingEquations]:
        """F₀ and F₁, at the mean utilities of t. `left` is 1 − t by market."""
        old = self._before.equations
        change = self.utility_change
        if not change.any():
            return old, self.after
        to_come = np.repeat(left, self.after.sizes) * change
        old_delta = old.delta.copy()
        old_delta[self._before.rows[self._stays]] += (change - to_come)[self._stays]
        return old.with_delta(old_delta), self.after.with_delta(self.after.delta - to_come)

    def _old_prices(self, prices: Array) -> Array:
        old_prices = self._before.prices.copy()
        old_prices[self._old_rows] = prices[self._continuing]
        return old_prices

    def _residual(
        self, old: PricingEquations, new: PricingEquations, prices: Array, left: Array, chosen: Mask
    ) -> tuple[Array, Array]:
        """By row: H, and F₁ − F₀."""
        shift = self._before.shift
        old_residual = old.residual(self._old_prices(prices), shift, self._among_old(chosen))
        start = prices - self.first
        start[self._continuing] = (old_residual * old.in_money())[self._old_rows]
        end = new.residual(prices, 0.0, chosen) * new.in_money()
        weights = np.repeat(left, self.after.sizes)
        return weights * start + (1 - weights) * end, end - start

    def _among_old(self, chosen: Mask) -> Mask:
        return np.isin(np.arange(len(self._before.equations.sizes)), self._old_markets[chosen])

    def _groups(self, chosen: Mask) -> Iterator[Mask]:
        """The chosen markets, so few at a time that their Jacobians fit in memory."""
        sizes = self.after.sizes
        entries = np.where(sizes > DENSE, _ENTRIES, sizes**2) * chosen
        numbers = np.cumsum(entries) // _ENTRIES
        for number in np.unique(numbers[chosen]):
            yield chosen & (numbers == number)

    def linearised(self, prices: Array, left: Array, chosen: Mask) -> Linearised:
        """`left` is 1 − t by market."""
        before, after = self._part_way(left)
        residual, slope = self._residual(before, after, prices, left, chosen)
        if self.utility_change.any():  # ∂H/∂t has a part through δ
            later = self._residual(*self._part_way(left - _DIFFERENCE), prices, left, chosen)[0]
            slope = slope + (later - residual) / _DIFFERENCE
        sides = -np.column_stack([residual, slope])

        old_chosen = self._among_old(chosen)
        old_jacobians = before.jacobians(self._old_prices(prices), self._before.shift, old_chosen)
        new_jacobians = after.jacobians(prices, 0.0, chosen)
        units = before.in_money(), after.in_money()
        steps = np.zeros(sides.shape)
        signs = np.zeros(len(chosen))
        for group in self._groups(chosen):
            olds = old_jacobians(self._among_old(group & (left > 0)))
            for market, new in new_jacobians(group).items():
                old = olds.get(self._old_markets[market])
                rows = self.after.firsts[market] + np.arange(self.after.sizes[market])
                jacobian = self._blended(market, rows, old, new, left[market], units)
                free = np.flatnonzero(self._free[rows])
                steps[rows[free]] = solve_among(jacobian, free, sides[rows[free]])
                if isinstance(jacobian, np.ndarray):
                    signs[market] = np.linalg.slogdet(jacobian[np.ix_(free, free)]).sign
        return Linearised(steps[:, 0], steps[:, 1], signs)

    def _blended(
        self,
        market: int,
        rows: Indices,
        old: Jacobian | None,
        new: Jacobian,
        left: float,
        units: tuple[Array, Array],
    ) -> Jacobian:
        """∂H/∂p in one market. `units` are the factors `in_money`, before and after the change."""
        old_units, new_units = units
        continuing = np.flatnonzero(self._continuing[rows])
        old_rows = self._before.rows[rows[continuing]]
        places = old_rows - self._before.equations.firsts[self._old_markets[market]]
        anchors = left * ~self._continuing[rows]
        factors = (1 - left) * new_units[rows]
        old_factors = left * old_units[old_rows]
        if isinstance(new, Factored) and not isinstance(old, np.ndarray):
            found = new.scaled(factors).plus_diagonal(anchors)
            if old is None:
                return found
            return found.plus(old.among(places).scaled(old_factors), continuing)
        matrix = factors[:, None] * _dense(new) + np.diag(anchors)
        if old is not None:
            part = _dense(old)[np.ix_(places, places)]
            matrix[np.ix_(continuing, continuing)] += old_factors[:, None] * part
        return matrix


def _dense(jacobian: Jacobian) -> Array:
    return jacobian.dense() if isinstance(jacobian, Factored) else jacobian
