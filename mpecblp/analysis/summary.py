"""The summary of a counterfactual, as users hold and print it."""

import html
from dataclasses import dataclass, field

import pandas as pd

from mpecblp.printing import printable

_SHOWN = "^(?!(sales_share|margin|hhi)_change)"  # in print, these are left to the reader


@dataclass(frozen=True)
class CounterfactualSummary:
    """What `Counterfactual.summary` returns. Percentages are of the observed values.

    Parameters
    ----------
    overall
        The mean of `by_market`, and the changes in `totals`, such as "total_surplus_change".
    by_firm
        Prices, shares, margins and profits. A product counts for the firm that owned it before.
    by_market
        Shares, profits, taxes and surplus per potential buyer; the price change, margin and HHI.
    totals
        Money summed over all buyers, and weighted means; empty unless market sizes are known.
    notes
        Which markets are covered, and how they are weighted.
    all_firms, by_retailer
        The columns of `by_firm` for all firms together; and with two tiers, for each retailer.

    Examples
    --------
    >>> loss = after.summary().by_market["surplus_change"]
    """

    overall: pd.DataFrame
    by_firm: pd.DataFrame
    by_market: pd.DataFrame
    totals: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    notes: tuple[str, ...] = ()
    all_firms: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    by_retailer: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _parts(self) -> list[tuple[str, pd.DataFrame]]:
        overall = self.overall.drop(self.overall.filter(regex="^total_", axis=0).index)
        by_group = {
            "By firm": self.by_firm,
            "By retailer": self.by_retailer,
            "By market": self.by_market,
        }
        parts = [
            ("Overall", overall.join(self.totals) if len(self.totals) else overall),
            *((title, table.filter(regex=_SHOWN)) for title, table in by_group.items()),
        ]
        return [(title, table) for title, table in parts if len(table)]

    @printable
    def __repr__(self) -> str:
        shown = {"float_format": "{:.5g}".format, "max_rows": 30, "min_rows": 10, "line_width": 120}
        parts = [f"{title}\n{table.to_string(**shown)}" for title, table in self._parts()]
        return "\n\n".join([*parts, "\n".join(self.notes)])

    def _repr_html_(self) -> str:
        shown = {"float_format": "{:.5g}".format, "max_rows": 30, "border": 0}
        parts = [f"<h4>{title}</h4>{table.to_html(**shown)}" for title, table in self._parts()]
        return "".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self.notes)])
