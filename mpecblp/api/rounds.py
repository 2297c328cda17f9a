"""The rounds of a GMM fit: the first, and those with optimal instruments or survey moments."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpecblp.analysis.optimal_instruments import with_optimal_instruments
from mpecblp.api import rivals
from mpecblp.api.own_error import Restated, without_own_error
from mpecblp.api.roots import at_best_root
from mpecblp.api.surveyed import with_scores
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError, warn
from mpecblp.estimators import weighting
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.diagnostics import Rival
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.gmm import MAX_ROUNDS, Plan, Run, Step, has_settled, run_gmm
from mpecblp.estimators.objective import GMMPoint, Objective
from mpecblp.inference.estimate import Estimate, conclude
from mpecblp.inference.first_stage import price_strength
from mpecblp.inference.hypotheses import objective_unit
from mpecblp.inference.identification import conditional_f
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import NFXP, FitOptions


def identified(problem: Problem, options: FitOptions, runtime: Runtime, client: Any) -> Estimator:
    """With one search a step, the workers hold the markets; with more, each takes a start."""
    spreads = client is not None and options.searches in (1, "auto")
    by_nfxp = isinstance(options.method, NFXP)
    estimator = Estimator(problem, options, runtime, client if spreads and by_nfxp else None)
    if plain := problem.by_least_squares(estimator.space.free):
        estimator = _least_squares(estimator, plain)
    estimator.check_identified(estimator.space)
    if spreads and not by_nfxp and estimator.system.shards:
        warn("One MPEC solve cannot be spread over workers; `executor` serves `starts` and NFXP.")
    return estimator


def _least_squares(estimator: Estimator, plain: Problem) -> Estimator:
    """One step is least squares whatever is fixed or restricted. It serves only if GMM cannot."""
    if estimator.shortfall(estimator.space) <= 0:
        warn(
            "This is not least squares: with what is fixed or restricted, the exogenous terms are "
            "enough to instrument the shares within nests, and are used so."
        )
        return estimator
    if estimator.options.optimal_instruments is not False:
        raise InputError("Least squares has no instruments, so it takes no `optimal_instruments`.")
    options = replace(estimator.options, steps=1, initial_update=False, weighting="robust")
    return Estimator(plain, options, estimator.system.runtime)


def with_rivals(run: Run, earlier: list[Rival]) -> Estimate:
    """The estimate with the other optima of its last step, or else the `earlier` ones."""
    estimate, system, space = conclude(run), run.estimator.system, run.estimator.space
    unit = objective_unit(estimate, estimate.moment_cov)
    found = rivals.described(system, space, run.last.listed, unit) if estimate.converged else []
    return estimate.noting(rivals=found or [{**rival, "earlier": True} for rival in earlier])


def with_strengths(declared: Problem, run: Run, estimate: Estimate) -> Estimate:
    """With the first-stage and conditional F. `declared` has the user's own instruments."""
    system = run.estimator.system
    options = run.estimator.options
    strength = price_strength(declared, options.covariance, estimate.free)
    if estimate.directions.shape[1] < estimate.free.sum():  # a restriction may identify it
        strength = np.nan
    estimate = estimate.noting(price_first_stage_f=strength if np.isfinite(strength) else None)
    zero = ZeroColumns.of(system.problem.design, run.estimator.space, estimate.zero_sigmas)
    if options.optimal_instruments is False:
        restated = Restated(system, run.last.optimum.point.solution, estimate)
    else:
        restated = without_own_error(
            declared, system.problem, options, estimate, zero, system.runtime
        )
    try:
        found = conditional_f(*restated, zero, options.covariance)
    except InputError:  # some block of moments has no `score_form`
        return estimate
    return estimate.noting(conditional_f=found["F"].to_dict())


def _improved(problem: Problem, estimator: Estimator, estimate: Estimate) -> Problem:
    zero = ZeroColumns.of(problem.design, estimator.space, estimate.zero_sigmas)
    options, runtime = estimator.options, estimator.system.runtime
    return with_optimal_instruments(problem, estimate, zero, options, runtime)


def optimal_rounds(run: Run, estimate: Estimate, client: Any) -> tuple[Run, Estimate]:
    problem, options, runtime = (
        run.estimator.problem,
        run.estimator.options,
        run.estimator.system.runtime,
    )
    rounds = options.optimal_rounds or ("iterate" if options.steps == "iterate" else 1)
    kind = options.weighting if isinstance(options.weighting, str) else options.covariance
    starts = "auto" if options.searches == "auto" else 1
    later = replace(options, weighting=kind, starts=starts)
    first = run
    unit = objective_unit(estimate, estimate.moment_cov)
    roots: list[Rival] = []
    for count in range(1, (MAX_ROUNDS if isinstance(rounds, str) else rounds) + 1):
        improved = _improved(problem, run.estimator, estimate)
        estimator = identified(improved, later, runtime, client)
        exact = len(improved.moments.labels) == estimator.space.free.sum()
        exact = exact and not options.restrictions
        plan = Plan(1 if exact else options.steps, starts, client, count)
        this = run_gmm(estimator, estimate.params, plan)
        if exact and count == 1 and options.searches != 1:
            this, roots = at_best_root(this, first, unit)
        run = this.after(run).noting(optimal_rounds=count)
        settled = has_settled(estimator, estimate.params, run.last.optimum.point.params)
        if rounds == "iterate" and count == MAX_ROUNDS and not settled:
            fault = f"the optimal instruments still move after {MAX_ROUNDS} rounds"
            run = run.noting(faults=[*run.notes.faults, fault])
        estimate = with_rivals(run, estimate.diagnostics.rivals or [])
        if run.notes.faults or (rounds == "iterate" and settled):
            break
    estimate = estimate.noting(rivals=[*roots, *(estimate.diagnostics.rivals or [])])
    if options.optimal_refresh and estimate.converged:
        improved = _improved(problem, run.estimator, estimate)
        estimator, weight = (
            Estimator(improved, later, runtime),
            weighting.two_stage_weight(improved),
        )
        solution = estimator.first_point(estimate.params, weight).solution
        if not exact:
            spreads = estimator.system.spreads(solution, estimate.params)
            weight = weighting.efficient_weight(improved, spreads, kind, options.center)
        point = GMMPoint(Objective(estimator.setup, weight, False), solution, estimate.params)
        again = Run.of(estimator, Step(replace(run.last.optimum, point=point), []), kind)
        estimate = replace(estimate, cov=conclude(again).cov)
    return run, estimate


def optimal_surveys(run: Run, estimate: Estimate, client: Any) -> tuple[Run, Estimate]:
    options, runtime = run.estimator.options, run.estimator.system.runtime
    kind = options.weighting if isinstance(options.weighting, str) else options.covariance
    later = replace(options, weighting=kind, starts=1)
    estimator = identified(with_scores(run.estimator, estimate), later, runtime, client)
    run = run_gmm(estimator, estimate.params, Plan(options.steps, 1, client)).after(run)
    run = run.noting(optimal_rounds=estimate.diagnostics.optimal_rounds)
    return run, with_rivals(run, estimate.diagnostics.rivals or [])
