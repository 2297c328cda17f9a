"""Derivatives where a σ is zero.

A σ enters the shares through its square, so at zero nothing has a slope in it, or only the slope
that the asymmetry of the draws lends it. The slope in the variance σ² remains, and stands in. So do
the slopes in the covariances, for any entries of Σ below that σ.
"""

from collections.abc import Callable

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.design import Design
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.space import Space
from mpecblp.estimators.system import Solution, System
from mpecblp.estimators.twins import sigma_columns

ZERO = 0.01  # in units of utility: a spread of tastes that no data could tell from none
_STEP = 1e-3


def zero_columns(design: Design, space: Space, params: Array) -> list[Indices]:
    """The columns of Σ that are estimated, and at zero."""
    return [
        column[space.free[column]]
        for column in sigma_columns(design)
        if space.free[column[0]] and np.abs(params * space.scale)[column].max() < ZERO
    ]


def in_variances(
    slopes_at: Callable[[Array], Array], slopes: Array, design: Design, space: Space, params: Array
) -> Array:
    """`slopes`, whose last axis is the parameters, with those of each zero column replaced.

    The new parameter is the entry of ΣΣ′ times the scale of σ, which keeps its units those of Σ.
    """
    slopes = slopes.copy()
    for column in zero_columns(design, space, params):
        sides = []
        for step in (_STEP, -_STEP):
            beside = params.copy()
            beside[column] = 0.0
            beside[column[0]] = step / space.scale[column[0]]
            sides.append(slopes_at(beside)[..., column])
        slopes[..., column] = (sides[0] - sides[1]) / (2 * _STEP)
        slopes[..., column[0]] /= 2
    return slopes


def informative_jacobian(system: System, space: Space, solution: Solution, params: Array) -> Array:
    """G, the derivative of the moments."""

    def at(beside: Array) -> Array:
        if (solved := system.solve(beside, solution)) is None:
            raise ConvergenceError("The shares cannot be inverted beside the estimate.")
        return system.moment_jacobian(solved)

    return in_variances(at, system.moment_jacobian(solution), system.problem.design, space, params)


def informative_slopes(system: System, space: Space, params: Array) -> Array:
    """`System.error_slopes`, in the same parameters."""
    slopes = system.error_slopes(params)
    return in_variances(system.error_slopes, slopes, system.problem.design, space, params)
