"""Where the estimated demand contradicts the economics of the model."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mpecblp.analysis import second_order
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState, percent
from mpecblp.arrays import Array, Mask
from mpecblp.concern import Concern, gravest_first
from mpecblp.data.markets import Markets
from mpecblp.economics.moments import COST_FLOOR
from mpecblp.errors import InputError
from mpecblp.estimators.diagnostics import Diagnostics

MANY_AGENTS = 0.05  # of the weight
MANY_RISING = 0.01  # of the products
MANY_COSTS, MANY_UNMODELLED_COSTS = 0.05, 0.25  # with a supply side, and without


def of_demand(markets: Markets, params: Array, delta: Array) -> Iterator[Concern]:
    """Demand that slopes up, is too flat to cover any cost, or makes the prices no maximum."""
    design = markets.design
    if not design.is_priced or (params[design.rho] >= design.choice.domain.wall).any():
        return
    state = DemandState(Setting(markets), params, delta)
    found: list[Concern] = []
    # The measure that needs a derivative says why it has none.
    with suppress(InputError), np.errstate(all="ignore"):
        rising = np.zeros(len(state.table), dtype=bool)
        if state.liking_matters().any():
            rising = state.own_elasticities() * state.prices > 0
        found += _rising_demand(state, rising)
        if design.products.firm is not None and not rising.all():
            found += _negative_margins(state)
            found += _no_maximum(state)
    yield from _without_repeats(found, state)


def _without_repeats(found: list[Concern], state: DemandState) -> Iterator[Concern]:
    """Those that come from agents who like higher prices share one account of them."""
    told = False
    for concern in gravest_first(found):
        if concern.kind == "negative_costs":
            yield concern
        elif concern.kind == "not_profit_maximum":
            among = state.markets.totals(second_order.observed_saddles(state) * 1.0) > 0
            told = bool(state.rising_demand(among))
            yield Concern(concern.kind, f"{concern} {state.cure(among)}")
        else:
            cure = state.sign_advice() if told else state.rising_demand()
            told = True
            yield Concern(concern.kind, f"{concern} {cure}")


def _rising_demand(state: DemandState, rising: Mask) -> Iterator[Concern]:
    liking = state.liking_price().mean()
    if liking > MANY_AGENTS or rising.mean() > MANY_RISING:
        products = f" and {percent(rising.mean())} of the products" if rising.any() else ""
        yield Concern(
            "rising_demand", f"Demand slopes up for {percent(liking)} of the agents{products}."
        )


def _no_maximum(state: DemandState) -> Iterator[Concern]:
    if (
        second_order.is_affordable(state)
        and (saddles := second_order.observed_saddles(state)).any()
    ):
        yield Concern(
            "not_profit_maximum",
            f"{second_order.described(state, saddles)} Costs, markups and counterfactuals there "
            "are not credible.",
        )


def _negative_margins(state: DemandState) -> Iterator[Concern]:
    below_cost = (state.margins < 0) & state.liking_matters()[state.markets.ids.codes]
    if state.design.supply and below_cost.any():
        yield Concern(
            "negative_markups",
            f"{below_cost.sum():,} implied markups are negative, through agents who like higher "
            "prices. They give the objective poles, between which minima mean little.",
        )
    negative = (state.margins > state.prices) & (state.prices > 0)
    if negative.mean() > (MANY_COSTS if state.design.supply else MANY_UNMODELLED_COSTS):
        yield Concern(
            "negative_costs",
            f"{negative.sum():,} of {len(negative):,} implied marginal costs are negative: demand "
            f"is too inelastic for {state.markets.conduct}, so markups and mergers are not "
            "credible. Check the price's instruments, the market size and the owners.",
        )


def costs_at_floor(notes: Diagnostics) -> Iterator[Concern]:
    if count := notes.costs_at_floor:
        yield Concern(
            "negative_costs",
            f"{count:,} implied marginal costs are negative or below {COST_FLOOR:.1%} of the "
            "price. Their logarithm was extended by a quadratic, which pulls on the estimate. Try "
            'costs="linear".',
        )
