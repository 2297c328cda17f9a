"""The tables that set a counterfactual beside the observed outcome, and how they weight."""

import html
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mpecblp.analysis.conditions import Pricing
from mpecblp.analysis.coverage import Coverage
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.errors import listed, warn

_MEAN, _TOTAL, _PRICE = "mean over markets", "total", "price_change_pct"
Tables = dict[str, pd.DataFrame]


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
        self._sizes = self._market_sizes()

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

    def _rows(self, old: DemandState, new: DemandState, pricing: Pricing) -> pd.DataFrame:
        before, after, products = self._before, self._after, old.design.products
        rows = {"share_before": before(old.shares, 0), "share_after": after(new.shares, 0)}
        if products.price is None:
            return pd.DataFrame(rows)
        rows[_PRICE] = 100 * (after(new.prices, np.nan) / before(old.prices, np.nan) - 1)
        if products.firm is not None:
            rows["profit_before"] = before(old.margins * old.shares, 0)
            rows["profit_after"] = after(pricing.margins(new.prices) * new.shares, 0)
        tax = new.prices * pricing.ad_valorem / (1 + pricing.ad_valorem) + pricing.unit_tax
        if tax.any():
            rows["tax_revenue"] = after(tax * new.shares, 0)
        return pd.DataFrame(rows)

    def _firms(self, firm: str) -> pd.Series:
        """A product counts for the firm that owned it before, spelled as it was then."""
        old, new = self._old.table.ids(firm), self._scenario.table.ids(firm)
        origin = self._scenario.origin
        was, known = old.by_row().to_numpy(object), old.find(new)
        now = np.where(known >= 0, old.labels.to_numpy(object)[known], new.labels.to_numpy(object))
        owners = np.where(origin >= 0, was[origin], now[new.codes])
        return pd.Series(np.concatenate([owners, was[self._gone]]), name="firm")

    def _sized(self, table: pd.DataFrame, markets: np.ndarray) -> pd.DataFrame:
        """Levels for all potential buyers, from levels for each."""
        levels = table.filter(regex="_before|_after|tax_revenue")
        when = {name: "before" if name.endswith("_before") else "after" for name in levels}
        return pd.DataFrame({k: table[k] * self._sizes[when[k]][markets] for k in levels})

    def tables(self, old: DemandState, new: DemandState, pricing: Pricing) -> Tables:
        """`overall` has a row for each way of weighting, so that all three have like columns."""
        rows, counted = self._rows(old, new, pricing), self._coverage.counted
        by_market = _grouped(rows, pd.Series(self._markets), 1)
        if _PRICE in rows and (surplus := new.surplus()) is not None:
            before, after = old.surplus(), np.zeros(len(self._old))
            after[self._coverage.kept] = surplus
            by_market["surplus_before"] = np.nan if before is None else before[counted]
            by_market["surplus_after"] = after[counted]
            by_market["surplus_change"] = by_market["surplus_after"] - by_market["surplus_before"]
        overall = {_MEAN: by_market.mean(skipna=False)}
        if _PRICE in rows:  # a market where no product persists has no price change
            overall[_MEAN][_PRICE] = by_market[_PRICE].mean()
        by_firm = pd.DataFrame()
        if self._sizes:
            overall[_TOTAL] = self._totals(rows, by_market)
        if (firm := old.design.products.firm) is not None:
            by_firm = _grouped(rows, firms := self._firms(firm), len(counted))
            if self._sizes:
                totals = _grouped(self._sized(rows, self._markets), firms, 1)
                for name in totals.filter(like="_change"):
                    by_firm[f"total_{name.replace('share', 'quantity')}"] = totals[name]
        names = self._old.by_market(np.zeros(len(self._old)), "").index[counted]
        overall_table = pd.DataFrame(overall, index=by_market.columns).T
        return {
            "overall": overall_table,
            "by_firm": by_firm,
            "by_market": by_market.set_axis(names),
        }

    def _totals(self, rows: pd.DataFrame, by_market: pd.DataFrame) -> pd.Series:
        counted = self._coverage.counted
        totals = self._sized(by_market, counted).sum(skipna=False)
        for when, sizes in self._sizes.items():
            totals[f"share_{when}"] /= sizes[counted].sum()
        for name in ("share", "profit", "surplus"):
            if f"{name}_before" in totals:
                totals[f"{name}_change"] = totals[f"{name}_after"] - totals[f"{name}_before"]
        if _PRICE in rows and (known := rows[_PRICE].notna()).any():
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


def _grouped(rows: pd.DataFrame, by: pd.Series, markets: int) -> pd.DataFrame:
    """Mean price changes, and shares and money divided among some markets."""
    try:
        groups = rows.groupby(by)
        groups.size()
    except TypeError:  # ids of mixed types have no order
        groups = rows.groupby(by, sort=False)
    whole = groups.count().eq(groups.size(), axis=0)  # a sum with an unknown part is unknown
    sums = groups.sum().where(whole) / markets
    table = pd.DataFrame(index=sums.index)
    if _PRICE in rows:
        table[_PRICE] = groups[_PRICE].mean()
    for name in ("share", "profit"):
        if f"{name}_before" in rows:
            for when in ("before", "after"):
                table[f"{name}_{when}"] = sums[f"{name}_{when}"]
            table[f"{name}_change"] = table[f"{name}_after"] - table[f"{name}_before"]
    if "tax_revenue" in rows:
        table["tax_revenue"] = sums["tax_revenue"]
    return table


def changes_in(tables: Tables) -> Array:
    """Every change in the tables, in the order that `with_limits` expects."""
    return np.concatenate([t.filter(like="change").to_numpy().ravel() for t in tables.values()])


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
