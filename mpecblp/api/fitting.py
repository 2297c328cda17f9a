"""From a prepared problem and options to an estimate with its covariance and diagnostics."""

import time
from dataclasses import dataclass, replace

import numpy as np

from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api import concerns
from mpecblp.api.rounds import (
    identified,
    optimal_rounds,
    optimal_surveys,
    with_rivals,
    with_strengths,
)
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.data.table import Table
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.gmm import Plan, Run, Step, reweighted, run_gmm
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.objective import Objective
from mpecblp.estimators.pyomo.model import FIXED_WEIGHT
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import starting_values
from mpecblp.inference import covariance
from mpecblp.inference.estimate import Estimate, conclude
from mpecblp.inference.simulation_error import simulated_parts, with_simulation_error
from mpecblp.parallel import connected
from mpecblp.runtime import running
from mpecblp.search.criterion import TIGHT
from mpecblp.search.nfxp import search_nfxp
from mpecblp.search.optimum import Optimum
from mpecblp.search.verification import Verdict
from mpecblp.spec.methods import FitOptions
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
        estimator = identified(problem, options, runtime, client)
        options = estimator.options
        plan = Plan(options.steps, options.searches, client)
        _check_together(prepared, options)
        run = run_gmm(
            estimator, starting_values(estimator.system, estimator.space, options.start), plan
        )
        estimate = with_rivals(run, [])
        if options.optimal_instruments is not False and estimate.converged:
            run, estimate = optimal_rounds(run, estimate, client)
        if estimate.converged and any(survey.optimal for survey, _ in problem.design.surveys):
            run, estimate = optimal_surveys(run, estimate, client)
        if estimate.converged and options.resample_agents:
            last = run.estimator.problem, prepared.declared.agents
            estimate = with_simulation_error(*last, options, estimate, runtime)
        if estimate.converged and not options.restrictions:
            estimate = with_strengths(problem, run, estimate)
        estimate = reviewed(run.estimator, estimate)
    estimate = estimate.noting(
        seconds=time.perf_counter() - began,
        graph_seconds=runtime.graph_seconds,
        trace=[
            (k, at - began, *rest) for k, each in enumerate(run.traces, 1) for at, *rest in each
        ],
    )
    return Fitted(prepared, run.estimator.problem, replace(options, executor=None), estimate)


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
