"""Models that an economist might try first on six public data sets.

Each case takes the folder of the data. `nodes` are arguments of `Agents`, in place of its own.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mpecblp as blp

Case = Callable[..., tuple[blp.Model, dict[str, Any]]]
HERMITE = {"rule": "gauss_hermite", "size": 5}
SOBOL = {"size": 64}
BALANCED = {"initial_update": True}


def european(
    folder: Path,
    price: str = "princ",
    costs: str | None = None,
    nodes: dict[str, Any] = HERMITE,
    options: dict[str, Any] | None = None,
    **demand: Any,
) -> tuple[blp.Model, dict[str, Any]]:
    """Goldberg and Verboven's cars of the 1990s, with market and brand effects."""
    cars = pd.read_stata(folder / "european_cars" / "cars1.dta").query("year >= 1994")
    products = blp.Products(
        cars.assign(size=cars["pop"] / 4, width=cars["width"] / 100),
        market=["country", "year"],
        quantity="qu",
        market_size="size",
        price=price,
        product="co",
        firm="firm",
    )
    z = ["sum_own_firm(1, horsepower, fuel, width)", "gh_quadratic(horsepower, fuel)"]
    z += ["sum_nest(1, horsepower, fuel, width)"] * ("nest" in demand)
    demand = {"instruments": [*z, "weight"], "absorb": ["country:year", "brand"]} | demand
    supply = costs and blp.Supply(
        "horsepower + fuel + width + weight", instruments=z, absorb="country:year", costs=costs
    )
    linear = blp.Demand(f"{price} + horsepower + fuel + width + domestic", **demand)
    return blp.Model(products, linear, blp.Agents(**nodes), supply), options or {}


def mixtape(
    folder: Path,
    costs: str | None = None,
    nodes: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
    **demand: Any,
) -> tuple[blp.Model, dict[str, Any]]:
    """The course's cereals, with market and product effects and each market's incomes."""
    cereals = pd.read_csv(folder / "mixtape" / "products.csv")
    people = pd.read_csv(folder / "mixtape" / "demographics.csv")
    people["log_income"] = np.log(people["quarterly_income"]) - 8
    cereals = cereals.rename(columns={"price_per_serving": "price", "price_instrument": "w"})
    cereals["income"] = cereals["market"].map(people.groupby("market")["log_income"].mean())
    products = blp.Products(
        cereals.assign(size=90 * cereals["city_population"], firm=cereals["product"].str[:2]),
        market="market",
        quantity="servings_sold",
        market_size="size",
        price="price",
        product="product",
        firm="firm",
    )
    z = ["w", "I(w^2)", "income:mushy", "income:w", "gh_quadratic(w)", "sum_rivals(w)"]
    z += ["sum_nest(w)"] * ("nest" in demand)
    if "demographics" in demand:
        agents = blp.Agents(people, **({"rule": "halton"} if nodes is None else nodes))
    else:
        agents = blp.Agents(**(HERMITE if nodes is None else nodes))
    supply = costs and blp.Supply("w", instruments="sum_rivals(w)", absorb="product", costs=costs)
    linear = blp.Demand("price", instruments=z, absorb=["market", "product"], **demand)
    return blp.Model(products, linear, agents, supply), options or {}


def american(
    _: Path,
    costs: str | None = None,
    nodes: dict[str, Any] = HERMITE,
    options: dict[str, Any] | None = None,
    **demand: Any,
) -> tuple[blp.Model, dict[str, Any]]:
    """Berry, Levinsohn and Pakes's automobiles."""
    products = blp.Products(
        "example:blp_products", market="market_ids", share="shares", price="prices", firm="firm_ids"
    )
    z = ["sum_own_firm(1, hpwt, air, space)", "sum_rivals(1, hpwt, air, space)"]
    supply = costs and blp.Supply("hpwt + air + mpg + space + trend", instruments=z, costs=costs)
    linear = blp.Demand("prices + hpwt + air + mpd + space", instruments=z, **demand)
    return blp.Model(products, linear, blp.Agents(**nodes), supply), options or {}


def japanese(
    folder: Path, nodes: dict[str, Any] | None = None, **demand: Any
) -> tuple[blp.Model, dict[str, Any]]:
    """Cars of 2006 to 2016, from the book of Uetake, Toyama, Wakamori and Watanabe."""
    products = blp.Products(
        folder / "japanese_cars" / "cars.csv",
        market="year",
        quantity="Sales",
        market_size="HH",
        price="price",
        product="NameID",
        firm="Maker",
    )
    z = "gh_quadratic(hppw, FuelEfficiency, size)"
    linear = blp.Demand("price + hppw + FuelEfficiency + size", instruments=z, **demand)
    return blp.Model(products, linear, blp.Agents(**(nodes or {}))), {}


