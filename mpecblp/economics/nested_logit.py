"""Nested logit choice probabilities, and every rule about ρ."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.economy import Choice, ChoiceModel, Domain, Market, Shifted
from mpecblp.economics.logit import against_outside_good, in_proportion
from mpecblp.economics.remainders import TINY, Beyond, Removal
from mpecblp.graphs.cells import MINUS_ONE, ONE, Cell, Change, Nests
from mpecblp.graphs.matrix import Matrix, total

_TINY = 1e-290  # stands for the probability of a nest that is empty or never chosen
_RARE = 1e-90  # the same where it divides, so that its derivatives stay finite
_FAR_BELOW = 1e300  # takes the products of other nests out of a maximum


def best_by_nest(utility: Matrix, nests: Nests) -> Matrix:
    """H × I. Each nest needs its own shift, as 1 / (1 − ρ) magnifies the gaps between them."""
    masked = (utility + (h.value - 1.0) * _FAR_BELOW for h in nests.members)
    units = np.eye(len(nests.members))[..., None]
    return total(v.column_maxima() * unit for v, unit in zip(masked, units, strict=True))


class _Level:
    """The changes at one level, whose members are products or the nests of the level `below`.

    With q = P(member | nest) and dm = dV_member + log q · dρ, they are dV_nest = Σ q·dm and
    d log q = (dm − dV_nest) / (1 − ρ). A `Change` has no value.
    """

    def __init__(self, market: Market, n: int, utility: Cell, below: _Level | None) -> None:
        self._market, self._nests, self._below = market, market.nests[n], below
        rho, member = market.rho[n], utility if below is None else below.top
        moved = Change(lambda _: [(member, ONE), (rho, self.log_member)])
        self.top: Cell = Change(lambda _: [(Change(lambda _: [(moved, self.within)]), self._nests)])
        self._gap = Change(lambda _: [(moved, ONE), (self.top, MINUS_ONE)])
        self._stretch = (ONE - rho).reciprocal()

    def complete(self, p: Matrix) -> None:
        """Once the probabilities are known, in which alone the derivatives are stated."""
        member, below = self._nests.factors[0], self._below
        per_nest = member @ (member.T @ p).at_least(_RARE).reciprocal()
        share = p * per_nest
        part = share if below is None else below._nests.over(p) * per_nest
        self.log_member = Cell(part.at_least(_TINY).log(), lambda _: [(self._gap, self._stretch)])
        self.log_within: Cell = self.log_member + below.log_within if below else self.log_member
        self.within = Cell(share, lambda q: [(self.log_within, q)])  # P(j | nest)


def through_nests(market: Market, utility: Cell, attraction: Matrix, shift: Matrix) -> Choice:
    """The choice, given `attraction` = P(j | outermost nest) · exp(its value − shift)."""
    levels: list[_Level] = []
    for n in reversed(range(len(market.nests))):
        levels.append(_Level(market, n, utility, levels[-1] if levels else None))
    index = Change(lambda _: [(levels[-1].top, ONE), (levels[-1].log_within, ONE)])
    choice = against_outside_good(index, attraction, shift, market.everything)
    for level in levels:
        level.complete(choice.probabilities.value)
    return choice


@dataclass(frozen=True)
class NestedLogit(ChoiceModel):
    """P_ji = P(j | nest) · P(nest), with V_hi = (1 − ρ_h) log Σ_{k in h} exp(V_ki / (1 − ρ_h))."""

    name = "nested logit"
    domain = Domain(0.0, 0.999, wall=1.0, scale=4.0, start=(0.1, 0.8), scattered=(0.0, 0.9))

    def choose(self, market: Market, utility: Cell) -> Choice:
        (nests,), (rho,) = market.nests, market.rho
        member, by_nest = nests.factors[0], best_by_nest(utility.value, nests)
        best, shift = member @ by_nest, by_nest.column_maxima().at_least(0.0)
        kernel = ((utility.value - best) * (ONE - rho).reciprocal().value).exp()
        sums = (member.T @ kernel).at_least(0.5)  # one or more, unless the nest is empty
        # exp V_h · P(j | h) = kernel_j · exp(best − ρ log Σ kernel), against the shift
        by_group = (member.T @ rho.value) / member.column_sums().T.at_least(1.0)
        attraction = kernel * (member @ (by_nest - shift - by_group * sums.log()).exp())
        return through_nests(market, utility, attraction, shift)

    def shifted(self, market: Market, shift: Matrix) -> Shifted:
        p, outside = market.choice.probabilities.value, market.choice.outside.value
        nests, factor = market.nests[0].factors[0], (shift / self.damping(market)).exp()
        rho = (nests.T @ market.rho[0].value) / nests.column_sums().T.at_least(1.0)  # by nest
        before, after = (nests.T @ p).at_least(_TINY), (nests.T @ (p * factor)).at_least(_TINY)
        crowding = ((before / after).log() * rho).exp()
        scale = (outside + (after * crowding).column_sums()).reciprocal()
        shares = factor * (p * (nests @ (crowding * (market.w * scale)))).row_sums()
        return Shifted(p * factor * (nests @ (crowding * scale)), outside * scale, shares)

    def from_outside(self, market: Market) -> Cell:
        return market.choice.probabilities * market.choice.outside

    def second_choices(self, market: Market, removal: Removal) -> list[tuple[Beyond, Cell]] | None:
        """P(j, k) = (P_j / P_G) (P_k without G − P_k), where G is all that goes with j."""
        p, removed = market.choice.probabilities, market.removed(removal)
        if removal.whole_nests:
            return in_proportion(market, removed)
        (nests,), (rho,) = market.nests, market.rho
        far, near = Beyond(p, market.everything, nests), Beyond(p, nests, removed)
        nest, left = nests(p) + TINY, near(p)
        shrunk = ((ONE - rho) * ((left + TINY).log() - nest.log())).exp()
        kept = Cell(left.value.positive()) * shrunk * nest  # what remains of the nest's attraction
        scale = (far(p) + market.choice.outside + kept + TINY).reciprocal()
        part = ONE if removed is None else p * (removed(p) + TINY).reciprocal()
        within = kept * scale * (left + TINY).reciprocal() - ONE
        return [(far, part * (nest - kept) * scale), (near, part * within)]

    def offered(self, market: Market, log_availability: Cell) -> Cell:
        return (ONE - market.rho[-1]) * log_availability

    def damping(self, market: Market) -> Matrix:
        return -functools.reduce(Matrix.at_least, (rho.value for rho in market.rho)) + 1.0

    def tolerance(self, rho: Array) -> float:
        return float(np.sqrt(1 - rho.max(initial=0)))  # nests magnify small errors in δ

    def regressors(self, shares: Array, totals: Sequence[Array]) -> list[Array]:
        return [np.log(shares / totals[0])]
