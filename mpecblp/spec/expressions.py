"""Arithmetic in formulas and restrictions. It is parsed and walked, never run as Python."""

import ast
import copy
import functools
import itertools
import keyword
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.errors import InputError, nearest

MAX_LENGTH = 10_000
MAX_DEPTH = 50
_LONGEST_REPEATED = 12  # nodes of a syntax tree, as in second(left(code, 2))

# name: (number of arguments, for arrays, for CasADi symbols)
FUNCTIONS: dict[str, tuple[int, Callable[..., Any], Callable[..., Any]]] = {
    "I": (1, lambda x: x, lambda x: x),
    "abs": (1, np.abs, ca.fabs),
    "exp": (1, np.exp, ca.exp),
    "log": (1, np.log, ca.log),
    "log10": (1, np.log10, ca.log10),
    "log1p": (1, np.log1p, ca.log1p),
    "sqrt": (1, np.sqrt, ca.sqrt),
    "maximum": (2, np.maximum, ca.fmax),
    "minimum": (2, np.minimum, ca.fmin),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda x: x,
    ast.Not: lambda x: 1 - (x != 0),
    ast.And: lambda x, y: (x != 0) * (y != 0),
    ast.Or: lambda x, y: 1 - (x == 0) * (y == 0),
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_NODES = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.Name, ast.Constant)
_TOKENS = re.compile(r"""`([^`]+)`|"[^"\\]*"|'[^'\\]*'|\b(?:np|numpy)\.|\^|[^\W\d]\w*|\s""")
_LIST = re.compile(r"\s*[\[(]")
_MENTION = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\()""")
_WHERE = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')|\bwhere\b""")
WHERE = "__where__"
_SYMBOLIC = (ca.MX, ca.SX)


@dataclass(frozen=True)
class Expression:
    """A checked syntax tree. Names in backticks may hold any character."""

    text: str
    tree: ast.expr

    def names(self) -> list[str]:
        """The variables it uses, without the functions it calls."""
        return variables(self.tree)

    def fail(self, cause: str) -> InputError:
        return _error(self.text, cause)

    def evaluate(
        self,
        variable: Callable[[str], Any],
        special: Callable[[ast.expr], Any] = lambda _: None,
        node: ast.expr | None = None,
    ) -> Any:
        """The value, as an array or a CasADi expression. `special` may claim any node first."""

        def walk(node: ast.expr) -> Any:
            if (claimed := special(node)) is not None:
                return claimed
            match node:
                case ast.Constant(value=int() | float() as value):
                    return np.float64(value)
                case ast.Name(id=name):
                    return variable(name)
                case ast.UnaryOp(op=op, operand=operand):
                    return _apply(op, walk(operand))
                case ast.BinOp(left=left, op=op, right=right):
                    return _apply(op, walk(left), walk(right))
                case ast.BoolOp(op=op, values=values):
                    return functools.reduce(functools.partial(_apply, op), map(walk, values))
                case ast.Compare(left=left, ops=ops, comparators=comparators):
                    sides = [walk(side) for side in (left, *comparators)]
                    return functools.reduce(operator.mul, map(_apply, ops, sides, sides[1:]))
                case ast.Call(func=ast.Name(id=name), args=args):
                    return self._call(name, [walk(argument) for argument in args])
            raise self.fail("text can only be compared with a column, by == or !=")

        with np.errstate(all="ignore"):
            return walk(node or self.tree)

    def _call(self, name: str, arguments: list[Any]) -> Any:
        if name not in FUNCTIONS:
            raise self.fail(f"there is no function {name!r}. {nearest(name, FUNCTIONS)}")
        count, numeric, symbolic = FUNCTIONS[name]
        if len(arguments) != count:
            raise self.fail(f"{name} takes {count} argument{'s' * (count > 1)}")
        if any(isinstance(argument, _SYMBOLIC) for argument in arguments):
            return symbolic(*arguments)
        return numeric(*arguments)


def _apply(op: ast.AST, *operands: Any) -> Any:
    if any(isinstance(operand, _SYMBOLIC) for operand in operands):
        symbols = [x if isinstance(x, _SYMBOLIC) else ca.DM(x) for x in operands]
        return _OPERATORS[type(op)](*symbols)
    return np.asarray(_OPERATORS[type(op)](*operands), dtype=float)


def _error(text: str, cause: str) -> InputError:
    shown = text if len(text) <= 80 else text[:77] + "..."
    return InputError(f"Cannot use {shown!r}: {cause.rstrip('.')}{'.' * (cause[-1] != '?')}")


def variables(tree: ast.expr) -> list[str]:
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = (n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called)
    return list(dict.fromkeys(found))


