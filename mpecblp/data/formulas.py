"""Expand formulas and lists of terms into `Term`s.

formulaic parses a formula and chooses its contrasts. The factors themselves are evaluated by
`Term`, so that no formula can run code and every term can be differentiated.
"""

import ast
import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import pandas as pd

from mpecblp.data.arithmetic import is_one_value, misreadings
from mpecblp.data.conditions import LookUp, in_table, part_of_ids, warn_of_typos
from mpecblp.data.source import MISREAD
from mpecblp.data.table import Table
from mpecblp.data.terms import CONSTANT, Term
from mpecblp.errors import InputError, listed, warn
from mpecblp.spec.expressions import check_size, parse

MAX_TERMS = 5000
_ONLY_IN_C = (
    "Cannot use {!r}: C takes one column, a condition such as x > 0, or in the model's own terms "
    "left(...) or right(...). Make any other category a column of the data."
)
_QUOTES = dict.fromkeys("'\"", "['\"]")


def expand_list(
    entries: Sequence[str],
    table: Table,
    constant: bool = False,
    *,
    beside: Collection[str] = (),
    look_up: LookUp | None = None,
) -> list[Term]:
    """Columns, patterns and terms. With a `constant`, each category loses its first level.

    The model has the terms `beside` too. `look_up` finds columns that the table only stands for.
    """
    terms = []
    constant = constant or "1" in entries
    for entry in entries:
        if entry.strip() == "1":
            terms.append(CONSTANT)
            continue
        for name in table.matching(entry):
            if table.has(name) and not table.is_categorical(name):
                terms.append(Term(name.replace("`", ""), (_quoted(name),)))
            else:
                formula = _quoted(name) if table.has(name) else name
                terms += _of_entry(formula, table, constant, [*entries, *beside])
    _warn_of_typos(terms, look_up or in_table(table))
    return terms


def _of_entry(entry: str, table: Table, constant: bool, listed_too: Sequence[str]) -> list[Term]:
    """An entry is arithmetic where a formula would only lose a part of it, as with -p or 1/x."""
    terms = _expanded(f"{int(constant)} + {entry}", table)
    terms = [term for term in terms if term != CONSTANT]
    tree = _parser(False).get_ast(entry)
    is_number = partial(_is_number, table)
    doubts = list(misreadings(tree, is_number, listed_too))
    is_arithmetic = any(doubt.is_certain for doubt in doubts) and is_one_value(entry, is_number)
    if is_arithmetic and table.source.is_version_5:
        warn(f"{MISREAD} {entry!r} as a formula, and not as I({entry}).")
    elif is_arithmetic:
        return _expanded(f"0 + I({entry.strip()})", table)
    elif doubts:
        _warn_of_formula(entry, terms, doubts[0].text)
    elif not terms:
        warn(f"The entry {entry!r} gives no term. A category needs two values or more.")
    elif "1" not in listed_too and "1" in map(str, tree.to_terms()):
        advice = f'the constant is left out. List "1" by itself, or for the sum write I({entry})'
        _warn_of_formula(entry, terms, advice)
    return terms


def _is_number(table: Table, factor: str) -> bool:
    """Whether a factor of a formula is no category."""
    if table.has(factor):
        return not table.is_categorical(factor)
    return not factor.startswith("C(")


def _warn_of_formula(formula: str, terms: Sequence[Term], advice: str) -> None:
    labels = listed((term.label for term in terms), 10)
    found = f"the terms {labels}" if terms else "no term"
    warn(f"{formula!r} is read as a formula, which gives {found}. There {advice}.")


def _warn_of_typos(terms: Sequence[Term], look_up: LookUp) -> None:
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        warn_of_typos(parse(factor), look_up)


def _quoted(name: str) -> str:
    """A computed column may be named with backticks already."""
    return f"`{name.replace('`', '')}`"


