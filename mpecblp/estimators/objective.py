"""GMM under one weight, as a criterion for the searches."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.mpec import GMMProgram
from mpecblp.estimators.system import Solution
from mpecblp.estimators.weighted import Weighted
from mpecblp.search.criterion import TIGHT, Criterion, Point
from mpecblp.spec.methods import NFXP


class GMMPoint(Point):
    criterion: Objective

    def __init__(self, objective: Objective, solution: Solution, params: Array) -> None:
        self.criterion, self.solution, self.error = objective, solution, solution.sums.error
        self.params, self.residual = objective.weighted.concentrated(solution, params)  # W^½ m
        self.value = float(self.residual @ self.residual)

    @property
    def weight(self) -> Array:
        return self.criterion.weight

    @property
    def pull(self) -> Array:
        """∂q/∂m."""
        return 2 * self.criterion.weighted.root.T @ self.residual

    @cached_property
    def _slope(self) -> Array:
        objective = self.criterion
        jacobian = objective.system.moment_jacobian(self.solution, self.params)
        return objective.weighted.unexplained(jacobian[:, objective.searched] / objective.scale)

    @cached_property
    def gradient(self) -> Array:
        return 2 * self._slope.T @ self.residual

    @cached_property
    def rough_hessian(self) -> Array:
        """Gauss–Newton's."""
        return 2 * self._slope.T @ self._slope

    @cached_property
    def hessian(self) -> Array:
        searched, scale = self.criterion.searched, self.criterion.scale
        curvature = self.criterion.system.curvature(self.solution, self.params, self.pull)
        exact = self.rough_hessian + curvature[np.ix_(searched, searched)] / np.outer(scale, scale)
        return exact if np.isfinite(exact).all() else self.rough_hessian


class Objective(Criterion[GMMPoint]):
    """q = m′Wm in θ and any linear parameter with a bound. The rest follow by linear GMM."""

    def __init__(self, setup: Setup, weight: Array, concentrate: bool = True) -> None:
        self.setup, self.system, self.weight = setup, setup.system, weight
        self.design = self.system.problem.design
        self.weighted = Weighted(self.system, setup.space, weight, concentrate)
        progress = self.system.runtime.progress
        super().__init__(setup.space, self.weighted.searched, self.design.sigma_columns, progress)

    def at(
        self, params: Array, near: GMMPoint | None = None, inner: NFXP = TIGHT
    ) -> GMMPoint | None:
        return self._point(
            self.system.solve(params, near.solution if near else None, inner), params
        )

    def point(self, solution: Solution, params: Array) -> GMMPoint:
        return GMMPoint(self, solution, params)

    def whole(self) -> Objective:
        """The same with no parameter concentrated out."""
        return Objective(self.setup, self.weight, concentrate=False)

    def _point(self, solution: Solution | None, params: Array) -> GMMPoint | None:
        """None too where a moment, such as a survey's ratio, is undefined."""
        point = self.point(solution, params) if solution else None
        return point if point and not np.isnan(point.value) else None

    def program(self, limits: tuple[Array, Array] | None = None) -> GMMProgram:
        return GMMProgram(self.setup.layout, self.weighted, limits)

    def multipliers(self, point: GMMPoint) -> Array:
        """Those of the program at a point, if no restriction binds."""
        layout, g = self.setup.layout, self.system.sums(point.solution, point.params)
        pull = self.system.moments.pulled(g, point.pull)
        none = np.zeros(layout.restrictions.rows.stop - layout.restrictions.first)
        return np.concatenate([layout.markets.multipliers(point.solution, pull), pull, none])

    def lifted(self, point: GMMPoint) -> tuple[Array, Array]:
        # With no multipliers the first step is Gauss–Newton's, the better one far from a solution.
        layout = self.setup.layout
        return layout.variables(point.solution, point.params), np.zeros(
            layout.restrictions.rows.stop
        )

    def restored(self, variables: Array) -> GMMPoint | None:
        layout = self.setup.layout
        params = self.space.clip(layout.parameters(variables))
        return self._point(self.system.solve(params, layout.markets.starts(variables)), params)

    def spent(self) -> tuple[int, float]:
        return self.system.inversions, self.system.work

    def error(self, params: Array, residual: float) -> float:
        return residual * self.design.choice.tolerance(params[self.design.rho])

    def drawn_in(self, start: GMMPoint, inner: NFXP = TIGHT) -> tuple[GMMPoint, float]:
        """The start, shrunk until it fits nearly as well as plain logit.

        Far out, the objective has minima of its own, in which short steps would end.
        """
        system, point, factor = self.system, start, 1.0
        economy = system.view.economy
        if set(economy.kinds) != {"normal"} or not economy.is_plain or system.problem.further:
            return point, factor
        if point.params[system.theta][
            ~self.space.free[system.theta]
        ].any():  # logit is out of reach
            return point, factor
        sums = system.problem.equations[0].z.T @ system.problem.logit_delta
        logit = self.weighted.unexplained(sums - system.linear @ point.params)
        while point.value > 2 * (logit @ logit) and factor > 1e-6:
            params = point.params.copy()
            params[system.theta] /= 4
            trial = self.at(self.space.clip(params), None, inner)
            if trial is None or trial.value >= point.value:
                break
            point, factor = trial, factor / 4
        return point, factor

    def is_credible(self, point: GMMPoint) -> bool:
        """A markup turns negative only through a pole, and between poles lie countless minima."""
        if (supply := self.design.supply) is None:
            return True
        prices = self.system.problem.table.numbers(self.design.require_price("Supply"))
        costs = self.system.outcomes(point.solution, point.params)[1]
        with np.errstate(all="ignore"):
            return not (costs > (np.log(prices) if supply.costs == "log" else prices)).any()
