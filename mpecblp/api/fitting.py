"""From a prepared problem and options to an estimate with its covariance and diagnostics."""

from __future__ import annotations

import dataclasses
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecblp.analysis.optimal_instruments import with_optimal_instruments
from mpecblp.api import concerns, rivals
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.data.table import Table
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.estimators import weighting
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.gmm import MAX_ROUNDS, Plan, Run, has_settled, run_gmm
from mpecblp.estimators.objective import Objective
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import starting_values
from mpecblp.estimators.verification import Result, Verdict
from mpecblp.inference import covariance
from mpecblp.inference.estimate import Estimate, conclude
from mpecblp.inference.first_stage import price_strength
from mpecblp.inference.hypotheses import objective_unit
from mpecblp.parallel import connected
from mpecblp.runtime import Runtime, running
from mpecblp.spec.declarations import Declaration
from mpecblp.spec.methods import FitOptions


@dataclass(frozen=True)
class Prepared:
    """A model whose data has been read and checked."""

    declared: Declaration
    problem: Problem
    agents: Table | None


@dataclass(frozen=True)
class Fitted:
    prepared: Prepared
    problem: Problem  # with the instruments that the last round used
    options: FitOptions
    estimate: Estimate


def fit(prepared: Prepared, options: FitOptions, progress: bool = True) -> Fitted:
    """Never raises for a failed search: the estimate says so."""
    began, problem = time.perf_counter(), prepared.problem
    with running(options.threads, progress) as runtime:
        estimator = Estimator(problem, options, runtime)
        estimator.check_identified(estimator.space)
        _check_clusters(problem, options)
        start = starting_values(estimator.system, estimator.space, options.start)
        with connected(options.executor) as client:
            run = run_gmm(estimator, start, Plan(options.steps, options.searches, client))
            estimate = _with_rivals(run, [])
            if options.optimal_instruments is not False and estimate.converged:
                run, estimate = _optimal_rounds(run, estimate, runtime, client)
        if estimate.converged and not options.restrictions:
            strength = price_strength(prepared.problem, options.covariance, estimate.free)
            if np.isfinite(strength):
                estimate.diagnostics["price_first_stage_f"] = strength
        review(run.estimator, estimate)
    trace = [
        (step, at - began, *rest) for step, each in enumerate(run.traces, 1) for at, *rest in each
    ]
    timing = {"seconds": time.perf_counter() - began, "graph_seconds": runtime.graph_seconds}
    estimate.diagnostics.update(timing, trace=trace)
    return Fitted(
        prepared, run.estimator.problem, dataclasses.replace(options, executor=None), estimate
    )


def _check_clusters(problem: Problem, options: FitOptions) -> None:
    if options.covariance == "clustered" and not problem.clusters.any():
        raise InputError(
            "There is only one cluster, so clustered errors are all zero. Give another `cluster` "
            "or `covariance`."
        )


def _with_rivals(run: Run, earlier: list[dict[str, Any]]) -> Estimate:
    """The estimate with the other optima of its last step, or else the `earlier` ones."""
    estimate = conclude(run)
    optima = estimate.diagnostics.pop("last_optima")
    system, space = run.estimator.system, run.estimator.space
    unit = objective_unit(estimate, estimate.moment_cov)
    found = rivals.described(system, space, optima, unit) if estimate.converged else []
    estimate.diagnostics["rivals"] = found or [rival | {"earlier": True} for rival in earlier]
    return estimate


def _improved(problem: Problem, estimator: Estimator, estimate: Estimate) -> Problem:
    zero = ZeroColumns.of(problem.design, estimator.space, estimate.in_variances)
    terms, runtime = estimator.options.optimal_instruments, estimator.system.runtime
    return with_optimal_instruments(problem, estimate, zero, terms, runtime)


