"""Prices, shares of sales, margins and concentration, before and after a change."""

import numpy as np

from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.data.groups import Groups

Columns = dict[str, Array]  # not yet a frame, which would cost a draw more than its sums
_WHEN = ("before", "after")


def _with_change(name: str, before: Array, after: Array) -> Columns:
    return {f"{name}_before": before, f"{name}_after": after, f"{name}_change": after - before}


def margins(groups: Groups, rows: Columns) -> Columns:
    """The Lerner index of each group's sales together. `rows` are weighted by market size."""
    if "earned_before" not in rows:
        return {}
    with np.errstate(invalid="ignore"):
        each = (groups.total(rows[f"earned_{x}"]) / groups.total(rows[f"spent_{x}"]) for x in _WHEN)
        return _with_change("margin", *each)


def positions(groups: Groups, rows: Columns, sized: Columns) -> Columns:
    """The plain mean of the prices that remain, and each group's part of all sales."""
    found = {}
    if "price_before" in rows:
        stays = ~np.isnan(rows["price_before"] + rows["price_after"])
        found = {
            f"price_{x}": groups.mean(np.where(stays, rows[f"price_{x}"], np.nan)) for x in _WHEN
        }
    parts = (groups.total(sized[f"share_{x}"]) / sized[f"share_{x}"].sum() for x in _WHEN)
    return found | _with_change("sales_share", *parts) | margins(groups, sized)


def concentration(scenario: Scenario, old: DemandState, new: DemandState) -> Columns:
    """By observed market. `hhi_delta` is the change that new owners make at the observed shares."""
    if old.design.products.firm is None:
        return {}
    before, origin = old.concentration(old.markets.firms("This"), old.shares), scenario.origin
    owners = new.markets.firms("This")
    after, at_once = np.full((2, len(before)), np.nan)
    after[scenario.market_codes] = new.concentration(owners, new.shares)
    found = _with_change("hhi", before, after)
    if (origin >= 0).all() and len(origin) == np.isin(
        old.markets.ids.codes, scenario.market_codes
    ).sum():
        at_once[scenario.market_codes] = new.concentration(owners, old.shares[origin])
        found["hhi_delta"] = at_once - before
    return found
