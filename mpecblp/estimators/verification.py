"""Decide whether a search has converged, without taking the solver's word for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.objective import Point
from mpecblp.estimators.system import Solution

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


@dataclass(frozen=True)
class Result:
    """Where one search ended."""

    params: Array
    value: float
    solution: Solution
    verdict: Verdict
    report: dict[str, Any]  # the solver's status and counts
    trace: list[tuple[float, float, float]]  # seconds, objective and share residual by iteration
    # The gradients of the binding restrictions, one a row, given the σ that are zero.
    binding: Callable[[ZeroColumns], Array] | None = None
    restrictions: list[dict[str, Any]] = field(default_factory=list)

    def times(self, size: float) -> Result:
        """The same point under `size` times the weight."""
        return replace(
            self,
            value=self.value * size,
            trace=[(at, value * size, error) for at, value, error in self.trace],
            restrictions=[r | {"multiplier": r["multiplier"] * size} for r in self.restrictions],
        )


@dataclass(frozen=True)
class Optimum:
    """One of several verified local minima. Its `twins` are lower, and differ by signs of σ."""

    objective: float
    starts: int
    params: Array
    twins: tuple[Optimum, ...] = ()

    def record(self, size: float) -> dict[str, Any]:
        """For the diagnostics, under `size` times the weight."""
        found = {"objective": self.objective * size, "starts": self.starts}
        twins = {"twins": [twin.record(size) for twin in self.twins]} if self.twins else {}
        return {**found, "params": self.params.tolist(), **twins}


def judge(value: float, gradient: Array, hessian: Array, share_residual: float) -> Verdict:
    """Test the first- and second-order conditions in the directions that nothing constrains.

    The gradient is judged by what a Newton step would gain, which does not depend on units or on
    the sample size.
    """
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


def held(x: Array, gradient: Array, lower: Array, upper: Array) -> Mask:
    """The variables that press against a bound, which an interior method only approaches."""
    return ((x - lower < 1e-6) & (gradient > 0)) | ((upper - x < 1e-6) & (gradient < 0))


def verify(point: Point, share_residual: float) -> Verdict:
    """`point` is solved tightly; `share_residual` is that of the search's own last iterate."""
    free = ~held(point.x, point.gradient, *point.objective.bounds)
    hessian = point.hessian[np.ix_(free, free)] if free.any() else np.eye(0)
    residual = max(share_residual, point.solution.sums.error)
    return judge(point.value, point.gradient[free], hessian, residual)
