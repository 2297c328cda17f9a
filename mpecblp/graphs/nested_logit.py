"""Nested logit choice probabilities."""

from dataclasses import dataclass

import numpy as np

from mpecblp.graphs.cells import ONE, Cell, Nests, Pool
from mpecblp.graphs.logit import Choice, Shifted, against_outside_good
from mpecblp.graphs.matrix import Matrix, total

_TINY = 1e-290  # stands for the probability of a nest that is empty or never chosen
_FAR_BELOW = 1e300  # takes the products of other nests out of a maximum


@dataclass(frozen=True)
class NestedChoice(Choice):
    rho: Matrix  # J × 1
    nests: Matrix  # J × H

    def shifted(self, shift: Matrix, w: Matrix) -> Shifted:
        p, outside, nests = self.probabilities.value, self.outside.value, self.nests
        factor = (shift / (-self.rho + 1.0)).exp()
        rho = (nests.T @ self.rho) / nests.column_sums().T.at_least(1.0)  # by nest
        before, after = (nests.T @ p).at_least(_TINY), ((nests * factor).T @ p).at_least(_TINY)
        crowding = ((before / after).log() * rho).exp()
        scale = (outside + (after * crowding).column_sums()).reciprocal()
        shares = factor * ((p @ (crowding * (w * scale)).T) * nests).row_sums()
        return Shifted(p * ((nests * factor) @ (crowding * scale)), outside * scale, shares)


def nested_logit(utility: Cell, rho: Cell, nests: Nests, market: Pool) -> Choice:
    """P_ji = P(j | nest) · P(nest), with V_hi = (1 − ρ_h) log Σ_{k in h} exp(V_ki / (1 − ρ_h))."""
    # Each nest is shifted by its own best utility: 1 / (1 − ρ) magnifies the gaps between nests.
    maxima = [(utility.value + (h.value - 1.0) * _FAR_BELOW).column_maxima() for h in nests.members]
    by_nest = total(
        row * unit[:, None] for row, unit in zip(maxima, np.eye(len(maxima)), strict=True)
    )
    best, shift = nests.factors[0] @ by_nest, by_nest.column_maxima().at_least(0.0)
    scaled = (utility - Cell(best)) * (ONE - rho).reciprocal()
    kernel = scaled.value.exp()
    sums = nests.factors[0].T @ kernel
    each = Cell(kernel, lambda _: [(scaled, within)])  # only its derivative is used
    log_sum = Cell(nests.factors[0] @ sums.at_least(_TINY).log(), lambda _: [(each, nests)])
    log_within = scaled - log_sum
    share = kernel * (nests.factors[0] @ sums.at_least(_TINY).reciprocal())
    within: Cell = Cell(share, lambda q: [(log_within, q)])
    # log[exp V_h · P(j | h)] = best + scaled_j − ρ log Σ exp(scaled)
    index = Cell(best) + scaled - rho * log_sum
    choice = against_outside_good(index, (index.value - shift).exp(), shift, market)
    return NestedChoice(
        choice.probabilities, choice.outside, choice.inclusive_value, rho.value, nests.factors[0]
    )
