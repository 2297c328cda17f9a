"""Run the MPEC program so that it converges from poor starts.

IPOPT accepts any step that lowers the objective or the infeasibility, and from a poor start it
trades one for the other until it is far from feasible. Three things prevent that, and all are
counted in the diagnostics:

- A start that fits far worse than plain logit is first drawn in towards zero.
- A trust region on θ. Where the Newton step would be too long, or the reduced Hessian is not
  positive definite, a multiple of the utility metric is added to the Hessian's θθ corner.
- Restarts. If a solve goes astray all the same, the shares are inverted at the best θ so far.
"""

from __future__ import annotations

import time
from collections import Counter

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.mpec import GMMProgram
from mpecblp.estimators.objective import Objective, Point
from mpecblp.estimators.starts import drawn_in
from mpecblp.estimators.verification import Result, verify
from mpecblp.solvers.program import Solver
from mpecblp.solvers.trust_region import FIRST_RADIUS, Quadratic, off_saddle, reviewed

MAX_RESTARTS = 20
_ASTRAY = 8.0  # an error in log shares beyond which the linearisation says nothing
_PATIENCE = 12  # iterations without a better point


class TrustRegion:
    """Follows one solve: sets each iteration's damping, and says when to give up."""

    def __init__(self, program: GMMProgram, start: Point, radius: float) -> None:
        self.program, self.objective, self.radius = program, start.objective, radius
        self.damped = 0
        self.best_value, self.best_params = start.value, start.params
        self.trace: list[tuple[float, float, float]] = []
        self.residual = self._error = 0.0
        self._waited = 0
        self._constraints: Array = np.zeros(len(program.floor))
        self._last: tuple[float, float, float] | None = None  # value, predicted gain, step length
        self._searched = start.objective.searched[program.system.theta]
        program.markets.tracking = bool(self._searched.any())
        program.damping = self.damping

    def watch(self, x: Array, value: float, constraints: Array) -> bool:
        program = self.program
        self._constraints = constraints.copy()
        self.residual = float(np.abs(constraints[program.markets.share_rows]).max(initial=0))
        self.trace.append((time.perf_counter(), value, self.residual))
        text = (
            f"iteration {len(self.trace)}, objective {value:.8g}, share error {self.residual:.1g}"
        )
        program.system.runtime.progress.show(text)
        rho = program.parameters(x)[program.system.problem.design.rho]
        self._error = self.residual * np.sqrt(1 - rho.max(initial=0))  # nests magnify small errors
        return self._error < _ASTRAY and self._waited < _PATIENCE

    def _model(self, x: Array) -> tuple[float, Array, Array] | None:
        """The concentrated objective's value, gradient and Hessian in θ, were x made feasible."""
        program, objective, system = self.program, self.objective, self.program.system
        projection = program.markets.projection
        if not program.markets.tracking or projection is None:
            return None
        moments = x[program.g] + self._constraints[program.moment_rows] + projection.correction
        slope: Array = projection.slope - (system.linear / program.space.scale)[:, system.theta]
        both: Array = objective.unexplained(np.column_stack([moments, slope[:, self._searched]]))
        residual, slope = both[:, 0], both[:, 1:]
        hessian = 2 * slope.T @ slope + projection.curvature[np.ix_(self._searched, self._searched)]
        if not np.isfinite(hessian).all() or not np.isfinite(residual).all():
            return None
        return float(residual @ residual), 2 * slope.T @ residual, hessian

    def damping(self, x: Array) -> Array | float:
        if (model := self._model(x)) is None:
            return 0.0
        value, gradient, hessian = model
        self._review(x, value)
        program, objective = self.program, self.objective
        theta = program.system.theta[self._searched]
        here, space = x[program.params[theta]], program.space
        lower, upper = (bound[theta] * space.scale[theta] for bound in (space.lower, space.upper))
        free = np.where(gradient > 0, here - lower, upper - here) > 1e-2 * min(self.radius, 1)
        if not free.any():
            return 0.0
        gradient, hessian = gradient[free], hessian[np.ix_(free, free)]
        metric = space.metric[np.ix_(theta[free], theta[free])]
        headroom = (objective.ceiling(program.parameters(x))[theta] - here)[free]
        step, shift = Quadratic(gradient, hessian, metric).convexified(self.radius, headroom)
        length = float(np.sqrt(step @ metric @ step))
        self._last = value, -float(gradient @ step + step @ hessian @ step / 2), length
        self.damped += bool(shift > 0)
        if not shift and length < 1e-2 and self.residual < 1e-2:  # Newton's method has taken hold
            program.markets.tracking = False
        return shift * space.metric[np.ix_(program.system.theta, program.system.theta)]

    def _review(self, x: Array, value: float) -> None:
        """Adjust the radius to how well the last step's model held."""
        self._waited += 1
        if value < self.best_value and self._error < 1:
            self.best_value, self.best_params, self._waited = value, self.program.parameters(x), 0
        if self._last is not None:
            self.radius = reviewed(self.radius, *self._last, value, self._error)


def _lowest(objective: Objective, point: Point, candidates: list[Array]) -> Point:
    """The first candidate that improves on the point, or on its way there."""
    for fraction in (1.0, 0.25):
        for params in candidates:
            between = objective.space.clip(point.params + fraction * (params - point.params))
            trial = objective.at(between, point.solution)
            if trial is not None and trial.value < point.value:
                return trial
    return point


def search_mpec(start: Point, program: GMMProgram, solver: Solver) -> Result:
    objective, (point, factor), radius = start.objective, drawn_in(start), FIRST_RADIUS
    program.weight = objective.weight
    counts: Counter[str] = Counter()
    trace: list[tuple[float, float, float]] = []
    for restart in range(MAX_RESTARTS + 1):
        region = TrustRegion(program, point, radius)
        x, multipliers = program.start_from(point)
        # With no multipliers the first step is Gauss–Newton's, the better one far from a solution.
        outcome = solver.solve(x, np.zeros_like(multipliers), region.watch)
        counts.update(iterations=outcome.iterations, damped_iterations=region.damped)
        trace += region.trace
        reached = objective.space.clip(program.parameters(outcome.x))
        feasible = region.residual < 1e-3
        end = objective.at(reached, program.markets.starts(outcome.x)) if feasible else None
        if end is not None and (verdict := verify(end, region.residual)).converged:
            point = end
            break
        if end is not None and end.value <= point.value + 1e-9:
            moved = off_saddle(end, objective.moved, objective.metric)
        else:
            moved = _lowest(objective, point, [region.best_params, reached])
        if moved is point:
            radius = min(region.radius, radius) / 8
        point = moved
        if outcome.exhausted or restart == MAX_RESTARTS:
            verdict = verify(point, 0.0)
            break
    report = {"status": outcome.status, "solver_converged": outcome.success}
    report |= {**counts, "restarts": restart, "start_scaled_by": factor}
    report |= {"exhausted": True} if outcome.exhausted else {}
    return Result(point.params, point.value, point.solution, verdict, report, trace)
