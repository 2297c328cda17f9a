"""Run an MPEC program so that it converges from poor starts.

IPOPT accepts any step that lowers the objective or the infeasibility, and from a poor start it
trades one for the other until it is far from feasible. Three things prevent that, and all are
counted in the diagnostics:

- A start that fits far worse than plain logit is first drawn in towards zero.
- A trust region on θ. Where the Newton step would be too long, or the reduced Hessian is not
  positive definite, a multiple of the utility metric is added to the Hessian's θθ corner.
- Restarts. If a solve goes astray all the same, the equations are solved at the best θ so far.
"""

import time

import numpy as np

from mpecblp.arrays import Array
from mpecblp.search.criterion import P, Point
from mpecblp.search.optimum import Optimum, Trace, Work
from mpecblp.search.verification import verify
from mpecblp.solvers.program import LocalModel, Program, Steer
from mpecblp.solvers.solver import Solver
from mpecblp.solvers.trust_region import Quadratic, off_saddle, reviewed

MAX_RESTARTS = 20


class TrustRegion:
    """Follows one solve: sets each iteration's damping, and says when to give up."""

    def __init__(self, program: Program, start: Point, radius: float) -> None:
        self._program, self._criterion, self.radius = program, start.criterion, radius
        self._best_value, self.best_params = start.value, start.params
        self.trace: Trace = []
        self.residual = self._error = 0.0
        self.damped = self._waited = 0
        self._last: tuple[float, float, float] | None = None  # value, predicted gain, step length
        self._needed = True

    def watch(self, x: Array, value: float, constraints: Array) -> bool:
        criterion, self.residual = self._criterion, self._program.residual(constraints)
        self.trace.append((time.perf_counter(), value, self.residual))
        criterion.progress.show(
            f"iteration {len(self.trace)}, {criterion.described(value)}, "
            f"share error {self.residual:.1g}"
        )
        self._error = criterion.error(self._program.parameters(x), self.residual)
        return self._error < criterion.caution.astray and self._waited < criterion.caution.patience

    def steering(self) -> Steer | None:
        return self._damping if self._needed else None

    def _damping(self, model: LocalModel) -> float:
        if not np.isfinite(model.hessian).all() or not np.isfinite(model.value):
            return 0.0
        self._review(model)
        space, moving = self._criterion.space, model.moving
        lower, here, upper = (
            (values * space.scale)[moving] for values in (space.lower, model.params, space.upper)
        )
        free = np.where(model.gradient > 0, here - lower, upper - here) > 1e-2 * min(self.radius, 1)
        if not free.any():
            return 0.0
        gradient, hessian = model.gradient[free], model.hessian[np.ix_(free, free)]
        metric = space.metric[np.ix_(moving[free], moving[free])]
        headroom = (space.ceiling(model.params)[moving] - here)[free]
        step, shift = Quadratic(gradient, hessian, metric).convexified(self.radius, headroom)
        length = float(np.sqrt(step @ metric @ step))
        self._last = model.value, -float(gradient @ step + step @ hessian @ step / 2), length
        self.damped += bool(shift > 0)
        if not shift and length < 1e-2 and self.residual < 1e-2:  # Newton's method has taken hold
            self._needed = False
        return shift

    def _review(self, model: LocalModel) -> None:
        """Adjust the radius to how well the last step's model held."""
        self._waited += 1
        if model.value < self._best_value and self._error < 1:
            self._best_value, self.best_params, self._waited = model.value, model.params, 0
        if self._last is not None:
            self.radius = reviewed(self.radius, *self._last, model.value, self._error)


def _lowest(point: P, candidates: list[Array]) -> P:
    """The first candidate that improves on the point, or on its way there."""
    criterion = point.criterion
    for fraction in (1.0, 0.25):
        for params in candidates:
            between = criterion.space.clip(point.params + fraction * (params - point.params))
            trial = criterion.at(between, point)
            if trial is not None and trial.value < point.value:
                return trial
    return point


def search_mpec(start: P, solver: Solver) -> Optimum[P]:
    criterion, work, trace = start.criterion, Work(), Trace()
    program, (point, factor) = criterion.program(), criterion.drawn_in(start)
    radius = criterion.caution.radius
    for restart in range(MAX_RESTARTS + 1):
        region = TrustRegion(program, point, radius)
        outcome = solver.solve(program, *criterion.lifted(point), region)
        counts = {"iterations": outcome.iterations, "damped_iterations": region.damped}
        work, trace = work + Work(**counts, restarts=int(restart > 0)), trace + region.trace
        end = criterion.restored(outcome.x) if region.residual < 1e-3 else None
        if end is not None and (verdict := verify(end, region.residual)).converged:
            point = end
            break
        if end is not None and end.value <= point.value + 1e-9:
            moved = off_saddle(end, criterion.moved, criterion.metric)
        else:
            reached = criterion.space.clip(program.parameters(outcome.x))
            moved = _lowest(point, [region.best_params, reached])
        if moved is point:
            radius = min(region.radius, radius) / 8
        point = moved
        if outcome.exhausted or restart == MAX_RESTARTS:
            verdict = verify(point, 0.0)
            break
    claim = outcome.success, outcome.status
    return Optimum(point, verdict, *claim, work, trace, factor, outcome.exhausted)
