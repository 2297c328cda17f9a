"""GMM in one step, several, or iterated to convergence."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import warn
from mpecblp.estimators import weighting
from mpecblp.estimators.cluster import ClusterEngine
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.multistart import search_all
from mpecblp.estimators.objective import Objective
from mpecblp.estimators.starts import scattered
from mpecblp.estimators.verification import Result
from mpecblp.spec.methods import NFXP

MAX_ROUNDS = 200
SETTLED = 1e-7  # the change in scaled parameters at which an iteration of estimates stops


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


def has_settled(estimator: Estimator, before: Array, after: Array) -> bool:
    scale = estimator.space.scale
    return bool((np.abs(after - before) * scale <= SETTLED * (1 + np.abs(after * scale))).all())


def run_gmm(estimator: Estimator, start: Array, steps: int | str, starts: int, client: Any) -> Run:
    problem, options, system = estimator.problem, estimator.options, estimator.system
    own_matrix = not isinstance(options.weighting, str)
    kind = options.covariance if own_matrix else options.weighting
    weight = weighting.two_stage_weight(problem)
    if own_matrix:
        weight = weighting.user_weight(problem, options.weighting)
    if client is not None and starts == 1 and system.shards:
        if isinstance(estimator.method, NFXP):
            system.engine = ClusterEngine(system.shards, client)
        else:
            warn(
                "One MPEC solve cannot be spread over workers; `executor` serves `starts` and NFXP."
            )
    point = estimator.first_point(start, weight)

    def updated(solution: Any, params: Array) -> Array:
        return weighting.efficient_weight(
            problem, system.errors(solution, params), kind, options.center
        )

    if options.initial_update:
        weight = updated(point.solution, point.params)
        point = Objective(system, estimator.space, weight).on(point.solution, point.params)
    record: dict[str, Any] = {"start": point.params.tolist(), "step_objectives": []}
    counts: Counter[str] = Counter()
    if starts > 1 and len(system.theta):
        others = scattered(system, estimator.space, point.params, starts, options.seed)
        best, listing, work = search_all(estimator, others, weight, client)
        record |= listing
        for each in work:
            counts.update(each)
        point = estimator.first_point(best, weight)
    traces = []
    previous = np.full(len(start), np.inf)
    last = MAX_ROUNDS if isinstance(steps, str) else steps
    for step in range(1, last + 1):
        system.runtime.progress.stage = f"step {step}: "
        result = estimator.search(point)
        record["step_objectives"].append(result.value)
        first = {"objective": result.value, "starts": 1, "params": result.params.tolist()}
        record.setdefault("optima", [first])
        counts.update({name: n for name, n in result.report.items() if type(n) is int})
        record.setdefault("start_scaled_by", result.report.get("start_scaled_by", 1.0))
        traces.append(result.trace)
        faults = [
            f"{fault} in GMM step {step}" if last > 1 else fault for fault in result.verdict.faults
        ]
        if faults or (steps == "iterate" and has_settled(estimator, previous, result.params)):
            break
        if step < last:
            weight = updated(result.solution, result.params)
            point = Objective(system, estimator.space, weight).on(result.solution, result.params)
            previous = result.params
        elif steps == "iterate":
            faults = [f"iterated GMM still moves after {MAX_ROUNDS} steps"]
    counts.update(estimator.work())
    if step == 1:  # a weight that was not built at a consistent estimate is not efficient
        kind = "from the start" if options.initial_update else "given" if own_matrix else "2SLS"
    return Run(estimator, result, weight, kind, faults, counts, record, traces)
