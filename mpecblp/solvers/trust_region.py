"""A trust-region Newton method for a few variables with bounds.

SciPy's exact trust-region method takes no bounds, and its constrained one cannot be told to use a
cheap Hessian far from the solution or to measure steps in a metric of the caller's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from mpecblp.arrays import Array, Mask

MAX_ITERATIONS = 500
FIRST_RADIUS = 2.0
SETTLED = 1e-14  # the gain left to a Newton step, relative to the objective
FAST = 0.2  # while a step cuts the objective by this part, the rough Hessian serves
_NOISE = 1e-10  # a relative change in the objective that rounding could hide


class Point(Protocol):
    @property
    def x(self) -> Array: ...
    @property
    def ceiling(self) -> Array: ...  # the most that one step may reach
    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def rough_hessian(self) -> Array: ...
    @property
    def hessian(self) -> Array: ...


_P = TypeVar("_P", bound=Point)


@dataclass(frozen=True)
class Descent(Generic[_P]):
    point: _P
    success: bool
    status: str
    iterations: int


def unblocked(x: Array, gradient: Array, lower: Array, upper: Array) -> Mask:
    """The variables that no bound holds back."""
    return ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))


class Quadratic:
    """The model g′d + d′Hd/2, for steps d whose length is √(d′ · metric · d)."""

    def __init__(self, gradient: Array, hessian: Array, metric: Array) -> None:
        whiten = np.linalg.inv(np.linalg.cholesky(metric))
        self.curvatures, vectors = np.linalg.eigh(whiten @ hessian @ whiten.T)
        self._axes = whiten.T @ vectors
        self._slope = self._axes.T @ gradient
        self._size = max(np.abs(self.curvatures).max(), np.abs(self._slope).max(), 1e-300)

    def damping(self, radius: float) -> float:
        """The least multiple of the metric to add to H for a Newton step within the radius."""
        lowest, tiny = self.curvatures[0], 1e-14 * self._size
        shift = max(-lowest, 0.0) + tiny * (lowest < tiny)
        for _ in range(100):  # Newton's method on 1/length, which nears the radius from outside
            step = self._slope / (self.curvatures + shift)
            length = np.linalg.norm(step)
            if length <= radius * 1.01:
                break
            shift += (length / radius - 1) * length**2 / (step**2 / (self.curvatures + shift)).sum()
        return float(shift)

    def damped_step(self, shift: float) -> Array:
        return -self._axes @ (self._slope / (self.curvatures + shift))

    def compliance(self, shift: float) -> Array:
        """The diagonal of the damped Hessian's inverse."""
        return self._axes**2 @ (1 / (self.curvatures + shift))

    def convexifying(self, radius: float) -> float:
        """The damping for a step within the radius, under a safely positive curvature."""
        return max(self.damping(radius), -1.2 * float(self.curvatures[0]))

    def best_step(self, radius: float) -> Array:
        """The minimiser within the radius. From a saddle it leaves along the negative curvature."""
        shift = self.damping(radius)
        spare = radius**2 - ((self._slope / (self.curvatures + shift)) ** 2).sum()
        if self.curvatures[0] > -1e-9 * self._size or spare <= 0:
            return self.damped_step(shift)
        downhill = self._axes[:, 0]
        return self.damped_step(shift) + np.copysign(np.sqrt(spare), downhill.sum()) * downhill


def convexified(
    gradient: Array, hessian: Array, metric: Array, radius: float, headroom: Array
) -> tuple[Array, float, Array]:
    """A Newton step within the radius and below `headroom`, under H + shift·metric + diag(brakes).

    Each brake holds back one variable. Were the whole step shortened instead, that variable would
    creep up to its wall while the others stood still.
    """
    brakes = np.zeros(len(gradient))
    for _ in range(20):
        model = Quadratic(gradient, hessian + np.diag(brakes), metric)
        step = model.damped_step(shift := model.convexifying(radius))
        excess = step / headroom - 1
        if not excess[k := excess.argmax()] > 0.01:
            break
        brakes[k] += excess[k] / model.compliance(shift)[k]
    return step, shift, brakes


