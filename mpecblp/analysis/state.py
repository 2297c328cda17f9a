"""Demand in every market at given parameters and mean utilities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mpecblp.analysis.sales_terms import built_from_sales
from mpecblp.analysis.swallowed import SwallowedTastes
from mpecblp.arrays import Array, Mask
from mpecblp.data.markets import Batch, Markets
from mpecblp.data.ownership import Ownership
from mpecblp.data.terms import matrix
from mpecblp.economics.demand import DemandGraph
from mpecblp.errors import InputError, listed, warn
from mpecblp.graphs.graph import Values, select
from mpecblp.graphs.matrix import Matrix

_DENSE = 400  # above this many products, markups are first sought without a J × J matrix


class DemandState:
    """Arrays by row are in the order of `markets.table`. Only the `warn_` methods warn.

    A state of changed rows is given the `swallowed` tastes of the observed one. One of the same
    rows may be given the `owners` too.
    """

    def __init__(
        self,
        markets: Markets,
        params: Array,
        delta: Array,
        weights: Mapping[Any, Any] | None,
        swallowed: SwallowedTastes | None = None,
        owners: Ownership | None = None,
    ) -> None:
        self.markets, self.params, self.delta, self.profit_weights = markets, params, delta, weights
        self.design, self.table = markets.design, markets.table
        self.swallowed = swallowed or SwallowedTastes(markets, params, delta)
        choice, self._owners = self.design.choice, owners
        if (params[self.design.rho] == choice.domain.wall).any():
            raise InputError(
                f"{choice.name.capitalize()} is undefined at ρ = {choice.domain.wall:g}."
            )
        self.view = markets.view()
        self.graph = DemandGraph.of(self.view.economy)
        theta = self.view.theta(params)
        self._inputs = [
            data | {"theta": theta} for data in markets.inputs(self.view, {"delta": delta})
        ]

    def at_prices(self, prices: Array) -> DemandState:
        """The same products and unobserved qualities at other prices."""
        table = self.table.replacing(self.price, prices)
        priced = [t for t, p in zip(self.design.linear, self.design.priced, strict=True) if p]
        beta = self.params[self.design.beta][self.design.priced]
        delta = self.delta + (matrix(priced, table) - matrix(priced, self.table)) @ beta
        markets = self.markets.with_table(table)
        return DemandState(
            markets, self.params, delta, self.profit_weights, self.swallowed, self._owners
        )

    @property
    def price(self) -> str:
        return self.design.require_price("This")

    @property
    def prices(self) -> Array:
        return self.table.numbers(self.price)

    @property
    def owners(self) -> Ownership:
        self._owners = self._owners or Ownership(self.markets, "This", self.profit_weights)
        return self._owners

    def variable(self, wrt: str | None) -> str:
        """The column that a derivative is taken in: the price unless another is named."""
        if wrt is None:
            return self.design.require_price("Without `wrt`, this")
        terms = self.design.linear + [direction.term for direction in self.design.directions]
        if not any(term.involves(self.table, wrt) for term in terms):
            raise InputError(f"No term of demand depends on {wrt!r} as a number.")
        return wrt

    def response(self, column: str, order: int = 1) -> dict[str, Array]:
        """The graph's inputs, by row, for how utility responds to a column."""
        name, linear = ("slope", "bend")[order - 1], self.swallowed.slope(self.table, column, order)
        for term, beta in zip(self.design.linear, self.params[self.design.beta], strict=True):
            if term.involves(self.table, column):
                linear += beta * term.derivative(self.table, column, order)
        random = self.markets.slopes(self.view, column, order)
        return {f"x_{name}": random, f"linear_{name}": linear}

    def batches(
        self, columns: Mapping[str, Array], owned: bool = False
    ) -> Iterator[tuple[Batch, Values]]:
        for batch, inputs in zip(self.markets.batches, self._inputs, strict=True):
            stacked = {name: batch.stack(values) for name, values in columns.items()}
            yield batch, inputs | stacked | (self.owners.inputs(batch) if owned else {})

    def market(self, one: Batch, columns: Mapping[str, Array], owned: bool = False) -> Values:
        """The graph's inputs for a batch of one market."""
        k = next(k for k, b in enumerate(self.markets.batches) if b.rows.stop >= one.rows.stop)
        t = (one.rows.start - self.markets.batches[k].rows.start) // one.products
        values = select(self._inputs[k], slice(t, t + 1))
        stacked = {name: one.stack(column) for name, column in columns.items()}
        return values | stacked | (self.owners.inputs(one) if owned else {})

    def by_row(
        self, columns: Mapping[str, Array], *nodes: Matrix, owned: bool = False
    ) -> list[Array]:
        found = [self.graph.run(values, *nodes) for _, values in self.batches(columns, owned)]
        return [
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*found, strict=True)
        ]

    @cached_property
    def shares(self) -> Array:
        return self.by_row({}, self.graph.shares())[0]

    def own_elasticities(self, wrt: str | None = None) -> Array:
        column = self.variable(wrt)
        own = self.by_row(self.response(column), self.graph.own_derivatives())[0]
        return own * self.table.numbers(column) / self.shares

    def derivatives(self, one: Batch, response: Mapping[str, Array]) -> Array:
        """∂s_j/∂x_k in one market."""
        return self.graph.run(self.market(one, response), self.graph.share_derivatives())[0][0]

    @cached_property
    def margins(self) -> Array:
        """Price less cost: the solution of the pricing conditions, which are linear in it."""
        found = np.empty(len(self.table))
        columns = self.response(self.price) | {"markup": np.zeros(len(self.table))}
        for batch, values in self.batches(columns, owned=True):
            solution = self._iterated(values) if batch.products > _DENSE else None
            if solution is None:
                shares, jacobian = self.graph.run(
                    values, self.graph.shares(), self.graph.pricing_by_markup()
                )
                try:
                    solution = -np.linalg.solve(jacobian, shares)
                except np.linalg.LinAlgError:
                    names = listed(self.markets.ids.labels[batch.markets])
                    raise InputError(
                        f"Demand does not respond to price in one of the markets {names}."
                    ) from None
            found[batch.rows] = solution.ravel()
        return found

    def _iterated(self, values: Values) -> Array | None:
        values = dict(values)
        diagonal = self.graph.run(values, self.graph.pricing_diagonal())[0]
        for _ in range(300):
            step = self.graph.run(values, self.graph.pricing_conditions())[0] / diagonal
            values["markup"] = values["markup"] - step
            if (np.abs(step) <= 1e-14 * np.abs(values["markup"])).all():
                return values["markup"]
        return None

    def liking_price(self) -> Array:
        """By market, the part of the agents' weight whose utility rises with some price."""
        found = np.zeros(len(self.markets))
        for batch, values in self.batches(self.response(self.price)):
            rising = (self.graph.run(values, self.graph.agent_slopes())[0] >= 0).any(
                axis=1, keepdims=True
            )
            found[batch.markets] = (values["weights"] * rising).sum(axis=(1, 2))
        return found / self.markets.population.mass

    def surplus(self) -> Array | None:
        """By market, Σ w·(inclusive value)/(−∂V/∂p); None unless that slope is a constant."""
        found = np.zeros(len(self.markets))
        if any(bend.any() for bend in self.response(self.price, 2).values()):
            return None
        for batch, values in self.batches(self.response(self.price)):
            slopes, inclusive = self.graph.run(
                values, self.graph.agent_slopes(), self.graph.inclusive_values()
            )
            if (np.abs(slopes - slopes[:, :1]) > 1e-10 * np.abs(slopes)).any():
                return None
            found[batch.markets] = -(values["weights"] * inclusive / slopes[:, :1]).sum(axis=(1, 2))
        return found

    def rising_demand(self, among: Mask | None = None) -> str:
        """Where utility rises with the price and what to do about it, or "" if it nowhere does."""
        mass = self.liking_price() * (True if among is None else among)
        if not mass.any():
            return ""
        worst = int(mass.argmax())
        market = listed(self.markets.ids.labels[[worst]])
        kinds = {direction.kind for direction in self.design.directions if direction.priced}
        wrong_sign = "the price coefficient has the wrong sign: check the price's instruments."
        if not kinds:
            if sum(self.design.priced) > 1:
                return f"In market {market}, the terms in the price sum to a rising utility."
            return f"Every buyer likes higher prices, so {wrong_sign}"
        if "lognormal" in kinds:
            advice = 'A "lognormal" coefficient is positive: a price needs "-lognormal".'
        elif "-lognormal" in kinds:
            advice = "Check the sign of the other terms in the price."
        elif mass.mean() >= 0.5 * (1 if among is None else among.mean()):
            advice = f"For most agents {wrong_sign}"
        else:
            advice = 'A "-lognormal" price coefficient rules such agents out.'
        who = f"agents with {mass[worst]:.2%} of the weight"
        return f"In market {market}, {who} like higher prices. {advice}"

    def warn_of_rising_demand(self, consequence: str) -> None:
        if count := np.count_nonzero(self.liking_price()):
            warn(
                f"Some agents like higher prices in {count:,} of {len(self.markets):,} markets. "
                f"{consequence} {self.rising_demand()}"
            )

    @cached_property
    def _sales_terms(self) -> list[str]:
        terms = self.design.linear + [direction.term for direction in self.design.directions]
        return built_from_sales(terms, self.markets)

    def warn_of_omissions(self, column: str | None) -> None:
        """On the observed state: say what the response of demand to a column leaves out."""
        if self._sales_terms:
            warn(
                f"The demand term {listed(self._sales_terms)} is built from sales, but is held "
                "fixed as they change, so elasticities, markups, surplus and counterfactuals are "
                "wrong. For a nested logit, take the term out and give Demand(nest=...)."
            )
        if column is not None:
            self.swallowed.warn_of(column)

    def warn_of_moving_costs(self) -> None:
        """On the observed state: say if marginal costs would change with sales."""
        if terms := built_from_sales(self.design.costs, self.markets):
            warn(
                f"The cost term {listed(terms)} is built from sales, but marginal costs are held "
                "fixed as sales change, so this leaves out the returns to scale."
            )
