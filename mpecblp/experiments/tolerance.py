"""Dubé, Fox and Su's Tables I and II: what a loose inner tolerance does."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.designs import dube_fox_su
from mpecblp.api.model import Model
from mpecblp.experiments.searches import model_of, one_step, truth_of
from mpecblp.experiments.study import Row, Settings, Study, beside
from mpecblp.figures import axes
from mpecblp.reporting.sheet import Cell, Number, Sheet
from mpecblp.spec.declarations import Agents, Demand, Products
from mpecblp.spec.methods import MPEC, NFXP

_TOLERANCES = {"loose inner": (1e-4, 1e-6), "loose both": (1e-4, 1e-2), "tight": (1e-14, 1e-6)}
_SIMPLEX, _OURS = "tight, Nelder-Mead", ("Newton NFXP", "MPEC")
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


def _method(variant: str, outer: str) -> MPEC | NFXP:
    if variant in _OURS:
        return MPEC() if variant == "MPEC" else NFXP()
    inner_tol, outer_tol = _TOLERANCES.get(variant, _TOLERANCES["tight"])
    outer = "nelder-mead" if variant == _SIMPLEX else outer
    return NFXP(inner="contraction", inner_tol=inner_tol, outer=outer, outer_tol=outer_tol)


def _tasks(settings: Settings) -> list[Row]:
    counts: dict[str, Any] = dict.fromkeys(_TOLERANCES, settings["plain_starts"]) | {
        _SIMPLEX: settings.get("simplex_starts", 0)
    }
    counts |= dict.fromkeys(_OURS, settings["starts"])
    return [
        {"variant": v, "start": k}
        for k in range(settings["starts"])
        for v, n in counts.items()
        if k < n
    ]


def _run_simulated(settings: Settings, task: Row) -> Row:
    design = dube_fox_su(
        settings["markets"], settings["products"], settings["agents"], seed=settings["seed"]
    )
    model = model_of(design)
    sigma = np.random.default_rng([settings["seed"], task["start"]]).uniform(0, 7, 5)
    start = dict(zip(model.labels[5:], sigma, strict=True))
    row = one_step(model, _method(task["variant"], "bfgs-numerical"), start)
    return row | truth_of(design, model) | {"rows": settings["markets"] * settings["products"]}


def _run_nevo(settings: Settings, task: Row) -> Row:
    both = ["income", "age"]
    demographics = {
        "1": both,
        "prices": ["income", "income_squared", "child"],
        "sugar": both,
        "mushy": both,
    }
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
    return one_step(model, _method(task["variant"], "bfgs"), start, positive=False) | {"rows": 2256}


def _tables(title: str, published: dict[str, Any], rows: pd.DataFrame) -> list[Sheet]:
    best, lines = rows["objective"].min(), []
    for variant, runs in rows.groupby("variant", sort=False):
        theirs = published.get(variant, [None] * 5)
        line: list[Cell] = [
            variant,
            Number(len(runs), "{:d}"),
            beside(runs["claimed"].mean(), theirs[0], "{:.2f}"),
        ]
        line += [Number(runs["converged"].mean(), "{:.2f}")]
        line += [beside((runs["objective"] < 1.01 * best).mean(), theirs[1], "{:.2f}")]
        line += [beside((runs["objective"] / runs["rows"]).min(), theirs[2], "{:.5f}")]
        line += [
            beside(runs["elasticity"].mean(), theirs[3], "{:.2f}"),
            beside(runs["elasticity"].std(ddof=0), theirs[4], "{:.2f}"),
        ]
        lines.append([*line, Number(runs["seconds"].mean(), "{:.2f}")])
    header = ["Variant", "Starts", "Claims convergence", "Verified", "Within 1% of best"]
    header += ["Lowest objective / N", "Mean own elasticity", "Its spread", "Seconds a start"]
    true = (
        [f"The true mean own elasticity is {rows['true_elasticity'].iloc[0]:.2f} (-5.68)."]
        if "true_elasticity" in rows
        else []
    )
    return [Sheet(header, lines, title=[title], notes=true)]


def _plot(rows: pd.DataFrame) -> Any:
    panels = axes(2)
    groups = list(rows.groupby("variant", sort=False))
    for panel, column, label in zip(
        panels,
        ("objective", "elasticity"),
        ("Objective reached", "Mean own elasticity"),
        strict=True,
    ):
        for k, (_, runs) in enumerate(groups):
            panel.plot(runs[column], k + np.linspace(-0.25, 0.25, len(runs)), ".", alpha=0.6)
        panel.set_yticks(range(len(groups)), [name for name, _ in groups])
        panel.set_xlabel(label)
    panels[0].set_xscale("log")
    return panels[0].figure


TOLERANCE = Study(
    "dfs-tolerance",
    {"markets": 50, "products": 25, "agents": 1000, "starts": 100, "plain_starts": 100, "seed": 0},
    {"markets": 20, "products": 16, "agents": 50, "starts": 4, "plain_starts": 3},
    _tasks,
    _run_simulated,
    partial(_tables, "Table I: one simulated data set, starts drawn from U(0, 7)", _TABLE_I),
    _plot,
)
NEVO = Study(
    "dfs-nevo",
    {"starts": 50, "plain_starts": 50, "simplex_starts": 50, "seed": 0},
    {"starts": 4, "plain_starts": 2, "simplex_starts": 1},
    _tasks,
    _run_nevo,
    partial(_tables, "Table II: Nevo's cereal data, standard normal starts", _TABLE_II),
    _plot,
)
