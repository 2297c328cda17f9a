"""A large market's Jacobian of the pricing conditions, held without a J × J array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.analysis.krylov import gmres
from mpecblp.arrays import Array, Indices
from mpecblp.economics.demand import DemandGraph, InPrices
from mpecblp.graphs.graph import Values
from mpecblp.memory import require_memory

DENSE = 200  # up to this many products, the J × J matrix is quicker
_NUMBERS = 12_000_000  # that one run of the graph may return


def solve_dense(matrix: Array, sides: Array) -> Array:
    """Each row has the size of its share, and pivoting by that would lose the small products."""
    scale = np.abs(matrix) @ np.ones((matrix.shape[-1], 1))
    scale[scale == 0] = 1.0
    return np.linalg.solve(matrix / scale, sides / scale)


@dataclass(frozen=True)
class _Side:
    """Some rows of a J × I factor, whose others are zero, and the same rows of its groups."""

    rows: Indices
    cells: Array
    groups: Array

    @staticmethod
    def trimmed(cells: Array, groups: Array) -> _Side:
        """Most factors of a nested model are zero outside one nest, and many are zero in all."""
        if cells[:, 0].all():
            return _Side(np.arange(len(cells)), cells, groups)
        rows = np.flatnonzero(cells.any(axis=1))
        return _Side(rows, cells[rows], groups[rows])

    @staticmethod
    def joined(parts: Sequence[_Side]) -> _Side:
        """Of all agents, from those of some."""
        if len(parts) == 1:
            return parts[0]
        rows, first = np.unique(np.concatenate([p.rows for p in parts]), return_index=True)
        edges = np.cumsum([0, *(part.cells.shape[1] for part in parts)])
        cells = np.zeros((len(rows), edges[-1]))
        for part, start, stop in zip(parts, edges, edges[1:], strict=False):
            cells[np.searchsorted(rows, part.rows), start:stop] = part.cells
        return _Side(rows, cells, np.vstack([part.groups for part in parts])[first])

    def among(self, places: Indices, groups: Indices) -> _Side:
        """`places` has each row's new number, or −1."""
        stay = np.flatnonzero(places[self.rows] >= 0)
        stay = stay[np.argsort(places[self.rows[stay]])]
        return _Side(places[self.rows[stay]], self.cells[stay], self.groups[stay][:, groups])

    def placed(self, places: Indices, agents: int) -> _Side:
        """At these rows of a larger matrix, in ascending order, and with that many agents."""
        missing = agents - self.cells.shape[1]
        cells = np.pad(self.cells, ((0, 0), (0, missing))) if missing else self.cells
        return _Side(places[self.rows], cells, self.groups)

    def group(self, g: int) -> _Side:
        stay = np.flatnonzero(self.groups[:, g])
        return _Side(self.rows[stay], self.cells[stay], self.groups[stay, g, None])

    def squares(self, scales: Array) -> Array:
        """For each row of `scales`, and by agent: Σ_j scale_j · cell_ji² · |groups_j|²."""
        return (scales[:, self.rows] * (self.groups**2).sum(axis=1)) @ self.cells**2

    def has(self, places: Indices) -> Array:
        return np.abs(self.groups).T @ (places[self.rows] >= 0)


