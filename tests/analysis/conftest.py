"""A plain logit panel, whose counterfactuals have closed forms."""

import numpy as np
import pandas as pd
import pytest
from support import products

import mpecblp as blp


class Logit:
    """Markets of 8 products and 4 firms, with noisy utility and an endogenous price."""

    def __init__(self, markets=20):
        rng, n = np.random.default_rng(0), 8 * markets
        data = pd.DataFrame({"t": np.arange(n) // 8, "j": np.arange(n) % 8})
        data["f"], data["sugar"] = data.j % 4, np.linspace(0.5, 2, 8)[data.j]
        data["x"], data["w"], data["v"] = rng.normal(size=n), 2 * rng.random(n), rng.normal(size=n)
        data["xi"] = 0.3 * rng.normal(size=n)
        self.data = data.assign(p=3 + data.w + data.xi + 0.1 * data.v)

    @staticmethod
    def shares(data, delta):
        return np.exp(delta) / (1 + np.exp(delta).groupby(data.t).transform("sum"))

    def sold(self, data=None, extra=0.0):
        data = self.data if data is None else data
        return data.assign(s=self.shares(data, 3 + data.x - 1.5 * data.p + data.xi + extra))

    @staticmethod
    def fit(data, linear="x + p", absorb=(), supply=None, **names):
        demand = blp.Demand(linear, instruments=["w", "v"], absorb=absorb)
        return blp.Model(products(data, **names), demand, None, supply).fit()


@pytest.fixture(scope="session")
def logit():
    return Logit()
