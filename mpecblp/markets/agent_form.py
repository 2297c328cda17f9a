"""The logit share equations with one unknown an agent, for markets with many products.

Given each agent's inclusive value u_i, the shares can be inverted in closed form:

    δ_j(u, θ) = log S_j − log Σ_i w_i exp(μ_ji − u_i)

This holds for the outside good too, with μ₀ = 0. What remains is that each agent's probabilities
P_ji = exp(δ_j + μ_ji − u_i) sum to one, and that δ₀ = 0. The blocks are I × I and the work is
linear in J.
"""

from functools import cached_property

from mpecblp.graphs.block import Block
from mpecblp.graphs.graph import node
from mpecblp.graphs.matrix import Matrix
from mpecblp.markets.form import Form


class AgentForm(Form):
    """log t_i = δ₀, where t_i = P₀_i + Σ_j P_ji. Below, P = diag(S)·F and ∂δ/∂u = FΩ.

    The weighted mean of t is one by construction, so these I equations hold only at t = 1.
    """

    axis = "I"
    anchors = ("ratios", "mean_utility")

    @property
    def unknowns(self) -> tuple[str, ...]:
        return ("inclusive_value",)

    @cached_property
    def _u(self) -> Matrix:
        return self.input("inclusive_value", "I1")

    @cached_property
    def _share(self) -> Matrix:
        return self.input("share", "J1")

    @cached_property
    def _inverted(self) -> tuple[Matrix, Matrix]:
        """F (J × I) and δ."""
        index = self.x @ self.tastes.b - self._u.T
        shift = index.row_maxima()
        kernel = (index - shift).exp()
        scale = (kernel @ self.w.T).reciprocal()
        delta = (self._share * scale).log() - shift
        return self.keep("ratios", kernel * scale), self.keep("mean_utility", delta)

    @property
    def _f(self) -> Matrix:
        return self._inverted[0]

    @cached_property
    def _outside(self) -> tuple[Matrix, Matrix]:
        """F₀ (I × 1) and exp δ₀."""
        kernel = (-self._u).exp()
        scale = (self.w @ kernel).reciprocal()
        return kernel * scale, self.input("outside_share", "11") * scale

    @cached_property
    def _p_outside(self) -> Matrix:
        return self._outside[0] * self.input("outside_share", "11")

    @cached_property
    def _inside(self) -> Matrix:
        return self.keep("inside", self._f.T @ self._share)

    @cached_property
    def _t(self) -> Matrix:
        return self._p_outside + self._inside

    @cached_property
    def _e(self) -> Matrix:
        """−∂δ/∂θ."""
        return (self._f @ (self.tastes.v * self.w).T) * self.tastes.columns_by_parameter(self.x)

    def _unbalanced(self, outside: Matrix, inside: Matrix, odds: bool) -> Matrix:
        if not odds:
            return (outside + inside).log()
        return (outside + inside * ((self.w @ outside) / self.input("outside_share", "11"))).log()

    @node
    def residual(self, a: int) -> Matrix:
        return self._unbalanced((-self._u).exp(), self._inside, True)

    @cached_property
    def _shifted(self) -> tuple[Matrix, Matrix]:
        """The factors by agent and by product that move F."""
        factor = (-self.input("shift", "I1")).exp()
        return factor, (self._f @ (factor * self.w.T)).reciprocal()

    @node
    def nearby_residual(self, odds: bool) -> Matrix:
        factor, scale = self._shifted
        inside = self._f.T @ (self._share * scale)
        return self._unbalanced(factor * (-self._u).exp(), factor * inside, odds)

    @node
    def nearby(self, name: str) -> Matrix:
        factor, scale = self._shifted
        return self._f * factor.T * scale if name == "ratios" else self._inverted[1] + scale.log()

    @node
    def outcome(self, e: int) -> Matrix:
        return self._inverted[1]

    @node
    def damping(self) -> Matrix:
        return Matrix.of(-1.0)

    @cached_property
    def _log_jacobian(self) -> Matrix:
        """Of log t."""
        cross = self._f.T.gram(self._share.T) + self._p_outside * self._outside[0].T
        return self.keep("log_jacobian0", (cross * self.w).plus_diagonal(-self._t) / self._t)

    def logarithms(self) -> list[tuple[Matrix, Matrix, Matrix]]:
        return [(self.multiplier(0), self._log_jacobian, self.jacobian_theta(0))]

    @node
    def own_jacobian(self, a: int) -> Matrix:
        return self._log_jacobian - self._outside[0].T * self.w

    @node
    def jacobian_theta(self, a: int) -> Matrix:
        mean_x = self.tastes.columns_by_parameter(self._f.T @ (self.x * self._share))
        return (mean_x * self.tastes.v.T - self._f.T @ (self._e * self._share)) / self._t

    def outcome_left(self, e: int, b: int, z: Matrix) -> Matrix:
        return (z.T @ self._f) * self.w

    def outcome_theta(self, e: int) -> Matrix:
        return -self._e

    @node
    def outcome_tangent(self, e: int) -> Matrix:
        return self._f @ (self.tangent(0) * self.w.T) - self._e

    # With a = λ/t and pulls m, the Hessian is Σ_ji G_ji (d log P_ji)², where
    # G_ji = a_i P_ji − (m_j + Σ_i a_i P_ji) F_ji w_i. The rows of G sum to −m. The outside good
    # has a row too, with the pull −Σλ and no characteristics.
    @cached_property
    def _a(self) -> Matrix:
        return self.multiplier(0) / self._t

    @cached_property
    def _g(self) -> Matrix:
        by_product = self.pull(0) + (self._f @ self._a) * self._share
        return self._f * (self._share * self._a.T - by_product * self.w)

    @cached_property
    def _g_theta(self) -> Matrix:
        return (self._g @ self.tastes.v.T) * self.tastes.columns_by_parameter(self.x)

    def bend(self, a: int, b: int) -> Block:
        pull_outside = -self.multiplier(0).column_sums()
        by_outside = pull_outside + self._a.T @ self._p_outside
        g_outside = self._a * self._p_outside - by_outside * self._outside[0] * self.w.T
        rows = [(self._f, self._g, self.pull(0)), (self._outside[0].T, g_outside.T, pull_outside)]
        halves = [((f * self.w * (pull * -0.5) - g).T, (f * self.w).T) for f, g, pull in rows]
        return Block(g_outside + self._g.column_sums().T, symmetric=halves)

    def bend_theta(self, a: int) -> Matrix:
        through_delta = (self._f.T @ (self._g_theta + self._e * self.pull(0))) * self.w.T
        mean_x = self.tastes.columns_by_parameter(self._g.T @ self.x)
        return through_delta - mean_x * self.tastes.v.T + self._g.T @ self._e

    def bend_corner(self) -> Matrix:
        direct = self.tastes.second_order(
            lambda k: (self.x * self.x.column(k)).T @ self._g,
            self.x.T @ self._g,
            self.tastes.v,
            1.0,
        )
        cross = self._g_theta.T @ self._e
        return direct - cross - cross.T - self._e.T @ (self._e * self.pull(0))
