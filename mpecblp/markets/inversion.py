"""Solve the share equations of a batch of markets at given θ."""

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.graphs.graph import Values, select
from mpecblp.kernels.choice import runtime
from mpecblp.markets.form import Form
from mpecblp.markets.low_rank import low_rank_factor
from mpecblp.solvers.linalg import Factor
from mpecblp.spec.methods import NFXP

MAX_NEWTON_STEPS = 400
MAX_WARM_STEPS = 80  # from a nearby solution; a shorter step in θ is then the better remedy
_SLOW = 0.35  # a step that cuts the residual by less than this calls for a new Jacobian
MAX_CONTRACTION_STEPS = 100_000
_NEARBY = 30.0  # how far unknowns may move before the kept probabilities are computed anew
_EPSILON = np.finfo(float).eps


def sup_norm(x: Array) -> Array:
    """By market, as T × 1 × 1; infinite where any entry is undefined."""
    norm = np.abs(x).max(axis=1, keepdims=True)
    norm[np.isnan(norm)] = np.inf
    return norm


def _spread(c: Array) -> Array:
    """The range of the residuals and zero. No contraction step on the odds can widen it."""
    spread = c.max(axis=1, keepdims=True, initial=0) - c.min(axis=1, keepdims=True, initial=0)
    spread[np.isnan(spread)] = np.inf
    return spread


class ShareEquations:
    """c(y) at fixed θ, for unknowns of shape T × n × 1. See `Form.nearby_residual` for `odds`."""

    def __init__(self, form: Form, data: Values, odds: bool, large: bool) -> None:
        self.large, self.is_native = large, runtime(form.kernels) is not None
        self.form, self.data, self.odds, self.name = form, data, odds, form.unknowns[0]
        self.evaluations = self.jacobians = 0
        self.damping = form.run(dict(data), form.damping())[0]
        self.reach = _NEARBY * float(np.abs(self.damping).min())
        self._rounding = 4 * _EPSILON * _NEARBY / self.reach
        self._anchor: Values | None = None

    def _anchored(self, y: Array) -> Values:
        if self._anchor is None or not np.abs(y - self._anchor[self.name]).max() < self.reach:
            self._anchor = {**self.data, self.name: y.copy()}
            self.form.run(self._anchor, *map(self.form.anchor, self.form.anchors))
        self._anchor["shift"] = y - self._anchor[self.name]
        return self._anchor

    def residual(self, y: Array) -> Array:
        self.evaluations += 1
        return self.form.run(self._anchored(y), self.form.nearby_residual(self.odds))[0]

    def at(self, y: Array, markets: Mask | None = None) -> Values:
        """The graph's values at y, for all markets or some."""
        anchor, values = self._anchored(y), {**self.data, self.name: y}
        if markets is not None and not markets.all():
            anchor, values = select(anchor, markets), select(values, markets)
        names = self.form.anchors
        moved = anchor["shift"].any()
        found = (
            self.form.run(anchor, *map(self.form.nearby, names))
            if moved
            else [anchor[n] for n in names]
        )
        return values | dict(zip(names, found, strict=True))

    def jacobian(self, y: Array, markets: Mask) -> Array:
        self.jacobians += 1
        return self.form.run(self.at(y, markets), self.form.own_jacobian(0))[0]

    def factor(self, y: Array, extra: Array) -> Factor:
        self.jacobians += 1
        return low_rank_factor(self.form, self.at(y), 0, extra)

    def glide(
        self, y: Array, c: Array, inverse: Array, state: Indices, radius: Array, tolerance: float
    ) -> None:
        """With a native kernel, take in place the steps of `newton` that need no new Jacobian."""
        values = self._anchored(y)
        if bound := self.form.bound(values, self.form.nearby_residual(self.odds)):
            limits = np.array([tolerance, self._rounding, self.reach, _SLOW])
            arrays = limits, radius, values[self.name], values["shift"], bound.outputs[0], y, c
            self.evaluations += bound.glide(MAX_WARM_STEPS, *arrays, inverse, state)

    def contract(self, y: Array, c: Array, left: Indices, tolerance: float) -> None:
        """With a native kernel, take in place the steps of `contraction` that need no new anchor.

        It finishes one market before the next, so that the probabilities stay in the cache.
        """
        values = self._anchored(y)
        if bound := self.form.bound(values, self.form.nearby_residual(self.odds)):
            limits = np.array([tolerance, self._rounding, self.reach])
            damping = np.broadcast_to(self.damping, y.shape).copy()
            arrays = limits, damping, values[self.name], values["shift"], bound.outputs[0], y, c
            self.evaluations += bound.contract(*arrays, left)

    def rounding(self, y: Array) -> Array:
        """The smallest residual that floating point can be relied on to reach."""
        return self._rounding * (1 + sup_norm(y))


