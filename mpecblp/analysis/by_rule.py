"""Equilibrium under a `MarginRule`: the prices at which the actual margins are the rule's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpecblp.analysis import concavity
from mpecblp.analysis.anderson import Anderson
from mpecblp.analysis.conditions import ACCEPT, ByMarket, End, Pricing
from mpecblp.analysis.homotopy import Jacobian
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.markets import Batch
from mpecblp.economics.rules import RuleGraph
from mpecblp.errors import InputError, listed
from mpecblp.graphs.automatic import Differentiated, Seed
from mpecblp.graphs.graph import Values
from mpecblp.kernels.by_numpy import inverse
from mpecblp.runtime import Runtime

_STOP = 1e-12  # of the market's highest price
_DAMPED_STEPS, _NEWTON_STEPS, _HALVINGS = 60, 60, 30
_RESTARTS = (0.0, 0.25, 1.0, 0.1, 0.5)  # rises in the margins, from which a failure is tried again
# Each input that moves with a price, and the one that holds its slope.
_SLOPES = {
    "delta": "linear_slope",
    "x": "x_slope",
    "linear_slope": "linear_bend",
    "x_slope": "x_bend",
    "linear_bend": "linear_twist",
    "x_bend": "x_twist",
    "markup": "kept",
}


class Gaps(ByMarket):
    """The actual margins less the rule's at one state. Markets that are not chosen get zeros."""

    def __init__(self, state: DemandState, pricing: Pricing, runtime: Runtime) -> None:
        super().__init__(state, pricing, runtime)
        assert isinstance(state.graph, RuleGraph)
        self.state, self._graph = state, state.graph
        own = {"markup": pricing.margins(state.prices), "kept": pricing.kept}
        self._columns = state.rule_columns | own

    def values(self, chosen: Mask) -> Array:
        found = np.zeros(len(self.state.table))

        def evaluate(values: Values, rows: Indices) -> None:
            wanted = self._graph.run(values, self._graph.rule_margins())[0]
            found[rows] = (values["markup"] - wanted)[..., 0]

        self._each(self._columns, chosen, evaluate)
        return found

    def compensating_shift(self, chosen: Mask) -> Array:
        """The margins that would make these prices an equilibrium, less the actual ones."""
        found = np.zeros(len(self.state.table))

        def evaluate(values: Values, rows: Indices) -> None:
            found[rows] = (self._graph.solved_margins(values) - values["markup"])[..., 0]

        self._each(self._columns, chosen, evaluate)
        return found

    @property
    def _with_third(self) -> dict[str, Array]:
        return self._columns | self.state.response(self.state.price, 3)

    def _in_prices(self, values: Values) -> Array:
        """T × J × J, at given costs."""
        slopes = {name: values[slope] for name, slope in _SLOPES.items() if values[slope].any()}
        slopes["price"] = np.ones(values["delta"].shape)
        rule = Differentiated(self._graph, self._graph.rule_margins(), values)
        moved = rule.slopes({name: Seed(slope, by_row=True) for name, slope in slopes.items()})
        return np.eye(moved.shape[1]) * values["kept"] - moved

    def jacobians(self, one: Batch) -> tuple[Array, Array]:
        """For one market: in the prices, and in the margins."""
        values = self.state.market(one, self._with_third, owned=True)
        rule = Differentiated(self._graph, self._graph.rule_margins(), values)
        own = rule.slopes({"markup": Seed(np.ones((one.products, 1)), by_row=True)})
        return self._in_prices(values)[0], np.eye(one.products) - own[0]

    def in_prices(self, chosen: Mask) -> dict[int, Jacobian]:
        """By each chosen market's place, the Jacobian at given costs."""
        found: dict[int, Jacobian] = {}

        def keep(values: Values, rows: Indices) -> None:
            found.update(zip(self._place(rows), self._in_prices(values), strict=True))

        self._each(self._with_third, chosen, keep)
        return found

    def newton_step(self, gaps: Array, chosen: Mask) -> Array:
        step = np.zeros(len(gaps))

        def solve(values: Values, rows: Indices) -> None:
            step[rows] = -(inverse(self._in_prices(values)) @ gaps[rows][..., None])[..., 0]

        self._each(self._with_third, chosen, solve)
        return step

    def _saddle_rows(self, values: Values, rows: Indices, moved: Array) -> Mask:
        graph = self._graph
        found = np.zeros(rows.shape, dtype=bool)
        for name, players in self.state.owners.players.items():
            if (node := graph.players_hessian(name)) is not None:
                hessians, sales = graph.run(values | {"moved": moved}, node, graph.quantities())
                found |= concavity.saddle_rows(hessians, sales[..., 0], players[rows])
        return found

    def saddle_rows(self, chosen: Mask) -> Mask:
        """The rows of the players whose objective is not concave."""
        found = np.zeros(len(self.state.table), dtype=bool)

        def check(values: Values, rows: Indices) -> None:
            found[rows] = self._saddle_rows(values, rows, self._in_prices(values))

        if self._graph.players_hessian("firms") is not None:
            self._each(self._with_third, chosen, check)
        return found

    def saddle_rows_in(self, one: Batch, moved: Array) -> Mask:
        """For one market, given the Jacobian in its prices."""
        values = self.state.market(one, self._columns, True)
        return self._saddle_rows(values, np.r_[one.rows][None], moved[None])[0]


