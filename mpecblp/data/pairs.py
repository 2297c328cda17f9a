"""Variables of each agent and product, such as a distance, from a long table."""

from __future__ import annotations

import ast
from collections.abc import Callable, Sequence

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.conditions import Column, Evaluation, LookUp
from mpecblp.data.formulas import expand_list
from mpecblp.data.table import Table
from mpecblp.data.terms import Term
from mpecblp.errors import InputError, listed
from mpecblp.spec.declarations import Agents, Products, product_columns
from mpecblp.spec.expressions import Expression, mentioned, parse

_NEVER = -1e7  # the log of an availability of zero: low enough for any utility and any ρ


class Pairs:
    """`table` has a row for each agent of `people` and each product, in every market or in all."""

    def __init__(self, table: Table, people: Table, agents: Agents, products: Products) -> None:
        assert agents.agent is not None
        assert products.product is not None
        self.table, self.people, self.agent = table, people, agents.agent
        self._product = product_columns(products)
        self._markets = list(filter(table.has, products.market))
        self._ids = [table.ids(self.agent), table.ids(*self._product)]
        self._ids += [table.ids(*self._markets)] if self._markets else []
        self._keys = {table.position(name) for name in (self.agent, *self._product, *self._markets)}
        combined = self._combined([ids.codes for ids in self._ids])
        self._order = np.argsort(combined, kind="stable")
        self._sorted = combined[self._order]
        if len(twice := self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]):
            lacking = [name for name in products.market if not table.has(name)]
            raise InputError(
                f"{table.name} has one agent and product in {table.where(combined == twice[0])}. "
                + "Keep one of them"
                + (f", or add the market column {lacking[0]!r}." if lacking else ".")
            )
        self._own_codes = self.agent_codes(people)
        self.available = None if agents.available is None else self._availability(agents.available)

    def _combined(self, codes: Sequence[Indices]) -> Indices:
        found = np.zeros((), dtype=np.intp)
        for each, ids in zip(codes, self._ids, strict=True):
            found = found * (len(ids) + 1) + each + 1
        return found

    def _availability(self, column: str) -> Array:
        values = self.table.numbers(column)
        if (wrong := (values < 0) | (values > 1)).any():
            raise InputError(
                f"The availability {column!r} of {self.table.name} must be between 0 and 1, unlike "
                f"in {self.table.where(wrong)}."
            )
        return values

    def holds(self, name: str) -> bool:
        """Whether it is one of the variables, and not an id."""
        return self.table.has(name) and self.table.position(name) not in self._keys

    def column(self, name: str, place: Callable[[Array], Array] = np.asarray) -> Column:
        """A product that an agent cannot buy needs no value."""
        excused = None if self.available is None else self.available == 0
        return Column(self.table, name, place, excused)

    def _look_up(self, places: Indices | slice, origin: Indices | slice) -> LookUp:
        """Columns of this table at some `places`, and those of the people at their `origin`."""

        def column(name: str) -> Column:
            if self.holds(name) or not self.people.has(name):
                return self.column(name, lambda values: values[places])
            return Column(self.people, name, lambda values: values[origin])

        return column

    def terms(self, entry: str) -> list[Term] | None:
        """An entry of `demographics`, or None if it is of the agents alone."""
        names = [entry] if self.holds(entry) else mentioned(entry)
        if entry.endswith("*"):
            names = [name for name in self.table.columns if name.startswith(entry[:-1])]
        if not any(map(self.holds, names)):
            return None
        table = self.table
        for name in filter(self.people.has, names):
            if self.holds(name):
                raise InputError(
                    f"{name!r} is a column of both {self.people.name} and {table.name}. Rename one."
                )
            if not table.has(name):  # for its name and its categories only
                labels = self.people.ids(name).labels if self.people.is_categorical(name) else [0.0]
                table = table.with_column(name, np.resize(labels, len(table.source.frame)))
        look_up = self._look_up(slice(None), slice(None))
        return expand_list([entry], table, constant=True, look_up=look_up)

    def agent_codes(self, table: Table) -> Indices:
        """For each row of a table with the agent column: its code here, or −1."""
        ids = table.ids(self.agent)
        return self._ids[0].find(ids)[ids.codes]

    def find(self, products: Table, rows: Indices, people: Table, origin: Indices) -> Indices:
        """The row for each of the `rows` of the products with each `origin` among the people."""
        agents = self._own_codes if people is self.people else self.agent_codes(people)
        named = [products.ids(*self._product)]
        named += [products.ids(*self._markets)] if self._markets else []
        codes = [
            own.find(ids)[ids.codes][rows] for own, ids in zip(self._ids[1:], named, strict=True)
        ]
        wanted = self._combined([agents[origin], *codes])
        places = np.searchsorted(self._sorted, wanted).clip(max=len(self._sorted) - 1)
        if (missing := self._sorted[places] != wanted).any():
            row, person = (np.broadcast_to(x, missing.shape)[missing][0] for x in (rows, origin))
            product, *market = (listed(ids.by_row()[[row]]) for ids in named)
            raise InputError(
                f"{self.table.name} has no row for agent "
                f"{listed(people.ids(self.agent).by_row()[[person]])} and product {product}"
                f"{''.join(f' in market {name}' for name in market)}. It needs one for every "
                "agent and product: where an agent cannot buy a product, say so by `available`."
            )
        return self._order[places]

    def inputs(self, terms: Sequence[Term], places: Indices, origin: Indices) -> dict[str, Array]:
        """A graph's, given the T × J × I rows here and the T × 1 × I rows of the people."""
        look_up = self._look_up(places, origin)
        found, offered = {}, np.ones(1) if self.available is None else self.available[places]
        for d, term in enumerate(terms):
            values = np.ones(places.shape)
            for expression in map(parse, term.factors):
                values *= Evaluation(expression, expression.tree, look_up).values
            for column, level in term.levels:
                is_level = ast.Compare(ast.Name(column), [ast.Eq()], [ast.Constant(level)])
                values *= Evaluation(Expression(term.label, is_level), is_level, look_up).values
            found[f"pair{d}"] = values = np.where(offered > 0, values, 0.0)
            if not np.isfinite(values).all():
                place = self.table.where(
                    np.isin(np.arange(len(self.table)), places[~np.isfinite(values)])
                )
                raise InputError(
                    f"{term.label} is undefined or infinite in {place} of {self.table.name}."
                )
        if self.available is not None:
            found["log_available"] = np.log(
                offered, out=np.full(places.shape, _NEVER), where=offered > 0
            )
        return found
