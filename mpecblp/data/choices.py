"""Every agent's probabilities of a first and a second choice, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.demand import DemandGraph
from mpecblp.economics.remainders import Removal
from mpecblp.graphs.graph import Values
from mpecblp.memory import require_memory


def _require_pairs(first: Array) -> None:
    markets, choices, _ = first.shape
    subject = f"Following second choices among {choices - 1:,} products"
    require_memory(3 * markets * choices**2, subject, "Use smaller markets.")


@dataclass(frozen=True)
class Joint:
    """For T markets with C choices, of which the outside good is the first, and I agents.

    P(j, k) = Σ weight_j · mask_jk · P_k over the `regions`, so it needs no C × C × I array.
    """

    first: Array  # T × C × I
    regions: list[tuple[Array, Array]]  # T × C × I and T × C × C

    @staticmethod
    def of(graph: DemandGraph, values: Values, removal: Removal | None) -> Joint:
        """Without a `removal`, just the first choices."""
        outside, inside = graph.run(values, graph.probabilities(True), graph.probabilities(False))
        first, regions = np.concatenate([outside, inside], axis=1), list[tuple[Array, Array]]()
        if removal is None:
            return Joint(first, regions)
        _require_pairs(first)
        for r, (region, _) in enumerate(graph.second_choices(removal)):
            weight, mask = np.zeros(first.shape), np.zeros((*first.shape[:2], first.shape[1]))
            nodes = graph.second_weight(removal, r), graph.second_mask(removal, r)
            weight[:, 1:], mask[:, 1:, 1:] = graph.run(values, *nodes)
            if region.has_outside:
                weight[:, 0] = outside[:, 0] / np.maximum(inside.sum(axis=1), 1e-300)
                mask[:, 0, 1:] = mask[:, 1:, 0] = 1.0
            regions.append((weight, mask))
        return Joint(first, regions)

    @staticmethod
    def of_logit(shares: Array, groups: Array | None) -> Joint:
        """If all agents were alike. `shares` is T × C × 1, and `groups` T × C as codes."""
        if groups is None:
            return Joint(shares, [])
        _require_pairs(shares)
        mask = (groups[:, :, None] != groups[:, None]) * 1.0
        return Joint(shares, [(shares / (mask @ shares), mask)])

    def over_second(self, values: Array, between: Array | float) -> Array:
        """Σ_k P(j, k) · between_jk · values_k, T × C × I."""
        weighed = values * self.first
        return sum((w * ((mask * between) @ weighed) for w, mask in self.regions), np.zeros(()))

    def table(self, weights: Array, values: Array | float = 1.0) -> Array:
        """T × C × C: Σ_i weights_ji · P(j, k) · values_ki. Each is T × (C or 1) × I."""
        weighed = (values * self.first).mT
        if weighed.shape[1] == 1:  # all agents choose alike
            weights = weights.sum(axis=2, keepdims=True)
        parts = (mask * ((w * weights) @ weighed) for w, mask in self.regions)
        return sum(parts, np.zeros(()))
