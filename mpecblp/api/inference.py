"""The tests, intervals and checks that a fit offers."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from mpecblp.api import fitting
from mpecblp.api.fitting import Fitted
from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.population import build_population
from mpecblp.data.problem import assemble
from mpecblp.data.readers import read_table
from mpecblp.data.terms import matrix
from mpecblp.errors import ConvergenceError, InputError, ModelWarning
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.space import RHO_LIMIT
from mpecblp.estimators.system import System
from mpecblp.inference import effects, hypotheses, profile
from mpecblp.inference.bootstrap import Bootstrap, flattened, parameter_draws
from mpecblp.inference.hypotheses import ChiSquaredTest
from mpecblp.inference.tastes import taste_covariance
from mpecblp.parallel import connected, run_tasks
from mpecblp.reporting.estimates import DerivedEstimates
from mpecblp.runtime import Progress, running
from mpecblp.spec import checks
from mpecblp.spec.declarations import Agents
from mpecblp.spec.methods import restriction_list

Hypothesis = str | Callable[..., Any] | Sequence[str | Callable[..., Any]]


def _one_draw(
    shared: tuple[type[Inference], Fitted, Callable[[Any], Any]], params: Array
) -> Array | str:
    kind, fitted, function = shared
    options = dataclasses.replace(fitted.options, threads=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            estimate = fitting.evaluate(
                fitted.problem, options, dict(enumerate(params)), fitted.estimate.weight
            )
            return flattened(
                function(kind(dataclasses.replace(fitted, estimate=estimate)))
            ).to_numpy()
        except ConvergenceError as error:
            return str(error)


class Inference:
    """A hypothesis is one or more equalities, written like `restrictions`."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._problem, self._options, self._estimate = (
            fitted.problem,
            fitted.options,
            fitted.estimate,
        )

    def hansen_test(self) -> ChiSquaredTest:
        """The test of the overidentifying restrictions."""
        return hypotheses.hansen(self._estimate)

    def _linearised(self, given: tuple[Any, ...]) -> tuple[Array, Array]:
        """A hypothesis's values at the estimate, and their derivatives in the parameters."""
        parsed = hypotheses.equalities(given, self._problem)
        if not parsed.quantities and not parsed.means:
            return hypotheses.on_parameters(parsed, self._estimate.params)
        with running(self._options.threads) as runtime:
            path = profile.followed(self._problem, self._options, self._estimate, given, runtime)
        rows = slice(-parsed.equalities, None)
        return path.here.values[rows], path.slopes_by_parameter()[rows]

    def wald_test(self, hypothesis: Hypothesis) -> ChiSquaredTest:
        values, slopes = self._linearised(restriction_list("hypothesis", hypothesis))
        return hypotheses.wald(values, slopes, self._estimate.cov)

    def distance_test(self, hypothesis: Hypothesis) -> ChiSquaredTest:
        """The rise in the objective when the hypothesis is imposed, under the efficient weight."""
        return self._imposed(hypothesis)[0]

    def lm_test(self, hypothesis: Hypothesis) -> ChiSquaredTest:
        """The score test at the restricted estimate, under the efficient weight."""
        return self._imposed(hypothesis)[1]

    def _imposed(self, hypothesis: Hypothesis) -> tuple[ChiSquaredTest, ChiSquaredTest]:
        given = restriction_list("hypothesis", hypothesis)
        estimate = self._estimate
        if not (df := hypotheses.independent(self._linearised(given)[1], estimate.directions)):
            raise InputError("The hypothesis concerns only what the fit already fixes.")
        if (root := hypotheses.whitening(estimate.moment_cov)) is None:
            raise InputError("The covariance of the moments is singular, so use wald_test.")
        runs = []
        with running(self._options.threads, progress=True) as runtime:
            for options in (self._options, profile.with_restrictions(self._options, given)):
                estimator = Estimator(self._problem, options, runtime)
                result = estimator.search(estimator.first_point(estimate.params, root.T @ root))
                if not result.verdict.converged:
                    raise ConvergenceError(
                        f"A search for the test failed: {result.verdict.faults[0]}."
                    )
                runs.append(
                    fitting.conclude(fitting.Run.of(estimator, result, root.T @ root, "given"))
                )
        free, held = runs
        score = hypotheses.explained(
            held.moments, held.jacobian @ free.directions, estimate.moment_cov
        )[1]
        return ChiSquaredTest("Distance", held.objective - free.objective, df), ChiSquaredTest(
            "LM", score, df
        )

    def first_stage(self) -> pd.DataFrame:
        """For each endogenous term, the F test of the declared excluded instruments."""
        return hypotheses.first_stage(self._fitted.prepared.problem, self._options.covariance)

    def profile_interval(self, quantity: str, *, level: float = 0.95) -> profile.Profile:
        """An interval for a parameter, or a quantity such as "mean(own_elasticity)"."""
        arguments = checks.text("quantity", quantity), checks.fraction("level", level)
        with running(self._options.threads, progress=True) as runtime:
            return profile.profile(
                self._problem, self._options, self._estimate, *arguments, runtime
            )

    def taste_covariance(self) -> DerivedEstimates:
        """The entries of Σ Σ′ with delta-method errors; for a lognormal, those of its logarithm."""
        return DerivedEstimates(
            *taste_covariance(self._problem.design, self._estimate.params, self._estimate.cov)
        )

    def absorbed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed demand effect by level. The first holds the constant."""
        return effects.absorbed_effects(self._problem, self._estimate)

    def minimum_distance(self, formula: str, *, effect: str | None = None) -> DerivedEstimates:
        """Mean tastes for characteristics that an absorbed effect swallows, by GLS."""
        problem, design = self._problem, self._problem.design
        with running(self._options.threads) as runtime:
            slopes = System(problem, runtime).error_slopes(self._estimate.params)[0]
        slopes[:, design.beta] -= matrix(design.linear, problem.table)
        arguments = checks.text("formula", formula), effect, slopes, self._options.covariance
        return DerivedEstimates(*effects.minimum_distance(problem, self._estimate, *arguments))

    def bootstrap(
        self,
        function: Callable[[Self], Any],
        *,
        draws: int = 200,
        seed: int = 0,
        executor: Any = None,
    ) -> Bootstrap:
        """The distribution of `function(fit)` over parameters drawn from N(estimate, covariance).

        At each draw the shares are inverted again, so the fit passed in reproduces the data.
        """
        count, seed = checks.whole(2, 1_000_000)("draws", draws), checks.whole(0)("seed", seed)
        at_estimate, progress = flattened(function(self)), Progress()
        with running(1) as runtime:
            plain = dataclasses.replace(self._options, method="nfxp", restrictions=())
            space = Estimator(self._problem, plain, runtime).space
        rho = self._problem.design.rho  # a linear regression leaves it unbounded
        space.upper[rho] = np.minimum(space.upper[rho], RHO_LIMIT)
        tasks = parameter_draws(self._estimate.params, self._estimate.cov, space, count, seed)
        found: dict[int, Array | str] = {}
        try:
            with connected(executor) as client:
                for k, values in run_tasks(
                    client, _one_draw, (type(self), self._fitted, function), tasks
                ):
                    found[k] = values
                    progress.show(f"{len(found)} of {count} draws")
        finally:
            progress.clear()
        return Bootstrap.of(at_estimate, [found[k] for k in range(count)])

    def check_integration(self, agents: Agents | None = None, *, factor: int = 4) -> pd.DataFrame:
        """How far each estimate moves with `factor` times as many draws, or with other `agents`."""
        prepared, estimate = self._fitted.prepared, self._estimate
        markets = prepared.problem.markets
        design, table = markets.design, prepared.agents
        if not design.is_random:
            raise InputError("This model has no random coefficients, so nothing is integrated.")
        if agents is None:
            agents, factor = prepared.declared.agents, checks.whole(2, 1000)("factor", factor)
        else:
            factor = 1
            table = (
                None
                if agents.data is None
                else read_table(agents.data, "the agent data", agents.read)
            )
        if design.demographics and table is None:
            raise InputError("`demographics` needs agent data: give Agents(data, ...).")
        arguments = markets.ids, design.products.market, design.dimensions, design.demographics
        population = dataclasses.replace(
            build_population(agents, table, *arguments, factor),
            coverage=markets.population.coverage,
        )
        finer = dataclasses.replace(
            prepared, problem=assemble(Markets(design, markets.given, population))
        )
        start = dict(zip(design.labels, estimate.params, strict=True))
        if self._options.initial_update:  # the first weight must come from the same start as before
            start = dict(zip(design.labels, estimate.diagnostics["start"], strict=True))
        refit = fitting.fit(
            finer, dataclasses.replace(self._options, start=start, starts=1)
        ).estimate
        if not refit.converged:
            raise ConvergenceError(f"With the other agents, {refit.diagnostics['faults'][0]}.")
        change, errors = refit.params - estimate.params, np.sqrt(np.diag(estimate.cov))
        columns = {"estimate": estimate.params, "refit": refit.params, "change": change}
        columns["change_in_std_errors"] = change / np.where(errors > 0, errors, np.nan)
        return pd.DataFrame(columns, design.labels)
