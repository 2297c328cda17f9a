"""Solve the MPEC program under restrictions, by tightening them from where they are slack."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.mpec import GMMProgram
from mpecblp.estimators.objective import Objective, Point
from mpecblp.estimators.safeguard import search_mpec
from mpecblp.estimators.twins import sigma_columns
from mpecblp.estimators.verification import Result, held, judge
from mpecblp.solvers.program import Outcome, Solver

FEASIBLE = 1e-7
_SMALLEST_STEP = 1 / 64
_ITERATIONS = 80  # in one step; a shorter step is the better remedy after that
_NEAR_ZERO, _AWAY = 0.05, 0.7  # a σ, in units of utility


def null_space(rows: Array) -> Array:
    """An orthonormal basis, in columns, of the directions that change none of the rows."""
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > 1e-12] / lengths[lengths > 1e-12, None]
    _, values, vectors = np.linalg.svd(np.linalg.qr(rows, "r") if len(rows) else rows)
    return vectors[(values > 1e-8).sum() :].T


def restriction_record(
    text: str, binding: Mask, multipliers: Array, slack: Array
) -> dict[str, Any]:
    """One restriction, which may have a row for each product, as the fit reports it."""
    return {
        "restriction": text,
        "binding": bool(binding.any()),
        "rows_binding": int(binding.sum()),
        "multiplier": float(multipliers[binding].sum()),
        "slack": float(max(slack.min(), 0.0)),
    }


@dataclass(frozen=True)
class Linearised:
    """The restrictions at a point whose market equations are solved exactly."""

    point: Point
    x: Array
    tangent: Array  # dx/d(scaled free parameters)
    values: Array
    slopes: Array
    units: Array  # the natural size of each restriction


class Continuation:
    """Holds a solution and moves it to other limits on the restrictions."""

    here: Linearised
    outcome: Outcome

    def __init__(self, program: GMMProgram, solver: Solver, weight: Array) -> None:
        self.program, self.solver = program, solver
        program.weight = weight
        self.objective = Objective(program.system, program.space, weight, concentrate=False)
        self.rows = slice(program.restricted.first + program.restricted.means, None)
        self.counts: Counter[str] = Counter()
        self.trace: list[tuple[float, float, float]] = []

    def begin(self, start: Point) -> None:
        """Solve with no restriction in force."""
        self.program.floor[self.rows], self.program.ceiling[self.rows] = -np.inf, np.inf
        result = search_mpec(start, self.program, self.solver)
        self.program.markets.tracking, self.program.markets.projection = False, None
        self.counts.update({k: v for k, v in result.report.items() if type(v) is int})
        self.trace += result.trace
        self.place(self.objective.on(result.solution, result.params), result.params)
        claim = {"success": result.report["solver_converged"], "status": result.report["status"]}
        self.outcome = replace(self.outcome, **claim)

    def place(self, solved: Point, params: Array) -> None:
        """Stand at `params`, whose market equations `solved` holds."""
        point = self.objective.on(solved.solution, params)
        self.outcome = Outcome(*self.program.start_from(point), True, "", 0)
        self.here = self._linearise(point)

    def limits(self) -> tuple[Array, Array]:
        """The floor and the ceiling of the restrictions as declared."""
        rows = self.program.restricted
        return rows.floor[rows.means :].copy(), rows.ceiling[rows.means :].copy()

    def slopes_by_parameter(self, at: Linearised, zero: ZeroColumns) -> Array:
        """The restrictions' total derivatives in the unscaled parameters.

        Those of economic quantities are in the variance of each σ that is `zero`.
        """

        def unscaled(where: Linearised) -> Array:
            slopes = np.zeros((len(where.values), len(self.objective.searched)))
            slopes[:, self.objective.searched] = where.slopes * self.objective.scale
            return slopes

        def beside(params: Array) -> Array:
            if (point := self.objective.at(params, at.point.solution)) is None:
                raise ConvergenceError("The shares cannot be inverted beside the estimate.")
            return unscaled(self._linearise(point))

        slopes, economic = unscaled(at), self.program.restricted.economic
        if economic.any():
            slopes[economic] = zero.in_variances(beside, slopes, at.point.params)[economic]
        return slopes

    def _linearise(self, point: Point) -> Linearised:
        program, system, free = self.program, self.program.system, self.objective.searched
        x = program.start_from(point)[0]
        tangent: Array = np.zeros((len(x), len(free)))
        tangent[program.params] = np.diag(program.space.scale)
        tangent[program.g] = system.moment_jacobian(point.solution)
        for solved, blocks in zip(point.solution.parts, program.markets.indices, strict=True):
            for a, block in enumerate(blocks):
                tangent[block, system.theta] = solved.values[f"tangent{a}"]
        tangent = (tangent / program.space.scale)[:, free]
        jacobian = program.restricted.matrix(x)
        for k, column in enumerate(program.restricted.mean_columns):
            tangent[column] = -(jacobian[[k]] @ tangent)[0]
        slopes = (jacobian @ tangent)[program.restricted.means :]
        values, units = program.constraints(x)[self.rows], program.units(x)[1][self.rows]
        return Linearised(point, x, tangent, values, slopes, units)

    def move(self, floor: Array, ceiling: Array) -> bool:
        """Go to the solution under these limits. False if no path to it was found."""
        reached = self._tighten(floor, ceiling)
        value = self.here.point.value
        to_beat = value - 1e-8 * max(1.0, value) if reached else np.inf
        return self._leave_zero(floor, ceiling, to_beat) or reached

    def _leave_zero(self, floor: Array, ceiling: Array, to_beat: float) -> bool:
        """A σ of zero is stationary, so no path leaves it. True if one from beside it is better."""
        space, params = self.program.space, self.here.point.params.copy()
        diagonal = [int(column[0]) for column in sigma_columns(self.program.system.problem.design)]
        zero = [k for k in diagonal if space.free[k] and abs(params * space.scale)[k] < _NEAR_ZERO]
        params[zero] = np.where(space.upper > 0, _AWAY, -_AWAY)[zero] / space.scale[zero]
        if not zero or not (beside := self.objective.at(space.clip(params))):
            return False
        kept = self.here, self.outcome
        self.place(beside, beside.params)
        if not (better := self._tighten(floor, ceiling) and self.here.point.value < to_beat):
            self.here, self.outcome = kept
        return better

    def _tighten(self, floor: Array, ceiling: Array) -> bool:
        if np.isfinite(self.here.values).all():
            gap = self.here.values - np.clip(self.here.values, floor, ceiling)
        else:
            gap = np.zeros(len(floor))
        done, step = 0.0, 1.0
        while done < 1:
            target = min(done + step, 1.0)
            if self._attempt(floor + (1 - target) * gap, ceiling + (1 - target) * gap):
                done, step = target, 2 * step
            elif (step := (target - done) / 4) < _SMALLEST_STEP or not gap.any():
                return False
        return True

    def _attempt(self, floor: Array, ceiling: Array) -> bool:
        program, began = self.program, len(self.trace)
        program.floor[self.rows], program.ceiling[self.rows] = floor, ceiling

        def watch(_: Array, value: float, constraints: Array) -> bool:
            residual = float(np.abs(constraints[program.markets.share_rows]).max(initial=0))
            self.trace.append((time.perf_counter(), value, residual))
            program.system.runtime.progress.show(f"restricted, objective {value:.8g}")
            return residual < 8 and len(self.trace) - began < _ITERATIONS

        outcome = self.solver.solve(self.here.x, self.outcome.multipliers, watch)
        self.counts.update(iterations=outcome.iterations, continuation_steps=1)
        params = program.space.clip(program.parameters(outcome.x))
        point = (
            self.objective.at(params, program.markets.starts(outcome.x))
            if outcome.success
            else None
        )
        if point is not None:
            self.outcome, self.here = outcome, self._linearise(point)
        return point is not None

    def result(self, floor: Array, ceiling: Array) -> Result:
        """Verify the point in the directions that the binding restrictions leave open."""
        program, here, point = self.program, self.here, self.here.point
        multipliers = self.outcome.multipliers[self.rows]
        slack = np.minimum(here.values - floor, ceiling - here.values)
        # An interior method ends with slack × multiplier near zero, so the larger of the two tells.
        room, price = slack / here.units, np.abs(multipliers) * here.units
        binding = (floor == ceiling) | ((room < 1e-5) & (price > room))
        gradient = point.gradient + here.slopes.T @ multipliers
        walls = np.eye(len(gradient))[held(point.x, gradient, *self.objective.bounds)]
        natural = here.slopes / here.units[:, None]
        open_ = null_space(np.vstack([natural[binding], walls]))
        entries = program.hessian(here.x, 1.0, self.outcome.multipliers)
        hessian = program.hessian_pattern.between(entries, here.tangent @ open_)
        verdict = judge(point.value, open_.T @ point.gradient, hessian, point.solution.sums.error)
        if not room.min() > -FEASIBLE * max(1.0, np.abs(natural).max(initial=0)):
            verdict = replace(verdict, faults=(*verdict.faults, "a restriction does not hold"))

        def slopes(zero: ZeroColumns) -> Array:
            return (self.slopes_by_parameter(here, zero) / here.units[:, None])[binding]

        report = {"status": self.outcome.status, "solver_converged": self.outcome.success}
        listing = [
            restriction_record(text, binding[rows], multipliers[rows], slack[rows])
            for text, rows in self._groups().items()
        ]
        return Result(
            point.params,
            point.value,
            point.solution,
            verdict,
            report | self.counts,
            self.trace,
            slopes,
            listing,
        )

    def _groups(self) -> dict[str, Mask]:
        items = self.program.restricted.items
        texts = np.repeat([item.text for item in items], [item.value.numel() for item in items])
        return {item.text: texts == item.text for item in items}

    def conflict(self, floor: Array, ceiling: Array) -> list[str]:
        """A smallest set of restrictions that cannot hold together once linearised, if any."""
        from scipy import optimize

        here, groups = self.here, self._groups()
        if not np.isfinite(here.values).all() or not np.isfinite(here.slopes).all():
            return []
        room = optimize.Bounds(*(bound - here.point.x for bound in self.objective.bounds))

        def infeasible(texts: list[str]) -> bool:
            rows = np.any([groups[text] for text in texts], axis=0)
            low, high = (((limit - here.values) / here.units)[rows] for limit in (floor, ceiling))
            if not here.slopes.shape[1]:
                return bool((low > FEASIBLE).any() or (high < -FEASIBLE).any())
            limits = optimize.LinearConstraint((here.slopes / here.units[:, None])[rows], low, high)
            return bool(
                optimize.milp(0 * here.point.x, bounds=room, constraints=limits).status == 2
            )

        involved = list(groups)
        if not infeasible(involved):
            return []
        for text in list(involved):
            if (rest := [other for other in involved if other != text]) and infeasible(rest):
                involved = rest
        return involved

    def violated(self, floor: Array, ceiling: Array) -> list[str]:
        values, allowed = self.here.values, FEASIBLE * self.here.units
        holds = (values > floor - allowed) & (values < ceiling + allowed)
        return [text for text, rows in self._groups().items() if not holds[rows].all()]


def search_restricted(start: Point, program: GMMProgram, solver: Solver) -> Result:
    path = Continuation(program, solver, start.objective.weight)
    path.begin(start)
    floor, ceiling = path.limits()
    involved = path.conflict(floor, ceiling) if program.restricted.linear else []
    if involved or (path.violated(floor, ceiling) and not path.move(floor, ceiling)):
        involved = involved or path.conflict(floor, ceiling) or path.violated(floor, ceiling)
        raise InputError(
            f"No parameters were found that satisfy {' and '.join(map(repr, involved))}, given "
            "the data, `fixed` and `bounds`. The restrictions look infeasible: relax or drop one."
        )
    return path.result(floor, ceiling)
