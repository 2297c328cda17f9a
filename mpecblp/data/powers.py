"""Keep the meaning of `^` inside a formula's functions.

formulaic tidies such code as Python, where ^ binds loosely, and so drops the brackets of (a + b)^2.
"""

import ast
from collections.abc import Callable

from mpecblp.errors import InputError
from mpecblp.spec.expressions import parse


def with_safe_powers(formula: str) -> str:
    """The formula with ** for ^ in each factor whose meaning formulaic would change."""
    return _rewritten(formula, lambda typed, _: _respelled(typed))


def as_tidied(formula: str) -> str:
    """The formula with those factors as formulaic tidies them."""
    return _rewritten(formula, lambda _, tidied: tidied)


def _respelled(code: str) -> str:
    parts = code.split("`")
    parts[::2] = [part.replace("^", "**") for part in parts[::2]]
    return "`".join(parts)


def _rewritten(formula: str, choose: Callable[[str, str], str]) -> str:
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
