"""Sums over agents of what a survey sees: functions of the agent and of one or two choices."""

from dataclasses import dataclass

from mpecblp.economics.economy import Integral, Market
from mpecblp.economics.remainders import TINY, Removal
from mpecblp.graphs.cells import ONE, Cell, Written, add


@dataclass(frozen=True)
class Second:
    """The part of a value that depends on the second choice. Each text is an input's axes."""

    removal: Removal
    inside: str  # of its value at each product
    outside: str  # and at the outside good
    between: bool  # whether there is a factor for each pair of products as well


@dataclass(frozen=True)
class Surveyed(Integral):
    """Σ_i w_i P_ji first_ji, or with a `second` factor Σ_i w_i Σ_k P_jki first_ji second_ki.

    With `from_outside`, every row stands for the outside good as the first choice.
    """

    name: str  # with which the names of its inputs start
    first: str | None  # the axes of that factor, unless it is one
    second: Second | None = None
    from_outside: bool = False

    def integrand(self, market: Market) -> Cell:
        first = self._input(market, "first", self.first) if self.first else ONE
        p, outside = market.choice.probabilities, market.choice.outside
        if (second := self.second) is None:
            return first * (outside if self.from_outside else p)
        inside = self._input(market, "second", second.inside) * p
        if self.from_outside:
            total = market.everything
            return first * outside * total(inside) * (total(p) + TINY).reciprocal()
        parts = []
        for region, weight in market.second_choices(second.removal):
            if second.between:
                between = market.input(f"{self.name}between", "JJ")
                found = Written(market.shape, between * region.mask)(inside)
            else:
                found = region(inside)
            if region.has_outside:
                found += self._input(market, "outside", second.outside) * outside
            parts.append(weight * found)
        return first * add(parts)

    def _input(self, market: Market, part: str, axes: str) -> Cell:
        return Cell(market.input(self.name + part, axes))
