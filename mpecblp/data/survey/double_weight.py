"""A survey's `weight` that repeats the agents' own, which every sum over agents has already."""

import ast
from collections.abc import Iterator, Sequence

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.survey.grid import Grid
from mpecblp.data.survey.values import AGENT, Value, expanded
from mpecblp.errors import warn
from mpecblp.spec.expressions import Expression, variables

_ALIKE = 1e-3  # allows for a copy that was rounded


def warn_of_double_weight(
    markets: Markets, name: str, expression: Expression, node: ast.expr
) -> None:
    """`node` is the weight of the survey `name`, with its names bound to their tables."""
    column = markets.design.agent_weight
    people = markets.population.people
    if column is None or people is None or not people.has(column):  # as other agents may not
        return
    grids = [Grid(markets, number) for number in range(len(markets.batches))]
    by_row = people.numbers_with_gaps(column)
    declared = [by_row[grid.origin] for grid in grids]  # T × I for each batch
    for factor in _factors(node):
        kinds = {variable.partition(":")[0] for variable in variables(factor)}
        if kinds == {AGENT} and _repeats(expanded(expression, factor), declared, grids):
            warn(
                f"In the survey {name!r}, weight={expression.text!r} repeats the agents' own "
                f"weight, {column!r}, so each agent counts with its square. The model's moments "
                "have the agents' weights already. Leave that factor out, unless the survey drew "
                "such agents more often than the population holds them."
            )
            return


def _factors(node: ast.expr) -> Iterator[ast.expr]:
    """A node, and all that it is a multiple of."""
    yield node
    match node:
        case ast.BinOp(left, ast.Mult(), right):
            yield from _factors(left)
            yield from _factors(right)
        case ast.BinOp(inner, ast.Div(), _) | ast.Call(ast.Name(id="I"), [inner]):
            yield from _factors(inner)


def _repeats(value: Value, declared: Sequence[Array], grids: Sequence[Grid]) -> bool:
    """Whether the value is proportional to weights that vary: in each market, or over all."""
    by_market: list[tuple[Array, Array]] = []
    for grid, weights in zip(grids, declared, strict=True):
        values = grid.whole(value)
        assert values is not None
        by_market += zip(np.broadcast_to(values[:, 0, 0], weights.shape), weights, strict=True)
    pooled = [np.concatenate(side) for side in zip(*by_market, strict=True)]
    if _varies(pooled[1]) and _is_multiple(*pooled):
        return True
    varies = any(_varies(weights) for _, weights in by_market)
    return varies and all(_is_multiple(values, weights) for values, weights in by_market)


def _varies(weights: Array) -> bool:
    return bool(np.ptp(weights) > 10 * _ALIKE * np.abs(weights).max())


def _is_multiple(values: Array, weights: Array) -> bool:
    gaps = values * weights.sum() - weights * values.sum()
    return bool(np.abs(gaps).max() < _ALIKE * np.abs(values * weights.sum()).max())
