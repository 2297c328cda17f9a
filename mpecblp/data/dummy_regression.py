"""Least squares on the dummies of several effects, in a bounded number of steps.

The effect with most levels is taken out by its means. That leaves normal equations S·a = b in the
other effects' levels, which conjugate gradients solve in a few steps if many rows link the levels.
Where few do, as when each product overlaps only the next, they would take a step for each level;
so the equations are then factorised, and the factors precondition them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Indices

_QUICK_STEPS = 150  # before the equations are factorised
_FACTORED_STEPS = 30
_PATIENT_STEPS = 5000  # where they are too large to factorise
_ROUNDS = 4  # of solving for what the last residual still holds
_REDUCTION = 1e-9  # that one solve aims for; asking for more would chase rounding errors
_ROUNDING = 4e-16
_RIDGE = 1e-11  # makes the singular equations factorisable
_DENSE_LEVELS = 12_000
_DENSE_SPEED = 30  # operations of a dense factorisation in the time of one of a sparse one
_SPARSE_WORK = 2e11


class DummyRegression:
    """`effects` holds a code for each row, for each effect. Every code below its largest occurs."""

    def __init__(self, effects: Sequence[Indices]) -> None:
        self._largest = int(np.argmax([codes.max() for codes in effects]))
        self._first = effects[self._largest]
        self._first_counts = np.bincount(self._first)
        self._rest = [codes for k, codes in enumerate(effects) if k != self._largest]
        self._edges = np.cumsum([0, *(codes.max() + 1 for codes in self._rest)])
        if self._rest:
            self._build_equations()

    def _build_equations(self) -> None:
        from scipy import sparse

        rows = np.arange(len(self._first))
        first, *rest = (
            sparse.csr_array((np.ones(len(rows)), (rows, codes)))
            for codes in (self._first, *self._rest)
        )
        self._dummies = sparse.hstack(rest, format="csr")
        self._own = (self._dummies.T @ self._dummies).tocsr()
        self._cross = (first.T @ self._dummies).tocsr()
        self._counts = self._own.diagonal()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factored"}

    def fit(self, column: Array) -> tuple[list[Array], Array]:
        """Each effect's coefficients, and the residual. The caller checks that it is orthogonal."""
        residual, floor = np.array(column, dtype=float), _ROUNDING * np.linalg.norm(column)
        first, rest = self._take_means(residual), np.zeros(self._edges[-1])
        for _ in range(_ROUNDS if self._rest else 0):
            sums = self._dummies.T @ residual
            if not self._size(sums) > 10 * floor:
                break
            step, solved = self._solve(sums, max(floor, _REDUCTION * self._size(sums)))
            rest += step
            residual -= self._dummies @ step
            first += self._take_means(residual)
            if not solved:
                break
        first += self._take_means(residual)  # a large mean leaves a rounding error the first time
        coefficients = np.split(rest, self._edges[1:])[:-1]
        coefficients.insert(self._largest, first)
        return coefficients, residual

    def _take_means(self, residual: Array) -> Array:
        means = np.bincount(self._first, residual) / self._first_counts
        residual -= means[self._first]
        return means

    def _size(self, sums: Array) -> float:
        """The length of the part of a column that these sums by level would explain."""
        return float(np.sqrt(sums**2 @ (1 / self._counts)))

    def _solve(self, sums: Array, goal: float) -> tuple[Array, bool]:
        def by_counts(left: Array) -> Array:
            return left / self._counts

        step, solved = self._conjugate_gradients(sums, goal, by_counts, _QUICK_STEPS)
        if solved:
            return step, True
        if self._factored is None:
            return self._conjugate_gradients(sums, goal, by_counts, _PATIENT_STEPS)
        return self._conjugate_gradients(sums, goal, self._factored, _FACTORED_STEPS)[0], True

    def _conjugate_gradients(
        self, sums: Array, goal: float, precondition: Callable[[Array], Array], steps: int
    ) -> tuple[Array, bool]:
        """The best iterate, and whether it met the goal.

        SciPy's returns its last iterate, which on singular equations can be far from the best.
        """
        x, left = np.zeros(len(sums)), sums
        best, least = x, self._size(sums)
        direction, product = x, 1.0
        for _ in range(steps):
            guess = precondition(left)
            before, product = product, float(left @ guess)
            direction = guess + product / before * direction
            means = self._cross @ direction / self._first_counts
            change = self._own @ direction - self._cross.T @ means
            curvature = float(direction @ change)
            if not (product > 0 and curvature > 1e-14 * (direction**2 @ self._counts)):
                return best, True  # only rounding is left, which lies in the null space
            x, left = x + product / curvature * direction, left - product / curvature * change
            if (size := self._size(left)) < least:
                best, least = x, size
            if least <= goal:
                return best, True
        return best, False

    @cached_property
    def _factored(self) -> Callable[[Array], Array] | None:
        """A solve with S plus a small ridge, or None if its factors might take too long."""
        from scipy import linalg, sparse
        from scipy.sparse.linalg import splu

        own = self._own + sparse.diags_array(_RIDGE * self._counts)
        first = sparse.diags_array(self._first_counts.astype(float))
        whole = sparse.block_array([[first, self._cross], [self._cross.T, own]], format="csc")
        work, levels = _elimination_work(whole), len(self._counts)
        if levels <= _DENSE_LEVELS and levels**3 / 3 < _DENSE_SPEED * work:
            means = self._cross / self._first_counts[:, None]
            dense = linalg.cho_factor((own - self._cross.T @ means).toarray("F"), overwrite_a=True)
            return lambda left: linalg.cho_solve(dense, left, check_finite=False)
        if work > _SPARSE_WORK:
            return None
        factors = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        zeros = np.zeros(len(self._first_counts))
        return lambda left: factors.solve(np.concatenate([zeros, left]))[len(zeros) :]


def _elimination_work(matrix: Any) -> float:
    """The operations that factorising a symmetric matrix takes within its narrowest band."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    position = np.argsort(order)
    earliest = np.minimum.reduceat(position[matrix.indices], matrix.indptr[:-1])
    open_rows = np.cumsum(np.bincount(earliest, minlength=len(order)) - 1.0)
    return float(open_rows @ open_rows)
