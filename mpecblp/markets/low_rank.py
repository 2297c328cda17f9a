"""Solve with a large market's Jacobian, which is diagonal plus low rank, without forming it.

Terms under a mask, such as sums within nests or firms, leave the products in separate groups. Each
group is solved alone, and the terms of the whole market follow by Woodbury's identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.graphs.graph import Values
from mpecblp.markets.form import Form
from mpecblp.solvers.linalg import Factor, Inverse, inverses


@dataclass(frozen=True)
class Term:
    """(left · right′) ∘ (weights · members′), or without them left · right′. Rows are products."""

    left: Array
    right: Array
    weights: Array | None = None
    members: Array | None = None


class _Woodbury:
    """base + left · right′."""

    def __init__(self, base: Factor, left: Array, right: Array) -> None:
        self._base, self._left, self._right = base, base.solve(left), right
        self._core = Inverse(inverses(np.eye(left.shape[1]) + right.T @ self._left))

    def solve(self, x: Array, transposed: bool = False) -> Array:
        if transposed:
            return self._base.solve(
                x - self._right @ self._core.solve(self._left.T @ x, True), True
            )
        y = self._base.solve(x)
        return y - self._left @ self._core.solve(self._right.T @ y)


@dataclass(frozen=True)
class _Separate:
    """Block diagonal, once its rows are sorted."""

    parts: Sequence[tuple[Indices, Factor]]

    def solve(self, x: Array, transposed: bool = False) -> Array:
        found = np.empty(x.shape)
        for rows, factor in self.parts:
            found[rows] = factor.solve(x[rows], transposed)
        return found


@dataclass(frozen=True)
class _Each:
    """A factor for each market of a stack."""

    factors: Sequence[Factor]

    def solve(self, x: Array, transposed: bool = False) -> Array:
        return np.stack(
            [f.solve(side, transposed) for f, side in zip(self.factors, x, strict=True)]
        )


def _groups(masks: Sequence[tuple[Array, Array]]) -> list[Indices]:
    """The sets of products that the masks connect."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = sparse.hstack([sparse.csr_array((u != 0) | (v != 0)) for u, v in masks])
    graph = sparse.block_array([[None, links], [links.T, None]])
    codes = connected_components(graph, directed=False)[1][: links.shape[0]]
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _within(diagonal: Array, terms: Sequence[Term], rows: Indices) -> Factor:
    """One group, written out if it is smaller than its rank."""
    lefts, rights = [np.empty((len(rows), 0))], [np.empty((len(rows), 0))]
    for term in terms:
        assert term.weights is not None
        assert term.members is not None
        left, right, u, v = (
            term.left[rows],
            term.right[rows],
            term.weights[rows],
            term.members[rows],
        )
        for g in np.flatnonzero(u[left.any(axis=1)].any(axis=0) & v[right.any(axis=1)].any(axis=0)):
            lefts.append(left * u[:, [g]])
            rights.append(right * v[:, [g]])
    left, right = np.hstack(lefts), np.hstack(rights)
    if len(rows) <= left.shape[1]:
        return Inverse(inverses(np.diag(diagonal[rows, 0]) + left @ right.T))
    return _Woodbury(Inverse(1 / diagonal[rows]), left, right)


def _one(diagonal: Array, terms: Sequence[Term]) -> Factor:
    """Of diag(`diagonal`) plus the terms. Its solutions are NaN if it is singular."""
    found: Factor = Inverse(1 / diagonal)
    if masked := [term for term in terms if term.members is not None]:
        masks = [
            (t.weights, t.members)
            for t in masked
            if t.weights is not None and t.members is not None
        ]
        found = _Separate([(rows, _within(diagonal, masked, rows)) for rows in _groups(masks)])
    if whole := [term for term in terms if term.members is None]:
        found = _Woodbury(
            found, np.hstack([t.left for t in whole]), np.hstack([t.right for t in whole])
        )
    return found


def low_rank_factor(form: Form, values: Values, a: int, extra: Array | float = 0.0) -> Factor:
    """Of ∂c_a/∂y_a in each market, with `extra` added to its diagonal."""
    nodes = form.own_factors(a)
    arrays = iter(form.run(values, *(item for term in nodes for item in term)))
    (diagonal,), *terms = ([next(arrays) for _ in term] for term in nodes)
    by_market = enumerate(diagonal + extra)
    return _Each([_one(d, [Term(*(x[t] for x in term)) for term in terms]) for t, d in by_market])
