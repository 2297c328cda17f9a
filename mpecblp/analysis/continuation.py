"""Newton's method, continued in the size of a change (Allgower and Georg, 1990, chapter 2).

The branch is the path p(t) on which H(p, t) = 0, from the first prices at t = 0 to the answer at
t = 1. `homotopy.py` has H.

Each stride moves along the tangent, and is corrected at right angles to it, with t free. So the
path can pass a turning point, where t starts to fall. There the branch ends.
"""

from __future__ import annotations

import numpy as np

from mpecblp.analysis.homotopy import Homotopy, PricingEquations
from mpecblp.arrays import Array, Mask
from mpecblp.errors import InputError

_LONGEST = 0.15  # move of any price along a tangent, relative to its scale
_SHORTEST = 1e-6  # such move, below which the branch is taken to end
_CROSSING = 1e-4  # such move, within which two branches are taken to meet, as in a symmetric market
_PACE = 0.05  # the move that a change of one in mean utility counts as
_CONTRACTION = 0.35  # of Newton's steps. Where no solution is near, it is above a half
_ON_THE_WAY = 0.03  # the last correction before t = 1, relative to the move along the tangent
_AT_THE_END = 1e-9  # the last correction at t = 1, relative to the scale
_SPACING = 0.1  # of the points at which the pull is checked, relative to the scale
_PIECES = 30  # at most, between those points
_OFF_TANGENT = 0.4  # how far a solution may lie from the first tangent, relative to the move
_ROUNDS = 1000


class _Path:
    """Each market's place on its branch. All markets take one Newton step in each round.

    It counts 1 − t, the part of the change that is `left`, which stays exact near the end.
    """

    def __init__(self, homotopy: Homotopy, chosen: Mask) -> None:
        self._homotopy = homotopy
        self._equations = homotopy.after
        self.open = chosen
        prices = homotopy.first
        self.prices = prices
        self.left = np.ones(len(chosen))
        self._scale = self._equations.scale(prices)
        # As mean utilities change, prices can pause or turn back while t goes on. So there t counts
        # as a move too.
        self._pace = _PACE * self._equations.largest(homotopy.utility_change)
        first = homotopy.linearised(prices, self.left, chosen)
        self._tangent = first.tangent
        self._signs = first.signs
        self._stride = np.full(len(chosen), _LONGEST)  # the size of the move along the tangent
        self._last = self._stride  # and of the last step of any kind
        self._trial = prices
        self._trial_left = self.left
        self._predict(self.open)

    def _rows(self, by_market: Array | Mask) -> Array:
        return np.repeat(by_market, self._equations.sizes)

    def _size(self, step: Array) -> Array:
        return self._equations.largest(step / self._scale)

    @property
    def _speed(self) -> Array:
        return np.maximum(self._size(self._tangent), self._pace)

    def _along_tangent(self, step: Array, in_t: Array | float) -> Array:
        """The inner product of (dp/dt, 1) with a step in prices and in t."""
        in_prices = np.add.reduceat(step * self._tangent / self._scale**2, self._equations.firsts)
        return in_prices + self._pace**2 * in_t

    def _predict(self, chosen: Mask) -> None:
        """Move along the tangent from the last point of the branch, but not beyond t = 1."""
        speed = self._speed
        self.open = self.open & np.isfinite(speed) & (self._stride >= _SHORTEST)
        advance = np.minimum(self._stride / speed, self.left)
        moved = self.prices + self._rows(advance) * self._tangent
        moved = np.where(self._rows(chosen), moved, self._trial)
        self._trial = np.where(self._rows(self.open), moved, self.prices)
        self._trial_left = np.where(chosen & self.open, self.left - advance, self._trial_left)
        self._last = np.where(chosen, advance * speed, self._last)
        self._stride = np.where(chosen, np.maximum(self._last, _SHORTEST), self._stride)

    def _rises_throughout(self, agreement: Array) -> Mask:
        """Whether t cannot have turned twice within the stride.

        A cubic is monotone if its two end slopes sum to at most three times its mean slope.
        """
        move = self._trial - self.prices
        rise = self.left - self._trial_left
        end_slopes = 1 / self._along_tangent(self._tangent, 1.0) + 1 / agreement
        is_monotone = end_slopes * self._along_tangent(move, rise) <= 3 * rise
        return is_monotone | (self._size(move) < _LONGEST / 100)

    def advance(self) -> None:
        try:
            here = self._homotopy.linearised(self._trial, self._trial_left, self.open)
        except InputError:  # outside the domain of a term in the price
            self._stride = self._stride / 2
            self._predict(self.open)
            return
        newton = here.newton
        tangent = here.tangent
        is_last = self._trial_left == 0
        agreement = self._along_tangent(tangent, 1.0)
        further = np.where(is_last, 0.0, -self._along_tangent(newton, 0.0) / agreement)  # in t
        step = newton + self._rows(further) * tangent
        size = self._size(step)
        left = self._trial_left - further

        contracts = self.open & (size <= np.maximum(_CONTRACTION * self._last, _AT_THE_END))
        contracts &= is_last | (left > 0)
        self._trial = np.where(self._rows(contracts), self._trial + step, self._trial)
        self._trial_left = np.where(contracts, left, self._trial_left)
        self._last = np.where(contracts, size, self._last)

        settled = contracts & (size <= np.where(is_last, _AT_THE_END, _ON_THE_WAY * self._stride))
        turned = settled & ((agreement < 0) | (left > self.left))
        # Before turning, t rose by less than the tangent promised. That must fall short of 1.
        ends = turned & (1.5 * self._stride / self._speed < self.left)
        # The determinant changes sign without a turn where a stride has crossed to another branch.
        crossed = (here.signs * self._signs < 0) & (self._stride > _CROSSING)
        arrived = settled & ~turned & ~crossed & self._rises_throughout(agreement)
        failed = self.open & ~ends & ~arrived & (settled | ~contracts)

        self.prices = np.where(self._rows(arrived), self._trial, self.prices)
        self.left = np.where(arrived | ends, np.minimum(left, self.left), self.left)
        self._tangent = np.where(self._rows(arrived), tangent, self._tangent)
        self._signs = np.where(arrived, here.signs, self._signs)
        self._scale = self._equations.scale(self.prices)
        self.open = self.open & ~ends & (self.left > 0)
        self._stride = np.where(arrived, np.minimum(2 * self._stride, _LONGEST), self._stride)
        self._stride = np.where(failed, self._stride / 2, self._stride)
        self._predict(arrived | failed)


