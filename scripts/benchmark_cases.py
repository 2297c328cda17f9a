"""The benchmark's cases, each declared for mpecblp and for PyBLP from the same frames."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import mpecblp as blp
from mpecblp.analysis.designs import dube_fox_su
from mpecblp.data.examples import example_path
from mpecblp.spec.model_file import read_model_file


@dataclass(frozen=True)
class Case:
    """`ours` and `theirs` build a model from the frames; the rest are the options of each fit."""

    ours: Callable[[], blp.Model]
    options: dict[str, Any]
    theirs: Callable[[Any], Any]
    solve: dict[str, Any] = field(default_factory=dict)
    micro_moments: Callable[[Any], list[Any]] = lambda _: []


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


def petrin() -> Case:
    """That of models/petrin.toml. PyBLP's tutorial has the same."""
    file = read_model_file(Path(__file__).parents[1] / "models" / "petrin.toml")
    (products, agents), (declared, demand, people, supply, surveys) = (
        _example("petrin"),
        file.parts(),
    )
    options, bodies = file.tables["fit"], ["mi", "sw", "su", "pv"]
    random = [*demand.random, *demand.demographics]
    traits = [
        "1",
        "I(low/income)",
        "I(mid/income)",
        "I(high/income)",
        "I(log(fs)*fv)",
        "age",
        "fs",
        "mid",
        "high",
    ]
    sigma, pi = np.zeros((len(random),) * 2), np.zeros((len(random), len(traits)))
    for k, term in enumerate(random):
        sigma[k, k] = options["start"].get(f"sigma[{term}]", 0)
        pi[k] = [options["start"].get(f"pi[{term},{trait}]", 0) for trait in traits]

    def ours() -> blp.Model:
        frames = replace(declared, data=products), replace(people, data=agents)
        return blp.Model(frames[0], demand, frames[1], supply, surveys)

    def theirs(pyblp: Any) -> Any:
        formulas = map(pyblp.Formulation, (demand.linear, " + ".join(random), supply.linear))
        return pyblp.Problem(
            tuple(formulas),
            products,
            pyblp.Formulation(" + ".join(traits)),
            agents,
            costs_type="log",
        )

    def micro_moments(pyblp: Any) -> list[Any]:
        survey = pyblp.MicroDataset("CEX", 29125, lambda _, p, a: np.ones((a.size, 1 + p.size)))

        @cache
        def part(trait: str, term: str | None) -> Any:
            def values(_: Any, p: Any, a: Any) -> Any:
                chosen = np.r_[0, p.X2[:, random.index(term)]] if term else np.ones(1 + p.size)
                return np.outer(a.demographics[:, traits.index(trait)], chosen)

            return pyblp.MicroPart(f"{trait} by {term}", survey, values)

        ratios = [[part(trait, x), part("1", x)] for trait in ("age", "fs") for x in bodies]
        ratios += [[part(trait, "1"), part(trait, None)] for trait in ("mid", "high")]
        ratio = lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]
        pairs = zip(surveys[0].moments.items(), ratios, strict=True)
        return [pyblp.MicroMoment(*target, parts, *ratio) for target, parts in pairs]

    solve = {"sigma": sigma, "pi": pi, "W_type": "clustered", "se_type": "clustered"}
    return Case(ours, options, theirs, solve, micro_moments)


