"""A changed world laid over the observed one: which rows persist, and what the new ones are."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.alignment import Alignment
from mpecblp.analysis.anchored import Anchored
from mpecblp.analysis.carried import CarriedEffects
from mpecblp.analysis.changed import World
from mpecblp.analysis.changes import Changes
from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.coverage import Coverage, all_terms
from mpecblp.analysis.matching import observed_rows
from mpecblp.analysis.other_conduct import Imposed, OtherConduct, cost_outcome
from mpecblp.analysis.owners import Succession, heir, merged
from mpecblp.analysis.scale import Scale, sales_column, terms_in_sales
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.ids import Ids
from mpecblp.data.markets import Markets
from mpecblp.data.ownership import check_integrated
from mpecblp.data.per_row import complete
from mpecblp.data.population import Population
from mpecblp.data.problem import Problem, refuse_duplicates
from mpecblp.data.shares import refuse_unavailable
from mpecblp.data.table import Table
from mpecblp.data.terms import matrix
from mpecblp.data.value_labels import (
    Spellings,
    labelled_conduct,
    labelled_groups,
    labelled_weights,
)
from mpecblp.errors import InputError, listed, warn
from mpecblp.spec.conduct import Conduct
from mpecblp.spec.declarations import nest_columns


def _laid(old: Markets, table: Table, population: Population) -> tuple[Markets, Indices]:
    """The new rows with the observed agents, and the observed code of each of their markets."""
    refuse_duplicates(old.design.products, table)
    ids = table.ids(*old.design.products.market)
    if ((codes := old.ids.find(ids)) < 0).any():
        names = listed(ids.labels[codes < 0])
        raise InputError(f"The estimation had no market {names}, so it has no agents for it.")
    new = Markets(old.design, table, population.take(codes))
    refuse_unavailable(new)
    return new, codes


class Scenario:
    """New product rows, each matched to the observed row of the same product, or an entrant."""

    def __init__(
        self,
        problem: Problem,
        observed: Setting,
        world: World,
        changes: Changes,
        imposed: Imposed | None = None,
    ) -> None:
        self.other_conduct = OtherConduct(problem, imposed or Imposed())
        self.problem, self.changes, table = problem, changes, world.table
        design, old = problem.design, problem.markets
        products = design.products
        markets, self.market_codes = (
            (old, np.arange(len(old))) if table is None else _laid(old, table, world.population)
        )
        self.origin = (
            np.arange(len(old.table)) if table is None else observed_rows(old, markets.table)
        )
        self._same_rows, self.world = table is None, world
        self.coverage = Coverage.inferred(old, self.market_codes, self.origin)
        if world.where is not None and not world.is_given:  # so no other market was emptied
            self.coverage = Coverage(self.market_codes, world.emptied, world.emptied[:0])
        self.coverage = self.coverage.also(world.emptied)
        self._alignment = Alignment(design, old.table, markets.table, self.origin)
        self._unit, self._rate, self.fixed, self.cost_factor = self._terms_of_sale(markets.table)
        self.start_prices = self._alignment.read(changes.start_prices, "start_prices")
        if products.price is not None and table is not None:  # firms' prices need only a start
            prices = markets.table.numbers_with_gaps(products.price)
            usual = old.table.numbers(products.price).mean()
            start = np.where(np.isnan(prices) & ~self.fixed, usual, prices)
            markets = markets.with_table(markets.table.replacing(products.price, start))
        self._firm_labels = Spellings(products.firm, old.table, markets.table)
        self.mergers = labelled_groups(changes.merge, self._firm_labels)
        if self.mergers:
            markets = markets.with_firms(merged(markets, self.mergers))
        before, after = (
            labelled_conduct(conduct, products.firm, old.table, markets.table)
            for conduct in changes.conducts(design.conduct)
        )
        check_integrated(before, old)
        check_integrated(after, old, markets)
        self.conducts = before, (after := self._inherited(after, markets.table))
        self.observed_setting = observed.with_conduct(before)
        markets = markets.with_conduct(after)
        self.markets, self.table = markets, markets.table
        self._refuse_new_categories()
        self._refuse_dropped_rows()
        self._weights = weights = self._profit_weights()
        self.setting = (
            observed.under(markets, weights) if table is None else Setting(markets, weights or {})
        )
        self.effects = [
            CarriedEffects(equation.absorb, design, old.table, self.table, self.origin)
            for equation in problem.equations
        ]
        self._for_costs = self._at_observed_sales()

    def without(self, failed: Mask) -> tuple[Scenario, Indices]:
        """For reporting: without the `failed` ones of its markets, and where each row was here."""
        whole = self.markets
        kept = np.flatnonzero(~failed)
        table = whole.table.take(~failed[whole.ids.codes])
        markets = Markets(whole.design, table, whole.population.take(kept))
        rows = pd.Index(whole.table.rows).get_indexer(markets.table.rows)
        firms = whole.firms("This")  # with all their names, which the profit weights may use
        markets = markets.with_firms(Ids(firms.codes[rows], firms.labels))
        markets = markets.with_conduct(whole.conduct)
        part = copy.copy(self)
        vars(part).update(
            markets=markets,
            table=markets.table,
            setting=Setting(markets, self._weights or {}),
            origin=self.origin[rows],
            market_codes=self.market_codes[kept],
            coverage=self.coverage.without(self.market_codes[failed]),
        )
        return part, rows

    def _inherited(self, conduct: Conduct, new: Table) -> Conduct:
        """Whoever takes over an integrated company's products takes its place."""

        def follow(name: Any, column: Any) -> Any:
            if not self.problem.table.has(column):
                return name
            return heir(name, self.problem.table.ids(column), new.ids(column), self.origin)

        columns = self.problem.design.products.firm, conduct.retailer
        found = [
            tuple(map(follow, entry, columns))
            if isinstance(entry, tuple)
            else follow(entry, columns[0])
            for entry in conduct.integrated
        ]
        return replace(conduct, integrated=found)

    def observed(self, state: DemandState) -> DemandState:
        """The fit's demand, or a draw's, under the conduct that its prices are taken to show."""
        return self.other_conduct.state(state, self.observed_setting)

    def _at_observed_sales(self) -> Table:
        """The new rows as the cost formula sees them. An entrant gets the mean sales."""
        design, old, table = self.problem.design, self.problem.table, self.table
        if not terms_in_sales(design, old):
            return table
        column = sales_column(design)
        table = table if table.has(column) else table.with_column(column, np.nan)
        sales = self._followed(old.numbers(column))
        if self.changes.constant_costs:
            sales = np.where(np.isnan(given := table.numbers_with_gaps(column)), sales, given)
        return table.replacing(column, np.where(np.isnan(sales), old.numbers(column).mean(), sales))

    def _terms_of_sale(self, table: Table) -> tuple[Array, Array, Mask, Array]:
        """By row: the two taxes, whether the price is fixed, and the factor on the cost."""
        unit, rate, fixed, factor = (
            complete(self._alignment.read(getattr(self.changes, name), name), name, table)
            for name in ("unit_tax", "ad_valorem_tax", "fixed_prices", "cost_factor")
        )
        if (rate <= -1).any():
            raise InputError("`ad_valorem_tax` is a rate such as 0.2, and must be above −1.")
        if (highest := rate.max()) >= 5:
            warn(f"`ad_valorem_tax` is a rate, so {highest:g} is a tax of {highest:,.0%}.")
        if (highest := factor.max()) >= 5:
            warn(
                f"`cost_factor` multiplies costs, so {highest:g} raises them by "
                f"{highest - 1:,.0%}. For a cut of 5%, give 0.95."
            )
        if (factor < 0).any():
            raise InputError(
                f"`cost_factor` is negative in {table.where(factor < 0)}. It multiplies costs: "
                "give 0.9 for a cut of 10%."
            )
        if not np.isin(fixed, (0, 1)).all():
            raise InputError("`fixed_prices` must be true or false for each row.")
        return unit, rate, (fixed == 1) | (self.problem.design.products.price is None), factor

    def _profit_weights(self) -> Any:
        """The weights that apply, after checking what else a change of owner touches."""
        design, stays = self.problem.design, self.origin >= 0
        if (firm := design.products.firm) is None:
            return self.changes.ownership
        old, listed_as = self.problem.markets.firms("This"), self.table.ids(firm)
        was, terms = old.codes[self.origin], all_terms(design)
        is_feature = firm in nest_columns(design.demand) or any(
            t.uses(self.table, firm) for t in terms
        )
        if is_feature and (old.find(listed_as)[listed_as.codes] != was)[stays].any():
            warn(
                f"{firm!r} is also a term or the nest, so changing it changes demand or costs too. "
                "To change the owners alone, use `merge`."
            )
        if self.changes.ownership is None and not design.products.ownership:
            return None
        succession = Succession(old, listed_as, self.markets.firms("This"), self.origin)
        if self.changes.ownership is not None:
            return succession.given(labelled_weights(self.changes.ownership, self._firm_labels))
        declared = design.products.ownership or {}
        return succession.inherited(labelled_weights(declared, self._firm_labels))

    def _refuse_dropped_rows(self) -> None:
        """An entrant with sales, in a market that lost rows, is a row that estimation dropped."""
        products = self.problem.design.products
        column = products.share or products.quantity
        if products.missing == "drop" and column and self.table.has(column):
            short = self.markets.population.coverage[self.markets.ids.codes] < 1
            back = (self.origin < 0) & short & (self.table.numbers_with_gaps(column) > 0)
            if back.any():
                raise InputError(
                    f"The estimation did not use {self.table.where(back)} of {self.table.name}. "
                    f"Start from fit.data, which lacks the dropped rows, and leave {column!r} "
                    "empty for an entrant."
                )

    def _refuse_new_categories(self) -> None:
        terms = all_terms(self.problem.design)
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
        return np.where(self.effects[0].unknown, np.nan, self._followed(errors))

    def own_costs(self, observed: DemandState) -> Array:
        products = self.problem.design.products
        if products.price is None or products.firm is None:
            return np.full(len(self.table), np.nan)
        return self._followed(observed.prices - observed.margins)

    def given(self, estimated: DemandState) -> dict[str, Anchored]:
        """`costs` and `xi`, each beside what the estimates imply for it."""
        if not self.fixed.all():
            self.problem.design.require_firm("Without fixed_prices=True, a counterfactual")
        implied = {"costs": self.own_costs(estimated), "xi": self._own_xi(estimated)}
        return {
            name: Anchored(self._alignment.read(getattr(self.changes, name), name, own), own)
            for name, own in implied.items()
        }

    def absorbed(self, number: int, params: Array, outcome: Array) -> tuple[Array, Array]:
        """What an equation's terms leave of its observed outcome: the effects, and the errors."""
        design, equation = self.problem.design, self.problem.equations[number]
        terms = matrix((design.linear, design.costs)[number], self.problem.table)
        errors = equation.errors(outcome, params)
        return outcome - terms @ params[equation.parameters] - errors, errors

    def _carried(self, number: int, params: Array, outcome: Array, shock: Array) -> Array:
        """An equation's outcome for the new rows, and NaN where an effect is unknown.

        A row has its `shock`, or else its observed error, or else none.
        """
        design, effects = self.problem.design, self.effects[number]
        absorbed, errors = self.absorbed(number, params, outcome)
        kept = np.where(effects.unknown, np.nan, np.nan_to_num(self._followed(errors)))
        shock = np.where(np.isnan(shock), kept, shock)
        terms = (
            matrix(design.costs, self._for_costs) if number else matrix(design.linear, self.table)
        )
        coefficients = params[self.problem.equations[number].parameters]
        return terms @ coefficients + effects.of(absorbed) + shock

    def state(self, observed: DemandState, xi: Anchored) -> DemandState:
        """Demand at the prices in the new rows."""
        delta = self._carried(0, observed.params, observed.delta, xi.at(self._own_xi(observed)))
        cause = "was not estimated"
        if self.effects[0].unlinked[:, np.isnan(delta)].any():
            cause = "is not identified, as no observed rows link its levels"
        remedy = f"That row has an absorbed effect that {cause}: give it in `xi`."
        complete(delta, "xi", self.table, remedy)
        if not self._same_rows:
            delta += observed.swallowed.shift(self.table, self.origin)
        shared = observed.swallowed, observed.threads
        return DemandState(self.setting, observed.params, delta, *shared)

    def at_first_prices(self, observed: DemandState, xi: Anchored, pricing: Pricing) -> DemandState:
        """Demand where the branch starts: at the observed prices, unless they are imposed.

        An entrant has none, and starts from its cost and the typical margin.
        """
        state = self.state(observed, xi)
        if self._same_rows or self.fixed.all():
            return state
        prices = np.where(
            self.fixed | (self.origin < 0), state.prices, self._followed(observed.prices)
        )
        if (entering := (self.origin < 0) & ~self.fixed).any():
            margin = np.median(np.abs(observed.margins))
            marked_up = (pricing.costs + pricing.unit_tax + margin) / pricing.kept
            with suppress(InputError):  # outside the domain of a term in the price
                return state.at_prices(np.where(entering & (marked_up > 0), marked_up, prices))
        return state if np.array_equal(prices, state.prices) else state.at_prices(prices)

    def pricing(self, observed: DemandState, given: Anchored) -> Pricing:
        costs = given.at(self.own_costs(observed))
        scale = Scale.of(self.markets, observed.params, self._for_costs)
        if scale is not None:  # an entrant's given cost belongs to no known sales, so it stays
            moves = (self.origin >= 0) | np.isnan(costs)
            scale = replace(scale, factor=moves * (1.0 if scale.in_logs else self.cost_factor))
        scale = None if self.changes.constant_costs else scale
        costs = np.where(np.isnan(costs), self.implied_costs(observed), costs) * self.cost_factor
        if not self.fixed.all():
            remedy = "An entrant needs a cost, given or from a supply side that knows its effects."
            complete(costs, "costs", self.table, remedy)
        return Pricing(costs, self._unit, self._rate, self.fixed, scale)

    def implied_costs(self, observed: DemandState) -> Array:
        """By new row: its own cost, moved by the cost equation if there is one."""
        supply = self.problem.design.supply
        own = self.own_costs(observed)
        if supply is None:
            return own
        no_shock = np.full(len(own), np.nan)
        carried = self._carried(1, observed.params, cost_outcome(observed), no_shock)
        if supply.costs != "log":
            return carried
        # A cost that is not positive has no logarithm to move, so it stays as it is.
        return np.where(own <= 0, own, np.exp(carried))
