"""The firms' first- and second-order conditions at trial prices, in the markets that need them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from mpecblp.analysis import concavity
from mpecblp.analysis.factored import DENSE, Factored, solve_dense
from mpecblp.analysis.scale import Scale
from mpecblp.analysis.state import Columns, DemandState
from mpecblp.arrays import Array, Indices, Mask
from mpecblp.economics.demand import InPrices
from mpecblp.graphs.graph import Values, select
from mpecblp.runtime import Runtime

ACCEPT = 1e-9  # the error in the conditions at an equilibrium


@dataclass(frozen=True)
class Pricing:
    """What firms face, by row. Buyers pay p; the seller keeps p/(1 + ad_valorem) − unit_tax."""

    costs: Array
    unit_tax: Array
    ad_valorem: Array
    fixed: Mask  # prices that are not chosen
    scale: Scale | None = None  # how the costs move with sales

    def at(self, state: DemandState) -> Pricing:
        """With the costs at that state's sales."""
        if self.scale is None:
            return self
        moved = self.scale.at(state.quantities)
        return replace(self, costs=self.scale.moved(self.costs, moved), scale=moved)

    def profits(self, state: DemandState) -> Array:
        """Revenue less taxes and variable costs, once `at` has the state's sales."""
        saving = self.costs - self.scale.average(self.costs) if self.scale else 0.0
        return (self.margins(state.prices) + saving) * state.quantities

    @staticmethod
    def observed(state: DemandState, constant_costs: bool = False) -> Pricing:
        none = np.zeros(len(state.table))
        scale = None if constant_costs else Scale.of(state.markets, state.params)
        return Pricing(state.prices - state.margins, none, none, none > 0, scale)

    @property
    def kept(self) -> Array:
        return 1 / (1 + self.ad_valorem)

    def margins(self, prices: Array) -> Array:
        return prices / (1 + self.ad_valorem) - self.unit_tax - self.costs


@dataclass(frozen=True)
class Trial:
    """Prices, with the graph's inputs that they move."""

    prices: Array
    columns: Columns


def _solved_among(jacobian: Array | Factored, free: Indices, side: Array) -> Array:
    try:
        if isinstance(jacobian, Factored):
            return jacobian.among(free).solve(side)
        return solve_dense(jacobian[np.ix_(free, free)], side[:, None])[:, 0]
    except np.linalg.LinAlgError:
        return np.full(len(side), np.nan)


@dataclass(frozen=True)
class End:
    """Where an iteration ended, and by market how."""

    prices: Array
    unchanged: Mask
    lost: Mask
    unmet: Mask
    saddles: Mask
    hastened: Mask  # whether it left the path of the plain iteration


class ByMarket:
    """Arrays by market are in the order of the rows."""

    def __init__(self, start: DemandState, runtime: Runtime) -> None:
        self._start, self._runtime, self._batches = start, runtime, start.markets.batches
        counts = [len(batch.markets) for batch in self._batches]
        self._edges = np.cumsum([0, *counts])
        self.sizes = np.repeat([batch.products for batch in self._batches], counts)
        self.firsts = np.cumsum(self.sizes) - self.sizes

    def largest(self, values: Array) -> Array:
        """By market, the largest size of some values by row; infinite if one is undefined."""
        found = np.maximum.reduceat(np.abs(values), self.firsts)
        return np.where(np.isnan(found), np.inf, found)

    def _each(
        self, columns: Columns, chosen: Mask, function: Callable[[Values, Indices], None]
    ) -> None:
        """Call a function with the inputs and the T × J rows of each batch's chosen markets."""

        def one(k: int) -> None:
            batch, here = self._batches[k], chosen[self._edges[k] : self._edges[k + 1]]
            values = self._start.price_values(k, columns, owned=True)
            rows = np.arange(batch.rows.start, batch.rows.stop).reshape(-1, batch.products)
            function(values if here.all() else select(values, here), rows[here])

        self._runtime.map(one, np.flatnonzero(np.logical_or.reduceat(chosen, self._edges[:-1])))


