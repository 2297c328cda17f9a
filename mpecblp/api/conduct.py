"""The test between models of conduct that a GMM fit offers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mpecblp.analysis.measures import Measures
from mpecblp.api.conduct_test import (
    ConductTest,
    CostEquation,
    clusters_of,
    influences,
    margin_slopes,
    named_models,
)
from mpecblp.api.inference import Inference
from mpecblp.arrays import Array
from mpecblp.errors import InputError
from mpecblp.inference.rivers_vuong import Candidate, compared
from mpecblp.runtime import running
from mpecblp.spec import checks
from mpecblp.spec.kinds import Conducts


class ConductTests(Inference, Measures):
    """The part of `Fit` that tells one conduct from another."""

    def conduct_test(
        self,
        models: Sequence[Conducts] | Mapping[str, Conducts],
        *,
        instruments: Sequence[str],
        costs: str = "1",
        absorb: Sequence[str] = (),
        log_costs: bool = False,
        cluster: str | bool | None = None,
        adjust: bool = True,
        level: float = 0.95,
        seed: int = 0,
    ) -> ConductTest:
        """Rivers and Vuong's tests of which conduct leaves cost errors that the instruments miss.

        Parameters
        ----------
        models
            Two or more conducts, in a list or by name.
        instruments
            What moves margins but not costs, written like those of `Demand`.
        costs, absorb, log_costs
            The formula of the cost shifters, their fixed effects, and whether they give log cost.
        cluster
            A column, True for the fit's clusters, or False; by default as the fit's `covariance`.
        adjust
            Allow for the error in the estimates of demand.
        level, seed
            The level of the model confidence set, and the seed of its simulated p-values.

        Examples
        --------
        >>> test = fit.conduct_test(["bertrand", "monopoly"], costs="sugar", absorb="firm_ids",
        ...     instruments=["demand_instruments0", "demand_instruments1"], adjust=False)
        >>> print(test.statistics.loc["bertrand", "monopoly"].round(3))
        -1.145
        """
        problem, estimate, games = self._problem, self._estimate, named_models(models)
        level, seed = checks.fraction("level", level), checks.whole(0)("seed", seed)
        if cluster is not None and not isinstance(cluster, str):
            cluster = checks.flag("cluster", cluster)
        self._warn_of_omissions()
        with running(self._options.threads) as runtime:
            lists = checks.texts("instruments", instruments), checks.texts("absorb", absorb)
            equation = CostEquation(problem, checks.text("costs", costs), *lists)
            errors: Array = np.zeros((len(problem.shares), 0))
            if checks.flag("adjust", adjust):
                errors = influences(problem, estimate, runtime)
            candidates = []
            for name, game in games.items():
                cost = Measures._under(self, game)._costs_and_margins()[0]
                slopes = (
                    -margin_slopes(problem, game, estimate.params, runtime) if adjust else errors
                )
                if checks.flag("log_costs", log_costs):
                    if count := (cost <= 0).sum():
                        raise InputError(f"Under {name}, {count:,} costs have no logarithm.")
                    cost, slopes = np.log(cost), slopes / cost[:, None]
                candidates.append(Candidate(equation.errors(cost), slopes))
            clusters = clusters_of(problem, cluster, self._options.covariance, len(errors))
            found = compared(candidates, equation.z, errors, clusters, seed)
        return ConductTest(list(games), found, equation.z.shape[1], level)
