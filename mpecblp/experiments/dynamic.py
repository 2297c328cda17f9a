"""Dubé, Fox and Su's Tables VIII and IX: dynamic demand for durable goods."""

from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.durables import PUBLISHED, simulate_dynamic
from mpecblp.api.dynamic import DynamicModel
from mpecblp.experiments.searches import timed
from mpecblp.experiments.study import Line, Row, Settings, Study, beside, rmse, sheet
from mpecblp.figures import axes
from mpecblp.reporting.sheet import Number, Sheet
from mpecblp.spec.declarations import Products

_METHODS = ("mpec", "nfxp")
# Mean and RMSE at discount factors of 0.99 and 0.96
_TABLE_VIII = {
    "beta[1]": {0.99: (4.06, 0.70), 0.96: (4.02, 0.44)},
    "beta[2]": {0.99: (3.09, 0.68), 0.96: (3.05, 0.42)},
    "alpha[1]": {0.99: (-1.005, 0.022), 0.96: (-1.003, 0.025)},
    "alpha[2]": {0.99: (-2.45, 1.38), 0.96: (-2.05, 0.27)},
    "mass[1]": {0.99: (0.701, 0.072), 0.96: (0.699, 0.069)},
    "price_lag[1,1]": {0.99: (0.788, 0.041), 0.96: (0.789, 0.035)},
    "price_lag[2,2]": {0.99: (0.791, 0.035), 0.96: (0.790, 0.035)},
}
_HOURS = {(0.99, "mpec"): 0.90, (0.99, "nfxp"): 10.96, (0.96, "mpec"): 0.80, (0.96, "nfxp"): 11.47}


def _tasks(settings: Settings) -> list[Row]:
    replications, discounts = range(settings["replications"]), settings["discounts"]
    return [
        {"replication": r, "discount": b, "method": m}
        for r in replications
        for b in discounts
        for m in _METHODS
    ]


def _run(settings: Settings, task: Row) -> Row:
    seed = int(np.random.SeedSequence([settings["seed"], task["replication"]]).generate_state(1)[0])
    sizes = {key: settings[key] for key in ("markets", "periods")}
    data = simulate_dynamic(PUBLISHED, discount=task["discount"], seed=seed, **sizes)
    model = DynamicModel(
        Products(data, market="market", share="share", price="price", product="product"),
        discount=task["discount"],
    )
    fit, row = timed(lambda: model.fit(method=task["method"], starts=settings["starts"], seed=seed))
    row["starts"] = settings["starts"]
    row |= {key: fit.diagnostics[key] for key in ("failed_starts", "bellman_error")}
    return row | fit.params.to_dict() | fit.std_errors.add_prefix("se ").to_dict()


def _tables(rows: pd.DataFrame) -> list[Sheet]:
    return [_estimates(rows), _speeds(rows)]


def _estimates(rows: pd.DataFrame) -> Sheet:
    by_mpec = rows[rows["converged"] & (rows["method"] == "mpec")]
    lines = []
    for label, true in PUBLISHED.items():
        line: Line = {"Parameter": label, "True": Number(true, "{:g}")}
        for b, runs in by_mpec.groupby("discount", sort=False):
            theirs = _TABLE_VIII.get(label, {}).get(b, (None, None))
            line[f"Mean, b = {b:g}"] = beside(runs[label].mean(), theirs[0])
            line[f"RMSE, b = {b:g}"] = beside(rmse(runs[label] - true), theirs[1])
            if f"se {label}" in runs:  # a checkpoint of version 1 has none
                line[f"Median std. err., b = {b:g}"] = Number(
                    runs[f"se {label}"].median(), "{:.3f}"
                )
        lines.append(line)
    return sheet("Table VIII: estimates by MPEC", lines)


def _speeds(rows: pd.DataFrame) -> Sheet:
    lines = []
    for (b, method), runs in rows.groupby(["discount", "method"], sort=False):
        good = rows[rows["converged"] & (rows["discount"] == b)].set_index("replication")
        mpec, nfxp = (good.loc[good["method"] == m, list(PUBLISHED)] for m in _METHODS)
        published = round(_HOURS[b, method] * 3600 / 5) if (b, method) in _HOURS else None
        seconds, starts = (runs["seconds"] / runs["starts"]).mean(), runs["starts"].sum()
        line: Line = {
            "Discount": f"{b:g}",
            "Method": method.upper(),
            "Seconds a start": beside(seconds, published, "{:.1f}"),
            "Starts converged": f"{starts - runs['failed_starts'].sum()} of {starts}",
            "Largest Bellman error": Number(runs["bellman_error"].max(), "{:.2g}"),
            "Largest gap between methods": Number((mpec - nfxp).abs().max().max(), "{:.0e}"),
        }
        lines.append(line)
    return sheet("Table IX: speed", lines)


def _plot(rows: pd.DataFrame) -> Any:
    labels = ["beta[1]", "alpha[1]", "alpha[2]", "mass[1]"]
    panels = axes(4, size=(2.6, 3))
    groups = list(rows[rows["converged"] & (rows["method"] == "mpec")].groupby("discount"))
    for panel, label in zip(panels, labels, strict=True):
        for k, (b, runs) in enumerate(groups):
            panel.plot(k + np.linspace(-0.2, 0.2, len(runs)), runs[label], ".")
            if theirs := _TABLE_VIII[label].get(b):
                panel.errorbar(k + 0.35, *theirs, fmt="kx", capsize=3)
        panel.axhline(PUBLISHED[label], color="black", linewidth=1)
        panel.set_xticks(range(len(groups)), [f"b = {b:g}" for b, _ in groups])
        panel.set_title(label)
    panels[0].figure.supxlabel("Dots are data sets. Crosses are the published mean ± RMSE.", size=9)
    return panels[0].figure


DYNAMIC = Study(
    "dfs-dynamic",
    "Dynamic demand for durable goods",
    {
        "discounts": [0.99, 0.96],
        "markets": 5,
        "periods": 50,
        "replications": 20,
        "starts": 5,
        "seed": 0,
    },
    {"replications": 3, "starts": 1},
    _tasks,
    _run,
    _tables,
    _plot,
)
