"""The markets that changed data lacks: which were emptied, and which were not asked for."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpecblp.arrays import Indices, Mask
from mpecblp.data.design import Design
from mpecblp.data.ids import key
from mpecblp.data.markets import Markets
from mpecblp.data.terms import Term, numeric_columns
from mpecblp.errors import InputError, nearest
from mpecblp.spec import checks
from mpecblp.spec.declarations import nest_columns, product_columns

_SEVERAL = 5  # fewer exits may be the extremes of some column by chance


@dataclass(frozen=True)
class Coverage:
    """Codes of observed markets."""

    kept: Indices
    emptied: Indices
    doubtful: Indices  # left out, though they may have been emptied
    skipped: Indices = field(default_factory=lambda: np.arange(0))  # for want of an equilibrium

    @property
    def counted(self) -> Indices:
        return np.union1d(self.kept, self.emptied)

    @staticmethod
    def inferred(markets: Markets, kept: Indices, origin: Indices) -> "Coverage":
        """A market was emptied if all that it sold was withdrawn from the kept markets too.

        If another market is missing without that reason, the user is choosing markets, and may
        have left out these as well.
        """
        codes, none = markets.ids.codes, np.zeros(0, dtype=np.intp)
        inside, stays = np.isin(codes, kept), np.isin(np.arange(len(codes)), origin)
        if inside.all() or stays[inside].all() or not stays.any():
            return Coverage(kept, none, none)
        withdrawn = np.any([*_withdrawals(markets, inside & ~stays, stays), inside], axis=0)
        explained = np.setdiff1d(codes[~inside], codes[~withdrawn])
        if withdrawn.all():
            return Coverage(kept, explained, none)
        return Coverage(kept, none, explained)

    def also(self, emptied: Indices) -> "Coverage":
        """With more markets that are known to be emptied."""
        doubtful = np.setdiff1d(self.doubtful, emptied)
        return Coverage(self.kept, np.union1d(self.emptied, emptied), doubtful)

    def without(self, skipped: Indices) -> "Coverage":
        return replace(self, kept=self.kept[~np.isin(self.kept, skipped)], skipped=skipped)

    def told(self, markets: Markets, emptied: Any) -> "Coverage":
        """The same kept markets, with the emptied ones as the user names them."""
        if isinstance(emptied, str) or not np.iterable(emptied):
            raise checks.wrong("emptied", "a list of markets", emptied)
        codes, ids = [], markets.ids
        for name in emptied:
            if (code := ids.positions.get(key(name))) is None:
                raise InputError(f"There is no market {name!r}. {nearest(name, ids.labels)}")
            if code in self.kept or code in self.skipped:
                raise InputError(f"`emptied` names market {name!r}, which still has products.")
            codes.append(code)
        return replace(self, emptied=np.unique(np.array(codes, np.intp)), doubtful=self.kept[:0])


def all_terms(design: Design) -> list[Term]:
    """The terms of mean utility, of costs, and of the random coefficients and nests."""
    return design.linear + design.costs + [direction.term for direction in design.directions]


def _withdrawals(markets: Markets, gone: Mask, stays: Mask) -> Iterator[Mask]:
    """The rows that each rule would withdraw, for rules that the kept markets bear out."""
    design, table = markets.design, markets.table
    terms = all_terms(design)
    categories = {
        *product_columns(design.products),
        design.products.firm,
        *nest_columns(design.demand),
    }
    categories |= {column for term in terms for column, _ in term.levels}
    categories |= {entry for entry in design.demand.absorb if table.has(entry)}
    groups = [(column,) for column in filter(None, categories)]
    for columns in filter(None, {*groups, product_columns(design.products)}):
        codes = table.ids(*columns).codes  # of a product, firm or kind that is sold no more
        yield np.isin(codes, np.setdiff1d(codes[gone], codes[stays]))
    for numbers in numeric_columns(terms, table) if gone.sum() >= _SEVERAL else []:
        for values in (numbers, -numbers):  # a ban on whatever lies beyond a limit
            if (beyond := values > values[stays].max())[gone].all():
                yield beyond