class RuleConditions(ByMarket):
    """The gaps at any prices, as continuation needs them."""

    def _at(self, prices: Array, shift: Array | float = 0.0) -> Gaps:
        pricing = replace(self._pricing, costs=self._pricing.costs - shift)
        return Gaps(self._start.at_prices(prices), pricing, self._runtime)

    def pull(self, prices: Array, chosen: Mask) -> Array:
        return -self._at(prices).values(chosen)

    def compensating_shift(self, prices: Array, chosen: Mask) -> Array:
        return self._at(prices).compensating_shift(chosen)

    def residual(self, prices: Array, shift: Array | float, chosen: Mask) -> Array:
        return self._at(prices, shift).values(chosen)

    def jacobians(
        self, prices: Array, shift: Array | float, chosen: Mask
    ) -> Callable[[Mask], dict[int, Jacobian]]:
        return self._at(prices, shift).in_prices

    def in_money(self) -> Array:
        return np.ones(len(self._start.table))

    def is_met(self, prices: Array, chosen: Mask) -> Mask:
        return self.largest(self.pull(prices, chosen)) <= ACCEPT * self.largest(prices)

    def saddle_rows(self, prices: Array, chosen: Mask) -> Mask:
        return self._at(prices).saddle_rows(chosen)


class _Search:
    """Keeps each market's best prices so far."""

    def __init__(self, start: DemandState, pricing: Pricing, runtime: Runtime, free: Mask) -> None:
        self._start, self._pricing, self._runtime = start, pricing, runtime
        self._rows, self._free = Gaps(start, pricing, runtime), free
        self.prices, self.gaps = start.prices, self._rows.values(free)

    def at(self, prices: Array) -> Gaps:
        return Gaps(self._start.at_prices(prices), self._pricing, self._runtime)

    @property
    def errors(self) -> Array:
        size = np.maximum(self._rows.largest(self.prices), 1e-300)
        return self._rows.largest(self.gaps) / size

    def _lengths(self, gaps: Array) -> Array:
        return np.nan_to_num(np.add.reduceat(gaps**2, self._rows.firsts), nan=np.inf)

    def _tried(self, prices: Array, step: Array, chosen: Mask) -> tuple[Array, Array, Mask]:
        """The prices after a step, their gaps, and the markets where they are the best so far."""
        step = np.where(chosen.repeat(self._rows.sizes) & np.isfinite(step), step, 0.0)
        if not self._start.setting.is_affine:
            step = np.where(prices > 0, np.maximum(step, -0.75 * prices), step)
        gaps = np.full(len(step), np.nan)
        for _ in range(_HALVINGS):
            try:
                gaps = self.at(prices + step).values(chosen)
                break
            except InputError:  # outside the domain of a term in the price
                step /= 2
        better = chosen & (self._lengths(gaps) < self._lengths(self.gaps))
        rows = better.repeat(self._rows.sizes)
        self.prices = np.where(rows, prices + step, self.prices)
        self.gaps = np.where(rows, gaps, self.gaps)
        return prices + step, gaps, better

    def damped(self) -> None:
        """Half way to the rule's margins, accelerated. A market that strays is left to Newton."""
        anderson, open_ = Anderson(self._rows.sizes), self._free & (self.errors > _STOP)
        prices, gaps = self.prices, self.gaps
        for _ in range(_DAMPED_STEPS):
            if not open_.any():
                return
            step = np.nan_to_num(-gaps * (1 + self._pricing.ad_valorem) / 2)
            prices, gaps, _ = self._tried(prices, anderson.move(prices, step, open_), open_)
            open_ &= (self.errors > _STOP) & (self._lengths(gaps) < 1e4 * self._lengths(self.gaps))
            rows = open_.repeat(self._rows.sizes)
            prices, gaps = np.where(rows, prices, self.prices), np.where(rows, gaps, 0.0)

    def again(self, prices: Array, chosen: Mask) -> None:
        """Go on in some markets only, from other prices."""
        self._free = chosen
        self.gaps = np.where(chosen.repeat(self._rows.sizes), np.inf, self.gaps)
        self._tried(self.prices, prices - self.prices, chosen)

    def newton(self, ceiling: float) -> None:
        open_ = self._free.copy()
        for _ in range(_NEWTON_STEPS):
            open_ &= (self.errors > 10 * _STOP) & (self._rows.largest(self.prices) < ceiling)
            if not open_.any():
                return
            step = self.at(self.prices).newton_step(self.gaps, open_)
            failing = open_.copy()
            for count in range(_HALVINGS):
                if (failing := failing & ~self._tried(self.prices, step, failing)[2]).any():
                    step /= 2
                if not (failing & ((self.errors > ACCEPT) | (count == 0))).any():
                    break
            open_ &= ~failing


