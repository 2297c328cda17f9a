"""Calibration targets: restrictions that may name diversion ratios too, evaluated at a state."""

import ast
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.analysis.measures import diversions
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Mask
from mpecblp.data.computed import Computed
from mpecblp.data.problem import Problem
from mpecblp.errors import InputError
from mpecblp.estimators.restrictions import QUANTITIES, Quantities, from_text
from mpecblp.spec.expressions import Expression

_ByRow = Callable[[DemandState], Array]


def _diverted(to: Mask | None, state: DemandState) -> Array:
    """By row, the part of its lost sales that goes to the other rows in `to`, or else outside."""
    derivatives, found = state.derivatives(state.price), []
    for one in state.markets.singles():
        ratios = diversions(derivatives(one))
        outside = np.diag(ratios)
        found.append(outside if to is None else (ratios - np.diag(outside)) @ to[one.rows])
    return np.concatenate(found)


def _aggregate(state: DemandState) -> Array:
    return state.aggregate_elasticities(state.price)[state.markets.ids.codes]


class _Symbols(Quantities):
    _names = (*QUANTITIES, "outside_diversion", "aggregate_elasticity")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.by_row: list[tuple[Any, _ByRow]] = [
            (self._unknowns["markup"], lambda state: state.margins),
            (self._unknowns["elasticity"], DemandState.own_elasticities),
        ]
        self.outside_diversion = self._symbol(partial(_diverted, None))
        self.aggregate_elasticity = self._symbol(_aggregate)

    def _symbol(self, values: _ByRow) -> Any:
        self.by_row.append((ca.MX.sym("by_row", len(self._table)), values))
        return self.by_row[-1][0]

    def _called(self, expression: Expression, node: ast.expr) -> Any:
        match node:
            case ast.Call(func=ast.Name(id="diversion"), args=[condition]):
                to = Computed(expression, self._problem.table, condition).complete()
                if not np.isin(to, (0, 1)).all() or not to.any():
                    raise expression.fail("diversion(...) takes a condition that some row meets")
                return self._symbol(partial(_diverted, to == 1))
        return None

    def _mean(self, value: Any) -> Any:
        return value


class Targets:
    """`texts` has one entry for each equation, since a target may hold for several rows."""

    def __init__(self, given: Sequence[str], problem: Problem) -> None:
        q, self._order = _Symbols(problem), problem.markets.input_order
        items = [item for text in given for item in from_text(text, q)]
        for item in items:
            if item.floor != item.ceiling:
                raise InputError(f"A target is an equality, unlike {item.text!r}.")
        self.texts = [item.text for item in items for _ in range(item.value.numel())]
        sides = ca.vertcat(
            *(ca.horzcat(item.value + item.right, item.right + 0 * item.value) for item in items)
        )
        self._used = [(symbol, f) for symbol, f in q.by_row if ca.depends_on(ca.vec(sides), symbol)]
        self._sides = ca.Function("targets", [q._params, *(x for x, _ in self._used)], [sides])

    def sides(self, state: DemandState) -> tuple[Array, Array]:
        """The left and the right of each equation."""
        by_row = (values(state)[self._order] for _, values in self._used)
        left, right = self._sides(state.params, *by_row).full().T
        return left, right
