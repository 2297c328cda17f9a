"""The covariance of scored moments as a bilinear form C(d, e) in their scores, so S = C(e, e).

Scores are blocks × rows × columns, and vectors of moments are M × columns. Columns broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.dependence import Grouping
from mpecblp.economics.moments import Scores
from mpecblp.economics.scores import ScoreForm, Support, common_counts
from mpecblp.estimators.weighting import score_covariance


class Spread(ABC):
    """Of the blocks that have these `forms`."""

    def __init__(self, forms: Sequence[ScoreForm], groups: Grouping, center: bool) -> None:
        self.z = [form.z for form in forms]
        self.supports = [form.support or Support.whole(len(form.z)) for form in forms]
        self._kind = groups.kind
        self._clusters = groups.codes
        self._center = center
        self._edges = np.cumsum([each.shape[1] for each in self.z])[:-1]

    def matrix(self, e: Array) -> Array:
        """C(e, e), for one column."""
        scores = list(map(Scores, self.z, e[..., 0], self.supports))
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
        if not self._center:
            return e
        return np.array([rows.centred(own) for rows, own in zip(self.supports, e, strict=True)])

    def _between(self, d: Array, e: Array) -> Array:
        """Blocks × blocks × 1 × columns: the mean products, over the rows that both have."""
        sums = (d[:, None] * e).sum(axis=2, keepdims=True)
        return np.asarray(sums / common_counts(self.supports)[..., None, None])

    def matrix(self, e: Array) -> Array:
        return super().matrix(self._net(e))

    def times(self, d: Array, e: Array, a: Array) -> Array:
        between = self._between(self._net(d), self._net(e))
        return self._summed((between * self._fitted(a)).sum(axis=1))

    def pull(self, a: Array, e: Array, b: Array) -> Array:
        between = self._between(self._fitted(a), self._fitted(b))
        return self._net((between * self._net(e)).sum(axis=1))


class Residual(Homoskedastic):
    """With the variance that the instruments leave, as in Anderson and Rubin's test."""

    def _net(self, e: Array) -> Array:
        return e - self._fitted(self._summed(e))


def spread_of(forms: Sequence[ScoreForm], groups: Grouping, center: bool) -> Spread:
    return (Homoskedastic if groups.kind == "unadjusted" else Pooled)(forms, groups, center)
