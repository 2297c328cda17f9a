"""Labelled economic quantities of a demand system: what a fit and a counterfactual both offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd

from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.choices import Joint
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Batch
from mpecblp.economics.demand import DemandGraph
from mpecblp.economics.remainders import Removal
from mpecblp.errors import InputError, listed, warn
from mpecblp.spec.kinds import Label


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

    def _variable(self, wrt: str | None) -> str:
        """The column that demand responds to, after a word on whatever that response omits."""
        column = self._state.variable(wrt)
        self._observed_state.warn_of_omissions(column)
        return column

    def _costs_and_margins(self) -> tuple[Array, Array]:
        """Marginal costs, and what the seller keeps of a sale after costs and taxes."""
        return self._state.prices - self._state.margins, self._state.margins

    def _profits(self) -> Array:
        return Pricing.observed(self._state).profits(self._state)

    def _square(self, one: Batch, values: Array) -> pd.DataFrame:
        labels = self._state.markets.product_labels(one.rows)
        return pd.DataFrame(values, index=labels, columns=labels)

    def _elasticities(self, wrt: str | None) -> Callable[[Batch], pd.DataFrame]:
        state = self._state
        column = self._variable(wrt)
        response, x = state.response(column), state.table.numbers(column)
        return lambda one: self._square(
            one, state.derivatives(one, response) * x[one.rows] / state.shares[one.rows, None]
        )

    def _diversions(self, wrt: str | None) -> Callable[[Batch], pd.DataFrame]:
        response = self._state.response(self._variable(wrt))
        return lambda one: self._square(one, diversions(self._state.derivatives(one, response)))

    def _median(self, table: Callable[[Batch], pd.DataFrame]) -> pd.DataFrame:
        markets = self._state.markets
        if (product := markets.design.products.product) is None:
            raise InputError(
                "A median over markets matches products by name: give Products(product=...)."
            )
        tables = [
            table(b.single(k)).stack() for b in markets.batches for k in range(len(b.markets))
        ]
        labels = markets.table.ids(product).labels.rename(product)
        medians = pd.concat(tables).groupby(level=[0, 1], sort=False).median().rename_axis([0, 1])
        return medians.unstack().reindex(index=labels, columns=labels)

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
        return self._elasticities(wrt)(self._state.markets.find(market))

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
        state = self._state
        column = self._variable(wrt)
        change, shares = state.responses(column, DemandGraph.outside_derivatives)
        totals = state.markets.totals
        found = -totals(change * state.table.numbers(column)) / totals(shares)
        return state.markets.by_market(found, "aggregate_elasticity")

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
        return self._diversions(wrt)(self._state.markets.find(market))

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
        state, one = self._state, self._state.markets.find(market)
        self._observed_state.warn_of_omissions(None)
        values = state.market(one, {})
        both = Joint.of(state.graph, values, Removal()).table(values["weights"])[0, 1:]
        ratios = both[:, 1:] + np.diag(both[:, 0])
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
                f"{names}. Demand is too inelastic there for Bertrand pricing."
            )
        if (margins < 0).any():
            self._state.warn_of_rising_demand(f"{(margins < 0).sum():,} markups are negative.")
        return costs, margins

    def costs(self) -> pd.Series:
        """By row, marginal costs: those that Bertrand pricing implies, or a counterfactual's."""
        return self._state.markets.by_row(self._checked_costs()[0], "cost")

    def markups(self) -> pd.Series:
        """The Lerner index, (price − cost)/price, net of any tax."""
        return self._state.markets.by_row(self._checked_costs()[1] / self._state.prices, "markup")

    def profits(self) -> pd.Series:
        """By row, revenue less taxes and variable costs."""
        self._checked_costs()
        return self._state.markets.by_row(self._profits(), "profit")

    def hhi(self) -> pd.Series:
        """The Herfindahl–Hirschman index of firms' shares of sales, from 0 to 10,000."""
        state = self._state
        firms = Ids.crossed([state.markets.ids, state.markets.firms("The HHI")]).codes
        within = state.shares / state.markets.totals(state.shares)[state.markets.ids.codes]
        squares = state.markets.totals(within * np.bincount(firms, within)[firms])
        return state.markets.by_market(10_000 * squares, "hhi")

    @one_blas_thread()
    def consumer_surplus(self) -> pd.Series:
        """By market, in the units of the price, up to a constant that changes cancel."""
        if (surplus := self._state.surplus()) is None:
            raise InputError(
                "Consumer surplus needs each agent to have one marginal utility of money, so the "
                "price must enter linearly and not interact with product characteristics."
            )
        self._warn_of_omissions()
        self._state.warn_of_rising_demand("Their surplus has the wrong sign.")
        return self._state.markets.by_market(surplus, "consumer_surplus")
