"""The firms' first- and second-order conditions at trial prices, in the markets that need them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpecblp.analysis import concavity
from mpecblp.analysis.factored import DENSE, Factored, solve_among
from mpecblp.analysis.homotopy import Jacobian
from mpecblp.analysis.scale import Scale
from mpecblp.analysis.state import Columns, DemandState
from mpecblp.arrays import Array, Indices, Mask
from mpecblp.economics.demand import InPrices
from mpecblp.graphs.graph import Values, select
from mpecblp.runtime import Runtime

ACCEPT = 1e-9  # the error in the conditions at an equilibrium
_TYPICAL_MARKUP = 0.3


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


@dataclass(frozen=True)
class End:
    """Where an iteration ended, and by market how."""

    prices: Array
    unchanged: Mask
    lost: Mask
    unmet: Mask
    saddles: Mask
    strayed: Mask  # whether it left the path of the plain iteration from the first prices

    @property
    def failed(self) -> Mask:
        return self.lost | self.unmet | self.saddles


class ByMarket:
    """Arrays by market are in the order of the rows."""

    def __init__(self, start: DemandState, pricing: Pricing, runtime: Runtime) -> None:
        self._start = start
        self._pricing = pricing
        self._runtime = runtime
        self._batches = start.markets.batches
        counts = [len(batch.markets) for batch in self._batches]
        self._edges = np.cumsum([0, *counts])
        self.sizes = np.repeat([batch.products for batch in self._batches], counts)
        self.firsts = np.cumsum(self.sizes) - self.sizes

    @property
    def delta(self) -> Array:
        return self._start.delta

    def with_delta(self, delta: Array) -> Self:
        start = self._start
        other = DemandState(start.setting, start.params, delta, start.swallowed, start.threads)
        return type(self)(other, self._pricing, self._runtime)

    def largest(self, values: Array) -> Array:
        """By market, the largest size of some values by row; infinite if one is undefined."""
        found = np.maximum.reduceat(np.abs(values), self.firsts)
        return np.where(np.isnan(found), np.inf, found)

    def scale(self, prices: Array) -> Array:
        """By row, what a move of the price is measured against."""
        size = np.abs(prices)
        if not self._start.setting.is_affine and (prices > 0).all():
            return size  # so that no move leaves the domain of a logarithm
        floor = np.repeat(np.add.reduceat(size, self.firsts) / self.sizes, self.sizes) / 10
        return np.maximum(size, np.where(floor > 0, floor, 1.0))

    def _place(self, rows: Indices) -> list[int]:
        """Of the markets with these T × J rows."""
        return [int(place) for place in np.searchsorted(self.firsts, rows[:, 0])]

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
        super().__init__(start, pricing, runtime)
        self._graph = start.price_graph
        self._prices, self._x = start.prices, start.setting.x
        self._of = InPrices(not start.setting.is_affine, bool(pricing.ad_valorem.any()))
        self._priced = np.flatnonzero(start.view.economy.priced)

    def trial(self, prices: Array, shift: Array | float = 0.0) -> Trial:
        """Margins are higher by `shift`. Raises `InputError` outside the domain of a term."""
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
        return Trial(prices, columns | {"markup": self._pricing.margins(prices) + shift})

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

    def _jacobians(self, values: Values, of: InPrices | None) -> Iterable[Jacobian]:
        """By market: in prices, or without `of` in margins."""
        if values["x"].shape[1] <= DENSE:
            return self._graph.run(values, self._graph.pricing_jacobian(of))[0]
        return Factored.of(self._graph, values, of)[0]

    def _solved(
        self, columns: Columns, of: InPrices | None, residual: Array, chosen: Mask
    ) -> Array:
        """By row, the change that undoes a residual. NaN where the Jacobian is singular."""
        step = np.zeros(len(residual))

        def solve(values: Values, rows: Indices) -> None:
            for jacobian, own in zip(self._jacobians(values, of), rows, strict=True):
                free = np.flatnonzero(~self._pricing.fixed[own])
                step[own[free]] = solve_among(jacobian, free, -residual[own[free], None])[:, 0]

        self._each(columns, chosen, solve)
        return step

    def newton_step(self, trial: Trial, conditions: Array, chosen: Mask) -> Array:
        """By row, given the conditions times the quantities."""
        columns = self._second_columns(trial, chosen)
        return self._solved(columns, self._of, conditions * self._pricing.kept, chosen)

    def pull(self, prices: Array, chosen: Mask) -> Array:
        return self.first_order(self.trial(prices), chosen)[2]

    def residual(self, prices: Array, shift: Array | float, chosen: Mask) -> Array:
        quantities, relative, _ = self.first_order(self.trial(prices, shift), chosen)
        return relative * quantities * self._pricing.kept

    def jacobians(
        self, prices: Array, shift: Array | float, chosen: Mask
    ) -> Callable[[Mask], dict[int, Jacobian]]:
        columns = self._second_columns(self.trial(prices, shift), chosen)

        def of_some(markets: Mask) -> dict[int, Jacobian]:
            found: dict[int, Jacobian] = {}

            def keep(values: Values, rows: Indices) -> None:
                found.update(zip(self._place(rows), self._jacobians(values, self._of), strict=True))

            self._each(columns, markets, keep)
            return found

        return of_some

    def in_money(self) -> Array:
        """The residual is about q·(1 − margin/wanted margin)."""
        return -_TYPICAL_MARKUP * self.scale(self._prices) / self._start.quantities

    def compensating_shift(self, prices: Array, chosen: Mask) -> Array:
        """The conditions are linear in the margins, so one step is exact."""
        residual = self.residual(prices, 0.0, chosen)
        return self._solved(self.trial(prices).columns, None, residual, chosen)

    def is_met(self, prices: Array, chosen: Mask) -> Mask:
        return self.largest(self.first_order(self.trial(prices), chosen)[1]) < ACCEPT

    def saddle_rows(self, prices: Array, chosen: Mask) -> Mask:
        """The rows whose firm's profit is not concave in its own free prices."""
        graph = self._graph
        firms = np.where(self._pricing.fixed, -1, self._start.owners.local)
        found = np.zeros(len(prices), dtype=bool)

        def check(values: Values, rows: Indices) -> None:
            if rows.shape[1] <= DENSE:
                nodes = graph.pricing_jacobian(self._of), graph.quantities()
                jacobians, shares = graph.run(values, *nodes)
                found[rows] = concavity.saddle_rows(jacobians, shares[..., 0], firms[rows])
            else:
                factored, shares = Factored.of(graph, values, self._of)
                found[rows] = list(map(concavity.large_saddle_rows, factored, shares, firms[rows]))

        self._each(self._second_columns(self.trial(prices), chosen), chosen, check)
        return found
