"""The MPEC program of a loss:

    minimise     loss(errors(y, parameters), F(g)) + log det ∂s/∂δ
    subject to   the rows of GMM's program

The loss ties all markets together, so its Hessian H in y is dense. But a Newton step on the
linearised equations uses H only as HZ, where Z is as in `Elimination`. A solver that asks for
entries is given the matrix that has the same HZ and is zero in y × y.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.estimators.by_row.loss import Errors, Loss, LossAt
from mpecblp.estimators.elimination import Eliminated
from mpecblp.estimators.layout import Layout
from mpecblp.estimators.markets_at import Bend
from mpecblp.estimators.mpec import GMMIterate, GMMProgram
from mpecblp.estimators.weighted import Weighted
from mpecblp.markets.determinant import Determinant
from mpecblp.solvers.program import (
    Curvature,
    LocalModel,
    Pattern,
    Steer,
    joined,
    lower_triangle,
    packed,
)


class RowProgram(GMMProgram):
    def __init__(
        self, layout: Layout, weighted: Weighted, limits: tuple[Array, Array] | None, loss: Loss
    ) -> None:
        super().__init__(layout, weighted, limits)
        self.loss, self.errors = loss, Errors(layout.system.problem)

    @cached_property
    def hessian_pattern(self) -> Pattern:
        layout = self.layout
        border, states = np.r_[layout.params, layout.g], np.arange(layout.markets.size)
        own = (border, states[:, None]), lower_triangle(border)
        markets = *layout.markets.hessian_entries(), lower_triangle(layout.markets.theta)
        return Pattern([*markets, *own, layout.restrictions.hessian_entries])

    def at(self, x: Array) -> RowIterate:
        return RowIterate(self, x)


class RowIterate(GMMIterate):
    """Its border is the scaled parameters and g."""

    def __init__(self, program: RowProgram, x: Array) -> None:
        super().__init__(program.layout, program.weighted, x)
        self._program, self._errors, self._theta = program, program.errors, self.layout.system.theta
        self._states, self._scale = self.layout.markets.size, self.layout.space.scale

    def _loss_at(self, outcomes: list[Array], g: Array) -> LossAt:
        v = self._errors.of(outcomes, self.params)
        return self._program.loss.at(v, self.moments.values(g))

    @cached_property
    def _loss(self) -> LossAt:
        return self._loss_at(self.markets.outcomes(self.params), self.g)

    @cached_property
    def _determinants(self) -> list[Determinant]:
        return self.markets.determinants() if self._program.loss.has_determinant else []

    @cached_property
    def objective(self) -> float:
        return self._loss.value + sum(each.value for each in self._determinants)

    @cached_property
    def _determinant_slopes(self) -> tuple[Array, Array]:
        """In y, and along Z in the scaled parameters."""
        by_y: Array = np.zeros(self._states)
        along = np.zeros(len(self.params))
        if self._determinants and len(self._theta):
            by_y = joined(each.by_delta for each in self._determinants)
            along[self._theta] = sum(each.gradient for each in self._determinants)
        return by_y, along / self._scale

    @cached_property
    def _changes(self) -> Array:
        """du along Z."""
        slopes = self._errors.slopes(self.markets.outcome_slopes()) / self._scale
        found = np.zeros((len(slopes) + len(self.m), len(self.params) + len(self.g)))
        found[: len(slopes), : len(self.params)] = slopes
        found[len(slopes) :, len(self.params) :] = self.moments.pushed(self.g, np.eye(len(self.g)))
        return found

    @cached_property
    def by_row(self) -> list[Array]:
        """The objective's gradient in each equation's outcome."""
        found = self._errors.pulled(self._loss.gradient[: self._errors.size, None])
        if self._determinants:
            found[0] = found[0] + self._determinant_slopes[0][:, None]
        return found

    @cached_property
    def by_states(self) -> Array:
        return self.markets.pulled(self.by_row)[:, 0]

    def _along(self, loss: LossAt) -> Array:
        found = loss.gradient @ self._changes
        found[: len(self.params)] += self._determinant_slopes[1]
        return found

    @cached_property
    def reduced_gradient(self) -> Array:
        means = np.zeros(self.layout.restrictions.means)
        return np.concatenate([np.zeros(self._states), self._along(self._loss), means])

    @cached_property
    def _tangent(self) -> Array:
        return self.markets.linearised.tangent / self.layout.markets.scale

    @cached_property
    def gradient(self) -> Array:
        gradient = self.reduced_gradient.copy()
        gradient[: self._states] = self.by_states
        gradient[self.layout.markets.theta] -= self.by_states @ self._tangent
        return gradient

    @property
    def usual_multipliers(self) -> Array:
        """Those of the border's rows, if no restriction binds."""
        rows = self.layout.restrictions
        return np.append(
            self.reduced_gradient[self.layout.g], np.zeros(rows.rows.stop - rows.first)
        )

    @cached_property
    def _restored_outcomes(self) -> list[Array]:
        return self.markets.outcomes(self.params, self.markets.linearised.restoring)

    @cached_property
    def _restored_determinant(self) -> float:
        moved = self._determinant_slopes[0] @ self.markets.linearised.restoring
        return float(sum(each.value for each in self._determinants) + moved)

    @cached_property
    def restored_objective(self) -> float:
        return self._loss_at(self._restored_outcomes, self.g).value + self._restored_determinant

    @cached_property
    def _feasible(self) -> Array:
        """How the border follows the searched parameters, if g is to stay the sums."""
        count = len(self.params)
        slopes = np.vstack([np.eye(count), self.elimination.jacobian[: len(self.g), :count]])
        return slopes[:, self.weighted.searched]

    @cached_property
    def outlook(self) -> LocalModel:
        sums = self.markets.values[1] + self.markets.linearised.restored_sums
        loss = self._loss_at(
            self._restored_outcomes, sums - self.layout.system.linear @ self.params
        )
        moving, value = np.flatnonzero(self.weighted.searched), loss.value
        gradient, none = self._along(loss) @ self._feasible, np.zeros((len(moving),) * 2)
        return LocalModel(self.params, moving, value + self._restored_determinant, gradient, none)

    @cached_property
    def own_bend(self) -> tuple[Array, Array]:
        """Z′HZ and HZ's rows for y, were the outcomes linear in y and θ."""
        bent, count, size = self._loss.times(self._changes), len(self.params), self._errors.size
        along = self._changes.T @ bent
        along[count:, count:] += self.moments.curvature(self.g, self._loss.gradient[size:])
        side = self.markets.pulled(self._errors.pulled(bent[:size]))
        if self._determinants and len(self._theta):
            scale, each = self.layout.markets.scale, self._determinants
            found = self.layout.system.runtime.map(lambda one: (one.hessian, one.side), each)
            corner = sum(hessian for hessian, _ in found) / np.outer(scale, scale)
            along[np.ix_(self._theta, self._theta)] += corner
            side[:, self._theta] += np.vstack([x.reshape(-1, len(scale)) for _, x in found]) / scale
        return (along + along.T) / 2, side

    def damping(self, bend: Bend, steer: Steer | None) -> Array:
        """What `steer` adds to the border's Hessian, once it has seen the reduced model."""
        along, seen = self.own_bend[0].copy(), self.outlook
        found = np.zeros(along.shape)
        if steer is not None and len(seen.moving):
            along[np.ix_(self._theta, self._theta)] += bend.along
            drift = np.zeros(len(along))
            drift[self._theta] = self.markets.linearised.restoring @ bend.side
            gradient = seen.gradient + drift @ self._feasible
            hessian = self._feasible.T @ along @ self._feasible
            model = LocalModel(seen.params, seen.moving, seen.value, gradient, hessian)
            found[np.ix_(seen.moving, seen.moving)] = steer(model)
        return found

    def hessian(self, weight: float, multipliers: Array, steer: Steer | None = None) -> Array:
        if not multipliers.any():  # the constraints' curvature offsets much of the objective's
            multipliers = weight * self.elimination.multipliers(self.usual_multipliers)
        by_row, (along, side) = [weight * each for each in self.by_row], self.own_bend
        blocks, bend = self.markets.hessian(multipliers, whole=True, along=bool(steer), more=by_row)
        corner, cross = along + self.damping(bend, steer), self._tangent.T @ side
        corner[self._theta] -= cross
        corner[:, self._theta] -= cross.T
        own = packed(bend.corner), weight * side, packed(weight * corner)
        return joined([*blocks, *own, self.layout.restrictions.hessian(self.x, multipliers)])

    @cached_property
    def elimination(self) -> _RowEliminated:
        return _RowEliminated(self)


