"""A hypothesis about one estimate, and the restricted fit that tests it."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.estimators import weighting
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.by_row.continuous import Continuous
from mpecblp.estimators.continuation import Continuation
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.gmm import Run, Step
from mpecblp.estimators.restricted import Standing
from mpecblp.inference import hypotheses, near_zero
from mpecblp.inference.covariance import moment_inflation
from mpecblp.inference.estimate import Estimate, conclude
from mpecblp.inference.hypotheses import ChiSquaredTest
from mpecblp.runtime import Runtime
from mpecblp.solvers.linalg import whitening
from mpecblp.spec.methods import MPEC, NFXP, FitOptions


class Trial:
    """The equalities `given`, laid over the fit's own restrictions."""

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        estimate: Estimate,
        given: tuple[Any, ...],
        runtime: Runtime,
    ) -> None:
        self.problem, self.options, self.runtime = problem, options, runtime
        self.given, self.parsed = given, hypotheses.equalities(given, problem)
        size = weighting.size_of(problem, estimate.weight, estimate.diagnostics.weight)
        self.estimate = dataclasses.replace(
            estimate, weight=estimate.weight / size, objective=estimate.objective / size
        )
        inflation = moment_inflation(problem, options, estimate.directions)
        corrections = 1.0 if estimate.is_version_1 else np.outer(inflation, inflation)
        self.moment_cov = estimate.moment_cov * corrections

    @cached_property
    def _loss(self) -> Continuous | None:
        """What the fit minimised, if it was updated continuously."""
        estimate, options = self.estimate, self.options
        if options.steps != "continuous" or len(estimate.diagnostics.step_objectives or ()) < 3:
            return None
        cov, v = np.linalg.inv(estimate.weight), np.append(estimate.errors, estimate.params)
        kind = str(estimate.diagnostics.weight)
        return Continuous.matching(self.problem, cov, v, kind, options.center)

    def by_nfxp(self) -> Estimator:
        """An estimator without any restriction."""
        method = NFXP(kernels=self.options.method.kernels)
        options = dataclasses.replace(self.options, method=method, restrictions=())
        return self._around_estimate(options, None)

    def imposing(self, loss: Continuous | None, *extra: Any) -> Estimator:
        """An estimator with more restrictions, and a method that can impose them."""
        method, restrictions = self.options.method, (*self.options.restrictions, *extra)
        usable = isinstance(method, MPEC) and method.solver != "pyomo"
        method = (
            dataclasses.replace(method, form="auto") if usable else MPEC(kernels=method.kernels)
        )
        options = dataclasses.replace(self.options, method=method, restrictions=restrictions)
        return self._around_estimate(options, loss)

    def _around_estimate(self, options: FitOptions, loss: Continuous | None) -> Estimator:
        """An estimator whose bounds hold the estimate, so that no test is of a clipped one."""
        estimator = Estimator(self.problem, options, self.runtime, loss=loss)
        space = estimator.space
        params = self.estimate.params
        design = self.problem.design
        outside = np.abs(space.clip(params) - params) * space.scale > 1e-6
        bounds = dict(options.bounds)
        for k in np.flatnonzero(outside):
            if k in design.rho and params[k] > space.upper[k]:
                raise InputError(
                    f"{design.labels[k]} is {params[k]:.4g}, and above {space.upper[k]:g} nested "
                    "logit has no elasticities, markups or costs to test. Check the nests and the "
                    "instruments, or give `bounds`."
                )
            below = params[k] < space.lower[k]
            bounds[design.labels[k]] = (
                (-np.inf, space.upper[k]) if below else (space.lower[k], np.inf)
            )
        if not outside.any():
            return estimator
        wider = dataclasses.replace(options, bounds=bounds)
        return Estimator(self.problem, wider, self.runtime, loss=loss)

    @cached_property
    def _restricted(self) -> Estimator:
        return self.imposing(self._loss, *self.given)

    def standing(self, params: Array) -> Standing:
        """The restrictions at these parameters. The last rows are the hypothesis."""
        return Standing.at(self._restricted.first_point(params, self.estimate.weight), params)

    def path(self) -> Continuation:
        return Continuation(self._restricted.solver)

    @property
    def is_on_parameters(self) -> bool:
        return not self.parsed.quantities and not self.parsed.means

    def linearised(self, at: Estimate) -> tuple[Array, Array]:
        """The hypothesis's values, and their slopes in the parameters of the covariance."""
        if self.is_on_parameters:
            return hypotheses.on_parameters(self.parsed, at.params)
        rows = slice(-self.parsed.equalities, None)
        here = self.standing(at.params)
        zero = ZeroColumns.of(self.problem.design, self._restricted.space, at.zero_sigmas)
        return here.values[rows], here.slopes_by_parameter(zero)[rows]

    def at_zero(self, slopes: Array) -> list[str]:
        """The parameters of the hypothesis that have no standard error because they are zero."""
        labels, zero = self.problem.design.labels, self.estimate.diagnostics.at_zero or ()
        named = [labels[k] for k in np.flatnonzero(slopes.any(axis=0))]
        return [label for label in named if label in zero and self.is_on_parameters]

    def single(self, quantity: str) -> tuple[float, float, Array]:
        """The value, standard error and slopes of a `quantity` that the hypothesis puts at zero."""
        if self.parsed.equalities != 1:
            raise InputError(f"{quantity!r} has a value for each product. Take its mean(...).")
        (values, slopes), directions = self.linearised(self.estimate), self.estimate.directions
        sizes = np.abs(slopes) @ np.abs(directions)
        if not np.linalg.norm(slopes @ directions) > 1e-8 * np.linalg.norm(sizes):
            raise InputError(f"{quantity!r} is fixed, so it has no interval.")
        error = np.sqrt(hypotheses.variance_of(slopes, self.estimate.cov).item())
        return float(values[0]), np.nan if self.at_zero(slopes) else float(error), slopes

    def wald(self) -> ChiSquaredTest:
        values, slopes = self.linearised(self.estimate)
        if zero := self.at_zero(slopes):
            warn(f"{listed(zero)} is at zero, where Wald's test fails. This is the distance test.")
            return self.distance()
        open_ = hypotheses.still_open(values, slopes, self.estimate)
        if self.is_on_parameters:
            sigmas = near_zero.squared_sigmas(self.problem, self.estimate)
            at_origin = hypotheses.on_parameters(self.parsed, 0 * self.estimate.params)[1]
            values = near_zero.in_variances(values, slopes, at_origin, sigmas, self.estimate)
        return hypotheses.wald(open_ @ values, open_ @ slopes, self.estimate.cov)

    def distance(self) -> ChiSquaredTest:
        values, slopes = self.linearised(self.estimate)
        open_, free = hypotheses.still_open(values, slopes, self.estimate), self.estimate
        if free.is_version_1:
            ends = [self._minimum(e).objective for e in (self._restricted, self.imposing(None))]
            return ChiSquaredTest("Distance", ends[0] - ends[1], len(open_))
        if not free.converged:  # its parameters were given, so the minimum has yet to be found
            free = self._minimum(self.imposing(self._loss))
            values, slopes = self.linearised(free)
        unit = hypotheses.unit_along(open_ @ values, open_ @ slopes, free, self.moment_cov)
        statistic = (self._minimum(self._restricted).objective - free.objective) / unit
        if statistic < -1e-4:
            warn("The objective is lower under the hypothesis: the fit is only a local minimum.")
        elif statistic < 0:
            statistic = 0.0
        return ChiSquaredTest("Distance", statistic, len(open_))

    def score(self) -> ChiSquaredTest:
        open_ = hypotheses.still_open(*self.linearised(self.estimate), self.estimate)
        held = self._minimum(self._restricted)
        slopes = open_ @ self.linearised(held)[1]
        return hypotheses.score(held, slopes, self.estimate.directions, self.moment_cov)

    def _minimum(self, estimator: Estimator) -> Estimate:
        weight = self.estimate.weight
        if self.estimate.is_version_1:
            if (root := whitening(self.moment_cov)) is None:
                raise InputError("The covariance of the moments is singular, so use wald_test.")
            weight = root.T @ root
        found = estimator.local(estimator.first_point(self.estimate.params, weight))
        if not found.verdict.converged:
            raise ConvergenceError(f"A search for the test failed: {found.verdict.faults[0]}.")
        return conclude(Run.of(estimator, Step(found, []), "given"))