def _free_markets(start: DemandState, pricing: Pricing, rows: ByMarket) -> Mask:
    free = rows.largest(~pricing.fixed * 1.0) > 0
    if (mixed := free & (rows.largest(pricing.fixed * 1.0) > 0)).any():
        names = listed(start.markets.ids.labels[start.setting.sequence[mixed]])
        raise InputError(
            f"Under {start.markets.conduct}, `fixed_prices` must hold for all of a market's "
            f"products or for none, unlike in market {names}."
        )
    return free


def iterated_by_rule(start: DemandState, pricing: Pricing, runtime: Runtime) -> tuple[Array, Mask]:
    """The prices of the damped iteration alone, and the markets where they meet the conditions."""
    free = _free_markets(start, pricing, ByMarket(start, pricing, runtime))
    search = _Search(start, pricing, runtime, free)
    search.damped()
    return search.prices, search.errors <= 10 * _STOP


def solved_by_rule(start: DemandState, pricing: Pricing, runtime: Runtime, ceiling: float) -> End:
    """Any equilibrium, from these prices or from higher ones."""
    rows = ByMarket(start, pricing, runtime)
    free = _free_markets(start, pricing, rows)
    search = _Search(start, pricing, runtime, free)
    unchanged = search.errors < ACCEPT
    lost, unmet, saddles, restarted = np.zeros((4, len(free)), dtype=bool)
    chosen, room = ~unchanged, np.abs(pricing.margins(start.prices))
    for rise in _RESTARTS:
        if rise:
            restarted |= chosen
            search.again(start.prices + rise * room, chosen)
        search.damped()
        search.newton(ceiling)
        lost, unmet = free & (rows.largest(search.prices) >= ceiling), ~(search.errors < ACCEPT)
        saddles = (
            rows.largest(search.at(search.prices).saddle_rows(chosen & ~lost & ~unmet) * 1.0) > 0
        )
        if not (chosen := lost | unmet | saddles).any():
            break
    return End(search.prices, unchanged, lost, unmet, saddles, restarted)
