"""All rounds of a GMM fit on one set of nodes, and how finer nodes would move its estimate."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecblp.api.evaluation import evaluate
from mpecblp.api.refinement import Attempt
from mpecblp.api.rounds import (
    identified,
    optimal_rounds,
    optimal_surveys,
    with_rivals,
    with_strengths,
)
from mpecblp.api.signs import mirrored_estimate, mirrored_minima
from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.gmm import Plan, Run, run_gmm
from mpecblp.estimators.pyomo.model import FIXED_WEIGHT
from mpecblp.estimators.starts import starting_values
from mpecblp.estimators.system import System
from mpecblp.inference.covariance import influence
from mpecblp.inference.estimate import Estimate
from mpecblp.inference.simulation_error import simulated_parts, with_simulation_error
from mpecblp.runtime import Runtime, running
from mpecblp.search.following import Effort
from mpecblp.search.optimum import Minimum, Trace
from mpecblp.search.space import Space
from mpecblp.solvers.linalg import null_space, whitening
from mpecblp.spec.declarations import Agents
from mpecblp.spec.methods import NFXP, FitOptions


@dataclass(frozen=True)
class GMMAttempt(Attempt):
    declared: Problem  # with the user's own instruments
    problem: Problem  # with those of the last round
    options: FitOptions
    space: Space
    estimate: Estimate
    minima: list[list[Minimum]]  # by step of the first round
    first_weight: Array
    traces: list[Trace]

    @staticmethod
    def of(
        declared: Problem, run: Run, estimate: Estimate, minima: list[list[Minimum]]
    ) -> GMMAttempt:
        last = run.estimator
        return GMMAttempt(
            declared,
            last.problem,
            last.options,
            last.space,
            estimate,
            minima,
            run.first_weight,
            run.traces,
        )

    @property
    def markets(self) -> Markets:
        return self.problem.markets

    @property
    def params(self) -> Array:
        return self.estimate.params

    @property
    def delta(self) -> Array:
        return self.estimate.delta

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.estimate.cov)))

    @property
    def notes(self) -> Diagnostics:
        return self.estimate.diagnostics

    @property
    def is_restricted(self) -> bool:
        return bool(self.options.restrictions)

    @property
    def first_step_params(self) -> Array:
        return self.minima[0][0].params if self.minima and self.minima[0] else self.params

    def first_step(self) -> GMMAttempt:
        given = dict(enumerate(self.first_step_params))
        estimate = evaluate(self.declared, self.options, given, self.first_weight)
        return replace(self, problem=self.declared, estimate=estimate)

    def moves_under(self, finer: Markets) -> tuple[Array, Array] | None:
        """The step −H⁻¹·(G′Wm under the finer nodes − G′Wm under the own).

        H = G′WG + Σ_k (Wm)_k ∇²m_k is half the objective's Hessian. Its second term keeps the step
        short for a small σ, whose column of G is small too.
        """
        estimate = self.estimate
        weight = estimate.weight
        with running(finer.threads(self.options.threads)) as runtime:
            method = NFXP(kernels=self.options.method.kernels)
            system = System(self.problem.on(finer), runtime, method)
            solution = system.solve_from(self.params, self.delta)
            if solution is None:
                return None
            pull = weight @ system.moment_values(solution, self.params)
            jacobian = system.moment_jacobian(solution, self.params)
            curvature = system.curvature(solution, self.params, pull)
            delta = system.outcomes(solution, self.params)[0]
        change = jacobian.T @ pull - estimate.jacobian.T @ weight @ estimate.moments
        if not np.isfinite(change).all() or not np.isfinite(curvature).all():
            return None
        directions = self._open_directions()
        gauss_newton = directions.T @ jacobian.T @ weight @ jacobian @ directions
        curvature = directions.T @ curvature @ directions
        if whitening(gauss_newton + curvature) is None:  # no minimum is near: keep its size only
            values, vectors = np.linalg.eigh(curvature)
            curvature = vectors * np.abs(values) @ vectors.T
        step = np.linalg.lstsq(gauss_newton + curvature, directions.T @ change, rcond=1e-13)[0]
        return -directions @ step, delta

    def moves_through_weight(self, finer: Markets, first_params: Array) -> Array:
        """The step −(G′WG)⁻¹·G′·ΔW·m, where ΔW = W·(S − S under the finer nodes)·W.

        It is small unless the moments are far from zero, as where they are rejected.
        """
        options = self.options
        none = np.zeros(len(self.params))
        is_two_step = options.steps == 2 and self.problem is self.declared
        if not is_two_step or not isinstance(options.weighting, str):
            return none
        options = replace(options, covariance=options.weighting)
        points = (self.declared, self.first_step_params), (self.declared.on(finer), first_params)
        try:
            own, other = (
                evaluate(problem, options, dict(enumerate(params)), self.first_weight).moment_cov
                for problem, params in points
            )
        except (ConvergenceError, InputError):  # that step's own check then says enough
            return none
        estimate = self.estimate
        sensitivity = influence(estimate.jacobian, estimate.weight, self._open_directions())
        return np.nan_to_num(-sensitivity @ (own - other) @ estimate.weight @ estimate.moments)

    def _open_directions(self) -> Array:
        """Those that leave a σ of zero, and a parameter at its bound, where it is."""
        held = self.space.at_bound(self.params)
        for column in self.markets.design.sigma_columns:
            held[column] |= column[0] in self.estimate.zero_sigmas
        directions = self.estimate.directions
        return directions @ null_space((directions * self.space.scale[:, None])[held])

    def mirrored(self, signs: Array) -> GMMAttempt:
        design = self.markets.design
        minima = [mirrored_minima(design, step, signs) for step in self.minima]
        estimate = mirrored_estimate(design, self.estimate, signs)
        return replace(self, estimate=estimate, minima=minima)


class GMMEstimation:
    """Call it with markets under some nodes. It adds up the time that the graphs take."""

    def __init__(
        self, problem: Problem, agents: Agents, options: FitOptions, client: Any, progress: bool
    ) -> None:
        self._problem = problem
        self._agents = agents
        self._options = options
        self._client = client
        self._progress = progress
        self.graph_seconds = 0.0

    @contextlib.contextmanager
    def _running(self, markets: Markets) -> Iterator[Runtime]:
        with running(markets.threads(self._options.threads), self._progress) as runtime:
            yield runtime
            self.graph_seconds += runtime.graph_seconds

    def __call__(self, markets: Markets, earlier: GMMAttempt | None, effort: Effort) -> GMMAttempt:
        problem = self._problem.on(markets)
        client = self._client
        with self._running(markets) as runtime:
            estimator = identified(problem, self._options, runtime, client)
            options = estimator.options
            self._check_together(options)
            coarse = earlier.minima if earlier and earlier.converged else []
            plan = Plan(options.steps, options.searches, client, coarse=coarse, effort=effort)
            start = starting_values(estimator.system, estimator.space, options.start)
            run = run_gmm(estimator, start, plan)
            minima = run.minima
            estimate = with_rivals(run, [])
            if options.optimal_instruments is not False and estimate.converged:
                run, estimate = optimal_rounds(run, estimate, client)
            if estimate.converged and any(survey.optimal for survey, _ in problem.design.surveys):
                run, estimate = optimal_surveys(run, estimate, client)
            if estimate.converged and options.resample_agents:
                last = run.estimator.problem
                estimate = with_simulation_error(last, self._agents, options, estimate, runtime)
            if estimate.converged:
                estimate = with_strengths(problem, run, estimate)
        if earlier is not None:
            notes = estimate.diagnostics.after(earlier.notes, effort == "search")
            estimate = replace(estimate, diagnostics=notes)
        return replace(GMMAttempt.of(problem, run, estimate, minima), options=options)

    def _check_together(self, options: FitOptions) -> None:
        problem = self._problem
        if options.resample_agents:
            simulated_parts(problem.markets, self._agents)
        if problem.design.phi and options.optimal_instruments is not False:
            raise InputError(
                "`optimal_instruments` cannot be combined with moments in innovations."
            )
        if options.steps == "continuous" and getattr(options.method, "solver", None) == "pyomo":
            raise InputError(FIXED_WEIGHT)
        if options.covariance == "clustered" and not problem.clusters.any():
            raise InputError(
                "There is only one cluster, so clustered errors are all zero. Give another "
                "`cluster` or `covariance`."
            )
