"""Fits by maximum likelihood."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from mpecblp.analysis.measures import Measures
from mpecblp.analysis.state import DemandState
from mpecblp.api import fitting
from mpecblp.api.fitting import Prepared
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, ModelWarning, warn
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.search import Maximum, maximise
from mpecblp.estimators.likelihood.static import StaticLikelihood
from mpecblp.estimators.space import Space, build_space
from mpecblp.estimators.starts import starting_values
from mpecblp.estimators.system import System
from mpecblp.inference.covariance import warn_of_limits
from mpecblp.reporting.estimates import DerivedEstimates
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.runtime import running
from mpecblp.spec.methods import FitOptions


@dataclass(frozen=True)
class Maximised:
    """A maximum in labelled parameters, with nothing symbolic left in it."""

    title: str
    params: pd.Series
    cov: Array
    log_likelihood: float
    diagnostics: dict[str, Any]

    @staticmethod
    def of(title: str, labels: list[str], maximum: Maximum, reported: Any) -> Maximised:
        point = maximum.point
        values, slopes = (
            item.full() for item in reported(point.whole[point.likelihood.program.states :])
        )
        cov = slopes @ point.covariance() @ slopes.T
        return Maximised(
            title, pd.Series(values.ravel(), labels), cov, -point.value, maximum.diagnostics
        )


class LikelihoodFit(DerivedEstimates):
    """Standard errors are from the observed information, so they assume that the model is right."""

    def __init__(self, found: Maximised) -> None:
        super().__init__(found.params, found.cov)
        self._found = found

    @property
    def log_likelihood(self) -> float:
        return self._found.log_likelihood

    @property
    def objective(self) -> float:
        """Minus the log likelihood."""
        return -self.log_likelihood

    @property
    def converged(self) -> bool:
        return not self._found.diagnostics["faults"]

    @property
    def diagnostics(self) -> dict[str, Any]:
        return copy.deepcopy(self._found.diagnostics)

    def summary(self, level: float = 0.95) -> Sheet:
        notes = self._found.diagnostics
        title = [f"{self._found.title}, maximum likelihood by {notes['method'].upper()}"]
        lines = [f"Log likelihood = {self.log_likelihood:.6f}"]
        if not self.converged:
            lines.append(f"NOT CONVERGED: {'; '.join(notes['faults'])}")
        if "bellman_error" in notes:
            lines.append(
                f"Largest Bellman error at the observed prices: {notes['bellman_error']:.2g}"
            )
        return self._sheet(level, title, lines)

    def _statistics(self) -> dict[str, Cell]:
        return {"Log likelihood": Number(self.log_likelihood, "{:.3f}")}


_F = TypeVar("_F", bound=LikelihoodFit)


def verified(fit: _F) -> _F:
    if not fit.converged:
        faults = "; ".join(fit.diagnostics["faults"])
        raise ConvergenceError(
            f"The likelihood was not maximised: {faults}. Try other starting values. The last "
            "point is this error's `.fit`.",
            fit,
        )
    if fit.std_errors.isna().any():
        warn(
            "The information matrix is singular, so some parameter is not identified and there "
            "are no standard errors."
        )
    return fit


class StaticLikelihoodFit(LikelihoodFit, Measures):
    """Has the elasticities, markups and other measures of a GMM fit."""

    def __init__(self, found: Maximised, problem: Problem, delta: Array) -> None:
        super().__init__(found)
        self._problem, self._delta = problem, delta

    @cached_property
    def _state(self) -> DemandState:
        design = self._problem.design
        params = self.params.to_numpy()[: len(design.labels)]
        return DemandState(self._problem.markets, params, self._delta, design.products.ownership)

    @property
    def delta(self) -> pd.Series:
        return self._problem.markets.by_row(self._delta, "delta")

    @property
    def xi(self) -> pd.Series:
        return self._problem.markets.by_row(
            self._problem.equations[0].errors(self._delta, self._state.params), "xi"
        )


def _start(prepared: Prepared, system: System, space: Space, options: FitOptions) -> Array:
    """The user's start with the rest found as for GMM, and β from one step of linear GMM."""
    params = starting_values(system, space, options.start)
    params[prepared.problem.design.rho] = params[prepared.problem.design.rho].clip(0, 0.99)
    given = {k: params[k] for k in range(len(params)) if k in system.theta or not space.free[k]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        plain = dataclasses.replace(options, fixed={}, bounds={})
        return space.clip(fitting.evaluate(prepared.problem, plain, given).params)


def fit_static(prepared: Prepared, options: FitOptions) -> StaticLikelihoodFit:
    problem = prepared.problem
    linear = linear_part(problem, "Maximum likelihood")
    with running(1, progress=True) as runtime:
        system = System.by_product(problem, runtime)
        space = build_space(system, options.fixed, options.bounds)
        likelihood = StaticLikelihood(system, space, linear)
        model = _start(prepared, system, space, options)
        if (solution := system.solve(model)) is None:
            raise ConvergenceError(
                "The shares cannot be inverted at the start. Give another `start`."
            )
        start = likelihood.start(model, system.outcomes(solution, model)[0])
        maximum = maximise(likelihood, start, options.method, runtime.progress)
    labels = problem.design.labels + linear.first_stage_labels + linear.covariance_labels
    found = Maximised.of("Static demand", labels, maximum, likelihood.reported())
    fit = verified(StaticLikelihoodFit(found, problem, maximum.point.whole[: len(problem.shares)]))
    warn_of_limits(problem.design.labels, fit._state.params, space, problem.design.rho)
    return fit
