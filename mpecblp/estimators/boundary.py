"""Derivatives where a σ is zero.

A σ enters the shares through its square, so at zero nothing has a slope in it, or only the slope
that the asymmetry of the draws lends it. The slope in the variance σ² remains, and stands in. So do
the slopes in the covariances, for any entries of Σ below that σ.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.design import Design
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.system import Solution, System
from mpecblp.search.space import Space

_ZERO, _NEAR_ZERO = 1e-4, 0.02  # in units of utility
_STEP = 1e-3


def zero_sigmas(design: Design, space: Space, params: Array, cov: Array) -> tuple[int, ...]:
    """The diagonal positions of the estimated columns of Σ that count as zero.

    Near zero a column counts if its ordinary error, from `cov`, is beyond all meaning. A few
    draws that differ by market can leave a tiny σ well determined, and it is then left alone.
    """
    found = []
    for column in design.sigma_columns:
        k, size = int(column[0]), np.abs(params * space.scale)[column].max()
        vague = not cov[k, k] * space.scale[k] ** 2 < 1
        if space.free[k] and size < (_NEAR_ZERO if vague else _ZERO):
            found.append(k)
    return tuple(found)


@dataclass(frozen=True)
class ZeroColumns:
    """The estimated columns of Σ that are zero, and the scale of each by its diagonal's position.

    Each of their parameters gives way to its entry of Σ Σ′ times that scale, which has its units.
    """

    columns: tuple[Indices, ...] = ()
    scales: dict[int, float] = field(default_factory=dict)

    @staticmethod
    def of(design: Design, space: Space, diagonal: Collection[int]) -> ZeroColumns:
        columns = tuple(c[space.free[c]] for c in design.sigma_columns if c[0] in diagonal)
        return ZeroColumns(columns, {int(c[0]): float(space.scale[c[0]]) for c in columns})

    @property
    def positions(self) -> list[int]:
        return [int(k) for column in self.columns for k in column]

    def in_variances(
        self, slopes_at: Callable[[Array], Array], slopes: Array, params: Array
    ) -> Array:
        """`slopes`, whose last axis is the parameters, with those of the zero columns replaced."""
        slopes = slopes.copy()
        for column in self.columns:
            sides = []
            for step in (_STEP, -_STEP):
                beside = params.copy()
                beside[column] = 0.0
                beside[column[0]] = step / self.scales[column[0]]
                sides.append(slopes_at(beside)[..., column])
            slopes[..., column] = (sides[0] - sides[1]) / (2 * _STEP)
            slopes[..., column[0]] /= 2
        return slopes

    def moment_jacobian(self, system: System, solution: Solution, params: Array) -> Array:
        def at(beside: Array) -> Array:
            if (solved := system.solve(beside, solution)) is None:
                raise ConvergenceError("The shares cannot be inverted beside the estimate.")
            return system.moment_jacobian(solved, beside)

        return self.in_variances(at, system.moment_jacobian(solution, params), params)

    def error_slopes(self, system: System, params: Array) -> Array:
        return self.in_variances(system.error_slopes, system.error_slopes(params), params)

    def moved(self, params: Array, change: Array, cov: Array) -> Array:
        """The parameters after a change with covariance `cov`, in which variances stay positive.

        A variance that would fall below zero stays there, and the rest is conditioned on that.
        """
        held: list[int] = []
        while negative := [k for k in self.scales if change[k] < 0 and k not in held]:
            held += negative
            change = (
                change - cov[:, held] @ np.linalg.lstsq(cov[np.ix_(held, held)], change[held])[0]
            )
        moved = params + change
        moved[self.positions] = params[self.positions]
        for k, scale in self.scales.items():
            if k not in held:
                moved[k] = np.sqrt(params[k] ** 2 + change[k] / scale)
        return moved
