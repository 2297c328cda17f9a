"""A survey's own records: one row for each respondent."""

from __future__ import annotations

import functools
import operator
from functools import cached_property

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.conditions import Column, Evaluation
from mpecblp.data.ids import Ids, key
from mpecblp.data.markets import Markets
from mpecblp.data.survey.frame import Frame
from mpecblp.data.survey.values import AGENT, ONE, SECOND, Value
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed, nearest, warn
from mpecblp.spec.declarations import product_columns
from mpecblp.spec.survey import Survey


def choice_column(survey: Survey, markets: Markets) -> str:
    product = markets.design.products.product
    return survey.choice or (product if isinstance(product, str) else "product")


def refuse_several_columns(markets: Markets) -> None:
    if len(columns := product_columns(markets.design.products)) > 1:
        raise InputError(
            "A survey's records name a product in one column, and `product` has "
            f"{listed(columns)}. Give the products one column of ids."
        )


class Records:
    """Those whom the frame can sample. A choice is a row of the products, or −1 for none."""

    def __init__(self, frame: Frame, table: Table) -> None:
        self._frame, self._survey, self._markets = frame, frame.survey, frame.markets
        self.table, self._chosen = table, dict[bool, Indices | None]()
        if all(map(table.has, product_columns(frame.markets.design.products))):
            refuse_several_columns(frame.markets)
        self.market = self._market_codes()
        kept = self.market >= 0
        self._keep(
            kept & frame.sampled[self.market], "are in markets that the model or `markets` lacks"
        )
        self._keep(self.values(frame.condition) != 0, f"do not meet {frame.survey.where!r}")
        self._check_second()

    def __len__(self) -> int:
        return len(self.table)

    def _market_codes(self) -> Indices:
        columns = self._markets.design.products.market
        if self._frame.sampled.sum() == 1 and not any(map(self.table.has, columns)):
            return np.full(len(self.table), self._frame.sampled.argmax())
        ids = self.table.ids(*columns)
        return self._markets.ids.find(ids)[ids.codes]

    def _keep(self, kept: Mask, cause: str) -> None:
        if not kept.any():
            raise InputError(f"all its records {cause}.")
        if not kept.all():
            warn(
                f"{(~kept).sum():,} of the {len(kept):,} records of the survey "
                f"{self._survey.name!r} {cause}, and are not used: {self.table.where(~kept)}."
            )
            self.table, self.market, self._chosen = self.table.take(kept), self.market[kept], {}

    @cached_property
    def _products(self) -> Ids:
        refuse_several_columns(self._markets)
        table = self._markets.table
        product = product_columns(self._markets.design.products)
        return table.ids(*product) if product else Ids.of(pd.Series(table.index.to_flat_index()))

    def chosen(self, second: bool) -> Indices | None:
        """None if the records have no column of that choice."""
        column = self._survey.second if second else choice_column(self._survey, self._markets)
        if second not in self._chosen:
            given = self.table.has(column) or (not second and self._survey.choice)
            self._chosen[second] = self._rows(column) if given else None
        return self._chosen[second]

    def _rows(self, column: str) -> Indices:
        ids, products = self.table.ids_with_gaps(column), self._products
        outside = ids.positions.get(key(self._survey.outside), -1)
        none = (ids.codes < 0) | (ids.codes == outside)
        if (blank := ids.codes < 0).any() and (none & ~blank).any():
            raise InputError(
                f"{column!r} holds {self._survey.outside!r} for the outside good, but is empty in "
                f"{self.table.where(blank)} of {self.table.name}. If those gave no answer, take "
                "them out or put them in a survey of their own; otherwise fill the label in."
            )
        if outside >= 0 and key(self._survey.outside) in products.positions:
            raise InputError(f"`outside` is {self._survey.outside!r}, which is also a product.")
        codes = np.append(products.find(ids), -1)[ids.codes]
        known = pd.Index(self._markets.ids.codes * (len(products) + 1) + products.codes)
        if not known.is_unique:
            raise InputError("its records name products, so give Products(product=...).")
        rows = np.asarray(known.get_indexer(self.market * (len(products) + 1) + codes), np.intp)
        if (unknown := ~none & (rows < 0)).any():
            label = ids.labels[ids.codes[unknown][0]]
            dropped = "It may have been left out by `where` or for a missing value. "
            roles = self._markets.design.products
            raise InputError(
                f"{column!r} names a product that its market lacks in {self.table.where(unknown)} "
                f"of {self.table.name}, such as {label!r}. If that means buying nothing, give it "
                f"as `outside`. {dropped * bool(roles.where or roles.missing == 'drop')}"
                + nearest(label, products.labels)
            )
        return np.where(none, -1, rows)

    def _check_second(self) -> None:
        first, second = self.chosen(False), self.chosen(True)
        if first is None or second is None:
            return
        groups = self._frame.groups
        groups = np.append(np.arange(len(self._markets.table)) if groups is None else groups, -1)
        if (same := groups[first] == groups[second]).any():
            raise InputError(
                f"in {self.table.where(same)} of {self.table.name}, the second choice is one that "
                "was taken away with the first. An empty cell means the outside good."
            )

    def _locate(self, name: str) -> Column | Array:
        kind, _, column = name.partition(":")
        markets, second = self._markets, kind.startswith(SECOND)
        if kind == AGENT:
            return Column(self.table, column)
        if kind == "market":
            firsts = np.unique(markets.ids.codes, return_index=True)[1]
            return Column(markets.table, column, lambda x: x[firsts][self.market])
        own, rows = "second_" * second + (column or "inside"), self.chosen(second)
        pairs = markets.population.pairs if kind.endswith("pair") else None
        if rows is None or (pairs is not None and not self.table.has(pairs.agent)):
            if self.table.has(own):
                return Column(self.table, own)
            if own == "inside":
                return np.ones(len(self))
            wanted = self._survey.second if second else choice_column(self._survey, markets)
            wanted = pairs.agent if pairs and rows is not None else wanted
            raise InputError(f"{self.table.name} needs the column {wanted!r}, or else {own!r}.")
        if not column:
            return (rows >= 0) * 1.0
        if pairs is None:
            return Column(markets.table, column, lambda x: np.append(x, 0.0)[rows])
        places, bought = np.full(len(self), -1), np.flatnonzero(rows >= 0)
        places[bought] = pairs.find(markets.table, rows[bought], self.table, bought)
        return pairs.column(column, lambda x: np.append(x, 0.0)[places])

    def values(self, value: Value) -> Array:
        """By record. A term is zero where one of its factors is, whatever the others are."""
        found = np.zeros(len(self))
        for factors, coefficient in value.terms:
            parts = [
                Evaluation(*f.node, self._locate).values for f in factors if f.node is not None
            ]
            zero = np.any([part == 0 for part in parts], axis=0)
            with np.errstate(invalid="ignore"):
                found += np.where(zero, 0.0, functools.reduce(operator.mul, parts, coefficient))
        if not np.isfinite(found).all():
            place = self.table.where(~np.isfinite(found))
            raise InputError(f"a moment is undefined or infinite in {place} of {self.table.name}.")
        return found

    def sampled_markets(self) -> Mask:
        """The frame's markets; or those with records, if more have none than chance explains."""
        frame, counts = self._frame, np.bincount(self.market, minlength=len(self._markets))
        masses = frame.by_market([ONE], frame.rough_joints(SECOND in frame.weight.axes))[0]
        sampled, empty = frame.sampled, np.exp(-len(self) * masses / masses.sum())[frame.sampled]
        if self._survey.markets is None and (counts == 0).sum() > empty.sum() + 4 * np.sqrt(
            empty @ (1 - empty)
        ):
            sampled = counts > 0
        self._warn_of_counts(counts[sampled], masses[sampled], self._markets.ids.labels[sampled])
        return sampled

    def _warn_of_counts(self, counts: Indices, masses: Array, labels: pd.Index) -> None:
        """Pearson's test, against the exact variance of its statistic."""
        expected = np.maximum(len(self) * masses / masses.sum(), 1e-12)
        gaps, df = (counts - expected) ** 2 / expected, len(counts) - 1
        if (
            df
            and AGENT not in self._frame.weight.axes
            and gaps.sum() > df + 6 * np.sqrt(2 * df + (1 / expected).sum())
        ):
            worst = int(gaps.argmax())
            warn(
                f"The records of the survey {self._survey.name!r} are not spread over the markets "
                f"as its sampling implies: market {listed(labels[[worst]])} has {counts[worst]:,}, "
                f"against {expected[worst]:,.1f} expected. The model's moments then weigh the "
                "markets differently. Give `weight`, such as market(population)."
            )
