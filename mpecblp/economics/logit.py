"""Logit choice probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpecblp.arrays import Array
from mpecblp.economics.economy import Choice, ChoiceModel, Market, Shifted
from mpecblp.economics.remainders import TINY, Beyond, Removal
from mpecblp.graphs.cells import MINUS_ONE, ONE, Cell, Change, Pool
from mpecblp.graphs.matrix import Matrix


def against_outside_good(index: Cell, attraction: Matrix, shift: Matrix, market: Pool) -> Choice:
    """The logit of `index`, given `attraction` = exp(index − shift), which cannot overflow.

    The derivatives are stated in the probabilities alone, dP = P∘(d index − Σ P d index), so that
    they need neither the shift nor another `exp`.
    """
    outside = (-shift).exp()
    denominator = outside + attraction.column_sums()
    scale, inclusive = denominator.reciprocal(), shift + denominator.log()
    each = Change(lambda _: [(index, probabilities)])
    value = Change(lambda _: [(each, market)])
    net = Change(lambda _: [(index, ONE), (value, MINUS_ONE)])
    probabilities: Cell = Cell(attraction * scale, lambda p: [(net, p)])
    return Choice(probabilities, Cell(outside * scale, lambda p: [(value, -p)]), inclusive)


def logit(utility: Cell, market: Pool) -> Choice:
    """P_ji = exp V_ji / (1 + Σ_k exp V_ki)."""
    shift = utility.value.column_maxima().at_least(0.0)
    return against_outside_good(utility, (utility.value - shift).exp(), shift, market)


def in_proportion(market: Market, removed: Pool | None) -> list[tuple[Beyond, Cell]]:
    """P(j, k) = P_j P_k / (1 − P_G), where G is all that goes with j."""
    p = market.choice.probabilities
    rest = Beyond(p, market.everything, removed)
    return [(rest, p * (rest(p) + market.choice.outside + TINY).reciprocal())]


@dataclass(frozen=True)
class Logit(ChoiceModel):
    name, is_logit = "logit", True

    def choose(self, market: Market, utility: Cell) -> Choice:
        return logit(utility, market.everything)

    def from_outside(self, market: Market) -> Cell:
        return market.choice.probabilities * market.choice.outside

    def second_choices(self, market: Market, removal: Removal) -> list[tuple[Beyond, Cell]]:
        return in_proportion(market, market.removed(removal))

    def regressors(self, shares: Array, totals: Sequence[Array]) -> list[Array]:
        return []

    def shifted(self, market: Market, shift: Matrix) -> Shifted:
        p, outside = market.choice.probabilities.value, market.choice.outside.value
        factor = shift.exp()
        scale = (outside + factor.T @ p).reciprocal()
        return Shifted(p * factor * scale, outside * scale, factor * (p @ (market.w * scale).T))
