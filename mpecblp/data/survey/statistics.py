"""The moments of a survey, as arithmetic on the means of some values, which are its parts."""

from __future__ import annotations

import ast
import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from mpecblp.data.survey.names import STATISTICS, Names
from mpecblp.data.survey.values import ONE, Value, expanded, truth
from mpecblp.spec.expressions import Expression, before_where, parse_with_where


@dataclass(frozen=True)
class Call:
    """One mean, covariance or correlation, among those for whom a `condition` holds."""

    name: str
    arguments: tuple[Value, ...]
    condition: Value


@dataclass(frozen=True)
class Statistic:
    """In the `expression`, a name is the number of one of the `calls`."""

    expression: Expression
    calls: tuple[Call, ...]

    @property
    def label(self) -> str:
        return self.expression.text

    @staticmethod
    def mean(label: str, value: Value) -> Statistic:
        return Statistic(
            Expression(label, ast.Name("0", ast.Load())), (Call("mean", (value,), ONE),)
        )

    @staticmethod
    def parsed(text: str, names: Names) -> Statistic:
        expression, parts = parse_with_where(text, text)
        whole, throughout = before_where(parts)
        if len(whole) != 1 or len(throughout) > 1:
            raise expression.fail("a moment is one expression, such as mean(income where inside)")
        calls: list[Call] = []

        def numbered(node: ast.expr) -> ast.expr:
            match node:
                case ast.Call(ast.Name(id=name), arguments) if name in STATISTICS:
                    calls.append(_call(expression, name, arguments, throughout, names))
                    return ast.Name(str(len(calls) - 1), ast.Load())
                case ast.Call(ast.Name(id="var" | "sd" | "std")):
                    raise expression.fail("write a variance as cov(x, x), and its root by sqrt")
                case ast.Name(id=name):
                    raise expression.fail(f"{name!r} must stand inside mean, cov or corr")
                case ast.Compare() | ast.BoolOp():
                    raise expression.fail("a comparison must stand inside mean, cov or corr")
            found = copy.copy(node)
            for field, old in ast.iter_fields(node):
                if field == "args":
                    setattr(found, field, list(map(numbered, old)))
                elif isinstance(old, ast.expr) and field != "func":
                    setattr(found, field, numbered(old))
            return found

        tree = numbered(whole[0])
        if not calls:
            raise expression.fail("a moment needs a mean, cov or corr")
        return Statistic(Expression(text, tree), tuple(calls))


def _call(
    expression: Expression,
    name: str,
    arguments: list[ast.expr],
    throughout: list[ast.expr],
    names: Names,
) -> Call:
    values, conditions = before_where(arguments)
    if len(values) != STATISTICS[name] or len(conditions) > 1:
        count = ("one argument", "two arguments")[STATISTICS[name] - 1]
        raise expression.fail(f"{name} takes {count}, and then perhaps `where` and a condition")
    condition = ONE
    for node in conditions + throughout:
        condition *= truth(expression, names.bound(expression, node))
    found = (expanded(expression, names.bound(expression, node)) for node in values)
    return Call(name, tuple(found), condition)


def parts_of(call: Call) -> list[Value]:
    """The condition, then it times x; or times x, y and xy; or those, and x² and y²."""
    x, y = call.arguments[0], call.arguments[-1]
    values = [ONE, x, y, x * y, x * x, y * y][: {"mean": 2, "cov": 4, "corr": 6}[call.name]]
    return [call.condition * value for value in values]


def _from_parts(call: Call, totals: Sequence[Any]) -> Any:
    x, *others = (total / totals[0] for total in totals[1:])
    if call.name == "mean":
        return x
    y, both, *squares = others
    if call.name == "cov":
        return both - x * y
    return (both - x * y) / ca.sqrt((squares[0] - x * x) * (squares[1] - y * y))


class Statistics:
    """All of one survey's. The first of the `parts` is one."""

    def __init__(self, items: Sequence[Statistic]) -> None:
        self.items = list(items)
        found = (part for item in items for call in item.calls for part in parts_of(call))
        self.parts = list(dict.fromkeys([ONE, *found]))
        self._place = {part: k for k, part in enumerate(self.parts)}

    def places(self, call: Call) -> list[int]:
        return [self._place[part] for part in parts_of(call)]

    def __call__(self, totals: Any) -> Any:
        """Their values, from a CasADi vector of the parts' sums or means."""

        def value(item: Statistic) -> Any:
            found = [_from_parts(c, [totals[k] for k in self.places(c)]) for c in item.calls]
            return item.expression.evaluate(lambda number: found[int(number)])

        return ca.vertcat(*map(value, self.items))

    def linearised(self, means: Any) -> tuple[Any, Any]:
        """Their values and their Jacobian, as arrays."""
        x = ca.MX.sym("means", len(self.parts))
        values, slopes = ca.Function("survey", [x], [self(x), ca.jacobian(self(x), x)])(means)
        return values.full().ravel(), slopes.full()
