"""The companies of both tiers that a change creates, and who is in each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecblp.analysis.owners import accounted_owners
from mpecblp.analysis.scenario import Scenario
from mpecblp.arrays import Indices, Mask
from mpecblp.data.ids import Ids, key
from mpecblp.data.ownership import retailers


@dataclass(frozen=True)
class Company:
    """Its members, named as in the summary's `by_firm` and `by_retailer`."""

    firms: list[Any]
    retailers: list[Any]


def new_companies(scenario: Scenario) -> Iterator[Company]:
    """Those that both make and sell, and whose members were not one company before."""
    before, after = scenario.conducts
    if not after.integrated:
        return
    old = scenario.problem.markets
    column = old.design.require_firm("Integration")
    tiers = before if before.retailer else after  # whose retailers the summary lists
    old_firms = old.table.ids(column)
    old_stores = retailers(old, tiers)
    makers, sellers = scenario.setting.owners.companies
    for code in np.intersect1d(makers, sellers):
        firms = _members(old_firms, scenario.table.ids(column), scenario.origin, makers == code)
        new_stores = retailers(scenario.markets, tiers)
        stores = _members(old_stores, new_stores, scenario.origin, sellers == code)
        if before.integrated:
            made_by, sold_by = scenario.observed_setting.owners.companies
            earlier = _earlier(firms, old_firms, made_by) | _earlier(stores, old_stores, sold_by)
            if len(earlier) == 1 and None not in earlier:
                continue
        if firms and stores:
            yield Company(firms, stores)


def _members(old: Ids, new: Ids, origin: Indices, is_inside: Mask) -> list[Any]:
    """The owners who are in a company under their own name, or with all their products."""
    owners = accounted_owners(old, new, origin)
    inside = set(owners[is_inside])
    outside = set(owners[~is_inside])
    names = set(map(key, new.take(np.flatnonzero(is_inside)).labels))
    names -= set(map(key, new.take(np.flatnonzero(~is_inside)).labels))
    return sorted((x for x in inside if x not in outside or key(x) in names), key=key)


def _earlier(members: list[Any], old: Ids, companies: Indices) -> set[int | None]:
    """The observed companies of some members, and None for one that is new."""
    by_code = dict(zip(old.codes.tolist(), companies.tolist(), strict=True))
    return {by_code.get(old.positions.get(key(name), -1)) for name in members}
