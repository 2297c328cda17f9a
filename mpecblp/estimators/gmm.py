"""GMM in one step, several, iterated to convergence, or continuously updated."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import ModelWarning
from mpecblp.estimators import weighting
from mpecblp.estimators.by_row.continuous import Continuous
from mpecblp.estimators.by_row.loss import Errors
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.objective import GMMPoint, Objective
from mpecblp.estimators.restricted import restriction_states
from mpecblp.estimators.starts import scattered, well_spread
from mpecblp.runtime import running
from mpecblp.search.following import Effort, followed
from mpecblp.search.multistart import End, ranked, search_each
from mpecblp.search.optimum import Listed, Minimum, Optimum, Trace, Work
from mpecblp.search.scouting import Outing, affordable
from mpecblp.search.space import Mirror
from mpecblp.spec.methods import FitOptions

MAX_ROUNDS = 200
SETTLED = 1e-7  # the change in scaled parameters at which an iteration of estimates stops
_COUNTS = {"iterate": MAX_ROUNDS, "continuous": 2}  # continuous updating starts from step two
_SCOUTED_STEPS = 2  # the weight changes little after these, so the known optima are enough
_LATER_BUDGET = 0.4  # the least part of the first step's budget that a later step has


@dataclass(frozen=True)
class Step:
    """One search, under a weight that was divided by `size` to suit the tolerances."""

    optimum: Optimum[GMMPoint]
    minima: list[Minimum]
    size: float = 1.0
    unit: float = 0.0  # the work of the scouts' first descent

    @property
    def weight(self) -> Array:
        return self.optimum.point.weight * self.size

    @property
    def value(self) -> float:
        return self.optimum.point.value * self.size

    @property
    def listed(self) -> list[Listed]:
        return [minimum.listed(self.size) for minimum in self.minima]

    @property
    def trace(self) -> Trace:
        return [(at, value * self.size, error) for at, value, error in self.optimum.trace]


@dataclass(frozen=True)
class Run:
    """The last step, and the record of all steps."""

    estimator: Estimator
    last: Step
    notes: Diagnostics
    traces: list[Trace]
    minima: list[list[Minimum]]  # of each step
    first_weight: Array

    @staticmethod
    def of(estimator: Estimator, last: Step, kind: str) -> Run:
        """The run of a single search under a weight of this kind."""
        notes = replace(
            Diagnostics.of(estimator.options.method, last.optimum),
            step_objectives=[last.value],
            efficient_weight=kind == estimator.options.covariance,
            weight=kind,
            restrictions=restriction_states(last.optimum, last.size),
        )
        return Run(estimator, last, notes, [last.trace], [last.minima], last.weight)

    def after(self, earlier: Run | None) -> Run:
        """With the record of the steps before it."""
        if earlier is None:
            return self
        first = earlier.notes
        notes = replace(
            self.notes,
            work=first.work + self.notes.work,
            step_objectives=[*(first.step_objectives or ()), *(self.notes.step_objectives or ())],
            start=first.start,
            start_scaled_by=first.start_scaled_by,
            optima=first.optima,
        )
        return replace(
            self,
            notes=notes,
            traces=earlier.traces + self.traces,
            minima=earlier.minima + self.minima,
            first_weight=earlier.first_weight,
        )

    def noting(self, **changes: Any) -> Run:
        return replace(self, notes=replace(self.notes, **changes))


@dataclass(frozen=True)
class Plan:
    """How many steps, from how many starts. `round` counts the updates of optimal instruments.

    `coarse` has each step's minima under coarser nodes, which are starts too. Unless the `effort`
    is a "search", no others are sought.
    """

    steps: int | str
    starts: int | str
    client: Any
    round: int = 0
    coarse: Sequence[Sequence[Minimum]] = ()
    effort: Effort = "search"

    @property
    def follows(self) -> bool:
        return self.effort != "search"


def has_settled(estimator: Estimator, before: Array, after: Array) -> bool:
    scale = estimator.space.scale
    return bool((np.abs(after - before) * scale <= SETTLED * (1 + np.abs(after * scale))).all())


def reweighted(point: GMMPoint, kind: str, center: bool) -> GMMPoint:
    """The same θ under the weight that is efficient there."""
    system = point.criterion.system
    spreads = system.spreads(point.solution, point.params)
    weight = weighting.efficient_weight(system.problem, spreads, kind, center)
    return GMMPoint(Objective(point.criterion.setup, weight), point.solution, point.params)


def run_gmm(estimator: Estimator, start: Array, plan: Plan) -> Run:
    problem, options = estimator.problem, estimator.options
    # A first weight is not efficient, since it was not built at a consistent estimate.
    if isinstance(options.weighting, str):
        weight, first_kind, kind = weighting.two_stage_weight(problem), "2SLS", options.weighting
    else:
        weight = weighting.user_weight(problem, options.weighting)
        first_kind, kind = "given", options.covariance
    size = weighting.size_of(problem, weight, first_kind)
    if plan.follows and not weighting.weighs_at_start(problem, options):
        point = estimator.first_point(plan.coarse[0][0].params, weight / size)
    else:
        point = estimator.with_linear_start(estimator.first_point(start, weight / size))
    if weighting.weighs_at_start(problem, options):
        point, size, first_kind = reweighted(point, kind, options.center), 1.0, "from the start"
    origin, count = point.params, _COUNTS[plan.steps] if isinstance(plan.steps, str) else plan.steps
    step = replace(_search(estimator, point, plan, 1, origin, [], 0.0), size=size)
    run = Run.of(estimator, step, first_kind).noting(start=origin.tolist(), optima=step.listed)
    number, unit, settled = 1, step.unit, False
    while number < count and not run.notes.faults and not settled:
        number, before = number + 1, step.optimum.point
        point = reweighted(before, kind, options.center)
        step = _search(estimator, point, plan, number, origin, step.minima, unit)
        run = Run.of(estimator, step, kind).after(run)
        after = step.optimum.point.params
        settled = plan.steps == "iterate" and has_settled(estimator, before.params, after)
    faults = [f"{fault} in GMM step {number}" if count > 1 else fault for fault in run.notes.faults]
    if plan.steps == "iterate" and not settled and not faults:
        faults = [f"iterated GMM still moves after {MAX_ROUNDS} steps"]
    run = run.noting(faults=faults, work=run.notes.work + estimator.work())
    if plan.steps == "continuous" and not faults:
        return _continuous(run, plan, kind, origin, unit).after(run)
    return run


def _continuous(run: Run, plan: Plan, kind: str, origin: Array, unit: float) -> Run:
    """A survey's covariance stays as it is at the last estimate. Workers do not serve here."""
    problem, options, system = run.estimator.problem, run.estimator.options, run.estimator.system
    before, known = run.last.optimum.point, [minimum.params for minimum in run.last.minima[1:]]
    outcomes = system.outcomes(before.solution, before.params)
    weight = reweighted(before, kind, options.center).weight
    v = Errors(problem).of(outcomes, before.params)
    loss = Continuous.matching(problem, np.linalg.inv(weight), v, kind, options.center)
    estimator = Estimator(problem, options, system.runtime, loss=loss)
    system.runtime.progress.begin("continuous updating")
    point = estimator.first_point(before.params, weight)
    if plan.follows and len(plan.coarse) > _COUNTS["continuous"]:
        step = Step(*followed(estimator, point, plan.coarse[_COUNTS["continuous"]], plan.effort))
    elif plan.starts != 1 and point.criterion.searched[system.theta].any():
        spread = well_spread(system, estimator.space, origin, [options.seed, plan.round, 0])
        searches = affordable(problem.markets.cells)
        outing = Outing(spread, searches, known, 1e-12, _LATER_BUDGET * unit)
        optimum, survey = estimator.best(point, outing)
        step = Step(optimum, survey.minima or [_alone(optimum)])
    else:
        step = Step(optimum := estimator.local(point), [_alone(optimum)])
    run = Run.of(estimator, step, kind)
    faults = [f"{fault} under continuous updating" for fault in run.notes.faults]
    return run.noting(faults=faults, work=run.notes.work + estimator.work())