def parse_with_where(text: str, source: str) -> tuple[Expression, list[ast.expr]]:
    """The parts of `source`, where each `where` starts another argument. Errors show `text`."""
    check_size(text)
    source = _WHERE.sub(lambda match: match.group(1) or f", {WHERE},", source)
    try:
        tree = parse(f"parts({source})").tree
    except InputError as error:
        raise InputError(f"Cannot use {text[:80]!r}: {str(error).rpartition(': ')[2]}") from None
    if not isinstance(tree, ast.Call):
        raise _error(text, "its brackets do not match")
    return Expression(text, tree), tree.args


def before_where(arguments: list[ast.expr]) -> tuple[list[ast.expr], list[ast.expr]]:
    """A call's arguments up to any `where`, and those after it."""
    marks = [k for k, x in enumerate(arguments) if isinstance(x, ast.Name) and x.id == WHERE]
    return (arguments[: marks[0]], arguments[marks[0] + 1 :]) if marks else (arguments, [])


def mentioned(text: str) -> list[str]:
    """The names in a formula or an expression, found without parsing it."""
    return [name for found in _MENTION.findall(text) for name in found if name]


def check_size(text: str) -> None:
    """Refuse text that is too long or too deeply nested to be a real formula."""
    if len(text) > MAX_LENGTH:
        raise _error(text, f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    depth = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if depth > MAX_DEPTH:
            raise _error(text, f"it is nested more than {MAX_DEPTH} deep")


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Expression:
    """Parse columns, numbers, operators and calls by name. Anything else is an `InputError`."""
    check_size(text)
    names: dict[str, str] = {}

    def respell(match: re.Match[str]) -> str:
        token = match.group()
        reserved = keyword.iskeyword(token) and token not in ("and", "or", "not", "True", "False")
        reserved &= not (token == "in" and _LIST.match(text, match.end()))
        if match.group(1) or reserved or (token.isidentifier() and not token.isascii()):
            names[placeholder := f"__{len(names)}__"] = match.group(1) or token
            return placeholder
        return " " if token.isspace() else {"^": "**", "np.": "", "numpy.": ""}.get(token, token)

    source = _TOKENS.sub(respell, text).strip()
    if "\\" in source or "#" in re.sub(r"""'[^']*'|"[^"]*\"""", "", source):
        raise _error(text, "it holds a character that has no meaning here")
    try:
        tree = _Rewriter(names).visit(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hint = "Put `backticks` round a name with spaces or symbols"
        if re.search(r"(?<![<>=!])=(?!=)", source):
            hint = "To compare, write =="
        raise _error(text, f"it is not a valid expression. {hint}") from None
    pending: list[tuple[ast.AST, int]] = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > 2 * MAX_DEPTH:
            raise _error(text, f"it is nested more than {2 * MAX_DEPTH} operations deep")
        if not _allowed(node):
            hint = ". Write `and`, `or` and `not` in words" * bool(re.search("[&|~]", source))
            hint = ". To compare, write ==" if isinstance(node, ast.keyword) else hint
            cause = "only columns, numbers, operators and listed functions are allowed"
            raise _error(text, cause + hint)
        pending.extend((child, depth + 1) for child in ast.iter_child_nodes(node))
    return Expression(text, tree)


@dataclass
class _Rewriter(ast.NodeTransformer):
    """Restores the `names`, spells out `x in [a, b]`, and puts compared text on the right."""

    names: dict[str, str]

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(self.names.get(node.id, node.id), node.ctx)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        match node.left, node.ops, node.comparators:
            case ast.Constant(value=str()), [ast.Eq() | ast.NotEq()], [column] if _is_short(column):
                return ast.Compare(column, node.ops, [node.left])
            case column, [ast.In() | ast.NotIn() as op], [
                ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items)
            ] if _is_short(column):
                tests = [ast.Compare(copy.deepcopy(column), [ast.Eq()], [x]) for x in items]
                either = ast.BoolOp(ast.Or(), [*tests])
                return either if isinstance(op, ast.In) else ast.UnaryOp(ast.Not(), either)
        return node


def _is_short(node: ast.expr) -> bool:
    """Whether it is a name, or a call such as left(code, 2), that is cheap to repeat."""
    parts = itertools.islice(ast.walk(node), _LONGEST_REPEATED + 1)
    return isinstance(node, ast.Name | ast.Call) and len(list(parts)) <= _LONGEST_REPEATED


def _allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        value = node.value
        return isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e300)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name)
    return isinstance(node, (*_NODES, ast.Load)) or type(node) in _OPERATORS
