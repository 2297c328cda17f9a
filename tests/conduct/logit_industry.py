"""Four manufacturers and two stores under plain logit, whose margins have closed forms."""

from functools import cache

import numpy as np
import pandas as pd

import mpecblp as blp

NAMES = {"market": "t", "quantity": "q", "market_size": "size", "price": "p", "product": "j"}
SIZE = 1000
TASTES = {"beta[1]": 7.0, "beta[x]": 0.3, "beta[p]": -2.0}
DEMAND = blp.Demand("x + p", instruments=["w", "v"])
TIERS = blp.Conduct(retailer="store")


def products(data, **more):
    return blp.Products(data, **NAMES, firm="firm", **more)


@cache
def _simulated():
    rng = np.random.default_rng(0)
    market, good = np.divmod(np.arange(96), 8)
    data = pd.DataFrame({"t": market, "j": good, "size": SIZE, "x": rng.normal(size=96)})
    data["firm"] = np.array(list("ABCD"))[good % 4]
    data["store"] = np.where(good < 4, "north", "south")
    data["w"] = rng.random(96)
    data["v"] = rng.random(96)
    costs = 3 + data["w"] + 0.3 * data["v"] + 0.02 * rng.normal(size=96)
    return blp.simulate(products(data), DEMAND, params=TASTES, costs=costs, xi_sd=0.1)


def sales():
    return _simulated().copy()


def fitted(supply=None, data=None, **more):
    data = sales() if data is None else data
    return blp.Model(products(data, **more), DEMAND, None, supply).evaluate(TASTES)


def plain_costs(conduct):
    """The costs that the prices imply: p less 1/α times a function of the shares."""
    data = sales()
    shares = data["q"] / SIZE
    own = shares.groupby([data["t"], data["firm"]]).transform("sum")
    outside = 1 - shares.groupby(data["t"]).transform("sum")
    margins = {
        "bertrand": 1 / (1 - own),
        "cournot": 1 + own / outside,
        "monopoly": 1 / outside,
        "competitive": 0.0,
    }
    return data["p"] - margins[conduct] / -TASTES["beta[p]"]