def reviewed(
    radius: float, before: float, gain: float, length: float, after: float, error: float
) -> float:
    """The next radius for a search that may leave the constraints, here by `error`."""
    ratio = (before - after) / gain if gain > 0 else 1.0
    if error > 2 or ratio < 0.1:
        return max(length / 2, radius / 4)
    return max(radius, 2 * length) if error < 1 and ratio > 0.6 else radius


def off_saddle(point: _P, evaluate: Callable[[Array, _P], _P | None], metric: Array) -> _P:
    """A better point along the most negative curvature, which a Newton method cannot find."""
    for radius in (0.5, 0.1, 0.01):
        step = Quadratic(point.gradient, point.hessian, metric).best_step(radius)
        for sign in (1, -1):
            trial = evaluate(point.x + sign * step, point)
            if trial is not None and trial.value < point.value:
                return trial
    return point


def box_step(
    point: Point, hessian: Array, metric: Array, radius: float, lower: Array, upper: Array
) -> Array:
    x, gradient = point.x, point.gradient
    free = unblocked(x, gradient, lower, upper)
    while True:
        step, block = np.zeros(len(x)), np.ix_(free, free)
        if not free.any():
            return step
        step[free] = Quadratic(gradient[free], hessian[block], metric[block]).best_step(radius)
        outward = ~unblocked(x, -step, lower, upper)
        if not outward.any():
            break
        free &= ~outward
    clipped = np.clip(x + step, lower, upper) - x
    fraction = np.divide(clipped, step, out=np.ones(len(x)), where=step != 0).min()
    return min(clipped, fraction * step, key=lambda s: gradient @ s + s @ hessian @ s / 2)


def minimize(
    evaluate: Callable[[Array, _P], _P | None],
    point: _P,
    bounds: tuple[Array, Array],
    metric: Array,
    tolerance: float,
    watch: Callable[[_P], None],
) -> Descent[_P]:
    """`evaluate(x, near)` returns None where the objective is undefined.

    The rough Hessian serves while each step cuts the objective by a fifth; then the exact one.
    """
    exact, radius = False, FIRST_RADIUS

    def steepness(at: _P) -> float:
        return float(np.abs(at.gradient[unblocked(at.x, at.gradient, *bounds)]).max(initial=0))

    for iteration in range(MAX_ITERATIONS):
        watch(point)
        flat, scale = steepness(point) <= tolerance, max(1.0, abs(point.value))
        hessian = point.hessian if exact or flat else point.rough_hessian
        step = box_step(
            point, hessian, metric, radius, bounds[0], np.minimum(bounds[1], point.ceiling)
        )
        gain = -float(point.gradient @ step + step @ hessian @ step / 2)
        length = float(np.sqrt(step @ metric @ step))
        saddle = step @ hessian @ step < -_NOISE * scale
        # A long step that gains nothing is along a ridge, where the data do not identify x.
        settled = (gain < SETTLED * scale and length < 0.9 * radius) or (
            gain < _NOISE * scale and length > 0.1
        )
        if (flat and not saddle) or (exact and settled):
            return Descent(point, True, "converged", iteration)
        target = point.x + step
        for bound in bounds:
            target = np.where(np.abs(target - bound) <= 1e-14 * (1 + np.abs(target)), bound, target)
        trial = evaluate(target, point)
        if trial is None:
            ratio = -1.0
        elif gain < _NOISE * scale and trial.value < point.value + _NOISE * scale:
            ratio = 0.5 if steepness(trial) < steepness(point) else -1.0
        else:
            ratio = (point.value - trial.value) / gain if gain > 0 else -1.0
        if ratio < 0.25:
            radius = length / 3 if exact or trial is None or gain > _NOISE * scale else radius
        elif ratio > 0.75:
            radius = max(radius, 3 * length)
        if trial is not None and ratio > 1e-4:
            exact, point = point.value - trial.value < FAST * abs(point.value), trial
        else:
            exact = exact or gain < FAST * abs(point.value) or gain < _NOISE * scale
        if radius < 1e-11:
            return Descent(point, False, "no step lowers the objective", iteration + 1)
    return Descent(point, False, "the iteration limit was reached", MAX_ITERATIONS)
