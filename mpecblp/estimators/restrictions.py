"""Turn the user's restrictions into CasADi expressions in parameters and economic quantities."""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.computed import Computed
from mpecblp.data.conditions import in_table, warn_of_typos
from mpecblp.data.per_row import per_row
from mpecblp.data.problem import Problem
from mpecblp.data.terms import evaluate, locate, squeezed
from mpecblp.errors import InputError, nearest, warn
from mpecblp.spec.expressions import (
    FUNCTIONS,
    Expression,
    before_where,
    check_size,
    parse_with_where,
    variables,
)
from mpecblp.spec.kinds import PerRow

QUANTITIES = ("own_elasticity", "markup", "cost")
_FRACTIONS = re.compile(r"(markup|diversion|outside_diversion|rho)$|(rho|conduct)\[")
_LABEL = re.compile(r"\b(?:beta|sigma|pi|rho|gamma|phi|conduct)\s*\[(?:[^\[\]]|\[[^\[\]]*\])*\]")


class Quantities:
    """What a restriction or hypothesis written as a function receives.

    `q["sigma[x1]"]` is a parameter. The properties are CasADi vectors, in the order of the rows.

    Parameters
    ----------
    problem
        The model and its data. `Model.fit` and a fit's tests supply it.

    Examples
    --------
    >>> restricted = small.fit(restrictions=lambda q: q["sigma[x1]"] >= 1, starts=1)
    """

    _names: tuple[str, ...] = QUANTITIES

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._table = problem.markets.given
        self._params = ca.MX.sym("params", len(problem.design.labels))
        self._unknowns = {
            name: ca.MX.sym(name, len(self._table)) for name in ("markup", "elasticity")
        }
        self._means: list[tuple[Any, Any]] = []

    def __getitem__(self, label: str) -> ca.MX:
        return self._params[locate(label, self._problem.design.labels, "A restriction")]

    def _prices(self) -> Any:
        return ca.DM(self._table.numbers(self._problem.design.require_price("This restriction")))

    @property
    def own_elasticity(self) -> ca.MX:
        """By row, the % change in a product's quantity for 1% on its own price."""
        return self._unknowns["elasticity"]

    @property
    def markup(self) -> ca.MX:
        """By row, the Lerner index, (price − cost)/price, under the model's conduct."""
        return self._unknowns["markup"] / self._prices()

    @property
    def cost(self) -> ca.MX:
        """By row, the marginal cost that the model's conduct implies."""
        return self._prices() - self._unknowns["markup"]

    def mean(self, values: ca.MX | np.ndarray, where: PerRow | None = None) -> ca.MX:
        """The unweighted mean over the product rows.

        Parameters
        ----------
        values
            An expression with a value for each row.
        where
            Keeps the rows in which it is true: a column's name, an array or a Series.

        Examples
        --------
        >>> test = fit.wald_test(lambda q: q.mean(q.own_elasticity, where="mushy") == -4)
        """
        values = ca.MX(ca.DM(values) if isinstance(values, np.ndarray) else values)
        if where is not None:
            rows = _chosen(np.nan_to_num(per_row(where, "where", self._table)))
            values = values if values.is_scalar() else values[rows.tolist()]
        return self._mean(ca.sum1(values) / values.numel())

    def _mean(self, value: Any) -> Any:
        """A variable of its own keeps a nonlinear function of a mean from filling the Hessian."""
        self._means.append((ca.MX.sym("mean"), value))
        return self._means[-1][0]

    def _called(self, expression: Expression, node: ast.expr) -> Any:
        """The value by row of a call that only a subclass knows."""
        return None


def _chosen(mask: Array) -> Indices:
    if not mask.any():
        raise InputError("A restriction's `where` holds for no row.")
    return np.flatnonzero(mask)


@dataclass(frozen=True)
class Restriction:
    """floor ≤ value ≤ ceiling, elementwise."""

    text: str
    value: Any
    floor: float
    ceiling: float
    right: Any = 0.0  # what `value` takes off the left side of a text


