"""The way from any estimate, or a posterior, to a counterfactual."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import pandas as pd

from mpecblp.analysis.changed import changed_world
from mpecblp.analysis.changes import Changes
from mpecblp.analysis.other_conduct import Imposed
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.analysis.unused_columns import with_saved_columns
from mpecblp.api.counterfactual import Counterfactual
from mpecblp.api.fitting import Prepared
from mpecblp.blas import one_blas_thread
from mpecblp.data.problem import Problem
from mpecblp.inference.bootstrap import Bootstrap
from mpecblp.reporting.sheet import Sheet
from mpecblp.spec.kinds import Conducts, Data, Merge, PerRow, ProfitWeights


class WhatIf(ABC):
    _problem: Problem
    _drawn_from = "the estimates"

    @property
    @abstractmethod
    def _prepared(self) -> Prepared: ...

    @property
    @abstractmethod
    def _state(self) -> DemandState: ...

    @abstractmethod
    def _drawn(
        self, function: Callable[[Any], Any], draws: int, seed: int, executor: Any
    ) -> Bootstrap:
        """A function of the fit, over draws of the parameters."""

    @abstractmethod
    def summary(self) -> Sheet: ...

    @property
    def _imposed(self) -> Imposed:
        return Imposed()

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the product rows and columns that were used, to change for a counterfactual.

        After `load` it also has the columns that were saved on request.
        """
        return with_saved_columns(self._problem.markets.given, self._prepared.saved_columns)

    @one_blas_thread()
    def counterfactual(
        self,
        data: Data | None = None,
        *,
        where: str | None = None,
        remove: str | None = None,
        by_product: Data | None = None,
        merge: Merge = (),
        ownership: ProfitWeights | None = None,
        costs: PerRow | None = None,
        cost_factor: PerRow = 1.0,
        unit_tax: PerRow = 0.0,
        ad_valorem_tax: PerRow = 0.0,
        fixed_prices: PerRow = False,
        xi: PerRow | None = None,
        constant_costs: bool = False,
        conduct: Conducts | None = None,
        observed_conduct: Conducts | None = None,
        integrate: Merge = (),
        start_prices: PerRow | None = None,
        failures: Literal["raise", "skip"] = "raise",
    ) -> Counterfactual:
        """Equilibrium after a change, with ξ, the absorbed effects and the agents kept.

        It is the equilibrium that continues the observed prices as the change grows from nothing.
        `start_prices` and the options from `costs` to `xi` take a number, a column, or a value for
        each row.

        Parameters
        ----------
        data
            A changed copy of the product data: other owners, characteristics or rows. A column that
            an option names, and that the model does not use, may be left to the fit's data.
        where
            Keeps to the markets for which a condition holds, such as "year == 1998".
        remove
            Withdraws the rows for which a condition holds, such as "minivan == 1".
        by_product
            A changed copy of that table of `Agents`: other distances, or other availability.
        merge
            A list of the firms that become one, or several such lists.
        ownership
            New profit weights: `ownership[f][g]` is the weight that firm f puts on firm g's profit.
        costs, cost_factor
            Marginal costs in place of the fit's, and a factor that multiplies the costs.
        unit_tax, ad_valorem_tax
            Buyers pay p, and the seller keeps p/(1 + ad_valorem_tax) − unit_tax.
        fixed_prices
            True for the rows that take their price from the data, and not from the equilibrium.
        xi
            Unobserved quality in place of the fit's, or of an entrant's zero.
        constant_costs
            Hold marginal costs, although a cost term is in the share or quantity.
        conduct
            How prices are set after the change; by default as before.
        observed_conduct
            How the observed prices were set, which implies the costs; by default as in `Supply`, or
            else "bertrand".
        integrate
            A vertical merger: more entries for the `integrated` of a `Conduct` with two tiers.
        start_prices
            Search from these prices, for an equilibrium that need not continue the observed ones.
        failures
            If a market has no equilibrium, "raise" an error, or "skip" it and return the others.

        Examples
        --------
        >>> taxed = fit.counterfactual(unit_tax=0.01)
        >>> without_firm_6 = fit.counterfactual(fit.data.query("firm_ids != 6"))
        """
        changes = Changes(
            merge=merge,
            ownership=ownership,
            costs=costs,
            cost_factor=cost_factor,
            unit_tax=unit_tax,
            ad_valorem_tax=ad_valorem_tax,
            fixed_prices=fixed_prices,
            xi=xi,
            constant_costs=constant_costs,
            conduct=conduct,
            observed_conduct=observed_conduct,
            integrate=integrate,
            start_prices=start_prices,
            failures=failures,
        )
        markets, agents = self._problem.markets, self._prepared.declared.agents
        world = changed_world(markets, agents, data, where, remove, by_product, changes.texts)
        scenario = Scenario(self._problem, self._state.setting, world, changes, self._imposed)
        return Counterfactual(self, scenario)
