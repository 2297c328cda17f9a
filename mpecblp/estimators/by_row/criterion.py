"""A loss as a criterion for the searches, with the variables and rows of GMM's program."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.by_row.continuous import ContinuousAt
from mpecblp.estimators.by_row.loss import Errors, Loss
from mpecblp.estimators.by_row.program import RowProgram
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.objective import GMMPoint, Objective
from mpecblp.estimators.system import Solution
from mpecblp.markets.determinant import Determinant
from mpecblp.markets.shard import Shard, Solved, shard_curvature
from mpecblp.search.criterion import TIGHT
from mpecblp.spec.methods import NFXP


class RowPoint(GMMPoint):
    """`loss` is at u = (v, m), and `changes` is du/d(unscaled parameters)."""

    criterion: RowObjective

    def __init__(self, objective: RowObjective, solution: Solution, params: Array) -> None:
        self.criterion, self.solution, self.params = objective, solution, params
        system, self.error = objective.system, solution.sums.error
        v = objective.errors.of(system.outcomes(solution, params), params)
        self.loss = objective.loss.at(v, system.moment_values(solution, params))
        self._determinants: Sequence[Determinant] = (
            system.determinants(solution) if objective.loss.has_determinant else ()
        )
        self.value = self.loss.value + sum(each.value for each in self._determinants)

    @property
    def pull(self) -> Array:
        return self.loss.gradient[self.criterion.errors.size :]

    @property
    def weight(self) -> Array:
        assert isinstance(self.loss, ContinuousAt)
        return self.loss.weight

    def changes_beside(self, params: Array) -> Array:
        if (point := self.criterion.at(params, self)) is None:
            raise ConvergenceError("The shares cannot be inverted beside the estimate.")
        assert isinstance(point, RowPoint)
        return point.changes

    @cached_property
    def changes(self) -> Array:
        system = self.criterion.system
        slopes = self.criterion.errors.slopes(system.outcome_slopes(self.solution))
        return np.vstack([slopes, system.moment_jacobian(self.solution, self.params)])

    def _in_x(self, hessian: Array) -> Array:
        searched, scale = self.criterion.searched, self.criterion.scale
        return hessian[np.ix_(searched, searched)] / np.outer(scale, scale)

    @cached_property
    def gradient(self) -> Array:
        gradient, theta = self.loss.gradient @ self.changes, self.criterion.system.theta
        for each in self._determinants if len(theta) else ():
            gradient[theta] += each.gradient
        return gradient[self.criterion.searched] / self.criterion.scale

    @cached_property
    def rough_hessian(self) -> Array:
        """Were the errors linear in the parameters, and without the determinant."""
        found = self.changes.T @ self.loss.times(self.changes)
        return self._in_x(found + found.T) / 2

    @cached_property
    def hessian(self) -> Array:
        system, errors = self.criterion.system, self.criterion.errors
        g, count = system.sums(self.solution, self.params), len(self.params)
        found = np.zeros((count, count))
        found += system.moments.curvature(g, self.pull, system.sum_jacobian(self.solution))
        if self.criterion.searched[system.theta].any():
            by_row = errors.pulled(self.loss.gradient[: errors.size, None])
            pull, batches = system.moments.pulled(g, self.pull), system.problem.markets.batches

            def one(k: int, shard: Shard, solved: Solved) -> Array:
                more = [batches[k].stack(each) for each in by_row]
                if not self._determinants:
                    return shard_curvature(shard, solved, pull, more)
                more[0] = more[0] + self._determinants[k].by_delta
                return shard_curvature(shard, solved, pull, more) + self._determinants[k].hessian

            parts = system.curvatures_by(one, self.solution)
            found[np.ix_(system.theta, system.theta)] += parts
        exact = self.rough_hessian + self._in_x(found)
        return exact if np.isfinite(exact).all() else self.rough_hessian


class RowObjective(Objective):
    """Every free parameter is searched. `weight` gives the linear ones their starting values."""

    def __init__(self, setup: Setup, weight: Array, loss: Loss) -> None:
        super().__init__(setup, weight, concentrate=False)
        self.loss, self.errors = loss, Errors(setup.system.problem)

    def point(self, solution: Solution, params: Array) -> RowPoint:
        with np.errstate(all="ignore"):
            return RowPoint(self, solution, params)

    def whole(self) -> RowObjective:
        return self

    def scattered(self, params: Array) -> GMMPoint | None:
        linear = self._linear.at(params)
        return linear and self._point(linear.solution, linear.params)

    @cached_property
    def _linear(self) -> Objective:
        return Objective(self.setup, self.weight)

    def with_linear_fit(self, point: GMMPoint) -> GMMPoint | None:
        return self._point(point.solution, self._linear.point(point.solution, point.params).params)

    def program(self, limits: tuple[Array, Array] | None = None) -> RowProgram:
        return RowProgram(self.setup.layout, self.weighted, limits, self.loss)

    def multipliers(self, point: GMMPoint) -> Array:
        layout = self.setup.layout
        at = self.program().at(layout.variables(point.solution, point.params))
        return at.elimination.multipliers(at.usual_multipliers)

    def lifted(self, point: GMMPoint) -> tuple[Array, Array]:
        return self.setup.layout.variables(point.solution, point.params), self.multipliers(point)

    def drawn_in(self, start: GMMPoint, inner: NFXP = TIGHT) -> tuple[GMMPoint, float]:
        return start, 1.0
