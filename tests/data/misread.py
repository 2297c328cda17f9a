"""A small logit panel, and ways to hear what the product says of it."""

import warnings

import numpy as np
import pandas as pd

import mpecblp as blp

ROLES = {"market": "t", "share": "s", "price": "p", "product": "j", "firm": "firm"}


def panel(markets=30, products=8, seed=0):
    rng = np.random.default_rng(seed)
    rows = markets * products
    t, j = np.divmod(np.arange(rows), products)
    data = pd.DataFrame({"t": t, "j": j, "firm": j % 4, "x": rng.normal(size=rows)})
    data["w"] = rng.uniform(1, 3, rows)
    data["v"] = rng.uniform(1, 2, rows)
    data["xi"] = 0.2 * rng.normal(size=rows)
    data["p"] = 1 + data["w"] + 0.3 * data["v"] + data["xi"]
    return with_shares(data, 1.5 + 0.5 * data["x"] - 1.5 * data["p"] + data["xi"])


def with_shares(data, delta):
    odds = np.exp(delta)
    return data.assign(s=odds / (1 + odds.groupby(data["t"]).transform("sum")))


def model(data, linear="x + p", agents=None, roles=None, **demand):
    products = blp.Products(data, **ROLES | (roles or {}))
    return blp.Model(products, blp.Demand(linear, **{"instruments": ["w", "v"]} | demand), agents)


def heard(call):
    """The result, and the texts of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(each.message) for each in caught if each.category is blp.ModelWarning]
