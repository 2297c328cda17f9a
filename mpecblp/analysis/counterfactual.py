"""The outcome of a counterfactual, beside the observed one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.equilibrium import solve_prices
from mpecblp.analysis.measures import Measures
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.analysis.summary import CounterfactualSummary, Tally, changes_in, with_limits
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.errors import InputError, listed, warn
from mpecblp.inference.bootstrap import Bootstrap
from mpecblp.spec.kinds import Executor, Label


class Counterfactual(Measures):
    """Equilibrium after a change, with the measures of a fit. Series follow the new product data.

    Parameters
    ----------
    observed, scenario, resample
        The fit's demand, the change and the fit's bootstrap. `Fit.counterfactual` supplies them.

    Examples
    --------
    >>> print((after.prices / fit.data["prices"] - 1).mean().round(3))
    0.102
    """

    def __init__(
        self, observed: DemandState, scenario: Scenario, resample: Callable[..., Bootstrap]
    ) -> None:
        self._observed, self._scenario, self._resample = observed, scenario, resample
        self._given = scenario.given(observed)
        pricing = scenario.pricing(observed, self._given["costs"])
        start = scenario.state(observed, self._given["xi"])
        scenario.warn_of_doubts(observed, self._given)
        self._solved = solve_prices(start, pricing)
        self._pricing = pricing.at(self._solved)

    @property
    def _state(self) -> DemandState:
        return self._solved

    @property
    def _observed_state(self) -> DemandState:
        return self._observed

    def _costs_and_margins(self) -> tuple[Array, Array]:
        if np.isnan(self._pricing.costs).all():
            raise InputError("This needs costs: declare `price` and `firm`, or give `costs`.")
        return self._pricing.costs, self._pricing.margins(self._state.prices)

    def _profits(self) -> Array:
        return self._pricing.profits(self._state)

    @property
    def prices(self) -> pd.Series:
        """What buyers pay, with taxes."""
        return self._state.markets.by_row(self._state.prices, "price")

    @property
    def shares(self) -> pd.Series:
        """By row, the shares of the whole potential market at the new prices."""
        return self._state.markets.by_row(self._state.shares, "share")

    def consumer_surplus(self) -> pd.Series:
        """By market, in the units of the price. It is zero in a market that was emptied."""
        found, coverage = super().consumer_surplus(), self._scenario.coverage
        if not len(coverage.emptied):
            return found
        values = np.zeros(len(self._observed.markets))
        values[coverage.kept] = found
        return self._observed.markets.by_market(values, found.name).iloc[coverage.counted]

    @one_blas_thread()
    def summary(
        self,
        *,
        draws: int = 0,
        seed: int = 0,
        level: float = 0.95,
        executor: Executor | None = None,
        emptied: Iterable[Label] | None = None,
    ) -> CounterfactualSummary:
        """Changes in prices, shares, profits and surplus: in all, by firm and by market.

        Parameters
        ----------
        draws, seed, level
            With `draws`, each change gets a bootstrap interval of that `level`, drawn from `seed`.
        executor
            Shares out the draws: a Dask client, a scheduler's address or a number of local workers.
        emptied
            The markets that have no rows because nothing is sold there any more. By default they
            are those whose products were all withdrawn from the other markets too.

        Examples
        --------
        >>> price_rises = after.summary().by_firm["price_change_pct"]
        """
        scenario, given, markets = self._scenario, self._given, self._observed.markets
        coverage = scenario.coverage
        if emptied is not None:
            coverage = coverage.told(markets, emptied)
        if len(coverage.doubtful):
            warn(
                f"Market {listed(markets.ids.labels[coverage.doubtful])} sold only what was "
                "withdrawn, but is left out like the other markets without rows. Say which "
                "markets count as emptied: summary(emptied=[...])."
            )
        tally = Tally(scenario, coverage)
        tables = tally.tables(self._observed, self._state, self._pricing)
        if "surplus_change" in tables["by_market"]:
            self._state.warn_of_rising_demand("Their surplus has the wrong sign.")
        if draws:

            def changes(fit: Any) -> Array:
                """A draw is `given` the costs and ξ that were read at the estimates."""
                pricing = scenario.pricing(fit._state, given["costs"])
                solved = solve_prices(scenario.state(fit._state, given["xi"]), pricing)
                return changes_in(tally.tables(fit._state, solved, pricing.at(solved)))

            found = self._resample(changes, draws=draws, seed=seed, executor=executor)
            tables = with_limits(tables, found.conf_int(level).to_numpy())
        return tally.summary(tables)

    def __repr__(self) -> str:
        return repr(self.summary())
