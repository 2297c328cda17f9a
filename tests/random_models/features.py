"""The one place where a model's features are drawn."""

import zlib
from dataclasses import dataclass

import numpy as np

PRICE_TERMS = {"linear": ["prices"], "log": ["log(prices)"], "interacted": ["prices", "prices:y"]}


@dataclass(frozen=True)
class Features:
    seed: int
    shape: str  # "wide" markets have more products than agents
    noise: float  # the standard deviation of ξ
    nests: str | None
    price: str
    tastes: int  # random coefficients: on x, and then on the price
    agents: str | None
    demographics: bool
    correlated: bool
    lognormal: str | None
    costs: str | None
    profit_weights: bool
    effects: int
    cost_effects: int
    covariance: str
    center: bool
    steps: int
    optimal: bool
    fixed: str | None

    @property
    def price_term(self):
        return PRICE_TERMS[self.price][0]

    @property
    def terms(self):
        """Those of utility, without the constant."""
        return ["x", "y", *PRICE_TERMS[self.price]]

    @property
    def random(self):
        return ["x", self.price_term][: self.tastes]

    @property
    def lognormal_signs(self):
        return {None: {}, "x": {"x": 1}, "price": {self.price_term: -1}}[self.lognormal]

    @property
    def absorbed(self):
        """The effects of the demand equation, and of the cost equation."""
        return [["product", "market"][:count] for count in (self.effects, self.cost_effects)]


def stream(seed, name):
    """A generator for one purpose, so that a new feature leaves a seed's others as they were."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def draw_features(seed):
    def one_of(name, *choices):
        return choices[stream(seed, name).integers(len(choices))]

    tastes, effects = one_of("tastes", 0, 1, 1, 2, 2), one_of("effects", 0, 0, 1, 2)
    agents = one_of("agents", "data", "data", "data", "quadrature") if tastes else None
    costs, optimal = one_of("costs", None, None, "linear", "log"), one_of("optimal", 0, 0, 0, 1)
    fixed = one_of("fixed", None, None, None, "linear", "price", "nonlinear")
    # These optimal instruments overidentify, and a fit does not tell the estimate behind their
    # second weight, so nobody else could rebuild it.
    one_step = optimal and (costs or fixed == "linear")
    return Features(
        seed=seed,
        shape=one_of("shape", "even", "uneven", "uneven", "wide"),
        noise=one_of("noise", 0.2, 0.5, 1.0),
        nests=one_of("nests", None, None, "shared", "own"),
        price=one_of("price", "linear", "linear", "log", "interacted"),
        tastes=tastes,
        agents=agents,
        demographics=agents == "data" and one_of("demographics", False, True),
        correlated=tastes == 2 and one_of("correlated", False, True),
        lognormal=one_of("lognormal", None, None, *["x", "price"][:tastes]),
        costs=costs,
        profit_weights=one_of("profit_weights", False, False, True),
        effects=effects,
        cost_effects=one_of("cost_effects", *range(effects + 1)) if costs else 0,
        covariance=one_of("covariance", "unadjusted", "robust", "clustered"),
        center=one_of("center", True, True, False),
        steps=1 if one_step else one_of("steps", 1, 2),
        optimal=bool(optimal),
        fixed=fixed,
    )
