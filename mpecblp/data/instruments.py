"""Excluded instruments, with the builders that can be called inside `instruments`."""

import ast
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.conditions import in_table, warn_of_typos
from mpecblp.data.design import Design
from mpecblp.data.formulas import MAX_TERMS, expand_list
from mpecblp.data.lags import previous_rows
from mpecblp.data.table import Table
from mpecblp.data.terms import Term, evaluate
from mpecblp.errors import InputError
from mpecblp.spec.declarations import Products, nest_columns, product_columns
from mpecblp.spec.expressions import Expression, parse, variables

Named = Iterator[tuple[str, Array]]


@dataclass(frozen=True)
class _Call:
    """One builder's call, with the data that it works on."""

    expression: Expression
    arguments: list[ast.expr]
    table: Table
    products: Products
    nests: Sequence[str]

    def terms(self, arguments: Sequence[ast.expr] | None = None) -> Named:
        chosen = self.arguments if arguments is None else arguments
        if not chosen:
            raise self.expression.fail("it needs at least one column")
        for node in chosen:
            values = evaluate(self.expression, self.table, node)
            if not np.isfinite(values).all():
                place = self.table.where(~np.isfinite(values))
                raise self.expression.fail(f"it is undefined or infinite in {place}")
            yield ast.unparse(node), values

    def groups(self, *columns: str) -> Indices:
        return self.table.ids(*self.products.market, *columns).codes

    def declared(self, column: str | None, argument: str) -> str:
        if column is None:
            raise self.expression.fail(f"it needs `{argument}` to be declared")
        return column

    def firms(self) -> Indices:
        return self.groups(self.declared(self.products.firm, "firm"))


def _sum(values: Array, groups: Indices) -> Array:
    return np.bincount(groups, values).astype(float)[groups]


def _sum_others(call: _Call) -> Named:
    return ((name, _sum(x, call.groups()) - x) for name, x in call.terms())


def _sum_own_firm(call: _Call) -> Named:
    return ((name, _sum(x, call.firms()) - x) for name, x in call.terms())


def _sum_rivals(call: _Call) -> Named:
    return ((name, _sum(x, call.groups()) - _sum(x, call.firms())) for name, x in call.terms())


def _by_level(call: _Call, *columns: str) -> Named:
    """Sums over the others in the nest, at each level, that agree in `columns` too."""
    call.declared(next(iter(call.nests), None), "nest")
    for name, x in call.terms():
        for n, level in enumerate(call.nests, 1):
            groups = call.groups(*call.nests[:n], *columns)
            yield name + f", {level}" * (len(call.nests) > 1), _sum(x, groups) - x


def _sum_own_firm_nest(call: _Call) -> Named:
    return _by_level(call, call.declared(call.products.firm, "firm"))


def _squared_distances(x: Array, groups: Indices) -> Array:
    """Σ_k (x_k − x_j)² within each group, from the group's moments."""
    count = np.bincount(groups)[groups]
    centred = x - _sum(x, groups) / count
    return _sum(centred**2, groups) + count * centred**2


def _neighbours(x: Array, groups: Indices, radius: float) -> Array:
    """How many others in the group lie strictly within `radius`, by sorting and not by pairs."""
    if not radius:
        return np.zeros(len(x))
    ordered = np.sort(groups + 1j * x)  # complex numbers sort by group, then by value
    above = np.searchsorted(ordered, groups + 1j * (x + radius), "left")
    return (above - np.searchsorted(ordered, groups + 1j * (x - radius), "right") - 1).astype(float)


def _differentiation(call: _Call, name: str, measure: Callable[[Indices], Array]) -> Named:
    everyone = measure(call.groups())
    if call.products.firm is None:
        yield name, everyone
    else:
        own = measure(call.firms())
        yield f"{name}, own firm", own
        yield f"{name}, rivals", everyone - own


def _gh_quadratic(call: _Call) -> Named:
    for name, x in call.terms():
        yield from _differentiation(call, name, partial(_squared_distances, x))


def quadratic_differences(term: Term, table: Table, design: Design) -> Named:
    """`gh_quadratic` of a term that has already been parsed."""
    call = _Call(parse("0"), [], table, design.products, ())
    return _differentiation(call, term.label, partial(_squared_distances, term.values(table)))


def _gh_local(call: _Call) -> Named:
    markets = call.groups()
    pairs = max((np.bincount(markets)[markets] - 1).sum(), 1)
    for name, x in call.terms():
        radius = math.sqrt(_squared_distances(x, markets).sum() / pairs)
        yield from _differentiation(call, name, partial(_neighbours, x, radius=radius))


def _hausman(call: _Call) -> Named:
    """The mean for the same product in the other markets that share the further columns."""
    within = [node.id for node in call.arguments[1:] if isinstance(node, ast.Name)]
    if len(within) < len(call.arguments) - 1:
        raise call.expression.fail("the arguments after the first must be columns")
    product = product_columns(call.products)
    call.declared(next(iter(product), None), "product")
    groups = call.table.ids(*product, *within).codes
    others = np.bincount(groups)[groups] - 1
    if not others.all():
        place = call.table.where(others == 0)
        raise call.expression.fail(f"the product in {place} is sold in no other such market")
    for name, x in call.terms(call.arguments[:1]):
        yield ", ".join([name, *within]), (_sum(x, groups) - x) / others


