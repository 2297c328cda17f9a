"""Trace a column back to the price, share or quantity, or to a column declared endogenous."""

import ast
import contextlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data import copies
from mpecblp.data.design import Design
from mpecblp.data.table import Table
from mpecblp.data.terms import evaluate
from mpecblp.errors import InputError
from mpecblp.spec.expressions import Expression, parse

_SAMPLED_ROWS = 500


@dataclass(frozen=True)
class Origin:
    kind: str  # "price", "share", "quantity", "revenue", or "declared" for any other column
    source: str  # in words
    copy: str = ""  # the column, if only its values give it away

    @property
    def is_sales(self) -> bool:
        return self.kind not in ("price", "declared")

    def __str__(self) -> str:
        return f"{self.source}, which column {self.copy!r} restates" if self.copy else self.source


class Outcomes:
    """The columns that the market determines."""

    def __init__(self, design: Design, table: Table) -> None:
        self.design, self.table = design, table
        self._markets = table.ids(*design.products.market).codes
        self._known: dict[int, Origin] = {}
        self._columns: list[tuple[Origin, str]] = []  # those whose copies are looked for
        self._guessed: dict[int, Origin | None] = {}
        for kind in ("share", "quantity", "price"):
            if (text := getattr(design.products, kind)) is not None:
                self._add(Origin(kind, f"the {kind}"), text, self._inside(text, kind))
        for name in design.endogenous.named:
            self._add(Origin("declared", f"the endogenous {name!r}"), name, [])

    def _add(self, origin: Origin, name: str, inside: list[str]) -> None:
        if self.table.position(name) not in self._known:
            self._columns.append((origin, name))
        for column in (name, *inside):
            self._known.setdefault(self.table.position(column), origin)

    def named(self, columns: Iterable[str]) -> list[Origin]:
        """The outcomes that are among these columns."""
        return [self._known[i] for i in map(self.table.position, columns) if i in self._known]

    def traced(self, columns: Iterable[str]) -> list[Origin]:
        """The outcomes that are among these columns, under their own names or others."""
        found = []
        for name in columns:
            if (i := self.table.position(name)) not in self._known and i not in self._guessed:
                self._guessed[i] = self._guess(name)
            found.append(self._known.get(i) or self._guessed[i])
        return [origin for origin in found if origin]

    def _inside(self, text: str, kind: str) -> list[str]:
        """If the outcome is an expression, the columns in it that carry the outcome."""
        with contextlib.suppress(InputError):  # a column's name need not be an expression
            expression = parse(text)
            if all(map(self.table.has, expression.names())):
                return self._carriers(expression, expression.tree, kind)
        return []

    def _carriers(self, expression: Expression, node: ast.expr, kind: str) -> list[str]:
        """A market size, deflator, tax or package size only converts what another part carries."""
        if isinstance(node, ast.Name):
            return [node.id]
        children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        parts = {
            child: names
            for child in children
            if isinstance(child, ast.expr) and (names := self._carriers(expression, child, kind))
        }
        operator = node.op if isinstance(node, ast.BinOp) else None
        if len(parts) < 2 or isinstance(operator, ast.Div):
            return next(iter(parts.values()), [])
        values = {part: evaluate(expression, self.table, part) for part in (node, *parts)}
        varying = [part for part in parts if copies.varies(values[part], self._markets)]
        if varying and kind != "price" and isinstance(operator, ast.Add | ast.Sub):
            return [name for part in varying for name in parts[part]]
        closest = max(
            varying or parts, key=lambda part: copies.likeness(values[node], values[part])
        )
        return parts[closest]

    @cached_property
    def _sample(self) -> Indices:
        """The rows of some whole markets: enough to show an identity, at little cost."""
        step = max(len(self._markets) // _SAMPLED_ROWS, 1)
        return np.flatnonzero(self._markets % step == 0)

    @cached_property
    def _read(self) -> dict[int, Array | None]:
        """The numbers that the model has read. Reading more would add to what a fit keeps."""
        table, found = self.table.take(self._sample), {}
        for name, numbers, ids in table.used():
            if numbers is None and ids is not None and pd.api.types.is_numeric_dtype(ids.labels):
                numbers = ids.by_row().to_numpy(float)
            found[table.position(name)] = numbers
        return found

    def _values(self, name: str) -> Array | None:
        if (i := self.table.position(name)) in self._read:
            return self._read[i]
        if not self.table.is_categorical(name):  # a computed column, or one that only a fit names
            with contextlib.suppress(InputError):
                return self.table.take(self._sample).numbers(name)
        return None

    @cached_property
    def _sources(self) -> list[tuple[Origin, copies.Column]]:
        named = ((origin, self._values(name)) for origin, name in self._columns)
        found = [(origin, values) for origin, values in named if values is not None]
        prices = [values for origin, values in found if origin.kind == "price"]
        sales = [values for origin, values in found if origin.is_sales]
        revenue = Origin("revenue", "the revenue")
        found += [(revenue, price * sold) for price in prices for sold in sales]
        markets = self._markets[self._sample]
        return [(origin, copies.Column(values, markets)) for origin, values in found]

    def _guess(self, name: str) -> Origin | None:
        if (values := self._values(name)) is None:
            return None
        column = copies.Column(values, self._markets[self._sample])
        for origin, source in self._sources:
            if column.rescales(source) or (origin.is_sales and column.totals(source)):
                return Origin(origin.kind, origin.source, name)
        return None