def continued(homotopy: Homotopy, chosen: Mask) -> tuple[Array, Array]:
    """The last prices on the branch of each chosen market, and by market the t that was reached."""
    path = _Path(homotopy, chosen)
    for _ in range(_ROUNDS):
        if not path.open.any():
            break
        path.advance()
    arrived = path.left == 0
    verified = arrived & homotopy.after.is_met(path.prices, arrived)
    return path.prices, np.where(verified, 1.0, np.minimum(1 - path.left, 0.999))


def follows_tangent(homotopy: Homotopy, last: Array, chosen: Mask) -> Mask:
    """By market, whether a solution lies about where the branch's first tangent points.

    The iteration alone can miss the branch: it is repelled by an unstable equilibrium, and after a
    change in demand the first prices may lie nearer to another branch than to their own.
    """
    equations = homotopy.after
    scale = equations.scale(homotopy.first)
    tangent = homotopy.linearised(homotopy.first, np.ones(len(chosen)), chosen).tangent / scale
    move = (last - homotopy.first) / scale
    length = np.maximum(equations.largest(move), equations.largest(tangent))
    is_near = equations.largest(move - tangent) <= _OFF_TANGENT * length + _AT_THE_END
    return chosen & is_near & np.isfinite(length)


def has_no_turn(equations: PricingEquations, first: Array, last: Array, chosen: Mask) -> Mask:
    """By market, whether a solution evidently lies on the branch of the `first` prices.

    At a turning point, the pull on some price stops falling. So on the straight way to the
    solution, each pull must fall at about its mean rate, or else ever faster. A price gets some
    slack for the pull of the others, and more of it if it moves too little to hide a jump.
    """
    scale = equations.scale(first)
    move = np.where(np.repeat(chosen, equations.sizes), last - first, 0.0)
    pull = equations.pull(first, chosen) / scale
    strongest = np.repeat(equations.largest(pull), equations.sizes)
    slack = np.where(np.abs(move) < scale * _SPACING / 2, strongest / 4, strongest / 20)
    tolerance = 0.6 * np.abs(pull) + slack + 1e-11
    pieces = np.maximum(np.ceil(equations.largest(move / scale) / _SPACING), 3)
    chosen = chosen & (pieces <= _PIECES)
    count = np.repeat(pieces, equations.sizes)
    before = pull
    last_fall = np.zeros(len(first))
    is_even = np.ones(len(first), dtype=bool)
    steepens = is_even.copy()
    for piece in range(1, _PIECES + 1):
        if not (asked := chosen & (piece <= pieces)).any():
            break
        inner = asked & (piece < pieces)  # at the solution there is no pull
        after = np.zeros(len(first))
        if inner.any():
            after = equations.pull(first + np.minimum(piece / count, 1) * move, inner) / scale
        idle = ~np.repeat(asked, equations.sizes)
        fall = (before - after) * np.sign(pull)
        is_even &= idle | (np.abs((before - after) * count - pull) <= tolerance)
        steepens &= idle | (fall > last_fall)
        chosen = chosen & np.logical_and.reduceat(is_even | steepens, equations.firsts)
        last_fall = fall
        before = after
    return chosen
