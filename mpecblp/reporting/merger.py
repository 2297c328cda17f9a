"""A counterfactual as an authority would print it: a table by firm, and a page with plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.changes import Changes
from mpecblp.analysis.companies import new_companies
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.summary import CounterfactualSummary
from mpecblp.data.ids import key
from mpecblp.errors import listed
from mpecblp.figures import axes
from mpecblp.reporting.page import page
from mpecblp.reporting.sheet import Cell, Number, Sheet

_PRICE = "price_change_pct"
_PLOTTED, _LISTED = 20, 200  # firms in a plot, and markets in a table
# A column, its heading, its factor and its format.
_BY_FIRM = (
    ("price_before", "Price before", 1, "{:#.4g}"),
    ("price_after", "Price after", 1, "{:#.4g}"),
    (_PRICE, "Price change, %", 1, "{:z.2f}"),
    ("sales_share_before", "Share before, %", 100, "{:.1f}"),
    ("sales_share_after", "Share after, %", 100, "{:.1f}"),
    ("margin_before", "Margin before, %", 100, "{:z.1f}"),
    ("margin_after", "Margin after, %", 100, "{:z.1f}"),
)
_BY_MARKET = (
    (_PRICE, "Price change, %", 1, "{:z.2f}"),
    ("hhi_before", "HHI before", 1, "{:,.0f}"),
    ("hhi_after", "HHI after", 1, "{:,.0f}"),
    ("hhi_delta", "Delta", 1, "{:z,.0f}"),
    ("profit_change", "Profit change", 1, "{:z.3g}"),
    ("surplus_change", "Surplus change", 1, "{:z.3g}"),
)
_OPTIONS = {
    "ownership": "New profit weights",
    "costs": "Marginal costs",
    "cost_factor": "Factor on marginal costs",
    "unit_tax": "Tax on each unit",
    "ad_valorem_tax": "Ad valorem tax rate",
    "fixed_prices": "Prices are held",
    "xi": "Unobserved quality",
    "constant_costs": "Marginal costs do not move with sales",
}
_OVERALL = {
    "hhi": "HHI",
    "margin": "Margin, %",
    "share": "Share of the potential market, %",
    "profit": "Profit",
    "surplus": "Consumer surplus",
}


def _money(values: Any) -> str:
    """One format for figures of like size."""
    return "{:z,.0f}" if np.nanmax(np.abs([0, *np.ravel(values)])) >= 1000 else "{:z.4g}"


def _sheet(
    frame: pd.DataFrame, first: str, columns: Sequence[tuple[str, str, float, str]]
) -> tuple[list[str], list[list[Cell]]]:
    shown = []
    for name, heading, factor, pattern in (column for column in columns if column[0] in frame):
        shown.append((name, heading, factor, pattern))
        if f"{name}_lower" in frame:
            shown += [(f"{name}_{x}", x.capitalize(), factor, pattern) for x in ("lower", "upper")]
    rows: list[list[Cell]] = [
        [", ".join(map(str, label)) if isinstance(label, tuple) else str(label)]
        + [Number(row[name] * factor, pattern) for name, _, factor, pattern in shown]
        for label, row in frame.iterrows()
    ]
    return [first, *(heading for _, heading, _, _ in shown)], rows


def described(scenario: Scenario) -> list[str]:
    """The change in words."""
    changes, world, stays = scenario.changes, scenario.world, scenario.origin >= 0
    counted = np.isin(scenario.problem.markets.ids.codes, scenario.coverage.counted).sum()
    found = [f"Firms {listed(group, 20)} merge." for group in scenario.mergers]
    moves = {"enter": (~stays).sum(), "leave": counted - stays.sum()}
    found += [f"Products that {verb}: {count:,}." for verb, count in moves.items() if count]
    for name, words in _OPTIONS.items():
        value, default = getattr(changes, name), getattr(Changes(), name)
        if not isinstance(value, bool | int | float | None):
            found.append(f"{words}: as given for each {'firm' if name == 'ownership' else 'row'}.")
        elif value != default:
            found.append(f"{words}." if value is True else f"{words}: {value:g}.")
    before, after = scenario.conducts
    found += [f"Conduct changes from {before} to {after}."] * (before != after)
    found = found + ["The data are changed."] * world.is_given or ["Nothing changes."]
    return found + [f"In the markets where {world.where}."] * bool(world.where)


def _total(table: pd.DataFrame, name: str) -> str:
    return f"total_{name}" if f"total_{name}" in table else name


def integration_notes(scenario: Scenario, summary: CounterfactualSummary) -> list[str]:
    """What the members of each new company of both tiers gain together."""
    found = []
    for company in new_companies(scenario):
        gain = _gain(summary.by_firm, "wholesale_profit_change", company.firms)
        gain += _gain(summary.by_retailer, "retail_profit_change", company.retailers)
        members = f"{_named('firm', company.firms)} and {_named('retailer', company.retailers)}"
        found.append(f"The profit of {members} together changes by {Number(gain, _money(gain))}.")
    return found


def _gain(table: pd.DataFrame, column: str, members: Sequence[Any]) -> float:
    is_member = table.index.map(key).isin([key(name) for name in members])
    return float(table[_total(table, column)][is_member].sum())


def _named(role: str, members: Sequence[Any]) -> str:
    if list(members) == [role]:  # the one retailer of retailer=True
        return f"the {role}"
    return f"{role}s {listed(members, 20)}" if len(members) > 1 else f"{role} {members[0]}"


def firm_sheet(summary: CounterfactualSummary, title: Sequence[str] = ()) -> Sheet:
    """The firms, largest first. Below the rule are all of them together, and any retailers."""
    firms = summary.by_firm
    firms = firms.sort_values("sales_share_before", ascending=False) if len(firms) else firms
    stores = summary.by_retailer.rename(
        index=lambda name: f"Retailer {name}".removesuffix(" retailer")
    )
    table = pd.concat(part for part in (firms, summary.all_firms.to_frame().T, stores) if len(part))
    table = table.drop(columns=table.filter(regex="(wholesale|retail)_.*_(lower|upper)").columns)
    columns = list(_BY_FIRM)
    for name, heading in (
        ("", "Profit change"),
        ("wholesale_", "Wholesale"),
        ("retail_", "Retail"),
    ):
        column = _total(table, f"{name}profit_change")
        columns.append((column, heading, 1, _money(table.get(column, 0))))
    header, rows = _sheet(table, "Firm", columns)
    notes = [
        "Prices and their changes are plain means over products. Shares are of sales, and margins "
        "are (price − cost)/price over all of a firm's sales. A product counts for its old owner."
    ]
    if "hhi_before" in (overall := _overall(summary)):
        delta = overall.get("hhi_delta", np.nan)
        notes.append(
            f"HHI: {overall['hhi_before']:,.0f} before and {overall['hhi_after']:,.0f} after"
            + f"; at the old shares, new owners add {delta:z,.0f}" * bool(np.isfinite(delta))
            + "."
        )
    return Sheet(header, rows[: len(firms)], rows[len(firms) :], title, notes)


def _overall(summary: CounterfactualSummary) -> pd.Series:
    return summary.totals if len(summary.totals) else summary.overall.iloc[:, 0]


def _overall_sheet(summary: CounterfactualSummary) -> Sheet:
    overall, rows = _overall(summary), list[list[Cell]]()
    ends = ["before", "after", "change"]
    ends += ["change_lower", "change_upper"] * ("share_change_lower" in overall)
    if _PRICE in overall:
        change = [
            overall.get(f"{_PRICE}{end}") for end in ("", "_lower", "_upper")[: len(ends) - 2]
        ]
        heading = "Prices weighted by quantity, %" if len(summary.totals) else "Prices, %"
        rows.append([heading, "", "", *(Number(value, "{:z.2f}") for value in change)])
    for name, heading in _OVERALL.items():
        if f"{name}_change" in overall:
            values = np.array([overall.get(f"{name}_{end}", np.nan) for end in ends])
            values, pattern = (
                (100 * values, "{:z.2f}") if "%" in heading else (values, _money(values))
            )
            rows.append([heading, *(Number(value, pattern) for value in values)])
    if "tax_revenue" in overall:
        tax = Number(overall["tax_revenue"], _money(overall["tax_revenue"]))
        rows.append(["Tax revenue", "", tax, tax, *[""] * (len(ends) - 3)])
    header = ["", *(end.removeprefix("change_").capitalize() for end in ends)]
    return Sheet(header, rows, title=["Totals" if len(summary.totals) else "Means over markets"])


def _firm_plots(table: pd.DataFrame) -> Any:
    sizes = table["sales_share_before"].fillna(0).to_numpy()
    moves = table[_PRICE].abs().fillna(0).to_numpy()
    ranked = dict.fromkeys([*np.argsort(-moves)[: _PLOTTED // 2], *np.argsort(-sizes)])
    table = table.iloc[list(ranked)[:_PLOTTED]].sort_values(_PRICE)
    prices, shares = axes(2, size=(5.0, 1.2 + 0.25 * len(table)))
    y, names = np.arange(len(table)), [str(name)[:24] for name in table.index]
    prices.barh(y, table[_PRICE], height=0.6)
    if f"{_PRICE}_lower" in table:
        prices.hlines(y, table[f"{_PRICE}_lower"], table[f"{_PRICE}_upper"], "black", linewidth=1.2)
    for offset, when, colour in ((0.18, "before", "0.7"), (-0.18, "after", "C0")):
        values = 100 * table[f"sales_share_{when}"]
        shares.barh(y + offset, values, height=0.36, color=colour, label=when.capitalize())
    shares.legend(fontsize="small", frameon=False, loc="best")
    for panel, title in ((prices, "Price change, %"), (shares, "Share of sales, %")):
        panel.set_yticks(y, names, fontsize=9, parse_math=False)
        panel.set(title=title, ylim=(-0.6, len(table) - 0.4))
    return prices.figure


def _market_plot(table: pd.DataFrame) -> Any:
    (panel,) = axes()
    panel.plot(table["hhi_delta"], table[_PRICE], "o", markersize=4, alpha=0.7)
    panel.set(xlabel="HHI delta", ylabel="Price change, %", title="Each market")
    return panel.figure


def merger_page(summary: CounterfactualSummary, change: Sequence[str], fit: Sheet) -> str:
    """`change` says what was simulated, and `fit` is the table of estimates."""
    firms, markets = summary.by_firm, summary.by_market
    by_firm: list[Any] = [firm_sheet(summary)]
    if len(firms) and _PRICE in firms:
        by_firm.append(_firm_plots(firms))
    by_market: list[Any] = []
    if len(markets) > 2 and _PRICE in markets and "hhi_delta" in markets:
        by_market += [_market_plot(markets)] if markets["hhi_delta"].abs().max() > 1e-6 else []
    if len(markets) > _LISTED:
        markets = markets.sort_values(markets.columns[0], key=abs, ascending=False).head(_LISTED)
        by_market.append(f"The {_LISTED} markets that change most.")
    by_market.append(Sheet(*_sheet(markets, "Market", _BY_MARKET)))
    sections: list[tuple[str, Sequence[Any]]] = [
        ("The change", change),
        ("By firm", by_firm),
        ("Overall", [_overall_sheet(summary), *summary.notes]),
        ("By market", by_market),
        ("The model", [fit]),
    ]
    return page("Counterfactual simulation", sections)
