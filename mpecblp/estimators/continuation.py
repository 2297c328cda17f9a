"""Solve the MPEC program under restrictions, by tightening them from where they are slack."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError
from mpecblp.estimators.mpec import GMMProgram
from mpecblp.estimators.objective import GMMPoint
from mpecblp.estimators.penalised import near_limits
from mpecblp.estimators.restricted import Limits, Restricted, Standing
from mpecblp.runtime import Progress
from mpecblp.search.optimum import Trace, Work
from mpecblp.search.safeguard import search_mpec
from mpecblp.solvers.block_solver import BLOCKS
from mpecblp.solvers.solver import Guide, Solver

_SMALLEST_STEP = 1 / 64
_PATIENCE = 2  # failed steps, after which a trust region is tried
_ITERATIONS = 80  # in one step; a shorter step is the better remedy after that
_NEAR_ZERO, _AWAY = 0.05, 0.7  # a σ, in units of utility


@dataclass(frozen=True)
class _Leash(Guide):
    """Stops one step of the continuation that goes astray or takes long."""

    program: GMMProgram
    progress: Progress
    trace: Trace = field(default_factory=list)

    def watch(self, x: Array, value: float, constraints: Array) -> bool:
        self.trace.append((time.perf_counter(), value, self.program.residual(constraints)))
        self.progress.show(f"restricted, objective {value:.8g}")
        return self.trace[-1][2] < 8 and len(self.trace) < _ITERATIONS


class Continuation:
    """Moves solutions to other limits on the restrictions, and counts the work."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self.work, self.trace = solver, Work(), Trace()
        self.linear_solver: str | None = None  # of the last step
        self.exhausted = False  # whether that ended at the user's limit on iterations or time

    def moved(self, here: Standing, limits: Limits) -> tuple[Standing, bool]:
        """How far a path towards these limits got, and whether it reached them."""
        there, reached = self._either_way(here, limits)
        if reached or self.linear_solver != BLOCKS or self._solver.reserve is None:
            return there, reached
        # A failure is taken to mean that the limits cannot be met, so it needs a second opinion.
        again = Continuation(self._solver.reserve)
        other, reached = again.moved(here, limits)
        self.work, self.trace = self.work + again.work, self.trace + again.trace
        self.linear_solver = again.linear_solver
        return other if reached else there, reached

    def _either_way(self, here: Standing, limits: Limits) -> tuple[Standing, bool]:
        here, reached = self._tightened(here, limits)
        value = here.point.value
        if (beside := _beside_zero(here)) is not None:
            other, also = self._tightened(beside, limits)
            if also and (not reached or other.point.value < value - 1e-8 * max(1.0, value)):
                return other, True
        return here, reached

    def _tightened(self, here: Standing, limits: Limits) -> tuple[Standing, bool]:
        gap = here.values - np.clip(here.values, *limits)
        gap = gap if np.isfinite(here.values).all() else np.zeros(len(gap))
        done = 0.0
        step = 1.0
        failures = 0
        while done < 1:
            target = min(done + step, 1.0)
            floor, ceiling = (limit + (1 - target) * gap for limit in limits)
            if (there := self._attempt(here, (floor, ceiling))) is not None:
                here = there
                done = target
                step *= 2
                continue
            failures += 1
            step = (target - done) / 4
            is_stuck = step < _SMALLEST_STEP or not gap.any()
            if (is_stuck or failures == _PATIENCE) and not self.exhausted:
                there = self._by_trust_region(here, limits)
                if there is not None:
                    return there, True
            if is_stuck:
                return here, False
        return here, True

    def _by_trust_region(self, here: Standing, limits: Limits) -> Standing | None:
        """A solver's steps crawl along a curved valley, as on the way to a σ of zero.

        A trust region in the parameters alone follows it, and the solver has only to finish.
        """
        near = near_limits(here, limits)
        return None if near is None else self._attempt(near, limits)

    def _attempt(self, here: Standing, limits: Limits) -> Standing | None:
        if (repeated := here.repeated(limits)).any():
            fewer = np.where(repeated, -np.inf, limits[0]), np.where(repeated, np.inf, limits[1])
            if (there := self._solved(here, fewer)) is not None and not there.violated(limits):
                return there
        return self._solved(here, limits)

    def _solved(self, here: Standing, limits: Limits) -> Standing | None:
        leash = _Leash(here.objective.program(limits), here.objective.progress)
        outcome = self._solver.solve(leash.program, here.x, here.multipliers, leash)
        self.work += Work(iterations=outcome.iterations, continuation_steps=1)
        self.trace += leash.trace
        self.linear_solver = outcome.linear_solver
        self.exhausted = outcome.exhausted
        point = here.objective.restored(outcome.x) if outcome.success else None
        return Standing(point, outcome.multipliers, (True, outcome.status)) if point else None


def _beside_zero(here: Standing) -> Standing | None:
    """A σ of zero is stationary, so no path leaves it. This is a start from beside it."""
    space, params = here.objective.space, here.point.params.copy()
    diagonal = [int(column[0]) for column in here.objective.design.sigma_columns]
    zero = [k for k in diagonal if space.free[k] and abs(params * space.scale)[k] < _NEAR_ZERO]
    params[zero] = np.where(space.upper > 0, _AWAY, -_AWAY)[zero] / space.scale[zero]
    point = here.objective.at(space.clip(params)) if zero else None
    return Standing(point) if point else None


def search_restricted(start: GMMPoint, solver: Solver) -> Restricted:
    free, path = search_mpec(start, solver), Continuation(solver)
    point = Standing.at(free.point, free.point.params).point
    here = Standing(point, claim=(bool(free.claimed), str(free.status)))
    limits, reached = here.layout.restrictions.limits, True
    involved = here.conflict(limits) if here.layout.restrictions.linear else []
    if not involved and here.violated(limits):
        here, reached = path.moved(here, limits)
    if involved or not reached:
        involved = involved or here.conflict(limits) or here.violated(limits)
        advice = "The restrictions look infeasible: relax or drop one."
        if path.exhausted:
            advice = "The solver stopped at its limit on iterations or time: raise that."
        raise InputError(
            f"No parameters were found that satisfy {' and '.join(map(repr, involved))}, given "
            f"the data, `fixed` and `bounds`. {advice}"
        )
    optimum = here.verified(limits, free.work + path.work, free.trace + path.trace)
    linear_solver = path.linear_solver or free.linear_solver
    return replace(optimum, scaled_by=free.scaled_by, linear_solver=linear_solver)
