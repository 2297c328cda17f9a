"""What a fit says about competition: mergers, market definition and tests of conduct."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mpecblp.analysis.changed import World, changed_world
from mpecblp.analysis.changes import Changes
from mpecblp.analysis.equilibrium import pass_through
from mpecblp.analysis.market_definition import monopolist_test
from mpecblp.analysis.measures import Measures
from mpecblp.analysis.owners import merged
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.api.conduct_test import (
    ConductTest,
    CostEquation,
    clusters_of,
    influences,
    margin_slopes,
    named_models,
)
from mpecblp.api.counterfactual import Counterfactual
from mpecblp.api.inference import Inference
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.selection import picked_rows
from mpecblp.errors import InputError, warn
from mpecblp.inference.rivers_vuong import Candidate, compared
from mpecblp.reporting.estimates import Estimates
from mpecblp.runtime import running
from mpecblp.spec import checks
from mpecblp.spec.kinds import Conducts, Data, Label, Merge, PerRow, ProfitWeights


class Competition(Inference, Measures, Estimates):
    """The part of `Fit` that concerns how firms compete."""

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
        rates = pass_through(self._under(conduct)._state, market)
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
        by_rule = state.setting.by_rule
        found = self._margin_rise(state, merge) if by_rule else state.pricing_pressure(joined)
        return markets.by_row(found, "upward_pricing_pressure")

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
    ) -> Counterfactual:
        """Equilibrium after a change, with ξ, the absorbed effects and the agents kept.

        The options from `costs` to `xi` take a number, a column, or a value for each row.

        Parameters
        ----------
        data
            A changed copy of the product data: other owners, characteristics or rows.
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
        )
        markets, agents = self._problem.markets, self._fitted.prepared.declared.agents
        world = changed_world(markets, agents, data, where, remove, by_product)
        scenario = Scenario(self._problem, self._state.setting, world, changes)
        return Counterfactual(self, scenario)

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
        return monopolist_test(own._state, chosen, increase)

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
        if not isinstance(cluster, str):
            usual = self._options.covariance == "clustered"
            cluster = usual if cluster is None else checks.flag("cluster", cluster)
        self._warn_of_omissions()
        with running(self._options.threads) as runtime:
            lists = checks.texts("instruments", instruments), checks.texts("absorb", absorb)
            equation = CostEquation(problem, checks.text("costs", costs), *lists)
            errors: Array = np.zeros((len(problem.shares), 0))
            if checks.flag("adjust", adjust):
                errors = influences(problem, estimate, runtime)
            candidates = []
            for name, game in games.items():
                cost = self._under(game)._costs_and_margins()[0]
                slopes = (
                    -margin_slopes(problem, game, estimate.params, runtime) if adjust else errors
                )
                if checks.flag("log_costs", log_costs):
                    if count := (cost <= 0).sum():
                        raise InputError(f"Under {name}, {count:,} costs have no logarithm.")
                    cost, slopes = np.log(cost), slopes / cost[:, None]
                candidates.append(Candidate(equation.errors(cost), slopes))
            clusters = clusters_of(problem, cluster, len(errors))
            found = compared(candidates, equation.z, errors, clusters, seed)
        return ConductTest(list(games), found, equation.z.shape[1], level)
