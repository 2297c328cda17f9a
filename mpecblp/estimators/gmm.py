"""GMM in one step, several, or iterated to convergence."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import warn
from mpecblp.estimators import weighting
from mpecblp.estimators.cluster import ClusterEngine
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.multistart import search_all, without_twins
from mpecblp.estimators.objective import Objective, Point
from mpecblp.estimators.scouted_search import Origin, search_scouted
from mpecblp.estimators.starts import scattered
from mpecblp.estimators.verification import Optimum, Result
from mpecblp.spec.methods import NFXP

MAX_ROUNDS = 200
SETTLED = 1e-7  # the change in scaled parameters at which an iteration of estimates stops
_SCOUTED_STEPS = 2  # the weight changes little after these, so the known optima are enough


@dataclass
class Run:
    """The last step's result, and the record of all steps."""

    estimator: Estimator
    result: Result
    weight: Array
    weight_kind: str
    faults: list[str]
    counts: Counter[str]
    record: dict[str, Any]
    traces: list[list[tuple[float, float, float]]]  # one for each step

    @staticmethod
    def of(estimator: Estimator, result: Result, weight: Array, kind: str) -> Run:
        """The run of a single search."""
        faults, record = list(result.verdict.faults), {"step_objectives": [result.value]}
        return Run(estimator, result, weight, kind, faults, Counter(), record, [result.trace])


@dataclass(frozen=True)
class Plan:
    """How many steps, from how many starts. `round` counts the updates of optimal instruments."""

    steps: int | str
    starts: int | str
    client: Any
    round: int = 0


def has_settled(estimator: Estimator, before: Array, after: Array) -> bool:
    scale = estimator.space.scale
    return bool((np.abs(after - before) * scale <= SETTLED * (1 + np.abs(after * scale))).all())


def run_gmm(estimator: Estimator, start: Array, plan: Plan) -> Run:
    problem, options, system = estimator.problem, estimator.options, estimator.system
    own_matrix = not isinstance(options.weighting, str)
    kind = options.covariance if own_matrix else options.weighting
    weight = weighting.two_stage_weight(problem)
    if own_matrix:
        weight = weighting.user_weight(problem, options.weighting)
    size = weighting.size_of(problem, weight, "given" if own_matrix else None)
    if plan.client is not None and plan.starts in (1, "auto") and system.shards:
        if isinstance(estimator.method, NFXP):
            system.engine = ClusterEngine(system.shards, plan.client)
        else:
            warn(
                "One MPEC solve cannot be spread over workers; `executor` serves `starts` and NFXP."
            )
    point = estimator.first_point(start, weight / size)

    def updated(solution: Any, params: Array) -> Point:
        errors = system.errors(solution, params)
        weight = weighting.efficient_weight(problem, errors, kind, options.center)
        return Objective(system, estimator.space, weight).on(solution, params)

    if options.initial_update:
        point, size = updated(point.solution, point.params), 1.0
    record: dict[str, Any] = {"start": point.params.tolist(), "step_objectives": []}
    counts: Counter[str] = Counter()
    optima: list[Optimum] = []
    traces, origin = [], Origin(point.params)
    previous = np.full(len(start), np.inf)
    last = MAX_ROUNDS if isinstance(plan.steps, str) else plan.steps
    for step in range(1, last + 1):
        system.runtime.progress.stage = f"step {step}: "
        result, optima, work = _search(estimator, point, optima, plan, step, origin)
        weight, result = point.objective.weight * size, result.times(size)
        record["step_objectives"].append(result.value)
        record["last_optima"] = [optimum.record(size) for optimum in optima]
        record.setdefault("optima", record["last_optima"])
        record.setdefault("start_scaled_by", result.report.get("start_scaled_by", 1.0))
        counts.update(work)
        counts.update({k: n for k, n in result.report.items() if type(n) is int or "seconds" in k})
        traces.append(result.trace)
        faults = [
            f"{fault} in GMM step {step}" if last > 1 else fault for fault in result.verdict.faults
        ]
        if faults or (plan.steps == "iterate" and has_settled(estimator, previous, result.params)):
            break
        if step < last:
            point, previous, size = updated(result.solution, result.params), result.params, 1.0
        elif plan.steps == "iterate":
            faults = [f"iterated GMM still moves after {MAX_ROUNDS} steps"]
    counts.update(estimator.work())
    if step == 1:  # a weight that was not built at a consistent estimate is not efficient
        kind = "from the start" if options.initial_update else "given" if own_matrix else "2SLS"
    return Run(estimator, result, weight, kind, faults, counts, record, traces)


def _search(
    estimator: Estimator,
    point: Point,
    earlier: list[Optimum],
    plan: Plan,
    step: int,
    origin: Origin,
) -> tuple[Result, list[Optimum], Counter[str]]:
    """One step's result, its optima with the best first, and the work done by other estimators."""
    system, seed, work = estimator.system, estimator.options.seed, Counter[str]()
    nonlinear = point.objective.searched[system.theta].any()
    if plan.starts == "auto" and nonlinear:
        anew = step <= _SCOUTED_STEPS and plan.round <= 1
        known = [optimum.params for optimum in earlier[1:]]
        if anew or known:
            seeds = [seed, plan.round, step] if anew else None
            result, optima = search_scouted(estimator, point, origin, known, seeds, plan.round > 0)
            return result, optima or [Optimum(result.value, 1, result.params)], work
    starts = without_twins(estimator, earlier)
    if step == 1 and isinstance(plan.starts, int) and len(system.theta):
        starts = scattered(system, estimator.space, point.params, plan.starts, seed)
    if len(starts) < 2:
        result = estimator.search(point)
        return result, [Optimum(result.value, 1, result.params)], work
    best, optima, work = search_all(estimator, starts, point.objective.weight, plan.client)
    if step == 1:
        work["failed_starts"] = len(starts) - sum(optimum.starts for optimum in optima)
    result = estimator.search(estimator.first_point(best, point.objective.weight))
    if optima:
        optima[0] = replace(optima[0], objective=result.value, params=result.params)
    return result, optima, work
