"""Dubé, Fox and Su's Tables I and II: what a loose inner tolerance does."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.designs import dube_fox_su
from mpecblp.api.model import Model
from mpecblp.experiments.searches import DRAW, on_simulated, one_step
from mpecblp.experiments.study import Line, Row, Settings, Study, beside, sheet
from mpecblp.figures import axes
from mpecblp.reporting.sheet import Number, Sheet
from mpecblp.spec.declarations import Agents, Demand, Products
from mpecblp.spec.methods import MPEC, NFXP

_TOLERANCES = {"loose inner": (1e-4, 1e-6), "loose both": (1e-4, 1e-2), "tight": (1e-14, 1e-6)}
_SIMPLEX, _OURS = "tight, Nelder-Mead", ("Newton NFXP", "MPEC")
# A line search tries σ at which the contraction barely moves. The step counts of the article's
# Table VI suggest that it stopped there after this many.
_CAP = 3000
# Claimed convergence, within 1% of the best, lowest objective / N, mean elasticity, its spread
_TABLE_I = {
    "loose inner": (0, 0, None, -7.24, 5.48),
    "loose both": (0.54, 0, None, -7.49, 5.55),
    "tight": (0.95, 1, None, -5.77, 0),
}
_TABLE_II = {
    "loose inner": (0, 0, 0.00213, -3.82, None),
    "loose both": (0.76, 0, 0.00683, -3.69, None),
    "tight": (1, 1, 0.00202, -7.43, None),
    _SIMPLEX: (1, 0, 0.00683, -3.84, None),
}


def _method(variant: str, outer: str, cap: int) -> MPEC | NFXP:
    if variant in _OURS:
        return MPEC() if variant == "MPEC" else NFXP()
    inner_tol, outer_tol = _TOLERANCES.get(variant, _TOLERANCES["tight"])
    outer = "nelder-mead" if variant == _SIMPLEX else outer
    return NFXP(
        inner="contraction",
        inner_tol=inner_tol,
        inner_cap=cap or None,
        outer=outer,
        outer_tol=outer_tol,
    )


def _tasks(settings: Settings) -> list[Row]:
    counts: dict[str, Any] = dict.fromkeys(_TOLERANCES, settings["plain_starts"])
    counts[_SIMPLEX] = settings.get("simplex_starts", 0)
    counts |= dict.fromkeys(_OURS, settings["starts"])
    starts = range(settings["starts"])
    return [{"variant": v, "start": k} for k in starts for v in counts if k < counts[v]]


def _run_simulated(settings: Settings, task: Row) -> Row:
    markets, products, seed = settings["markets"], settings["products"], settings["seed"]
    design = dube_fox_su(markets, products, settings["agents"], seed=seed, draw=settings["draw"])
    sigma = np.random.default_rng([seed, task["start"]]).uniform(0, 7, 5)
    row = on_simulated(design, _method(task["variant"], "bfgs-numerical", settings["cap"]), sigma)
    return row | {"rows": markets * products}


def _run_nevo(settings: Settings, task: Row) -> Row:
    both, price = ["income", "age"], ["income", "income_squared", "child"]
    demographics = {"1": both, "prices": price, "sugar": both, "mushy": both}
    model = Model(
        Products("example:nevo_products", market="market_ids", share="shares", price="prices"),
        Demand(
            "0 + prices",
            instruments="demand_instruments*",
            absorb="product_ids",
            random=list(demographics),
            demographics=demographics,
        ),
        Agents("example:nevo_agents", weight="weights", nodes="nodes*"),
    )
    draws = np.random.default_rng([settings["seed"], task["start"]]).standard_normal(13)
    start = dict(zip(model.labels[1:], draws, strict=True))
    method = _method(task["variant"], "bfgs", settings["cap"])
    return one_step(model, method, start, positive=False) | {"rows": 2256}


def _tables(title: str, published: dict[str, Any], rows: pd.DataFrame) -> list[Sheet]:
    best, lines = rows["objective"].min(), []
    for variant, runs in rows.groupby("variant", sort=False):
        objective, theirs = runs["objective"], published.get(variant, [None] * 5)
        line: Line = {
            "Variant": variant,
            "Starts": Number(len(runs), "{:d}"),
            "Claims convergence": beside(runs["claimed"].eq(True).mean(), theirs[0], "{:.2f}"),
            "Verified": Number(runs["converged"].mean(), "{:.2f}"),
            "Within 1% of best": beside((objective < 1.01 * best).mean(), theirs[1], "{:.2f}"),
            "Lowest objective / N": beside((objective / runs["rows"]).min(), theirs[2], "{:.5f}"),
            "Mean own elasticity": beside(runs["elasticity"].mean(), theirs[3], "{:.2f}"),
            "Its spread": beside(runs["elasticity"].std(ddof=0), theirs[4], "{:.2f}"),
            "Seconds a start": Number(runs["seconds"].mean(), "{:.2f}"),
        }
        lines.append(line)
    if "true_elasticity" not in rows:
        return [sheet(title, lines)]
    true = rows["true_elasticity"].median()
    return [sheet(title, lines, f"The true mean own elasticity is {true:.2f} (-5.68).")]


def _plot(published: dict[str, Any], rows: pd.DataFrame) -> Any:
    panels = axes(2)
    groups = list(rows.groupby("variant", sort=False))
    labels = {"objective": "Objective reached", "elasticity": "Mean own elasticity"}
    for panel, (column, label) in zip(panels, labels.items(), strict=True):
        for k, (_, runs) in enumerate(groups):
            panel.plot(runs[column], k + np.linspace(-0.25, 0.25, len(runs)), ".", alpha=0.6)
        panel.set_yticks(range(len(groups)), [name for name, _ in groups])
        panel.set_xlabel(label)
    theirs = [(published[name][3], k) for k, (name, _) in enumerate(groups) if name in published]
    if theirs:
        panels[1].plot(*zip(*theirs, strict=True), "kx", label="published mean")
        panels[1].legend()
    panels[0].set_xscale("log")
    return panels[0].figure


TOLERANCE = Study(
    "dfs-tolerance",
    "Loose tolerances on simulated data",
    {"markets": 50, "products": 25, "agents": 1000, "starts": 100, "plain_starts": 100, "seed": 0}
    | {"draw": DRAW, "cap": _CAP},
    {"markets": 20, "products": 16, "agents": 50, "starts": 4, "plain_starts": 3},
    _tasks,
    _run_simulated,
    partial(_tables, "Table I: one simulated data set, starts drawn from U(0, 7)", _TABLE_I),
    partial(_plot, _TABLE_I),
    released={"draw": 0, "cap": 0},
    counts_every_run=True,
)
NEVO = Study(
    "dfs-nevo",
    "Loose tolerances on Nevo's cereals",
    {"starts": 50, "plain_starts": 50, "simplex_starts": 50, "seed": 0, "cap": _CAP},
    {"starts": 4, "plain_starts": 2, "simplex_starts": 1},
    _tasks,
    _run_nevo,
    partial(_tables, "Table II: Nevo's cereal data, standard normal starts", _TABLE_II),
    partial(_plot, _TABLE_II),
    released={"cap": 0},
    extra=("pyblp", "examples"),
    counts_every_run=True,
)
