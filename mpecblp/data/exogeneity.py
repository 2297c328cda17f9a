"""Instrument the terms that are built from a price, share or quantity, or warn of them."""

import ast
import contextlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data import copies
from mpecblp.data.design import Design
from mpecblp.data.equation import Equation
from mpecblp.data.formulas import effect_columns
from mpecblp.data.instruments import Instrument, expand_instruments
from mpecblp.data.table import Table
from mpecblp.data.terms import Term, evaluate
from mpecblp.errors import InputError, listed, warn
from mpecblp.spec.declarations import Demand, Supply, nest_columns
from mpecblp.spec.expressions import Expression, parse

_SAMPLED_ROWS = 500


@dataclass(frozen=True)
class Origin:
    kind: str  # "price", "share", "quantity", "revenue", or "declared" for any other column
    source: str  # in words
    copy: str = ""  # the column, if only its values give it away

    @property
    def is_sales(self) -> bool:
        return self.kind not in ("price", "declared")

    def __str__(self) -> str:
        return f"{self.source}, which column {self.copy!r} restates" if self.copy else self.source


Suspects = Iterable[tuple[str, list[Origin]]]  # labels, each with the outcomes it is built from


class Outcomes:
    """Traces a column back to the price, share or quantity, or to one declared endogenous."""

    def __init__(self, design: Design, table: Table) -> None:
        self.design, self.table = design, table
        self._markets = table.ids(*design.products.market).codes
        self._known: dict[int, Origin] = {}
        self._columns: list[tuple[Origin, str]] = []  # those whose copies are looked for
        self._guessed: dict[int, Origin | None] = {}
        for kind in ("share", "quantity", "price"):
            if (text := getattr(design.products, kind)) is not None:
                self._add(Origin(kind, f"the {kind}"), text, self._inside(text, kind))
        for name in design.endogenous.named:
            self._add(Origin("declared", f"the endogenous {name!r}"), name, [])

    def _add(self, origin: Origin, name: str, inside: list[str]) -> None:
        if self.table.position(name) not in self._known:
            self._columns.append((origin, name))
        for column in (name, *inside):
            self._known.setdefault(self.table.position(column), origin)

    def named(self, columns: Iterable[str]) -> list[Origin]:
        """The outcomes that are among these columns."""
        return [self._known[i] for i in map(self.table.position, columns) if i in self._known]

    def traced(self, columns: Iterable[str]) -> list[Origin]:
        """The outcomes that are among these columns, under their own names or others."""
        found = []
        for name in columns:
            if (i := self.table.position(name)) not in self._known and i not in self._guessed:
                self._guessed[i] = self._guess(name)
            found.append(self._known.get(i) or self._guessed[i])
        return [origin for origin in found if origin]

    def _inside(self, text: str, kind: str) -> list[str]:
        """If the outcome is an expression, the columns in it that carry the outcome."""
        with contextlib.suppress(InputError):  # a column's name need not be an expression
            expression = parse(text)
            if all(map(self.table.has, expression.names())):
                return self._carriers(expression, expression.tree, kind)
        return []

    def _carriers(self, expression: Expression, node: ast.expr, kind: str) -> list[str]:
        """A market size, deflator, tax or package size only converts what another part carries."""
        if isinstance(node, ast.Name):
            return [node.id]
        children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        parts = {
            child: names
            for child in children
            if isinstance(child, ast.expr) and (names := self._carriers(expression, child, kind))
        }
        operator = node.op if isinstance(node, ast.BinOp) else None
        if len(parts) < 2 or isinstance(operator, ast.Div):
            return next(iter(parts.values()), [])
        values = {part: evaluate(expression, self.table, part) for part in (node, *parts)}
        varying = [part for part in parts if copies.varies(values[part], self._markets)]
        if varying and kind != "price" and isinstance(operator, ast.Add | ast.Sub):
            return [name for part in varying for name in parts[part]]
        closest = max(
            varying or parts, key=lambda part: copies.likeness(values[node], values[part])
        )
        return parts[closest]

    @cached_property
    def _sample(self) -> Indices:
        """The rows of some whole markets: enough to show an identity, at little cost."""
        step = max(len(self._markets) // _SAMPLED_ROWS, 1)
        return np.flatnonzero(self._markets % step == 0)

    @cached_property
    def _read(self) -> dict[int, Array | None]:
        """The numbers that the model has read. Reading more would add to what a fit keeps."""
        table, found = self.table.take(self._sample), {}
        for name, numbers, ids in table.used():
            if numbers is None and ids is not None and pd.api.types.is_numeric_dtype(ids.labels):
                numbers = ids.by_row().to_numpy(float)
            found[table.position(name)] = numbers
        return found

    def _values(self, name: str) -> Array | None:
        if (i := self.table.position(name)) in self._read:
            return self._read[i]
        if not self.table.is_categorical(name):  # a computed column, or one that only a fit names
            with contextlib.suppress(InputError):
                return self.table.take(self._sample).numbers(name)
        return None

    @cached_property
    def _sources(self) -> list[tuple[Origin, copies.Column]]:
        named = ((origin, self._values(name)) for origin, name in self._columns)
        found = [(origin, values) for origin, values in named if values is not None]
        prices = [values for origin, values in found if origin.kind == "price"]
        sales = [values for origin, values in found if origin.is_sales]
        revenue = Origin("revenue", "the revenue")
        found += [(revenue, price * sold) for price in prices for sold in sales]
        markets = self._markets[self._sample]
        return [(origin, copies.Column(values, markets)) for origin, values in found]

    def _guess(self, name: str) -> Origin | None:
        if (values := self._values(name)) is None:
            return None
        column = copies.Column(values, self._markets[self._sample])
        for origin, source in self._sources:
            if column.rescales(source) or (origin.is_sales and column.totals(source)):
                return Origin(origin.kind, origin.source, name)
        return None


def instrumentable(
    design: Design, table: Table, equations: Sequence[Equation]
) -> dict[str, list[str]]:
    """By equation, the terms that should become endogenous and have the instruments for it."""
    outcomes, found = Outcomes(design, table), {}
    in_demand = [
        term
        for term in design.terms
        if design.demand.endogenous is None
        if term not in design.endogenous and outcomes.named(term.columns)
    ]
    in_costs = [t for t in design.costs if any(o.is_sales for o in outcomes.named(t.columns))]
    in_costs *= design.supply is not None and design.supply.endogenous is None
    spare = sum(equation.z.shape[1] for equation in equations) - len(design.labels)
    means = [direction.term for direction in design.lognormal_means]
    for equation, terms, regressors in zip(
        equations, (in_demand, in_costs), (design.linear + means, design.costs), strict=False
    ):
        lost = sum(term in regressors for term in terms)  # each was its own instrument
        if terms and (not lost or lost <= min(spare, equation.z.shape[1] - len(regressors))):
            found[equation.name] = [term.label for term in terms]
            spare -= lost
    return found


def review_exogeneity(design: Design, table: Table) -> None:
    """Warn of all that is still treated as exogenous although it is built from an outcome."""
    outcomes, demand = Outcomes(design, table), design.demand
    trusted = _trusts_price(design)
    # Where the price has had a warning of its own, it needs no second one.
    told = _warn_of_exogenous_price(design, table, outcomes)
    terms = [term for term in design.terms if term not in design.endogenous]
    remedy = "List it in `endogenous` along with the price, and give it an instrument."
    _warn("The demand term", _of_terms(terms, outcomes), trusted or told, remedy)
    nests = [(column, outcomes.traced([column])) for column in nest_columns(demand)]
    _warn("The nest", nests, trusted, "Group the products by something else.")
    _review_equation(demand, outcomes, trusted)
    if design.supply is not None:  # firms set prices knowing ω, whatever demand assumes of ξ
        pairs = zip(design.costs, design.endogenous_costs, strict=True)
        suspects = _of_terms([term for term, endogenous in pairs if not endogenous], outcomes)
        remedy = (
            "Take it out, or list it in Supply's `endogenous`. A term in the declared share or "
            "quantity is instrumented unasked if Supply has enough `instruments`."
        )
        if design.supply.endogenous is None:
            _warn("The cost term", suspects, False, remedy)
        _review_equation(design.supply, outcomes, False)


def review_predictors(design: Design, table: Table, predictors: Sequence[Instrument]) -> None:
    suspects = _of_instruments(predictors, Outcomes(design, table))
    trusted = _trusts_price(design) and design.supply is None
    _warn("In `optimal_instruments`, the term", suspects, trusted, "Take it out.")


def _trusts_price(design: Design) -> bool:
    """Whether the user has said that the price is exogenous in demand."""
    return design.demand.endogenous is not None and not design.demand.endogenous


def _warn_of_exogenous_price(design: Design, table: Table, outcomes: Outcomes) -> bool:
    price, chosen = design.products.price, design.endogenous.terms
    priced = [term for term in design.terms if term.involves(table, price)]
    if chosen and (left_out := [term.label for term in priced if term not in chosen]):
        shown = listed(dict.fromkeys(left_out))
        warn(f"`endogenous` leaves out {shown}, so the price is treated as exogenous there.")
        return True
    if design.demand.endogenous is not None:
        return False
    if any(o.kind == "price" for term in chosen for o in outcomes.named(term.columns)):
        return False
    if not price and not any("price" in term.label.lower() for term in design.terms):
        return False
    cause = f"No term involves {price!r}" if price else "Products has no `price`"
    warn(
        f"{cause}, so every {'other ' * bool(chosen)}term is treated as exogenous. Name the "
        "endogenous terms in `endogenous`, or give endogenous=[] if there is none."
    )
    return True


def _review_equation(declared: Demand | Supply, outcomes: Outcomes, trusted: bool) -> None:
    name = "supply" if isinstance(declared, Supply) else "demand"
    design, table = outcomes.design, outcomes.table
    given = dict.fromkeys(itertools.chain(declared.instruments, *declared.more_moments.values()))
    instruments = expand_instruments(list(given), table, design, True)
    _warn(f"The {name} instrument", _of_instruments(instruments, outcomes), trusted, "Take it out.")
    effects = [(e, outcomes.traced(effect_columns([e], table))) for e in declared.absorb]
    _warn(f"The absorbed {name} effect", effects, trusted, "Take it out of `absorb`.")


def _of_terms(terms: Sequence[Term], outcomes: Outcomes) -> Suspects:
    return ((term.label, outcomes.traced(term.columns)) for term in terms)


def _of_instruments(instruments: Sequence[Instrument], outcomes: Outcomes) -> Suspects:
    """Hausman's argument is for what firms set in other markets, and not for what they sell."""
    for instrument in instruments:
        elsewhere = [o for o in outcomes.traced(instrument.uses_elsewhere) if o.is_sales]
        yield instrument.label, outcomes.traced(instrument.uses) + elsewhere


def _warn(subject: str, suspects: Suspects, but_price: bool, remedy: str) -> None:
    """One warning for each outcome, however many labels are built from it."""
    labels: dict[Origin, list[str]] = {}
    for label, origins in suspects:
        if found := [origin for origin in origins if origin.kind != "price" or not but_price]:
            labels.setdefault(found[0], []).append(label)
    for origin, (first, *rest) in labels.items():
        also = f" The same holds for {listed(rest)}." if rest else ""
        warn(
            f"{subject} {first} is treated as exogenous, but is built from {origin}. That biases "
            f"the estimates. {remedy}{also}"
        )
