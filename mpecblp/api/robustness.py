"""What a fit says about weak instruments, and the inference that holds in spite of them."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import pandas as pd

from mpecblp.api.inference import Inference
from mpecblp.api.own_error import Restated, without_own_error
from mpecblp.blas import one_blas_thread
from mpecblp.errors import InputError
from mpecblp.inference.hypotheses import ChiSquaredTest
from mpecblp.inference.identification import conditional_f
from mpecblp.inference.iia import iia_test
from mpecblp.inference.robust import RobustTest, robust_interval, robust_test
from mpecblp.inference.robust_sets import RobustInterval
from mpecblp.inference.robust_tests import TESTS
from mpecblp.inference.simulation_error import with_simulation_error
from mpecblp.inference.testing import Trial
from mpecblp.inference.variances import taste_variances
from mpecblp.runtime import Runtime, running
from mpecblp.spec import checks
from mpecblp.spec.kinds import Hypothesis

_TEST = checks.one_of(tuple(TESTS))


class Robustness(Inference):
    """The part of `Fit` that does not take identification for granted."""

    def identification(self) -> pd.DataFrame:
        """The conditional first-stage "F" of each endogenous term and nonlinear parameter.

        It is Sanderson and Windmeijer's, on "df" degrees of freedom. Below 10 is usually called
        weak, and near 1 the instruments say nothing that is not about the other parameters.
        """
        self._require_estimates()
        with running(self._options.threads) as runtime:
            return conditional_f(*self._restated(runtime), self._zero, self._options.covariance)

    def _restated(self, runtime: Runtime) -> Restated:
        problems = self._prepared.problem, self._problem
        return without_own_error(*problems, self._options, self._estimate, self._zero, runtime)

    @contextlib.contextmanager
    def _robust_trial(self, hypothesis: Hypothesis) -> Iterator[Trial]:
        """After optimal instruments, under moments that are free of their error."""
        with self._trial(hypothesis) as trial:
            options = self._options
            if options.optimal_instruments is False:
                yield trial
                return
            system, _, estimate = self._restated(trial.runtime)
            if options.resample_agents:
                simulated = system.problem, self._prepared.declared.agents, options, estimate
                wider = with_simulation_error(*simulated, trial.runtime)
                estimate = dataclasses.replace(estimate, moment_cov=wider.moment_cov)
            yield Trial(system.problem, options, estimate, trial.given, trial.runtime)

    @one_blas_thread()
    def iia_test(self, instruments: Sequence[str] | None = None) -> ChiSquaredTest:
        """Gandhi and Houde's test of plain logit. If it does not reject, σ is weakly identified.

        Parameters
        ----------
        instruments
            Measures of differentiation, written like those of `Demand`. By default the model's own
            `gh_` instruments, or else `gh_quadratic` of the exogenous terms with random tastes.

        Examples
        --------
        >>> fit.iia_test().pvalue < 0.01
        True
        """
        self._require_estimates()
        entries = None if instruments is None else checks.texts("instruments", instruments)
        problem = self._problem if self._problem.is_least_squares else self._prepared.problem
        return iia_test(problem, entries, self._options.covariance, self._options.dof_correction)

    def robust_test(self, hypothesis: Hypothesis, *, test: str | None = None) -> RobustTest:
        """A test that keeps its size however weakly the hypothesis is identified.

        Parameters
        ----------
        hypothesis
            One equality or a list of them, written like the `restrictions` of `Model.fit`.
        test
            As in `robust_interval`. By default "clr" for one equality, and "k" for several.

        Examples
        --------
        >>> small.fit().robust_test(["beta[p] == -2", "sigma[x1] == 1"], test="s").df
        4
        """
        test = None if test is None else _TEST("test", test)
        with self._robust_trial(hypothesis) as trial:
            return robust_test(trial, test)

    def robust_interval(
        self, label: str, *, level: float = 0.95, test: str = "clr"
    ) -> RobustInterval:
        """The values that `robust_test` does not reject. They may be unbounded, or in `pieces`.

        Parameters
        ----------
        label
            A parameter's label, or an expression with one value, such as "mean(own_elasticity)".
        level
            The probability with which the set covers the true value.
        test
            "clr", the conditional likelihood ratio; Kleibergen's "k", which can add spurious
            pieces; or Stock and Wright's "s", which also rejects where the moments do not hold.

        Examples
        --------
        >>> small.fit().robust_interval("sigma[x1]").pieces
        [(0.0, inf)]
        """
        label, level = checks.text("label", label), checks.fraction("level", level)
        with self._robust_trial(f"{label} == 0") as trial:
            return robust_interval(trial, label, _TEST("test", test), level)

    @one_blas_thread()
    def taste_variances(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimated variance of tastes, with a test and an interval that hold near zero.

        "pvalue" is for a variance of zero. "lower" and "upper" bound it, and "sigma_lower" and
        "sigma_upper" its root. They rest on the "unbounded" estimate, which may be negative.

        Parameters
        ----------
        level
            The probability with which an interval covers the true value.

        Examples
        --------
        >>> small.fit(optimal_instruments=True).taste_variances().loc["var[x1]", "pvalue"] < 0.01
        np.True_
        """
        self._require_estimates()
        if not self._estimate.converged:
            raise InputError("Inference on a variance needs a fit that has converged.")
        design, level = self._problem.design, checks.fraction("level", level)
        return taste_variances(design, self._estimate, self._zero, level)
