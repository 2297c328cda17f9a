"""Fits by maximum likelihood."""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mpecblp.analysis.measures import Measures
from mpecblp.analysis.state import DemandState
from mpecblp.api import concerns, fitting, rivals
from mpecblp.api.fitting import Prepared
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, warn
from mpecblp.estimators.boundary import ZeroColumns, zero_sigmas
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.scouted import Outing, maximise_scouted
from mpecblp.estimators.likelihood.search import Maximum, check_method, maximise
from mpecblp.estimators.likelihood.static import StaticLikelihood
from mpecblp.estimators.scouting import affordable
from mpecblp.estimators.space import build_space
from mpecblp.estimators.starts import solvable, starting_values, taste_parameters, well_spread
from mpecblp.estimators.system import System
from mpecblp.estimators.twins import Mirror
from mpecblp.estimators.verification import Optimum
from mpecblp.inference.tastes import in_logs, taste_means
from mpecblp.reporting.estimates import DerivedEstimates, Remarks, scouting_line
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.runtime import running
from mpecblp.spec.methods import FitOptions

_FAR = 4.0  # in units of utility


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
        cov = found.cov.copy()
        zero = found.params.index.isin(found.diagnostics.get("at_zero", ()))
        cov[zero] = cov[:, zero] = np.nan
        super().__init__(found.params, cov)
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

    @property
    def concerns(self) -> list[str]:
        """What to know before trusting this fit. A sound one has none."""
        found = list(self._found.diagnostics.get("concerns", ()))
        if self.converged and np.isnan(np.diag(self._found.cov)).any():
            found.append(
                "The information matrix is singular, so some parameter is not identified and "
                "there are no standard errors."
            )
        return found

    def _remarks(self) -> Remarks:
        return Remarks(concerns=self.concerns)

    def summary(self, level: float = 0.95) -> Sheet:
        notes = self._found.diagnostics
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
    """Has the elasticities, markups and other measures of a GMM fit."""

    def __init__(self, found: Maximised, problem: Problem, delta: Array) -> None:
        super().__init__(found)
        self._problem, self._delta = problem, delta

    @cached_property
    def _state(self) -> DemandState:
        design = self._problem.design
        params = self.params.to_numpy()[: len(design.labels)]
        return DemandState(self._problem.markets, params, self._delta, design.products.ownership)

    def _remarks(self) -> Remarks:
        markets, count = self._problem.markets, len(self._problem.design.labels)
        design, cov = markets.design, self._found.cov[:count, :count]
        means = taste_means(markets, self.params.to_numpy()[:count], cov, ZeroColumns())
        endogenous = [term.label for term in design.terms if term in design.endogenous]
        return Remarks(in_logs(design), DerivedEstimates(*means), endogenous, self.concerns)

    @property
    def delta(self) -> pd.Series:
        return self._problem.markets.by_row(self._delta, "delta")

    @property
    def xi(self) -> pd.Series:
        return self._problem.markets.by_row(
            self._problem.equations[0].errors(self._delta, self._state.params), "xi"
        )


class _Starts:
    """Turns the model's nonlinear parameters into a start for all of the likelihood's."""

    def __init__(self, likelihood: StaticLikelihood, options: FitOptions) -> None:
        self._likelihood, self._options = likelihood, options
        self._system, self._space = likelihood.system, likelihood.space

    def filled(self, model: Array) -> Array | None:
        """With β from one step of linear GMM. None if the shares cannot be inverted."""
        system, space = self._system, self._space
        given = {k: model[k] for k in range(len(model)) if k in system.theta or not space.free[k]}
        plain = dataclasses.replace(self._options, fixed={}, bounds={}, threads=1)
        try:
            estimate = fitting.evaluate(system.problem, plain, given)
        except ConvergenceError:
            return None
        return self._likelihood.start(space.clip(estimate.params), estimate.delta)

    def model(self, params: Array) -> Array:
        return params[: len(self._space.scale)] / self._space.scale

    def first(self) -> tuple[Array, float]:
        """The user's start or GMM's, shrunk while it is far out and that helps; and the factor."""
        system, space, design = self._system, self._space, self._system.problem.design
        model = starting_values(system, space, self._options.start)
        model[design.rho] = model[design.rho].clip(0, 0.99)
        start, factor = solvable(system, space, model, self._defined), 1.0
        tastes = taste_parameters(design)
        while np.abs(start[tastes]).max(initial=0) > _FAR:
            model = self.model(start)
            model[tastes] /= 4
            nearer = self.filled(space.clip(model))
            if nearer is None or not self._value(nearer) < self._value(start):
                break
            start, factor = nearer, factor / 4
        return start, factor

    def _defined(self, model: Array) -> Array | None:
        start = self.filled(model)
        return start if start is not None and np.isfinite(self._value(start)) else None

    def _value(self, params: Array) -> float:
        point = self._likelihood.at(params)
        return np.inf if point is None else point.value

    def outing(self, start: Array) -> Outing:
        system, space = self._system, self._space
        spread = well_spread(system, space, self.model(start), [self._options.seed])
        return Outing(
            (np.r_[model * space.scale, start[len(model) :]] for model in spread),
            affordable(system.problem.markets),
            Mirror.of(system.problem.design, space, space.free),
            lambda params: self.filled(self.model(params)),
        )

    def listed(self, optimum: Optimum) -> Optimum:
        twins = tuple(map(self.listed, optimum.twins))
        return dataclasses.replace(optimum, params=self.model(optimum.params), twins=twins)


@one_blas_thread()
def fit_static(prepared: Prepared, options: FitOptions) -> StaticLikelihoodFit:
    problem, design = prepared.problem, prepared.problem.design
    linear = linear_part(problem, "Maximum likelihood")
    check_method(options.method)
    if options.searches not in (1, "auto"):
        raise InputError('A static likelihood takes starts="auto" or starts=1.')
    with running(1, progress=True) as runtime:
        system = System.by_product(problem, runtime)
        space = build_space(system, options.fixed, options.bounds)
        likelihood = StaticLikelihood(system, space, linear)
        starts, method, optima = _Starts(likelihood, options), options.method, list[Optimum]()
        start, factor = starts.first()
        if options.searches == "auto" and space.free[system.theta].any():
            outing = starts.outing(start)
            maximum, optima = maximise_scouted(likelihood, start, outing, method, runtime.progress)
        else:
            maximum = maximise(likelihood, start, method, runtime.progress)
        notes, whole = maximum.diagnostics, maximum.point.whole
        delta, params = whole[: len(problem.shares)], starts.model(whole[len(problem.shares) :])
        labels = design.labels + linear.first_stage_labels + linear.covariance_labels
        found = Maximised.of("Static demand", labels, maximum, likelihood.reported())
        notes["start_scaled_by"] = factor
        notes["optima"] = [starts.listed(optimum).record(1.0) for optimum in optima]
        if not notes["faults"]:
            notes["rivals"] = rivals.described(system, space, notes["optima"], None)
            notes["at_bound"] = np.array(design.labels)[space.at_bound(params)].tolist()
            zero = ZeroColumns.of(design, space, zero_sigmas(design, space, params, found.cov))
            notes["at_zero"] = [design.labels[k] for k in zero.positions]
            economic = list(concerns.of_demand(problem.markets, params, delta))
            notes["concerns"] = [
                *concerns.of_rivals(notes["rivals"], bool(economic)),
                *concerns.of_limits(design, params, notes, concerns.ZERO_IN_LIKELIHOOD),
                *economic,
            ]
    return verified(StaticLikelihoodFit(found, problem, delta))
