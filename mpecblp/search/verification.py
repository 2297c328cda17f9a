"""Decide whether a search has converged, without taking the solver's word for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.search.criterion import Point
from mpecblp.solvers.linalg import null_space

SHARE_TOLERANCE = 1e-7  # in log shares
GAIN_TOLERANCE = 1e-9  # what a Newton step could still gain, relative to the objective
CURVATURE_TOLERANCE = 1e-8  # a negative eigenvalue, relative to the largest


@dataclass(frozen=True)
class Verdict:
    share_residual: float
    projected_gradient: float
    eigenvalues: Array  # of the reduced Hessian, ascending
    faults: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return not self.faults

    def with_faults(self, *faults: str) -> Verdict:
        return replace(self, faults=(*self.faults, *faults))


@dataclass(frozen=True)
class Binding:
    """Restrictions that hold a point back, in x and in any further variables after it."""

    normals: Array  # one a row
    force: Array  # the gradient of multipliers′·restrictions
    curvature: Callable[[Array], Array]  # the Lagrangian's Hessian along some columns


def _judge(value: float, gradient: Array, hessian: Array, share_residual: float) -> Verdict:
    """Test the first- and second-order conditions in the directions that nothing constrains.

    The gradient is judged by what a Newton step would gain, which does not depend on units or on
    the sample size.
    """
    if not np.isfinite([value, *gradient, *hessian.ravel()]).all():
        fault = "the objective or its derivatives are undefined"
        return Verdict(share_residual, np.nan, np.zeros(0), (fault,))
    faults = []
    if not share_residual <= SHARE_TOLERANCE:
        faults.append(f"the share equations are off by {share_residual:.2g} in logs")
    eigenvalues, vectors = np.linalg.eigh(hessian)
    steepest = float(np.abs(gradient).max(initial=0))
    if len(gradient):
        largest = max(np.abs(eigenvalues).max(), 1e-6)
        slope = vectors.T @ gradient
        step = slope / np.maximum(np.abs(eigenvalues), 1e-10 * largest)
        if slope @ step > GAIN_TOLERANCE * max(1.0, abs(value)):
            faults.append(f"the gradient is not zero (its largest entry is {steepest:.2g})")
        if eigenvalues[0] < -CURVATURE_TOLERANCE * largest:
            faults.append(f"the point is no minimum (an eigenvalue is {eigenvalues[0]:.2g})")
    return Verdict(share_residual, steepest, eigenvalues, tuple(faults))


def _held(x: Array, gradient: Array, lower: Array, upper: Array) -> Mask:
    """The variables that press against a bound, which an interior method only approaches."""
    return ((x - lower < 1e-6) & (gradient > 0)) | ((upper - x < 1e-6) & (gradient < 0))


@np.errstate(all="ignore")  # derivatives that overflow are one of the faults
def verify(point: Point, residual: float, binding: Binding | None = None) -> Verdict:
    """`point` is solved tightly; `residual` is that of the search's own last iterate."""
    residual, count = max(residual, point.error), len(point.x)
    pressure = point.gradient + (binding.force[:count] if binding else 0.0)
    held = _held(point.x, pressure, *point.criterion.bounds)
    if binding is None:
        hessian = point.hessian[np.ix_(~held, ~held)] if not held.all() else np.eye(0)
        return _judge(point.value, point.gradient[~held], hessian, residual)
    open_ = null_space(np.vstack([binding.normals, np.eye(count, len(binding.force))[held]]))
    return _judge(point.value, open_[:count].T @ point.gradient, binding.curvature(open_), residual)
