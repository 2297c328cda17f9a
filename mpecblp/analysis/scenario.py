"""A changed world laid over the observed one: which rows persist, and what the new ones are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mpecblp.analysis.equilibrium import Pricing
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Indices
from mpecblp.data.absorb import effect_ids
from mpecblp.data.equation import Equation
from mpecblp.data.ids import Ids, key
from mpecblp.data.markets import Markets
from mpecblp.data.per_row import complete, per_row
from mpecblp.data.problem import Problem, refuse_duplicates
from mpecblp.data.table import Table
from mpecblp.data.terms import Term, matrix
from mpecblp.errors import InputError, listed, nearest, warn
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked
from mpecblp.spec.declarations import profit_weights


def _mergers(name: str, value: Any) -> tuple[tuple[Any, ...], ...]:
    groups = list(value) if isinstance(value, list | tuple) else None
    if groups and not any(isinstance(group, list | tuple) for group in groups):
        groups = [groups]
    if groups is None or not all(isinstance(g, list | tuple) and len(g) > 1 for g in groups):
        raise checks.wrong(name, "a list of two or more firms, or a list of such lists", value)
    return tuple(map(tuple, groups))


@dataclass(frozen=True, kw_only=True, eq=False)
class Changes(Checked):
    """The options of `Fit.counterfactual`, and the keys of a model file's [counterfactual]."""

    merge: Sequence[Any] = ()
    ownership: Any = None
    costs: Any = None
    cost_factor: Any = 1.0
    unit_tax: Any = 0.0
    ad_valorem_tax: Any = 0.0
    fixed_prices: Any = False
    xi: Any = None

    _checks: ClassVar[Mapping[str, Check]] = {"merge": _mergers, "ownership": profit_weights}


def merged(ids: Ids, groups: Sequence[Sequence[Any]]) -> Ids:
    """The owners once each group's products belong to its first firm."""
    owner = np.arange(len(ids))
    for group in groups:
        for name in group:
            if key(name) not in ids.positions:
                raise InputError(
                    f"`merge` names the firm {name!r}, which has no product. "
                    f"{nearest(name, ids.labels)}"
                )
        members = owner[[ids.positions[key(name)] for name in group]]
        owner[np.isin(owner, members)] = members[0]
    return Ids(owner[ids.codes], ids.labels).take(slice(None))


