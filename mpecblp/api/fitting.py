"""From a prepared problem and options to an estimate with its covariance and diagnostics."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecblp.analysis.optimal_instruments import with_optimal_instruments
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api import concerns, rivals
from mpecblp.api.surveyed import with_scores
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.data.table import Table
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.estimators import weighting
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.diagnostics import Rival
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.gmm import MAX_ROUNDS, Plan, Run, Step, has_settled, reweighted, run_gmm
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.objective import GMMPoint, Objective
from mpecblp.estimators.pyomo.model import FIXED_WEIGHT
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import starting_values
from mpecblp.inference import covariance
from mpecblp.inference.estimate import Estimate, conclude
from mpecblp.inference.first_stage import price_strength
from mpecblp.inference.hypotheses import objective_unit
from mpecblp.inference.identification import conditional_f
from mpecblp.inference.simulation_error import simulated_parts, with_simulation_error
from mpecblp.parallel import connected
from mpecblp.runtime import Runtime, running
from mpecblp.search.criterion import TIGHT
from mpecblp.search.nfxp import search_nfxp
from mpecblp.search.optimum import Optimum
from mpecblp.search.verification import Verdict
from mpecblp.spec.methods import NFXP, FitOptions
from mpecblp.spec.whole import Declaration

UNSOLVED = "The market equations cannot be solved at these parameters."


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

    @property
    def params(self) -> Array:
        return self.estimate.params

    @property
    def delta(self) -> Array:
        return self.estimate.delta

    def state(self) -> DemandState:
        setting, threads = Setting(self.problem.markets), self.options.threads
        return DemandState(setting, self.params, self.delta, threads=threads)


def fit(prepared: Prepared, options: FitOptions, progress: bool = True) -> Fitted:
    """Never raises for a failed search: the estimate says so."""
    began, problem = time.perf_counter(), prepared.problem
    threads = problem.markets.threads(options.threads)
    with running(threads, progress) as runtime, connected(options.executor) as client:
        estimator = _identified(problem, options, runtime, client)
        options = estimator.options
        plan = Plan(options.steps, options.searches, client)
        _check_together(prepared, options)
        run = run_gmm(
            estimator, starting_values(estimator.system, estimator.space, options.start), plan
        )
        estimate = _with_rivals(run, [])
        if options.optimal_instruments is not False and estimate.converged:
            run, estimate = _optimal_rounds(run, estimate, client)
        if estimate.converged and any(survey.optimal for survey, _ in problem.design.surveys):
            run, estimate = _with_scores(run, estimate, client)
        if estimate.converged and options.resample_agents:
            last = run.estimator.problem, prepared.declared.agents
            estimate = with_simulation_error(*last, options, estimate, runtime)
        if estimate.converged and not options.restrictions:
            strength = price_strength(problem, options.covariance, estimate.free)
            estimate = estimate.noting(
                price_first_stage_f=strength if np.isfinite(strength) else None
            )
            estimate = _with_strengths(run, estimate)
        estimate = reviewed(run.estimator, estimate)
    estimate = estimate.noting(
        seconds=time.perf_counter() - began,
        graph_seconds=runtime.graph_seconds,
        trace=[
            (k, at - began, *rest) for k, each in enumerate(run.traces, 1) for at, *rest in each
        ],
    )
    return Fitted(prepared, run.estimator.problem, replace(options, executor=None), estimate)


def _identified(problem: Problem, options: FitOptions, runtime: Runtime, client: Any) -> Estimator:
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


def _check_together(prepared: Prepared, options: FitOptions) -> None:
    problem = prepared.problem
    if options.resample_agents:
        simulated_parts(problem.markets, prepared.declared.agents)
    if problem.design.phi and options.optimal_instruments is not False:
        raise InputError("`optimal_instruments` cannot be combined with moments in innovations.")
    if options.steps == "continuous" and getattr(options.method, "solver", None) == "pyomo":
        raise InputError(FIXED_WEIGHT)
    if options.covariance == "clustered" and not problem.clusters.any():
        raise InputError(
            "There is only one cluster, so clustered errors are all zero. Give another `cluster` "
            "or `covariance`."
        )


def _with_rivals(run: Run, earlier: list[Rival]) -> Estimate:
    """The estimate with the other optima of its last step, or else the `earlier` ones."""
    estimate, system, space = conclude(run), run.estimator.system, run.estimator.space
    unit = objective_unit(estimate, estimate.moment_cov)
    found = rivals.described(system, space, run.last.listed, unit) if estimate.converged else []
    return estimate.noting(rivals=found or [{**rival, "earlier": True} for rival in earlier])


def _with_strengths(run: Run, estimate: Estimate) -> Estimate:
    system, kind = run.estimator.system, run.estimator.options.covariance
    zero = ZeroColumns.of(system.problem.design, run.estimator.space, estimate.zero_sigmas)
    try:
        found = conditional_f(system, run.last.optimum.point.solution, estimate, zero, kind)
    except InputError:  # some block of moments has no `score_form`
        return estimate
    return estimate.noting(conditional_f=found["F"].to_dict())


def _improved(problem: Problem, estimator: Estimator, estimate: Estimate) -> Problem:
    zero = ZeroColumns.of(problem.design, estimator.space, estimate.zero_sigmas)
    options, runtime = estimator.options, estimator.system.runtime
    return with_optimal_instruments(problem, estimate, zero, options, runtime)


def _optimal_rounds(run: Run, estimate: Estimate, client: Any) -> tuple[Run, Estimate]:
    problem, options, runtime = (
        run.estimator.problem,
        run.estimator.options,
        run.estimator.system.runtime,
    )
    rounds = options.optimal_rounds or ("iterate" if options.steps == "iterate" else 1)
    kind = options.weighting if isinstance(options.weighting, str) else options.covariance
    starts = "auto" if options.searches == "auto" else 1
    later = replace(options, weighting=kind, starts=starts)
    for count in range(1, (MAX_ROUNDS if isinstance(rounds, str) else rounds) + 1):
        improved = _improved(problem, run.estimator, estimate)
        estimator = _identified(improved, later, runtime, client)
        exact = len(improved.moments.labels) == estimator.space.free.sum()
        exact = exact and not options.restrictions
        plan = Plan(1 if exact else options.steps, starts, client, count)
        run = run_gmm(estimator, estimate.params, plan).after(run).noting(optimal_rounds=count)
        settled = has_settled(estimator, estimate.params, run.last.optimum.point.params)
        if rounds == "iterate" and count == MAX_ROUNDS and not settled:
            fault = f"the optimal instruments still move after {MAX_ROUNDS} rounds"
            run = run.noting(faults=[*run.notes.faults, fault])
        estimate = _with_rivals(run, estimate.diagnostics.rivals or [])
        if run.notes.faults or (rounds == "iterate" and settled):
            break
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


def _with_scores(run: Run, estimate: Estimate, client: Any) -> tuple[Run, Estimate]:
    options, runtime = run.estimator.options, run.estimator.system.runtime
    kind = options.weighting if isinstance(options.weighting, str) else options.covariance
    later = replace(options, weighting=kind, starts=1)
    estimator = _identified(with_scores(run.estimator, estimate), later, runtime, client)
    run = run_gmm(estimator, estimate.params, Plan(options.steps, 1, client)).after(run)
    run = run.noting(optimal_rounds=estimate.diagnostics.optimal_rounds)
    return run, _with_rivals(run, estimate.diagnostics.rivals or [])


def reviewed(estimator: Estimator, estimate: Estimate) -> Estimate:
    """Record, and warn of, whatever makes a converged estimate less than it seems."""
    if not estimate.converged:
        return estimate
    problem, space, labels = (
        estimator.problem,
        estimator.space,
        np.array(estimator.problem.design.labels),
    )
    jacobian = estimate.jacobian / problem.moments.units[:, None]
    estimate = estimate.noting(
        weakly_identified=labels[
            covariance.weakly_identified(jacobian, space, estimate.directions)
        ].tolist(),
        at_bound=labels[space.at_bound(estimate.params)].tolist(),
    )
    found = concerns.of_gmm(problem, estimator.options, estimate)
    for concern in found:
        warn(concern)
    return estimate.noting(concerns=found)


def evaluate(
    problem: Problem, options: FitOptions, given: dict[int, float], weight: Array | None = None
) -> Estimate:
    """The model at given parameters, by default under the 2SLS weight or that of a survey.

    Parameters outside θ that are left out are estimated.
    """
    labels, kind = problem.design.labels, "2SLS" if weight is None else "given"
    weight = weighting.two_stage_weight(problem) if weight is None else weight
    fixed = {labels[k]: value for k, value in given.items()}
    with running(options.threads) as runtime:
        estimator = Estimator(problem, replace(options, method="nfxp", restrictions=()), runtime)
        if missing := [labels[k] for k in estimator.system.theta if k not in given]:
            raise InputError(f"`params` has no value for {listed(missing, 20)}.")
        pinned = build_space(estimator.system, fixed, {})
        estimator.check_identified(pinned)
        point = Objective(Setup(estimator.system, pinned), weight).at(
            pinned.clip(np.zeros(len(labels)))
        )
        if point is None:
            raise ConvergenceError(UNSOLVED)
        point = estimator.with_linear_start(point)
        if problem.surveys and kind == "2SLS":
            point, kind = reweighted(point, options.covariance, options.center), "from the start"
        if point.criterion.searched.any():
            found = search_nfxp(point, TIGHT)
            if not found.verdict.converged:
                raise ConvergenceError(f"For what `params` leaves out, {found.verdict.faults[0]}.")
            point = found.point
        verdict = Verdict(
            point.error, np.nan, np.zeros(0), ("the parameters were given, not estimated",)
        )
        run = Run.of(estimator, Step(Optimum(point, verdict, scaled_by=None), []), kind)
        return conclude(run).noting(method="evaluate", trace=[])
