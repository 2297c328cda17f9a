"""The outcome of a counterfactual, beside the observed one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.equilibrium import Pricing, solve_prices
from mpecblp.analysis.measures import Measures
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.state import DemandState
from mpecblp.arrays import Array
from mpecblp.errors import InputError


@dataclass(frozen=True)
class CounterfactualSummary:
    """Changes in all, by firm and by market. Percentages are of the observed values."""

    overall: pd.DataFrame
    by_firm: pd.DataFrame
    by_market: pd.DataFrame

    def _parts(self) -> list[tuple[str, pd.DataFrame]]:
        parts = [
            ("Overall", self.overall),
            ("By firm", self.by_firm),
            ("By market", self.by_market),
        ]
        return [(title, table) for title, table in parts if len(table)]

    def __repr__(self) -> str:
        shown = {"float_format": "{:.5g}".format, "max_rows": 30, "min_rows": 10}
        return "\n\n".join(f"{title}\n{table.to_string(**shown)}" for title, table in self._parts())

    def _repr_html_(self) -> str:
        shown = {"float_format": "{:.5g}".format, "max_rows": 30, "border": 0}
        return "".join(
            f"<h4>{title}</h4>{table.to_html(**shown)}" for title, table in self._parts()
        )


class Counterfactual(Measures):
    """Equilibrium after a change. Series by row follow the new product data."""

    def __init__(
        self, observed: DemandState, scenario: Scenario, resample: Callable[..., Any]
    ) -> None:
        self._observed, self._scenario, self._resample = observed, scenario, resample
        self._pricing: Pricing = scenario.pricing(observed)
        self._solved = solve_prices(scenario.state(observed), self._pricing)

    @property
    def _state(self) -> DemandState:
        return self._solved

    def _costs_and_margins(self) -> tuple[Array, Array]:
        if np.isnan(self._pricing.costs).all():
            raise InputError("This needs costs: declare `price` and `firm`, or give `costs`.")
        return self._pricing.costs, self._pricing.margins(self._state.prices)

    @property
    def prices(self) -> pd.Series:
        """What buyers pay, with taxes."""
        return self._state.markets.by_row(self._state.prices, "price")

    @property
    def shares(self) -> pd.Series:
        return self._state.markets.by_row(self._state.shares, "share")

    def _rows(self) -> pd.DataFrame:
        """Every product that is in either world, in the markets of the counterfactual."""
        old, new, scenario = self._observed, self._state, self._scenario
        products, origin = old.design.products, scenario.origin
        priced, owned = products.price is not None, products.firm is not None
        gone = np.isin(old.markets.ids.codes, scenario.market_codes)
        gone[origin[origin >= 0]] = False

        def before(values: Array, absent: float) -> Array:
            return np.concatenate([np.where(origin >= 0, values[origin], absent), values[gone]])

        def after(values: Array, absent: float) -> Array:
            return np.concatenate([values, np.full(gone.sum(), absent)])

        markets = np.concatenate(
            [scenario.market_codes[new.markets.ids.codes], old.markets.ids.codes[gone]]
        )
        rows = {
            "market": markets,
            "share_before": before(old.shares, 0),
            "share_after": after(new.shares, 0),
        }
        if priced:
            rows["price_change_pct"] = 100 * (
                after(new.prices, np.nan) / before(old.prices, np.nan) - 1
            )
            margins = self._pricing.margins(new.prices)
            rate = self._pricing.ad_valorem
            rows["tax_revenue"] = after(
                (new.prices * rate / (1 + rate) + self._pricing.unit_tax) * new.shares, 0
            )
        if priced and owned:
            rows["profit_before"] = before(old.margins * old.shares, 0)
            rows["profit_after"] = after(margins * new.shares, 0)
        frame = pd.DataFrame(rows)
        if products.firm is not None:  # a product counts for the firm that owned it before
            was, now = (s.table.ids(products.firm).by_row().to_numpy(object) for s in (old, new))
            frame["firm"] = np.concatenate([np.where(origin >= 0, was[origin], now), was[gone]])
        return frame

    def _tables(self) -> dict[str, pd.DataFrame]:
        rows, old, codes = self._rows(), self._observed, self._scenario.market_codes
        by_market = _totals(rows, "market", 1)
        if old.design.products.price is not None and (surplus := self._state.surplus()) is not None:
            by_market["surplus_before"] = pd.Series(old.surplus())
            by_market["surplus_after"] = pd.Series(surplus, codes)
            by_market["surplus_change"] = by_market["surplus_after"] - by_market["surplus_before"]
        overall = by_market.mean().to_frame("mean over markets").T
        if "price_change_pct" in rows:
            overall["price_change_pct"] = rows["price_change_pct"].mean()
        by_market.index = old.markets.by_market(np.zeros(len(old.markets)), "").index[
            by_market.index
        ]
        by_firm = _totals(rows, "firm", len(codes)) if "firm" in rows else pd.DataFrame()
        return {"overall": overall, "by_firm": by_firm, "by_market": by_market}

    def summary(
        self, *, draws: int = 0, seed: int = 0, level: float = 0.95, executor: Any = None
    ) -> CounterfactualSummary:
        """Changes in prices, shares, profits and surplus; with `draws`, bootstrap intervals."""
        tables = self._tables()
        if "surplus_change" in tables["by_market"]:
            self._state.warn_of_rising_demand("Their surplus has the wrong sign.")
        if draws:
            scenario = self._scenario

            def changes(fit: Any) -> Array:
                found = Counterfactual(fit._state, scenario, _no_resampling)._tables()
                return np.concatenate(
                    [t.filter(like="change").to_numpy().ravel() for t in found.values()]
                )

            limits = (
                self._resample(changes, draws=draws, seed=seed, executor=executor)
                .conf_int(level)
                .to_numpy()
            )
            for table in tables.values():
                names = table.filter(like="change").columns
                own, limits = np.split(limits, [len(table) * len(names)])
                for k, name in enumerate(names):
                    for j, side in enumerate(("lower", "upper")):
                        table.insert(
                            table.columns.get_loc(name) + 1 + j,
                            f"{name}_{side}",
                            own[k :: len(names), j],
                        )
        tables["overall"] = tables["overall"].T
        return CounterfactualSummary(**tables)

    def __repr__(self) -> str:
        return repr(self.summary())


def _no_resampling(*_: Any, **__: Any) -> Any:
    raise InputError("A bootstrap draw cannot itself be resampled.")


def _totals(rows: pd.DataFrame, by: str, markets: int) -> pd.DataFrame:
    """Mean price changes, and shares and money for each market."""
    try:
        groups = rows.groupby(by)
        groups.size()
    except TypeError:  # ids of mixed types have no order
        groups = rows.groupby(by, sort=False)
    table = pd.DataFrame(index=groups.size().index)
    if "price_change_pct" in rows:
        table["price_change_pct"] = groups["price_change_pct"].mean()
    for name in ("share", "profit"):
        if f"{name}_before" in rows:
            for when in ("before", "after"):
                table[f"{name}_{when}"] = groups[f"{name}_{when}"].sum(skipna=False) / markets
            table[f"{name}_change"] = table[f"{name}_after"] - table[f"{name}_before"]
    if "tax_revenue" in rows and rows["tax_revenue"].any():
        table["tax_revenue"] = groups["tax_revenue"].sum() / markets
    return table
