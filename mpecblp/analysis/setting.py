"""All that demand in some markets needs and that no parameter changes. Draws share one."""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mpecblp.analysis.sales_terms import built_from_sales
from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.ownership import Ownership
from mpecblp.data.paired_prices import built_from_price
from mpecblp.data.table import Table
from mpecblp.data.terms import Term, matrix
from mpecblp.economics.rules import MarginRule
from mpecblp.graphs.graph import Values
from mpecblp.runtime import Runtime, running
from mpecblp.spec.conduct import Conduct
from mpecblp.spec.expressions import parse, variables

_THREADED_CELLS = 400_000  # products × agents, below which threads cost more than they save
_FEW_FIRMS = 64  # in a market; with more, the J × F factors of ownership are not stored


def is_affine(term: Term, table: Table, column: str) -> bool:
    """Whether a term is written as a + b · column. Some that simplify to that are missed."""

    def degree(node: ast.expr) -> int:
        if table.position(column) not in map(table.position, variables(node)):
            return 0
        match node:
            case ast.Name():
                return 1
            case ast.Call(func=ast.Name(id="I"), args=[x]) | ast.UnaryOp(ast.USub(), x):
                return degree(x)
            case ast.BinOp(x, ast.Add() | ast.Sub(), y):
                return max(degree(x), degree(y))
            case ast.BinOp(x, ast.Mult(), y):
                return degree(x) + degree(y)
            case ast.BinOp(x, ast.Div(), y):
                return degree(x) + 2 * degree(y)
        return 2

    return sum(degree(parse(text).tree) for text in term.factors) <= 1


def _derivative(term: Term, table: Table, column: str, order: int) -> Array:
    """Where the column is one plain factor, the slope is the others, and needs no graph."""
    moving = [text for text in term.factors if Term(text, (text,)).involves(table, column)]
    if order > 1 or len(moving) > 1 or not isinstance(parse(moving[0]).tree, ast.Name):
        return term.derivative(table, column, order)
    return replace(term, factors=tuple(x for x in term.factors if x not in moving)).values(table)


class Setting:
    """Whatever it stores is a function of the markets and the profit weights alone."""

    def __init__(self, markets: Markets, weights: Mapping[Any, Any] | None = None) -> None:
        self.markets, self.view = markets, markets.view()
        self._weights = markets.design.products.ownership if weights is None else weights
        self.inputs = markets.inputs(self.view, {})
        self.sequence = np.concatenate([batch.markets for batch in markets.batches])  # as in rows
        self._slopes: dict[tuple[str, int], tuple[Array, dict[int, Array]]] = {}
        self._owned: dict[int, Values] = {}

    def at_prices(self, prices: Array) -> Setting:
        price = self.markets.design.require_price("This")
        markets = self.markets.with_table(self.markets.table.replacing(price, prices))
        x, pairs = markets.loadings(self.view), zip(markets.batches, self.inputs, strict=True)
        moved = {"x": x, "price": prices} if "price" in self.inputs[0] else {"x": x}
        inputs = [data | {k: batch.stack(v) for k, v in moved.items()} for batch, data in pairs]
        slopes = {(price, n): self.slopes(price, n) for n in (1, 2) if self.is_affine}
        return self._with(
            ("priced_terms", "sales_terms"), markets=markets, inputs=inputs, _slopes=slopes
        )

    def under(self, markets: Markets, weights: Mapping[Any, Any] | None) -> Setting:
        """The same rows with other owners, or another conduct."""
        changed = {"markets": markets, "view": markets.view(), "_weights": weights, "_owned": {}}
        return self._with(("owners", "is_common"), **changed)

    def with_conduct(self, conduct: Conduct) -> Setting:
        if conduct == self.markets.conduct:
            return self
        return self.under(self.markets.with_conduct(conduct), self._weights)

    @property
    def by_rule(self) -> bool:
        return isinstance(self.view.economy.game, MarginRule)

    def _with(self, stale: tuple[str, ...], **changed: object) -> Setting:
        other = copy.copy(self)
        vars(other).update(changed)
        for name in stale:
            vars(other).pop(name, None)
        return other

    @property
    def x(self) -> Array:
        """Rows × directions: what random tastes multiply."""
        return np.vstack([data["x"].reshape(-1, data["x"].shape[2]) for data in self.inputs])

    def running(self, threads: int | None) -> AbstractContextManager[Runtime]:
        batches = self.markets.batches
        cells = sum(len(batch.markets) * batch.products * batch.agents for batch in batches)
        repays = len(batches) > 1 and cells > _THREADED_CELLS
        return running(self.markets.threads(threads) if repays else 1)

    @cached_property
    def _terms(self) -> list[Term]:
        design = self.markets.design
        return design.linear + [direction.term for direction in design.directions]

    @cached_property
    def paired_price_terms(self) -> list[str]:
        return built_from_price(self.markets)

    @cached_property
    def sales_terms(self) -> list[str]:
        return built_from_sales(self._terms, self.markets)

    @cached_property
    def priced_terms(self) -> Array:
        """Rows × the linear terms that involve the price."""
        design = self.markets.design
        terms = [term for term, priced in zip(design.linear, design.priced, strict=True) if priced]
        return matrix(terms, self.markets.table)

    @cached_property
    def is_affine(self) -> bool:
        """Whether utility's slope in the price is the same at all prices."""
        price = self.markets.design.require_price("This")
        return all(is_affine(term, self.markets.table, price) for term in self._terms)

    @cached_property
    def is_common(self) -> bool:
        """Whether it is also the same for all products."""
        random, linear = self.slopes(self.markets.design.require_price("This"), 1)
        if (
            self.by_rule
            or self.markets.design.purchase.elasticity
            or any(
                direction.priced and direction.kind == "paired"
                for direction in self.view.directions
            )
        ):
            return False
        return self.is_affine and all((x[1:] == x[:-1]).all() for x in (random, *linear.values()))

    @property
    def is_plain_bertrand(self) -> bool:
        """Whether firms set prices, and put no weight on each other's profit."""
        return not self._weights and self.markets.conduct == Conduct()

    def slopes(self, column: str, order: int) -> tuple[Array, dict[int, Array]]:
        """Derivatives in a column: rows × directions, and by parameter the linear terms'."""
        if (column, order) not in self._slopes:
            design, table = self.markets.design, self.markets.table
            flat = order > 1 and column == design.products.price and self.is_affine
            terms = [] if flat else [t for t in self._terms if t.involves(table, column)]
            found = {t: _derivative(t, table, column, order) for t in dict.fromkeys(terms)}
            zero = np.zeros(len(table))
            random = np.column_stack([found.get(d.term, zero) for d in self.view.directions])
            pairs = zip(design.beta, design.linear, strict=True)
            self._slopes[column, order] = random, {k: found[t] for k, t in pairs if t in found}
        return self._slopes[column, order]

    @cached_property
    def owners(self) -> Ownership:
        return Ownership(self.markets, "This", self._weights)

    def owner_inputs(self, k: int) -> Values:
        """For batch k."""
        found = self._owned.get(k) or self.owners.inputs(self.markets.batches[k])
        if found["firms"].shape[2] <= _FEW_FIRMS:
            self._owned[k] = found
        return found
