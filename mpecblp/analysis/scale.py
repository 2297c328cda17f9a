"""Marginal costs that move with sales, because a cost term names the share or the quantity."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.design import Design
from mpecblp.data.markets import Markets
from mpecblp.data.per_row import per_row
from mpecblp.data.table import Table
from mpecblp.data.terms import Term
from mpecblp.errors import InputError, listed

_POWER = 6  # of the change of variable that tames a cost curve at zero sales


def sales_column(design: Design) -> str:
    return design.products.share or design.products.quantity or "shares"


def terms_in_sales(design: Design, table: Table) -> dict[int, Term]:
    """By their parameter."""
    if not design.costs or not table.has(column := sales_column(design)):
        return {}
    pairs = zip(design.gamma, design.costs, strict=True)
    return {k: term for k, term in pairs if term.involves(table, column)}


@dataclass(frozen=True)
class Scale:
    """The cost curves through given costs at the sales in `table`. Arrays are by row."""

    table: Table
    column: str
    terms: list[tuple[Term, float]]  # each with its γ
    in_logs: bool
    sizes: Array  # what turns a quantity per potential buyer into the column's units
    factor: Array  # on the change in a cost, or in its logarithm

    @staticmethod
    def of(markets: Markets, params: Array, table: Table | None = None) -> Scale | None:
        """None if costs are constant."""
        design, table = markets.design, table or markets.table
        if design.supply is None or not (terms := terms_in_sales(design, table)):
            return None
        size = design.products.market_size or 1.0
        sizes, pairs = (
            per_row(size, "market_size", table),
            [(x, params[k]) for k, x in terms.items()],
        )
        in_logs = design.supply.costs == "log"
        return Scale(table, sales_column(design), pairs, in_logs, sizes, np.ones(len(table)))

    def at(self, shares: Array) -> Scale:
        sales = np.maximum(shares, 1e-300) * self.sizes
        return replace(self, table=self.table.replacing(self.column, sales))

    def _index(self) -> Array:
        return self.factor * sum(gamma * term.values(self.table) for term, gamma in self.terms)

    def moved(self, costs: Array, other: Scale) -> Array:
        """The costs at the other's sales."""
        change = other._index() - self._index()
        return costs * np.exp(change) if self.in_logs else costs + change

    def slopes(self, costs: Array) -> Array:
        """Of marginal cost in the share."""
        each = (gamma * term.derivative(self.table, self.column) for term, gamma in self.terms)
        return sum(each) * self.factor * self.sizes * (costs if self.in_logs else 1.0)

    def average(self, costs: Array) -> Array:
        """Variable cost for each unit sold: the mean of marginal cost from zero sales."""
        shares, found = self.table.numbers(self.column) / self.sizes, []
        for count in (24, 48):
            nodes, weights = np.polynomial.legendre.leggauss(count)
            points = zip((nodes + 1) / 2, weights / 2, strict=True)
            found.append(
                sum(
                    w * _POWER * t ** (_POWER - 1) * self.moved(costs, self.at(shares * t**_POWER))
                    for t, w in points
                )
            )
        if (np.abs(found[1] - found[0]) > 1e-4 * np.abs(costs).mean()).any():
            raise InputError(
                f"Through {listed(term.label for term, _ in self.terms)}, marginal cost grows so "
                "fast towards zero sales that variable cost, and so profit, has no finite value."
            )
        return np.asarray(found[1])
