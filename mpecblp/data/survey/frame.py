"""Who a survey samples, and the model's sums over them."""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.choices import Joint
from mpecblp.data.markets import Markets
from mpecblp.data.survey.cross_products import CrossProducts
from mpecblp.data.survey.double_weight import warn_of_double_weight
from mpecblp.data.survey.grid import Grid
from mpecblp.data.survey.names import Names
from mpecblp.data.survey.values import AGENT, FIRST, ONE, SECOND, Factor, Value, expanded, truth
from mpecblp.economics.demand import DemandGraph
from mpecblp.economics.remainders import Removal
from mpecblp.errors import InputError, listed, warn
from mpecblp.graphs.graph import Values
from mpecblp.spec.expressions import Expression, parse, variables
from mpecblp.spec.survey import Survey


class Frame:
    """Someone is sampled in proportion to `weight`, which is zero outside `condition`.

    `number` tells this survey's inputs of a graph from another's.
    """

    def __init__(self, survey: Survey, markets: Markets, shares: Array, number: int) -> None:
        self.survey, self.markets, self._shares = survey, markets, shares
        self.number, self.names = number, Names(markets)
        self.condition = self._declared(survey.where, True)
        self.weight = self.condition * self._declared(survey.weight, False)
        self.sampled = np.ones(len(markets), dtype=bool)
        if survey.markets is not None:
            self.sampled[:] = False
            self.sampled[[markets.find(name).markets[0] for name in survey.markets]] = True
        self.groups, self.removal = self._removed()

    def _declared(self, text: str | None, is_condition: bool) -> Value:
        if text is None:
            return ONE
        expression = parse(text)
        node = self.names.bound(expression, expression.tree)
        self._warn_of_market_columns(expression, node)
        if is_condition:
            return truth(expression, node)
        warn_of_double_weight(self.markets, self.survey.name, expression, node)
        return expanded(expression, node)

    def _warn_of_market_columns(self, expression: Expression, node: ast.expr) -> None:
        names = (name.partition(":") for name in variables(node))
        columns = [column for kind, _, column in names if kind == FIRST and column]
        if "inside" not in (self.survey.where or ""):
            for column in filter(self.names.is_constant, columns):
                warn(
                    f"In {expression.text!r}, {column!r} is a column of the products, and so zero "
                    f"for those who buy nothing. For their market's value, write market({column})."
                )

    def _removed(self) -> tuple[Indices | None, Removal]:
        markets, column = self.markets, self.survey.removes
        if column is None:
            return None, Removal()
        groups, whole = markets.within_market(markets.table.ids(column)), False
        for level in markets.design.choice.levels:
            keys = (column,), level.columns, (column, *level.columns)
            market = markets.design.products.market
            ours, nests, both = (len(markets.table.ids(*market, *each)) for each in keys)
            if both not in (ours, nests):
                raise InputError(
                    f"With nests, `removes` must take away products of one nest, or whole nests. "
                    f"The groups of {column!r} cut across those of {level.columns[-1]!r}."
                )
            whole = both == nests
        return groups, Removal(self.number, whole)

    @property
    def sampling(self) -> Value:
        """The weight, and zero in the markets that were not sampled."""
        if self.sampled.all():
            return self.weight
        arrays = [self.sampled[b.markets, None, None, None] * 1.0 for b in self.markets.batches]
        return self.weight * Value.of(Factor("sampled", frozenset({FIRST}), None, arrays))

    def within(self, sampled: Mask) -> Frame:
        """The same in other markets."""
        other = copy.copy(self)
        vars(other).update(sampled=sampled)
        return other

    def grids(self) -> Iterator[Grid]:
        return (Grid(self.markets, k) for k in range(len(self.markets.batches)))

    def group_inputs(self, k: int) -> Values:
        """What a graph needs for second choices in batch k."""
        if self.groups is None:
            return {}
        codes = self.markets.batches[k].stack(self.groups + 0.0)
        return {f"groups{self.number}": (codes == np.arange(codes.max() + 1)) * 1.0}

    def joints(self, params: Array, delta: Array, second: bool) -> Iterator[Joint]:
        """By batch, the model's probabilities."""
        view = self.markets.view()
        graph, theta = DemandGraph.of(view.economy), view.theta(params)
        for k, inputs in enumerate(self.markets.inputs(view, {"delta": delta})):
            values = inputs | {"theta": theta} | self.group_inputs(k)
            yield Joint.of(graph, values, self.removal if second else None)

    def rough_joints(self, second: bool) -> Iterator[Joint]:
        """The same if all agents chose by the shares. It needs no parameters."""
        for batch in self.markets.batches:
            inside = (
                batch.stack(self._shares) / self.markets.population.mass[batch.markets, None, None]
            )
            shares = np.concatenate([1 - inside.sum(axis=1, keepdims=True), inside], axis=1)
            rows = np.arange(len(self._shares)) if self.groups is None else self.groups
            groups = np.insert(batch.stack(rows + 0.0)[..., 0], 0, -1, axis=1)
            yield Joint.of_logit(shares, groups if second else None)

    def by_market(self, values: Sequence[Value], joints: Iterable[Joint]) -> Array:
        """Values × markets: the sums over those who can be sampled."""
        found, sampling = np.zeros((len(values), len(self.markets))), self.sampling
        weighed = [sampling * value for value in values]
        for grid, joint in zip(self.grids(), joints, strict=True):
            found[:, grid.batch.markets] = grid.totals(weighed, joint)
        return found

    def spread(self, parts: Sequence[Value], joints: Iterable[Joint]) -> tuple[Array, Array, float]:
        """The parts' means and mean cross products, and the mass. The first part is one."""
        products = CrossProducts(parts)
        sampling = self.sampling
        found = np.zeros((len(parts), len(parts)))
        for grid, joint in zip(self.grids(), joints, strict=True):
            found += products.sums(grid, joint, sampling)
        if not (mass := float(found[0, 0])) > 0:
            raise InputError("its `where` and `weight` leave nobody to sample.")
        return found[0] / mass, found / mass, mass

    def check(self, values: Sequence[Value]) -> None:
        """Refuse negative weights, and values that are undefined for someone who can be sampled."""
        terms = dict.fromkeys(
            f for value in (ONE, *values) for f, _ in (self.sampling * value).terms
        )
        for grid in self.grids():
            for factor, where in (found for factors in terms for found in grid.undefined(factors)):
                assert factor.node is not None
                raise factor.node[0].fail(
                    f"it is undefined or infinite {_place(grid, factor, where)}"
                )
            if (weight := grid.whole(self.sampling)) is not None and (weight < 0).any():
                raise InputError(f"its `weight`, {self.survey.weight}, is negative for some.")


def _place(grid: Grid, factor: Factor, where: Mask | Array) -> str:
    t, j, k, i = np.argwhere(where)[0]
    choice, table = k if SECOND in factor.axes else j, grid.markets.table
    if factor.axes == {AGENT} and (people := grid.markets.population.people) is not None:
        return f"in {people.where(np.arange(len(people)) == grid.origin[t, i])} of {people.name}"
    if not choice or (FIRST in factor.axes and not j):
        name = "second(inside)" if SECOND in factor.axes and not k else "inside"
        return f"for the outside good, whose columns are zero. Add `where {name}`"
    row = grid.batch.rows.start + t * grid.batch.products + choice - 1
    market = listed(grid.markets.ids.labels[grid.batch.markets[[t]]])
    return f"for the product in {table.where(np.arange(len(table)) == row)}, in market {market}"
