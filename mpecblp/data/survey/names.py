"""Which table each name in a survey's expressions belongs to."""

import ast
import copy

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.conditions import Column, unmatched_ids, unquoted_date
from mpecblp.data.markets import Markets
from mpecblp.data.survey.values import AGENT, FIRST, SECOND
from mpecblp.data.table import Table
from mpecblp.errors import nearest, warn
from mpecblp.spec.expressions import WHERE, Expression

STATISTICS = {"mean": 1, "cov": 2, "corr": 2}  # and the number of arguments of each
_ROLES = ("agent", "product", "market")


class Names:
    """Rewrites each name as "kind:column". `inside` is the column without a name."""

    def __init__(self, markets: Markets) -> None:
        self._markets, products = markets, markets.design.products
        self._table, self._pairs = markets.table, markets.population.pairs
        self._people = markets.population.people or markets.design.agents
        shared = [*products.market, *[x for x in [products.market_size] if isinstance(x, str)]]
        self._by_market = set(map(self._table.position, shared))

    def bound(
        self, expression: Expression, node: ast.expr, role: str = "", choice: str = FIRST
    ) -> ast.expr:
        """`role` says whose column a name is, and `choice` which choice is meant."""
        match node:
            case ast.Name(id=name):
                return ast.Name(self._name(expression, name, role, choice), ast.Load())
            case ast.Call(ast.Name(id=name), arguments) if name in (*_ROLES, SECOND):
                if len(arguments) != 1 or (name == choice == SECOND):
                    raise expression.fail(f"{name} takes one argument, and cannot hold another")
                inner = (role, SECOND) if name == SECOND else (name, choice)
                return self.bound(expression, arguments[0], *inner)
            case ast.Call(ast.Name(id="left" | "right")):  # a computed column of its table
                return self.bound(expression, ast.Name(ast.unparse(node)), role, choice)
            case ast.Call(ast.Name(id=name)) if name in STATISTICS:
                raise expression.fail(f"{name} cannot stand inside a statistic or a condition")
        found = copy.copy(node)
        for field, old in ast.iter_fields(node):
            if isinstance(old, ast.expr) and field != "func":
                setattr(found, field, self.bound(expression, old, role, choice))
            elif field in ("args", "values", "comparators"):
                setattr(found, field, [self.bound(expression, x, role, choice) for x in old])
        self._check_text(expression, found)
        return found

    def _name(self, expression: Expression, name: str, role: str, choice: str) -> str:
        if name == WHERE:
            raise expression.fail("`where` must come last inside mean, cov or corr")
        if name == "inside" and not role:
            return f"{choice}:"
        kinds = self._kinds(name, role, choice)
        if not kinds:
            tables = self._table, self._people, self._pairs and self._pairs.table
            known = [column for table in tables if table for column in table.columns]
            whose = {"": "the agents or the products", "agent": "the agents"}.get(
                role, "the products"
            )
            raise expression.fail(f"{name!r} is no column of {whose}. {nearest(name, known)}")
        if len(kinds) > 1:
            raise expression.fail(
                f"{name!r} is a column of more than one table. Write agent({name}) or "
                f"product({name}), or rename one"
            )
        if kinds[0] != "market" and kinds[0] != choice and self._markets.population.people is None:
            raise expression.fail(
                f"no parameter moves it, since choices do not depend on the agents' {name!r}. Give "
                "Demand `demographics`"
            )
        if role == "market" and not self.is_constant(name):
            raise expression.fail(f"{name!r} varies within a market")
        return f"{kinds[0]}:{name}"

    def _kinds(self, name: str, role: str, choice: str) -> list[str]:
        of_product = self._table.has(name) and role != "agent"
        if (
            of_product
            and role != "product"
            and (role or self._table.position(name) in self._by_market)
        ):
            return ["market"]
        of_agent = self._people is not None and self._people.has(name) and role in ("", "agent")
        of_pair = self._pairs is not None and self._pairs.holds(name) and not role
        return [choice] * of_product + [AGENT] * of_agent + [f"{choice} pair"] * of_pair

    def is_constant(self, name: str) -> bool:
        """Whether a column of the products has one value in each market."""
        table, within = self._table, np.diff(self._markets.ids.codes) == 0
        values = table.ids(name).codes if table.is_categorical(name) else table.numbers(name)
        return not np.diff(values)[within].any()

    def table_of(self, kind: str) -> Table:
        if kind.endswith("pair") and self._pairs is not None:
            return self._pairs.table
        return self._people if kind == AGENT and self._people is not None else self._table

    def _column(self, name: str) -> Column | Array:
        kind, _, column = name.partition(":")
        return Column(self.table_of(kind), column) if column else np.zeros(1)

    def _check_text(self, expression: Expression, node: ast.expr) -> None:
        if not isinstance(node, ast.Compare):
            return
        if remark := unquoted_date(expression.text):
            warn(f"In {expression.text!r}, {remark}")
        for unmatched in unmatched_ids(expression, node, self._column):
            column = unmatched.column.name
            raise expression.fail(f"{column!r} never holds {unmatched.text!r}. {unmatched.hint}")
