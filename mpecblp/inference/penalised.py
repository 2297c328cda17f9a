"""Restrictions inside NFXP's trust region, by an augmented Lagrangian.

Where identification is weak the criterion is far from convex, and IPOPT's unguided steps under
restrictions fail too often to trace a confidence set.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.continuation import Limits, Standing
from mpecblp.estimators.objective import GMMPoint

_STIFF = 100.0  # the penalty's first curvature, for a miss of one `sizes`
_MET = 1e-4  # of `sizes`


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
