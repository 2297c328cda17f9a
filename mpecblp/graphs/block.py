"""A square block of a Jacobian or Hessian, kept as diagonal plus low rank until it is needed."""

from __future__ import annotations

from dataclasses import dataclass, field

from mpecblp.graphs.cells import Derivative, Pool
from mpecblp.graphs.matrix import Matrix, total


@dataclass(frozen=True)
class Block:
    """diag(`diagonal`) + Σ mask∘(left · right′) + Σ (left · right′ + right · left′).

    The first sum is over `products` (left, right, and the pool whose mask it is), the second
    over `symmetric`.
    """

    diagonal: Matrix | None
    products: list[tuple[Matrix, Matrix, Pool]] = field(default_factory=list)
    symmetric: list[tuple[Matrix, Matrix]] = field(default_factory=list)

    @staticmethod
    def over_agents(derivative: Derivative, w: Matrix, shape: tuple[int, int]) -> Block:
        """The weighted sum of the agents' Jacobians."""
        diagonal = derivative.diagonal
        return Block(
            None if diagonal is None else diagonal.value.spread(*shape) @ w.T,
            [
                ((left.value * w).spread(*shape), right.value.spread(*shape), pool)
                for (right, pool), left in derivative.terms.items()
            ],
        )

    def matrix(self) -> Matrix:
        """The block written out; just its diagonal, as a column, if it has nothing else."""
        parts = [
            left @ right.T if pool.mask is None else (left @ right.T) * pool.mask
            for left, right, pool in self.products
        ]
        for left, right in self.symmetric:
            half = left @ right.T
            parts.append(half + half.T)
        if self.diagonal is None:
            return total(parts)
        return total(parts).plus_diagonal(self.diagonal) if parts else self.diagonal

    def transposed(self) -> Block:
        products = [(right, left, pool.transposed) for left, right, pool in self.products]
        return Block(self.diagonal, products, self.symmetric)

    def times(self, b: Matrix) -> Matrix:
        """block · b, without forming the block where no mask requires it."""
        parts = [] if self.diagonal is None else [b * self.diagonal]
        for left, right, pool in self.products:
            mask = pool.mask
            parts.append(left @ (right.T @ b) if mask is None else ((left @ right.T) * mask) @ b)
        for left, right in self.symmetric:
            parts += [left @ (right.T @ b), right @ (left.T @ b)]
        return total(parts)

    def between(self, a: Matrix, b: Matrix) -> Matrix:
        """a′ · block · b, without forming the block where no mask requires it."""
        parts = [] if self.diagonal is None else [a.T @ (b * self.diagonal)]
        for left, right, pool in self.products:
            if (mask := pool.mask) is None:
                parts.append((a.T @ left) @ (b.T @ right).T)
            else:
                parts.append(a.T @ (((left @ right.T) * mask) @ b))
        for left, right in self.symmetric:
            parts += [(a.T @ left) @ (b.T @ right).T, (a.T @ right) @ (b.T @ left).T]
        return total(parts)
