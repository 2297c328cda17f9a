"""Labelled economic quantities of a demand system: what a fit and a counterfactual both offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis import welfare
from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.second_order import warn_of_saddles
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.choices import Joint
from mpecblp.data.markets import Batch
from mpecblp.data.ownership import check_integrated
from mpecblp.economics.remainders import Removal
from mpecblp.errors import InputError, listed, warn
from mpecblp.memory import require_memory
from mpecblp.spec import checks
from mpecblp.spec.conduct import conduct_of
from mpecblp.spec.declarations import product_columns
from mpecblp.spec.kinds import Conducts, Label


def diversions(derivatives: Array) -> Array:
    """Row j: where j's lost sales go. The diagonal holds the part that goes to the outside good."""
    ratios = -derivatives.T / np.diag(derivatives)[:, None]
    np.fill_diagonal(ratios, -ratios.sum(axis=1))
    return ratios


class Measures(ABC):
    """Series by row have the order and index of the data. Money is per potential buyer."""

    @property
    @abstractmethod
    def _state(self) -> DemandState: ...

    @property
    def _observed_state(self) -> DemandState:
        return self._state

    def _warn_of_omissions(self) -> None:
        self._observed_state.warn_of_omissions(self._state.design.products.price)

    def _warn_of_saddles(self) -> None:
        warn_of_saddles(self._state)

    def _warn_of_scale(self, state: DemandState) -> None:
        """For a result that uses the returns to scale, perhaps under another conduct."""
        return

    def _variable(self, wrt: str | None) -> str:
        """The column that demand responds to, after a word on whatever that response omits."""
        column = self._state.variable(wrt)
        self._observed_state.warn_of_omissions(column)
        return column

    def _costs_and_margins(self) -> tuple[Array, Array]:
        """Marginal costs, and what the seller keeps of a sale after costs and taxes."""
        return self._state.prices - self._state.margins, self._state.margins

    @property
    def _pricing(self) -> Pricing:
        return Pricing.observed(self._state)

    @property
    def _kept_part(self) -> Array:
        return np.ones(len(self._state.table))

    def _under(self, conduct: Conducts | None) -> Measures:
        if conduct is None:
            return self
        state, game = self._state, conduct_of("conduct", conduct)
        check_integrated(game, state.markets)
        return Observed(state.within(state.setting.with_conduct(game)))

    def _market_for_square(self, market: Label | None) -> Batch:
        """The market, if there is room for a table of its products by its products."""
        one = self._state.markets.find(market)
        require_memory(
            4 * one.products**2,
            f"A table of {one.products:,} products by as many",
            "Use a measure by row, such as own_elasticities().",
        )
        return one

    def _square(self, one: Batch, values: Array) -> pd.DataFrame:
        labels = self._state.markets.product_labels(one.rows)
        return pd.DataFrame(values, index=labels, columns=labels)

    def _elasticities(self, wrt: str | None) -> Callable[[Batch], pd.DataFrame]:
        state = self._state
        column = self._variable(wrt)
        derivatives, x = state.derivatives(column), state.table.numbers(column)
        sales = state.quantities[:, None]
        return lambda one: self._square(one, derivatives(one) * x[one.rows] / sales[one.rows])

    def _diversions(self, wrt: str | None) -> Callable[[Batch], pd.DataFrame]:
        derivatives = self._state.derivatives(self._variable(wrt))
        return lambda one: self._square(one, diversions(derivatives(one)))

    def _median(self, table: Callable[[Batch], pd.DataFrame]) -> pd.DataFrame:
        markets = self._state.markets
        product = product_columns(markets.design.products)
        if not product:
            raise InputError(
                "A median over markets matches products by name: give Products(product=...)."
            )
        ids = markets.table.ids(*product)
        pairs = sum(len(batch.markets) * batch.products**2 for batch in markets.batches)
        require_memory(
            10 * pairs + 2 * len(ids) ** 2,
            f"A median over markets for each pair of {len(ids):,} products",
            "Ask for one market's table, or for own_elasticities().",
        )
        entries = []
        for market in markets.singles():
            codes = ids.codes[market.rows]
            entries.append(pd.DataFrame(table(market).to_numpy(), codes, codes).stack())
        medians = pd.concat(entries).groupby(level=[0, 1]).median().unstack()
        labels = ids.labels.set_names(list(product))
        medians = medians.reindex(index=range(len(ids)), columns=range(len(ids)))
        return pd.DataFrame(medians.to_numpy(), labels, labels)

    @one_blas_thread()
    def elasticities(self, market: Label | None = None, *, wrt: str | None = None) -> pd.DataFrame:
        """Row j, column k: the % change in j's share for 1% on k's price.

        Parameters
        ----------
        market
            The market's id, or a tuple of ids. It may be left out if there is only one market.
        wrt
            A column of demand to change in place of the price.

        Examples
        --------
        >>> fit.elasticities("C01Q1").iloc[0, :3].round(3).tolist()
        [-2.345, 0.008, 0.124]
        """
        return self._elasticities(wrt)(self._market_for_square(market))

    @one_blas_thread()
    def own_elasticities(self, *, wrt: str | None = None) -> pd.Series:
        """By row, the % change in a product's share for 1% on its own price.

        Parameters
        ----------
        wrt
            A column of demand to change in place of the price.

        Examples
        --------
        >>> print(fit.own_elasticities().mean().round(2))
        -3.62
        """
        found = self._state.own_elasticities(self._variable(wrt))
        return self._state.markets.by_row(found, "own_elasticity")

    @one_blas_thread()
    def median_elasticities(self, *, wrt: str | None = None) -> pd.DataFrame:
        """Each entry of `elasticities`, as its median over the markets that have both products.

        Parameters
        ----------
        wrt
            A column of demand to change in place of the price.

        Examples
        --------
        >>> latex = blp.table(fit.median_elasticities()).to_latex()
        """
        return self._median(self._elasticities(wrt))

    @one_blas_thread()
    def aggregate_elasticities(self, *, wrt: str | None = None) -> pd.Series:
        """By market, the % change in total sales for 1% on every product's price.

        Parameters
        ----------
        wrt
            A column of demand to change in place of the price.

        Examples
        --------
        >>> typical = fit.aggregate_elasticities().median()
        """
        found = self._state.aggregate_elasticities(self._variable(wrt))
        return self._state.markets.by_market(found, "aggregate_elasticity")

    @one_blas_thread()
    def diversion_ratios(
        self, market: Label | None = None, *, wrt: str | None = None
    ) -> pd.DataFrame:
        """Row j, column k: k's part of j's lost sales. The diagonal is the outside good's.

        Parameters
        ----------
        market
            The market's id, or a tuple of ids. It may be left out if there is only one market.
        wrt
            A column of demand to change in place of the price.

        Examples
        --------
        >>> to_outside = np.diag(fit.diversion_ratios("C01Q1"))
        """
        return self._diversions(wrt)(self._market_for_square(market))

    @one_blas_thread()
    def long_run_diversion_ratios(self, market: Label | None = None) -> pd.DataFrame:
        """Row j, column k: k's part of j's sales, were j withdrawn and no price changed.

        The diagonal is the outside good's.

        Parameters
        ----------
        market
            The market's id, or a tuple of ids. It may be left out if there is only one market.

        Examples
        --------
        >>> second_choices = fit.long_run_diversion_ratios("C01Q1").loc["F1B04"]
        """
        state = self._state
        one = self._market_for_square(market)
        self._observed_state.warn_of_omissions(None)
        values = state.market(one, {})
        both = Joint.of(state.graph, values, Removal()).table(values["weights"])[0, 1:]
        units = state.units[one.rows]
        ratios = both[:, 1:] * units / units[:, None]
        ratios += np.diag(both[:, 0] + (both[:, 1:] - ratios).sum(axis=1))
        return self._square(one, ratios / state.shares[one.rows, None])

    @one_blas_thread()
    def median_diversion_ratios(self, *, wrt: str | None = None) -> pd.DataFrame:
        """Each entry of `diversion_ratios`, as its median over the markets with both products.

        Parameters
        ----------
        wrt
            A column of demand to change in place of the price.

        Examples
        --------
        >>> closest = fit.median_diversion_ratios().loc["F1B04"].drop("F1B04").idxmax()
        """
        return self._median(self._diversions(wrt))

    @one_blas_thread()
    def _checked_costs(self) -> tuple[Array, Array]:
        costs, margins = self._costs_and_margins()
        self._warn_of_omissions()
        if (negative := costs < 0).any():
            markets = self._state.markets
            names = listed(markets.ids.labels[np.unique(markets.ids.codes[negative])])
            warn(
                f"{negative.sum():,} of {len(costs):,} marginal costs are negative, in market "
                f"{names}. Demand is too inelastic there for {markets.conduct}."
            )
        if (margins < 0).any():
            among = self._state.markets.totals((margins < 0) * 1.0) > 0
            if (among & self._state.liking_matters()).any():
                warn(
                    f"{(margins < 0).sum():,} markups are negative, through agents who like "
                    f"higher prices. {self._state.sign_advice(among)}"
                )
        self._state.warn_of_losing_manufacturers(margins, self._kept_part)
        self._warn_of_saddles()
        return costs, margins

    def costs(self, *, conduct: Conducts | None = None) -> pd.Series:
        """By row, marginal costs: those that the prices imply, or a counterfactual's.

        Parameters
        ----------
        conduct
            For a fit, how its prices were set; by default as in `Supply`, or else "bertrand".

        Examples
        --------
        >>> costs = fit.costs(conduct="cournot")
        """
        return self._state.markets.by_row(self._under(conduct)._checked_costs()[0], "cost")

    def markups(self, *, conduct: Conducts | None = None) -> pd.Series:
        """The Lerner index, (price − cost)/price, net of any tax.

        Parameters
        ----------
        conduct
            For a fit, how its prices were set; by default as in `Supply`, or else "bertrand".

        Examples
        --------
        >>> lerner = fit.markups(conduct=blp.Conduct(rivals=0.5))
        """
        margins = self._under(conduct)._checked_costs()[1]
        return self._state.markets.by_row(margins / self._state.prices, "markup")

    @one_blas_thread()
    def margins(self, *, conduct: Conducts | None = None) -> pd.DataFrame:
        """By row, price less cost: the "total", and with two tiers "retail" and "wholesale".

        Parameters
        ----------
        conduct
            For a fit, how its prices were set; by default as in `Supply`, or else "bertrand".

        Examples
        --------
        >>> print(fit.margins(conduct="monopoly")["total"].mean().round(4))
        0.0983
        """
        own = self._under(conduct)
        found = {"total": own._checked_costs()[1]}
        if (wholesale := own._state.wholesale(found["total"], own._kept_part)) is not None:
            found |= {"retail": found["total"] - wholesale, "wholesale": wholesale}
        return pd.concat([self._state.markets.by_row(x, name) for name, x in found.items()], axis=1)

    def profits(self, *, conduct: Conducts | None = None) -> pd.Series:
        """By row, revenue less taxes and variable costs.

        Parameters
        ----------
        conduct
            For a fit, how its prices were set; by default as in `Supply`, or else "bertrand".

        Examples
        --------
        >>> by_firm = fit.profits().groupby(fit.data["firm_ids"]).sum()
        """
        own = self._under(conduct)
        own._checked_costs()
        self._warn_of_scale(own._state)
        return self._state.markets.by_row(own._pricing.profits(own._state), "profit")

    def hhi(self) -> pd.Series:
        """The Herfindahl–Hirschman index of firms' shares of sales, from 0 to 10,000."""
        state = self._state
        found = state.concentration(state.markets.firms("The HHI"), state.shares)
        return state.markets.by_market(found, "hhi")

    def _by_group(self, values: welfare.ByAgent, by: str | None, name: str) -> Any:
        markets = self._state.markets
        if by is None:
            return markets.by_market(welfare.averaged(self._state, values), name)
        groups = welfare.groups_of(markets, checks.text("by", by))
        index = markets.by_market(np.zeros(len(markets)), name).index
        found = welfare.averaged(self._state, values, groups)
        return pd.DataFrame(found, index, groups.labels.rename(by)).dropna(axis=1, how="all")

    @one_blas_thread()
    def consumer_surplus(self, *, by: str | None = None) -> pd.Series | pd.DataFrame:
        """By market, in the units of the price, up to a constant that changes cancel.

        Parameters
        ----------
        by
            A column of the agent data, or an expression. It gives a column for each of its values,
            with the mean surplus of those agents.

        Examples
        --------
        >>> fit.consumer_surplus(by="income > 0").shape
        (94, 2)
        """
        found = self._surplus(by)
        self._warn_of_omissions()
        if doubt := welfare.doubt(self._state):
            warn(doubt)
        return found

    def _surplus(self, by: str | None) -> Any:
        if (surpluses := welfare.surpluses(self._state)) is None:
            raise InputError(
                "Consumer surplus needs each agent to have one marginal utility of money, so the "
                "price must enter linearly, or under constant expenditure in logs, and not "
                "interact with product characteristics. For a change in prices, use a "
                "counterfactual's compensating_variation()."
            )
        return self._by_group(surpluses, by, "consumer_surplus")

    def agents(self, market: Label | None = None) -> pd.DataFrame:
        """One market's agents, as in `probabilities`: their "weight", and the agent data used.

        Parameters
        ----------
        market
            The market's id, or a tuple of ids. It may be left out if there is only one market.

        Examples
        --------
        >>> shares = fit.agents("C01Q1")["weight"] @ fit.probabilities("C01Q1")
        """
        population, one = self._state.markets.population, self._state.markets.find(market)
        rows = population.rows(one.markets, int(population.counts[one.markets[0]]))[0]
        people = population.people and population.people.take(population.origin[rows])
        frame = people.understood() if people else pd.DataFrame(index=rows)
        frame = frame.reset_index(drop=True).rename_axis("agent")
        return frame.assign(weight=population.weights[rows] * population.coverage[one.markets[0]])

    @one_blas_thread()
    def probabilities(self, market: Label | None = None) -> pd.DataFrame:
        """Agents by choices: each product, and last the "outside" good.

        Parameters
        ----------
        market
            The market's id, or a tuple of ids. It may be left out if there is only one market.

        Examples
        --------
        >>> fit.probabilities("C01Q1").shape
        (20, 25)
        """
        state, one = self._state, self._state.markets.find(market)
        first = Joint.of(state.graph, state.market(one, {}), None).first[0]
        count = state.markets.population.counts[one.markets[0]]
        labels = state.markets.product_labels(one.rows)
        choices = pd.Index([*labels, "outside"], name=labels.name, tupleize_cols=False)
        return pd.DataFrame(np.roll(first, -1, axis=0).T[:count], columns=choices).rename_axis(
            "agent"
        )


class Observed(Measures):
    """A fit's measures under another conduct."""

    def __init__(self, state: DemandState) -> None:
        self._given = state

    @property
    def _state(self) -> DemandState:
        return self._given
