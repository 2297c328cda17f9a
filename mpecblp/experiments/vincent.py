"""Vincent's (2015) Tables 1 to 3 and Figure 1: standard against optimal instruments."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.designs import competitive_prices
from mpecblp.analysis.simulation import simulate
from mpecblp.api.model import Model
from mpecblp.data.integration import quadrature
from mpecblp.errors import InputError
from mpecblp.experiments.searches import timed
from mpecblp.experiments.study import Line, Row, Settings, Study, beside, rmse, sheet
from mpecblp.figures import axes
from mpecblp.reporting.sheet import Number, Sheet
from mpecblp.spec.declarations import Agents, Demand

_SHIFTERS = ["w1", "w2", "w3"]
_Z1 = [*_SHIFTERS, "I(w1^2)", "I(w2^2)", "I(w3^2)", "I(x1^2)", "x1:w1", "x1:w2", "x1:w3"]
_SETS = {"z1": _Z1, "z2": [*_Z1, "sum_others(x1)"], "opt": [*_Z1, "sum_others(x1)"]}
_MEANS = {"beta[1]": 2.0, "beta[x1]": 2.0, "beta[p]": -2.0}
_TRUTH = {
    1: _MEANS | {"sigma[x1]": 1.0},
    2: _MEANS | {"pi[x1,d1]": 1.0, "sigma[x1]": 1.0},
    3: _MEANS | {"sigma[x1]": 1.0, "sigma[p]": 1.0},
}
# By table and draws, a line for each parameter: bias, standard error and RMSE under z1, z2 and opt
_PUBLISHED = {
    (1, 50): """-.122 .765 .754 -.102 .663 .678 -.085 .444 .511
                .048 .587 .585 .030 .489 .515 .066 .275 .356
                .012 .055 .053 .012 .050 .050 .005 .043 .044
                -.106 .690 .505 -.068 .457 .423 -.070 .129 .289""",
    (1, 100): """-.113 .778 .757 -.090 .673 .679 -.049 .445 .502
                 .043 .597 .587 .021 .499 .516 .036 .276 .345
                 .012 .055 .054 .012 .051 .050 .004 .043 .044
                 -.106 .993 .501 -.064 .596 .416 -.045 .129 .260""",
    (1, 200): """-.110 .791 .758 -.084 .678 .682 -.040 .446 .509
                 .039 .609 .587 .016 .503 .518 .029 .276 .359
                 .011 .056 .054 .011 .051 .050 .003 .044 .044
                 -.105 1.487 .498 -.064 .808 .416 -.042 .136 .267""",
    (2, 50): """-.186 .851 .760 -.183 .743 .724 -.132 .455 .530
                .153 .726 .665 .142 .599 .608 .124 .279 .353
                .014 .064 .058 .014 .057 .055 .006 .045 .048
                -.077 .369 .347 -.070 .282 .293 -.048 .070 .105
                -.185 1.277 .562 -.145 .834 .507 -.102 .156 .346""",
    (2, 100): """-.138 .854 .750 -.128 .740 .706 -.083 .450 .504
                 .097 .731 .656 .082 .600 .585 .073 .278 .324
                 .012 .063 .057 .012 .056 .054 .004 .044 .047
                 -.051 .369 .341 -.042 .282 .277 -.026 .071 .095
                 -.167 1.469 .556 -.129 .938 .493 -.087 .162 .315""",
    (2, 200): """-.124 .844 .761 -.107 .732 .711 -.047 .447 .496
                 .081 .727 .673 .058 .594 .592 .042 .277 .336
                 .011 .063 .057 .011 .056 .054 .002 .044 .046
                 -.042 .368 .351 -.028 .280 .280 -.016 .071 .099
                 -.175 1.868 .559 -.130 1.169 .487 -.061 .153 .291""",
    (3, 100): """-.437 1.537 1.375 -.439 1.217 1.141 -.199 .608 .666
                 -.079 .286 .309 -.095 .263 .308 -.014 .174 .189
                 .151 .496 .458 .159 .395 .390 .066 .183 .209
                 -.185 2.566 .779 -.124 1.666 .696 -.187 .284 .482
                 -.093 .317 .292 -.097 .258 .250 -.039 .114 .133""",
    (3, 200): """-.402 1.527 1.346 -.385 1.208 1.106 -.024 .620 .643
                 -.071 .279 .293 -.086 .258 .302 .002 .176 .186
                 .138 .492 .445 .140 .392 .375 .007 .190 .201
                 -.187 4.034 .767 -.121 2.659 .693 -.152 .343 .484
                 -.085 .313 .283 -.086 .252 .239 -.002 .118 .127""",
}


def _tasks(settings: Settings) -> list[Row]:
    if set(settings["tables"]) - set(_TRUTH):
        raise InputError("`tables` may hold 1, 2 and 3.")
    return [
        {"replication": r, "table": table, "draws": draws, "instruments": name}
        for r in range(settings["replications"])
        for table in settings["tables"]
        for draws in settings["draws"]
        for name in _SETS
        if (table, draws) != (3, 50)
    ]


def _run(settings: Settings, task: Row) -> Row:
    table, truth = task["table"], _TRUTH[task["table"]]
    rng = np.random.default_rng([settings["seed"], table, task["replication"]])
    markets = 50 if table == 3 else 25
    products = competitive_prices(markets, rng)
    random, demographics = ["x1", "p"][: 1 + (table == 3)], {"x1": ["d1"]} if table == 2 else {}
    demand = Demand(
        "x1 + p", instruments=_SETS[task["instruments"]], random=random, demographics=demographics
    )
    start = {label: rng.uniform(0.1, 2) for label in truth if label not in _MEANS}
    # Quadrature gives the true shares more exactly than the article's 300,000 draws, and sooner.
    population = Agents(rule="gauss_hermite", size=80)
    sample = Agents(rule="halton", size=task["draws"])
    if table == 2:
        mean, spread = rng.standard_normal((2, markets, 1))
        nodes, weights = quadrature("gauss_hermite", 80, 1)
        d1 = mean + (np.sqrt(1 + spread**2) - 1) * nodes.T  # so that ν + d1 has the right variance
        columns = {"nu": np.tile(nodes[:, 0], markets), "w": np.tile(weights, markets)}
        population = Agents(_by_market(d1).assign(**columns), weight="w", nodes="nu")
        drawn = mean + np.abs(spread) * rng.standard_normal((markets, task["draws"]))
        sample = Agents(_by_market(drawn), rule="halton")
    data = simulate(products, demand, population, params=truth, xi="xi")
    model = Model(dataclasses.replace(products, data=data), demand, sample)
    optimal = _SHIFTERS if task["instruments"] == "opt" else False
    stata: dict[str, Any] = {
        "steps": 1,
        "covariance": "unadjusted",
        "dof_correction": True,
        "optimal_refresh": True,
    }
    fit, row = timed(
        lambda: model.fit(
            method="nfxp", start=start, optimal_instruments=optimal, threads=1, **stata
        )
    )
    for label in truth:  # only the size of a σ is identified
        row[label] = abs(fit.params[label]) if label.startswith("sigma") else fit.params[label]
        row[f"se {label}"] = fit.std_errors[label]
    return row


def _by_market(d1: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"market": np.repeat(np.arange(len(d1)), d1.shape[1]), "d1": d1.ravel()})


def _tables(rows: pd.DataFrame) -> list[Sheet]:
    sheets = []
    for table, within in rows[rows["converged"]].groupby("table"):
        lines = []
        for draws, runs in within.groupby("draws"):
            published = _PUBLISHED.get((table, draws), "").splitlines()
            for k, (label, true) in enumerate(_TRUTH[table].items()):
                theirs: Any = list(map(float, published[k].split())) if published else [None] * 9
                line: Line = {"Draws": Number(draws, "{:d}"), "Parameter": label}
                for name, (bias, spread, total) in zip(
                    _SETS, np.reshape(theirs, (3, 3)), strict=True
                ):
                    own = runs[runs["instruments"] == name]
                    line[f"{name} bias"] = beside((own[label] - true).mean(), bias)
                    line[f"{name} std. err."] = beside(own[f"se {label}"].mean(), spread)
                    line[f"{name} RMSE"] = beside(rmse(own[label] - true), total)
                lines.append(line)
        sheets.append(sheet(f"Table {table}", lines))
    return sheets


def _plot(rows: pd.DataFrame) -> Any:
    rows = rows[rows["converged"] & (rows["table"] == rows["table"].min())]
    rows, panels = rows[rows["draws"] == rows["draws"].max()], axes(3, size=(3.3, 3))
    for panel, name in zip(panels, _SETS, strict=True):
        values = rows.loc[rows["instruments"] == name, "sigma[x1]"]
        panel.hist(values, bins=np.linspace(0, max(2.5, rows["sigma[x1]"].max()), 41))
        panel.axvline(1, color="black", linewidth=1)
        panel.set(title=name, xlabel="Estimate of σ for x1")
    return panels[0].figure


VINCENT = Study(
    "vincent",
    "Standard and optimal instruments",
    {"tables": [1, 2, 3], "draws": [50, 100, 200], "replications": 1000, "seed": 0},
    {"draws": [200], "replications": 40},
    _tasks,
    _run,
    _tables,
    _plot,
)
