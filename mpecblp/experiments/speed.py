"""Dubé, Fox and Su's Tables III to VII: how each method's time grows."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.designs import dube_fox_su
from mpecblp.api.model import Model
from mpecblp.errors import InputError
from mpecblp.experiments.searches import DRAW, on_simulated
from mpecblp.experiments.study import Line, Row, Settings, Study, beside, rmse, sheet
from mpecblp.figures import axes
from mpecblp.reporting.sheet import Number, Sheet
from mpecblp.spec.declarations import Demand
from mpecblp.spec.methods import MPEC, NFXP

_PLAIN = "plain NFP"
_METHODS: dict[str, MPEC | NFXP] = {
    "MPEC": MPEC(),
    "Newton NFXP": NFXP(),
    _PLAIN: NFXP(inner="contraction", inner_tol=1e-14, outer_tol=1e-6),
}
_NOTE = "Times are for one start. The gap is between methods, each at its best start."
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
OUTSIDE_SHARES = {intercept: line[1] for intercept, line in _TABLE_III.items()}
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
        for method in _METHODS
        if method != _PLAIN or (r < settings["plain_replications"] and k < settings["plain_starts"])
    ]


def _run(settings: Settings, task: Row) -> Row:
    """The start is half the size of the logit coefficients; after the first, rescaled at random."""
    seed, replication, start = settings["seed"], task["replication"], task["start"]
    case = {key: task[key] for key in _CASE}
    design = dube_fox_su(
        **case, price_equation=2, seed=seed, replication=replication, draw=settings["draw"]
    )
    logit = Demand(design.demand.linear, instruments=design.demand.instruments)
    sigma = np.abs(Model(design.products, logit).fit(steps=1, threads=1).params.to_numpy()) / 2
    if start:
        sigma *= np.random.default_rng([seed, replication, start]).random(len(sigma))
    return on_simulated(design, _METHODS[task["method"]], sigma)


def _gap(runs: pd.DataFrame, method: str) -> float:
    """The largest gap to MPEC in any parameter, between the best of the starts that both ran."""
    labels = [column for column in runs if "[" in column]
    keys = pd.MultiIndex.from_frame(runs[["replication", "start"]])
    shared = runs[keys.isin(keys[runs["method"] == method])]
    return float((_best(shared, "MPEC")[labels] - _best(shared, method)[labels]).abs().max().max())


def _best(runs: pd.DataFrame, method: str) -> pd.DataFrame:
    """For each data set, the converged start with the lowest objective."""
    own = runs[(runs["method"] == method) & runs["converged"]]
    best = own.sort_values("objective", kind="stable").drop_duplicates("replication")
    return best.set_index("replication")


def _mean(runs: pd.DataFrame, method: str, column: str) -> float:
    return float(runs.loc[runs["method"] == method, column].mean())


def _ran(runs: pd.DataFrame) -> list[str]:
    return [method for method in _METHODS if (runs["method"] == method).any()]


def _timing(runs: pd.DataFrame, published_ratio: float | None) -> Line:
    seconds = {method: _mean(runs, method, "seconds") for method in _METHODS}
    ratio = None if published_ratio is None else round(published_ratio, 1)
    outcomes = [runs.loc[runs["method"] == method, "converged"] for method in _ran(runs)]
    gap = np.fmax(_gap(runs, "Newton NFXP"), _gap(runs, _PLAIN))
    return {
        **{f"{method}, s": Number(mean, "{:.2f}") for method, mean in seconds.items()},
        "Plain NFP over MPEC": beside(seconds[_PLAIN] / seconds["MPEC"], ratio, "{:.1f}"),
        "Converged": " / ".join(f"{own.sum()} of {len(own)}" for own in outcomes),
        "Largest parameter gap": Number(gap, "{:.0e}"),
    }


def _by_intercept(rows: pd.DataFrame) -> list[Sheet]:
    quality: list[Line] = []
    speed: list[Line] = []
    for intercept, runs in rows.groupby("intercept"):
        theirs: Any = _TABLE_III.get(intercept, [None] * 8)
        best = _best(runs, "MPEC")
        error = best["elasticity"] - best["true_elasticity"]
        line: Line = {
            "Intercept": f"{intercept:g}",
            "Lipschitz constant": beside(best["lipschitz"].mean(), theirs[0]),
            "Outside share": beside(best["outside_share"].mean(), theirs[1]),
            "True own elasticity": beside(best["true_elasticity"].mean(), theirs[2]),
            "Bias": beside(error.mean(), theirs[3]),
            "Its Monte Carlo error": Number(error.sem(), "{:.3f}"),
            "RMSE": beside(rmse(error), theirs[4]),
        }
        quality.append(line)
        steps = 5 * _mean(runs, _PLAIN, "inner_steps") / 1000
        line = {
            "Intercept": f"{intercept:g}",
            **_timing(runs, theirs[5] and theirs[5] / theirs[6]),
            "Contraction steps in five starts, thousands": beside(steps, theirs[7], "{:.1f}"),
            "Iterations": " / ".join(f"{_mean(runs, m, 'iterations'):.1f}" for m in _ran(runs)),
        }
        speed.append(line)
    return [
        sheet("Tables III-IV: the data and the estimates", quality),
        sheet("Tables III-IV: speed", speed, _NOTE),
    ]


def _published_ratio(markets: int, products: int, agents: int, intercept: float) -> float | None:
    """Of NFP's time over MPEC's."""
    if (markets, products, agents) == (50, 25, 1000) and intercept in _TABLE_III:
        nfp, mpec = _TABLE_III[int(intercept)][5:7]
        return nfp / mpec
    if hours := _TABLE_V.get((markets, products, agents)):
        return hours[0] / hours[1]
    return 1 / _TABLE_VII[products] if markets == 2 and products in _TABLE_VII else None


def _by_size(title: str, rows: pd.DataFrame) -> list[Sheet]:
    lines: list[Line] = []
    for case, runs in rows.groupby(_CASE, sort=False):
        published = _published_ratio(*case)
        markets, products, agents, _ = case
        size = f"{markets} × {products} × {agents}"
        lines.append({"Markets × products × draws": size, **_timing(runs, published)})
    return [sheet(title, lines, _NOTE)]


def _plot(across: str, label: str, rows: pd.DataFrame) -> Any:
    times, ratios = axes(2)
    seconds = rows.groupby([*_CASE, "method"])["seconds"].mean().unstack()
    cases = seconds.index.to_frame()
    sizes = [f"{markets}\n{products}\n{draws}" for markets, products, draws, _ in seconds.index]
    x = cases.assign(size=sizes)[across].tolist()
    style = "o" if across == "size" else "o-"  # sizes that differ in kind lie on no one curve
    for method in _ran(rows):
        times.plot(x, seconds[method], style, label=method)
    if {_PLAIN, "MPEC"} <= set(seconds):
        ratios.plot(x, seconds[_PLAIN] / seconds["MPEC"], style, color="C2", label="here")
    published = [_published_ratio(*case) or np.nan for case in seconds.index]
    if np.isfinite(published).any():
        ratios.plot(x, published, "kx", label="published")
    ratios.axhline(1, color="gray", linewidth=1)
    for panel, name in ((times, "Seconds a start"), (ratios, "Plain NFP's time over MPEC's")):
        panel.set(xlabel=label, ylabel=name, yscale="log")
        if panel.get_legend_handles_labels()[0]:
            panel.legend()
    return times.figure


_COMMON, _RELEASED = {"starts": 5, "plain_starts": 5, "seed": 0, "draw": DRAW}, {"draw": 0}
_ONE_SET = _COMMON | {"intercepts": [2.0], "replications": 1, "plain_replications": 1}
LIPSCHITZ = Study(
    "dfs-lipschitz",
    "Speed by the Lipschitz constant",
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
    functools.partial(_plot, "intercept", "Intercept"),
    released=_RELEASED,
    counts_every_run=True,
)
SIZE = Study(
    "dfs-size",
    "Speed by the size of the problem",
    {"sizes": [list(size) for size in _TABLE_V]} | _ONE_SET,
    {"sizes": [[25, 25, 100], [100, 25, 100], [25, 25, 400], [10, 100, 100]], "starts": 2},
    _tasks,
    _run,
    functools.partial(_by_size, "Tables V-VI: time by the size of the problem"),
    functools.partial(_plot, "size", "Markets, products and draws"),
    released=_RELEASED,
    counts_every_run=True,
)
PRODUCTS = Study(
    "dfs-products",
    "Speed by the number of products",
    {"markets": 2, "products": list(_TABLE_VII), "agents": 1000} | _ONE_SET,
    {"products": [25, 100, 250], "agents": 100, "starts": 2},
    _tasks,
    _run,
    functools.partial(_by_size, "Table VII: two markets of many products"),
    functools.partial(_plot, "products", "Products a market"),
    released=_RELEASED,
    counts_every_run=True,
)
