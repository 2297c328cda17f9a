"""Restrictions inside NFXP's trust region, by an augmented Lagrangian.

Where identification is weak the criterion is far from convex, and IPOPT's unguided steps under
restrictions fail too often to trace a confidence set, or to follow a valley to a σ of zero.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.objective import GMMPoint
from mpecblp.estimators.restricted import Limits, Standing
from mpecblp.solvers import trust_region

_STIFF = 100.0  # the penalty's first curvature, for a miss of one `sizes`
_MET = 1e-4  # of `sizes`
_ROUNDS, _ITERATIONS = 10, 60  # of the multipliers, and of one descent


@dataclass(frozen=True)
class Penalty:
    """`sizes` are about the standard errors of the restrictions' values."""

    limits: Limits
    sizes: Array
    multipliers: Array
    stiffness: float = _STIFF

    @property
    def curvatures(self) -> Array:
        return self.stiffness / self.sizes**2

    def forces(self, values: Array) -> Array:
        shifted = values + self.multipliers / self.curvatures
        return self.curvatures * (shifted - np.clip(shifted, *self.limits))

    def miss(self, values: Array) -> float:
        """One or less where the restrictions hold."""
        return float(np.abs((values - np.clip(values, *self.limits)) / self.sizes).max() / _MET)

    def updated(self, values: Array, stiffer: bool) -> Penalty:
        stiffness = self.stiffness * (10 if stiffer else 1)
        return replace(self, multipliers=self.forces(values), stiffness=stiffness)


class Penalised:
    """A point as the trust region takes it."""

    def __init__(self, point: GMMPoint, penalty: Penalty) -> None:
        self.point, self.standing, self._penalty = point, Standing(point), penalty
        self.x, self.ceiling = point.x, point.ceiling
        self._forces = penalty.forces(self.standing.values)
        self.value = point.value + float((self._forces**2 / penalty.curvatures).sum() / 2)

    @cached_property
    def gradient(self) -> Array:
        return self.point.gradient + self._forces @ self.standing.slopes

    @cached_property
    def _own(self) -> Array:
        floor, ceiling = self._penalty.limits
        weights = self._penalty.curvatures * ((self._forces != 0) | (floor == ceiling))
        return (self.standing.slopes.T * weights) @ self.standing.slopes

    @property
    def rough_hessian(self) -> Array:
        return self.point.rough_hessian + self._own

    @cached_property
    def hessian(self) -> Array:
        return self.point.hessian + self._own + self.standing.bend(self._forces)


class _StalledError(Exception):
    """Ends a descent that finds no minimum."""


def near_limits(start: Standing, limits: Limits) -> Standing | None:
    """A minimum at which the restrictions all but hold, or None if they stay out of reach."""
    point = start.point
    criterion = point.criterion
    if not criterion.searched.any() or not np.isfinite(start.slopes).all():
        return None
    compliance = np.linalg.pinv(point.rough_hessian + criterion.metric, hermitian=True)
    sizes = np.sqrt(np.abs(((start.slopes @ compliance) * start.slopes).sum(axis=1)))
    penalty = Penalty(limits, np.where(sizes > 0, sizes, start.units), np.zeros(len(sizes)))
    miss = np.inf
    for _ in range(_ROUNDS):
        try:
            here = _descended(Penalised(point, penalty), penalty)
        except _StalledError:
            return None
        before = miss
        miss = penalty.miss(here.values)
        if miss <= 1:
            return here
        if not miss < 0.9 * before:
            return None
        point = here.point
        penalty = penalty.updated(here.values, miss > before / 10)
    return None


def _descended(start: Penalised, penalty: Penalty) -> Standing:
    criterion = start.point.criterion
    iterations = itertools.count()

    def moved(x: Array, near: Penalised) -> Penalised | None:
        point = criterion.moved(x, near.point)
        return None if point is None else Penalised(point, penalty)

    def watch(here: Penalised) -> None:
        if next(iterations) > _ITERATIONS or not np.isfinite(here.rough_hessian).all():
            raise _StalledError

    if not np.isfinite(start.value):
        raise _StalledError
    end = trust_region.minimize(moved, start, criterion.bounds, criterion.metric, 1e-6, watch)
    return end.point.standing