def _lag(call: _Call) -> Named:
    """The value one period before, or as many as a last argument says. Zero if there is none."""
    previous, arguments, periods = (
        np.append(previous_rows(call.products, call.table), -1),
        call.arguments,
        1,
    )
    match arguments:
        case [_, *_, ast.Constant(value=int() as periods)] if 1 <= periods <= 100:
            arguments = arguments[:-1]
        case [_, *_, last] if not variables(last):
            raise call.expression.fail("the number of periods must be a whole number from 1 to 100")
    rows = np.arange(len(call.table))
    for _ in range(periods):
        rows = previous[rows]
    for name, x in call.terms(arguments):
        yield name + f", {periods}" * (periods > 1), np.append(x, 0.0)[rows]


def _polynomial(call: _Call) -> Named:
    """Every product of the terms of degree two up to the first argument."""
    match call.arguments:
        case [ast.Constant(value=int() as degree), *rest] if 2 <= degree <= 10:
            terms = list(call.terms(rest))
        case _:
            raise call.expression.fail("its first argument must be the degree, from 2 to 10")
    if math.comb(len(terms) + degree, degree) > MAX_TERMS:
        raise call.expression.fail(f"it expands to more than {MAX_TERMS:,} terms")
    for order in range(2, degree + 1):
        for chosen in itertools.combinations_with_replacement(terms, order):
            yield "*".join(name for name, _ in chosen), np.prod([x for _, x in chosen], axis=0)


_BUILDERS: dict[str, Callable[[_Call], Named]] = {
    "sum_others": _sum_others,
    "sum_own_firm": _sum_own_firm,
    "sum_rivals": _sum_rivals,
    "sum_nest": _by_level,
    "sum_own_firm_nest": _sum_own_firm_nest,
    "gh_local": _gh_local,
    "gh_quadratic": _gh_quadratic,
    "hausman": _hausman,
    "lag": _lag,
    "polynomial": _polynomial,
}


@dataclass(frozen=True)
class Instrument:
    """A term, or a builder's call, before its values are computed."""

    label: str
    count: int  # of the columns that it gives
    build: Callable[[], Named]
    uses: list[str]  # the data columns that it reads in the row's own market
    uses_elsewhere: list[str]  # those that it reads in other markets only


def _count(name: str, call: _Call) -> int:
    match name, call.arguments:
        case "polynomial", [ast.Constant(value=int() as degree), *rest] if 2 <= degree <= 10:
            return min(math.comb(len(rest) + degree, degree) - len(rest) - 1, MAX_TERMS)
        case "sum_nest" | "sum_own_firm_nest", _:
            return len(call.arguments) * len(call.nests)
        case "hausman", _:
            return 1
        case "gh_local" | "gh_quadratic", _ if call.products.firm is not None:
            return 2 * len(call.arguments)
    return len(call.arguments)


def _from_builder(entry: str, table: Table, design: Design) -> Instrument:
    name, expression = _called(entry), parse(entry)
    if not isinstance(expression.tree, ast.Call):
        raise InputError(f"{name}(...) must stand alone as an instrument, unlike {entry!r}.")
    warn_of_typos(expression, in_table(table))
    call = _Call(
        expression, expression.tree.args, table, design.products, nest_columns(design.demand)
    )

    def build() -> Named:
        return ((f"{name}({label})", values) for label, values in _BUILDERS[name](call))

    names = [variables(argument) for argument in call.arguments if name != "lag"]
    elsewhere = names.pop(0) if name == "hausman" and names else []
    here = list(itertools.chain.from_iterable(names))
    return Instrument(entry.strip(), _count(name, call), build, here, elsewhere)


def _from_term(term: Term, entry: str, table: Table, design: Design) -> Instrument:
    if design.endogenous.bars(term, table):
        raise InputError(
            f"The instrument {term.label}, from {entry!r}, is itself endogenous. Take "
            "it out; for an exogenous price, give endogenous=[]."
        )
    return Instrument(
        term.label, 1, lambda: iter([(term.label, term.values(table))]), term.columns, []
    )


def _called(entry: str) -> str:
    return entry.partition("(")[0].strip()


def is_builder(entry: str) -> bool:
    return _called(entry) in _BUILDERS


def expand_instruments(
    entries: Sequence[str], table: Table, design: Design, constant: bool
) -> list[Instrument]:
    found = []
    beside = [*entries, *(term.label for term in design.linear), *(["1"] if constant else [])]
    for entry in entries:
        if not table.has(entry):
            if is_builder(entry):
                found.append(_from_builder(entry, table, design))
                continue
            if inner := re.search(rf"\b({'|'.join(_BUILDERS)})\s*\(", entry):
                raise InputError(f"Give {inner[1]}(...) an entry of its own in `instruments`.")
        terms = expand_list([entry], table, constant, beside=beside)
        found += [_from_term(term, entry, table, design) for term in terms]
    return found
