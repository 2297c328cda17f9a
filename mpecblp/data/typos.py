"""Notice ids that are not the ones meant: mistyped, left undeclared, or added up."""

import ast
import re

import numpy as np

from mpecblp.data.table import Table
from mpecblp.errors import listed, warn
from mpecblp.spec.declarations import Products, nest_columns
from mpecblp.spec.whole import Declaration

_FREQUENT = 5
_MOST_LONE = 200  # among more, some resemble another id by chance
_SHORTEST_WORD = 5
_MARKET = re.compile(r"(market|mkt|t|period|year|quarter|month|week|date)(.?ids?)?")
_PLACE = re.compile(r"(city|store)(.?ids?)?")
_LOOK_ALIKE = str.maketrans("ol", "01")


def warn_of_mistyped_ids(column: str, table: Table) -> None:
    """An absorbed effect fits a lone row exactly, so a slip takes that row out of the estimate."""
    ids = table.ids(column)
    counts = np.bincount(ids.codes)
    lone = [label for label in ids.labels[counts == 1] if isinstance(label, str)]
    if not 0 < len(lone) <= _MOST_LONE:
        return
    frequent: dict[str, list[str]] = {}
    for label in map(str, ids.labels[counts >= _FREQUENT]):
        for form in _forms(label):
            frequent.setdefault(form, []).append(label)
    pairs = []
    for label in lone:
        near = {other for form in _forms(label) for other in frequent.get(form, [])}
        # An id that is as near to several others is one of a family of codes.
        if len(near) == 1 and _is_slip(label, other := near.pop()):
            pairs.append(f"{label} (like {other})")
    if pairs:
        warn(
            f"The {column} effect has just one row for {listed(pairs)}, which it fits exactly. "
            "If that is a slip, correct the id."
        )


def warn_of_several_markets(products: Products, table: Table) -> None:
    """Without `market`, all rows are one."""
    if products.market:
        return
    for position, name in enumerate(table.source.folded_columns):
        # A product that occurs once can have its own store, and still be in the one market.
        if not (_MARKET.fullmatch(name) or (products.product is None and _PLACE.fullmatch(name))):
            continue
        count = table.source.frame.iloc[table.rows, position].astype(str).nunique()
        if count > 1:
            warn(
                f"Without `market`, all rows of {table.name} are one market, although the column "
                f"{table.columns[position]!r} has {count:,} values. If they are markets, give it "
                "as `market`."
            )
            return


def warn_of_summed_ids(declared: Declaration, table: Table) -> None:
    """Such as absorb="firm + year", which here is a sum of numbers and no list."""
    products = declared.products
    named = {
        "absorb": [*declared.demand.absorb, *(declared.supply.absorb if declared.supply else ())],
        "nest": nest_columns(declared.demand),
        "cluster": [products.cluster],
        "firm": [products.firm],
    }
    for argument, entries in named.items():
        for entry in filter(None, entries):
            expression = table.expression(entry) if table.has(entry) else None
            if expression is None or not isinstance(expression.tree, ast.BinOp):
                continue
            if any(isinstance(node, ast.Constant) for node in ast.walk(expression.tree)):
                continue  # 100 * city + year is meant as a number
            cure = "Give it a column with the ids that you mean."
            if argument == "absorb":
                names = expression.names()
                cure = f"For an effect of each, give {names}; to cross them, {':'.join(names)!r}."
            warn(
                f"In `{argument}`, {entry!r} is arithmetic, so all rows with the same result are "
                f"one group. {cure}"
            )


def _forms(label: str) -> set[str]:
    """Spellings that two ids share if they look alike, or if one letter of a long word differs."""
    text = label.casefold()
    forms = {text, _as_seen(text)}
    for word in re.finditer(rf"[^\W\d_]{{{_SHORTEST_WORD},}}", text):
        forms |= {text[:k] + text[k + 1 :] for k in range(*word.span())}
    return forms


def _as_seen(text: str) -> str:
    """Without punctuation between words, and with a digit for each letter that looks like one."""
    return re.sub(r"(?<!\d)[ _-]+|[ _-]+(?!\d)", "", text).translate(_LOOK_ALIKE)


def _is_slip(label: str, other: str) -> bool:
    first, second = label.casefold(), other.casefold()
    if "".join(first.split()) == "".join(second.split()):
        return False  # case and spacing have a warning of their own
    # A last letter tells members of a family apart, as in storeA and storeB.
    return _as_seen(first) == _as_seen(second) or first[:-1] != second[:-1]
