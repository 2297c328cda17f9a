"""Nested logit choice probabilities."""

from mpecblp.graphs.cells import ONE, Cell, Nests, Pool
from mpecblp.graphs.logit import Choice, against_outside_good
from mpecblp.graphs.matrix import total

_FAR_BELOW = 1e300  # takes the products of other nests out of a maximum


def nested_logit(utility: Cell, rho: Cell, nests: Nests, market: Pool) -> Choice:
    """P_ji = P(j | nest) · P(nest), with V_hi = (1 − ρ_h) log Σ_{k in h} exp(V_ki / (1 − ρ_h))."""
    # Each nest is shifted by its own best utility: 1 / (1 − ρ) magnifies the gaps between nests.
    best = total(
        h.value * (utility.value + (h.value - 1.0) * _FAR_BELOW).column_maxima()
        for h in nests.members
    )
    shift = best.column_maxima().at_least(0.0)
    within = ((utility - Cell(best)) * (ONE - rho).reciprocal()).exp()
    # exp V_h · P(j | h) = within_j · exp(best) · (Σ within)^−ρ
    attraction = within * (Cell(best - shift) - rho * nests(within).log()).exp()
    return against_outside_good(attraction, shift, market)
