"""Follow one solve of an MPEC program, and keep it where its linearised equations hold.

IPOPT's filter accepts any step that lowers the objective or the infeasibility. Here the objective
depends on the moment variables alone, so every step lowers it, however wrong the equations become.
The guide judges an iterate by what the objective would be, were it made feasible:

- It refuses a trial point whose equations are far off, or which is both less feasible and worse.
  The solver then halves the step.
- Where the Newton step in θ would leave a trust region, or the reduced Hessian is not positive
  definite, it adds a multiple of the utility metric to the Hessian's θθ corner. A parameter
  that nears its wall is held back by itself.
- While each step cuts the objective by a fifth, the steps are Gauss–Newton's, as in NFXP.
- It ends the solve by NFXP's test, which unlike the solver's does not depend on the objective's
  size, and it pins a parameter that the barrier would bring to its bound only by halves.

The dynamic likelihood's iterates have no `outlook`, so its solves are only damped.
"""

import time
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.search.criterion import Point
from mpecblp.search.optimum import Trace
from mpecblp.solvers.program import Iterate, LocalModel, Program, Steer
from mpecblp.solvers.solver import Guide
from mpecblp.solvers.trust_region import FAST, SETTLED, convexified, reviewed

_HARMLESS = 1e-3  # an error that needs no scrutiny
# The most that is admitted: in log shares, which are nearly linear in δ, and in the pricing
# conditions, where an error of one may hide a pole of the markups.
_MOST_ERROR, _MOST_LATER = 4.0, 1.0
# Of the way to the ceiling. A high ρ beside a large σ makes the equations all but kinked.
_REACH = 0.6
_ARRIVED, _NEAR = 5e-4, 0.1  # the distances from a bound between which pinning pays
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
        return self._last.model.value - at.outlook.value > FAST * abs(self._last.model.value)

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
        return bool(gain < SETTLED * max(1.0, abs(now.value)))

    def steering(self) -> Steer | None:
        return self._damping if self._needed else None

    def _damping(self, model: LocalModel) -> Array:
        space, moving, brakes = self._criterion.space, model.moving, np.zeros(len(model.moving))
        metric = space.metric[np.ix_(moving, moving)]
        if not np.isfinite(model.hessian).all() or not np.isfinite(model.value):
            return 0 * metric
        self._review(model)
        room, free = self._room(model)
        if not free.any():
            self._last = _Step(model, 0.0, 0.0, False)
            return 0 * metric
        gradient, hessian = model.gradient[free], model.hessian[block := np.ix_(free, free)]
        headroom = _REACH * (space.ceiling(model.params) - model.params * space.scale)[moving[free]]
        step, shift, brakes[free] = convexified(
            gradient, hessian, metric[block], self.radius, headroom
        )
        length, damped = float(np.sqrt(step @ metric[block] @ step)), bool(shift or brakes.any())
        gain = -float(gradient @ step + step @ hessian @ step / 2)
        self._last, self.damped = _Step(model, gain, length, damped), self.damped + damped
        if not self._program.eliminated:  # where the model costs a sparse factorisation
            self._needed = damped or length >= 1e-2 or self.residual >= 1e-2
        elif not damped and gain < 1e-3 * abs(model.value) and self._error < 0.1:
            self._pin(model, room, free)
        return shift * metric + np.diag(brakes)

    def _pin(self, model: LocalModel, room: Array, free: Mask) -> None:
        """Those whose Newton step ends at a bound, which then has no multiplier, as at σ = 0."""
        program = self._program
        for k in np.flatnonzero((np.abs(room) > _ARRIVED) & (np.abs(room) < _NEAR)):
            moved = free | (np.arange(len(free)) == k)
            curvatures, axes = np.linalg.eigh(model.hessian[np.ix_(moved, moved)])
            step = np.zeros(len(free))
            step[moved] = -axes @ (model.gradient[moved] @ axes / curvatures)
            if curvatures[0] > 0 and 0.95 < step[k] / room[k] < 1.5:
                column = program.eliminated + int(model.moving[k])
                self._to_pin[column] = (program.lower if room[k] < 0 else program.upper)[column]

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
