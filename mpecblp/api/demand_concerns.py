"""Where the estimated demand contradicts the economics of the model."""

from collections.abc import Iterator

import numpy as np

from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.concern import Concern
from mpecblp.data.markets import Markets
from mpecblp.economics.moments import COST_FLOOR
from mpecblp.errors import InputError
from mpecblp.estimators.diagnostics import Diagnostics

MANY_AGENTS = 0.05  # of the weight
MANY_RISING = 0.01  # of the products
MANY_COSTS, MANY_UNMODELLED_COSTS = 0.05, 0.25  # with a supply side, and without


def of_demand(markets: Markets, params: Array, delta: Array) -> Iterator[Concern]:
    """Demand that slopes up, or that is too flat for the prices to cover any cost."""
    design = markets.design
    if not design.is_priced or (params[design.rho] >= design.choice.domain.wall).any():
        return
    state = DemandState(Setting(markets), params, delta)
    try:
        with np.errstate(all="ignore"):
            liking = state.liking_price()
            rising = state.own_elasticities() * state.prices > 0 if liking.any() else np.zeros(1)
            if liking.mean() > MANY_AGENTS or rising.mean() > MANY_RISING:
                yield Concern(
                    "rising_demand",
                    f"Demand slopes up for {liking.mean():.1%} of the agents and "
                    f"{rising.mean():.1%} of the products. {state.rising_demand()}",
                )
            if design.products.firm is not None and rising.mean() < 1:
                yield from _negative_costs(state)
    except InputError:  # the measure that needs this derivative says why it has none
        return


def _negative_costs(state: DemandState) -> Iterator[Concern]:
    if state.design.supply and (count := (state.margins < 0).sum()) and state.liking_price().any():
        yield Concern(
            "negative_markups",
            f"{count:,} implied markups are negative, through agents who like higher prices. They "
            f"give the objective poles, between which minima mean little. {state.rising_demand()}",
        )
    negative = (state.margins > state.prices) & (state.prices > 0)
    if negative.mean() > (MANY_COSTS if state.design.supply else MANY_UNMODELLED_COSTS):
        yield Concern(
            "negative_costs",
            f"{negative.sum():,} of {len(negative):,} implied marginal costs are negative: demand "
            f"is too inelastic for {state.markets.conduct}, so markups and mergers are not "
            "credible. "
            "Check the price's instruments, the market size and the owners.",
        )


def costs_at_floor(notes: Diagnostics) -> Iterator[Concern]:
    if count := notes.costs_at_floor:
        yield Concern(
            "negative_costs",
            f"{count:,} implied marginal costs are negative or below {COST_FLOOR:.1%} of the "
            "price. Their logarithm was extended by a quadratic, which pulls on the estimate. Try "
            'costs="linear".',
        )
