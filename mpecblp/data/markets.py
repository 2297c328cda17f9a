"""Product rows arranged so that markets of one shape are evaluated together."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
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
from mpecblp.economics.economy import Direct, Outcome
from mpecblp.errors import InputError, listed, nearest
from mpecblp.memory import require_working_memory
from mpecblp.spec.conduct import Conduct, estimated
from mpecblp.spec.declarations import product_columns

BATCH_CELLS = 250_000  # products × agents in one call, so that its arrays stay in cache
_THREADED_CELLS = 50_000  # in a mean batch; with fewer, threads only wait for the interpreter lock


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
        self.design, self.population, self.conduct = design, population, design.conduct
        ids = table.ids(*design.products.market)
        sizes = np.bincount(ids.codes)
        # Agent counts within a quarter of each other are padded to the largest.
        buckets = np.floor(np.log(population.counts) / np.log(1.25))
        sequence = np.lexsort((buckets, sizes))
        self.table = table.take(np.argsort(np.argsort(sequence)[ids.codes], kind="stable"))
        self.ids = self.table.ids(*design.products.market)
        self._firms: Ids | None = None
        changes = np.diff(sizes[sequence]).astype(bool) | np.diff(buckets[sequence]).astype(bool)
        self._alike = np.split(sequence, np.flatnonzero(changes) + 1)
        self.batches = self._batched(population)

    def _batched(self, population: Population) -> list[Batch]:
        """Each group of markets that are alike in size, in parts that fit in the cache."""
        sizes = np.bincount(self.ids.codes)
        batches = []
        start = 0
        for group in self._alike:
            products = int(sizes[group[0]])
            agents = int(population.counts[group].max())
            cells = products * max(agents, min(products, 100))
            count = -(-len(group) // max(BATCH_CELLS // cells, 1))
            count += count % 2 * (1 < count < len(group))  # an even number shares out better
            for part in np.array_split(group, count):
                stop = start + products * len(part)
                batches.append(Batch(part, slice(start, stop), products, agents))
                start = stop
        return batches

    def __len__(self) -> int:
        return len(self.ids)

    def with_table(self, table: Table) -> Markets:
        """The same markets and rows, with other values in some columns."""
        return self._with(table=table)

    def with_population(self, population: Population) -> Markets:
        """The same rows in the same order, with other agents."""
        return self._with(population=population, batches=self._batched(population))

    def with_conduct(self, conduct: Conduct) -> Markets:
        for name in estimated(conduct):
            if name not in self.design.weights:
                raise InputError(
                    f'This model has no estimate of `{name}`. Give a number, or put "estimate" in '
                    "the conduct of `Supply`."
                )
        return self._with(conduct=conduct)

    def _with(self, **changed: Table | Ids | Population | Conduct | list[Batch]) -> Markets:
        other = copy.copy(self)
        vars(other).update(changed)
        return other

    @cached_property
    def input_order(self) -> Indices:
        """The positions that put rows back in the order in which they were given."""
        return np.argsort(self.table.rows)

    @property
    def given(self) -> Table:
        """The rows in the order in which they were given."""
        return self.table.take(self.input_order)

    @property
    def cells(self) -> int:
        """The number of pairs of a product and an agent."""
        return int(self.population.counts[self.ids.codes].sum())

    def threads(self, asked: int | None) -> int | None:
        """The number asked for. Without one, None for all cores if they would gain anything."""
        return asked or (None if self.cells > _THREADED_CELLS * len(self.batches) else 1)

    @property
    def money(self) -> float:
        """The size of a typical price."""
        prices = self.table.numbers(self.design.require_price("This"))
        return float(np.sqrt((prices**2).mean())) or 1.0

    def by_row(self, values: Array, name: str) -> pd.Series:
        index = self.table.index[self.input_order]
        return pd.Series(values[self.input_order], index=index, name=name)

    def by_market(self, values: Array, name: str) -> pd.Series:
        names = list(self.design.products.market) or ["market"]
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

    def singles(self) -> Iterator[Batch]:
        """Each market alone, in the order of the rows."""
        return (batch.single(k) for batch in self.batches for k in range(len(batch.markets)))

    def product_labels(self, rows: slice | Indices) -> pd.Index:
        columns = product_columns(self.design.products)
        if not columns:
            return self.table.take(rows).index
        return self.table.take(rows).ids(*columns).by_row().set_names(list(columns))

    def with_firms(self, firms: Ids) -> Markets:
        """The same data under other owners. A term or nest in the firm column stays as it is."""
        return self._with(_firms=firms)

    def firms(self, purpose: str) -> Ids:
        return self._firms or self.table.ids(self.design.require_firm(purpose))

    def within_market(self, ids: Ids) -> Indices:
        """Number some ids from zero in each market."""
        pairs = pd.factorize(self.ids.codes * len(ids) + ids.codes, sort=True)[0]
        first = np.full(len(self), len(pairs))
        np.minimum.at(first, self.ids.codes, pairs)
        return pairs - first[self.ids.codes]

    @cached_property
    def _groups(self) -> list[Indices]:
        """By level of the choice model, each row's group within its market."""
        return [self.within_market(self.table.ids(*n.columns)) for n in self.design.choice.levels]

    def view(
        self, unknowns: tuple[str, ...] = ("delta",), outcomes: tuple[Outcome, ...] = (Direct(),)
    ) -> View:
        return self.design.view(
            [int(codes.max()) + 1 for codes in self._groups], self.conduct, unknowns, outcomes
        )

    def loadings(self, view: View, level: int | None = None) -> Array:
        """Rows × directions: what random tastes multiply, or one level's ρ; zero elsewhere."""
        result = np.zeros((len(self.table), len(view.directions)))
        for k, direction in enumerate(view.directions):
            if direction.level == level and direction.kind not in ("slope", "conduct"):
                result[:, k] = direction.term.values(self.table)
        return result

    def slopes(self, view: View, column: str, order: int = 1) -> Array:
        """Rows × directions: each term's derivative with respect to a column."""
        terms = (direction.term for direction in view.directions)
        return np.column_stack([term.derivative(self.table, column, order) for term in terms])

    def inputs(self, view: View, columns: Mapping[str, Array]) -> list[dict[str, Array]]:
        """For each batch, the data that every graph takes, and its part of `columns`."""
        by_row = {"x": self.loadings(view), **columns}
        if self.design.purchase.elasticity:
            by_row["price"] = self.table.numbers(self.design.require_price("Constant expenditure"))
        agents = sum(len(batch.markets) * batch.agents for batch in self.batches)
        nests = sum(int(codes.max()) + 1 for codes in self._groups)
        require_working_memory(agents + nests * len(self.table))
        for n, codes in enumerate(self._groups):
            by_row[f"x_rho{n}"] = self.loadings(view, n)
            by_row[f"nests{n}"] = np.eye(codes.max() + 1)[codes]
        found = []
        for batch in self.batches:
            weights, draws = self.population.stack(batch.markets, batch.agents, view.draws)
            stacked = {name: batch.stack(values) for name, values in by_row.items()}
            found.append({**stacked, "weights": weights, "draws": draws} | self.pair_inputs(batch))
        return found

    def _origins(self, batch: Batch) -> Indices:
        return self.population.origin[self.population.rows(batch.markets, batch.agents)][:, None]

    def pair_rows(self, batch: Batch) -> Indices:
        """T × J × I: the row of `by_product` for each product and agent."""
        pairs, shape = self.population.pairs, (len(batch.markets), batch.products, 1)
        assert pairs is not None
        table = self.table.take(batch.rows)
        return pairs.find(
            table, np.arange(len(table)).reshape(shape), pairs.people, self._origins(batch)
        )

    def pair_inputs(self, batch: Batch) -> dict[str, Array]:
        if (pairs := self.population.pairs) is None:
            return {}
        return pairs.inputs(self.design.paired, self.pair_rows(batch), self._origins(batch))
