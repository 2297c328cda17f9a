"""The simulated data of the published Monte Carlo studies, and the "example:" names for them."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from mpecblp.analysis import simulation
from mpecblp.analysis.durables import PUBLISHED, simulate_dynamic
from mpecblp.data import examples
from mpecblp.memory import require_memory
from mpecblp.spec.declarations import Agents, Demand, Products

_Part = TypeVar("_Part", bound=Products | Agents)
_P = ParamSpec("_P")
_CORRELATIONS = ((1.0, -0.8, 0.3), (-0.8, 1.0, 0.3), (0.3, 0.3, 1.0))


@dataclass(frozen=True)
class Simulated:
    """A model's parts, ready for `Model`, with the parameters that made its data."""

    products: Products
    demand: Demand
    agents: Agents
    truth: dict[str, float]


def _panel(markets: int, products: int) -> dict[str, np.ndarray]:
    return {
        "market": np.repeat(np.arange(markets), products),
        "product": np.tile(np.arange(products), markets),
    }


def _characteristics(products: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((products, 3)) @ np.linalg.cholesky(_CORRELATIONS).T


def numbered_characteristics(products: int, draw: int) -> np.ndarray:
    """One of the candidates for Dubé, Fox and Su's single draw of x, as products × 3."""
    return _characteristics(products, np.random.default_rng([draw, 0, 2]))


def dube_fox_su(
    markets: int = 50,
    products: int = 25,
    agents: int = 1000,
    intercept: float = -1.0,
    price_equation: int = 1,
    seed: int = 0,
    replication: int = 0,
    rho: float | None = None,
    draw: int = 0,
) -> Simulated:
    """The static design of Dubé, Fox and Su (2012), with 42 moments.

    `seed` draws the characteristics and the agents, and `replication` everything else. A `draw`
    above zero numbers other characteristics, which no seed changes. With `rho` the products are
    also put in three nests, which the article does not do.
    """
    subject = f"Simulating {markets:,} markets of {products:,} products and {agents:,} agents"
    require_memory(150 * markets * products + 10 * agents, subject, "Lower one of these.")
    fixed, rng = np.random.default_rng(seed), np.random.default_rng([seed, replication, 1])
    seeded = _characteristics(products, fixed)
    x = np.tile(numbered_characteristics(products, draw) if draw else seeded, (markets, 1))
    nodes = pd.DataFrame(fixed.standard_normal((agents, 5))).add_prefix("nu")
    n, total = len(x), x.sum(axis=1)
    xi = rng.standard_normal(n)
    if price_equation == 1:
        shifter = rng.standard_normal(n) + 1.1 * total
        price = np.abs(0.5 * xi + shifter)
    else:
        cost = rng.uniform(0, 5, n)
        price, shifter = 3 + 1.5 * xi + cost + total, np.abs(cost + 1.1 * total)
    z = rng.random((n, 6)) + shifter[:, None] / 4
    powers = [z, x**2, x**3, z**2, z**3]
    interactions = [x.prod(axis=1), z.prod(axis=1), x[:, :1] * z, x[:, 1:2] * z]
    frame = pd.DataFrame(np.column_stack(powers + interactions), copy=False).add_prefix("z")
    frame = frame.assign(
        **_panel(markets, products), price=price, x1=x[:, 0], x2=x[:, 1], x3=x[:, 2], xi=xi
    )
    terms = ["1", "x1", "x2", "x3", "price"]
    truth = {f"beta[{t}]": b for t, b in zip(terms, (intercept, 1.5, 1.5, 0.5, -3.0), strict=True)}
    truth |= {f"sigma[{t}]": v**0.5 for t, v in zip(terms, (0.5, 0.5, 0.5, 0.5, 0.2), strict=True)}
    nest = None
    if rho is not None:
        shrink = min(2 * (1 - rho), 1.0)  # or nearly every share within a nest would be 0 or 1
        truth = {label: v * (1 if label.endswith("[1]") else shrink) for label, v in truth.items()}
        nest, truth["rho"] = "nest", rho
        frame = frame.assign(nest=frame["product"] % 3, xi=xi * shrink)
        by_nest = frame.assign(shifter=shifter).groupby(["market", "nest"])
        for k, column in enumerate(("shifter", "x1", "x2")):
            frame[f"z{38 + k}"] = by_nest[column].transform("sum") - by_nest.obj[column]
    demand = Demand("x1 + x2 + x3 + price", instruments="z*", random=terms, nest=nest)
    population = Agents(nodes, nodes="nu*")
    declared = Products(frame, market="market", share="share", price="price", product="product")
    data = simulate(declared, demand, population, params=truth, xi="xi")
    return Simulated(dataclasses.replace(declared, data=data), demand, population, truth)


def jiang_manchanda_rossi(markets: int = 300, agents: int = 256, seed: int = 0) -> Simulated:
    """Three products with dummies and one regressor, whose four coefficients are all correlated."""
    frame = pd.DataFrame(_panel(markets, 3))
    frame[["d1", "d2", "d3"]] = np.eye(3)[frame["product"]]
    frame["x"] = np.random.default_rng([seed, 1]).random(len(frame))
    terms = ["d1", "d2", "d3", "x"]
    covariance = [(3, 2, 1.5, 1), (2, 4, -1, 1.5), (1.5, -1, 4, -0.5), (1, 1.5, -0.5, 3)]
    truth = {"beta[d1]": -2.0, "beta[d2]": -3.0, "beta[d3]": -4.0, "beta[x]": -5.0}
    for (j, k), value in np.ndenumerate(np.linalg.cholesky(covariance)):
        if k <= j:
            entry = terms[j] if j == k else f"{terms[j]},{terms[k]}"
            truth[f"sigma[{entry}]"] = float(value)
    demand = Demand("0 + d1 + d2 + d3 + x", random=terms, correlated=True)
    population = Agents(size=agents)
    products = Products(frame, market="market", share="share", product="product")
    data = simulate(products, demand, population, params=truth, seed=seed)
    return Simulated(dataclasses.replace(products, data=data), demand, population, truth)


def competitive_prices(markets: int, rng: np.random.Generator) -> Products:
    """Vincent's (2015) markets of ten products, priced at a cost that is correlated with ξ."""
    n = 10 * markets
    frame = pd.DataFrame(rng.random((n, 3)), columns=["w1", "w2", "w3"])
    shifters = frame.sum(axis=1)
    frame = frame.assign(x1=rng.uniform(1, 2, n), market=np.arange(n) // 10)
    xi, other = rng.standard_normal((2, n))
    price = 0.7 + 0.7 * frame["x1"] + 3 * shifters + 0.7 * xi + 0.51**0.5 * other
    return Products(frame.assign(p=price, xi=xi), market="market", share="s", price="p")


def _vincent_products() -> pd.DataFrame:
    products = competitive_prices(50, np.random.default_rng(0))
    demand, agents = Demand("x1 + p", random="x1"), Agents(rule="gauss_hermite", size=15)
    truth = {"beta[1]": 2.0, "beta[x1]": 2.0, "beta[p]": -2.0, "sigma[x1]": 1.0}
    return simulate(products, demand, agents, params=truth, xi="xi")


def with_example(part: _Part) -> _Part:
    """The declaration with the data behind a simulated "example:NAME", which needs no file."""
    makers: dict[str, Callable[[], pd.DataFrame]] = {
        "dube_fox_su_products": lambda: dube_fox_su().products.data,
        "dube_fox_su_agents": lambda: dube_fox_su(markets=1).agents.data,
        "vincent_products": _vincent_products,
        "bayesian_products": lambda: jiang_manchanda_rossi().products.data,
        "durable_products": lambda: simulate_dynamic(PUBLISHED, discount=0.96),
    }
    name = part.data if isinstance(part.data, str) else ""
    if name.startswith(examples.PREFIX) and (name := name.removeprefix(examples.PREFIX)) in makers:
        return dataclasses.replace(part, data=makers[name]())
    return part


def _reading_examples(function: Callable[_P, pd.DataFrame]) -> Callable[_P, pd.DataFrame]:
    """`simulate` makes the examples, so its own module cannot import them without a cycle."""

    def read(value: Any) -> Any:
        return with_example(value) if isinstance(value, Products | Agents) else value

    # It keeps its own __module__, in which pickle looks for it.
    @functools.wraps(function, ("__name__", "__qualname__", "__doc__", "__annotations__"))
    def reading(*args: _P.args, **kwargs: _P.kwargs) -> pd.DataFrame:
        return function(*map(read, args), **{name: read(value) for name, value in kwargs.items()})

    return reading


simulate = _reading_examples(simulation.simulate)
