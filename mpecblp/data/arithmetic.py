"""Where a formula's operators do something else than the arithmetic that the text looks like.

In a formula a/b nests, a - b removes a term, and a*b crosses.
"""

import ast
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

from mpecblp.errors import InputError
from mpecblp.spec.expressions import parse

_Factors = frozenset[str]  # of one term, as formulaic spells them; the constant has none
IsNumber = Callable[[str], bool]  # of a factor


@dataclass(frozen=True)
class Misreading:
    """`is_certain` if the formula has no meaning of its own, and only loses what was written."""

    text: str
    is_certain: bool = False


@dataclass(frozen=True)
class _Operation:
    symbol: str
    texts: list[str]  # of the operands
    operands: list[set[_Factors]]
    result: set[_Factors]
    is_operand: bool  # of something other than a sum or a difference


def _factor_sets(terms: Any) -> set[_Factors]:
    return {frozenset(factor.expr for factor in term.factors) - {"1"} for term in terms}


def _spelled(node: Any, depth: int = 0) -> str:
    if not hasattr(node, "operator"):
        is_plain = node.kind.value != "name" or node.token.isidentifier()
        return str(node.token) if is_plain else f"`{node.token}`"
    if depth > 3:
        return "..."
    parts = [_spelled(argument, depth + 1) for argument in node.args]
    symbol = node.operator.symbol.replace(":", "*")  # as arithmetic
    return f"({symbol}{parts[0]})" if len(parts) == 1 else f"({f' {symbol} '.join(parts)})"


def _operations(tree: Any) -> Iterator[_Operation]:
    """All but the sums, from the innermost on."""
    nodes = [tree]
    inner: set[int] = set()
    for node in nodes:
        nodes += getattr(node, "args", [])
        if hasattr(node, "operator") and node.operator.symbol not in ("+", "-"):
            inner.update(map(id, node.args))
    terms: dict[int, Any] = {}
    for node in reversed(nodes):
        if not hasattr(node, "operator"):
            terms[id(node)] = node.to_terms()
            continue
        operands = [terms.pop(id(argument)) for argument in node.args]
        result = terms[id(node)] = node.operator.to_terms(*operands)
        if node.operator.symbol != "+":
            texts = [_spelled(argument) for argument in node.args]
            sets = [_factor_sets(operand) for operand in operands]
            yield _Operation(
                node.operator.symbol, texts, sets, _factor_sets(result), id(node) in inner
            )


def _of_minus(operation: _Operation, is_value: bool) -> Misreading | None:
    """`is_value` if the difference stands where a single value could."""
    *before, removed = operation.operands
    right = operation.texts[-1]
    present = before[0] if before else set()
    if removed - present - {frozenset()}:
        left = operation.texts[0] if len(present) == 1 else "..."
        example = f"I({left} - {right})" if before else f"I(-{right})"
        return Misreading(
            f"a minus removes a term, so {right} plays no part. For arithmetic, write {example}",
            is_certain=True,
        )
    if is_value and right == "1" and len(present) == 1 and frozenset() not in present:
        left = operation.texts[0]
        return Misreading(f"- 1 removes the constant. To subtract one, write I({left} - 1)")
    return None


def _of_product(operation: _Operation, listed_too: Collection[str] | None) -> Misreading | None:
    if any(len(operand) != 1 for operand in operation.operands):
        return None
    (first,), (second,) = operation.operands
    left, right = operation.texts
    is_tidied = "^" in left + right  # formulaic drops its brackets, so factors may only seem alike
    if first & second and not is_tidied:
        text = f"a factor counts once in a term. For a power, write I({left} * {right})"
        return Misreading(text, is_certain=True)
    if operation.symbol == "*" and listed_too is not None and not (first | second) <= {*listed_too}:
        return Misreading(
            f"* gives each factor a term too. For the product alone, write {left}:{right}"
        )
    return None


def _of_numbers(operation: _Operation, listed_too: Collection[str] | None) -> Misreading | None:
    left, right = operation.texts
    if operation.symbol == "/":
        text = f"a slash nests one term in another. For the ratio, write I({left} / {right})"
        return Misreading(text, is_certain=operation.operands[0] == {frozenset()})
    if operation.symbol in ("**", "^") and operation.result == operation.operands[0]:
        text = f"a power only crosses different terms. For arithmetic, write I({left}^{right})"
        return Misreading(text, is_certain=True)
    base = {factor for term in operation.operands[0] for factor in term}
    if operation.symbol in ("**", "^") and listed_too is not None and not base <= {*listed_too}:
        return Misreading(f"a power crosses the terms. For arithmetic, write I({left}^{right})")
    return _of_product(operation, listed_too) if operation.symbol in ("*", ":") else None


def misreadings(
    tree: Any, is_number: IsNumber, listed_too: Collection[str] | None = None
) -> Iterator[Misreading]:
    """Of formulaic's tree, without an implied constant.

    For an entry of a list, `listed_too` has the terms that the model has in any case.
    """
    for operation in _operations(tree):
        factors = {factor for operand in operation.operands for term in operand for factor in term}
        are_numbers = all(map(is_number, factors))
        if operation.symbol == "-":
            found = _of_minus(
                operation, are_numbers and (listed_too is not None or operation.is_operand)
            )
        else:
            found = _of_numbers(operation, listed_too) if are_numbers else None
        if found is not None:
            yield found


def is_one_value(entry: str, is_number: IsNumber) -> bool:
    """Whether the text is arithmetic on numeric columns, and no sum that could list terms."""
    try:
        expression = parse(entry)
    except InputError:
        return False
    node = expression.tree
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
        node = node.left
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
    return not is_sum and "C(" not in entry and all(map(is_number, expression.names()))
