"""A block's scores by row, as a quadratic in v: ξ, then ω with supply, then the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Support:
    """The rows in which a block has scores. `count` is their number, less any means taken out."""

    rows: Mask
    count: int

    @staticmethod
    def whole(rows: int) -> "Support":
        return Support(np.ones(rows, dtype=bool), rows)

    def centred(self, scores: Array) -> Array:
        """Rows × columns, less each column's mean over these rows, and zero in the others."""
        return np.where(self.rows[:, None], scores - scores[self.rows].mean(axis=0), 0.0)


def common_counts(supports: Sequence[Support]) -> Array:
    """Blocks × blocks: the rows that two have in common. Of any two, one has all the other's."""
    counts = np.array([support.count for support in supports], dtype=float)
    return np.minimum.outer(counts, counts)


@dataclass(frozen=True)
class Picker:
    """Sparse matrices that take a part of v, with a row for each product."""

    rows: int
    equations: int
    parameters: int

    def _taking(self, columns: Indices) -> Any:
        from scipy import sparse

        shape = self.rows, self.equations * self.rows + self.parameters
        return sparse.csr_array((np.ones(self.rows), columns, np.arange(self.rows + 1)), shape)

    def errors(self, equation: int) -> Any:
        return self._taking(equation * self.rows + np.arange(self.rows))

    def parameter(self, k: int) -> Any:
        return self._taking(np.full(self.rows, self.equations * self.rows + k))


@dataclass(frozen=True)
class ScoreForm:
    """The moments are z′e, with e = linear·v + Σ (A·v)∘(B·v) + constant. v is a column."""

    z: Array
    linear: Any
    products: Sequence[tuple[Any, Any]] = ()
    constant: float = 0.0
    support: Support | None = None  # by default every row

    @property
    def _both_ways(self) -> list[tuple[Any, Any]]:
        return [*self.products, *((b, a) for a, b in self.products)]

    def values(self, v: Array) -> Array:
        parts = ((a @ v) * (b @ v) for a, b in self.products)
        return np.asarray(sum(parts, self.linear @ v + self.constant))

    def pushed(self, v: Array, changes: Array) -> Array:
        """∂e/∂v · changes."""
        parts = ((a @ v) * (b @ changes) for a, b in self._both_ways)
        return np.asarray(sum(parts, self.linear @ changes))

    def pulled(self, v: Array, weights: Array) -> Array:
        """(∂e/∂v)′ · weights."""
        return np.asarray(self.linear.T @ weights + self.bent(weights, v))

    def bent(self, weights: Array, changes: Array) -> Array | float:
        """The Hessian of weights′e, times changes."""
        return sum((a.T @ (weights * (b @ changes)) for a, b in self._both_ways), 0.0)
