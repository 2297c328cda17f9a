"""The tables that set a counterfactual beside the observed outcome, and how they weight."""

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.coverage import Coverage
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array, Indices
from mpecblp.errors import listed, warn

_MEAN, _TOTAL, _PRICE = "mean over markets", "total", "price_change_pct"
Tables = dict[str, pd.DataFrame]
_Columns = dict[str, Array]  # not yet a frame, which would cost a draw more than its sums


@dataclass(frozen=True)
class CounterfactualSummary:
    """What `Counterfactual.summary` returns. Percentages are of the observed values.

    Parameters
    ----------
    overall
        The mean of `by_market`, and the changes in `totals`, such as "total_surplus_change".
    by_firm
        Means over markets. A product counts for the firm that owned it before.
    by_market
        Shares, profits, taxes and surplus per potential buyer, and the mean price change.
    totals
        Money summed over all buyers, and weighted means; empty unless market sizes are known.
    notes
        Which markets are covered, and how they are weighted.

    Examples
    --------
    >>> loss = after.summary().by_market["surplus_change"]
    """

    overall: pd.DataFrame
    by_firm: pd.DataFrame
    by_market: pd.DataFrame
    totals: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    notes: tuple[str, ...] = ()

    def _parts(self) -> list[tuple[str, pd.DataFrame]]:
        overall = self.overall.drop(self.overall.filter(regex="^total_", axis=0).index)
        parts = [
            ("Overall", overall.join(self.totals) if len(self.totals) else overall),
            ("By firm", self.by_firm),
            ("By market", self.by_market),
        ]
        return [(title, table) for title, table in parts if len(table)]

    def __repr__(self) -> str:
        shown = {"float_format": "{:.5g}".format, "max_rows": 30, "min_rows": 10}
        parts = [f"{title}\n{table.to_string(**shown)}" for title, table in self._parts()]
        return "\n\n".join([*parts, "\n".join(self.notes)])

    def _repr_html_(self) -> str:
        shown = {"float_format": "{:.5g}".format, "max_rows": 30, "border": 0}
        parts = [f"<h4>{title}</h4>{table.to_html(**shown)}" for title, table in self._parts()]
        return "".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self.notes)])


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
        self._sizes, self._by_market = self._market_sizes(), _Groups(pd.Series(self._markets))
        firm = old.design.products.firm
        self._by_firm = None if firm is None else _Groups(self._firms(firm))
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

    def _rows(self, old: DemandState, new: DemandState, pricing: Pricing) -> _Columns:
        before, after, products = self._before, self._after, old.design.products
        rows = {"share_before": before(old.shares, 0), "share_after": after(new.shares, 0)}
        if products.price is None:
            return rows
        rows[_PRICE] = 100 * (after(new.prices, np.nan) / before(old.prices, np.nan) - 1)
        if products.firm is not None:
            rows["profit_before"] = before(
                Pricing.observed(old, pricing.scale is None).profits(old), 0
            )
            rows["profit_after"] = after(pricing.profits(new), 0)
        tax = new.prices * pricing.ad_valorem / (1 + pricing.ad_valorem) + pricing.unit_tax
        if tax.any():
            rows["tax_revenue"] = after(tax * new.shares, 0)
        return rows

    def _firms(self, firm: str) -> pd.Series:
        """A product counts for the firm that owned it before, spelled as it was then."""
        old, new = self._old.table.ids(firm), self._scenario.table.ids(firm)
        origin = self._scenario.origin
        was, known = old.by_row().to_numpy(object), old.find(new)
        now = np.where(known >= 0, old.labels.to_numpy(object)[known], new.labels.to_numpy(object))
        owners = np.where(origin >= 0, was[origin], now[new.codes])
        return pd.Series(np.concatenate([owners, was[self._gone]]), name="firm")

    def _sized(self, table: _Columns, markets: Indices) -> _Columns:
        """Levels for all potential buyers, from levels for each."""
        levels = [name for name in table if "change" not in name]
        when = {name: "before" if name.endswith("_before") else "after" for name in levels}
        return {k: table[k] * self._sizes[when[k]][markets] for k in levels}

    def tables(self, old: DemandState, new: DemandState, pricing: Pricing) -> Tables:
        """`overall` has a row for each way of weighting, so that all three have like columns."""
        rows, counted = self._rows(old, new, pricing), self._coverage.counted
        by_market = self._by_market.table(rows, 1)
        if _PRICE in rows and (surplus := new.surplus()) is not None:
            before, after = old.surplus(), np.zeros(len(self._old))
            before = after + np.nan if before is None else before
            after[self._coverage.kept] = surplus
            levels = {"before": before, "after": after, "change": after - before}
            by_market |= {f"surplus_{name}": level[counted] for name, level in levels.items()}
        overall = {_MEAN: {name: column.mean() for name, column in by_market.items()}}
        if _PRICE in rows:  # a market where no product persists has no price change
            overall[_MEAN][_PRICE] = pd.Series(by_market[_PRICE]).mean()
        if self._sizes:
            overall[_TOTAL] = self._totals(rows, by_market)
        means = [[each.get(name, np.nan) for name in by_market] for each in overall.values()]
        return {
            "overall": pd.DataFrame(np.array(means), list(overall), list(by_market)),
            "by_firm": self._firm_table(rows),
            "by_market": pd.DataFrame(by_market, self._names),
        }

    def _firm_table(self, rows: _Columns) -> pd.DataFrame:
        if (firms := self._by_firm) is None:
            return pd.DataFrame()
        table = firms.table(rows, len(self._coverage.counted))
        totals = firms.table(self._sized(rows, self._markets), 1) if self._sizes else {}
        for name in (name for name in totals if "_change" in name):
            table[f"total_{name.replace('share', 'quantity')}"] = totals[name]
        return pd.DataFrame(table, firms.labels)

    def _totals(self, rows: _Columns, by_market: _Columns) -> dict[str, Any]:
        counted = self._coverage.counted
        totals = {name: column.sum() for name, column in self._sized(by_market, counted).items()}
        for when, sizes in self._sizes.items():
            totals[f"share_{when}"] /= sizes[counted].sum()
        for name in ("share", "profit", "surplus"):
            if f"{name}_before" in totals:
                totals[f"{name}_change"] = totals[f"{name}_after"] - totals[f"{name}_before"]
        if _PRICE in rows and (known := ~np.isnan(rows[_PRICE])).any():
            sales = rows["share_before"] * self._sizes["before"][self._markets]
            totals[_PRICE] = np.average(rows[_PRICE][known], weights=sales[known])
        return totals

    def summary(self, tables: Tables) -> CounterfactualSummary:
        overall, coverage = tables["overall"].T, self._coverage
        covered = f"Covers {len(coverage.counted):,} of {len(self._old):,} markets of the fit"
        if len(coverage.emptied):
            names = listed(self._old.ids.labels[coverage.emptied])
            covered += f"; nothing is sold any more in {names}"
        if len(coverage.counted) < len(self._old):
            covered += ". The others have no rows, and count only if named in `emptied`"
        notes = [
            f"{covered}.",
            "Means weight markets equally, with money per potential buyer. The price change of a "
            "market or firm is the plain mean over its products that remain.",
            "Totals weight markets by their size, and price changes by the observed quantities."
            if self._sizes
            else "For totals, give Products(quantity=..., market_size=...).",
        ]
        totals = overall[_TOTAL] if self._sizes else pd.Series(dtype=float, name=_TOTAL)
        changes = totals.filter(like="change").add_prefix("total_").to_frame(_MEAN)
        overall = pd.concat([overall[[_MEAN]], changes]) if self._sizes else overall
        parts = overall, tables["by_firm"], tables["by_market"], totals, tuple(notes)
        return CounterfactualSummary(*parts)


class _Groups:
    def __init__(self, by: pd.Series) -> None:
        try:
            groups = by.groupby(by)
            self.labels = groups.size().index
        except TypeError:  # ids of mixed types have no order
            groups = by.groupby(by, sort=False)
            self.labels = groups.size().index
        self._codes = groups.ngroup().to_numpy()

    def table(self, rows: _Columns, markets: int) -> _Columns:
        """Mean price changes, and shares and money divided among some markets."""

        def total(values: np.ndarray) -> Array:  # a sum with an unknown part is unknown
            return np.bincount(self._codes, values, len(self.labels)).astype(float)

        table: _Columns = {}
        if _PRICE in rows:
            known = ~np.isnan(rows[_PRICE])
            with np.errstate(invalid="ignore"):
                table[_PRICE] = total(np.where(known, rows[_PRICE], 0)) / total(known)
        for name in ("share", "profit"):
            if f"{name}_before" in rows:
                for when in ("before", "after"):
                    table[f"{name}_{when}"] = total(rows[f"{name}_{when}"]) / markets
                table[f"{name}_change"] = table[f"{name}_after"] - table[f"{name}_before"]
        if "tax_revenue" in rows:
            table["tax_revenue"] = total(rows["tax_revenue"]) / markets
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