class Conditions(ByMarket):
    """Markets that are not chosen get zeros."""

    def __init__(self, start: DemandState, pricing: Pricing, runtime: Runtime) -> None:
        super().__init__(start, runtime)
        self._pricing, self._graph = pricing, start.price_graph
        self._prices, self._x = start.prices, start.setting.x
        self._of = InPrices(not start.setting.is_affine, bool(pricing.ad_valorem.any()))
        self._priced = np.flatnonzero(start.view.economy.priced)

    def trial(self, prices: Array) -> Trial:
        """Raises `InputError` outside the domain of a term such as log(price)."""
        start = self._start
        if start.setting.is_affine:
            change, slopes = prices - self._prices, start.price_response
            columns: dict[str, Array] = {
                "delta": start.delta + slopes["linear_slope"] * change,
                "x": self._x.copy(),
            }
            for k in self._priced:
                columns["x"][:, k] += slopes["x_slope"][:, k] * change
        else:
            moved = start.at_prices(prices)
            columns = {"delta": moved.delta, "x": moved.setting.x}
            columns |= moved.price_response
        columns |= {"price": prices} if start.design.purchase.elasticity else {}
        return Trial(prices, columns | {"markup": self._pricing.margins(prices)})

    def first_order(self, trial: Trial, chosen: Mask) -> tuple[Array, Array, Array]:
        """By row: the quantities, the conditions relative to them, and the ζ step they call for."""
        graph, pricing, found = self._graph, self._pricing, np.ones((3, len(trial.prices)))
        nodes = graph.quantities(), graph.pricing_conditions(), graph.pricing_diagonal()

        def evaluate(values: Values, rows: Indices) -> None:
            for whole, part in zip(found, graph.run(values, *nodes), strict=True):
                whole[rows.ravel()] = part.ravel()

        self._each(trial.columns, chosen, evaluate)
        shares, conditions, diagonal = found
        if self._of.taxed:
            conditions = conditions * (1 + pricing.ad_valorem) - shares * pricing.ad_valorem
        relative, step = conditions / shares, -conditions / diagonal
        idle = pricing.fixed | ~chosen.repeat(self.sizes)
        relative[idle] = step[idle] = 0.0
        return shares, relative, step

    def _second_columns(self, trial: Trial, chosen: Mask) -> Columns:
        columns = {**trial.columns, "kept": self._pricing.kept}
        if self._of.curved:
            prices = np.where(np.repeat(chosen, self.sizes), trial.prices, self._prices)
            columns |= self._start.at_prices(prices).response(self._start.price, 2)
        return columns

    def newton_step(self, trial: Trial, conditions: Array, chosen: Mask) -> Array:
        """By row, given the conditions times the quantities. NaN where the Jacobian is singular."""
        graph, pricing, step = self._graph, self._pricing, np.zeros(len(conditions))
        side = -conditions / (1 + pricing.ad_valorem)

        def solve(values: Values, rows: Indices) -> None:
            jacobians: Iterable[Array | Factored]
            if rows.shape[1] <= DENSE:
                jacobians = graph.run(values, graph.pricing_jacobian(self._of))[0]
            else:
                jacobians = Factored.of(graph, values, self._of)[0]
            for jacobian, own in zip(jacobians, rows, strict=True):
                free = np.flatnonzero(~pricing.fixed[own])
                step[own[free]] = _solved_among(jacobian, free, side[own[free]])

        self._each(self._second_columns(trial, chosen), chosen, solve)
        return step

    def saddles(self, trial: Trial, chosen: Mask) -> Mask:
        """The markets where some firm's profit is not concave in its own free prices."""
        graph, found = self._graph, np.zeros(len(trial.prices), dtype=bool)
        firms = self._start.owners.local

        def check(values: Values, rows: Indices) -> None:
            who = np.where(self._pricing.fixed[rows], -1, firms[rows])
            if rows.shape[1] <= DENSE:
                nodes = graph.pricing_jacobian(self._of), graph.quantities()
                jacobians, shares = graph.run(values, *nodes)
                found[rows[:, 0]] = concavity.saddles(jacobians, shares[..., 0], who)
            else:
                factored, shares = Factored.of(graph, values, self._of)
                found[rows[:, 0]] = list(map(concavity.has_saddle, factored, shares, who))

        self._each(self._second_columns(trial, chosen), chosen, check)
        return found[self.firsts]
