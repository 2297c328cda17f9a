"""Product rows arranged so that markets of one shape are evaluated together."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.design import Design, View
from mpecblp.data.ids import Ids, key
from mpecblp.data.population import Population
from mpecblp.data.stata_time import other_spellings
from mpecblp.data.table import Table
from mpecblp.errors import InputError, listed, nearest

BATCH_CELLS = 250_000  # products × agents in one call, so that its arrays stay in cache


@dataclass(frozen=True)
class Batch:
    """Consecutive rows that hold whole markets, all with the same number of products."""

    markets: Indices
    rows: slice
    products: int
    agents: int  # after padding

    def stack(self, values: Array) -> Array:
        """This batch's part of an array with one row a product, as markets × products × columns."""
        columns = values.shape[1] if values.ndim > 1 else 1
        return values[self.rows].reshape(len(self.markets), self.products, columns)

    def single(self, position: int) -> Batch:
        start = self.rows.start + position * self.products
        rows = slice(start, start + self.products)
        return Batch(self.markets[position : position + 1], rows, self.products, self.agents)


class Markets:
    """The rows of `table` in batch order, with each market's agents.

    Within a market, rows keep the order in which they were given.
    """

    def __init__(self, design: Design, table: Table, population: Population) -> None:
        self.design, self.population = design, population
        ids = table.ids(*design.products.market)
        sizes = np.bincount(ids.codes)
        # Agent counts within a quarter of each other are padded to the largest.
        buckets = np.floor(np.log(population.counts) / np.log(1.25))
        sequence = np.lexsort((buckets, sizes))
        self.table = table.take(np.argsort(np.argsort(sequence)[ids.codes], kind="stable"))
        self.ids = self.table.ids(*design.products.market)
        self._firms: Ids | None = None
        self.batches: list[Batch] = []
        changes = np.diff(sizes[sequence]).astype(bool) | np.diff(buckets[sequence]).astype(bool)
        start = 0
        for group in np.split(sequence, np.flatnonzero(changes) + 1):
            products, agents = int(sizes[group[0]]), int(population.counts[group].max())
            cells = products * max(agents, min(products, 100))
            count = -(-len(group) // max(BATCH_CELLS // cells, 1))
            count += count % 2 * (1 < count < len(group))  # an even number shares out better
            for part in np.array_split(group, count):
                stop = start + products * len(part)
                self.batches.append(Batch(part, slice(start, stop), products, agents))
                start = stop

    def __len__(self) -> int:
        return len(self.ids)

    def with_table(self, table: Table) -> Markets:
        """The same markets and rows, with other values in some columns."""
        other = copy.copy(self)
        other.table = table
        return other

    @cached_property
    def input_order(self) -> Indices:
        """The positions that put rows back in the order in which they were given."""
        return np.argsort(self.table.rows)

    @property
    def given(self) -> Table:
        """The rows in the order in which they were given."""
        return self.table.take(self.input_order)

    def by_row(self, values: Array, name: str) -> pd.Series:
        index = self.table.index[self.input_order]
        return pd.Series(values[self.input_order], index=index, name=name)

    def by_market(self, values: Array, name: str) -> pd.Series:
        names = list(self.design.products.market)
        return pd.Series(values, index=self.ids.labels.set_names(names), name=name)

    def totals(self, values: Array) -> Array:
        return np.bincount(self.ids.codes, values, len(self)).astype(float)

    def find(self, market: Any) -> Batch:
        """The batch that holds just this market."""
        if market is None and len(self) == 1:
            return self.batches[0]
        if market is None:
            raise InputError(f"Give `market`, one of {listed(self.ids.labels)}.")
        codes = (self.ids.positions.get(key(name)) for name in (market, *other_spellings(market)))
        code = next((code for code in codes if code is not None), None)
        if code is None:
            raise InputError(f"There is no market {market!r}. {nearest(market, self.ids.labels)}")
        batch = next(batch for batch in self.batches if code in batch.markets)
        return batch.single(int(np.flatnonzero(batch.markets == code)[0]))

    def product_labels(self, rows: slice | Indices) -> pd.Index:
        product = self.design.products.product
        if product is None:
            return self.table.take(rows).index
        return self.table.take(rows).ids(product).by_row().rename(product)

    def with_firms(self, firms: Ids) -> Markets:
        """The same data under other owners. A term or nest in the firm column stays as it is."""
        other = copy.copy(self)
        other._firms = firms
        return other

    def firms(self, purpose: str) -> Ids:
        return self._firms or self.table.ids(self.design.require_firm(purpose))

    def within_market(self, ids: Ids) -> Indices:
        """Number some ids from zero in each market."""
        pairs = pd.factorize(self.ids.codes * len(ids) + ids.codes, sort=True)[0]
        first = np.full(len(self), len(pairs))
        np.minimum.at(first, self.ids.codes, pairs)
        return pairs - first[self.ids.codes]

    @cached_property
    def _nest_codes(self) -> Indices | None:
        nest = self.design.demand.nest
        return None if nest is None else self.within_market(self.table.ids(nest))

    def view(self, unknowns: tuple[str, ...] = ("delta",)) -> View:
        nests = 0 if self._nest_codes is None else int(self._nest_codes.max()) + 1
        return self.design.view(nests, unknowns)

    def loadings(self, view: View, table: Table, *kinds: str) -> Array:
        """Rows × directions: the terms of the given kinds, and zero in the other columns."""
        result = np.zeros((len(table), len(view.directions)))
        for k, direction in enumerate(view.directions):
            if direction.kind in kinds:
                result[:, k] = direction.term.values(table)
        return result

    def characteristics(self, view: View, table: Table) -> Array:
        return self.loadings(view, table, "normal", "lognormal", "-lognormal")

    def slopes(self, view: View, table: Table, column: str, order: int = 1) -> Array:
        """Rows × directions: each term's derivative with respect to a column."""
        return np.column_stack([d.term.derivative(table, column, order) for d in view.directions])

    def inputs(self, view: View, columns: Mapping[str, Array]) -> list[dict[str, Array]]:
        """For each batch, the data that every graph takes, and its part of `columns`."""
        by_row = {"x": self.characteristics(view, self.table), **columns}
        if self._nest_codes is not None:
            by_row["x_rho"] = self.loadings(view, self.table, "rho")
            by_row["nests"] = np.eye(view.structure.nests)[self._nest_codes]
        found = []
        for batch in self.batches:
            weights, draws = self.population.stack(batch.markets, batch.agents, view.draws)
            stacked = {name: batch.stack(values) for name, values in by_row.items()}
            found.append({**stacked, "weights": weights, "draws": draws})
        return found
