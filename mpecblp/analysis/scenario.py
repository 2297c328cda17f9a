"""A changed world laid over the observed one: which rows persist, and what the new ones are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mpecblp.analysis.alignment import Alignment
from mpecblp.analysis.anchored import Anchored
from mpecblp.analysis.carried import CarriedEffects
from mpecblp.analysis.coverage import Coverage
from mpecblp.analysis.equilibrium import Pricing
from mpecblp.analysis.owners import Succession, merged
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Indices
from mpecblp.data.formulas import effect_parts
from mpecblp.data.markets import Markets
from mpecblp.data.per_row import complete
from mpecblp.data.problem import Problem, refuse_duplicates
from mpecblp.data.table import Table
from mpecblp.data.terms import matrix
from mpecblp.economics.moments import COST_FLOOR
from mpecblp.errors import InputError, listed, warn
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked
from mpecblp.spec.declarations import profit_weights
from mpecblp.spec.expressions import mentioned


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


class Scenario:
    """New product rows, each matched to the observed row of the same product, or an entrant."""

    def __init__(self, problem: Problem, table: Table | None, changes: Changes) -> None:
        self.problem, self.changes = problem, changes
        design, old = problem.design, problem.markets
        products = design.products
        unchanged, table = table is None, table or old.given
        refuse_duplicates(products, table)
        ids = table.ids(*products.market)
        self.market_codes = old.ids.find(ids)
        if (self.market_codes < 0).any():
            names = listed(ids.labels[self.market_codes < 0])
            raise InputError(f"The estimation had no market {names}, so it has no agents for it.")
        self.markets = Markets(design, table, old.population.take(self.market_codes))
        self.table = self.markets.table
        self.origin = np.arange(len(table)) if unchanged else self._match()
        self.coverage = Coverage.inferred(old, self.market_codes, self.origin)
        self._alignment = Alignment(design, old.table, self.table, self.origin)
        self._read_terms_of_sale()
        if changes.merge:
            self.markets = self.markets.with_firms(
                merged(self.markets.firms("A merger"), changes.merge)
            )
        self._refuse_new_categories()
        self._refuse_dropped_rows()
        self._weights = self._profit_weights()
        self._effects = [
            CarriedEffects(equation.absorb, design, old.table, self.table, self.origin)
            for equation in problem.equations
        ]

    def _read_terms_of_sale(self) -> None:
        """The taxes, cost factors and fixed prices, and a start for each price that firms set."""
        names = ("unit_tax", "ad_valorem_tax", "fixed_prices", "cost_factor")
        self._unit, self._rate, fixed, self._factor = (
            complete(self._alignment.read(getattr(self.changes, name), name), name, self.table)
            for name in names
        )
        if (self._rate <= -1).any():
            raise InputError("`ad_valorem_tax` is a rate such as 0.2, and must be above −1.")
        if (rate := self._rate.max()) >= 5:
            warn(f"`ad_valorem_tax` is a rate, so {rate:g} is a tax of {rate:,.0%}.")
        if (self._factor < 0).any():
            raise InputError("`cost_factor` multiplies costs: give 0.9 for a cut of 10%.")
        if not np.isin(fixed, (0, 1)).all():
            raise InputError("`fixed_prices` must be true or false for each row.")
        price = self.problem.design.products.price
        self._fixed = (fixed == 1) | (price is None)
        if price is not None:
            prices, usual = self.table.numbers_with_gaps(price), self.problem.table.numbers(price)
            start = np.where(np.isnan(prices) & ~self._fixed, usual.mean(), prices)
            self.table = self.table.replacing(price, start)
            self.markets = self.markets.with_table(self.table)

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

    def _profit_weights(self) -> Any:
        """The weights that apply, after checking what else a change of owner touches."""
        design, stays = self.problem.design, self.origin >= 0
        if (firm := design.products.firm) is None:
            return self.changes.ownership
        old, listed_as = self.problem.markets.firms("This"), self.table.ids(firm)
        was = old.codes[self.origin]
        terms = design.linear + design.costs + [direction.term for direction in design.directions]
        is_feature = design.demand.nest == firm or any(
            term.uses(self.table, firm) for term in terms
        )
        if is_feature and (old.find(listed_as)[listed_as.codes] != was)[stays].any():
            warn(
                f"{firm!r} is also a term or the nest, so changing it changes demand or costs too. "
                "To change the owners alone, use `merge`."
            )
        succession = Succession(old, listed_as, self.markets.firms("This"), self.origin)
        if self.changes.ownership is not None:
            return succession.given(self.changes.ownership)
        return succession.inherited(design.products.ownership or {})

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

    def _followed(self, values: Array) -> Array:
        """Each new row's observed value, and NaN for an entrant."""
        return np.where(self.origin >= 0, values[self.origin], np.nan)

    def _own_xi(self, observed: DemandState) -> Array:
        errors = self.problem.equations[0].errors(observed.delta, observed.params)
        return np.where(self._effects[0].unknown, np.nan, self._followed(errors))

    def _own_costs(self, observed: DemandState) -> Array:
        products = self.problem.design.products
        if products.price is None or products.firm is None:
            return np.full(len(self.table), np.nan)
        return self._followed(observed.prices - observed.margins)

    def given(self, estimated: DemandState) -> dict[str, Anchored]:
        """`costs` and `xi`, each beside what the estimates imply for it."""
        if not self._fixed.all():
            self.problem.design.require_firm("Without fixed_prices=True, a counterfactual")
        implied = {"costs": self._own_costs(estimated), "xi": self._own_xi(estimated)}
        return {
            name: Anchored(self._alignment.read(getattr(self.changes, name), name, own), own)
            for name, own in implied.items()
        }

    def _carried(self, number: int, params: Array, outcome: Array, shock: Array) -> Array:
        """An equation's outcome for the new rows, and NaN where an effect is unknown.

        A row has its `shock`, or else its observed error, or else none.
        """
        design, effects = self.problem.design, self._effects[number]
        equation, terms = self.problem.equations[number], (design.linear, design.costs)[number]
        coefficients, errors = params[equation.parameters], equation.errors(outcome, params)
        absorbed = outcome - matrix(terms, self.problem.table) @ coefficients - errors
        kept = np.where(effects.unknown, np.nan, np.nan_to_num(self._followed(errors)))
        shock = np.where(np.isnan(shock), kept, shock)
        return matrix(terms, self.table) @ coefficients + effects.of(absorbed) + shock

    def state(self, observed: DemandState, xi: Anchored) -> DemandState:
        """Demand at the prices in the new rows."""
        delta = self._carried(0, observed.params, observed.delta, xi.at(self._own_xi(observed)))
        cause = "was not estimated"
        if self._effects[0].unlinked[:, np.isnan(delta)].any():
            cause = "is not identified, as no observed rows link its levels"
        remedy = f"That row has an absorbed effect that {cause}: give it in `xi`."
        complete(delta, "xi", self.table, remedy)
        delta += observed.swallowed.shift(self.table, self.origin)
        return DemandState(self.markets, observed.params, delta, self._weights, observed.swallowed)

    def pricing(self, observed: DemandState, given: Anchored) -> Pricing:
        costs = given.at(self._own_costs(observed))
        costs = np.where(np.isnan(costs), self._implied_costs(observed), costs) * self._factor
        if not self._fixed.all():
            remedy = "An entrant needs a cost, given or from a supply side that knows its effects."
            complete(costs, "costs", self.table, remedy)
        return Pricing(costs, self._unit, self._rate, self._fixed)

    def _implied_costs(self, observed: DemandState) -> Array:
        supply, own = self.problem.design.supply, self._own_costs(observed)
        if supply is None:
            return own
        costs, none = observed.prices - observed.margins, np.full(len(own), np.nan)
        if supply.costs != "log":
            return self._carried(1, observed.params, costs, none)
        # A cost that is not positive has no logarithm to move, so it stays as it is.
        logs = np.log(np.where(costs > 0, costs, COST_FLOOR * np.abs(observed.prices).mean()))
        return np.where(own <= 0, own, np.exp(self._carried(1, observed.params, logs, none)))

    def warn_of_doubts(self, observed: DemandState, given: Mapping[str, Anchored]) -> None:
        """Say where the result may not be what the change was meant to be."""
        price = self.problem.design.products.price
        observed.warn_of_omissions(price)
        if np.isnan(given["costs"].given).any():
            observed.warn_of_moving_costs()
        observed.swallowed.warn_of_other_changes(self.table, self.origin, self._heeded_columns())
        self._warn_of_given_effects(observed, given["xi"].given)
        self._warn_of_unmatched()
        if price is None:
            return
        moved = (self.origin >= 0) & ~self._fixed
        moved &= ~np.isclose(
            self.table.numbers(price), observed.prices[self.origin], rtol=1e-6, atol=0
        )
        if moved.any():
            warn(
                f"The price was changed in {self.table.where(moved)}, but firms set it anew. To "
                "impose it, use `fixed_prices`."
            )

    def _warn_of_unmatched(self) -> None:
        """Most products leaving as others enter is the sign of ids that are spelled otherwise."""
        old, entering = self.problem.markets, self.origin < 0
        present = np.isin(old.ids.codes, self.market_codes).sum()
        if (product := old.design.products.product) and 2 * (~entering).sum() < min(
            present, len(entering)
        ):
            new = self.table.take(np.flatnonzero(entering)).ids(product).labels
            warn(
                f"{entering.sum():,} of {len(entering):,} rows match no estimated product, so they "
                f"enter as new ones, without their ξ. Their ids are {listed(new, 3)}, and those of "
                f"the estimation {listed(old.table.ids(product).labels, 3)}."
            )

    def _heeded_columns(self) -> list[str]:
        """The columns whose change acts in some way other than as a term of demand."""
        design, products = self.problem.design, self.problem.design.products
        names = [*products.market, products.product, products.firm, products.cluster]
        names += [products.price, products.share, products.quantity, design.demand.nest]
        names += [name for term in design.costs for name in term.variables]
        names += [name for term in design.linear + design.costs for name, _ in term.levels]
        for equation in self.problem.equations:
            for entry in equation.absorb.effects:
                names += effect_parts(entry, self.problem.table)
        options = [products.market_size, *vars(self.changes).values()]
        names += [value.name if isinstance(value, pd.Series) else value for value in options]
        texts = [name for name in names if isinstance(name, str)]
        return texts + [name for text in texts for name in mentioned(text)]  # a computed column's

    def _warn_of_given_effects(self, observed: DemandState, xi: Array) -> None:
        """Where an effect is unknown, `xi` stands for it, which is easy to get wrong."""
        effects, demand = self._effects[0], self.problem.equations[0]
        if not effects.unknown.any():
            return
        linear = matrix(self.problem.design.linear, self.problem.table)
        absorbed = observed.delta - linear @ observed.params[demand.parameters]
        absorbed -= demand.errors(observed.delta, observed.params)
        low, high = absorbed.min(), absorbed.max()
        seems_net = np.abs(xi) < max(low, -high) / 2
        seems_net |= (xi == 0) & bool(observed.swallowed.labels)
        # absorbed_effects() puts the constant in the first effect, so later ones lack it.
        doubtful = seems_net | effects.unlinked.any(axis=0) | ~effects.unseen[0]
        if (doubtful := doubtful & effects.unknown).any():
            warn(
                f"In {self.table.where(doubtful)}, `xi` stands for an effect that was not "
                "estimated, so it must include the constant and any mean taste that the effects "
                f"swallow. In the data they sum to between {low:.4g} and {high:.4g}, with a mean "
                f"of {absorbed.mean():.4g}."
            )
