"""Nests within nests, to any depth, in the form of Björnerstedt and Verboven."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.economy import Choice, Market
from mpecblp.economics.nested_logit import NestedLogit, best_by_nest, through_nests
from mpecblp.economics.remainders import TINY, Beyond, Removal
from mpecblp.graphs.cells import ONE, Cell
from mpecblp.graphs.matrix import Matrix


@dataclass(frozen=True)
class NestTree(NestedLogit):
    """A nest's value is (1 − ρ) log Σ exp(value / (1 − ρ)) over its members, at every level."""

    name = "multi-level nested logit"

    def choose(self, market: Market, utility: Cell) -> Choice:
        value, within = utility.value, Matrix.of(1.0)  # of each product's nest, and P(j | nest)
        for nests, rho in zip(market.nests[::-1], market.rho[::-1], strict=True):
            member, scale = nests.factors[0], -rho.value + 1.0
            best = member @ best_by_nest(value, nests)
            kernel = within * ((value - best) / scale).exp()
            sums = member @ (member.T @ kernel)  # one or more
            value, within = best + scale * sums.log(), kernel / sums
        shift = value.column_maxima().at_least(0.0)
        return through_nests(market, utility, within * (value - shift).exp(), shift)

    from_outside = NestedLogit.from_outside

    def second_choices(self, market: Market, removal: Removal) -> list[tuple[Beyond, Cell]] | None:
        """P(j, k) = (P_k without j) − P_k, whose ratio to P_k depends on the nests they share."""
        if removal.groups is not None:
            return None
        p, pools = market.choice.probabilities, [market.everything, *market.nests]
        regions = [Beyond(p, *pair) for pair in itertools.zip_longest(pools, pools[1:])]
        # From the innermost nest out: what remains of its sum, and so of its term in the next.
        scales, remains, ratios = [ONE, *(ONE - rho for rho in market.rho)], None, []
        for n in range(len(market.nests), 0, -1):
            mass, left = pools[n](p) + TINY, regions[n](p)
            left = left if remains is None else left + remains
            power = scales[n] * scales[n - 1].reciprocal()
            shrunk = (power * ((left + TINY).log() - mass.log())).exp()
            remains = Cell(left.value.positive()) * shrunk * mass
            ratios.append(remains * (left + TINY).reciprocal())
        assert remains is not None
        top = (regions[0](p) + market.choice.outside + remains + TINY).reciprocal()
        growth = itertools.accumulate([top, *ratios[::-1]], lambda outer, inner: outer * inner)
        return [(region, ratio - ONE) for region, ratio in zip(regions, growth, strict=True)]

    def regressors(self, shares: Array, totals: Sequence[Array]) -> list[Array]:
        return [np.log(part / whole) for whole, part in itertools.pairwise([*totals, shares])]
