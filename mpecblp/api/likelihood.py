"""Fits by maximum likelihood."""

from __future__ import annotations

import copy
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mpecblp.analysis.measures import Measures
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api import concerns, rivals
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, warn
from mpecblp.estimators.boundary import ZeroColumns, zero_sigmas
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.likelihood.criterion import LikelihoodPoint, check_method
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.static import StaticLikelihood
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import starting_values, well_spread
from mpecblp.estimators.system import System
from mpecblp.inference.tastes import in_logs, taste_means
from mpecblp.reporting.estimates import DerivedEstimates, Remarks, scouting_line
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.runtime import running
from mpecblp.search.scouting import Outing, affordable
from mpecblp.search.search import Search
from mpecblp.spec.methods import FitOptions


@dataclass(frozen=True)
class Maximised:
    """A maximum in labelled parameters, with nothing symbolic left in it."""

    title: str
    params: pd.Series
    cov: Array
    log_likelihood: float
    diagnostics: Diagnostics


def as_reported(point: LikelihoodPoint, reported: Any) -> tuple[Array, Array]:
    """The parameters as they are labelled, and their covariance by the delta method."""
    values, slopes = (item.full() for item in reported(point.params))
    return values.ravel(), slopes @ point.covariance() @ slopes.T


class LikelihoodFit(DerivedEstimates):
    """Standard errors are from the observed information, so they assume that the model is right."""

    def __init__(self, found: Maximised) -> None:
        cov = found.cov.copy()
        zero = found.params.index.isin(found.diagnostics.at_zero or ())
        cov[zero] = cov[:, zero] = np.nan
        super().__init__(found.params, cov)
        self._found = found

    @property
    def log_likelihood(self) -> float:
        """The log likelihood at the estimate, summed over the sample."""
        return self._found.log_likelihood

    @property
    def objective(self) -> float:
        """Minus the log likelihood."""
        return -self.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the model's equations and the conditions for a local maximum were verified."""
        return not self._found.diagnostics.faults

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The record of the search, such as "iterations", "seconds" and "faults"."""
        return copy.deepcopy(self._found.diagnostics.as_dict())

    @property
    def concerns(self) -> list[str]:
        """What to know before trusting this fit. A sound one has none."""
        found = list(self._found.diagnostics.concerns or ())
        if self.converged and np.isnan(np.diag(self._found.cov)).any():
            found.append(
                "The information matrix is singular, so some parameter is not identified and "
                "there are no standard errors."
            )
        return found

    def _remarks(self) -> Remarks:
        return Remarks(concerns=self.concerns)

    def summary(self, level: float = 0.95) -> Sheet:
        notes = self.diagnostics
        title = [f"{self._found.title}, maximum likelihood by {notes['method'].upper()}"]
        lines = [f"Log likelihood = {self.log_likelihood:.6f}"]
        if not self.converged:
            lines.append(f"NOT CONVERGED: {'; '.join(notes['faults'])}")
        if "scout_starts" in notes:
            lines.append(scouting_line(notes))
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
    for concern in fit.concerns:
        warn(concern)
    return fit


class StaticLikelihoodFit(LikelihoodFit, Measures):
    """Estimates by maximum likelihood, with the elasticities and other measures of a GMM fit.

    Parameters
    ----------
    found, problem, delta
        The maximum, the data and the mean utilities. `Model.fit_likelihood` supplies them.

    Examples
    --------
    >>> elasticities = small.fit_likelihood(method="nfxp", starts=1).own_elasticities()
    """

    def __init__(self, found: Maximised, problem: Problem, delta: np.ndarray) -> None:
        super().__init__(found)
        self._problem, self._delta = problem, delta

    @cached_property
    def _state(self) -> DemandState:
        design = self._problem.design
        params = self.params.to_numpy()[: len(design.labels)]
        return DemandState(Setting(self._problem.markets), params, self._delta)

    def _remarks(self) -> Remarks:
        markets, count = self._problem.markets, len(self._problem.design.labels)
        design, cov = markets.design, self._found.cov[:count, :count]
        means = taste_means(markets, self.params.to_numpy()[:count], cov, ZeroColumns())
        endogenous = [term.label for term in design.terms if term in design.endogenous]
        return Remarks(in_logs(design), DerivedEstimates(*means), endogenous, self.concerns)

    @property
    def delta(self) -> pd.Series:
        """Mean utilities."""
        return self._problem.markets.by_row(self._delta, "delta")

    @property
    def xi(self) -> pd.Series:
        """Unobserved quality."""
        return self._problem.markets.by_row(
            self._problem.equations[0].errors(self._delta, self._state.params), "xi"
        )


@one_blas_thread()
def fit_static(problem: Problem, options: FitOptions) -> StaticLikelihoodFit:
    design, linear = problem.design, linear_part(problem, "Maximum likelihood")
    check_method(options.method)
    if options.searches not in (1, "auto"):
        raise InputError('A static likelihood takes starts="auto" or starts=1.')
    with running(1, progress=True) as runtime:
        system = System.by_product(problem, runtime)
        space = build_space(system, options.fixed, options.bounds)
        likelihood, search = (
            StaticLikelihood(system, space, linear),
            Search[LikelihoodPoint](options.method),
        )
        start, factor = likelihood.first(starting_values(system, space, options.start))
        began, optima = time.perf_counter(), []
        if options.searches == "auto" and space.free[system.theta].any():
            spread = well_spread(system, space, likelihood.model(start.params), [options.seed])
            starts = (np.r_[model * space.scale, start.params[len(model) :]] for model in spread)
            optimum, survey = search.best(start, Outing(starts, affordable(problem.markets.cells)))
            optima = [minimum.listed(1.0, likelihood.model) for minimum in survey.minima]
        else:
            optimum = search.local(start)
        point, notes = optimum.point, Diagnostics.of(options.method, optimum)
        notes = replace(
            notes, start_scaled_by=factor, optima=optima, seconds=time.perf_counter() - began
        )
        delta, params = point.variables[: len(problem.shares)], likelihood.model(point.params)
        values, cov = as_reported(point, likelihood.reported())
        if not notes.faults:
            zero = ZeroColumns.of(design, space, zero_sigmas(design, space, params, cov))
            notes = replace(
                notes,
                rivals=rivals.described(system, space, optima, None),
                at_bound=np.array(design.labels)[space.at_bound(params)].tolist(),
                at_zero=[design.labels[k] for k in zero.positions],
            )
            notes = replace(notes, concerns=concerns.of_likelihood(problem, params, delta, notes))
    labels = design.labels + linear.first_stage_labels + linear.covariance_labels
    found = Maximised("Static demand", pd.Series(values, labels), cov, -point.value, notes)
    return verified(StaticLikelihoodFit(found, problem, delta))