@dataclass(frozen=True)
class Start:
    y: Array
    inverse: Array | None = None  # of the Jacobian at a nearby solution


def _lifted(equations: ShareEquations, y: Array) -> tuple[Array, Array]:
    """Move the unknowns of shares that underflow to zero until they count again."""
    c = equations.residual(y)
    for _ in range(30):
        if not np.isinf(c).any():
            break
        y = y - equations.damping * np.where(np.isinf(c), np.copysign(300.0, c), 0.0)
        c = equations.residual(y)
    return y, c


class _Dense:
    """Each market's inverse Jacobian, written out."""

    def __init__(self, equations: ShareEquations, start: Start) -> None:
        (markets, n, _), self._equations = start.y.shape, equations
        self.inverse = np.empty((markets, n, n)) if start.inverse is None else start.inverse.copy()

    def __matmul__(self, c: Array) -> Array:
        return self.inverse @ c

    def refresh(self, y: Array, chosen: Mask, extra: Array) -> None:
        jacobian = self._equations.jacobian(y, chosen)
        np.einsum("tii->ti", jacobian)[...] += extra[chosen, :, 0]
        self.inverse[chosen] = self._equations.form.inverses(jacobian)

    def correct(self, column: Array, row: Array) -> None:
        """Multiply it by I + column·row from the left."""
        self.inverse += column * (row @ self.inverse)


class _Factored:
    """The same for large markets, as factors and a list of corrections. All are renewed at once."""

    def __init__(self, equations: ShareEquations) -> None:
        self._equations, self._corrections = equations, list[tuple[Array, Array]]()

    def __matmul__(self, c: Array) -> Array:
        found = self._factor.solve(c)
        for column, row in self._corrections:
            found += column * (row @ found)
        return found

    def refresh(self, y: Array, chosen: Mask, extra: Array) -> None:
        self._factor, self._corrections = self._equations.factor(y, extra), []

    def correct(self, column: Array, row: Array) -> None:
        self._corrections.append((column, row))


def _learn(inverse: _Dense | _Factored, step: Array, change: Array, markets: Mask) -> None:
    """Broyden's update, so that each inverse maps the change in c to the step."""
    if markets.any():
        implied, across = inverse @ change, step.swapaxes(1, 2)
        scale = across @ implied
        markets = markets & (scale > 0.1 * (across @ step))
        inverse.correct(
            np.where(markets, (step - implied) / scale, 0), np.where(markets, across, 0)
        )


