"""Mean tastes that are not in the linear formula because effects or dummies swallow them."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from mpecblp.analysis.carried import CarriedEffects
from mpecblp.arrays import Array, Indices
from mpecblp.data.absorb import Absorber
from mpecblp.data.markets import Markets
from mpecblp.data.table import Table
from mpecblp.data.terms import Term, matrix, squeezed
from mpecblp.errors import InputError, listed, warn

_NONE = 1e-6  # variation, relative to the whole, that is only rounding in single precision


class SwallowedTastes:
    """Found in the observed rows, and recovered from the effects as in Nevo (2000)."""

    def __init__(self, markets: Markets, params: Array, delta: Array) -> None:
        self._design, self._table = markets.design, markets.table
        self._params, self._delta = params, delta
        dummies = (term.levels for term in self._design.linear if not term.factors)
        crossed = (":".join(f"`{column}`" for column, _ in levels) for levels in dummies if levels)
        self._entries = list(dict.fromkeys([*self._design.demand.absorb, *crossed]))
        self._columns: dict[str, bool] = {}

    def at(self, params: Array, delta: Array) -> SwallowedTastes:
        """The same terms, which are found only once, with their tastes at other parameters."""
        shared = {"_terms": self._terms} if self._entries else {}
        other = copy.copy(self)
        vars(other).update(shared, _params=params, _delta=delta)
        vars(other).pop("tastes", None)
        return other

    @cached_property
    def _absorbers(self) -> list[Absorber]:
        """Each effect alone, then all together, which swallow sums such as year − birth."""
        groups = [[entry] for entry in self._entries]
        groups += [list(self._design.demand.absorb)] * (len(self._design.demand.absorb) > 1)
        absorbers = [Absorber(group, self._table) for group in groups]
        return sorted(absorbers, key=lambda a: sum(map(len, a.effects.values())))

    def _carriers(self, values: Array) -> Iterator[Absorber]:
        """The effects within which the values do not vary, the coarsest first."""
        centred = (values - values.mean())[:, None]
        least = _NONE * np.linalg.norm(centred)
        for absorber in self._absorbers if np.ptp(values) else []:
            if np.linalg.norm(absorber(centred)) <= least:
                yield absorber

    def _carrier(self, values: Array) -> Absorber | None:
        return next(self._carriers(values), None)

    @cached_property
    def _located(self) -> list[Term]:
        """The terms whose mean taste is a parameter."""
        design = self._design
        means = [design.directions[x.direction] for x in design.loadings if design.carries_mean(x)]
        return design.linear + [direction.term for direction in means]

    @cached_property
    def _terms(self) -> dict[Term, Absorber]:
        """The swallowed ones among the random terms and the factors of interactions."""
        terms = [d.term for d in self._design.directions if d.kind != "rho"]
        for term in self._design.linear + terms:
            if len(term.factors) + len(term.levels) > 1:
                terms += [Term(text.replace("`", ""), (text,)) for text in term.factors]
        located = {squeezed(term.label) for term in self._located}
        free = {squeezed(t.label): t for t in terms if squeezed(t.label) not in located}
        carriers = {term: self._carrier(term.values(self._table)) for term in free.values()}
        return {term: carrier for term, carrier in carriers.items() if carrier is not None}

    @cached_property
    def tastes(self) -> dict[Term, float]:
        """The coefficients of the effects on the terms, less any that this cannot identify."""
        design, table, terms = self._design, self._table, list(self._terms)
        if not terms:
            return {}
        carriers = {entry for absorber in self._terms.values() for entry in absorber.effects}
        for absorber in (a for term in terms for a in self._carriers(term.values(table))):
            carriers.update(absorber.effects if len(absorber.effects) == 1 else ())
        others = Absorber([entry for entry in self._entries if entry not in carriers], table)
        numeric = [bool(term.factors) for term in design.linear]
        explained = matrix(design.linear, table) @ (self._params[design.beta] * numeric)
        columns = np.column_stack([self._delta - explained, matrix(terms, table)])
        columns -= columns.mean(axis=0)
        scale = np.linalg.norm(columns[:, 1:], axis=0)
        columns = others(columns)
        left, lengths, right = np.linalg.svd(columns[:, 1:] / scale, full_matrices=False)
        kept = lengths > _NONE
        found = right[kept].T @ (left[:, kept].T @ columns[:, 0] / lengths[kept]) / scale
        identified = (right[kept] ** 2).sum(axis=0) > 1 - _NONE
        # A price is correlated with the rest of the effects, so its coefficient here is biased.
        biased = [t in design.endogenous or t.involves(table, design.products.price) for t in terms]
        return {terms[k]: float(found[k]) for k in np.flatnonzero(identified & ~np.array(biased))}

    @property
    def labels(self) -> list[str]:
        return [term.label for term in self._terms]

    def slope(self, table: Table, column: str, order: int) -> Array:
        """What these tastes add to the derivative of mean utility in a column."""
        found = np.zeros(len(table))
        if column != self._design.products.price:
            for term, taste in self.tastes.items():
                found += taste * term.derivative(table, column, order)
        return found

    def shift(self, new: Table, origin: Indices) -> Array:
        """What these tastes add to rows whose terms differ from what their effects stand for."""
        found, changed = np.zeros(len(new)), []
        for term, carrier in self._terms.items():
            effects = CarriedEffects(carrier, self._design, self._table, new, origin)
            observed = term.values(self._table)
            implied = effects.of(observed)
            gap = np.where(effects.unknown, 0.0, term.values(new) - implied)
            solved = implied != np.where(origin >= 0, observed[origin], np.nan)  # so not exact
            gap[solved & (np.abs(gap) <= _NONE * np.abs(observed).max())] = 0.0
            if gap.any():
                found += self.tastes.get(term, 0.0) * gap
                changed.append(term)
        self._warn_of_terms(changed)
        return found

    def warn_of(self, column: str) -> None:
        """Say what a response to this column assumes, if the effects swallow a taste for it."""
        if not self._entries:
            return
        if terms := [term for term in self._terms if term.involves(self._table, column)]:
            self._warn_of_terms(terms)
        elif self._is_swallowed(column):
            _warn_of_unknown([column])

    def _is_swallowed(self, column: str) -> bool:
        """For a column without a term of its own, such as one inside I(...)."""
        if column not in self._columns:
            alone = (t for t in self._located if len(t.variables) == 1)
            self._columns[column] = (
                not any(term.involves(self._table, column) for term in alone)
                and self._carrier(self._table.numbers(column)) is not None
            )
        return self._columns[column]

    def warn_of_other_changes(self, new: Table, origin: Indices, heeded: Collection[str]) -> None:
        """Name the changed columns, beyond those `heeded`, that only the effects stand for."""
        if not self._entries or new.source is self._table.source:
            return
        # A table remembers what was read from it, and the fit's own must not learn these columns.
        old = Table.of(self._table.source).take(self._table.rows)
        alone = [term for term in self._located if len(term.variables) == 1]
        names = [*heeded, *(name for term in [*alone, *self._terms] for name in term.variables)]
        skipped = {old.position(name) for name in names if old.has(name)}
        changed = []
        for name in (c for i, c in enumerate(old.columns) if i not in skipped and new.has(c)):
            try:
                before, after = old.numbers(name), new.numbers_with_gaps(name)
            except InputError:  # not a characteristic: it has text or gaps
                continue
            moved = (origin >= 0) & (np.abs(after - before[origin]) > _NONE * np.abs(before).max())
            if moved.any() and self._carrier(before) is not None:
                changed.append(name)
        _warn_of_unknown(changed)

    def _warn_of_terms(self, terms: list[Term]) -> None:
        if known := [f"{t.label} ({self.tastes[t]:.4g})" for t in terms if t in self.tastes]:
            warn(
                f"The fixed effects swallow the mean taste for {listed(known)}. This takes it from "
                f"a regression of the effects on {listed(self.labels)}, which is right only if "
                "the rest of the effects is uncorrelated with those terms."
            )
        _warn_of_unknown([term.label for term in terms if term not in self.tastes])


def _warn_of_unknown(names: list[str]) -> None:
    if names:
        warn(
            f"The fixed effects swallow any mean taste for {listed(names)}, so this result leaves "
            "it out and is wrong unless it is zero. Estimate it in the linear formula, with "
            "effects within which it varies."
        )