def _optimal_rounds(
    run: Run, estimate: Estimate, runtime: Runtime, client: Any
) -> tuple[Run, Estimate]:
    problem, options = run.estimator.problem, run.estimator.options
    rounds = options.optimal_rounds or ("iterate" if options.steps == "iterate" else 1)
    kind = options.weighting if isinstance(options.weighting, str) else options.covariance
    later = dataclasses.replace(options, weighting=kind)
    for count in range(1, (MAX_ROUNDS if isinstance(rounds, str) else rounds) + 1):
        improved = _improved(problem, run.estimator, estimate)
        estimator, earlier = Estimator(improved, later, runtime), run
        estimator.check_identified(estimator.space)
        exact = (
            len(estimator.system.offset) == estimator.space.free.sum() and not options.restrictions
        )
        starts = "auto" if options.searches == "auto" else 1
        plan = Plan(1 if exact else options.steps, starts, client, count)
        run = run_gmm(estimator, estimate.params, plan)
        run.counts.update(earlier.counts)
        run.traces[:0] = earlier.traces
        objectives = earlier.record["step_objectives"] + run.record["step_objectives"]
        changed = {"step_objectives": objectives, "last_optima": run.record["last_optima"]}
        run.record = earlier.record | changed | {"optimal_rounds": count}
        settled = has_settled(estimator, estimate.params, run.result.params)
        if rounds == "iterate" and count == MAX_ROUNDS and not settled:
            run.faults.append(f"the optimal instruments still move after {MAX_ROUNDS} rounds")
        estimate = _with_rivals(run, estimate.diagnostics["rivals"])
        if run.faults or (rounds == "iterate" and settled):
            break
    if options.optimal_refresh and estimate.converged:
        improved = _improved(problem, run.estimator, estimate)
        estimator = Estimator(improved, later, runtime)
        weight = weighting.two_stage_weight(improved)
        if not exact:
            weight = weighting.efficient_weight(
                improved, list(estimate.errors), kind, options.center
            )
        solution = estimator.first_point(estimate.params, weight).solution
        again = Run.of(estimator, dataclasses.replace(run.result, solution=solution), weight, kind)
        estimate = dataclasses.replace(estimate, cov=conclude(again).cov)
    return run, estimate


def review(estimator: Estimator, estimate: Estimate) -> None:
    """Record, and warn of, whatever makes a converged estimate less than it seems."""
    if not estimate.converged:
        return
    problem, space, notes = estimator.problem, estimator.space, estimate.diagnostics
    jacobian, labels = estimate.jacobian / estimator.system.units[:, None], problem.design.labels
    weak = covariance.weakly_identified(jacobian, space, estimate.directions)
    notes["weakly_identified"] = np.array(labels)[weak].tolist()
    notes["at_bound"] = np.array(labels)[space.at_bound(estimate.params)].tolist()
    notes["concerns"] = concerns.of_gmm(problem, estimator.options, estimate)
    for concern in notes["concerns"]:
        warn(concern)


def evaluate(
    problem: Problem, options: FitOptions, given: dict[int, float], weight: Array | None = None
) -> Estimate:
    """The model at given parameters, by default under the 2SLS weight.

    Linear parameters that are left out are estimated.
    """
    labels, kind = problem.design.labels, "2SLS" if weight is None else "given"
    weight = weighting.two_stage_weight(problem) if weight is None else weight
    fixed = {labels[k]: value for k, value in given.items()}
    with running(options.threads) as runtime:
        estimator = Estimator(
            problem, dataclasses.replace(options, method="nfxp", restrictions=()), runtime
        )
        if missing := [labels[k] for k in estimator.system.theta if k not in given]:
            raise InputError(f"`params` has no value for {listed(missing, 20)}.")
        pinned = build_space(estimator.system, fixed, {})
        estimator.check_identified(pinned)
        point = Objective(estimator.system, pinned, weight).at(pinned.clip(np.zeros(len(labels))))
        if point is None:
            raise ConvergenceError("The market equations cannot be solved at these parameters.")
        faults = ["the parameters were given, not estimated"]
        verdict = Verdict(point.solution.sums.error, np.nan, np.zeros(0), tuple(faults))
        result = Result(point.params, point.value, point.solution, verdict, {}, [])
        estimate = conclude(Run.of(estimator, result, weight, kind))
    estimate.diagnostics.update(method="evaluate", trace=[])
    return estimate