def newton(equations: ShareEquations, start: Start, tolerance: float) -> Array | None:
    """Newton's method, which updates a market's Jacobian by Broyden's rule while that is enough.

    A market whose step fails turns cautious: adding μ/damping to its diagonal bends the step
    towards a short contraction step, which always helps, and μ shrinks with the residual.
    """
    y, c = map(np.array, _lifted(equations, start.y))
    inverse, norm = (
        _Factored(equations) if equations.large else _Dense(equations, start),
        _spread(c),
    )
    stale = np.full(norm.shape, start.inverse is None)
    cautious, active = np.zeros(norm.shape, dtype=bool), np.ones(norm.shape, dtype=bool)
    radius = np.full(norm.shape, equations.reach / 3)
    relative = np.abs(equations.damping).min() / equations.damping
    for _ in range(MAX_NEWTON_STEPS if start.inverse is None else MAX_WARM_STEPS):
        if isinstance(inverse, _Dense) and equations.is_native and (active & ~stale).any():
            state = active * (1 + stale)
            equations.glide(y, c, inverse.inverse, state, radius, tolerance)
            active, stale, norm = state > 0, state > 1, _spread(c)
        floor = equations.rounding(y)
        active &= norm > np.maximum(tolerance, floor)
        if not active.any() or np.isinf(norm).any():
            return None if active.any() else y
        fresh = stale & active
        if (chosen := fresh.ravel()).any():
            mu = np.broadcast_to((cautious * norm / radius + 1e-15) * relative, y.shape)
            inverse.refresh(y, chosen, mu)
        step = inverse @ c
        length = sup_norm(step)
        usable = active & np.isfinite(length)
        trial = y - np.where(usable, step * (radius / np.maximum(length, radius)), 0.0)
        trial_c = equations.residual(trial)
        trial_norm = _spread(trial_c)
        ratio = trial_norm / np.maximum(norm, 1e-300)
        better = usable & (ratio <= 1 + 1e-9 * fresh)
        failed = fresh & ~better
        radius = np.where(
            failed, np.minimum(radius, length) / 4, radius * (1 + (fresh & (length > radius / 10)))
        )
        cautious |= failed
        stale = ~better | (ratio > _SLOW)
        _learn(inverse, trial - y, trial_c - c, better & (trial_norm > 1000 * floor))
        y, c = np.where(better, trial, y), np.where(better, trial_c, c)
        norm = np.where(better, trial_norm, norm)
        active &= (ratio < 0.5) | (norm > floor * np.where(fresh, 1000, 10))  # rounding rules
    return None


def _settled(equations: ShareEquations, y: Array, c: Array, tolerance: float) -> Mask:
    return sup_norm(c) <= np.maximum(tolerance, equations.rounding(y))


def contraction(
    equations: ShareEquations, start: Start, tolerance: float, cap: int | None = None
) -> Array | None:
    """Berry, Levinsohn and Pakes's fixed-point iteration, damped by 1 − ρ under nests.

    Each market stops by itself. One that reaches the `cap` keeps its last iterate.
    """
    y, c = map(np.array, _lifted(equations, start.y))
    left = np.full((len(y), 1, 1), (cap or MAX_CONTRACTION_STEPS) - 1, dtype=np.int64)
    while np.isfinite(c.sum()):
        unsettled = ~_settled(equations, y, c, tolerance)
        if not (moving := unsettled & (left > 0)).any():
            return y - equations.damping * c if cap or not unsettled.any() else None
        y, left = y - moving * equations.damping * c, left - moving
        c = np.array(equations.residual(y))
        if equations.is_native:
            equations.contract(y, c, left, tolerance)
    return None


def squarem(equations: ShareEquations, start: Start, tolerance: float) -> Array | None:
    """Varadhan and Roland's extrapolation of two contraction steps, with a step length a market."""
    y, c = _lifted(equations, start.y)
    longest = np.ones((len(y), 1, 1))
    for _ in range(MAX_CONTRACTION_STEPS // 3):
        done = _settled(equations, y, c, tolerance)
        if done.all() or not np.isfinite(c).all():
            return y if done.all() else None
        first = -equations.damping * c
        second = -equations.damping * equations.residual(y + first)
        bend = second - first
        squares = [(part**2).sum(axis=1, keepdims=True) for part in (first, bend)]
        alpha = np.clip(np.sqrt(squares[0] / np.maximum(squares[1], 1e-300)), 1, longest)
        jump = y + 2 * alpha * first + alpha**2 * bend
        at_jump = equations.residual(jump)
        safe = sup_norm(at_jump) < np.maximum(1.0, sup_norm(c))
        longest = np.where(safe, np.where(alpha == longest, 4 * longest, longest), 1.0)
        moved = np.where(safe, jump - equations.damping * at_jump, y + first + second)
        y = np.where(done, y, moved)
        c = equations.residual(y)
    return None


def solution_by(method: NFXP, equations: ShareEquations, start: Start) -> Array | None:
    """None if the method's inner loop finds no solution."""
    if method.inner == "contraction":
        return contraction(equations, start, method.inner_tol, method.inner_cap)
    return (newton if method.inner == "newton" else squarem)(equations, start, method.inner_tol)
