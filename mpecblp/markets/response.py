"""How a cell changes when each agent's coefficient on a characteristic does."""

from mpecblp.economics.tastes import Tastes
from mpecblp.graphs.cells import Derivative, Pool
from mpecblp.graphs.matrix import Matrix


class Response:
    """The derivative in utility applied to each column k of x (J × K), giving R_k (J × I).

    Only the contractions of R_k are ever needed, and most of them never form it.
    """

    def __init__(self, derivative: Derivative, x: Matrix, shape: tuple[int, int]) -> None:
        self._x, diagonal = x, derivative.diagonal
        self._diagonal = [] if diagonal is None else [diagonal.value.spread(*shape)]
        self._whole: list[tuple[Matrix, Matrix]] = []  # sums over the market: left, and x′·right
        self._grouped: list[tuple[Matrix, Matrix, Pool]] = []
        for (right, pool), left in derivative.terms.items():
            a, b = left.value.spread(*shape), right.value.spread(*shape)
            if pool.factors:
                self._grouped.append((a, b, pool))
            else:
                self._whole.append((a, x.T @ b))

    def _within_groups(self, k: int) -> list[Matrix]:
        column = self._x.column(k)
        return [a * pool.over(column * b) for a, b, pool in self._grouped]

    def by_theta(self, tastes: Tastes, weighted: Matrix, moving: list[int]) -> list[Matrix]:
        """The terms of Σ_i w_i v_pi R_k(p),ji, each J × P. `moving` lists x's nonzero columns."""
        parts = [(d @ weighted.T) * tastes.columns_by_parameter(self._x) for d in self._diagonal]
        parts += [a @ (weighted * tastes.rows_by_parameter(mean)).T for a, mean in self._whole]
        for k in moving:
            parts += [(cell @ weighted.T) * tastes.select[[k]] for cell in self._within_groups(k)]
        return parts

    def projected(self, y: Matrix, k: int) -> list[Matrix]:
        """The terms of y′R_k, each K × I."""
        parts = [(y * self._x.column(k)).T @ d for d in self._diagonal]
        parts += [(y.T @ a) * mean.T.column(k).T for a, mean in self._whole]
        return parts + [y.T @ cell for cell in self._within_groups(k)]
