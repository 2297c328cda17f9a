"""What a Pyomo model may hold. IPOPT would relax or drop the rest without a word."""

from collections.abc import Iterator
from typing import Any

from mpecblp.errors import InputError, listed, require

_ELSEWHERE = "or use a Pyomo solver that can and call `from_pyomo` without `solve`."
_KINDS = {
    "SOSConstraint": "a special ordered set",
    "LogicalConstraint": "a logical constraint",
    "Disjunct": "part of a disjunction",
    "Disjunction": "a disjunction",
    "Complementarity": "a complementarity condition",
}


def check_algebraic(model: Any) -> None:
    """Refuse conditions that are no equations or inequalities: nothing here could check them."""
    pyo = require("pyomo.environ", "pyomo")
    switchable = require("pyomo.core.base.component", "pyomo").ActiveComponent
    for component in model.component_objects(active=True):
        if component.ctype is pyo.Suffix:
            kind = _KINDS["SOSConstraint"] if component.local_name == "sosno" else None
        elif component.ctype in (pyo.Block, pyo.Constraint, pyo.Objective):
            kind = None
        elif isinstance(component, switchable) and any(x.active for x in component.values()):
            kind = _KINDS.get(component.ctype.__name__, f"a {component.ctype.__name__}")
        else:
            kind = None
        if kind:
            raise InputError(
                f"{component.name} is {kind}, which can be neither imposed nor checked here. "
                "Restate it as ordinary constraints, as Pyomo's transformations do, or fit each "
                "case apart."
            )


def check_smooth(model: Any) -> None:
    """Refuse what IPOPT cannot solve: whole numbers, jumps and outside functions."""
    pyo = require("pyomo.environ", "pyomo")
    check_algebraic(model)
    expressions = require("pyomo.core.expr", "pyomo")
    discrete = {}
    for row in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        for node in _nodes(row.expr):
            if node.is_variable_type():
                if not node.fixed and not node.is_continuous():
                    discrete[id(node)] = node
            elif _is_rough(node, expressions):
                raise InputError(
                    f"{row.name} uses {node.getname()}, which IPOPT cannot differentiate here. "
                    f"Restate it smoothly, {_ELSEWHERE}"
                )
    if discrete:
        names = listed(variable.name for variable in discrete.values())
        raise InputError(
            f"IPOPT cannot keep {names} to whole numbers. Fix each at a value and compare the "
            f"fits, {_ELSEWHERE}"
        )


def _is_rough(node: Any, expressions: Any) -> bool:
    if isinstance(node, expressions.ExternalFunctionExpression):
        return not node.is_fixed()
    jumps = isinstance(node, expressions.Expr_ifExpression) or (
        isinstance(node, expressions.UnaryFunctionExpression)
        and node.getname() in ("floor", "ceil")
    )
    return jumps and not expressions.is_fixed(node.args[0])


def _nodes(expression: Any) -> Iterator[Any]:
    """The variables of an expression, and the operations that have one below them."""
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if hasattr(node, "is_potentially_variable") and node.is_potentially_variable():
            yield node
            waiting += node.args if node.is_expression_type() else ()