@dataclass(frozen=True)
class _Added:
    """A `Curvature` with the loss's own part, whose `side` has a column for the whole border."""

    hessian: Array
    rest: Curvature
    side: Array

    def restoring(self, errors: Array) -> tuple[Array, Array, Array]:
        change, gradient, rows = self.rest.restoring(errors)
        gradient[: self.side.shape[1]] += change @ self.side
        return change, gradient, rows

    @property
    def tangent(self) -> tuple[Indices, Array]:
        return self.rest.tangent


class _RowEliminated(Eliminated):
    def __init__(self, at: RowIterate) -> None:
        super().__init__(at.layout, at.weighted, at.markets, at.x)
        self._at = at

    @property
    def _by_states(self) -> Array:
        return self._at.by_states

    def curvature(self, weight: float, border: Array, steer: Steer | None = None) -> Curvature:
        at = self._at
        multipliers = self.multipliers(border if border.any() else at.usual_multipliers)
        bend = at.markets.hessian(multipliers, whole=False, along=True, more=at.by_row)[1]
        rest, (along, side) = self._of_constraints(multipliers, bend), at.own_bend
        hessian = rest.hessian.copy()
        hessian[: len(along), : len(along)] += along + at.damping(bend, steer)
        return _Added(hessian, rest, side)