def _search(
    estimator: Estimator,
    point: GMMPoint,
    plan: Plan,
    number: int,
    origin: Array,
    earlier: list[Minimum],
    unit: float,
) -> Step:
    """A later step starts all but at a minimum, which says little of how far or long to look.

    So it is given the first step's `origin`, and the `unit` of its scouts' budget.
    """
    system, space, seed = estimator.system, estimator.space, estimator.options.seed
    system.runtime.progress.begin(f"step {number}")
    coarse = plan.coarse[number - 1] if number <= min(len(plan.coarse), _SCOUTED_STEPS) else []
    if plan.follows and coarse:
        return Step(*followed(estimator, point, coarse, plan.effort))
    anew = number <= _SCOUTED_STEPS and plan.round <= 1
    known = [minimum.params for minimum in (*coarse[:1], *earlier[1:])]
    if plan.starts == "auto" and point.criterion.searched[system.theta].any() and (anew or known):
        spread = well_spread(system, space, origin, [seed, plan.round, number]) if anew else ()
        # Under new instruments, a root of the moments near the start is the one wanted.
        enough, searches = (
            1e-12 if plan.round else -np.inf,
            affordable(system.problem.markets.cells),
        )
        outing = Outing(spread, searches, known, enough, _LATER_BUDGET * unit)
        optimum, survey = estimator.best(point, outing)
        return Step(optimum, survey.minima or [_alone(optimum)], unit=survey.unit)
    starts = _without_twins(estimator, earlier)
    if number == 1 and isinstance(plan.starts, int) and len(system.theta):
        starts = scattered(system, space, point.params, plan.starts, seed)
    if len(starts) < 2:
        return Step(optimum := estimator.local(point), [_alone(optimum)])
    threads, weight = (
        estimator.options.threads if plan.client is None else 1,
        point.criterion.weight,
    )
    options = replace(estimator.options, executor=None, threads=threads)
    one = partial(_one_start, estimator.problem, options, weight)
    ends = search_each(one, starts, plan.client, system.runtime.progress)
    best, minima = ranked(ends, space.scale)
    optimum = estimator.local(estimator.first_point(best.params, weight))
    failed = len(starts) - sum(minimum.starts for minimum in minima) if number == 1 else None
    work = sum((end.details for end in ends), optimum.work + Work(failed_starts=failed))
    minima[:1] = [replace(_alone(optimum), starts=first.starts) for first in minima[:1]]
    return Step(replace(optimum, work=work), minima)


def _alone(optimum: Optimum[GMMPoint]) -> Minimum:
    return Minimum(optimum.point.value, optimum.point.params)


def _one_start(problem: Problem, options: FitOptions, weight: Array, start: Array) -> End[Work]:
    with running(options.threads) as runtime, warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        estimator = Estimator(problem, options, runtime)
        found = estimator.local(estimator.first_point(start, weight))
    work = found.work + estimator.work()
    return End(found.point.value, found.point.params, found.verdict.converged, work)


def _without_twins(estimator: Estimator, minima: list[Minimum]) -> list[Array]:
    """The minima's parameters, less those that are an earlier one's under other signs of σ."""
    space = estimator.space
    searched = space.free & np.isin(np.arange(len(space.free)), estimator.system.theta)
    mirror = Mirror.of(estimator.problem.design.sigma_columns, space, searched)
    metric, kept = space.metric[np.ix_(searched, searched)], list[tuple[Array, Array]]()
    for minimum in minima:
        x = (minimum.params * space.scale)[searched]
        flipped = (y for y, _ in kept if not np.array_equal(mirror.like(x, y), x))
        if not any(mirror.alike(x, y, metric) for y in flipped):
            kept.append((x, minimum.params))
    return [params for _, params in kept]
