"""From a prepared problem and options to an estimate with its covariance and diagnostics."""

import time
import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mpecblp.analysis.integration_error import Discrepancy, of_integration
from mpecblp.analysis.node_choice import NodeChooser, on_accurate_nodes
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api import concerns
from mpecblp.api.evaluation import UNSOLVED as UNSOLVED
from mpecblp.api.evaluation import evaluate
from mpecblp.api.gmm_estimation import GMMAttempt, GMMEstimation
from mpecblp.api.refinement import discrepancy_of, refined, suited_to_start, unrefined
from mpecblp.api.signs import with_positive_optima
from mpecblp.arrays import Array
from mpecblp.concern import gravest_first
from mpecblp.data.markets import Markets
from mpecblp.data.problem import Problem
from mpecblp.data.table import Table
from mpecblp.errors import ModelWarning, warn
from mpecblp.inference import covariance
from mpecblp.inference.estimate import Estimate
from mpecblp.inference.simulation_error import (
    has_sampled_rows,
)
from mpecblp.parallel import connected
from mpecblp.runtime import running
from mpecblp.spec.methods import FitOptions
from mpecblp.spec.whole import Declaration


@dataclass(frozen=True)
class Prepared:
    """A model whose data has been read and checked."""

    declared: Declaration
    problem: Problem
    agents: Table | None
    saved_columns: tuple[str, ...] = ()  # of a loaded fit: those that were saved on request

    def chooser(self, threads: int | None = None) -> NodeChooser:
        return NodeChooser(self.problem.markets, self.declared.agents, threads)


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

    def point(self) -> tuple[Markets, Array, Array]:
        return self.problem.markets, self.params, self.delta

    def state(self) -> DemandState:
        setting, threads = Setting(self.problem.markets), self.options.threads
        return DemandState(setting, self.params, self.delta, threads=threads)


def fit(
    prepared: Prepared,
    options: FitOptions,
    progress: bool = True,
    nodes: Literal["chosen", "checked", "unchecked"] = "chosen",
) -> Fitted:
    """Never raises for a failed search: the estimate says so.

    Unless the `nodes` are to be "chosen", even those of rule="auto" stay as they are.
    """
    began = time.perf_counter()
    problem = prepared.problem
    options = _without_idle_resampling(prepared, options)
    chooser = prepared.chooser(options.threads)
    with connected(options.executor) as client:
        estimation = GMMEstimation(problem, prepared.declared.agents, options, client, progress)
        if nodes == "chosen":
            first = suited_to_start(chooser, problem, options)
            attempt, discrepancy = refined(chooser, first, estimation)
        else:
            attempt = unrefined(chooser, estimation)
            discrepancy = discrepancy_of(attempt, chooser) if nodes == "checked" else None
    traces = enumerate(attempt.traces, 1)
    estimate = reviewed(attempt, discrepancy).noting(
        seconds=time.perf_counter() - began,
        graph_seconds=estimation.graph_seconds,
        trace=[(step, at - began, *rest) for step, each in traces for at, *rest in each],
    )
    prepared = replace(prepared, problem=attempt.declared)
    return Fitted(prepared, attempt.problem, replace(attempt.options, executor=None), estimate)


def on_nodes_of_a_fit(prepared: Prepared, options: FitOptions) -> Prepared:
    """The model on the nodes that rule="auto" ends with, for work that needs them in advance."""
    if prepared.problem.markets.population.rule is None:
        return prepared
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return fit(prepared, replace(options, method="nfxp", resample_agents=None)).prepared


def _without_idle_resampling(prepared: Prepared, options: FitOptions) -> FitOptions:
    markets = prepared.problem.markets
    if not options.resample_agents or markets.population.rule is None:
        return options
    if has_sampled_rows(markets.population, prepared.declared.agents):
        return options
    warn(
        '`resample_agents` changes nothing, since rule="auto" draws no agents: it checks the error '
        'of its nodes. Leave the option out, or give `Agents` a rule of draws, such as "sobol".'
    )
    return replace(options, resample_agents=None)


def reviewed(attempt: GMMAttempt, discrepancy: Discrepancy | None) -> Estimate:
    """Record, and warn of, whatever makes a converged estimate less than it seems."""
    estimate = attempt.estimate
    if not estimate.converged:
        return estimate
    problem = attempt.problem
    space = attempt.space
    labels = np.array(problem.design.labels)
    if problem.markets.population.rule is not None:
        notes = with_positive_optima(problem.design, space, estimate.diagnostics)
        estimate = replace(estimate, diagnostics=notes)
    jacobian = estimate.jacobian / problem.moments.units[:, None]
    weak = covariance.weakly_identified(jacobian, space, estimate.directions)
    estimate = estimate.noting(
        weakly_identified=labels[weak].tolist(),
        at_bound=labels[space.at_bound(estimate.params)].tolist(),
        integration_error=discrepancy.std_errors if discrepancy else None,
    )
    with running(1):
        found = concerns.of_gmm(problem, attempt.options, estimate)
    found = gravest_first([*of_integration(discrepancy, problem.markets), *found])
    for concern in found:
        warn(concern)
    return estimate.noting(concerns=found)


def evaluated(prepared: Prepared, options: FitOptions, given: dict[int, float]) -> Fitted:
    """`evaluate`, on nodes that suit these parameters."""

    def solve(markets: Markets) -> Fitted:
        problem = prepared.problem.on(markets)
        estimate = evaluate(problem, options, given)
        return Fitted(replace(prepared, problem=problem), problem, options, estimate)

    fitted, discrepancy = on_accurate_nodes(prepared.chooser(options.threads), solve, Fitted.point)
    found = list(of_integration(discrepancy, fitted.problem.markets))
    for concern in found:
        warn(concern)
    return replace(fitted, estimate=fitted.estimate.noting(concerns=found or None))
