"""What MPEC and NFXP need from a market: its equations c(y, θ) = 0 and their derivatives."""

from abc import ABC, abstractmethod

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.economy import Market
from mpecblp.graphs.block import Block
from mpecblp.graphs.graph import Input, Values, node
from mpecblp.graphs.matrix import Matrix, total
from mpecblp.kernels.choice import runtime
from mpecblp.solvers.linalg import inverses


class Form(Market, ABC):
    """One way to write a market's equations.

    The unknowns y come in blocks, named by `unknowns`. Equation block a determines unknown block a
    given the earlier ones. The first compares logs of sums; the others are linear in their own
    unknown, or have a good `guess`. Outcome e is what the e-th of the economy's sums weighs.
    Second derivatives are those of the Lagrangian

        Σ_a multiplier_a′ c_a + Σ_e pull_e′ outcome_e.
    """

    axis = "J"  # the dimension of each block
    anchors: tuple[str, ...]  # the kept nodes that hold all that the `exp` gave

    @property
    @abstractmethod
    def unknowns(self) -> tuple[str, ...]: ...

    @abstractmethod
    def residual(self, a: int) -> Matrix: ...

    @abstractmethod
    def outcome(self, e: int) -> Matrix: ...

    @abstractmethod
    def damping(self) -> Matrix:
        """The contraction mapping is y ← y − damping ∘ c."""

    @abstractmethod
    def nearby_residual(self, odds: bool) -> Matrix:
        """The first residual at y + `shift`, from the `anchors` kept at y and so without an `exp`.

        With `odds` against the outside good it is `residual(0)`; without, the classic residual.
        Both have the same solution, but the odds are linear in y under plain logit and stay well
        conditioned as the outside share vanishes.
        """

    @abstractmethod
    def nearby(self, name: str) -> Matrix:
        """One of the `anchors` at y + `shift`."""

    @abstractmethod
    def logarithms(self) -> list[tuple[Matrix, Matrix, Matrix]]:
        """Each logarithm in the first block: its multipliers and its Jacobians in y and θ."""

    @abstractmethod
    def own_jacobian(self, a: int) -> Matrix:
        """∂c_a/∂y_a, as a column if it is diagonal."""

    def jacobian(self, a: int, b: int) -> Matrix | None:
        """∂c_a/∂y_b for b < a."""
        return None

    @abstractmethod
    def jacobian_theta(self, a: int) -> Matrix: ...

    def change(self, a: int) -> Matrix:
        """dc_a/dθ with the earlier blocks moving along their tangents."""
        return self.jacobian_theta(a)

    def pulled_back(self, b: int) -> Matrix | None:
        """The gradient in y_b of Σ multiplier_a′ c_a over the later blocks."""
        return None

    def own_factors(self, a: int) -> list[list[Matrix]]:
        """The nodes of ∂c_a/∂y_a as its diagonal alone, and then as each `low_rank.Term`."""
        return [[self.own_jacobian(a)]]

    @abstractmethod
    def outcome_left(self, e: int, b: int, z: Matrix) -> Matrix | None:
        """z′ · ∂outcome_e/∂y_b."""

    @abstractmethod
    def outcome_theta(self, e: int) -> Matrix | None:
        """∂outcome_e/∂θ at fixed y."""

    @abstractmethod
    def outcome_tangent(self, e: int) -> Matrix:
        """d outcome_e/dθ along the solutions, J × P."""

    @abstractmethod
    def bend(self, a: int, b: int) -> Block | None:
        """Block (a, b) of the Hessian, for a ≥ b, without the curvature of the logarithms."""

    @abstractmethod
    def bend_theta(self, a: int) -> Matrix: ...

    @abstractmethod
    def bend_corner(self) -> Matrix: ...

    def guess(self, a: int, values: Values) -> Array:
        """A later block's unknowns, from which one Newton step solves its equations."""
        return np.zeros(values[self.unknowns[0]].shape)

    def inverses(self, blocks: Array) -> Array:
        """Of a stack of Jacobians, natively where this graph runs so."""
        native = runtime(self.kernels) if blocks.shape[-1] > 1 else None
        return inverses(blocks) if native is None else native.inverses(blocks)

    def multiplier(self, a: int) -> Input:
        return self.input(f"multiplier{a}", (self.axis, "1"))

    def pull(self, e: int) -> Input:
        return self.input(f"pull{e}", "J1")

    def tangent(self, a: int) -> Input:
        """dy_a/dθ along the solutions."""
        return self.input(f"tangent{a}", (self.axis, "P"))

    def z(self, e: int) -> Input:
        """The weights of the e-th sums."""
        return self.input(f"z{e}", ("J", f"M{e}"))

    @node
    def anchor(self, name: str) -> Matrix:
        self.residual(0)  # which keeps them
        return self.kept(name)

    @node
    def sum_jacobian(self, e: int, b: int) -> Matrix | None:
        return self.outcome_left(e, b, self.z(e))

    @node
    def sum_jacobian_theta(self, e: int) -> Matrix | None:
        direct = self.outcome_theta(e)
        return None if direct is None else self.z(e).T @ direct

    @node
    def outcome_gradient(self, b: int) -> Matrix | None:
        """Of Σ_e pull_e′ outcome_e, in y_b."""
        each = (self.outcome_left(e, b, self.pull(e)) for e in range(len(self.economy.outcomes)))
        parts = [part.T for part in each if part is not None]
        return total(parts) if parts else None

    def _log_curvature(self, left: int, right: int) -> Matrix:
        """Σ L′ diag(λ) L over the logarithms, where L is the Jacobian in y (0) or θ (1)."""
        return total(by[left].T @ (by[right] * weights) for weights, *by in self.logarithms())

    @node
    def hessian(self, a: int, b: int) -> Matrix | None:
        block = self.bend(a, b)
        if block is None:
            return None
        return block.matrix() - self._log_curvature(0, 0) if a == 0 else block.matrix()

    @node
    def hessian_theta(self, a: int) -> Matrix:
        return self.bend_theta(a) - self._log_curvature(0, 1) if a == 0 else self.bend_theta(a)

    @node
    def hessian_corner(self) -> Matrix:
        return self.bend_corner() - self._log_curvature(1, 1)

    def bend_along(self, a: int) -> Matrix:
        parts = [self.bend_theta(a)]
        for b in range(len(self.unknowns)):
            if (block := self.bend(max(a, b), min(a, b))) is not None:
                parts.append((block if a >= b else block.transposed()).times(self.tangent(b)))
        return total(parts)

    @node
    def hessian_along(self, a: int) -> Matrix:
        """Block a of H·(dy/dθ, 1), which needs no block of H to be written out."""
        parts = [self.bend_along(a)]
        for weights, by_y, by_theta in self.logarithms() if a == 0 else ():
            parts.append(-(by_y.T @ ((by_y @ self.tangent(0) + by_theta) * weights)))
        return total(parts)

    @node
    def hessian_between(self) -> Matrix:
        """(dy/dθ, 1)′·H·(dy/dθ, 1), whether or not the equations hold."""
        parts = [self.hessian_corner()]
        for a in range(len(self.unknowns)):
            tangent = self.tangent(a)
            parts += [tangent.T @ self.hessian_along(a), self.hessian_theta(a).T @ tangent]
        return total(parts)

    @node
    def reduced_hessian(self) -> Matrix:
        """The Hessian along the solutions, P × P. There the logarithms add no curvature."""
        blocks = range(len(self.unknowns))
        half = [self.tangent(a).T @ self.bend_theta(a) for a in blocks]
        for a in blocks:
            for b in range(a + 1):
                if (block := self.bend(a, b)) is not None:
                    part = block.between(self.tangent(a), self.tangent(b))
                    half.append(part * 0.5 if a == b else part)
        cross = total(half)
        return cross + cross.T + self.bend_corner()
