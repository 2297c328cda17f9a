"""From a prepared problem and options to an estimate with its covariance and diagnostics."""

from __future__ import annotations

import dataclasses
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecblp.analysis.optimal_instruments import with_optimal_instruments
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.data.table import Table
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.gmm import MAX_ROUNDS, Plan, Run, has_settled, run_gmm
from mpecblp.estimators.objective import Objective
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import starting_values
from mpecblp.estimators.system import COST_FLOOR
from mpecblp.estimators.verification import Result, Verdict
from mpecblp.inference import covariance
from mpecblp.inference.estimate import Estimate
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
        _check_clusters(estimator)
        start = starting_values(estimator.system, estimator.space, options.start)
        with connected(options.executor) as client:
            run = run_gmm(estimator, start, Plan(options.steps, options.searches, client))
            estimate = conclude(run)
            if options.optimal_instruments is not False and estimate.converged:
                run, estimate = _optimal_rounds(run, estimate, runtime, client)
    trace = [
        (step, at - began, *rest) for step, each in enumerate(run.traces, 1) for at, *rest in each
    ]
    timing = {"seconds": time.perf_counter() - began, "graph_seconds": runtime.graph_seconds}
    estimate.diagnostics.update(timing, trace=trace)
    review(run.estimator, estimate)
    return Fitted(
        prepared, run.estimator.problem, dataclasses.replace(options, executor=None), estimate
    )


def _check_clusters(estimator: Estimator) -> None:
    if estimator.options.covariance != "clustered":
        return
    clusters, count = int(estimator.problem.clusters.max()) + 1, int(estimator.space.free.sum())
    if clusters == 1:
        raise InputError(
            "There is only one cluster, so clustered errors are all zero. Give another `cluster` "
            "or `covariance`."
        )
    if clusters <= count:
        warn(f"With {clusters} clusters for {count} parameters, clustered errors are too small.")


def _optimal_rounds(
    run: Run, estimate: Estimate, runtime: Runtime, client: Any
) -> tuple[Run, Estimate]:
    problem, options = run.estimator.problem, run.estimator.options
    rounds = options.optimal_rounds or ("iterate" if options.steps == "iterate" else 1)
    kind = options.weighting if isinstance(options.weighting, str) else options.covariance
    later = dataclasses.replace(options, weighting=kind)
    for count in range(1, (MAX_ROUNDS if isinstance(rounds, str) else rounds) + 1):
        improved = with_optimal_instruments(problem, estimate, options.optimal_instruments, runtime)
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
        estimate = conclude(run)
        if run.faults or (rounds == "iterate" and settled):
            break
    if options.optimal_refresh and estimate.converged:
        improved = with_optimal_instruments(problem, estimate, options.optimal_instruments, runtime)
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


def conclude(run: Run) -> Estimate:
    """The covariance at the run's last point, whichever method found it."""
    estimator, result = run.estimator, run.result
    system, options, problem = estimator.system, estimator.options, estimator.problem
    outcomes = system.outcomes(result.solution, result.params)
    errors = [e.errors(y, result.params) for e, y in zip(problem.equations, outcomes, strict=True)]
    jacobian = system.moment_jacobian(result.solution)
    moment_cov = weighting.moment_covariance(problem, errors, options.covariance, options.center)
    directions = covariance.open_directions(estimator.space, result.binding)
    cov = covariance.sandwich(jacobian, run.weight, moment_cov, directions)
    if options.dof_correction:
        rows = len(problem.shares)
        used = directions.shape[1] + sum(e.absorb.parameters for e in problem.equations)
        if rows <= used:
            raise InputError(f"`dof_correction` needs more rows ({rows}) than parameters ({used}).")
        cov *= rows / (rows - used)
    forms = sorted({"products" if shard.form.axis == "J" else "agents" for shard in system.shards})
    diagnostics = {
        "method": type(options.method).__name__.lower(),
        "form": " and ".join(forms) or "closed form",
        "faults": run.faults,
        "share_residual": result.verdict.share_residual,
        "projected_gradient": result.verdict.projected_gradient,
        "hessian_eigenvalues": result.verdict.eigenvalues.tolist(),
        **result.report,
        **run.counts,
        **run.record,
        "efficient_weight": run.weight_kind == options.covariance,
        "weight": run.weight_kind,
        "restrictions": result.restrictions,
    }
    if problem.design.supply and problem.design.supply.costs == "log":
        floor = COST_FLOOR * np.abs(problem.table.numbers(problem.design.require_price("Supply")))
        diagnostics["costs_at_floor"] = int((np.exp(outcomes[1]) < floor).sum())
    moments = system.moment_values(result.solution, result.params)
    return Estimate(
        result.params,
        cov,
        estimator.space.free,
        result.value,
        not run.faults,
        outcomes[0],
        np.array(errors),
        run.weight,
        moments,
        jacobian,
        moment_cov,
        directions,
        diagnostics,
    )


def review(estimator: Estimator, estimate: Estimate) -> None:
    """Warn of whatever makes a converged estimate less than it seems."""
    if not estimate.converged:
        return
    design, space, notes = estimator.problem.design, estimator.space, estimate.diagnostics
    weak = covariance.weakly_identified(
        estimate.jacobian, estimate.weight, space, estimate.directions
    )
    notes["weakly_identified"] = np.array(design.labels)[weak].tolist()
    notes["at_bound"] = np.array(design.labels)[space.at_bound(estimate.params)].tolist()
    covariance.warn_of_weakness(design.labels, weak)
    covariance.warn_of_limits(design.labels, estimate.params, space, design.rho)
    if count := notes.get("costs_at_floor"):
        warn(
            f"{count:,} implied marginal costs are negative or below {COST_FLOOR:.1%} of the "
            "price. "
            "Their logarithm was extended by a quadratic, which pulls on the estimate. Try "
            'costs="linear".'
        )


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
