"""Expand formulas and lists of terms into `Term`s.

formulaic parses a formula and chooses its contrasts. The factors themselves are evaluated by
`Term`, so that no formula can run code and every term can be differentiated.
"""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mpecblp.data.table import Table
from mpecblp.data.terms import CONSTANT, Term
from mpecblp.errors import InputError
from mpecblp.spec.expressions import check_size, parse

MAX_TERMS = 5000


def expand_list(entries: Sequence[str], table: Table, constant: bool = False) -> list[Term]:
    """Columns, patterns and terms. With a `constant`, each category loses its first level."""
    terms = []
    constant = constant or "1" in entries
    for entry in entries:
        if entry.strip() == "1":
            terms.append(CONSTANT)
            continue
        exact = table.has(entry)
        names = table.matching(entry) if entry.endswith("*") and not exact else [entry]
        for name in names:
            if table.has(name) and not table.is_categorical(name):
                terms.append(Term(name, (f"`{name}`",)))
            else:
                formula = f"`{name}`" if table.has(name) else name
                found = expand_formula(f"{int(constant)} + {formula}", table)
                terms += [term for term in found if term != CONSTANT]
    return terms


def expand_formula(formula: str, table: Table) -> list[Term]:
    """The columns of a formula's design matrix, in the order written."""
    parsed = _parse(f"`{formula}`" if table.has(formula) and formula not in "01" else formula)
    factors: dict[str, tuple[str, str, str | None]] = {}  # name: label, expression, category
    rows = []
    for term in parsed:
        names = []
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                if factor.expr != "1":
                    raise InputError(f"In {formula!r}, put the number {factor.expr} inside I(...).")
                continue
            described = _describe(factor, formula, table)
            name = next((n for n, d in factors.items() if d == described), f"f{len(factors)}")
            factors[name] = described
            names.append(name)
        rows.append(names)
    if any(category for _, _, category in factors.values()):
        scoped = _contrasts(rows, {name: bool(item[2]) for name, item in factors.items()})
    else:
        scoped = [[(name, False) for name in names] for names in rows]
    terms: list[Term] = []
    for parts in scoped:
        choices = [_choices(*factors[name], reduced, table) for name, reduced in parts]
        _check_count(len(terms) + math.prod(map(len, choices)), formula)
        for chosen in itertools.product(*choices):
            label = ":".join(term.label for term in chosen) or "1"
            numeric = tuple(factor for term in chosen for factor in term.factors)
            terms.append(Term(label, numeric, tuple(x for term in chosen for x in term.levels)))
    return terms


def _parse(formula: str) -> Any:
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    check_size(formula)
    try:
        _check_count(_expansion(DefaultFormulaParser().get_ast(formula), formula), formula)
        return Formula(formula, _ordering="none")
    except InputError:
        raise
    except Exception as error:  # the parser lets several kinds of error through
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]
        raise InputError(
            f"Cannot read the formula {formula[:80]!r}: {cause} "
            "Put `backticks` round a column name with spaces or symbols."
        ) from None


def _expansion(node: Any, formula: str) -> float:
    """An upper bound on the work of expanding a formula, found without expanding it."""
    size, pending = 0.0, [node]
    while pending:
        node = pending.pop()
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        if symbol in ("~", "|", "."):
            raise InputError(f"{formula!r} must be a right-hand side only, without {symbol!r}.")
        if symbol is None:
            size += 1
        elif symbol in ("+", "-"):
            pending += node.args
        elif symbol in ("**", "^"):
            power = str(node.args[1])
            if not hasattr(node.args[0], "operator"):
                term = f"{node.args[0]}{symbol}{power}"
                raise InputError(f"In a formula {term} is just {node.args[0]}. Write I({term}).")
            base = max(_expansion(node.args[0], formula), 2)
            size += base ** min(int(power), 20) if power.isdigit() else base
        else:
            a, b = (_expansion(argument, formula) for argument in node.args)
            size += a * b if symbol == ":" else a * b + a + b
        _check_count(size, formula)
    return size


def _check_count(count: float, formula: str) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f"The formula {formula[:80]!r} expands to more than {MAX_TERMS:,} terms. "
            "Shorten it, or move large categories to `absorb`."
        )


def _describe(factor: Any, formula: str, table: Table) -> tuple[str, str, str | None]:
    """A factor's label as the user spelled it, its expression, and its column if a category."""
    if factor.eval_method.value == "lookup":
        name = factor.expr
        return name, f"`{name}`", name if table.is_categorical(name) else None
    letters = (re.escape(c) for c in factor.expr if not c.isspace())
    typed = re.search(r"\s*".join("['\"]" if c in "'\"" else c for c in letters), formula)
    text = typed.group() if typed else factor.expr
    match parse(text).tree:
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name)]):
            return text.replace("`", ""), "", name
    return text.replace("`", ""), text, None


def _contrasts(rows: list[list[str]], categorical: dict[str, bool]) -> list[list[tuple[str, bool]]]:
    """Each term's factors, and whether each must lose a level for the matrix to have full rank."""
    from formulaic import Formula

    frame = pd.DataFrame({n: ["a", "b"] if c else [0.0, 1.0] for n, c in categorical.items()})
    formula = Formula([":".join(names) or "1" for names in rows], _ordering="none")
    structure = formula.get_model_matrix(frame.astype(object).infer_objects()).model_spec.structure
    return [
        [(part.factor.expr, part.reduced) for part in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
    ]


def _choices(label: str, text: str, column: str | None, reduced: bool, table: Table) -> list[Term]:
    if column is None:
        return [Term(label, (text,))]
    levels = list(table.ids(column).positions)[reduced:]
    return [Term(f"{label}[{'T.' * reduced}{v}]", (), ((column, v),)) for v in levels]
