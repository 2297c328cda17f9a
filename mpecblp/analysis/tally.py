"""The tables that set a counterfactual beside the observed outcome, and how they weight."""

from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis import standing, welfare
from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.coverage import Coverage
from mpecblp.analysis.owners import accounted_owners
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.standing import Columns
from mpecblp.analysis.state import DemandState
from mpecblp.analysis.summary import CounterfactualSummary
from mpecblp.arrays import Array, Indices
from mpecblp.data.groups import Groups
from mpecblp.data.ids import Ids
from mpecblp.data.ownership import retailers
from mpecblp.errors import listed, warn
from mpecblp.spec.conduct import Conduct

_MEAN, _TOTAL, _PRICE = "mean over markets", "total", "price_change_pct"
_PROFITS = ("profit", "wholesale_profit", "retail_profit")
Tables = dict[str, pd.DataFrame]


class Tally:
    """Adds up every product that is in either world, over the markets that count."""

    def __init__(self, scenario: Scenario, coverage: Coverage) -> None:
        old, origin = scenario.problem.markets, scenario.origin
        self._scenario, self._coverage, self._old = scenario, coverage, old
        self._gone = np.isin(old.ids.codes, coverage.counted)
        self._gone[origin[origin >= 0]] = False
        self._markets = np.concatenate(
            [coverage.kept[scenario.markets.ids.codes], old.ids.codes[self._gone]]
        )
        self._sizes, self._by_market = self._market_sizes(), Groups(pd.Series(self._markets))
        self._all = Groups(pd.Series("All", range(len(self._markets))))
        self._by_firm = self._by_retailer = None
        if (firm := old.design.products.firm) is not None:
            self._by_firm = self._owners(old.table.ids(firm), scenario.table.ids(firm), "firm")
            if tiers := [conduct for conduct in scenario.conducts if conduct.retailer]:
                was, now = (retailers(markets, tiers[0]) for markets in (old, scenario.markets))
                self._by_retailer = self._owners(was, now, "retailer")
        self._names = old.by_market(np.zeros(len(old)), "").index[coverage.counted]

    def _market_sizes(self) -> dict[str, Array]:
        """By observed market, before and after; empty if they are not known."""
        size, old, new = self._old.design.products.market_size, self._old, self._scenario.markets
        if size is None:
            return {}
        before = np.empty(len(old))
        before[old.ids.codes] = old.table.numbers(size) if isinstance(size, str) else size
        after = before.copy()
        if isinstance(size, str) and new.table.has(size):
            given = pd.Series(new.table.numbers_with_gaps(size)).groupby(new.ids.codes)
            low, high = given.min().to_numpy(), given.max().to_numpy()
            if (unusable := (high - low > 1e-6 * high) | (low <= 0)).any():
                warn(
                    f"{size!r} is not one positive number in market "
                    f"{listed(new.ids.labels[unusable])}, so the totals use the observed size."
                )
            usable = ~unusable & ~np.isnan(high)
            after[self._coverage.kept[usable]] = high[usable]
        return {"before": before, "after": after}

    def _before(self, values: Array, absent: float) -> Array:
        origin = self._scenario.origin
        return np.concatenate([np.where(origin >= 0, values[origin], absent), values[self._gone]])

    def _after(self, values: Array, absent: float) -> Array:
        return np.concatenate([values, np.full(self._gone.sum(), absent)])

    def _rows(self, old: DemandState, new: DemandState, pricing: Pricing) -> Columns:
        before, after, products = self._before, self._after, old.design.products

        def both(name: str, was: Array, now: Array, *, absent: float = 0.0) -> Columns:
            return {f"{name}_before": before(was, absent), f"{name}_after": after(now, absent)}

        rows = both("share", old.shares, new.shares)
        rows |= both("quantity", old.quantities, new.quantities)
        if products.price is None:
            return rows
        rows |= both("price", old.prices, new.prices, absent=np.nan)
        rows[_PRICE] = 100 * (rows["price_after"] / rows["price_before"] - 1)
        if products.firm is not None:
            worlds = (old, Pricing.observed(old, pricing.scale is None)), (new, pricing)
            rows |= both("profit", *(faced.profits(state) for state, faced in worlds))
            rows |= both("spent", *(state.prices * state.quantities for state, _ in worlds))
            margins = old.margins, pricing.margins(new.prices)
            rows |= both("earned", margins[0] * old.quantities, margins[1] * new.quantities)
            if self._by_retailer is not None:
                rows |= both("retail_profit", *map(_retail_profits, worlds, margins))
                for when in ("before", "after"):
                    rest = rows[f"profit_{when}"] - rows[f"retail_profit_{when}"]
                    rows[f"wholesale_profit_{when}"] = rest
        tax = new.prices * pricing.ad_valorem / (1 + pricing.ad_valorem) + pricing.unit_tax
        if tax.any():
            rows["tax_revenue"] = after(tax * new.quantities, 0)
        return rows

    def _owners(self, old: Ids, new: Ids, name: str) -> Groups:
        present = accounted_owners(old, new, self._scenario.origin)
        gone = old.by_row().to_numpy(object)[self._gone]
        return Groups(pd.Series(np.concatenate([present, gone]), name=name))

    def _sized(self, table: Columns, markets: Indices) -> Columns:
        """Levels for all potential buyers, from levels for each."""
        levels = [name for name in table if "change" not in name]
        when = {name: "before" if name.endswith("_before") else "after" for name in levels}
        return {k: table[k] * self._sizes[when[k]][markets] for k in levels}

    def _surplus(self, old: DemandState, new: DemandState) -> Columns:
        """By observed market. Only its change is known if the price enters nonlinearly."""
        after, kept = np.zeros(len(self._old)), self._coverage.kept
        if (surplus := welfare.surplus(new)) is not None:
            before, after[kept] = welfare.surplus(old), surplus
            before = after + np.nan if before is None else before
            return {
                "surplus_before": before,
                "surplus_after": after,
                "surplus_change": after - before,
            }
        paid = None if self._gone.any() else welfare.compensations(old, new, self._scenario.origin)
        if paid is None:
            return {}
        after[kept] = -welfare.averaged(new, paid)
        return {"surplus_change": after}

    def tables(self, old: DemandState, new: DemandState, pricing: Pricing) -> Tables:
        """`overall` has a row for each way of weighting, so that all have like columns."""
        rows, counted = self._rows(old, new, pricing), self._coverage.counted
        sized = self._sized(rows, self._markets) if self._sizes else rows
        by_market = _levels(self._by_market, rows, 1)
        if _PRICE in rows:
            by_market |= {name: x[counted] for name, x in self._surplus(old, new).items()}
        overall = {_MEAN: {name: column.mean() for name, column in by_market.items()}}
        if _PRICE in rows:  # a market where no product persists has no price change
            overall[_MEAN][_PRICE] = pd.Series(by_market[_PRICE]).mean()
        if self._sizes:
            overall[_TOTAL] = self._totals(rows, by_market)
        indices = {
            k: x[counted] for k, x in standing.concentration(self._scenario, old, new).items()
        }
        by_market |= standing.margins(self._by_market, rows) | indices
        for name, column in by_market.items():
            if name not in overall[_MEAN]:
                overall[_MEAN][name] = _known_mean(column, np.ones(len(column)))
        if self._sizes:
            sizes = self._sizes["before"][counted]
            overall[_TOTAL] |= {name: _known_mean(x, sizes) for name, x in indices.items()}
            overall[_TOTAL] |= {k: x[0] for k, x in standing.margins(self._all, sized).items()}
        means = [[each.get(name, np.nan) for name in by_market] for each in overall.values()]
        return {
            "overall": pd.DataFrame(np.array(means), list(overall), list(by_market)),
            "by_firm": self._firm_table(self._by_firm, rows, sized),
            "by_market": pd.DataFrame(by_market, self._names),
            "all_firms": self._firm_table(self._all, rows, sized),
            "by_retailer": self._firm_table(self._by_retailer, rows, sized),
        }

    def _firm_table(self, firms: Groups | None, rows: Columns, sized: Columns) -> pd.DataFrame:
        if firms is None:
            return pd.DataFrame()
        table = _levels(firms, rows, len(self._coverage.counted))
        for name in ("quantity", *_PROFITS) if self._sizes else ():
            if f"{name}_before" in sized:
                before, after = (firms.total(sized[f"{name}_{x}"]) for x in ("before", "after"))
                table[f"total_{name}_change"] = after - before
        table |= standing.positions(firms, rows, sized)
        return pd.DataFrame(np.column_stack(list(table.values())), firms.labels, list(table))

    def _totals(self, rows: Columns, by_market: Columns) -> dict[str, Any]:
        counted = self._coverage.counted
        totals = {name: column.sum() for name, column in self._sized(by_market, counted).items()}
        for when, sizes in self._sizes.items():
            totals[f"share_{when}"] /= sizes[counted].sum()
        for name in ("share", *_PROFITS, "surplus"):
            if f"{name}_before" in totals:
                totals[f"{name}_change"] = totals[f"{name}_after"] - totals[f"{name}_before"]
        if "surplus_change" in by_market and "surplus_before" not in by_market:
            totals["surplus_change"] = by_market["surplus_change"] @ self._sizes["before"][counted]
        if _PRICE in rows and (known := ~np.isnan(rows[_PRICE])).any():
            sales = rows["quantity_before"] * self._sizes["before"][self._markets]
            totals[_PRICE] = np.average(rows[_PRICE][known], weights=sales[known])
        return totals

    def summary(self, tables: Tables) -> CounterfactualSummary:
        overall, coverage = tables["overall"].T, self._coverage
        covered = f"Covers {len(coverage.counted):,} of {len(self._old):,} markets of the fit"
        if len(coverage.emptied):
            names = listed(self._old.ids.labels[coverage.emptied])
            covered += f"; nothing is sold any more in {names}"
        if len(coverage.skipped):
            covered += f"; no equilibrium in {listed(self._old.ids.labels[coverage.skipped], 20)}"
        has_all = len(coverage.counted) + len(coverage.skipped) == len(self._old)
        if not has_all and self._scenario.world.where is None:
            covered += ". The others have no rows, and count only if named in `emptied`"
        base, (before, after) = self._old.design.purchase.base, self._scenario.conducts
        notes = [
            f"{covered}.",
            f"Means weight markets equally, with money per {base}. The price change of a "
            "market or firm is the plain mean over its products that remain.",
            "Totals weight markets by their size, and price changes by the observed quantities."
            if self._sizes
            else "For totals, give Products(quantity=..., market_size=...).",
        ]
        if (before, after) != (Conduct(),) * 2:
            notes.append(
                f"Conduct is {before}" + f" before, and {after} after" * (before != after) + "."
            )
        if self._by_retailer is not None:
            notes.append(
                "Margins and profits are those of both tiers on the products. Of that, a firm gets "
                "the wholesale profit and a retailer the retail profit. Without tiers, all is "
                "wholesale."
            )
        if _PRICE in overall.index and "surplus_before" not in overall.index:
            notes.append(
                "The price enters nonlinearly, so surplus has no level. Its change is minus the "
                "compensating variation, which is known if nothing but prices changes for buyers."
            )
        totals = overall[_TOTAL] if self._sizes else pd.Series(dtype=float, name=_TOTAL)
        changes = totals.filter(like="change").add_prefix("total_").to_frame(_MEAN)
        overall = pd.concat([overall[[_MEAN]], changes]) if self._sizes else overall
        parts = overall, tables["by_firm"], tables["by_market"], totals, tuple(notes)
        return CounterfactualSummary(*parts, tables["all_firms"].iloc[0], tables["by_retailer"])