def european() -> Case:
    """Goldberg and Verboven's cars of 1994 to 1999, from cars1.dta in the folder $CARS."""
    cars = pd.read_stata(Path(os.environ["CARS"], "cars1.dta")).query("year >= 1994")
    terms = ["horsepower", "fuel", "width", "domestic"]
    frame = (
        cars[terms]
        .astype(float)
        .assign(
            width=cars["width"] / 100,
            market_ids=cars.groupby(["country", "year"], observed=True).ngroup(),
            nesting_ids=pd.factorize(cars["segment"])[0],
            brand=pd.factorize(cars["brand"])[0],
            shares=cars["qu"].astype(float) / (cars["pop"].astype(float) / 4),
            prices=cars["princ"].astype(float),
        )
    )
    x = frame[terms[:3]].assign(one=1.0)
    groups = (cars["firm"], frame["nesting_ids"])
    z = [x.groupby([frame["market_ids"], g], observed=True).transform("sum") - x for g in groups]
    by_market = x[terms[:2]].groupby(frame["market_ids"])
    gaps = (x[terms[:2]] - by_market.transform("mean")) ** 2 * by_market.transform("count")
    for k, column in enumerate(pd.concat([*z, gaps, cars["weight"]], axis=1).to_numpy(float).T):
        frame[f"demand_instruments{k}"] = column
    nodes = pd.DataFrame(
        {"nodes0": stats.norm.ppf((np.arange(200) + 0.5) / 200), "weights": 1 / 200}
    )
    linear = " + ".join(["prices", *terms])

    def ours() -> blp.Model:
        return blp.Model(
            blp.Products(frame, market="market_ids", share="shares", price="prices"),
            blp.Demand(
                linear,
                instruments="demand_instruments*",
                absorb=["market_ids", "brand"],
                random="prices",
                nest="nesting_ids",
            ),
            blp.Agents(nodes, weight="weights", nodes="nodes0"),
        )

    def theirs(pyblp: Any) -> Any:
        formulas = (
            pyblp.Formulation(f"0 + {linear}", absorb="C(market_ids) + C(brand)"),
            pyblp.Formulation("0 + prices"),
        )
        each = nodes.merge(frame["market_ids"].drop_duplicates(), how="cross")
        return pyblp.Problem(formulas, frame, agent_data=each)

    options = {"steps": 1, "start": {"sigma[prices]": 0.5, "rho": 0.5}}
    return Case(ours, options, theirs, {"sigma": 0.5, "rho": 0.5, "method": "1s"})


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


def wide(features: str, products: int) -> Case:
    """Five markets of 20 firms and 200 agents, with "nests", "supply" or both."""
    rng, n = np.random.default_rng(0), 5 * products
    d = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "y"])
    d = d.assign(t=np.arange(n) // products, f=np.arange(n) % 20, w=rng.random(n), v=rng.random(n))
    d["h"] = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    z = ["w", "v", "I(x^2)", "I(y^2)", "I(w^2)", "I(v^2)", "x:w", "x:v", "y:v", "x:y", "C(h)"]
    nest = "h" if "nests" in features else None
    demand = blp.Demand("x + y + p", instruments=z, random=["x", "y", "p"], nest=nest)
    agents, supply = blp.Agents(size=200), blp.Supply("w + v", instruments=["x", "I(x^2)"])
    truth = {"beta[1]": -4.0, "beta[x]": 1.0, "beta[y]": 0.5, "beta[p]": -2.0}
    truth |= {"sigma[x]": 0.7, "sigma[y]": 0.5, "sigma[p]": 0.3} | ({"rho": 0.6} if nest else {})
    truth |= dict.fromkeys(("gamma[1]", "gamma[w]", "gamma[v]"), 1.0)
    rows = partial(blp.Products, market="t", share="s", price="p", firm="f")
    d = blp.simulate(rows(d), demand, agents, supply, params=truth, xi_sd=0.2, omega_sd=0.1)
    ours = partial(blp.Model, rows(d), demand, agents, supply if "supply" in features else None)
    return Case(ours, {"steps": 1, "starts": 1}, lambda _: None)


def make(name: str) -> Case:
    """A real case's name, or markets x products x agents with optional +intercept and ~rho."""
    if name in (real := {case.__name__: case for case in (nevo, automobiles, european, petrin)}):
        return real[name]()
    if ":" in name:
        return wide(name.partition(":")[0], int(name.partition(":")[2]))
    name, _, rho = name.partition("~")
    name, _, intercept = name.partition("+")
    markets, products, agents = map(int, name.split("x"))
    return simulated(markets, products, agents, float(intercept or 0), float(rho) if rho else None)
