"""The objective under one weight, as a function of what must be searched for."""

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.system import Solution, System
from mpecblp.search.space import Space
from mpecblp.solvers.program import LocalModel


class Weighted:
    """m′Wm, with the parameters in which it is quadratic and unbounded concentrated out."""

    def __init__(self, system: System, space: Space, weight: Array, concentrate: bool) -> None:
        self.weight, self.root = weight, np.linalg.cholesky(weight).T
        self._system, self._scale, self._moments = system, space.scale, system.moments
        self._linear = (
            np.isinf(space.lower) & np.isinf(space.upper) & system.is_linear & concentrate
        )
        self.searched = space.free & ~self._linear
        self._basis, self._factor = np.linalg.qr(self.root @ system.constant[:, self._linear])

    def concentrated(self, solution: Solution, params: Array) -> tuple[Array, Array]:
        """The parameters with the linear ones at their best, and W^½ m there."""
        params = np.where(self._linear, 0.0, params)
        residual = self.root @ self._system.moment_values(solution, params)
        fitted = self._basis.T @ residual
        params[self._linear] = np.linalg.solve(self._factor, fitted)
        return params, residual - self._basis @ fitted

    def unexplained(self, moments: Array) -> Array:
        """The part of W^½ · moments that the concentrated parameters cannot offset."""
        weighted = self.root @ moments
        return weighted - self._basis @ (self._basis.T @ weighted)

    def hessian(self, g: Array) -> Array:
        """Of m′Wm in g."""
        moments, twice = self._moments, 2 * self.weight
        bend = moments.curvature(g, twice @ moments.values(g))
        return moments.pulled(g, moments.pulled(g, twice).T) + bend

    def local_model(
        self, params: Array, g: Array, by_theta: Array, curvature: Array, drift: Array
    ) -> LocalModel:
        """In θ, from the sums as they would be at feasibility, and their derivatives there.

        `drift` is what restoring feasibility adds to the gradient.
        """
        theta, moments = self._system.theta, self._moments
        chosen = self.searched[theta]
        change = (by_theta - (self._system.linear / self._scale)[:, theta])[:, chosen]
        residual = self.unexplained(moments.values(g))
        slope = self.unexplained(moments.pushed(g, change))
        hessian = 2 * slope.T @ slope + curvature[np.ix_(chosen, chosen)]
        hessian += moments.curvature(g, 2 * self.root.T @ residual, change)
        value, gradient = float(residual @ residual), 2 * slope.T @ residual + drift[chosen]
        return LocalModel(params, theta[chosen], value, gradient, hessian)
