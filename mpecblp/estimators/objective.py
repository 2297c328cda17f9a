"""The GMM objective along the solutions of the market equations, with β and γ concentrated out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.space import Space
from mpecblp.estimators.system import TIGHT, Near, Solution, System
from mpecblp.spec.methods import NFXP


class Objective:
    """q = m′Wm as a function of the scaled parameters that must be searched over.

    Those are θ and any linear parameter with a bound. The rest follow by linear GMM.
    """

    def __init__(
        self, system: System, space: Space, weight: Array, concentrate: bool = True
    ) -> None:
        self.system, self.space, self.weight = system, space, weight
        self.root = np.linalg.cholesky(weight).T
        linear = np.isinf(space.lower) & np.isinf(space.upper) & concentrate
        linear[system.theta] = False
        self.concentrated, self.searched = linear, space.free & ~linear
        self.scale = space.scale[self.searched]
        self.bounds = (
            space.lower[self.searched] * self.scale,
            space.upper[self.searched] * self.scale,
        )
        self.metric = space.metric[np.ix_(self.searched, self.searched)]
        self._basis, self._factor = np.linalg.qr(self.root @ system.linear[:, linear])

    def at(self, params: Array, near: Near = None, inner: NFXP = TIGHT) -> Point | None:
        """None where the shares cannot be inverted."""
        solution = self.system.solve(params, near, inner)
        return None if solution is None else self.on(solution, params)

    def on(self, solution: Solution, params: Array) -> Point:
        """The point at a θ whose markets are already solved."""
        params = np.where(self.concentrated, 0.0, params)
        residual = self.root @ self.system.moment_values(solution, params)
        fitted = self._basis.T @ residual
        params[self.concentrated] = np.linalg.solve(self._factor, fitted)
        slope = self.unexplained(
            self.system.moment_jacobian(solution)[:, self.searched] / self.scale
        )
        return Point(self, solution, params, residual - self._basis @ fitted, slope)

    def ceiling(self, params: Array) -> Array:
        """How high each scaled parameter may go in one step: 1 − ρ may at most halve."""
        highest, rho = np.full(len(params), np.inf), self.system.problem.design.rho
        if not self.system.closed_form:
            highest[rho] = (1 + params[rho]) / 2
        return highest * self.space.scale

    def unexplained(self, moments: Array) -> Array:
        """The part of W^½ · moments that the concentrated parameters cannot offset."""
        weighted = self.root @ moments
        return weighted - self._basis @ (self._basis.T @ weighted)

    def moved(self, x: Array, near: Point, inner: NFXP = TIGHT) -> Point | None:
        params = near.params.copy()
        params[self.searched] = x / self.scale
        return self.at(self.space.clip(params), near.solution, inner)


@dataclass(frozen=True)
class Point:
    objective: Objective
    solution: Solution
    params: Array
    residual: Array  # W^½ m
    slope: Array  # its derivative in x

    @cached_property
    def x(self) -> Array:
        x = self.params[self.objective.searched] * self.objective.scale
        for bound in self.objective.bounds:  # undo the rounding of the scale
            x = np.where(np.abs(x - bound) <= 1e-14 * np.abs(x), bound, x)
        return x

    @property
    def ceiling(self) -> Array:
        return self.objective.ceiling(self.params)[self.objective.searched]

    @property
    def value(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def pull(self) -> Array:
        """∂q/∂m."""
        return 2 * self.objective.root.T @ self.residual

    @cached_property
    def gradient(self) -> Array:
        return 2 * self.slope.T @ self.residual

    @cached_property
    def rough_hessian(self) -> Array:
        """Gauss–Newton's."""
        return 2 * self.slope.T @ self.slope

    @cached_property
    def hessian(self) -> Array:
        searched, scale = self.objective.searched, self.objective.scale
        curvature = self.objective.system.curvature(self.solution, self.pull)
        exact = self.rough_hessian + curvature[np.ix_(searched, searched)] / np.outer(scale, scale)
        return exact if np.isfinite(exact).all() else self.rough_hessian