def effect_parts(entry: str, table: Table) -> list[str]:
    """The columns behind one entry of `absorb`: a column, or columns joined by colons."""
    if table.has(entry):
        return [entry]
    parts = [part.strip() for part in entry.split(":")]
    return [(part[2:-1] if part.startswith("C(") else part).strip("`") for part in parts]


def effect_columns(entries: Sequence[str], table: Table) -> list[str]:
    """The columns behind any of the entries, each once."""
    parts = (part for entry in entries for part in effect_parts(entry, table))
    return list(dict.fromkeys(part.strip("`") for part in parts))


def expand_formula(formula: str, table: Table) -> list[Term]:
    """The columns of a formula's design matrix, in the order written."""
    if table.has(formula) and formula not in "01":
        formula = _quoted(formula)
    terms = _expanded(formula, table)
    tree = _parser(False).get_ast(formula)
    for doubt in itertools.islice(misreadings(tree, partial(_is_number, table)), 3):
        _warn_of_formula(formula, terms, doubt.text)
    _warn_of_typos(terms, in_table(table))
    return terms


def _expanded(formula: str, table: Table) -> list[Term]:
    parsed = _parse(formula)
    if len(parsed) > MAX_TERMS:
        raise _too_many(formula)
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
        if len(terms) + math.prod(map(len, choices)) > MAX_TERMS:
            raise _too_many(formula)
        for chosen in itertools.product(*choices):
            label = ":".join(term.label for term in chosen) or "1"
            numeric = tuple(factor for term in chosen for factor in term.factors)
            terms.append(Term(label, numeric, tuple(x for term in chosen for x in term.levels)))
    return terms


def _parser(implies_constant: bool) -> Any:
    from formulaic.parser import DefaultFormulaParser

    from mpecblp.data.operators import CountingResolver

    resolver = CountingResolver(MAX_TERMS)
    return DefaultFormulaParser(operator_resolver=resolver, include_intercept=implies_constant)


def _parse(formula: str) -> Any:
    from formulaic import Formula

    from mpecblp.data.operators import TooManyTermsError

    check_size(formula)
    parser = _parser(True)
    try:
        _check_operators(parser.get_ast(formula), formula)
        safe = _rewritten(formula, lambda typed, _: _respelled(typed))
        return Formula(safe, _ordering="none", _parser=parser)
    except TooManyTermsError as error:
        raise _too_many(formula, str(error)) from None
    except InputError:
        raise
    except Exception as error:  # the parser lets several kinds of error through
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]
        if "numer" in cause.lower():  # formulaic takes a number for the scale of a term
            raise InputError(
                f"In {formula[:80]!r}, arithmetic with numbers goes inside I(...), as I(2*x)."
            ) from None
        raise InputError(
            f"Cannot read the formula {formula[:80]!r}: {cause} "
            "Put `backticks` round a column name with spaces or symbols."
        ) from None


def _check_operators(tree: Any, formula: str) -> None:
    """Refuse what formulaic would read in a way that the user did not mean."""
    pending = [tree]
    while pending:
        if not hasattr(node := pending.pop(), "operator"):
            continue
        symbol = node.operator.symbol
        if symbol in ("~", "|", "."):
            raise InputError(f"{formula!r} must be a right-hand side only, without {symbol!r}.")
        if symbol in ("**", "^") and not hasattr(node.args[0], "operator"):
            term = f"{node.args[0]}{symbol}{node.args[1]}"
            raise InputError(f"In a formula {term} is just {node.args[0]}. Write I({term}).")
        pending += node.args


def _too_many(formula: str, ending: str = "") -> InputError:
    ending = ending or ". Shorten it, or move large categories to `absorb`"
    return InputError(
        f"The formula {formula[:80]!r} expands to more than {MAX_TERMS:,} terms{ending}."
    )


