"""The tests, intervals and checks that a fit offers."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mpecblp.analysis.node_choice import NodeChooser
from mpecblp.analysis.state import DemandState
from mpecblp.api import fitting, other_agents
from mpecblp.api.draws import Drawn, Draws
from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.api.signs import column_signs, mirrored_estimate
from mpecblp.blas import one_blas_thread
from mpecblp.data.problem import assemble, with_equations
from mpecblp.data.terms import matrix
from mpecblp.errors import ConvergenceError, InputError
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.system import System
from mpecblp.estimators.weighting import weighs_at_start
from mpecblp.inference import effects, hypotheses, profile
from mpecblp.inference.bootstrap import Bootstrap, flattened
from mpecblp.inference.covariance import influence, moment_inflation
from mpecblp.inference.estimate import Estimate
from mpecblp.inference.first_stage import first_stage
from mpecblp.inference.hypotheses import ChiSquaredTest
from mpecblp.inference.tastes import in_logs, taste_covariance
from mpecblp.inference.testing import Trial
from mpecblp.reporting.estimates import DerivedEstimates
from mpecblp.runtime import running
from mpecblp.search.space import Space
from mpecblp.solvers.linalg import block_diagonal
from mpecblp.spec import checks
from mpecblp.spec.declarations import Agents
from mpecblp.spec.kinds import Executor, Hypothesis, Statistic
from mpecblp.spec.methods import restriction_list


class Inference:
    """The part of `Fit` that measures its uncertainty."""

    def __init__(self, fitted: Fitted | Drawn) -> None:
        self._source, self._problem, self._options = fitted, fitted.problem, fitted.options

    @property
    def _fitted(self) -> Fitted:
        return self._source.whole if isinstance(self._source, Drawn) else self._source

    @property
    def _prepared(self) -> Prepared:
        return (
            self._source.draws.prepared
            if isinstance(self._source, Drawn)
            else self._source.prepared
        )

    @property
    def _estimate(self) -> Estimate:
        return self._fitted.estimate

    @cached_property
    def _state(self) -> DemandState:
        return self._source.state()

    @property
    def _is_calibrated(self) -> bool:
        return self._estimate.diagnostics.targets is not None

    def _require_estimates(self) -> None:
        if self._is_calibrated:
            raise InputError(
                "A calibrated model has no sampling error, and so no tests or intervals."
            )

    def _space(self) -> Space:
        with running(1) as runtime:
            plain = dataclasses.replace(self._options, method="nfxp", restrictions=())
            return Estimator(self._problem, plain, runtime).space

    @cached_property
    def _zero(self) -> ZeroColumns:
        if not self._estimate.zero_sigmas:
            return ZeroColumns()
        return ZeroColumns.of(self._problem.design, self._space(), self._estimate.zero_sigmas)

    @one_blas_thread()
    def hansen_test(self) -> ChiSquaredTest:
        """The test of the overidentifying restrictions."""
        self._require_estimates()
        inflation = moment_inflation(self._problem, self._options, self._estimate.directions)
        return hypotheses.hansen(self._estimate, inflation)

    @contextlib.contextmanager
    def _trial(self, hypothesis: Hypothesis) -> Iterator[Trial]:
        self._require_estimates()
        given = restriction_list("hypothesis", hypothesis)
        with running(self._options.threads, progress=True) as runtime:
            yield Trial(self._problem, self._options, self._estimate, given, runtime)

    def wald_test(self, hypothesis: Hypothesis) -> ChiSquaredTest:
        """How many standard errors the estimate lies from the hypothesis, squared.

        Parameters
        ----------
        hypothesis
            One equality or a list of them, written like the `restrictions` of `Model.fit`.

        Examples
        --------
        >>> print(fit.wald_test("sigma[sugar] == 0"))
        Wald = 0.1834, df = 1, p = 0.6685
        """
        with self._trial(hypothesis) as trial:
            return trial.wald()

    def distance_test(self, hypothesis: Hypothesis) -> ChiSquaredTest:
        """The rise in the objective when the hypothesis is imposed, scaled to be χ².

        Parameters
        ----------
        hypothesis
            One equality or a list of them, written like the `restrictions` of `Model.fit`.

        Examples
        --------
        >>> small.fit().distance_test(["beta[p] == -2", "beta[1] == beta[x1]"]).df
        2
        """
        with self._trial(hypothesis) as trial:
            return trial.distance()

    def lm_test(self, hypothesis: Hypothesis) -> ChiSquaredTest:
        """The score test: how far the objective's slope at the restricted estimate is from zero.

        Parameters
        ----------
        hypothesis
            One equality or a list of them, written like the `restrictions` of `Model.fit`.

        Examples
        --------
        >>> pvalue = small.fit().lm_test("sigma[x1] == 0").pvalue
        """
        with self._trial(hypothesis) as trial:
            return trial.score()

    def first_stage(self) -> pd.DataFrame:
        """For each endogenous term, the F test of the declared excluded instruments."""
        with running(1):
            problem, declared = self._problem, self._prepared.problem
            problem = problem if problem.is_least_squares else declared
            return first_stage(problem, self._options.covariance)

    def profile_interval(self, quantity: str, *, level: float = 0.95) -> profile.Profile:
        """The values that the distance test does not reject, for where Wald's interval misleads.

        Parameters
        ----------
        quantity
            A parameter's label, or an expression with one value, such as "mean(own_elasticity)".
        level
            The probability with which an interval covers the true value.

        Examples
        --------
        >>> profile = small.fit().profile_interval("sigma[x1]", level=0.9)
        """
        quantity, level = checks.text("quantity", quantity), checks.fraction("level", level)
        with self._trial(f"{quantity} == 0") as trial:
            return profile.profile(trial, quantity, level)

    @one_blas_thread()
    def sensitivity(self, *, standardized: bool = False) -> pd.DataFrame:
        """Andrews, Gentzkow and Shapiro's Λ: how each estimate moves with each mean moment.

        For a survey, that is the response to the observed statistic.

        Parameters
        ----------
        standardized
            In standard errors of the estimate, for one standard error of the moment.

        Examples
        --------
        >>> driver = fit.sensitivity(standardized=True).loc["beta[prices]"].abs().idxmax()
        """
        problem, estimate = self._problem, self._estimate
        declared = block_diagonal([block.declared() for block in problem.moments.blocks]).T / len(
            problem.shares
        )
        found = -influence(estimate.jacobian, estimate.weight, estimate.directions) @ np.linalg.inv(
            declared
        )
        if checks.flag("standardized", standardized):
            spreads, errors = (
                np.diag(declared @ estimate.moment_cov @ declared.T),
                np.diag(estimate.cov),
            )
            found *= np.sqrt(spreads / np.where(errors > 0, errors, np.nan)[:, None])
        found[list(estimate.zero_sigmas)] = np.nan  # what is held there is for the variance
        return pd.DataFrame(found, problem.design.labels, problem.moments.labels)

    @one_blas_thread()
    def importance_sampling(
        self, size: int, *, candidates: Agents | None = None, factor: int = 20, seed: int = 0
    ) -> Agents:
        """Agents for a new `Model`, drawn by how likely they are to buy, with weights that undo it.

        Parameters
        ----------
        size
            How many to draw in each market.
        candidates
            Many agents to draw from. They are needed if the nodes came with the agent data.
        factor
            Without `candidates`, how many times the model's own draws they are.
        seed
            Seeds the choice among them.

        Examples
        --------
        >>> likely = small.fit().importance_sampling(100, candidates=blp.Agents(size=2048))
        """
        size, seed = checks.whole(1, 1_000_000)("size", size), checks.whole(0)("seed", seed)
        factor = checks.whole(2, 1000)("factor", factor)
        markets, declared = other_agents.under(self._prepared, candidates, factor)
        if candidates is not None and markets.population.rule is not None:
            chooser = NodeChooser(markets, declared)
            markets = chooser.under(chooser.finer(factor))
        with running(self._options.threads) as runtime:
            arguments = declared, self._source.params, size, seed, runtime
            return other_agents.importance_sample(with_equations(markets), *arguments)

    def taste_covariance(self) -> DerivedEstimates:
        """The entries of Σ Σ′ with delta-method errors; for a lognormal, those of its logarithm."""
        design, estimate = self._problem.design, self._estimate
        found = taste_covariance(design, estimate.params, estimate.cov, self._zero)
        return DerivedEstimates(*found, in_logs(design))

    @one_blas_thread()
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed demand effect by level. The first holds the constant."""
        return effects.absorbed_effects(self._problem, self._estimate)

    def minimum_distance(self, formula: str, *, effect: str | None = None) -> DerivedEstimates:
        """Mean tastes for characteristics that an absorbed effect swallows, by GLS.

        Parameters
        ----------
        formula
            Terms that are constant within each level of the effect. "0 +" drops the constant.
        effect
            Which of demand's absorbed effects to regress on them; by default the first.

        Examples
        --------
        >>> fit.minimum_distance("sugar + mushy").params.round(2).tolist()
        [-2.01, 0.12, 0.5]
        """
        problem, design = self._problem, self._problem.design
        with running(self._options.threads) as runtime:
            slopes = self._zero.error_slopes(System(problem, runtime), self._estimate.params)[0]
            slopes[:, design.beta] -= matrix(design.linear, problem.table)
            arguments = checks.text("formula", formula), effect, slopes, self._options
            return DerivedEstimates(*effects.minimum_distance(problem, self._estimate, *arguments))

    @one_blas_thread()
    def bootstrap(
        self,
        function: Callable[[Self], Statistic],
        *,
        draws: int = 200,
        seed: int = 0,
        executor: Executor | None = None,
    ) -> Bootstrap:
        """The distribution of `function(fit)` over parameters drawn from N(estimate, covariance).

        At each draw the shares are inverted again, so the fit passed in reproduces the data.

        Parameters
        ----------
        function
            Takes a `Fit` and returns a number, an array, a Series or a frame.
        draws, seed
            How many parameter vectors are drawn, and from which seed.
        executor
            Shares out the draws: a Dask client, a scheduler's address or a number of local workers.

        Examples
        --------
        >>> interval = fit.bootstrap(lambda f: f.own_elasticities().mean(), draws=10).conf_int()
        """
        self._require_estimates()
        at_estimate, estimate = flattened(function(self)), self._estimate
        threads = self._options.threads if executor is None else 1
        options = dataclasses.replace(self._options, threads=1)
        near = Draws(self._prepared, self._problem, options, estimate.weight, self._state, threads)
        tasks = near.normal(estimate.cov, self._zero, draws, seed, len(at_estimate))
        return near.each(type(self), function, at_estimate, tasks, executor)

    def _drawn(
        self, function: Callable[[Any], Any], draws: int, seed: int, executor: Any
    ) -> Bootstrap:
        return self.bootstrap(function, draws=draws, seed=seed, executor=executor)

    @one_blas_thread()
    def check_integration(self, agents: Agents | None = None, *, factor: int = 4) -> pd.DataFrame:
        """How far each estimate moves when the model is fitted again with finer integration.

        Parameters
        ----------
        agents
            Other agents to integrate over. They are needed if the nodes came with the agent data.
        factor
            Without `agents`, about how many times as many nodes to take. A quadrature that you
            chose takes `size` + 2.

        Examples
        --------
        >>> moves = small.fit().check_integration()["change_in_std_errors"]
        """
        prepared, estimate = self._prepared, self._estimate
        factor = checks.whole(2, 1000)("factor", factor)
        markets, other = other_agents.under(prepared, agents, factor)
        design = markets.design
        has_start = bool(estimate.diagnostics.start)  # which given parameters have not
        at_start = has_start and weighs_at_start(prepared.problem, self._options)
        declared = dataclasses.replace(prepared.declared, agents=other)
        finer = Prepared(declared, assemble(markets, prepared.problem.frozen), prepared.agents)
        start = dict(zip(design.labels, estimate.params, strict=True))
        if at_start:  # the first weight must come from the same start as before
            start = dict(zip(design.labels, estimate.diagnostics.start or (), strict=True))
        options = dataclasses.replace(self._options, start=start, starts=1)
        has_others = len(estimate.diagnostics.optima or ()) > 1 or estimate.diagnostics.rivals
        if (at_start or has_others) and self._options.searches != 1:
            options = self._options  # one search from that start might end at another optimum
        options = dataclasses.replace(options, resample_agents=None)
        is_chosen = agents is not None and markets.population.rule is not None
        refit = fitting.fit(finer, options, nodes="chosen" if is_chosen else "unchecked").estimate
        if not refit.converged:
            raise ConvergenceError(f"With the other agents, {refit.diagnostics.faults[0]}.")
        space = self._space()  # a σ that changed only its sign has not moved
        signs = column_signs(design, space, estimate.params) * column_signs(
            design, space, refit.params
        )
        refit = mirrored_estimate(design, refit, signs)
        change, errors = refit.params - estimate.params, np.sqrt(np.diag(estimate.cov))
        columns = {"estimate": estimate.params, "refit": refit.params, "change": change}
        columns["change_in_std_errors"] = change / np.where(errors > 0, errors, np.nan)
        return pd.DataFrame(columns, design.labels)
