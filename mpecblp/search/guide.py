"""Follow one solve of an MPEC program, and keep it where its linearised equations hold.

IPOPT's filter accepts any step that lowers the objective or the infeasibility. Here the objective
depends on the moment variables alone, so every step lowers it, however wrong the equations become.
The guide judges an iterate by what the objective would be, were it made feasible:

- It refuses a trial point whose equations are far off, or which is both less feasible and worse.
  The solver then halves the step.
- Where the Newton step in θ would leave a trust region, or the reduced Hessian is not positive
  definite, it adds a multiple of the utility metric to the Hessian's θθ corner.
- While each step cuts the objective by a fifth, the steps are Gauss–Newton's, as in NFXP.
- It ends the solve by NFXP's test, which unlike the solver's does not depend on the objective's
  size, and it pins a parameter that the barrier would bring to its bound only by halves.

All but the damping need an iterate's `outlook`, which a likelihood does not give.
"""

import time
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.search.criterion import Point
from mpecblp.search.optimum import Trace
from mpecblp.solvers.program import Iterate, LocalModel, Program, Steer
from mpecblp.solvers.solver import Guide
from mpecblp.solvers.trust_region import FAST, SETTLED, Quadratic, reviewed

_HARMLESS = 1e-3  # an error that needs no scrutiny
# The most that is admitted: in log shares, which are nearly linear in δ, and in the pricing
# conditions, where an error of one may hide a pole of the markups.
_MOST_ERROR, _MOST_LATER = 4.0, 1.0
_SOLVED = 1e-9  # the equations' residual, and the gain left at bounds, as in IPOPT's own test


@dataclass(frozen=True)
class _Step:
    """The one that was planned from a model."""

    model: LocalModel
    gain: float
    length: float
    damped: bool


class TrustRegion(Guide):
    """`pinned` grows only just before it stops the solver."""

    def __init__(self, program: Program, start: Point, radius: float) -> None:
        self._program, self._criterion, self.radius = program, start.criterion, radius
        self._best_value, self.best_params = start.value, start.params
        self.trace: Trace = []
        self.pinned: dict[int, float] = {}
        self._to_pin: dict[int, float] = {}
        self.residual = self._error = 0.0
        self.damped = self._waited = 0
        self._last: _Step | None = None
        self._needed, self._refused = True, False

    def _misfit(self, constraints: Array) -> float:
        return max(self._program.residual(constraints), self._program.later_residual(constraints))

    def _error_at(self, x: Array, constraints: Array) -> float:
        return self._criterion.error(self._program.parameters(x), self._misfit(constraints))

    def _room(self, model: LocalModel) -> tuple[Array, Mask]:
        """How far downhill each parameter's bound is, and which of them can move."""
        space = self._criterion.space
        bound = np.where(model.gradient > 0, space.lower[model.moving], space.upper[model.moving])
        room = (bound - model.params[model.moving]) * space.scale[model.moving]
        return room, np.abs(room) > 1e-2 * min(self.radius, 1)

    def watch(self, x: Array, value: float, constraints: Array) -> bool:
        criterion, self.residual = self._criterion, self._program.residual(constraints)
        self._error = self._error_at(x, constraints)
        if self._to_pin:  # the next solve begins here
            self.pinned, self._to_pin, self._last = self.pinned | self._to_pin, {}, None
            return False
        self.trace.append((time.perf_counter(), value, self.residual))
        criterion.progress.show(
            f"iteration {len(self.trace)}, {criterion.described(value)}, "
            f"share error {self.residual:.1g}"
        )
        return self._error < criterion.caution.astray and self._waited < criterion.caution.patience

    def admits(self, trial: Iterate) -> bool:
        """A short enough step always passes: it is more feasible, or else it is downhill."""
        if self._last is None or not self._program.eliminated:
            return True
        error = self._error_at(trial.x, trial.constraints)
        if error <= max(self._error, _HARMLESS):
            return True
        near = error < _MOST_ERROR and self._program.later_residual(trial.constraints) < _MOST_LATER
        outlook = trial.outlook if near else None
        admitted = outlook is not None and outlook.value <= self._last.model.value
        self._refused |= not admitted
        return admitted

    def is_rough(self, at: Iterate) -> bool:
        if self._last is None or at.outlook is None:
            return False
        return at.outlook.value < (1 - FAST) * self._last.model.value

    def is_settled(self, at: Iterate) -> bool:
        last = self._last
        if last is None or last.damped or not self._misfit(at.constraints) < _SOLVED:
            return False
        if (now := at.outlook) is None or len(now.moving) < self._criterion.searched.sum():
            return False
        room, free = self._room(now)
        curvatures, axes = np.linalg.eigh(last.model.hessian[np.ix_(free, free)])
        if not (curvatures > 0).all() or np.abs(now.gradient[~free] * room[~free]).sum() > _SOLVED:
            return False
        gain = ((now.gradient[free] @ axes) ** 2 / curvatures).sum() / 2
        return bool(gain < SETTLED * max(1.0, now.value))

    def steering(self) -> Steer | None:
        return self._damping if self._needed else None

    def _damping(self, model: LocalModel) -> float:
        if not np.isfinite(model.hessian).all() or not np.isfinite(model.value):
            return 0.0
        self._review(model)
        space, (room, free) = self._criterion.space, self._room(model)
        if not free.any():
            self._last = _Step(model, 0.0, 0.0, False)
            return 0.0
        moving, gradient = model.moving[free], model.gradient[free]
        hessian, metric = model.hessian[np.ix_(free, free)], space.metric[np.ix_(moving, moving)]
        headroom = (space.ceiling(model.params) - model.params * space.scale)[moving]
        step, shift = Quadratic(gradient, hessian, metric).convexified(self.radius, headroom)
        length = float(np.sqrt(step @ metric @ step))
        gain = -float(gradient @ step + step @ hessian @ step / 2)
        self._last, self.damped = _Step(model, gain, length, shift > 0), self.damped + (shift > 0)
        if not self._program.eliminated:  # where the model costs a sparse factorisation
            self._needed = bool(shift or length >= 1e-2 or self.residual >= 1e-2)
        elif not shift and length < 0.1 and gain < 1e-3 * model.value and self._error < 0.1:
            self._pin(model, moving, step / room[free])
        return shift

    def _pin(self, model: LocalModel, moving: Indices, reach: Array) -> None:
        """Those whose Newton step ends at a bound, which then has no multiplier, as at σ = 0."""
        program, here = self._program, model.params * self._criterion.space.scale
        for k in moving[(reach > 0.95) & (reach < 1.5)]:
            column = program.eliminated + int(k)
            bounds = program.lower[column], program.upper[column]
            if column not in self.pinned:
                self._to_pin[column] = min(bounds, key=lambda bound: abs(bound - here[k]))

    def _review(self, model: LocalModel) -> None:
        """Adjust the radius to how well the last step's model held."""
        self._waited += 1
        if model.value < self._best_value and self._error < 1:
            self._best_value, self.best_params, self._waited = model.value, model.params, 0
        space, last = self._criterion.space, self._last
        if last is not None and self._refused:
            step = ((model.params - last.model.params) * space.scale)[model.moving]
            length = float(np.sqrt(step @ space.metric[np.ix_(model.moving, model.moving)] @ step))
            self.radius, self._refused = max(length, self.radius / 8), False
        elif last is not None and last.length:
            planned = last.model.value, last.gain, last.length
            self.radius = reviewed(self.radius, *planned, model.value, self._error)
