"""How terms refer to a price, share or quantity that is declared as an expression."""

import ast
import dataclasses
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.data.computed import squeezed
from mpecblp.data.table import Table
from mpecblp.errors import InputError, warn
from mpecblp.spec.expressions import Expression, mentioned, parse
from mpecblp.spec.whole import Declaration

_WITH_TERMS = (
    "linear",
    "random",
    "demographics",
    "instruments",
    "covariance_instruments",
    "endogenous",
    "correlated",
    "distributions",
)


def with_references(declared: Declaration, table: Table) -> Declaration:
    """The declaration with backticks round each such expression, which make it one variable.

    Then log(pr / 1000) responds to the price "pr / 1000". Labels drop backticks, so none changes.
    """
    products = declared.products
    for role in ("price", "share", "quantity"):
        text = getattr(products, role)
        if text is None or not table.is_expression(text):
            continue
        mark = partial(_marked, parse(text), table)
        parts = {name: getattr(declared, name) for name in ("demand", "supply")}
        changed = {name: part and _rewritten(part, mark) for name, part in parts.items()}
        declared = dataclasses.replace(declared, **changed)
        if role == "price" and (price := table.expression(text)) and price.names():
            _check_raw_price(declared, price, table)
    return declared


def _rewritten(part: Any, mark: Callable[[str], str]) -> Any:
    def rewritten(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {mark(str(term)): item for term, item in value.items()}
        if isinstance(value, tuple):
            return tuple(map(mark, value))
        return mark(value) if isinstance(value, str) else value

    present = [name for name in _WITH_TERMS if hasattr(part, name)]
    changed = {name: rewritten(getattr(part, name)) for name in present}
    more = {kind: rewritten(terms) for kind, terms in part.more_moments.items()}
    return dataclasses.replace(part, **changed, more_moments=more)


def _marked(expression: Expression, table: Table, text: str) -> str:
    """Mark each place where the expression stands whole."""
    if table.has(text):
        return text
    spelling = r"[\s`]*".join(map(re.escape, squeezed(expression.text)))
    tree = expression.tree
    before, after = r"(^|[(,+])", r"(?=\s*($|[),+-]))"
    if isinstance(tree, ast.Call):
        before, after = r"(^|[^\w.`])", ""
    elif not isinstance(tree, ast.BinOp) or isinstance(tree.op, ast.Add | ast.Sub):
        before, after = r"([(,])", r"(?=\s*[),])"  # in a formula, a + b is two terms

    def mark(found: re.Match[str]) -> str:
        inside = text.count("`", 0, found.start("whole")) % 2 or found["whole"].count("`") % 2
        name = found["whole"].replace("`", "")
        return found[0] if inside else f"{found[1]}{found[2]}`{name}`"

    # Its own brackets go inside the backticks, or the label would lose them.
    text = re.sub(rf"(^|[^\w`\s])(\s*)(?P<whole>\(\s*`?{spelling}`?\s*\))", mark, text)
    return re.sub(rf"{before}(\s*)(?P<whole>`?{spelling}`?){after}", mark, text)


def _check_raw_price(declared: Declaration, price: Expression, table: Table) -> None:
    """A term in the column behind the price would stay as it is when the price moves."""
    demand, column = declared.demand, _main_column(price, table, declared)
    for entry in (demand.linear, *demand.random, *demand.demographics):
        if table.position(column) in _positions(entry, table):
            message = (
                f"{entry!r} uses {column!r}, from which the price is computed, so it would not "
                "respond to the price in elasticities or counterfactuals. Write the price as it is "
                f"declared: `{price.text.replace('`', '')}`."
            )
            if len(price.names()) == 1:
                raise InputError(message)
            warn(message)


def _positions(entry: str, table: Table) -> set[int]:
    names = [entry] if table.has(entry) else mentioned(entry)
    return {table.position(name) for name in names if table.has(name)}


def _main_column(expression: Expression, table: Table, declared: Declaration) -> str:
    """The column that moves most with the expression within markets, unlike a deflator."""
    names = [name for name in expression.names() if not table.is_categorical(name)]
    if len(names) < 2:
        return (names or expression.names())[0]
    frame = pd.DataFrame(
        {name: table.numbers_with_gaps(name) for name in [*names, expression.text]}
    )
    frame = frame.where(np.isfinite(frame))
    markets = [table.ids_with_gaps(column).codes for column in declared.products.market]
    within = frame - frame.groupby(markets or np.zeros(len(table))).transform("first")
    return str(within.corr()[expression.text][names].abs().fillna(0).idxmax())
