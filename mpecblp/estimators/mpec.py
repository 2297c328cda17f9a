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
from mpecblp.estimators.layout import Layout
from mpecblp.estimators.weighting import Weighted
from mpecblp.solvers.program import Iterate, Steer


class GMMIterate(Iterate):
    def __init__(self, layout: Layout, weighted: Weighted, x: Array) -> None:
        self.layout, self.weighted, self.x = layout, weighted, x
        self.moments, self.markets = layout.system.moments, layout.markets.at(x)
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
    def jacobian(self) -> Array:
        layout, (entries, by_theta) = self.layout, self.markets.jacobian
        by_params = -layout.system.linear / layout.space.scale
        by_params[:, layout.system.theta] += by_theta
        entries[layout.sums_by_params], entries[layout.sums_by_g] = by_params.ravel(), -1.0
        layout.restrictions.jacobian(self.x, entries)
        return entries

    def hessian(self, weight: float, multipliers: Array, steer: Steer | None = None) -> Array:
        """Far from a solution, `steer` adds to the θθ corner to keep the step short."""
        layout, pull = self.layout, multipliers[self.layout.sum_rows]
        steer = steer if self.weighted.searched[layout.system.theta].any() else None
        entries, corner, along = self.markets.hessian(multipliers, pull, steer is not None)
        if steer is not None:
            g = self.g + self.constraints[layout.sum_rows]
            model = self.weighted.local_model(self.params, g, self.markets.restoring, along)
            corner += weight * steer(model) * layout.metric
        entries[layout.corner] = corner[np.tril_indices(len(corner))]
        by_g = self.weighted.hessian(self.g)
        entries[layout.g_by_g] = weight * by_g[np.tril_indices(len(by_g))]
        layout.restrictions.hessian(self.x, multipliers, entries)
        return entries
