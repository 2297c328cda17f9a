"""The covariance of scored moments as a bilinear form C(d, e) in their scores, so S = C(e, e).

Scores are blocks × rows × columns, and vectors of moments are M × columns. Columns broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.economics.moments import Scores
from mpecblp.estimators.weighting import score_covariance


class Spread(ABC):
    """`z` has each block's instruments."""

    def __init__(self, z: Sequence[Array], kind: str, clusters: Indices, center: bool) -> None:
        self.z, self._kind, self._clusters, self._center = z, kind, clusters, center
        self._edges = np.cumsum([each.shape[1] for each in z])[:-1]

    def matrix(self, e: Array) -> Array:
        """C(e, e), for one column."""
        scores = list(map(Scores, self.z, e[..., 0]))
        return score_covariance(scores, self._kind, self._clusters, self._center)

    def _fitted(self, a: Array) -> Array:
        return np.array([z @ own for z, own in zip(self.z, np.split(a, self._edges), strict=True)])

    def _summed(self, e: Array) -> Array:
        return np.vstack([z.T @ own for z, own in zip(self.z, e, strict=True)])

    @abstractmethod
    def times(self, d: Array, e: Array, a: Array) -> Array:
        """C(d, e)·a."""

    @abstractmethod
    def pull(self, a: Array, e: Array, b: Array) -> Array:
        """The gradient in d of a′·C(d, e)·b."""


class Pooled(Spread):
    """A sum of outer products, over rows or clusters."""

    def _weights(self, e: Array, a: Array) -> Array:
        """By row, a′ times the moments of its cluster."""
        own = (self._fitted(a) * e).sum(axis=0)
        own = own - own.mean(axis=0) * self._center
        if self._kind != "clustered":
            return own
        codes, sizes = self._clusters, np.bincount(self._clusters)
        sums = np.column_stack([np.bincount(codes, column) for column in own.T])
        return sums[codes] - sizes @ sums / len(codes) * self._center

    def times(self, d: Array, e: Array, a: Array) -> Array:
        return self._summed(d * self._weights(e, a))

    def pull(self, a: Array, e: Array, b: Array) -> Array:
        return self._fitted(a) * self._weights(e, b)


class Homoskedastic(Spread):
    def _net(self, e: Array) -> Array:
        return e - e.mean(axis=1, keepdims=True) * self._center

    def matrix(self, e: Array) -> Array:
        return super().matrix(self._net(e))

    def times(self, d: Array, e: Array, a: Array) -> Array:
        between = (self._net(d)[:, None] * self._net(e)).mean(axis=2, keepdims=True)
        return self._summed((between * self._fitted(a)).sum(axis=1))

    def pull(self, a: Array, e: Array, b: Array) -> Array:
        between = (self._fitted(a)[:, None] * self._fitted(b)).mean(axis=2, keepdims=True)
        return self._net((between * self._net(e)).sum(axis=1))


class Residual(Homoskedastic):
    """With the variance that the instruments leave, as in Anderson and Rubin's test."""

    def _net(self, e: Array) -> Array:
        return e - self._fitted(self._summed(e))


def spread_of(z: Sequence[Array], kind: str, clusters: Indices, center: bool) -> Spread:
    return (Homoskedastic if kind == "unadjusted" else Pooled)(z, kind, clusters, center)
