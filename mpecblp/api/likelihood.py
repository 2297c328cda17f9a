"""What static and dynamic fits by maximum likelihood share."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.concern import Concern, gravest_first
from mpecblp.errors import ConvergenceError, warn
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.likelihood.criterion import LikelihoodPoint
from mpecblp.reporting.estimates import DerivedEstimates, Remarks, scouting_line
from mpecblp.reporting.sheet import Cell, Number, Sheet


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
        at_bound = found.params.index.isin(found.diagnostics.at_bound or ())
        without_error = zero | (at_bound & (np.diag(cov) == 0))
        cov[without_error] = cov[:, without_error] = np.nan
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
    def concerns(self) -> list[Concern]:
        """What to know before trusting this fit. A sound one has none."""
        found = list(self._found.diagnostics.concerns or ())
        if self.converged and np.isnan(np.diag(self._found.cov)).any():
            text = (
                "The information matrix is singular, so some parameter is not identified and "
                "there are no standard errors. Fix a parameter, or take a term out."
            )
            found.append(Concern("unidentified", text))
        return gravest_first(found)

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
