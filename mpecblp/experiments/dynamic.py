"""Dubé, Fox and Su's Tables VIII and IX: dynamic demand for durable goods."""

from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.durables import PUBLISHED, simulate_dynamic
from mpecblp.api.dynamic import DynamicModel
from mpecblp.experiments.searches import timed
from mpecblp.experiments.study import Row, Settings, Study, beside
from mpecblp.figures import axes
from mpecblp.reporting.sheet import Cell, Number, Sheet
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
    row |= {"starts": settings["starts"]} | {
        key: fit.diagnostics[key] for key in ("failed_starts", "bellman_error")
    }
    return row | fit.params.to_dict()


def _tables(rows: pd.DataFrame) -> list[Sheet]:
    good, estimates, speeds = rows[rows["converged"]], [], []
    header = ["Parameter", "True"]
    by_mpec = list(good[good["method"] == "mpec"].groupby("discount", sort=False))
    header += [f"{what}, b = {b:g}" for b, _ in by_mpec for what in ("Mean", "RMSE")]
    for label, true in PUBLISHED.items():
        line: list[Cell] = [label, Number(true, "{:g}")]
        for b, runs in by_mpec:
            ours = runs[label].mean(), np.sqrt(((runs[label] - true) ** 2).mean())
            line += map(beside, ours, _TABLE_VIII.get(label, {}).get(b, (None, None)))
        estimates.append(line)
    for (b, method), runs in rows.groupby(["discount", "method"], sort=False):
        own, other = (
            good[(good["discount"] == b) & (good["method"] == m)].set_index("replication")
            for m in _METHODS
        )
        gap = (own[list(PUBLISHED)] - other[list(PUBLISHED)]).abs().max().max()
        published = round(_HOURS[b, method] * 3600 / 5) if (b, method) in _HOURS else None
        converged = (
            f"{runs['starts'].sum() - runs['failed_starts'].sum()} of {runs['starts'].sum()}"
        )
        figures = beside((runs["seconds"] / runs["starts"]).mean(), published, "{:.1f}"), converged
        speeds.append(
            [
                f"{b:g}",
                method.upper(),
                *figures,
                Number(runs["bellman_error"].max(), "{:.2g}"),
                Number(gap, "{:.0e}"),
            ]
        )
    more = [
        "Discount",
        "Method",
        "Seconds a start",
        "Starts converged",
        "Largest Bellman error",
        "Largest gap between methods",
    ]
    return [
        Sheet(header, estimates, title=["Table VIII: estimates by MPEC"]),
        Sheet(more, speeds, title=["Table IX: speed"]),
    ]


def _plot(rows: pd.DataFrame) -> Any:
    labels = ["beta[1]", "alpha[1]", "alpha[2]", "mass[1]"]
    panels = axes(4, size=(2.6, 3))
    groups = list(rows[rows["converged"] & (rows["method"] == "mpec")].groupby("discount"))
    for panel, label in zip(panels, labels, strict=True):
        for k, (_, runs) in enumerate(groups):
            panel.plot(k + np.linspace(-0.2, 0.2, len(runs)), runs[label], ".")
        panel.axhline(PUBLISHED[label], color="black", linewidth=1)
        panel.set_xticks(range(len(groups)), [f"b = {b:g}" for b, _ in groups])
        panel.set_title(label)
    return panels[0].figure


DYNAMIC = Study(
    "dfs-dynamic",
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