def beer(
    folder: Path, nodes: dict[str, Any] | None = None, **demand: Any
) -> tuple[blp.Model, dict[str, Any]]:
    """Eleven beers in each store and week, with product effects."""
    products = blp.Products(
        folder / "beer" / "WBER.xlsx",
        market=["store", "week"],
        quantity="move",
        market_size="custcoun",
        price="price",
        product="upc",
        firm="Brand",
    )
    z = ["wholesale", "gh_quadratic(wholesale)", "sum_rivals(wholesale)"]
    linear = blp.Demand("price", instruments=z, absorb="upc", **demand)
    return blp.Model(products, linear, blp.Agents(**(nodes or {}))), {}


def airlines(
    folder: Path, nodes: dict[str, Any] | None = None, more: tuple[str, ...] = (), **demand: Any
) -> tuple[blp.Model, dict[str, Any]]:
    """US itineraries of 2017, in many small markets of uneven size. `more` are instruments."""
    trips = pd.read_csv(folder / "airlines" / "us_2017_q2.txt", sep=";")
    trips["size"] = np.sqrt(trips["POPDEP"].astype(float) * trips["POPARR"]) / 10
    trips["direct"] = (trips["AIRPORT_CON"] == "NoCon").astype(float)
    products = blp.Products(
        trips, market="MARKET", quantity="PAX", market_size="size", price="PRICE", firm="AIRLINE"
    )
    z = ["sum_rivals(1, direct)", *more]
    linear = blp.Demand("PRICE + Distance + direct", instruments=z, **demand)
    return blp.Model(products, linear, blp.Agents(**(nodes or {}))), {}


def _lognormal(price: str) -> dict[str, Any]:
    return {"random": price, "distributions": {price: "-lognormal"}}


_INCOME = {"price": "log_income", "mushy": "log_income"}
CASES: dict[str, Case] = {
    "europe: price": partial(european, random="princ"),
    "europe: price, power": partial(european, random=["princ", "horsepower"], nodes=SOBOL),
    "europe: nests, price": partial(european, random="princ", nest="segment"),
    "europe: lognormal": partial(european, **_lognormal("princ")),
    "europe: nests, supply": partial(european, costs="linear", nest="segment"),
    "europe: price, supply": partial(european, costs="linear", random="princ"),
    "europe: euros, supply": partial(
        european, price="price", costs="linear", random="horsepower", options=BALANCED
    ),
    "europe: lognormal, log costs": partial(european, costs="log", **_lognormal("princ")),
    "mixtape: price": partial(mixtape, random="price"),
    "mixtape: incomes": partial(mixtape, random="price", demographics=_INCOME),
    "mixtape: nests, price": partial(mixtape, random="price", nest="mushy"),
    "mixtape: optimal": partial(
        mixtape, random="price", demographics=_INCOME, options={"optimal_instruments": True}
    ),
    "mixtape: price, supply": partial(mixtape, costs="linear", random="price"),
    "mixtape: incomes, supply": partial(
        mixtape, costs="linear", demographics=_INCOME, options=BALANCED
    ),
    "mixtape: mushy, log costs": partial(mixtape, costs="log", random="mushy"),
    "usa: price": partial(american, random="prices"),
    "usa: three tastes": partial(american, random=["1", "prices", "hpwt"], nodes=SOBOL),
    "usa: five tastes": partial(
        american, random=["prices", "hpwt", "air", "mpd", "space"], nodes=SOBOL
    ),
    "usa: nests, price": partial(american, random="prices", nest="region"),
    "usa: price, supply": partial(american, costs="linear", random="prices"),
    "usa: price, log costs": partial(american, costs="log", random="prices"),
    "usa: two tastes, supply": partial(
        american, costs="linear", random=["hpwt", "space"], nodes=SOBOL, options=BALANCED
    ),
    "usa: lognormal, log costs": partial(american, costs="log", **_lognormal("prices")),
    "usa: price, power, supply": partial(american, costs="linear", random=["prices", "hpwt"]),
}
PANELS: dict[str, Case] = {
    "japan: price": partial(japanese, random="price"),
    "japan: lognormal": partial(japanese, **_lognormal("price")),
    "japan: constant, price": partial(japanese, random=["1", "price"]),
    "beer: price": partial(beer, random="price"),
    "beer: constant, price": partial(beer, random=["1", "price"]),
    "airlines: constant": partial(airlines, random="1"),
    "airlines: constant, price": partial(
        airlines, random=["1", "PRICE"], more=("sum_rivals(Distance)", "sum_own_firm(1, direct)")
    ),
}
