"""The hypothetical monopolist test."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mpecblp.analysis.branch import follow
from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.equilibrium import Origin, warn_if_local
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.data.ids import Ids
from mpecblp.errors import warn
from mpecblp.spec.conduct import Conduct


def _best_prices(state: DemandState, pricing: Pricing, chosen: Mask) -> Array:
    """Of one owner of the chosen rows, with all other prices held. NaN where it has no best."""
    owners = Ids(chosen.astype(np.intp), pd.Index(["others", "monopolist"]))
    markets = state.markets.with_conduct(Conduct()).with_firms(owners)
    start = state.within(state.setting.under(markets, None))
    must_be_maximum = np.ones(len(markets), dtype=bool)
    branch = follow(
        start,
        replace(pricing, fixed=~chosen),
        Origin(state, np.arange(len(chosen))),
        must_be_maximum,
    )
    if jumps := branch.jumps(start):
        warn(jumps)
    found = branch.solution
    if found.failed.any():
        cure = start.cure(found.failed)
        warn(f"The hypothetical monopolist has no best prices there. {found.failures()} {cure}")
    warn_if_local(start, found.state)
    return np.where(found.failed[markets.ids.codes], np.nan, found.state.prices)


def monopolist_test(state: DemandState, chosen: Mask, increase: float) -> pd.DataFrame:
    """By market that has some of the `chosen` rows."""
    markets, pricing, prices = state.markets, Pricing.observed(state), state.prices
    raised = state.at_prices(prices * (1 + increase * chosen))
    present = markets.totals(chosen * 1.0) > 0

    def total(values: Array) -> Array:
        return markets.totals(np.where(chosen, values, 0.0))[present]

    revenue, profit = total(prices * state.quantities), total(pricing.profits(state))
    margin = total(state.margins * state.quantities) / revenue
    gain = total(pricing.at(raised).profits(raised)) - profit
    with np.errstate(all="ignore"):
        columns = {
            "products": total(np.ones(len(prices))).astype(int),
            "margin": margin,
            "critical_loss": increase / (increase + margin),
            "actual_loss": 1 - total(prices * raised.quantities) / revenue,
            "profit_change_pct": 100 * gain / np.abs(profit),
            "profitable": gain > 0,
        }
    best = total(_best_prices(state, pricing, chosen) * state.quantities)
    index = markets.by_market(present * 1.0, "").index[present]
    return pd.DataFrame(columns | {"best_increase_pct": 100 * (best / revenue - 1)}, index)
