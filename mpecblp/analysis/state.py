"""Demand in every market at given parameters and mean utilities."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from mpecblp.analysis.factored import DENSE, Factored, solve_dense
from mpecblp.analysis.sales_terms import built_from_sales
from mpecblp.analysis.scale import terms_in_sales
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.swallowed import SwallowedTastes
from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Batch
from mpecblp.data.ownership import Ownership
from mpecblp.data.paired_prices import held_price
from mpecblp.economics.demand import CommonSlopeGraph, DemandGraph, PassingGraph
from mpecblp.economics.rules import RuleGraph
from mpecblp.errors import InputError, listed, warn
from mpecblp.graphs.graph import Values, select
from mpecblp.graphs.matrix import Matrix

Columns = Mapping[str, Array]  # inputs of a graph, by row
_R = TypeVar("_R")
# Agents who like higher prices matter above this part of the weight, or of some product's sales.
_SOME_WEIGHT = 0.001
_SOME_SALES = 0.01
_WRONG_SIGN = "the price coefficient has the wrong sign: check the price's instruments."


def percent(part: float) -> str:
    """With two significant digits if it is small, so that nothing prints as zero."""
    if part >= 0.01:
        return f"{part:.1%}"
    return f"{np.format_float_positional(100 * part, 2, fractional=False, trim='-')}%"


class DemandState:
    """Arrays by row are in the order of `markets.table`. Only the `warn_` methods warn.

    A state of changed rows is given the `swallowed` tastes of the observed one. `kept` has, by
    batch, any nodes that are known at this point.
    """

    def __init__(
        self,
        setting: Setting,
        params: Array,
        delta: Array,
        swallowed: SwallowedTastes | None = None,
        threads: int | None = 1,
        kept: Sequence[Values] = (),
    ) -> None:
        swallowed = swallowed or SwallowedTastes(setting.markets, params, delta)
        self.setting, self.params, self.delta = setting, params, delta
        self.swallowed, self.threads, self._kept = swallowed, threads, kept
        self.markets, self.view = setting.markets, setting.view
        self.design, self.table = self.markets.design, self.markets.table
        choice = self.design.choice
        if (params[self.design.rho] == choice.domain.wall).any():
            raise InputError(
                f"{choice.name.capitalize()} is undefined at ρ = {choice.domain.wall:g}."
            )
        self.graph = (RuleGraph if setting.by_rule else DemandGraph).of(self.view.economy)
        self._theta = self.view.theta(params)

    def within(self, setting: Setting) -> DemandState:
        """The same demand under other owners or another conduct."""
        if setting is self.setting:
            return self
        shared = self.swallowed, self.threads, self._kept
        return DemandState(setting, self.params, self.delta, *shared)

    def with_cost_equation(self, params: Array) -> DemandState:
        """At parameters that differ only in γ, on which nothing that is computed here depends."""
        other = copy.copy(self)
        vars(other).update(params=params)
        return other

    def at_prices(self, prices: Array) -> DemandState:
        """The same products and unobserved qualities at other prices."""
        setting = self.setting.at_prices(prices)
        beta = self.params[self.design.beta][self.design.priced]
        delta = self.delta + (setting.priced_terms - self.setting.priced_terms) @ beta
        return DemandState(setting, self.params, delta, self.swallowed, self.threads)

    @property
    def price(self) -> str:
        return self.design.require_price("This")

    @property
    def prices(self) -> Array:
        return self.table.numbers(self.price)

    @property
    def owners(self) -> Ownership:
        return self.setting.owners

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
        name = ("slope", "bend", "twist")[order - 1]
        linear = self.swallowed.slope(self.table, column, order)
        random, terms = self.setting.slopes(column, order)
        for parameter, slope in terms.items():
            linear += self.params[parameter] * slope
        return {f"x_{name}": random, f"linear_{name}": linear}

    @cached_property
    def price_response(self) -> dict[str, Array]:
        return self.response(self.price)

    @property
    def rule_columns(self) -> dict[str, Array]:
        """What a `MarginRule` reads, without taxes."""
        untaxed = {"kept": np.ones(len(self.table))}
        return self.price_response | self.response(self.price, 2) | untaxed

    @cached_property
    def price_graph(self) -> DemandGraph:
        """The quickest graph for responses to the price. It takes `price_values`."""
        if not self.setting.is_common:
            return self.graph
        return (CommonSlopeGraph if self._kept else PassingGraph).of(self.view.economy)

    def values(self, k: int, columns: Columns, owned: bool = False) -> Values:
        """The graph's inputs for batch k, at this state's own δ and characteristics."""
        return self._values(k, columns, owned) | (self._kept[k] if self._kept else {})

    def _values(self, k: int, columns: Columns, owned: bool) -> Values:
        batch, columns = self.markets.batches[k], {"delta": self.delta, **columns}
        stacked = {name: batch.stack(column) for name, column in columns.items()}
        owners = self.setting.owner_inputs(k) if owned else {}
        return {**self.setting.inputs[k], "theta": self._theta, **stacked, **owners}

    def price_values(self, k: int, columns: Columns, owned: bool = False) -> Values:
        """The inputs of `price_graph` for batch k. `columns` may replace δ, x and the slopes."""
        make, response = self._values if "delta" in columns else self.values, self.price_response
        if not self.setting.is_common:
            return make(k, {**response, **columns}, owned)
        common = {"x_common": response["x_slope"][:1], "common": response["linear_slope"][:1, None]}
        return make(k, columns, owned) | common

    def market(self, one: Batch, columns: Columns, owned: bool = False) -> Values:
        """The graph's inputs for a batch of one market."""
        k = next(k for k, b in enumerate(self.markets.batches) if b.rows.stop >= one.rows.stop)
        t = (one.rows.start - self.markets.batches[k].rows.start) // one.products
        values = select(self.values(k, columns), slice(t, t + 1))
        return values | (self.owners.inputs(one) if owned else {})

    def each(self, function: Callable[[int], _R]) -> list[_R]:
        """A function of each batch's number."""
        with self.setting.running(self.threads) as runtime:
            return runtime.map(function, range(len(self.markets.batches)))

    def joined(self, function: Callable[[int], Sequence[Array]]) -> list[Array]:
        """The same for results that have an entry for each row, or each for each market."""
        found = zip(*self.each(function), strict=True)
        return [np.concatenate([part.ravel() for part in parts]) for parts in found]

    def by_row(self, columns: Columns, *nodes: Matrix) -> list[Array]:
        return self.joined(lambda k: self.graph.run(self.values(k, columns), *nodes))

    def responses(self, column: str, node: Callable[[DemandGraph], Matrix]) -> list[Array]:
        """By row, a node of the response to a column, and the shares from the same pass."""
        if column != self.design.products.price:
            return self.by_row(self.response(column), node(self.graph), self.graph.shares())
        graph = self.price_graph
        nodes = node(graph), graph.shares()
        return self.joined(lambda k: graph.run(self.price_values(k, {}), *nodes))

    @cached_property
    def shares(self) -> Array:
        return self.by_row({}, self.graph.shares())[0]

    @property
    def units(self) -> Array:
        """By row, what a buyer takes of it."""
        purchase = self.design.purchase
        return purchase.units_at(self.prices if purchase.elasticity else self.delta)

    @property
    def quantities(self) -> Array:
        """Per potential buyer, or per unit of budget."""
        return self.shares * self.units

    def _by_units(self, column: str) -> float:
        """The elasticity of the units that a buyer takes, in a column."""
        price = self.design.products.price
        is_price = price is not None and self.table.position(column) == self.table.position(price)
        return self.design.purchase.elasticity * is_price

    def own_elasticities(self, wrt: str | None = None) -> Array:
        column = self.variable(wrt)
        own, shares = self.responses(column, DemandGraph.own_derivatives)
        return own * self.table.numbers(column) / shares + self._by_units(column)

    def aggregate_elasticities(self, column: str) -> Array:
        """By market: of the total quantity, in a column of all products."""
        totals, x = self.markets.totals, self.table.numbers(column)
        if not self.design.purchase.elasticity:
            change, shares = self.responses(column, DemandGraph.outside_derivatives)
            return -totals(change * x) / totals(shares)
        derivatives = self.derivatives(column)
        moved = np.concatenate([derivatives(one) @ x[one.rows] for one in self.markets.singles()])
        return totals(moved) / totals(self.quantities)

    def derivatives(self, column: str) -> Callable[[Batch], Array]:
        """For one market, ∂q_j/∂x_k."""
        graph, response, units = self.graph, self.response(column), self.units
        by_units = self._by_units(column)
        own = by_units * self.quantities / self.prices if by_units else 0 * units

        def of(one: Batch) -> Array:
            found = graph.run(self.market(one, response), graph.share_derivatives())[0][0]
            return found * units[one.rows, None] + np.diag(own[one.rows])

        return of

    @cached_property
    def margins(self) -> Array:
        """Price less cost: the solution of the pricing conditions, which are linear in it."""
        if isinstance(self.graph, RuleGraph):
            return self._margins_by_rule(self.graph)
        graph, zero = self.price_graph, {"markup": np.zeros(len(self.table))}

        def solved(k: int) -> list[Array]:
            batch, values = self.markets.batches[k], self.price_values(k, zero, owned=True)
            try:
                if batch.products <= DENSE:
                    nodes = graph.quantities(), graph.pricing_jacobian(None)
                    sales, jacobian = graph.run(values, *nodes)
                    return [-solve_dense(jacobian, sales)]
                pairs = zip(*Factored.of(graph, values, None), strict=True)
                return [-np.array([each.solve(side) for each, side in pairs])]
            except np.linalg.LinAlgError:
                names = listed(self.markets.ids.labels[batch.markets])
                raise InputError(
                    f"Demand does not respond to price in one of the markets {names}."
                ) from None

        return self.joined(solved)[0]

    def _margins_by_rule(self, graph: RuleGraph) -> Array:
        columns = self.rule_columns
        (found,) = self.joined(lambda k: [graph.solved_margins(self.values(k, columns, True))])
        if (failed := self.markets.totals(~np.isfinite(found) * 1.0) > 0).any():
            raise InputError(
                f"In market {listed(self.markets.ids.labels[failed])}, no margins make the prices "
                f"an equilibrium of {self.markets.conduct}. {self.rising_demand(failed)}".strip()
            )
        return found

    def wholesale(self, margins: Array, kept: Array) -> Array | None:
        """The manufacturers' part of these margins, if there are two tiers."""
        graph = self.graph
        if not isinstance(graph, RuleGraph) or (node := graph.wholesale_margins()) is None:
            return None
        columns = self.rule_columns | {"markup": margins, "kept": kept}
        return self.joined(lambda k: graph.run(self.values(k, columns, True), node))[0]

    def pricing_pressure(self, joined: Indices) -> Array:
        """By row, the rise in marginal profit under the `joined` owners, for each lost sale."""
        graph, columns = self.price_graph, {"markup": self.margins}
        nodes = graph.pricing_conditions(), graph.own_price_effects()

        def pressure(k: int) -> list[Array]:
            values = self.price_values(k, columns, owned=True)
            owner = self.markets.batches[k].stack(joined + 0.0)
            of_firm = np.where(values["firms"] > 0, owner, -1).max(axis=1, keepdims=True)
            weights = {"profit_weights": np.where(owner == of_firm, 1.0, values["profit_weights"])}
            (before, own), (after, _) = (graph.run(values | x, *nodes) for x in ({}, weights))
            return [(after - before) / -own + 0.0]  # and not −0

        return self.joined(pressure)[0]

    def _by_market(self, found: Array) -> Array:
        return found[np.argsort(self.setting.sequence)]

    @cached_property
    def _liking(self) -> list[Array]:
        graph = self.price_graph

        def parts(k: int) -> list[Array]:
            values = self.price_values(k, {})
            rising = graph.run(values, graph.agent_slopes())[0] >= 0
            weights = values["weights"]
            weight = (weights * rising.any(axis=1, keepdims=True)).sum(axis=(1, 2))
            if not rising.any():
                return [weight, weight]
            bought = graph.run(values, graph.probabilities(False))[0] * np.abs(weights)
            theirs = (bought * rising).sum(axis=2) / np.maximum(bought.sum(axis=2), 1e-300)
            return [weight, theirs.max(axis=1)]

        return [self._by_market(part) for part in self.joined(parts)]

    def liking_price(self) -> Array:
        """By market, the part of the agents' weight whose utility rises with some price."""
        return self._liking[0] / self.markets.population.mass

    def bought_by_liking(self) -> Array:
        """By market, the largest part of any product's sales that goes to those agents."""
        return self._liking[1]

    def liking_matters(self) -> Mask:
        """By market. A rule that reaches far has such agents even where they play no part."""
        return (self.liking_price() > _SOME_WEIGHT) | (self.bought_by_liking() > _SOME_SALES)

    def concentration(self, firms: Ids, shares: Array) -> Array:
        """By market, the HHI of some owners and shares."""
        markets = self.markets
        codes = Ids.crossed([markets.ids, firms]).codes
        within = shares / markets.totals(shares)[markets.ids.codes]
        return 10_000 * markets.totals(within * np.bincount(codes, within)[codes])

    def rising_demand(self, among: Mask | None = None) -> str:
        """Where agents who like higher prices matter most, and the cure; "" if they nowhere do."""
        matters = self.liking_matters() & (True if among is None else among)
        if not matters.any():
            return ""
        worst = int(np.where(matters, self.bought_by_liking(), -1).argmax())
        market = listed(self.markets.ids.labels[[worst]])
        if not any(direction.priced for direction in self.design.directions):
            if sum(self.design.priced) > 1:
                cause = f"In market {market}, the terms in the price sum to a rising utility."
                return f"{cause} {self.sign_advice()}"
            return f"Every buyer likes higher prices, so {_WRONG_SIGN}"
        return (
            f"In market {market}, agents with {percent(self.liking_price()[worst])} of the weight "
            f"like higher prices, and buy up to {percent(self.bought_by_liking()[worst])} of a "
            f"product. {self.sign_advice(among)}"
        )

    def sign_advice(self, among: Mask | None = None) -> str:
        """The cure for agents who like higher prices."""
        kinds = {direction.kind for direction in self.design.directions if direction.priced}
        if not kinds and sum(self.design.priced) == 1:
            return _WRONG_SIGN.capitalize()
        if not kinds:
            return "Keep one term in the price, such as its logarithm."
        if "lognormal" in kinds:
            return 'A "lognormal" coefficient is positive: a price needs "-lognormal".'
        if "-lognormal" in kinds:
            return "Check the sign of the other terms in the price."
        if self.liking_price()[slice(None) if among is None else among].mean() >= 0.5:
            return f"For most agents {_WRONG_SIGN}"
        return 'A "-lognormal" price coefficient rules such agents out.'

    def cure(self, among: Mask) -> str:
        """What to do about markets without an equilibrium, or whose prices are no maximum."""
        if text := self.rising_demand(among):
            return text
        kinds = {direction.kind for direction in self.design.directions if direction.priced}
        if self.setting.by_rule:
            return "Demand there may be too inelastic or too convex for this conduct: try another."
        if not kinds:
            return "Demand there may be too inelastic for these owners and costs."
        random = self.design.directions[: self.design.dimensions]
        if not any(direction.priced and direction.kind == "normal" for direction in random):
            other_form = 'make it "-lognormal", ' if "normal" in kinds else ""
            return (
                "Some buyers there hardly heed the price. Bound the spread of its coefficient, "
                f"{other_form}or leave out the dearest products."
            )
        return (
            "Some buyers there hardly heed the price. Try a price coefficient of one sign, "
            '"-lognormal", or bound its spread.'
        )

    def warn_of_rising_demand(self, consequence: str) -> None:
        if count := np.count_nonzero(self.liking_matters()):
            warn(
                f"Some agents like higher prices in {count:,} of {len(self.markets):,} markets. "
                f"{consequence} {self.rising_demand()}"
            )

    def warn_of_losing_manufacturers(self, margins: Array, kept: Array) -> None:
        if (wholesale := self.wholesale(margins, kept)) is None:
            return
        if (negative := wholesale < -1e-9 * np.abs(self.prices)).any():
            names = listed(self.markets.ids.labels[np.unique(self.markets.ids.codes[negative])])
            warn(
                f"{negative.sum():,} wholesale margins are negative, in market {names}. There "
                f"{self.markets.conduct} hardly explains the prices."
            )

    def warn_of_omissions(self, column: str | None) -> None:
        """On the observed state: say what the response of demand to a column leaves out."""
        if terms := self.setting.sales_terms:
            warn(
                f"The demand term {listed(terms)} is built from sales, but is held "
                "fixed as they change, so elasticities, markups, surplus and counterfactuals are "
                "wrong. For a nested logit, take the term out and give Demand(nest=...)."
            )
        if terms := self.setting.paired_price_terms:
            warn(held_price(terms))
        if column is not None:
            self.swallowed.warn_of(column)

    def warn_of_moving_costs(self) -> None:
        """On the observed state: say if costs change with sales by a column that is not theirs."""
        named = terms_in_sales(self.design, self.table).values()
        if terms := built_from_sales(
            [t for t in self.design.costs if t not in named], self.markets
        ):
            warn(
                f"The cost term {listed(terms)} is built from sales, but marginal costs are held "
                "fixed as sales change, so this leaves out the returns to scale. Write the term "
                "in the declared share or quantity, or say constant_costs=True."
            )
