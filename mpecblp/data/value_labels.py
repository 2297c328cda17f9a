"""Firms and retailers that are named by the codes behind Stata's value labels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpecblp.data.ids import key
from mpecblp.data.table import Table
from mpecblp.errors import InputError
from mpecblp.spec.conduct import Conduct


class Spellings:
    """The label that a name stands for in one column of some tables. A label comes before a code.

    A name that is neither stays as it is, for the caller to refuse.
    """

    def __init__(self, column: str | bool | None, *tables: Table) -> None:
        self._known: set[str] = set()
        self._by_code: dict[str, Any] = {}
        for table in tables:
            if isinstance(column, str) and table.has(column):
                self._known.update(table.ids_with_gaps(column).positions)
                self._by_code = _labels_by_code(table, column) | self._by_code

    def __call__(self, name: Any) -> Any:
        return name if key(name) in self._known else self._by_code.get(key(name), name)


def _labels_by_code(table: Table, column: str) -> dict[str, Any]:
    ids = table.ids_with_gaps(column)
    if ids.labels.dtype.kind in "iuf":
        return {}
    present, firsts = np.unique(ids.codes, return_index=True)
    try:
        codes = table.numbers_with_gaps(column)[firsts[present >= 0]]
    except InputError:  # plain words
        return {}
    names = [key(code) for code in codes]
    counts = Counter(names)  # 7 is neither of the ids 07 and 007
    return {name: label for name, label in zip(names, ids.labels, strict=True) if counts[name] == 1}


def labelled_groups(groups: Sequence[Sequence[Any]], firms: Spellings) -> list[list[Any]]:
    return [[firms(name) for name in group] for group in groups]


def labelled_weights(weights: Mapping[Any, Any], firms: Spellings) -> dict[Any, dict[Any, float]]:
    found: dict[Any, dict[Any, float]] = {}
    for setter, row in weights.items():
        own = found.setdefault(firms(setter), {})
        for other, weight in row.items():
            if own.setdefault(firms(other), weight) != weight:
                raise InputError(
                    f"`ownership` gives two weights of firm {firms(setter)!r} on firm "
                    f"{firms(other)!r}, by code and by label. Give one."
                )
    return found


def labelled_conduct(conduct: Conduct, firm_column: str | None, *tables: Table) -> Conduct:
    if not conduct.integrated:
        return conduct
    firms = Spellings(firm_column, *tables)
    if conduct.retailer is True:
        return replace(conduct, integrated=[firms(name) for name in conduct.integrated])
    stores = Spellings(conduct.retailer, *tables)
    pairs: Sequence[Any] = conduct.integrated
    return replace(conduct, integrated=[(firms(firm), stores(store)) for firm, store in pairs])
