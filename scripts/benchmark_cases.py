"""The benchmark's cases, each declared for mpecblp and for PyBLP from the same frames."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mpecblp as blp
from mpecblp.analysis.designs import dube_fox_su
from mpecblp.data.examples import example_path


@dataclass(frozen=True)
class Case:
    """`ours` and `theirs` build a model from the frames; the rest are the options of each fit."""

    ours: Callable[[], blp.Model]
    options: dict[str, Any]
    theirs: Callable[[Any], Any]
    solve: dict[str, Any] = field(default_factory=dict)


def _example(name: str) -> list[pd.DataFrame]:
    return [pd.read_csv(example_path(f"{name}_{part}")) for part in ("products", "agents")]


def nevo() -> Case:
    products, agents = _example("nevo")
    random = ["1", "prices", "sugar", "mushy"]
    names = ["income", "income_squared", "age", "child"]
    sigma = [0.3302, 2.4526, 0.0163, 0.2441]
    pi = np.array(
        [
            [5.4819, 0, 0.2037, 0],
            [15.8935, -1.2, 0, 2.6342],
            [-0.2506, 0, 0.0511, 0],
            [1.265, 0, -0.8091, 0],
        ]
    )
    demographics = {
        x: [d for d, v in zip(names, row, strict=True) if v]
        for x, row in zip(random, pi, strict=True)
    }
    start = {f"sigma[{x}]": value for x, value in zip(random, sigma, strict=True)}
    start |= {f"pi[{random[k]},{names[d]}]": pi[k, d] for k, d in np.argwhere(pi)}

    def ours() -> blp.Model:
        return blp.Model(
            blp.Products(products, market="market_ids", share="shares", price="prices"),
            blp.Demand(
                "0 + prices",
                instruments="demand_instruments*",
                absorb="product_ids",
                random=random,
                demographics=demographics,
            ),
            blp.Agents(agents, weight="weights", nodes="nodes*"),
        )

    def theirs(pyblp: Any) -> Any:
        formulas = (
            pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
            pyblp.Formulation(" + ".join(random)),
        )
        return pyblp.Problem(
            formulas, products, pyblp.Formulation(" + ".join(["0", *names])), agents
        )

    return Case(
        ours,
        {"steps": 1, "start": start},
        theirs,
        {"sigma": np.diag(sigma), "pi": pi, "method": "1s"},
    )


def automobiles() -> Case:
    products, agents = _example("blp")
    random, costs = (
        ["1", "hpwt", "air", "mpd", "space"],
        "log(hpwt) + air + log(mpg) + log(space) + trend",
    )
    sigma, pi = [3.612, 4.628, 1.818, 1.050, 2.056], -43.501
    start = {f"sigma[{x}]": v for x, v in zip(random, sigma, strict=True)} | {
        "pi[prices,I(1/income)]": pi
    }

    def ours() -> blp.Model:
        return blp.Model(
            blp.Products(
                products,
                market="market_ids",
                share="shares",
                price="prices",
                firm="firm_ids",
                cluster="clustering_ids",
            ),
            blp.Demand(
                " + ".join(random),
                instruments="demand_instruments*",
                random=random,
                demographics={"prices": "I(1/income)"},
            ),
            blp.Agents(agents, weight="weights", nodes="nodes*"),
            blp.Supply(costs, instruments="supply_instruments*", costs="log"),
        )

    def theirs(pyblp: Any) -> Any:
        formulas = map(
            pyblp.Formulation, (" + ".join(random), " + ".join([*random, "prices"]), costs)
        )
        return pyblp.Problem(
            tuple(formulas),
            products,
            pyblp.Formulation("0 + I(1 / income)"),
            agents,
            costs_type="log",
        )

    options = {
        "start": start,
        "weighting": "clustered",
        "covariance": "clustered",
        "initial_update": True,
    }
    solve = {
        "sigma": np.diag([*sigma, 0]),
        "pi": np.c_[[0, 0, 0, 0, 0, pi]],
        "costs_bounds": (0.001, None),
    }
    return Case(
        ours,
        options,
        theirs,
        solve | {"W_type": "clustered", "se_type": "clustered", "initial_update": True},
    )


def simulated(
    markets: int, products: int, agents: int, intercept: float = 0.0, rho: float | None = None
) -> Case:
    """Dubé, Fox and Su's first design, with their σ ≥ 0 and their start σ = |logit β|/2."""
    made = dube_fox_su(markets, products, agents, intercept, rho=rho)
    frame, nodes, demand = made.products.data, made.agents.data, made.demand
    logit = blp.Model(made.products, blp.Demand(demand.linear, instruments="z*", nest=demand.nest))
    sigma = np.abs(logit.fit(steps=1).params.to_numpy()[:5]) / 2
    start = {f"sigma[{x}]": v for x, v in zip(demand.random, sigma, strict=True)}
    options = {"steps": 1, "start": start, "bounds": dict.fromkeys(start, (0, None))}
    solve: dict[str, Any] = {"sigma": np.diag(sigma), "method": "1s"}
    solve["sigma_bounds"] = np.zeros((5, 5)), np.diag(np.full(5, np.inf))
    if rho is not None:
        start["rho"] = solve["rho"] = 0.8

    def theirs(pyblp: Any) -> Any:
        names = {
            "market": "market_ids",
            "share": "shares",
            "price": "prices",
            "nest": "nesting_ids",
        }
        names |= {z: f"demand_instruments{z[1:]}" for z in frame.columns if z.startswith("z")}
        each = pd.concat([nodes.set_axis([f"nodes{k}" for k in range(5)], axis=1)] * markets)
        each = each.assign(market_ids=np.repeat(np.arange(markets), agents), weights=1 / agents)
        formula = pyblp.Formulation("1 + x1 + x2 + x3 + prices")
        return pyblp.Problem((formula, formula), frame.rename(columns=names), agent_data=each)

    ours = partial(blp.Model, made.products, demand, made.agents)
    return Case(ours, options, theirs, solve)


def make(name: str) -> Case:
    """ "nevo", "automobiles", or markets x products x agents with optional +intercept and ~rho."""
    if name in ("nevo", "automobiles"):
        return nevo() if name == "nevo" else automobiles()
    name, _, rho = name.partition("~")
    name, _, intercept = name.partition("+")
    markets, products, agents = map(int, name.split("x"))
    return simulated(markets, products, agents, float(intercept or 0), float(rho) if rho else None)
