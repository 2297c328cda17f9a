"""Coordinates for Σ in which its posterior is close to normal.

The data speak of Σ Σ′. In the Cholesky factor they leave a ring wherever two entries of a row
trade off, and a funnel below each small diagonal entry. The symmetric root of Σ Σ′ has neither.
It is written as softplus(S), applied to the eigenvalues of any symmetric S, with each taste in
units of its standard deviation at the mode.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.estimators.likelihood.density import Density, Evaluated

_SOFT = 0.15  # below about this root, the coordinates turn logarithmic
_TIED = 1e-6  # eigenvalues this close count as equal


class Rooted:
    """The density in q, with S in place of the logarithmic Cholesky factor.

    `columns` are the places in q of each column of Σ, from its diagonal down. `centre` is `mode`.
    """

    def __init__(self, density: Density, columns: list[Indices], mode: Array) -> None:
        self._density, size = density, len(columns)
        self._places = np.concatenate([np.arange(0), *columns])
        pairs = [(j + i, j) for j, column in enumerate(columns) for i in range(len(column))]
        self._i, self._j = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self._diagonal, self._powers = self._i == self._j, np.array([len(c) + 1 for c in columns])
        self._coupled = np.ones((size, size)) if len(pairs) > size else np.eye(size)
        entries = mode[self._places]
        factor = self._matrix(np.where(self._diagonal, np.exp(entries * self._diagonal), entries))
        self._sizes = np.linalg.norm(factor, axis=1, keepdims=True)
        vectors, roots, _ = np.linalg.svd(factor / self._sizes)
        free = roots + _SOFT * np.log(-np.expm1(-roots / _SOFT))
        self.centre, self.units = mode.copy(), density.units
        self.centre[self._places] = ((vectors * free) @ vectors.T)[self._i, self._j]
        self.units[self._places] = 0.5

    def _matrix(self, entries: Array) -> Array:
        found = np.zeros(self._coupled.shape)
        found[self._i, self._j] = entries
        return found

    def at(self, u: Array) -> Evaluated | None:
        try:
            with np.errstate(all="ignore"):
                return self._at(u) if len(self._places) else self._density.at(u)
        except np.linalg.LinAlgError:  # a root so small that Σ Σ′ is singular to rounding
            return None

    def _at(self, u: Array) -> Evaluated | None:
        free, vectors = np.linalg.eigh(self._matrix(u[self._places]))
        root, rise = _SOFT * np.logaddexp(0, free / _SOFT), 1 / (1 + np.exp(-free / _SOFT))
        square, slope = root**2, 2 * root * rise
        factor = np.linalg.cholesky((vectors * square) @ vectors.T)
        q, entries = u.copy(), (factor * self._sizes)[self._i, self._j]
        q[self._places] = np.where(self._diagonal, np.log(np.abs(entries)), entries)
        if (at := self._density.at(q)) is None:
            return None

        # The divided differences of the square are the slopes of Σ Σ′ in S, along the eigenvectors.
        gaps = free[:, None] - free
        tied = np.abs(gaps) < _TIED
        divided = np.where(tied, (slope[:, None] + slope) / 2, (square[:, None] - square) / gaps)
        counts = self._coupled + np.eye(len(free))
        volume = (counts * np.log(divided)).sum() / 2 - self._powers @ np.log(np.diag(factor))
        bend = (rise / root + (1 - rise) / _SOFT)[:, None] / 2
        by_free = (counts * np.where(tied, bend, (slope[:, None] / divided - 1) / gaps)).sum(axis=1)

        by_q = at.gradient[self._places]
        by_q[self._diagonal] = (by_q[self._diagonal] + self._powers) / entries[self._diagonal]
        inner = np.tril(factor.T @ (self._matrix(by_q) * self._sizes))
        turned = np.linalg.solve(factor, vectors)
        half = turned.T @ (inner - np.diag(np.diag(inner)) / 2) @ turned
        whole = vectors @ (divided * (half + half.T) / 2 - np.diag(by_free)) @ vectors.T
        gradient = at.gradient.copy()
        gradient[self._places] = whole[self._i, self._j] * (2 - self._diagonal)
        found = replace(at, value=at.value - float(volume), gradient=gradient)
        return found if np.isfinite(found.value + gradient.sum()) else None
