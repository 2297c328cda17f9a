"""Static demand by maximum likelihood."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.integration_error import of_integration
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api import concerns, storage
from mpecblp.api.competition import Competition
from mpecblp.api.draws import Draws
from mpecblp.api.fit import Fit
from mpecblp.api.fitting import Prepared
from mpecblp.api.likelihood import LikelihoodFit, Maximised, verified
from mpecblp.api.likelihood_estimation import maximise
from mpecblp.api.refinement import refined, suited_to_start
from mpecblp.api.signs import with_positive_optima
from mpecblp.blas import one_blas_thread
from mpecblp.concern import gravest_first
from mpecblp.errors import InputError
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.likelihood.criterion import check_method
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.files import PathLike, write_atomically
from mpecblp.inference.bootstrap import Bootstrap, flattened
from mpecblp.inference.tastes import in_logs, logit_normal, taste_means
from mpecblp.reporting.archive import write_archive
from mpecblp.reporting.estimates import LognormalMeans, Remarks
from mpecblp.reporting.report import fit_page, optima_table
from mpecblp.spec.kinds import Executor, Statistic
from mpecblp.spec.methods import FitOptions

_TITLE = "Static demand"


class StaticLikelihoodFit(LikelihoodFit, Competition):
    """Estimates by maximum likelihood, with the measures and counterfactuals of a GMM fit.

    Parameters
    ----------
    found, prepared, options, delta
        The maximum, the model, its options and δ. `Model.fit_likelihood` and `load` supply them.

    Examples
    --------
    >>> elasticities = small.fit_likelihood(method="nfxp", starts=1).own_elasticities()
    """

    def __init__(
        self, found: Maximised, prepared: Prepared, options: FitOptions, delta: np.ndarray
    ) -> None:
        super().__init__(found)
        self._model, self._problem, self._options, self._delta = (
            prepared,
            prepared.problem,
            options,
            delta,
        )

    @property
    def _prepared(self) -> Prepared:
        return self._model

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
        return Remarks(
            in_logs(design),
            LognormalMeans(*means),
            endogenous,
            self.concerns,
            logit_normal(design),
        )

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

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct maxima that the search found, best first, by minus their log likelihood."""
        return optima_table(self._found.diagnostics.optima or [], self._problem.design.labels)

    @one_blas_thread()
    def bootstrap(
        self,
        function: Callable[[Fit], Statistic],
        *,
        draws: int = 200,
        seed: int = 0,
        executor: Executor | None = None,
    ) -> Bootstrap:
        """The distribution of `function(fit)` over parameters drawn from N(estimate, covariance).

        Parameters
        ----------
        function, draws, seed, executor
            As in `Fit.bootstrap`. A σ of zero stays there.

        Examples
        --------
        >>> found = small.fit_likelihood().bootstrap(lambda f: f.own_elasticities().mean(), draws=5)
        """
        labels = self._problem.design.labels
        cov = self._found.cov[: len(labels), : len(labels)].copy()
        zero = np.isin(labels, self._found.diagnostics.at_zero or [])
        cov[zero] = cov[:, zero] = 0.0
        options = replace(self._options, threads=1)
        near = Draws(
            self._model, self._problem, options, None, self._state, 1 if executor else None
        )
        at_estimate = flattened(function(Fit(near.at(self._state.params))))
        tasks = near.normal(cov, ZeroColumns(), draws, seed, len(at_estimate))
        return near.each(Fit, function, at_estimate, tasks, executor)

    def _drawn(
        self, function: Callable[[Any], Any], draws: int, seed: int, executor: Any
    ) -> Bootstrap:
        return self.bootstrap(function, draws=draws, seed=seed, executor=executor)

    @one_blas_thread()
    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page of estimates, diagnostics and plots.

        Parameters
        ----------
        path
            The file to write, or to replace.

        Examples
        --------
        >>> small.fit_likelihood(starts=1).report("likelihood.html")
        """
        write_atomically(path, fit_page(self, self._state, {}, pd.DataFrame()))

    def save(self, path: PathLike, *, columns: Sequence[str] = ()) -> None:
        """Write one file, from which `load` gives back this fit without the original data.

        Parameters
        ----------
        path, columns
            As in `Fit.save`.

        Examples
        --------
        >>> small.fit_likelihood(starts=1).save("likelihood.blp")
        """
        found, problem = self._found, self._problem
        maximum = {
            "labels": list(found.params.index),
            "params": found.params.to_numpy(),
            "cov": found.cov,
            "log_likelihood": found.log_likelihood,
            "delta": self._delta[problem.markets.input_order],
            "diagnostics": found.diagnostics.as_dict(),
        }
        content = storage.stored_model(self._model, problem, self._options, columns)
        options = storage.stored_options(self._options, problem)
        write_archive(
            path, content | {"kind": "likelihood", "options": options, "maximum": maximum}
        )


def restored_likelihood(prepared: Prepared, content: dict[str, Any]) -> StaticLikelihoodFit:
    stored, rows = content["maximum"], np.argsort(prepared.problem.markets.input_order)
    params, notes = (
        pd.Series(stored["params"], stored["labels"]),
        Diagnostics.from_dict(stored["diagnostics"]),
    )
    found = Maximised(_TITLE, params, stored["cov"], stored["log_likelihood"], notes)
    options = storage.restored_options(content["options"])
    return StaticLikelihoodFit(found, prepared, options, stored["delta"][rows])


@one_blas_thread()
def fit_static(prepared: Prepared, options: FitOptions) -> StaticLikelihoodFit:
    began = time.perf_counter()
    linear = linear_part(prepared.problem, "Maximum likelihood")
    check_method(options.method)
    if options.searches not in (1, "auto"):
        raise InputError('A static likelihood takes starts="auto" or starts=1.')
    chooser = prepared.chooser()
    first = suited_to_start(chooser, prepared.problem, options)
    attempt, discrepancy = refined(chooser, first, partial(maximise, prepared.problem, options))
    problem = attempt.problem
    notes = attempt.notes
    if attempt.converged:
        if problem.markets.population.rule is not None:
            notes = with_positive_optima(problem.design, attempt.space, notes)
        found = concerns.of_likelihood(problem, attempt.params, attempt.delta, notes)
        notes = replace(
            notes,
            integration_error=discrepancy.std_errors if discrepancy else None,
            concerns=gravest_first([*of_integration(discrepancy, problem.markets), *found]),
        )
    trace = [(1, at - began, value, error) for at, value, error in attempt.trace]
    notes = replace(notes, seconds=time.perf_counter() - began, trace=trace)
    values = pd.Series(attempt.values, problem.design.labels + linear.labels)
    maximum = Maximised(_TITLE, values, attempt.cov, attempt.log_likelihood, notes)
    prepared = replace(prepared, problem=problem)
    return verified(StaticLikelihoodFit(maximum, prepared, options, attempt.delta))
