"""Sums over agents of what a survey sees: functions of the agent and of one or two choices."""

from dataclasses import dataclass

from mpecblp.economics.economy import Integral, Market
from mpecblp.economics.remainders import TINY, Removal
from mpecblp.graphs.cells import ONE, Cell, Written, add


@dataclass(frozen=True)
class Second:
    """The part of a value that depends on the second choice. Outcomes that have it share it."""

    name: str  # with which the names of its inputs start
    removal: Removal
    inside: str  # the axes of its value at each product
    outside: str  # and at the outside good
    between: bool  # whether there is a factor for each pair of products as well

    def _at(self, market: Market, part: str, axes: str) -> Cell:
        return Cell(market.input(self.name + part, axes))

    def after_outside(self, market: Market) -> Cell:
        """Σ_k P(0, k) second_k."""
        p, total = market.choice.probabilities, market.everything
        inside = total(self._at(market, "after", self.inside) * p)
        return market.choice.outside * inside * (total(p) + TINY).reciprocal()

    def after_inside(self, market: Market) -> Cell:
        """Σ_k P(j, k) second_k."""
        inside, parts = self._at(market, "inside", self.inside) * market.choice.probabilities, []
        for region, weight in market.second_choices(self.removal):
            if self.between:
                between = market.input(f"{self.name}between", "JJ")
                found = Written(market.shape, between * region.mask)(inside)
            else:
                found = region(inside)
            if region.has_outside:
                found += self._at(market, "outside", self.outside) * market.choice.outside
            parts.append(weight * found)
        return add(parts)


@dataclass(frozen=True)
class Surveyed(Integral):
    """Σ_i w_i P_ji first_ji, or with a `second` factor Σ_i w_i Σ_k P_jki first_ji second_ki.

    With `from_outside`, every row stands for the outside good as the first choice.
    """

    name: str  # of the input with the first factor
    first: str | None  # the axes of that input, unless the factor is one
    second: Second | None = None
    from_outside: bool = False

    def integrand(self, market: Market) -> Cell:
        first, choice = (
            Cell(market.input(self.name, self.first)) if self.first else ONE,
            market.choice,
        )
        if self.second is None:
            return first * (choice.outside if self.from_outside else choice.probabilities)
        summed = Second.after_outside if self.from_outside else Second.after_inside
        return first * market.shared(summed, self.second)
