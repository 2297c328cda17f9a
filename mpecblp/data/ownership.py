"""Whose profits each price is set to maximise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data import games
from mpecblp.data.ids import Ids, key
from mpecblp.data.markets import Batch, Markets
from mpecblp.data.value_labels import Spellings, labelled_conduct, labelled_weights
from mpecblp.economics.rules import MarginRule
from mpecblp.errors import InputError, nearest
from mpecblp.memory import require_memory
from mpecblp.spec.conduct import Conduct

_SQUARES = 400  # J × J arrays that the derivatives of a rule may hold at once


def _one(markets: Markets, name: str) -> Ids:
    return Ids(np.zeros(len(markets.table), dtype=np.intp), pd.Index([name]))


def retailers(markets: Markets, conduct: Conduct) -> Ids:
    column = conduct.retailer
    return markets.table.ids(column) if isinstance(column, str) else _one(markets, "retailer")


def integrated_pairs(conduct: Conduct, *worlds: Markets) -> list[Any]:
    """Each firm and retailer that are one company, under the labels that they have in these."""
    firm = worlds[0].design.products.firm
    entries = labelled_conduct(conduct, firm, *(each.table for each in worlds)).integrated
    return [(entry, "retailer") if conduct.retailer is True else entry for entry in entries]


def is_same_conduct(conduct: Conduct, markets: Markets) -> bool:
    """Whether it is that of these markets, however the integrated pairs are written."""
    own = markets.conduct
    if replace(conduct, integrated=()) != replace(own, integrated=()):
        return False
    pairs = [set(map(key, integrated_pairs(each, markets))) for each in (conduct, own)]
    return pairs[0] == pairs[1]


def check_integrated(conduct: Conduct, *worlds: Markets) -> None:
    """Each name must have products in one of these."""
    for pair in integrated_pairs(conduct, *worlds):
        firms = [each.table.ids(each.design.require_firm("Integration")) for each in worlds]
        stores = [retailers(each, conduct) for each in worlds]
        for name, role, known in zip(pair, ("firm", "retailer"), (firms, stores), strict=True):
            if not any(key(name) in ids.positions for ids in known):
                raise InputError(
                    f"The {role} {name!r} is to be integrated, but has no product. "
                    f"{nearest(name, known[0].labels)}"
                )


class Ownership:
    """The J × J matrix O of profit weights, held as two J × F factors for a market's F firms.

    `players` has, for "firms" and any "retailers", the one who sets each row's price. With two
    tiers, `companies` has the one that makes each row and the one that sells it, in one numbering.
    """

    def __init__(self, markets: Markets, purpose: str, weights: Mapping[Any, Any] | None) -> None:
        conduct = markets.conduct
        is_one = conduct.kind in ("monopoly", "competitive")
        self.firms = _one(markets, "all") if is_one else markets.firms(purpose)
        self.local = markets.within_market(self.firms)
        self.players = {"firms": self.local}
        _require_members(markets, self.local)
        self._weights = None
        if weights and not is_one:
            spellings = Spellings(markets.design.products.firm, markets.table)
            self._weights = self._matrix(labelled_weights(weights, spellings))
        given = games.settings(conduct).items()
        self._settings = {k: np.array([[x]]) for k, x in given if not isinstance(x, str)}
        if isinstance(games.game(conduct), MarginRule):
            self._settings["money"] = np.array([[markets.money]])
            size = max(batch.products for batch in markets.batches)
            subject = f"In a market of {size:,} products, {conduct}"
            dense = conduct.retailer or not is_one
            require_memory(_SQUARES * size**2 * bool(dense), subject, "Use smaller markets.")
        if conduct.retailer:
            self.companies = self._integrated(markets, conduct)
            stores = Ids(self.companies[1], pd.RangeIndex(self.companies[1].max() + 1))
            self.players = {"firms": self.companies[0], "retailers": markets.within_market(stores)}

    def _matrix(self, weights: Mapping[Any, Any]) -> Array:
        subject = f"`ownership` among {len(self.firms):,} firms"
        require_memory(len(self.firms) ** 2, subject, "Use fewer firms or markets.")
        found = np.eye(len(self.firms))
        for setter, row in weights.items():
            for other, weight in row.items():
                found[self._code(setter), self._code(other)] = weight
        if (np.diag(found) != 1).any():
            raise InputError("In `ownership`, each firm's weight on its own profit must be 1.")
        return found

    def _code(self, firm: Any) -> int:
        if key(firm) not in self.firms.positions:
            hint = nearest(firm, self.firms.labels)
            raise InputError(f"`ownership` names the firm {firm!r}, which has no product. {hint}")
        return self.firms.positions[key(firm)]

    def _integrated(self, markets: Markets, conduct: Conduct) -> tuple[Indices, Indices]:
        stores, count = retailers(markets, conduct), len(self.firms)
        company = np.arange(count + len(stores))
        for firm, store in integrated_pairs(conduct, markets):
            named = markets.table.ids(markets.design.require_firm("Integration"))
            rows = named.codes == named.positions.get(key(firm), -1)
            if rows.any() and key(store) in stores.positions:
                both = np.append(self.firms.codes[rows], count + stores.positions[key(store)])
                company[np.isin(company, company[both])] = company[both].min()
        if len(np.unique(company[:count])) < count:  # through a retailer, some firms are one
            apart = np.eye(count) if self._weights is None else self._weights
            self._weights = np.where(company[:count, None] == company[:count], 1.0, apart)
        return company[self.firms.codes], company[count + stores.codes]

    def inputs(self, batch: Batch) -> dict[str, Array]:
        """O = profit_weights · firms′, and all else that the conduct needs."""
        member, present = _members(batch, self.local, self.firms.codes)
        found = {"firms": member, "profit_weights": member, **self._settings}
        if self._weights is not None:
            codes = self.firms.codes[batch.rows].reshape(-1, batch.products, 1)
            found["profit_weights"] = self._weights[codes, present.clip(0)]
        if "retailers" in self.players:
            makers, sellers = self.companies
            found["retailers"], present = _members(batch, self.players["retailers"], sellers)
            owned = makers[batch.rows].reshape(-1, batch.products, 1) == present
            found["owned_retailers"] = owned.astype(float)
        return found


def _require_members(markets: Markets, local: Indices) -> None:
    """Each batch has an indicator for each of its rows and each firm of a market."""
    sizes = (local[batch.rows].size * (local[batch.rows].max() + 1) for batch in markets.batches)
    subject = f"Pricing by up to {local.max() + 1:,} firms in a market"
    require_memory(float(sum(sizes)), subject, "Use smaller or fewer markets.")


def _members(batch: Batch, local: Indices, codes: Indices) -> tuple[Array, Indices]:
    """Indicators of each product's group, T × J × G, and each group's code or −1, T × 1 × G."""
    local, codes = (x[batch.rows].reshape(-1, batch.products) for x in (local, codes))
    present = np.full((len(local), local.max() + 1), -1)
    np.put_along_axis(present, local, codes, axis=1)
    return (local[..., None] == np.arange(local.max() + 1)).astype(float), present[:, None]
