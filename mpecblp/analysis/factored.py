"""A large market's Jacobian of the pricing conditions, held without a J × J array."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpecblp.analysis.krylov import gmres
from mpecblp.arrays import Array, Indices
from mpecblp.economics.demand import DemandGraph, InPrices
from mpecblp.graphs.graph import Values
from mpecblp.memory import require_memory

DENSE = 200  # up to this many products, the J × J matrix is quicker


@dataclass(frozen=True)
class Factored:
    """diag(`diagonal`) + Σ (A·B′) ∘ (L·diag(`weights`)·R′), over `terms` (L, R, A, B)."""

    diagonal: Array
    weights: Array
    terms: list[tuple[Array, Array, Array, Array]]

    @staticmethod
    def of(graph: DemandGraph, values: Values, of: InPrices | None) -> list[Factored]:
        """One for each market."""
        groups = graph.pricing_factors(of)
        found = iter(graph.run(values, *(node for group in groups for node in group)))
        (diagonal,), *terms = ([next(found) for _ in group] for group in groups)
        ones = np.ones(diagonal.shape)
        whole = [(*term, ones, ones)[:4] for term in terms]
        return [
            Factored(diagonal[t, :, 0], w[0], [(x[t], y[t], a[t], b[t]) for x, y, a, b in whole])
            for t, w in enumerate(values["weights"])
        ]

    def among(self, rows: Indices) -> Factored:
        """These rows and columns, without the groups that none of them is in."""
        if len(rows) == len(self.diagonal):
            return self
        terms = []
        for left, right, a, b in self.terms:
            a, b = a[rows], b[rows]
            used = a.any(axis=0) & b.any(axis=0)
            terms.append((left[rows], right[rows], a[:, used], b[:, used]))
        return Factored(self.diagonal[rows], self.weights, terms)

    def transposed(self) -> Factored:
        return Factored(self.diagonal, self.weights, [(y, x, b, a) for x, y, a, b in self.terms])

    def times(self, x: Array) -> Array:
        found = self.diagonal * x
        for left, right, a, b in self.terms:
            pooled = ((b.T * x) @ right) * self.weights
            found += np.einsum("jg,jg->j", a, left @ pooled.T)
        return found

    def dense(self) -> Array:
        size = len(self.diagonal)
        subject = f"The pricing conditions of {size:,} products defeat iteration, and their matrix"
        require_memory(4 * size**2, subject, "Check that demand slopes down for all agents.")
        found = np.diag(self.diagonal)
        for left, right, a, b in self.terms:
            found += ((left * self.weights) @ right.T) * (a @ b.T)
        return found

    def solve(self, side: Array) -> Array:
        """By iteration if its result is verified, or else directly. Raises `LinAlgError`."""
        with np.errstate(all="ignore"):
            found = gmres(lambda x: self.times(x) / self.diagonal, side / self.diagonal)
        return np.linalg.solve(self.dense(), side) if found is None else found