class Scenario:
    """New product rows, each matched to the observed row of the same product, or an entrant."""

    def __init__(self, problem: Problem, table: Table | None, changes: Changes) -> None:
        self.problem, self.changes = problem, changes
        design, old = problem.design, problem.markets
        products = design.products
        unchanged, table = table is None, table or old.given
        if products.price is not None:  # a price that firms will set needs only a start
            prices = table.numbers_with_gaps(products.price)
            unset = np.isnan(prices) & (per_row(changes.fixed_prices, "fixed_prices", table) == 0)
            start = np.where(unset, old.table.numbers(products.price).mean(), prices)
            table = table.replacing(products.price, start)
        refuse_duplicates(products, table)
        ids = table.ids(*products.market)
        self.market_codes = old.ids.find(ids)
        if (self.market_codes < 0).any():
            names = listed(ids.labels[self.market_codes < 0])
            raise InputError(f"The estimation had no market {names}, so it has no agents for it.")
        self.markets = Markets(design, table, old.population.take(self.market_codes))
        self.table = self.markets.table
        self.origin = np.arange(len(table)) if unchanged else self._match()
        if changes.merge:
            self.markets = self.markets.with_firms(
                merged(self.markets.firms("A merger"), changes.merge)
            )
        self._refuse_new_categories()
        self._refuse_dropped_rows()

    def _match(self) -> Indices:
        """Each row's observed row, or −1."""
        old, new, product = self.problem.table, self.table, self.problem.design.products.product
        market = self.market_codes[self.markets.ids.codes]
        if product is not None:
            names = new.ids(product)
            before, after = old.ids(product).codes, old.ids(product).find(names)[names.codes]
        else:
            before, after = old.index, new.index
        known = pd.MultiIndex.from_arrays([self.problem.markets.ids.codes, before])
        wanted = pd.MultiIndex.from_arrays([market, after])
        if product is None and (
            not known.is_unique or not wanted.is_unique or not self._index_kept(known, wanted)
        ):
            raise InputError(
                "Without Products(product=...), rows are matched by their index, and this one is "
                "repeated or renumbered. Keep the original index (and give entrants new labels), "
                "or declare `product`."
            )
        return np.asarray(known.get_indexer(wanted), dtype=np.intp)

    def _index_kept(self, known: pd.MultiIndex, wanted: pd.MultiIndex) -> bool:
        """Whether the rows that share an index label are evidently the same products."""
        products, origin = self.problem.design.products, known.get_indexer(wanted)
        if wanted.get_level_values(1)[origin < 0].isin(known.get_level_values(1)).any():
            return False
        column = products.share or products.quantity
        if column is None or not self.table.has(column):
            return True
        sales, before = (
            self.table.numbers_with_gaps(column)[origin >= 0],
            self.problem.table.numbers(column),
        )
        same = np.isclose(sales, before[origin[origin >= 0]], rtol=1e-6, atol=0)
        return bool((same | ~np.isin(sales, before)).all())

    def _profit_weights(self, observed: DemandState) -> Any:
        """The weights that still apply, after checking what else a change of owner touches."""
        design, stays = self.problem.design, self.origin >= 0
        if (firm := design.products.firm) is None:
            return self.changes.ownership
        old, new = self.problem.markets.firms("This"), self.markets.firms("This")
        was = old.codes[self.origin]
        listed_as = self.table.ids(firm)
        terms = design.linear + design.costs + [direction.term for direction in design.directions]
        is_feature = design.demand.nest == firm or any(
            term.uses(self.table, firm) for term in terms
        )
        if is_feature and (old.find(listed_as)[listed_as.codes] != was)[stays].any():
            warn(
                f"{firm!r} is also a term or the nest, so changing it changes demand or costs too. "
                "To change the owners alone, use `merge`."
            )
        if self.changes.ownership is not None or not observed.profit_weights:
            return self.changes.ownership
        sold = stays & (old.find(new)[new.codes] != was)
        parties = set(map(key, [*old.labels[was[sold]], *new.labels[new.codes[sold]]]))
        pairs = [(f, g, w) for f, row in observed.profit_weights.items() for g, w in row.items()]
        if any(
            w and len({key(f), key(g)} & parties) == 1 < len({key(f), key(g)}) for f, g, w in pairs
        ):
            raise InputError(
                "A firm that buys or sells has profit weights with another, so say what the "
                "weights become: give `ownership`."
            )
        weights: dict[Any, dict[Any, float]] = {}
        for f, g, weight in pairs:
            if key(f) in new.positions and key(g) in new.positions:
                weights.setdefault(f, {})[g] = weight
        return weights

    def _refuse_dropped_rows(self) -> None:
        """An entrant with sales, in a market that lost rows, is a row that estimation dropped."""
        products = self.problem.design.products
        column = products.share or products.quantity
        if products.missing == "drop" and column and self.table.has(column):
            short = self.markets.population.coverage[self.markets.ids.codes] < 1
            if (
                back := (self.origin < 0) & short & (self.table.numbers_with_gaps(column) > 0)
            ).any():
                raise InputError(
                    f"The estimation did not use {self.table.where(back)} of {self.table.name}. "
                    f"Start from fit.data, which lacks the dropped rows, and leave {column!r} "
                    "empty for an entrant."
                )

    def _refuse_new_categories(self) -> None:
        design = self.problem.design
        terms = design.linear + design.costs + [direction.term for direction in design.directions]
        for column in {column for term in terms for column, _ in term.levels}:
            ids = self.table.ids(column)
            if (unknown := self.problem.table.ids(column).find(ids) < 0).any():
                raise InputError(
                    f"No coefficient was estimated for {column} = {listed(ids.labels[unknown])}."
                )

    def _carried(
        self, equation: Equation, terms: list[Term], params: Array, outcome: Array, shock: Array
    ) -> Array:
        """An equation's outcome for the new rows. Those that persist keep their error and effects.

        An entrant gets the estimated effects of its levels, and its `shock` or else no error.
        """
        old, stays = self.problem.table, self.origin >= 0
        coefficients = params[equation.parameters]
        unexplained = outcome - matrix(terms, old) @ coefficients
        errors = equation.errors(outcome, params)
        effects = np.where(stays, (unexplained - errors)[self.origin], 0.0)
        if equation.absorb.effects and not stays.all():
            entrants = self.table.take(np.flatnonzero(~stays))
            for entry, by_level in equation.absorb.solve(unexplained - errors).items():
                ids = effect_ids(entry, entrants)
                level = equation.absorb.effects[entry].find(ids)[ids.codes]
                unknown = np.where(np.isnan(shock[~stays]), np.nan, 0.0)
                effects[~stays] += np.where(level >= 0, by_level[level], unknown)
        kept = np.where(np.isnan(shock), np.where(stays, errors[self.origin], 0.0), shock)
        return matrix(terms, self.table) @ coefficients + effects + kept

    def state(self, observed: DemandState) -> DemandState:
        """Demand at the prices in the new rows."""
        design = self.problem.design
        shock = per_row(self.changes.xi, "xi", self.table)
        delta = self._carried(
            self.problem.equations[0], design.linear, observed.params, observed.delta, shock
        )
        remedy = "That entrant has an absorbed effect that was not estimated: give it in `xi`."
        weights = self._profit_weights(observed)
        return DemandState(
            self.markets, observed.params, complete(delta, "xi", self.table, remedy), weights
        )

    def pricing(self, observed: DemandState) -> Pricing:
        changes, table, design = self.changes, self.table, self.problem.design
        named = {"unit_tax": changes.unit_tax, "ad_valorem_tax": changes.ad_valorem_tax}
        named |= {"fixed_prices": changes.fixed_prices, "cost_factor": changes.cost_factor}
        unit, rate, fixed, factor = (
            complete(per_row(v, k, table), k, table) for k, v in named.items()
        )
        if (rate <= -1).any():
            raise InputError("`ad_valorem_tax` is a rate such as 0.2, and must be above −1.")
        if (rate >= 5).any():
            warn(f"`ad_valorem_tax` is a rate, so {rate.max():g} is a tax of {rate.max():,.0%}.")
        if (factor < 0).any():
            raise InputError("`cost_factor` multiplies costs: give 0.9 for a cut of 10%.")
        if not np.isin(fixed, (0, 1)).all():
            raise InputError("`fixed_prices` must be true or false for each row.")
        costs = per_row(changes.costs, "costs", table)
        if design.products.price is None:
            return Pricing(costs, unit, rate, np.ones(len(table), dtype=bool))
        if not fixed.all():
            design.require_firm("Without fixed_prices=True, a counterfactual")
        if design.products.firm is not None:
            costs = np.where(np.isnan(costs), self._implied_costs(observed), costs)
        costs = costs * factor
        if not fixed.all():
            complete(costs, "costs", table, "An entrant needs a cost, given or from a supply side.")
        moved = (self.origin >= 0) & (fixed == 0)
        moved &= ~np.isclose(
            table.numbers(observed.price), observed.prices[self.origin], rtol=1e-6, atol=0
        )
        if moved.any():
            warn(
                f"The price was changed in {table.where(moved)}, but firms set it anew. To impose "
                "it, use `fixed_prices`."
            )
        return Pricing(costs, unit, rate, fixed == 1)

    def _implied_costs(self, observed: DemandState) -> Array:
        costs, design = observed.prices - observed.margins, self.problem.design
        if design.supply is None:
            return np.where(self.origin >= 0, costs[self.origin], np.nan)
        in_logs, none = design.supply.costs == "log", np.full(len(self.table), np.nan)
        outcome = np.log(np.where(costs > 0, costs, 1.0)) if in_logs else costs
        found = self._carried(
            self.problem.equations[1], design.costs, observed.params, outcome, none
        )
        if not in_logs:
            return found
        kept = (self.origin >= 0) & (costs[self.origin] <= 0)  # these have no logarithm to move
        return np.where(kept, costs[self.origin], np.exp(found))
