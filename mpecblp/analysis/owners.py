"""Who owns what after a change, and what becomes of the firms' weights on each other's profits."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpecblp.arrays import Indices
from mpecblp.data.ids import Ids, key
from mpecblp.data.markets import Markets
from mpecblp.data.value_labels import Spellings, labelled_groups
from mpecblp.errors import InputError, listed, nearest

Weights = dict[Any, dict[Any, float]]


def merged(markets: Markets, groups: Sequence[Sequence[Any]]) -> Ids:
    """The owners once each group is one firm. Groups that share a firm are one group."""
    owner = np.arange(len(ids := markets.firms("A merger")))
    for group in labelled_groups(groups, Spellings(markets.design.products.firm, markets.table)):
        for name in group:
            if key(name) not in ids.positions:
                raise InputError(
                    f"`merge` names the firm {name!r}, which has no product. "
                    f"{nearest(name, ids.labels)}"
                )
        members = owner[[ids.positions[key(name)] for name in group]]
        owner[np.isin(owner, members)] = members.min()
    return Ids(owner[ids.codes], ids.labels).take(slice(None))


def accounted_owners(old: Ids, new: Ids, origin: Indices) -> np.ndarray:
    """By new row: a product counts for the one who had it before, spelled as it was then."""
    old_labels = old.labels.to_numpy(object)
    known = old.find(new)
    spelled = np.where(known >= 0, old_labels[known], new.labels.to_numpy(object))
    return np.where(origin >= 0, old_labels[old.codes[origin]], spelled[new.codes])


class Succession:
    """`old` owns the observed rows; the new rows are `listed` under a firm, and have an `owner`."""

    def __init__(self, old: Ids, listed: Ids, owner: Ids, origin: Indices) -> None:
        stays, self._old = origin >= 0, old
        self._named = _owners_by_name(listed, listed.codes, owner, owner.codes)
        self._bought = _owners_by_name(old, old.codes[origin[stays]], owner, owner.codes[stays])

    def given(self, weights: Mapping[Any, Any]) -> Weights:
        """New weights, in which any of the firms that became one may stand for it."""
        found: Weights = {}
        for f, g, weight in _entries(weights):
            for a, b in itertools.product(self._standing_for(f), self._standing_for(g)):
                if a == b and key(f) != key(g):  # what was between two firms is now within one
                    continue
                if found.setdefault(a, {}).setdefault(b, weight) != weight:
                    raise InputError(
                        f"After the merger, `ownership` gives the weight of firm {f!r} on firm "
                        f"{g!r} as both {found[a][b]:g} and {weight:g}. Name a merged firm once, "
                        "by any of the names in `merge`."
                    )
        return found

    def _standing_for(self, firm: Any) -> set[str]:
        if key(firm) in self._named:
            return self._named[key(firm)]
        if key(firm) not in self._old.positions:
            hint = nearest(firm, self._named)
            raise InputError(f"`ownership` names the firm {firm!r}, which has no product. {hint}")
        buyers = self._bought.get(key(firm), set())
        return buyers if len(buyers) == 1 else set()  # it left, or was broken up

    def inherited(self, weights: Mapping[Any, Any]) -> Weights:
        """The observed weights, wherever all the firms behind two new owners agree on them."""
        old = {(key(f), key(g)): weight for f, g, weight in _entries(weights)}
        heirs: dict[str, set[str]] = defaultdict(set)
        behind: dict[str, set[str]] = defaultdict(set)
        for name, owners in [*self._named.items(), *self._bought.items()]:
            heirs[name] |= owners
            for owner in owners:
                behind[owner].add(name)
        found: Weights = {}
        for (f, g), weight in old.items():
            for a, b in itertools.product(heirs[f], heirs[g]):
                if a == b or f == g or not weight:
                    continue
                pairs = itertools.product(behind[a], behind[b])
                if any(old.get((x, y), 0) != weight for x, y in pairs if x != y):
                    raise InputError(
                        f"Firm {f} has a profit weight on firm {g}, and one of them buys or sells, "
                        "so say what the weights become: give `ownership`."
                    )
                found.setdefault(a, {})[b] = weight
        return found


def _entries(weights: Mapping[Any, Any]) -> Iterator[tuple[Any, Any, float]]:
    return ((f, g, weight) for f, row in weights.items() for g, weight in row.items())


def _owners_by_name(names: Ids, named: Indices, owners: Ids, owned: Indices) -> dict[str, set[str]]:
    """For each firm's name, the new owners of the rows that bear it."""
    firms, heirs, found = list(names.positions), list(owners.positions), defaultdict(set)
    for pair in np.unique(named * len(owners) + owned):
        found[firms[pair // len(owners)]].add(heirs[pair % len(owners)])
    return dict(found)


def heir(name: Any, old: Ids, new: Ids, origin: Indices) -> Any:
    """The name under which an integrated firm or retailer goes on in changed data."""
    if key(name) in new.positions or key(name) not in old.positions:
        return name
    own = (origin >= 0) & (old.codes[origin] == old.positions[key(name)])
    if len(heirs := new.labels[np.unique(new.codes[own])].tolist()) > 1:
        raise InputError(
            f"The integrated {name!r} is split among {listed(heirs)}, so say who is integrated "
            "afterwards: give `conduct`."
        )
    return heirs[0] if heirs else name