def _describe(factor: Any, formula: str, table: Table) -> tuple[str, str, str | None]:
    """A factor's label as the user spelled it, its expression, and its column if a category.

    A category has an expression only if it is a condition.
    """
    if factor.eval_method.value == "lookup":
        name = factor.expr
        return (name, "", name) if table.is_categorical(name) else (name, f"`{name}`", None)
    pieces = re.findall(r"\*\*|\S", factor.expr)
    exact, loose = (
        r"\s*".join(spellings.get(piece, re.escape(piece)) for piece in pieces)
        for spellings in (_QUOTES, _QUOTES | {"**": r"(\*\*|\^)"})
    )
    typed = re.search(exact, formula) or re.search(loose, formula)
    text = typed.group() if typed else factor.expr
    match parse(text).tree:
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name)]):
            return text.replace("`", ""), "", name
        case ast.Call(func=ast.Name(id="C"), args=[argument]):
            inner = text[text.index("(") + 1 : text.rindex(")")].strip()
            if _is_condition(argument):
                return text.replace("`", ""), inner, inner
            if part_of_ids(argument) and table.has(inner):
                return text.replace("`", ""), "", inner
            raise InputError(_ONLY_IN_C.format(text))
        case ast.Call(func=ast.Name(id="C")):
            raise InputError(_ONLY_IN_C.format(text))
    return text.replace("`", ""), text, None


def _is_condition(node: ast.expr) -> bool:
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_negation or isinstance(node, ast.Compare | ast.BoolOp)


def _contrasts(rows: list[list[str]], categorical: dict[str, bool]) -> list[list[tuple[str, bool]]]:
    """Each term's factors, and whether each must lose a level for the matrix to have full rank."""
    from formulaic import Formula

    levels = pd.Categorical(["a", "b"])
    frame = pd.DataFrame({n: levels if c else [0.0, 1.0] for n, c in categorical.items()})
    formula = Formula([":".join(names) or "1" for names in rows], _ordering="none")
    structure = formula.get_model_matrix(frame).model_spec.structure
    return [
        [(part.factor.expr, part.reduced) for part in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
    ]


def _choices(label: str, text: str, column: str | None, reduced: bool, table: Table) -> list[Term]:
    if column is None:
        return [Term(label, (text,))]
    if text:  # a condition, whose levels are false and true
        both = [Term(f"{label}[0]", (f"not ({text})",)), Term(f"{label}[1]", (text,))]
        return [Term(f"{label}[T.1]", (text,))] if reduced else both
    levels = list(table.ids(column).positions)[reduced:]
    return [Term(f"{label}[{'T.' * reduced}{v}]", (), ((column, v),)) for v in levels]


def as_tidied(formula: str) -> str:
    """The formula as formulaic alone would read its powers; see `_rewritten`."""
    return _rewritten(formula, lambda _, tidied: tidied)


def _respelled(code: str) -> str:
    """With ** for ^, except in a column's name."""
    parts = code.split("`")
    parts[::2] = [part.replace("^", "**") for part in parts[::2]]
    return "`".join(parts)


def _rewritten(formula: str, choose: Callable[[str, str], str]) -> str:
    """Respell each factor whose meaning formulaic would change, given it as typed and as tidied.

    formulaic tidies code as Python, where ^ binds loosely, and so drops the brackets of (a + b)^2.
    """
    if "^" not in formula:
        return formula
    from formulaic import Formula
    from formulaic.parser.algos.tokenize import tokenize

    for token in reversed(list(tokenize(formula))):
        typed = token.token
        if token.kind.value != "python" or "^" not in typed:
            continue
        tidied = Formula(f"0 + {{{typed}}}")[0].factors[0].expr
        try:
            same = ast.dump(parse(typed).tree) == ast.dump(parse(tidied).tree)
        except InputError:  # it is refused when it is evaluated
            continue
        if not same:
            start = token.source_start
            formula = formula[:start] + formula[start:].replace(typed, choose(typed, tidied), 1)
    return formula
