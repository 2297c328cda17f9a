"""The program of Dubé, Fox and Su (2012):

    minimise     m′Wm                                 over y, the parameters and g
    subject to   c(y, θ) = 0                          the market equations: s(δ, θ) = S, in logs
                 z′outcome(y, θ) − z′x·β − g = 0      the sums
                 floor ≤ r(y, parameters) ≤ ceiling   the user's restrictions

y is δ, or the agents' inclusive values; with supply it holds the markups too. The moments are
m = F(g), which for instruments is g itself.
"""

from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.elimination import Eliminated
from mpecblp.estimators.layout import Layout
from mpecblp.estimators.markets_at import MarketsAt
from mpecblp.estimators.weighted import Weighted
from mpecblp.solvers.program import Iterate, LocalModel, Pattern, Program, Steer, joined, packed


class GMMIterate(Iterate):
    def __init__(self, layout: Layout, weighted: Weighted, x: Array) -> None:
        self.layout, self.weighted, self.x = layout, weighted, x
        self.moments, self.markets = layout.system.moments, MarketsAt(layout.markets, x)
        self.g, self.params = x[layout.g], layout.parameters(x)
        self.m = self.moments.values(self.g)

    @cached_property
    def objective(self) -> float:
        return float(self.m @ self.weighted.weight @ self.m)

    @cached_property
    def gradient(self) -> Array:
        gradient = np.zeros(len(self.x))
        gradient[self.layout.g] = self.moments.pulled(self.g, 2 * self.weighted.weight @ self.m)
        return gradient

    @cached_property
    def constraints(self) -> Array:
        c, z_outcome = self.markets.values
        definitions = z_outcome - self.layout.system.linear @ self.params - self.g
        return np.concatenate([c, definitions, self.layout.restrictions.values(self.x)])

    @cached_property
    def by_params(self) -> Array:
        """The sums' Jacobian in the scaled parameters, at fixed y."""
        by_params = -self.layout.system.linear / self.layout.space.scale
        by_params[:, self.layout.system.theta] += self.markets.by_theta
        return by_params

    @cached_property
    def jacobian(self) -> Array:
        sums, restricted = (self.by_params, -np.ones(len(self.g))), self.layout.restrictions
        return joined([*self.markets.jacobian_blocks(), *sums, restricted.jacobian(self.x)])

    def hessian(self, weight: float, multipliers: Array, steer: Steer | None = None) -> Array:
        """Far from a solution, `steer` adds to the θθ corner to keep the step short."""
        steer = steer if self.weighted.searched[self.layout.system.theta].any() else None
        blocks, bend = self.markets.hessian(multipliers, whole=True, along=steer is not None)
        corner = bend.corner + (weight * self.elimination.damping(bend, steer) if steer else 0.0)
        corners = packed(corner), packed(weight * self.weighted.hessian(self.g))
        return joined([*blocks, *corners, self.layout.restrictions.hessian(self.x, multipliers)])

    @cached_property
    def outlook(self) -> LocalModel:
        return self.elimination.outlook

    @cached_property
    def elimination(self) -> Eliminated:
        """The same derivatives with y eliminated, which is how IPOPT takes them by default."""
        return Eliminated(self.layout, self.weighted, self.markets, self.x)


class GMMProgram(Program):
    """With `limits`, a floor and a ceiling, the user's restrictions are in force."""

    def __init__(
        self, layout: Layout, weighted: Weighted, limits: tuple[Array, Array] | None = None
    ) -> None:
        self.layout, self.weighted = layout, weighted
        self.lower, self.upper = layout.lower, layout.upper
        self.eliminated = layout.markets.size
        self.floor, self.ceiling = np.zeros((2, layout.restrictions.rows.stop))
        rows = layout.restrictions.rows
        self.floor[rows], self.ceiling[rows] = limits or (-np.inf, np.inf)

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return self.layout.jacobian_pattern

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return self.layout.hessian_pattern

    def at(self, x: Array) -> GMMIterate:
        return GMMIterate(self.layout, self.weighted, x)

    def parameters(self, x: Array) -> Array:
        return self.layout.parameters(x)

    def residual(self, constraints: Array) -> float:
        return super().residual(constraints[self.layout.markets.share_rows])

    def later_residual(self, constraints: Array) -> float:
        return super().residual(constraints[self.layout.markets.later_rows])

    def units(self, x: Array) -> tuple[Array, Array]:
        return self.layout.units(x)
