"""Static maximum likelihood on one set of nodes, and how finer nodes would move its estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mpecblp.api import rivals
from mpecblp.api.refinement import Attempt
from mpecblp.api.signs import by_parameter, mirrored_minima
from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.problem import Problem
from mpecblp.estimators.boundary import ZeroColumns, zero_sigmas
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.static import StaticLikelihood
from mpecblp.estimators.objective import GMMPoint
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import starting_values, well_spread
from mpecblp.estimators.system import System
from mpecblp.runtime import Runtime, running
from mpecblp.search.following import Effort, followed
from mpecblp.search.optimum import Minimum, Trace
from mpecblp.search.scouting import Outing, affordable
from mpecblp.search.search import Search
from mpecblp.search.space import Space
from mpecblp.spec.methods import FitOptions


def likelihood_of(problem: Problem, options: FitOptions, runtime: Runtime) -> StaticLikelihood:
    system = System.by_product(problem, runtime, options.method.kernels)
    space = build_space(system, options.fixed, options.bounds)
    return StaticLikelihood(Setup(system, space), linear_part(problem, "Maximum likelihood"))


@dataclass(frozen=True)
class LikelihoodAttempt(Attempt):
    """`values` and `cov` have the design's parameters, then those of the price and the errors."""

    problem: Problem
    options: FitOptions
    space: Space
    values: Array
    cov: Array
    mean_utilities: Array
    diagnostics: Diagnostics
    log_likelihood: float
    minima: list[Minimum]
    trace: Trace

    @property
    def markets(self) -> Markets:
        return self.problem.markets

    @property
    def params(self) -> Array:
        return self.values[: len(self.problem.design.labels)]

    @property
    def delta(self) -> Array:
        return self.mean_utilities

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.cov)))[: len(self.params)]

    @property
    def notes(self) -> Diagnostics:
        return self.diagnostics

    def moves_under(self, finer: Markets) -> tuple[Array, Array] | None:
        """The step V·(the score under the finer nodes − that under the own), V the covariance."""
        own = self._score(self.markets)
        other = self._score(finer)
        if own is None or other is None:
            return None
        count = len(self.params)
        cov = np.nan_to_num(self.cov[:count, :count])
        held = self.space.at_bound(self.params)
        cov = cov - cov[:, held] @ np.linalg.lstsq(cov[np.ix_(held, held)], cov[held])[0]
        return cov @ (other[0] - own[0]), other[1]

    def _score(self, markets: Markets) -> tuple[Array, Array] | None:
        """The gradient of the log likelihood, and δ."""
        with running(markets.threads(None)) as runtime:
            likelihood = likelihood_of(self.problem.on(markets), self.options, runtime)
            solution = likelihood.system.solve_from(self.params, self.delta)
            if solution is None:
                return None
            score = np.zeros(len(self.params))
            gradient = likelihood.point(solution, self.params).gradient
            score[likelihood.searched] = -gradient * likelihood.scale
            return score, likelihood.system.outcomes(solution, self.params)[0]

    def mirrored(self, signs: Array) -> LikelihoodAttempt:
        design = self.problem.design
        factors = by_parameter(design, signs, len(self.values))
        return replace(
            self,
            values=self.values * factors + 0.0,
            cov=self.cov * np.outer(factors, factors),
            minima=mirrored_minima(design, self.minima, signs),
        )


def maximise(
    problem: Problem,
    options: FitOptions,
    markets: Markets,
    earlier: LikelihoodAttempt | None,
    effort: Effort,
) -> LikelihoodAttempt:
    """On the nodes of `markets`: by a new search, or by following the `earlier` maxima."""
    problem = problem.on(markets)
    design = problem.design
    with running(markets.threads(None), progress=True) as runtime:
        likelihood = likelihood_of(problem, options, runtime)
        system = likelihood.system
        space = likelihood.space
        search = Search[GMMPoint](options.method)
        start, factor = likelihood.first(starting_values(system, space, options.start))
        scouts = options.searches == "auto" and space.free[system.theta].any()
        if earlier is not None and effort != "search":
            optimum, minima = followed(search, start, earlier.minima, effort)
        elif scouts:
            starts = well_spread(system, space, start.params, [options.seed])
            known = [earlier.params] if earlier and earlier.converged else []
            optimum, findings = search.best(start, Outing(starts, affordable(markets.cells), known))
            minima = findings.minima
        else:
            optimum = search.local(start)
            minima = []
        point = optimum.point
        optima = [minimum.listed() for minimum in minima] if scouts else []
        notes = Diagnostics.of(options.method, optimum)
        notes = replace(notes, start_scaled_by=factor, optima=optima)
        delta = system.outcomes(point.solution, point.params)[0]
        values, cov = likelihood.completed(point)
        if not notes.faults:
            zero = ZeroColumns.of(design, space, zero_sigmas(design, space, point.params, cov))
            notes = replace(
                notes,
                rivals=rivals.described(system, space, optima, None),
                at_bound=np.array(design.labels)[space.at_bound(point.params)].tolist(),
                at_zero=[design.labels[k] for k in zero.positions],
            )
    if earlier is not None:
        notes = notes.after(earlier.notes, effort == "search")
    minima = minima or [Minimum(point.value, point.params)]
    return LikelihoodAttempt(
        problem, options, space, values, cov, delta, notes, -point.value, minima, optimum.trace
    )