class Restrictions:
    """All restrictions, as expressions in `symbols`: parameters, unknowns by row, then means."""

    def __init__(self, given: Sequence[str | Callable[..., Any]], problem: Problem) -> None:
        self.given, self._problem = tuple(given), problem
        q = Quantities(problem)
        self.items = [
            item
            for i, entry in enumerate(given)
            for item in (
                from_text(entry, q) if isinstance(entry, str) else _from_function(entry, q, i)
            )
        ]
        self.means = q._means
        everything = ca.vertcat(*(item.value for item in self.items), *(d for _, d in self.means))
        used = {name: x for name, x in q._unknowns.items() if ca.depends_on(everything, x)}
        self.quantities = tuple(used)
        self.symbols = [q._params, *used.values(), *(symbol for symbol, _ in self.means)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Restrictions, (self.given, self._problem)

    @property
    def equalities(self) -> int:
        return sum(item.value.numel() for item in self.items if item.floor == item.ceiling)


def lost_restriction(_: Quantities) -> None:
    """Stands for a restriction that a fit obeys but cannot impose again."""
    raise InputError(
        "This needs the fit's restrictions again, and one was a Pyomo constraint or a function "
        "that a saved file cannot hold. Fit again with `restrictions`."
    )


def _restriction(text: str, difference: Any, op: ast.cmpop) -> Restriction:
    if not isinstance(difference, ca.MX) or not ca.symvar(difference):
        raise InputError(f"The restriction {text!r} does not depend on any parameter.")
    floor = -np.inf if isinstance(op, ast.Lt | ast.LtE) else 0.0
    ceiling = np.inf if isinstance(op, ast.Gt | ast.GtE) else 0.0
    return Restriction(text, ca.densify(ca.vec(difference)), floor, ceiling)


def _from_function(function: Callable[..., Any], q: Quantities, position: int) -> list[Restriction]:
    name = getattr(function, "__name__", "<lambda>")
    name = f"function {position + 1}" if name == "<lambda>" else name
    returned = function(q)
    found = list(returned) if isinstance(returned, list | tuple) else [returned]
    operators = {ca.OP_EQ: ast.Eq(), ca.OP_LE: ast.LtE(), ca.OP_LT: ast.LtE()}
    items = []
    for i, comparison in enumerate(found):
        if not isinstance(comparison, ca.MX) or comparison.op() not in operators:
            raise InputError(f"The restriction {name} must return comparisons by ==, <= or >=.")
        text = name if len(found) == 1 else f"{name}[{i}]"
        items.append(
            _restriction(text, comparison.dep(0) - comparison.dep(1), operators[comparison.op()])
        )
    return items


def from_text(text: str, q: Quantities) -> list[Restriction]:
    check_size(text)
    source = _LABEL.sub(lambda match: f"`{match.group().replace('`', '')}`", text)
    expression, parts = parse_with_where(text, source)
    match _unmarked(parts):
        case [ast.Compare() as comparison, *where] if len(where) < 2:
            pass
        case _:
            raise expression.fail("a restriction compares two sides by ==, <= or >=")
    _warn_of_typos(expression, q)
    _warn_of_percentages(expression, comparison)
    rows = _rows(expression, where, q)
    sides = [_value(expression, x, q, rows) for x in (comparison.left, *comparison.comparators)]
    items = []
    for left, op, right in zip(sides, comparison.ops, sides[1:], strict=False):
        if isinstance(op, ast.NotEq):
            raise expression.fail("a restriction compares two sides by ==, <= or >=")
        items.append(replace(_restriction(text, left - right, op), right=right))
    return items


def _is_of_columns(node: ast.expr, q: Quantities) -> bool:
    """Whether it names no parameter or quantity, and takes no mean."""
    calls = (part.func for part in ast.walk(node) if isinstance(part, ast.Call))
    if any(ast.unparse(function) not in (*FUNCTIONS, "left", "right") for function in calls):
        return False
    unknowns = {*q._names, *q._problem.design.labels}
    return all(q._table.has(name) and name not in unknowns for name in variables(node))


def _warn_of_typos(expression: Expression, q: Quantities) -> None:
    columns = in_table(q._table)
    warn_of_typos(expression, lambda name: columns(name) if q._table.has(name) else np.zeros(1))


def _fraction(node: ast.expr) -> str | None:
    """The name of the quantity, if this is one that lies between 0 and 1, or its mean."""
    match node:
        case ast.Call(ast.Name("mean"), [values, *_]):
            return _fraction(values)
        case ast.Name(name) | ast.Call(ast.Name(name)) if _FRACTIONS.match(name):
            return name
    return None


def _warn_of_percentages(expression: Expression, comparison: ast.Compare) -> None:
    sides = [comparison.left, *comparison.comparators]
    for side, other in itertools.permutations(sides[:3], 2):
        match _fraction(side), other:
            case str() as name, ast.Constant(int() | float() as value) if 2 <= value <= 100:
                warn(
                    f"In {expression.text!r}, {name} is a fraction, so {value:g} stands for "
                    f"{100 * value:,g}%. For {value:g}%, write {value / 100:g}."
                )


def _unmarked(arguments: list[ast.expr]) -> list[ast.expr]:
    """Here a comma serves as well as `where`."""
    before, after = before_where(arguments)
    return before + after


def _rows(expression: Expression, where: Sequence[ast.expr], q: Quantities) -> Indices | None:
    return _chosen(Computed(expression, q._table, where[0]).complete()) if where else None


def _value(expression: Expression, node: ast.expr, q: Quantities, rows: Indices | None) -> Any:
    """The value in some rows, or in all. What the other rows hold or lack plays no part."""
    labels = q._problem.design.labels
    table = q._table if rows is None else q._table.take(rows)

    def variable(name: str) -> Any:
        if name in q._names:
            return getattr(q, name) if rows is None else getattr(q, name)[rows.tolist()]
        if _LABEL.fullmatch(name) or squeezed(name) in labels:
            return q[name]
        if not q._table.has(name):
            hint = nearest(name, [*q._names, *labels, *q._table.columns])
            raise expression.fail(f"{name!r} is no parameter, quantity or column. {hint}")
        return table.numbers(name)

    def special(part: ast.expr) -> Any:
        match part:
            case ast.Call(func=ast.Name(id="mean"), args=args) if 0 < len(_unmarked(args)) < 3:
                values, *where = _unmarked(args)
                return q.mean(_value(expression, values, q, _rows(expression, where, q)))
        if (called := q._called(expression, part)) is not None:
            return called if rows is None else called[rows.tolist()]
        if isinstance(part, ast.Compare) and _is_of_columns(part, q):
            return evaluate(expression, table, part).copy()
        return None

    value = expression.evaluate(variable, special, node)
    if not isinstance(value, ca.MX) and not np.isfinite(value).all():
        raise expression.fail("a part of it is undefined or infinite")
    return value if isinstance(value, ca.MX) else ca.MX(ca.DM(value))