@dataclass(frozen=True)
class Factored:
    """diag(`diagonal`) + Σ (A·B′) ∘ (L·diag(`weights`)·R′), over `terms` of (L, A) and (R, B)."""

    diagonal: Array
    weights: Array
    terms: list[tuple[_Side, _Side]]

    @staticmethod
    def of(graph: DemandGraph, values: Values, of: InPrices | None) -> tuple[list[Factored], Array]:
        """One for each market, and the T × J shares. Both are sums over some agents at a time."""
        groups, (markets, products, _) = graph.pricing_factors(of), values["x"].shape
        nodes, weights = [node for group in groups for node in group], values["weights"][:, 0]
        width = max(_NUMBERS // (2 * len(groups) * markets * products), 1)
        sums = np.zeros((2, markets, products))
        parts: list[list[list[_Side]]] = [[[] for _ in groups[1:] * 2] for _ in weights]
        for first in range(0, weights.shape[1], width):
            found = iter(graph.run(graph.of_agents(values, slice(first, first + width)), *nodes))
            by_row, *terms = ([next(found) for _ in group] for group in groups)
            sums, ones = sums + np.array(by_row)[..., 0], [np.ones((markets, products, 1))] * 2
            sides = [(term[k], (term[2:] or ones)[k]) for term in terms for k in (0, 1)]
            for t, market in enumerate(parts):
                for side, (cells, members) in zip(market, sides, strict=True):
                    side.append(_Side.trimmed(cells[t], members[t]))
        diagonals, shares = sums
        return list(map(Factored, diagonals, weights, map(_terms, parts))), shares

    def among(self, rows: Indices) -> Factored:
        """These rows and columns, without the groups that none of them is in."""
        if np.array_equal(rows, np.arange(len(self.diagonal))):
            return self
        places, terms = np.full(len(self.diagonal), -1), []
        places[rows] = np.arange(len(rows))
        for left, right in self.terms:
            if len(used := np.flatnonzero(left.has(places) * right.has(places))):
                terms.append((left.among(places, used), right.among(places, used)))
        return Factored(self.diagonal[rows], self.weights, terms)

    def scaled(self, factors: Array) -> Factored:
        """With each row times its factor."""
        terms = [
            (_Side(left.rows, left.cells, left.groups * factors[left.rows, None]), right)
            for left, right in self.terms
        ]
        return Factored(self.diagonal * factors, self.weights, terms)

    def plus_diagonal(self, values: Array) -> Factored:
        return Factored(self.diagonal + values, self.weights, self.terms)

    def plus(self, other: Factored, places: Indices) -> Factored:
        """With another of the same agents added at some rows and columns, in ascending order."""
        weights = max(self.weights, other.weights, key=len)  # one may have weightless padding
        diagonal = self.diagonal.copy()
        diagonal[places] += other.diagonal
        terms = [
            (left.placed(rows, len(weights)), right.placed(rows, len(weights)))
            for each, rows in ((self, np.arange(len(diagonal))), (other, places))
            for left, right in each.terms
        ]
        return Factored(diagonal, weights, terms)

    def transposed(self) -> Factored:
        return Factored(self.diagonal, self.weights, [term[::-1] for term in self.terms])

    def times(self, x: Array) -> Array:
        found = self.diagonal * x
        for left, right in self.terms:
            pooled = ((right.groups.T * x[right.rows]) @ right.cells) * self.weights
            found[left.rows] += np.einsum("jg,jg->j", left.groups, left.cells @ pooled.T)
        return found

    def _split(self) -> Factored:
        """With a term for each of a few large groups, since a product with one vector is quick."""
        terms = []
        for left, right in self.terms:
            count, size = left.groups.shape[1], len(left.rows)
            if 1 < count < size / 50 and np.count_nonzero(left.groups) <= 2 * size:
                terms += [(left.group(g), right.group(g)) for g in range(count)]
            else:
                terms.append((left, right))
        return Factored(self.diagonal, self.weights, terms)

    def norm_bounds(self, scales: Array) -> Array:
        """For each row c of `scales`, a bound on the norm of diag(√c) · Σ terms · diag(√c)."""
        norms = (
            np.sqrt(left.squares(scales) * right.squares(scales)) for left, right in self.terms
        )
        return sum((norm @ np.abs(self.weights) for norm in norms), np.zeros(len(scales)))

    def dense(self) -> Array:
        size = len(self.diagonal)
        subject = f"The pricing conditions of {size:,} products defeat iteration, and their matrix"
        require_memory(4 * size**2, subject, "Check that demand slopes down for all agents.")
        found = np.diag(self.diagonal)
        for left, right in self.terms:
            part = (left.cells * self.weights) @ right.cells.T
            if left.groups.shape[1] > 1 or (left.groups != 1).any() or (right.groups != 1).any():
                part *= left.groups @ right.groups.T
            found[... if part.shape == found.shape else np.ix_(left.rows, right.rows)] += part
        return found

    def solve(self, side: Array) -> Array:
        """By iteration if its result is verified, or else directly. Raises `LinAlgError`."""
        split = self._split()
        with np.errstate(all="ignore"):
            found = gmres(lambda x: split.times(x) / self.diagonal, side / self.diagonal)
        return solve_dense(self.dense(), side[:, None])[:, 0] if found is None else found


def solve_among(jacobian: Array | Factored, free: Indices, sides: Array) -> Array:
    """The system of the `free` rows and columns, for each column of `sides`. NaN if singular."""
    try:
        if isinstance(jacobian, Factored):
            block = jacobian.among(free)
            return np.column_stack([block.solve(side) for side in sides.T])
        return solve_dense(jacobian[np.ix_(free, free)], sides)
    except np.linalg.LinAlgError:
        return np.full(sides.shape, np.nan)


def _terms(parts: list[list[_Side]]) -> list[tuple[_Side, _Side]]:
    """Empties `parts`, which has each term's left and right in turn, so as to free them."""
    found = []
    while parts:
        right, left = parts.pop(), parts.pop()
        if all(any(len(part.rows) for part in side) for side in (left, right)):
            found.append((_Side.joined(left), _Side.joined(right)))
    return found
