"""Dubé, Fox and Su's Tables III to VII: how each method's time grows."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.designs import dube_fox_su
from mpecblp.errors import InputError
from mpecblp.experiments.searches import METHODS, model_of, one_step, paper_start, truth_of
from mpecblp.experiments.study import Row, Settings, Study, beside
from mpecblp.figures import axes
from mpecblp.reporting.sheet import Cell, Number, Sheet

_PLAIN = "plain NFP"
_CASE = ["markets", "products", "agents", "intercept"]
# By intercept: Lipschitz constant, outside share, true elasticity, its bias and RMSE, NFP minutes,
# MPEC minutes, thousands of contraction steps
_TABLE_III = {
    -2: (0.891, 0.91, -10.4, -0.077, 0.14, 21.7, 18.3, 10.4),
    -1: (0.928, 0.86, -10.5, -0.078, 0.15, 28.3, 16.3, 17.1),
    0: (0.955, 0.79, -10.6, -0.079, 0.16, 41.7, 15.2, 29.2),
    1: (0.974, 0.69, -10.7, -0.083, 0.16, 71.7, 11.8, 55.5),
    2: (0.986, 0.58, -10.8, -0.085, 0.17, 103, 13.5, 84),
    3: (0.993, 0.46, -11.0, -0.088, 0.17, 167, 10.7, 146),
    4: (0.997, 0.35, -11.0, -0.091, 0.16, 300, 12.7, 262),
}
# By markets, products and draws: NFP hours, MPEC hours, the part of NFP's runs that converged
_TABLE_V = {
    (100, 25, 1000): (10.9, 0.3, 0.8),
    (250, 25, 1000): (22.3, 1.2, 1),
    (500, 25, 1000): (65.6, 2.5, 0.8),
    (100, 25, 3000): (42.3, 1, 0.8),
    (250, 25, 3000): (80, 3, 1),
    (25, 100, 1000): (5.7, 0.5, 1),
    (25, 250, 1000): (28.4, 2.3, 1),
}
_TABLE_VII = {25: 0.81, 100: 0.78, 250: 0.93, 500: 1.14, 750: 1.62, 1000: 1.44}


def _tasks(settings: Settings) -> list[Row]:
    sizes = settings.get("sizes") or [
        [settings["markets"], n, settings["agents"]]
        for n in np.ravel(settings["products"]).tolist()
    ]
    if any(len(size) != 3 for size in sizes):
        raise InputError("Each of `sizes` must be [markets, products, draws].")
    return [
        dict(zip(_CASE, (*size, intercept), strict=True))
        | {"replication": r, "start": k, "method": method}
        for r in range(settings["replications"])
        for k in range(settings["starts"])
        for size in sizes
        for intercept in settings["intercepts"]
        for method in METHODS
        if method != _PLAIN or (r < settings["plain_replications"] and k < settings["plain_starts"])
    ]


def _run(settings: Settings, task: Row) -> Row:
    seed = [settings["seed"], task["replication"]]
    case = {key: task[key] for key in _CASE}
    design = dube_fox_su(**case, price_equation=2, seed=seed[0], replication=seed[1])
    model = model_of(design)
    return one_step(
        model, METHODS[task["method"]], paper_start(design, seed, task["start"])
    ) | truth_of(design, model)


def _gap(runs: pd.DataFrame, method: str) -> float:
    """The largest gap to MPEC in any parameter, between the best of the starts that both ran."""
    labels = [column for column in runs if "[" in column]
    keys = pd.MultiIndex.from_frame(runs[["replication", "start"]])
    shared = runs[keys.isin(keys[runs["method"] == method])]
    ours, theirs = (
        _best(shared, name).set_index("replication")[labels] for name in ("MPEC", method)
    )
    return float((ours - theirs).abs().max().max())


def _best(runs: pd.DataFrame, method: str) -> pd.DataFrame:
    """For each data set, the converged start with the lowest objective."""
    own = runs[(runs["method"] == method) & runs["converged"]]
    return own.sort_values("objective", kind="stable").drop_duplicates("replication")


def _mean(runs: pd.DataFrame, method: str, column: str) -> float:
    return float(runs.loc[runs["method"] == method, column].mean())


def _timing(runs: pd.DataFrame, published_ratio: float | None) -> list[Cell]:
    seconds = [_mean(runs, method, "seconds") for method in METHODS]
    ratio = None if published_ratio is None else round(published_ratio, 1)
    converged = " / ".join(
        f"{own['converged'].sum()} of {len(own)}"
        for m in METHODS
        if len(own := runs[runs["method"] == m])
    )
    gap = np.fmax(_gap(runs, "Newton NFXP"), _gap(runs, _PLAIN))
    return [
        *(Number(s, "{:.2f}") for s in seconds),
        beside(seconds[2] / seconds[0], ratio, "{:.1f}"),
        converged,
        Number(gap, "{:.0e}"),
    ]


_TIMING = [
    *(f"{method}, s" for method in METHODS),
    "Plain NFP over MPEC",
    "Converged",
    "Largest parameter gap",
]
_NOTE = "Times are for one start. The gap is between methods, each at its best start."


def _by_intercept(rows: pd.DataFrame) -> list[Sheet]:
    quality: list[list[Cell]] = []
    speed: list[list[Cell]] = []
    for intercept, runs in rows.groupby("intercept"):
        theirs: Any = _TABLE_III.get(intercept, [None] * 8)
        best = _best(runs, "MPEC")
        error = best["elasticity"] - best["true_elasticity"]
        ours = [best[name].mean() for name in ("lipschitz", "outside_share", "true_elasticity")]
        ours += [error.mean(), np.sqrt((error**2).mean())]
        quality.append([f"{intercept:g}", *map(beside, ours, theirs)])
        steps = beside(5 * _mean(runs, _PLAIN, "inner_steps") / 1000, theirs[7], "{:.1f}")
        iterations = " / ".join(f"{_mean(runs, method, 'iterations'):.1f}" for method in METHODS)
        speed.append(
            [
                f"{intercept:g}",
                *_timing(runs, theirs[5] and theirs[5] / theirs[6]),
                steps,
                iterations,
            ]
        )
    header = [
        "Intercept",
        "Lipschitz constant",
        "Outside share",
        "True own elasticity",
        "Bias",
        "RMSE",
    ]
    more = ["Contraction steps in five starts, thousands", "Iterations"]
    return [
        Sheet(header, quality, title=["Tables III-IV: the data and the estimates"]),
        Sheet(["Intercept", *_TIMING, *more], speed, title=["Tables III-IV: speed"], notes=[_NOTE]),
    ]


def _by_size(title: str, rows: pd.DataFrame) -> list[Sheet]:
    lines = []
    for (markets, products, agents, _), runs in rows.groupby(_CASE, sort=False):
        hours, relative = _TABLE_V.get((markets, products, agents)), _TABLE_VII.get(products)
        published = (
            hours[0] / hours[1] if hours else 1 / relative if relative and markets == 2 else None
        )
        lines.append([f"{markets} × {products} × {agents}", *_timing(runs, published)])
    return [Sheet(["Markets × products × draws", *_TIMING], lines, title=[title], notes=[_NOTE])]


def _plot(across: str, rows: pd.DataFrame) -> Any:
    (panel,) = axes(size=(6.5, 4))
    rows = rows.assign(cells=rows["markets"] * rows["products"] * rows["agents"])
    rows["rate"] = rows.groupby(_CASE)["lipschitz"].transform("median")
    for method, runs in rows.groupby("method", sort=False):
        means = (
            runs.groupby(_CASE)[list({across, "seconds"})]
            .mean()
            .reset_index(drop=True)
            .sort_values(across)
        )
        panel.semilogy(means[across], means["seconds"], marker="o", label=method)
    names = {
        "rate": "Lipschitz constant",
        "cells": "Markets × products × draws",
        "products": "Products a market",
    }
    panel.set(xlabel=names[across], ylabel="Seconds a start")
    panel.legend()
    return panel.figure


_COMMON = {"starts": 5, "plain_starts": 5, "seed": 0}
_ONE_SET = _COMMON | {"intercepts": [2.0], "replications": 1, "plain_replications": 1}
LIPSCHITZ = Study(
    "dfs-lipschitz",
    {
        "sizes": [[50, 25, 1000]],
        "intercepts": [float(b) for b in _TABLE_III],
        "replications": 20,
        "plain_replications": 20,
    }
    | _COMMON,
    {"sizes": [[30, 25, 100]], "intercepts": [-2.0, 1.0, 4.0], "replications": 3, "starts": 2},
    _tasks,
    _run,
    _by_intercept,
    functools.partial(_plot, "rate"),
)
SIZE = Study(
    "dfs-size",
    {"sizes": [list(size) for size in _TABLE_V]} | _ONE_SET,
    {"sizes": [[25, 25, 100], [100, 25, 100], [25, 25, 400], [10, 100, 100]], "starts": 2},
    _tasks,
    _run,
    functools.partial(_by_size, "Tables V-VI: time by the size of the problem"),
    functools.partial(_plot, "cells"),
)
PRODUCTS = Study(
    "dfs-products",
    {"markets": 2, "products": list(_TABLE_VII), "agents": 1000} | _ONE_SET,
    {"products": [25, 100, 250], "agents": 100, "starts": 2},
    _tasks,
    _run,
    functools.partial(_by_size, "Table VII: two markets of many products"),
    functools.partial(_plot, "products"),
)
