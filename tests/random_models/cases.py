"""From features to noisy data, true parameters and a declared model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import mpecblp as blp
from random_models.extensions import Extension
from random_models.features import Features, stream

NESTS, FIRMS, NODES = 3, 4, 4
PROFIT_WEIGHTS = {0: {2: 0.25}, 2: {0: 0.1, 3: 0.5}}
SUPPLY_INSTRUMENTS = ["x", "y", "rival_x", "nest_size"]


@dataclass(frozen=True)
class Case:
    features: Features
    data: pd.DataFrame
    agents: pd.DataFrame  # by market: weight, node0, node1 and income
    truth: dict[str, float]
    instruments: list[str]
    ownership: dict | None
    model: blp.Model
    options: dict
    extension: Extension


def build_case(features, extension=Extension()):  # noqa: B008
    data, agents = extension.tables(features, _products(features), _agents(features))
    instruments = _instruments(features, data, agents)
    data, truth = data.assign(**instruments), extension.truth(features, _truth(features))
    ownership = PROFIT_WEIGHTS if features.profit_weights else None
    roles = {name: name for name in ("market", "product", "firm", "cluster")}
    roles |= {"share": "shares", "price": "prices", "ownership": ownership} | dict(extension.roles)
    parts = extension.declared(features, *_declarations(features, list(instruments), agents))
    data = blp.simulate(blp.Products(data, **roles), *parts, params=truth, xi="xi", omega="omega")
    data = data.sample(frac=1, random_state=features.seed)
    model = blp.Model(blp.Products(data, **roles), *parts)
    if surveys := extension.surveys(model, truth):
        model = blp.Model(blp.Products(data, **roles), *parts, surveys=surveys)
    settings = ownership, model, _options(features, truth), extension
    return Case(features, data, agents, truth, list(instruments), *settings)


def _size(features):
    """The number of markets, and of products in all."""
    return (14, 32) if features.shape == "wide" else (44, 9)


def _products(features):
    rng, (markets, most) = stream(features.seed, "products"), _size(features)
    counts = rng.integers(most // 2, most + 1, markets)
    if features.shape == "even":
        counts[:] = most
    if features.shape == "uneven":
        counts[-2:] = 1, 2
    market = np.repeat(np.arange(markets), counts)
    product = np.concatenate([rng.permutation(most)[:count] for count in counts])
    n = len(market)
    common, own = rng.normal(size=(2, n))
    effects = rng.normal(0, 0.4, most)[product], rng.normal(0, 0.3, markets)[market]
    data = pd.DataFrame({"market": market, "product": product, "firm": product % FIRMS})
    data = data.assign(nest=rng.integers(NESTS, size=n), cluster=rng.integers(120, size=n))
    data["x"] = rng.normal(size=n) * rng.uniform(0.5, 1.5, markets)[market]
    data["y"], data["w"], data["v"] = rng.random((3, n)) * [[1], [2], [1]]
    spread = features.noise * (0.6 + 0.8 * data["y"])  # so that the covariances differ
    data["xi"] = spread * common + sum(effects[: features.effects])
    data["omega"] = 0.05 * common + 0.08 * own + 0.2 * sum(effects[: features.cost_effects])
    # An absorbed effect takes the constant's place.
    data["xi"] += bool(features.effects) * _constant(features)
    data["omega"] += bool(features.cost_effects) * _cost_parameters(features)["gamma[1]"]
    data["prices"] = 2.2 + 0.8 * data["w"] + 0.5 * data["v"] + 0.1 * common + 0.15 * own
    return data


def _agents(features):
    rng, (markets, _) = stream(features.seed, "people"), _size(features)
    if features.agents == "data":
        counts = rng.integers(*((10, 18) if features.shape == "wide" else (20, 36)), markets)
        market = np.repeat(np.arange(markets), counts)
        nodes, mass = (
            rng.normal(size=(len(market), 2)).clip(-2.5, 2.5),
            rng.uniform(1, 3, len(market)),
        )
    else:
        points, masses = np.polynomial.hermite_e.hermegauss(NODES if features.tastes else 1)
        grid = np.indices([len(points)] * 2).reshape(2, -1).T
        market = np.repeat(np.arange(markets), len(grid))
        nodes, mass = np.tile(points[grid], (markets, 1)), np.tile(masses[grid].prod(1), markets)
    agents = pd.DataFrame({"market": market, "node0": nodes[:, 0], "node1": nodes[:, 1]})
    agents["weight"] = mass / np.bincount(market, mass)[market]
    agents["income"] = rng.uniform(-1, 1, markets)[market] + rng.uniform(-1, 1, len(market))
    return agents.sample(frac=1, random_state=features.seed)


def _instruments(features, data, agents):
    def others(values, *within):
        return values.groupby([data[key] for key in ("market", *within)]).transform("sum") - values

    def distance(values):
        return values.groupby(data["market"]).transform(
            lambda own: np.abs(np.subtract.outer(*[own.to_numpy()] * 2)).mean(axis=1)
        )

    x, y, w, one = data["x"], data["y"], data["w"], pd.Series(1.0, data.index)
    found = {"w": w, "v": data["v"], "xx": x**2, "ww": w**2, "xw": x * w, "yw": y * w}
    found |= {"x_distance": distance(x), "w_distance": distance(w)}
    found |= {"rival_x": others(x, "firm"), "nest_size": others(one, "nest")}
    found |= {"nest_x": others(x, "nest"), "nest_w": others(w, "nest")}
    if features.nests == "own":
        for h in range(1, NESTS):
            found |= {f"{k}{h}": found[k] * (data["nest"] == h) for k in ("nest_size", "nest_x")}
    if features.demographics:
        income = data["market"].map(agents.groupby("market")["income"].mean())
        found |= {"x_income": x * income, "w_income": w * income}
    return found


def _constant(features):
    return 1.5 if features.shape == "wide" else 3.0


def _cost_parameters(features):
    values = (0.4, 0.3, 0.2) if features.costs == "log" else (1.5, 0.8, 0.5)
    return dict(zip(("gamma[1]", "gamma[w]", "gamma[v]"), values, strict=True))


def _truth(features):
    price, aversion = features.price_term, 5.0 if features.price == "log" else 2.0
    means = {"x": 0.8, "y": 1.0, price: -aversion, "prices:y": -0.2}
    spreads = {"x": 0.9, price: 0.15 * aversion}
    for term in features.lognormal_signs:
        means[term], spreads[term] = np.log(abs(means[term])), 0.5 if term == "x" else 0.2
    truth = {} if features.effects else {"beta[1]": _constant(features)}
    truth |= {f"beta[{term}]": means[term] for term in features.terms}
    truth |= {f"sigma[{term}]": spreads[term] for term in features.random}
    if features.correlated:
        truth[f"sigma[{price},x]"] = 0.3 * spreads[price]
    if features.demographics:
        truth[f"pi[{features.random[-1]},income]"] = 0.5 * spreads[features.random[-1]]
    if features.nests == "shared":
        truth["rho"] = 0.4
    if features.nests == "own":
        truth |= {f"rho[{h}]": 0.25 + 0.15 * h for h in range(NESTS)}
    if features.costs:
        truth |= _cost_parameters(features)
        if features.cost_effects:
            del truth["gamma[1]"]
    return truth


def _declarations(features, instruments, agents):
    kinds = {1: "lognormal", -1: "-lognormal"}
    demand = blp.Demand(
        " + ".join(features.terms),
        instruments=instruments,
        absorb=features.absorbed[0],
        random=features.random,
        demographics={features.random[-1]: ["income"]} if features.demographics else {},
        correlated=features.correlated,
        distributions={term: kinds[sign] for term, sign in features.lognormal_signs.items()},
        nest=features.nests and "nest",
        rho_by_nest=features.nests == "own",
    )
    population = None
    if features.agents == "data":
        population = blp.Agents(
            agents, weight="weight", nodes=["node0", "node1"][: features.tastes]
        )
    if features.agents == "quadrature":
        population = blp.Agents(rule="gauss_hermite", size=NODES)
    supply = features.costs and blp.Supply(
        "w + v", instruments=SUPPLY_INSTRUMENTS, absorb=features.absorbed[1], costs=features.costs
    )
    return demand, population, supply


def _options(features, truth):
    nonlinear = [label for label in truth if label.startswith(("sigma", "pi", "rho"))]
    labels = {
        None: [],
        "linear": ["beta[y]"],
        "price": [f"beta[{features.price_term}]"],
        "nonlinear": nonlinear[-1:],
    }
    return {
        "steps": features.steps,
        "weighting": features.covariance,
        "covariance": features.covariance,
        "center": features.center,
        "optimal_instruments": features.optimal,
        "fixed": {label: 1.03 * truth[label] for label in labels[features.fixed]},
    }
