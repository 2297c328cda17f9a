"""The derivatives of the plain random-coefficients logit, simplified by hand.

They equal those of `ProductForm` in fewer passes over the J × I arrays. With Ω = diag(w),
x̄ = x′P, a = λ/s, a₀ = −Σλ/s₀, Q_ji = P_ji (a_j − a′P_i − a₀P₀_i) and q = x′Q, all follow from
P and Q alone.
"""

from functools import cached_property

from mpecblp.graphs.block import Block
from mpecblp.graphs.matrix import Matrix
from mpecblp.markets.form import Form
from mpecblp.markets.product_form import ProductForm


class LogitForm(ProductForm):
    """The share equations without nests or supply."""

    @cached_property
    def _p(self) -> Matrix:
        return self.choice.probabilities.value

    @cached_property
    def _weighted(self) -> Matrix:
        return self.tastes.v * self.w

    @cached_property
    def _x_bar(self) -> Matrix:
        return self.keep("mean_x", self.x.T @ self._p)

    @cached_property
    def _q(self) -> Matrix:
        a = self.multiplier(0) / self.shares()
        a_outside = self.multiplier(0).column_sums() / self._outside_share
        return self._p * (a - (a.T @ self._p - self.choice.outside.value * a_outside))

    def _spread_over_theta(self, cell: Matrix, mean: Matrix) -> Matrix:
        """Σ_i w_i cell_ji v_pi (x_jp − mean_pi), J × P."""
        direct = (cell @ self._weighted.T) * self.tastes.columns_by_parameter(self.x)
        return direct - cell @ (self._weighted * self.tastes.rows_by_parameter(mean)).T

    def _share_jacobians(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        outside = -self.choice.outside.value
        return (
            (-self._p.gram(self.w)).plus_diagonal(self.shares()),  # diag(s) − PΩP′
            self._spread_over_theta(self._p, self._x_bar),
            (outside * self.w) @ self._p.T,
            outside @ (self._weighted * self.tastes.rows_by_parameter(self._x_bar)).T,
        )

    def bend(self, a: int, b: int) -> Block:
        # diag(Qw) − QΩP′ − PΩQ′
        return Block(self._q @ self.w.T, symmetric=[(self._q * -self.w, self._p)])

    def bend_theta(self, a: int) -> Matrix:
        q = self.tastes.rows_by_parameter(self.x.T @ self._q)
        return self._spread_over_theta(self._q, self._x_bar) - self._p @ (self._weighted * q).T

    def bend_corner(self) -> Matrix:
        q = self.x.T @ self._q
        direct = self.tastes.second_order(
            lambda k: (self.x * self.x.column(k)).T @ self._q, q, self._weighted, self.w
        )
        by_parameter = self.tastes.rows_by_parameter
        cross = (self._weighted * by_parameter(q)) @ (self.tastes.v * by_parameter(self._x_bar)).T
        return direct - cross - cross.T

    def bend_along(self, a: int) -> Matrix:
        return Form.bend_along(self, a)

    def reduced_hessian(self) -> Matrix:
        return Form.reduced_hessian(self)
