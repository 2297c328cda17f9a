"""What a fit says about competition: screens for mergers, and market definition."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mpecblp.analysis.changed import World
from mpecblp.analysis.changes import Changes
from mpecblp.analysis.equilibrium import pass_through
from mpecblp.analysis.market_definition import monopolist_test
from mpecblp.analysis.measures import Measures, Observed
from mpecblp.analysis.other_conduct import OtherConduct
from mpecblp.analysis.owners import merged
from mpecblp.analysis.scale import terms_in_sales
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.second_order import warn_of_saddles
from mpecblp.analysis.state import DemandState
from mpecblp.api.what_if import WhatIf
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.selection import picked_rows
from mpecblp.errors import warn
from mpecblp.spec import checks
from mpecblp.spec.kinds import Conducts, Label, Merge


class Competition(WhatIf, Measures):
    """The part of a fit, by GMM or by maximum likelihood, that concerns how firms compete."""

    def _under(self, conduct: Conducts | None) -> Measures:
        if conduct is None:
            return self
        other = OtherConduct(self._problem, self._imposed)
        state = other.state(self._state, super()._under(conduct)._state.setting)
        other.warn_of_conditions(state)
        return Observed(state)

    def _warn_of_scale(self, state: DemandState) -> None:
        if terms_in_sales(state.design, state.table):
            OtherConduct(self._problem, self._imposed).warn_of_cost_equation(state)

    def _margin_rise(self, state: DemandState, merge: Merge) -> Array:
        """By row, how much more margin the merged firms would want at the observed prices."""
        markets, changes = (
            self._problem.markets,
            Changes(merge=merge, observed_conduct=state.markets.conduct),
        )
        world = World(None, markets.population, np.arange(0))
        scenario = Scenario(self._problem, state.setting, world, changes)
        return state.within(scenario.setting).margins - state.margins

    @one_blas_thread()
    def pass_through(
        self, market: Label | None = None, *, conduct: Conducts | None = None
    ) -> pd.DataFrame:
        """Row j, column k: the change in j's price for a unit rise in k's marginal cost.

        Parameters
        ----------
        market
            The market's id, or a tuple of ids. It may be left out if there is only one market.
        conduct
            How prices are set; by default as in `Supply`, or else "bertrand".

        Examples
        --------
        >>> own_rates = np.diag(fit.pass_through("C01Q1"))
        """
        own = self._under(conduct)
        rates = pass_through(own._state, market)
        own._warn_of_saddles()
        self._warn_of_scale(own._state)
        return self._square(self._problem.markets.find(market), rates)

    @one_blas_thread()
    def upward_pricing_pressure(
        self, merge: Merge, *, conduct: Conducts | None = None
    ) -> pd.Series:
        """The margin that each product's lost sale would recover at its firm's merger partners.

        Parameters
        ----------
        merge
            A list of the firms that become one, or several such lists.
        conduct
            As in `required_efficiencies`. With Cournot or two tiers, the pressure is the rise in
            the margin that the firms would want at the observed prices.

        Examples
        --------
        >>> relative = fit.upward_pricing_pressure([1, 2]) / fit.data["prices"]
        """
        state, markets = self._under(conduct)._state, self._problem.markets
        joined = merged(markets, Changes(merge=merge).merge).codes
        self._warn_of_omissions()
        warn_of_saddles(state)
        by_rule = state.setting.by_rule
        found = self._margin_rise(state, merge) if by_rule else state.pricing_pressure(joined)
        return markets.by_row(found, "upward_pricing_pressure")

    @one_blas_thread()
    def required_efficiencies(self, merge: Merge, *, conduct: Conducts | None = None) -> pd.Series:
        """By row, the relative cut in marginal cost that keeps every price as it was.

        Parameters
        ----------
        merge
            A list of the firms that become one, or several such lists.
        conduct
            How prices are set, before and after; by default as in `Supply`, or else "bertrand".

        Examples
        --------
        >>> cuts = fit.required_efficiencies([3, 6])
        >>> same = fit.counterfactual(merge=[3, 6], costs=fit.costs() * (1 - cuts)).prices
        """
        own = self._under(conduct)
        costs, rise = own._checked_costs()[0], self._margin_rise(own._state, merge)
        rise[np.abs(rise) < 1e-12 * np.abs(own._state.prices)] = 0.0
        if (unusable := (costs <= 0) & (rise != 0)).any():
            warn(
                f"In {own._state.table.where(unusable)}, the cost is not positive, so the relative "
                "cut has the wrong sign: a cut is needed there too."
            )
        with np.errstate(all="ignore"):
            return self._problem.markets.by_row(rise / costs + 0.0, "required_efficiency")

    @one_blas_thread()
    def hypothetical_monopolist(
        self, products: str, *, increase: float = 0.05, conduct: Conducts | None = None
    ) -> pd.DataFrame:
        """By market: whether one owner of some products would gain by raising all their prices.

        All other prices are held. "best_increase_pct" is the mean rise that it would choose.

        Parameters
        ----------
        products
            The condition that the candidate market's rows meet, such as "segment == 'luxury'".
        increase
            The relative rise in their prices.
        conduct
            Implies the costs; by default as in `Supply`, or else "bertrand".

        Examples
        --------
        >>> is_market = fit.hypothetical_monopolist("mushy == 1")["profitable"]
        """
        own, increase = self._under(conduct), checks.fraction("increase", increase)
        chosen = picked_rows(self._problem.table, products, "products")
        own._checked_costs()
        self._warn_of_scale(own._state)
        return monopolist_test(own._state, chosen, increase)
