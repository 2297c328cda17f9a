"""The sections of a fit's HTML report."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mpecblp.analysis.measures import Observed
from mpecblp.analysis.state import DemandState
from mpecblp.data.markets import Markets
from mpecblp.errors import InputError, ModelWarning
from mpecblp.reporting import plots
from mpecblp.reporting.page import page
from mpecblp.reporting.sheet import Sheet
from mpecblp.search.optimum import Listed
from mpecblp.spec.declarations import product_columns

_OPTIMA = 6
_MEDIAN_ENTRIES = 2_000_000  # beyond this many, the heat map shows one market and not the median


class Measured(Protocol):
    """What the report asks of a demand system."""

    def elasticities(self, market: Any) -> pd.DataFrame: ...
    def median_elasticities(self) -> pd.DataFrame: ...
    def own_elasticities(self) -> pd.Series: ...
    def markups(self) -> pd.Series: ...


class Fit(Measured, Protocol):
    @property
    def diagnostics(self) -> dict[str, Any]: ...
    @property
    def optima(self) -> pd.DataFrame: ...
    def summary(self) -> Sheet: ...


def optima_table(found: Sequence[Listed], labels: Sequence[str]) -> pd.DataFrame:
    rows = [[optimum["objective"], optimum["starts"], *optimum["params"]] for optimum in found]
    return pd.DataFrame(rows, columns=["objective", "starts", *labels])


def _diagnostics(notes: dict[str, Any]) -> Sheet:
    if eigenvalues := notes.get("hessian_eigenvalues"):
        notes["reduced_hessian_eigenvalues"] = f"{eigenvalues[0]:.4g} to {eigenvalues[-1]:.4g}"
    shown = {
        k: f"{v:.4g}" if isinstance(v, float) else str(v)
        for k, v in notes.items()
        if not isinstance(v, list | dict)
    }
    return Sheet(
        ["Diagnostic", "Value"], [[name.replace("_", " "), value] for name, value in shown.items()]
    )


def _optima(optima: pd.DataFrame) -> Sheet:
    best = optima.head(_OPTIMA).T.set_axis(range(1, min(len(optima), _OPTIMA) + 1), axis=1)
    return Sheet.of(best, "{:.5g}", ["The local minima of the first search, best first"])


def _surveys(table: pd.DataFrame) -> list[Sheet]:
    table = table.assign(
        gap_in_std_errors=(table["observed"] - table["model"]) / table["std_error"]
    )
    parts = table.rename(columns=lambda name: name.replace("_", " ")).groupby(level=0, sort=False)
    return [Sheet.of(part.droplevel(0), "{:.4g}", [str(name)]) for name, part in parts]


def _heat_map(fit: Measured, state: DemandState) -> list[Any]:
    markets = state.markets
    sizes = np.bincount(markets.ids.codes)
    product = product_columns(markets.design.products)
    if (
        product
        and len(markets.table.ids(*product)) <= 60
        and (sizes**2).sum() < _MEDIAN_ENTRIES
        and len(sizes) < 2000
    ):
        return [
            "Price elasticities: medians over markets.",
            plots.heat_map(fit.median_elasticities()),
        ]
    market = markets.ids.labels[int(np.argsort(sizes, kind="stable")[len(sizes) // 2])]
    table = fit.elasticities(market)
    largest = np.sort(np.argsort(-state.shares[markets.find(market).rows])[:200])
    part = f", for its {len(largest)} largest products" * (len(largest) < len(table))
    return [
        f"Price elasticities in market {market}{part}.",
        plots.heat_map(table.iloc[largest, largest]),
    ]


def _distributions(fit: Measured, markets: Markets) -> list[Any]:
    samples = {"Own-price elasticity": fit.own_elasticities()}
    if markets.design.products.firm is None:
        return [plots.histograms(samples), "Markups need Products(firm=...)."]
    return [plots.histograms(samples | {"Lerner index": fit.markups()})]


def _explained(make: Callable[[], list[Any]]) -> list[Any]:
    """A section with the warnings that it raised, or the reason why it cannot be made."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ModelWarning)
        try:
            return [*make(), *(str(warning.message) for warning in caught)]
        except InputError as error:
            return [str(error)]


def _demand(fit: Measured, state: DemandState, at: str = "") -> list[tuple[str, list[Any]]]:
    return [
        (f"Elasticities{at}", _explained(lambda: _heat_map(fit, state))),
        (
            f"Own elasticities and markups{at}",
            _explained(lambda: _distributions(fit, state.markets)),
        ),
    ]


def fit_page(
    fit: Fit, state: DemandState, tables: Mapping[str, pd.DataFrame], surveyed: pd.DataFrame
) -> str:
    """`tables` go with the diagnostics."""
    trace = fit.diagnostics["trace"]
    search = plots.convergence({"": trace}, False) if len(trace) > 1 else "No search was needed."
    more = [Sheet.of(table, "{:.4g}", [title]) for title, table in tables.items() if len(table)]
    sections: list[tuple[str, list[Any]]] = [
        ("Estimates", [fit.summary()]),
        ("Diagnostics", [_diagnostics(fit.diagnostics), *more]),
        ("Convergence", [search]),
        *_demand(fit, state),
    ]
    if len(surveyed):
        sections.insert(1, ("Surveys", _surveys(surveyed)))
    if len(optima := fit.optima) > 1:
        sections.insert(1, ("Optima", [_optima(optima)]))
    return page("Demand estimation report", sections)


def posterior_page(summary: Sheet, notes: dict[str, Any], traces: Any, state: DemandState) -> str:
    sections = [("Posterior", [summary]), ("Sampler", [_diagnostics(notes), traces])]
    measures = _demand(Observed(state), state, " at the posterior mean")
    return page("Demand estimation report", [*sections, *measures])
