"""Small dense linear algebra, and the implicit function theorem on a factored Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mpecblp.arrays import Array

_SMALL = 64  # the most rows of a block that is better inverted than factored


def whitening(cov: Array, singular: float = 1e-13) -> Array | None:
    """A matrix R with R′R = cov⁻¹, or None if that is singular, whatever the units of its rows."""
    if not len(cov) or not np.isfinite(cov).all() or not (np.diag(cov) > 0).all():
        return None
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return (vectors / np.sqrt(values)).T / scale if values[0] > singular * values[-1] else None


def null_space(rows: Array) -> Array:
    """An orthonormal basis, in columns, of the directions that change none of the rows."""
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > 1e-12] / lengths[lengths > 1e-12, None]
    _, values, vectors = np.linalg.svd(np.linalg.qr(rows, "r") if len(rows) else rows)
    return vectors[(values > 1e-8).sum() :].T


def block_diagonal(blocks: Sequence[Array]) -> Array:
    edges = np.cumsum([0, *map(len, blocks)])
    found = np.zeros((edges[-1], edges[-1]))
    for block, start, stop in zip(blocks, edges, edges[1:], strict=False):
        found[start:stop, start:stop] = block
    return found


def block_times(block: Array, x: Array, transposed: bool = False) -> Array:
    """The product with a stack of square blocks, which are columns where they are diagonal."""
    if block.shape[-1] == 1:
        return block * x
    return (block.swapaxes(-1, -2) if transposed else block) @ x


def inverses(blocks: Array) -> Array:
    """NaN for a stack with a singular block."""
    try:
        return 1 / blocks if blocks.shape[-1] == 1 else np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return np.full(blocks.shape, np.nan)


class Factor(Protocol):
    def solve(self, x: Array, transposed: bool = False) -> Array: ...


@dataclass(frozen=True)
class Inverse:
    """Of a stack of blocks that serve many solves."""

    inverse: Array

    def solve(self, x: Array, transposed: bool = False) -> Array:
        return block_times(self.inverse, x, transposed)


class LU:
    """Of a stack of large blocks. Solutions are not finite where a block is singular."""

    def __init__(self, blocks: Array) -> None:
        from scipy.linalg import lapack

        # LAPACK reads by columns, so these are the factors of the transposes.
        self._factors = [lapack.dgetrf(block.T)[:2] for block in blocks]
        self._solve = lapack.dgetrs

    def solve(self, x: Array, transposed: bool = False) -> Array:
        found = np.empty(x.shape)
        for out, factors, side in zip(found, self._factors, x, strict=True):
            out[...] = self._solve(*factors, side, trans=int(not transposed))[0]
        return found


def factored(blocks: Array, invert: Callable[[Array], Array] = inverses) -> Factor:
    """A stack of blocks, ready for several solves."""
    return Inverse(invert(blocks)) if blocks.shape[-1] <= _SMALL else LU(blocks)


class Indefinite:
    """The LDL′ factors of a symmetric matrix, given by its lower triangle, and its inertia."""

    def __init__(self, lower: Array) -> None:
        from scipy.linalg import lapack

        factors, pivots, zero = lapack.dsytrf(lower, lower=1, lwork=32 * len(lower))
        self._factors, self._solve = (factors, pivots), lapack.dsytrs
        self.singular = bool(zero) or not np.isfinite(factors).all()
        single = pivots > 0  # each 2 × 2 pivot has one eigenvalue of either sign
        self.negatives = int((np.diag(factors)[single] < 0).sum() + (~single).sum() // 2)

    def solve(self, x: Array) -> Array:
        return np.asarray(self._solve(*self._factors, x, lower=1)[0])


class SparseFactor:
    """Of one sparse matrix. Raises `RuntimeError` if it is singular."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import splu

        self._factors = splu(matrix.tocsc())

    def solve(self, x: Array, transposed: bool = False) -> Array:
        return np.asarray(self._factors.solve(x, "T" if transposed else "N"))


@dataclass(frozen=True)
class Implicit:
    """∂c/∂y for equations c(y, θ) = 0: its diagonal blocks, factored, and the blocks below."""

    own: Sequence[Factor]
    below: Mapping[tuple[int, int], Array]

    def tangents(self, by_theta: Sequence[Array]) -> list[Array]:
        """dy/dθ = −(∂c/∂y)⁻¹ ∂c/∂θ by block. Given c itself, Newton's step."""
        found: list[Array] = []
        for a, (factor, side) in enumerate(zip(self.own, by_theta, strict=True)):
            moved = (block_times(x, found[b]) for (row, b), x in self.below.items() if row == a)
            found.append(-factor.solve(sum(moved, side)))
        return found

    def multipliers(self, gradients: Sequence[Array]) -> list[Array]:
        """The λ that make f + λ′c stationary in y, given ∂f/∂y by block."""
        found: dict[int, Array] = {}
        for a in reversed(range(len(self.own))):
            later = (block_times(x, found[r], True) for (r, b), x in self.below.items() if b == a)
            found[a] = -self.own[a].solve(sum(later, gradients[a]), True)
        return [found[a] for a in range(len(found))]
