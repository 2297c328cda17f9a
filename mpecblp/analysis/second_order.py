"""Whether prices that meet the first-order conditions are a maximum of each firm's profit."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from mpecblp.analysis import concavity
from mpecblp.analysis.by_rule import Gaps, RuleConditions
from mpecblp.analysis.conditions import Conditions, Pricing
from mpecblp.analysis.homotopy import PricingEquations
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Batch
from mpecblp.economics.demand import InPrices
from mpecblp.errors import listed, warn
from mpecblp.runtime import Runtime

NO_MAXIMUM = "The observed prices are not a maximum of profit"
_Jacobians = Callable[[Batch], tuple[Array, Array]]
_RULE_BUDGET = 2e8  # Σ J⁴ over the markets, beyond which only a counterfactual checks a rule
_OBSERVED: WeakKeyDictionary[DemandState, Mask] = WeakKeyDictionary()


def equations_of(state: DemandState, pricing: Pricing, runtime: Runtime) -> PricingEquations:
    return (RuleConditions if state.setting.by_rule else Conditions)(state, pricing, runtime)


def _bertrand_jacobians(state: DemandState, pricing: Pricing) -> _Jacobians:
    columns = state.price_response | state.response(state.price, 2)
    columns |= {"markup": pricing.margins(state.prices), "kept": pricing.kept}
    graph = state.graph
    of = InPrices(curved=True, taxed=bool(pricing.ad_valorem.any()))

    def jacobians(one: Batch) -> tuple[Array, Array]:
        values = state.market(one, columns, owned=True)
        by_price, by_margin = graph.run(values, *map(graph.pricing_jacobian, (of, None)))
        return by_price[0], by_margin[0]

    return jacobians


def pricing_jacobians(state: DemandState, pricing: Pricing) -> _Jacobians:
    """For one market: the conditions' Jacobians in prices, with costs moving, and in margins."""
    if state.setting.by_rule:
        held: _Jacobians = Gaps(state, pricing, Runtime()).jacobians
    else:
        held = _bertrand_jacobians(state, pricing)
    if pricing.scale is None:
        return held
    slopes = pricing.scale.slopes(pricing.costs)
    sales = state.derivatives(state.price)

    def jacobians(one: Batch) -> tuple[Array, Array]:
        by_price, by_margin = held(one)
        return by_price - by_margin @ (slopes[one.rows, None] * sales(one)), by_margin

    return jacobians


def saddle_rows(state: DemandState, pricing: Pricing, chosen: Mask) -> Mask:
    """By row of the `chosen` markets, whether its seller's profit is not concave in own prices.

    `pricing` has the costs at the state's sales.
    """
    chosen = chosen & (state.markets.totals(~pricing.fixed * 1.0) > 0)
    with state.setting.running(state.threads) as runtime, np.errstate(all="ignore"):
        equations = equations_of(state, pricing, runtime)
        found = equations.saddle_rows(state.prices, chosen[state.setting.sequence])
    if pricing.scale is None:
        return found
    # Falling marginal costs may undo concavity, and rising ones may restore it.
    doubtful = found | (pricing.scale.slopes(pricing.costs) < 0)
    doubtful &= chosen[state.markets.ids.codes]
    jacobians = pricing_jacobians(state, pricing)
    players = np.where(pricing.fixed, -1, state.owners.local)
    gaps = Gaps(state, pricing, Runtime()) if state.setting.by_rule else None
    for one in state.markets.singles():
        if not doubtful[one.rows].any():
            continue
        moved = jacobians(one)[0]
        if gaps is not None:
            found[one.rows] = gaps.saddle_rows_in(one, moved)
        else:
            sales = state.quantities[None, one.rows]
            found[one.rows] = concavity.saddle_rows(moved[None], sales, players[None, one.rows])[0]
    return found


def observed_saddles(state: DemandState, chosen: Mask | None = None) -> Mask:
    """The same at the observed prices and the costs that they imply. By default in all markets."""
    chosen = np.ones(len(state.markets), dtype=bool) if chosen is None else chosen
    if state in _OBSERVED:
        return _OBSERVED[state] & chosen[state.markets.ids.codes]
    pricing = Pricing.observed(state)
    if _is_always_concave(state, pricing):
        return np.zeros(len(state.table), dtype=bool)
    found = saddle_rows(state, pricing, chosen)
    if chosen.all():
        _OBSERVED[state] = found
    return found


def _is_always_concave(state: DemandState, pricing: Pricing) -> bool:
    """Without random tastes, a Bertrand firm's profit is concave in its shares."""
    design = state.design
    if design.is_random or pricing.scale is not None or not state.setting.is_common:
        return False
    rho = state.params[design.rho]
    is_plain = len(design.choice.levels) < 2 and not state.view.economy.availability
    return is_plain and design.choice.domain.contains(rho) and bool((state.margins > 0).all())


def is_affordable(state: DemandState) -> bool:
    """Whether the check is cheap beside the margins. Under a rule it takes J⁴ time."""
    if not state.setting.by_rule or state in _OBSERVED:
        return True
    batches = state.markets.batches
    return sum(len(batch.markets) * float(batch.products) ** 4 for batch in batches) <= _RULE_BUDGET


def described(state: DemandState, saddles: Mask, chosen: Mask | None = None) -> str:
    """How many firms of the `chosen` markets are at no maximum, and where."""
    markets = state.markets
    sellers = Ids.crossed([markets.ids, state.owners.firms]).codes
    failing = len(np.unique(sellers[saddles]))
    count = len(np.unique(sellers if chosen is None else sellers[chosen[markets.ids.codes]]))
    names = listed(markets.ids.labels[np.unique(markets.ids.codes[saddles])])
    return (
        f"{NO_MAXIMUM} for {failing:,} of {count:,} firms, counted by market: at the implied "
        f"costs, the second-order condition of {markets.conduct} fails in market {names}."
    )


def warn_of_saddles(state: DemandState) -> None:
    """On the observed state: say if the costs that it implies contradict the conduct."""
    if is_affordable(state) and (saddles := observed_saddles(state)).any():
        cure = state.cure(state.markets.totals(saddles * 1.0) > 0)
        warn(f"{described(state, saddles)} Costs and markups there are not credible. {cure}")