def _known_mean(values: Array, weights: Array) -> float:
    known = ~np.isnan(values)
    return float(np.average(values[known], weights=weights[known])) if known.any() else np.nan


def _retail_profits(world: tuple[DemandState, Pricing], margins: Array) -> Array:
    state, pricing = world
    wholesale = state.wholesale(margins, pricing.kept)
    return (margins - (margins if wholesale is None else wholesale)) * state.quantities


def _levels(groups: Groups, rows: Columns, markets: int) -> Columns:
    """Mean price changes, and shares and money divided among some markets."""
    table = {_PRICE: groups.mean(rows[_PRICE])} if _PRICE in rows else {}
    for name in ("share", *_PROFITS):
        if f"{name}_before" in rows:
            for when in ("before", "after"):
                table[f"{name}_{when}"] = groups.total(rows[f"{name}_{when}"]) / markets
            table[f"{name}_change"] = table[f"{name}_after"] - table[f"{name}_before"]
    if "tax_revenue" in rows:
        table["tax_revenue"] = groups.total(rows["tax_revenue"]) / markets
    return table


def changes_in(tables: Tables) -> Array:
    """Every change in the tables, in the order that `with_limits` expects."""
    changes = (
        t.to_numpy(float)[:, np.array(["change" in k for k in t], bool)] for t in tables.values()
    )
    return np.concatenate([part.ravel() for part in changes])


def with_limits(tables: Tables, limits: Array) -> Tables:
    """The tables with each change's lower and upper limit in the columns after it."""
    tables = {name: table.copy() for name, table in tables.items()}
    for table in tables.values():
        names = table.filter(like="change").columns
        own, limits = np.split(limits, [len(table) * len(names)])
        for k, name in enumerate(names):
            for j, side in enumerate(("lower", "upper")):
                place = table.columns.get_loc(name) + 1 + j
                table.insert(place, f"{name}_{side}", own[k :: len(names), j])
    return tables
