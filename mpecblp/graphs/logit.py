"""Logit choice probabilities."""

from dataclasses import dataclass

from mpecblp.graphs.cells import Cell, Pool
from mpecblp.graphs.matrix import Matrix


@dataclass(frozen=True)
class Choice:
    """What a demand model says about each agent."""

    probabilities: Cell  # J × I
    outside: Cell  # 1 × I: the probability of buying nothing
    inclusive_value: Matrix  # 1 × I: the expected utility of the best choice


def against_outside_good(attraction: Cell, shift: Matrix, market: Pool) -> Choice:
    """Normalise attractions that were divided by exp(`shift`) to keep them from overflowing."""
    outside = Cell((-shift).exp())
    denominator = outside + market(attraction)
    scale = denominator.reciprocal()
    return Choice(attraction * scale, outside * scale, shift + denominator.value.log())


def logit(utility: Cell, market: Pool) -> Choice:
    """P_ji = exp V_ji / (1 + Σ_k exp V_ki)."""
    shift = utility.value.column_maxima().at_least(0.0)
    return against_outside_good((utility - Cell(shift)).exp(), shift, market)
