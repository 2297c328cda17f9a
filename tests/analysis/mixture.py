"""Logit demand for a few types of buyers in plain NumPy, to check equilibria against."""

import numpy as np
import pandas as pd
from support import products, quietly

import mpecblp as blp


class Market:
    """One market of a `Mixture`, with ξ held."""

    def __init__(self, rows, slopes, weights):
        self.index = rows.index
        self.prices = rows.p.to_numpy()
        self.owners = rows.f.to_numpy()[:, None] == rows.f.to_numpy()
        self._quality = rows.quality.to_numpy()
        self._slopes = slopes
        self._weights = weights
        shares, responses = self.demand(self.prices)
        self.costs = self.prices + np.linalg.solve(self.owners * responses, shares)

    def demand(self, prices):
        """The shares and ∂s/∂p. Prices may be complex."""
        exps = np.exp(self._quality + np.outer(self._slopes, prices))
        chances = exps / (1 + exps.sum(axis=1, keepdims=True))
        moved = chances.T * self._weights * self._slopes
        return self._weights @ chances, np.diag(moved.sum(axis=1)) - moved @ chances

    def conditions(self, prices, costs, owners, cournot=False):
        shares, responses = self.demand(prices)
        if cournot:
            return prices - costs + (owners * np.linalg.inv(responses)) @ shares
        return 1 + (owners * responses) @ (prices - costs) / shares

    def branch(self, costs=None, owners=None, steps=100, cournot=False):
        """The prices after a change made in small steps, or None if they cannot be continued."""
        first_costs = self.costs
        if cournot:
            first_costs = self.conditions(self.prices, 0.0, self.owners, cournot)
        costs = first_costs if costs is None else costs
        owners = self.owners if owners is None else owners
        prices = self.prices
        nudges = 1e-30j * np.eye(len(prices))
        for t in np.linspace(0, 1, steps + 1)[1:]:
            game = (1 - t) * first_costs + t * costs, (1 - t) * self.owners + t * owners, cournot
            last = prices
            for _ in range(8):
                jacobian = np.array([self.conditions(prices + h, *game).imag for h in nudges]).T
                step = np.linalg.solve(jacobian * 1e30, self.conditions(prices, *game))
                prices = prices - step
                if np.abs(prices / last - 1).max() > 0.08:
                    return None
                if np.abs(step).max() < 1e-7:
                    break
            else:
                return None
        return prices

    def gains_by_moving(self, own):
        """Whether the owner of some products has a direction in which its profit is convex."""
        own = np.flatnonzero(own)
        moves = 1e-3 * np.eye(len(self.prices))[own]

        def profit(move):
            prices = self.prices + move
            return ((prices - self.costs) * self.demand(prices)[0])[own].sum()

        hessian = [
            [profit(a + b) - profit(a - b) - profit(b - a) + profit(-a - b) for a in moves]
            for b in moves
        ]
        return np.linalg.eigvalsh(hessian)[-1] > 0


class Mixture:
    """Uneven markets in shuffled rows. A few buyers hardly heed the price, and buy what is dear."""

    def __init__(self, slopes=(-3.0, -0.6), weights=(0.99, 0.01), dearest=2.6, markets=10, seed=0):
        rng = np.random.default_rng(seed)
        sizes = rng.integers(3, 7, markets)
        data = pd.DataFrame({"t": np.repeat(np.arange(markets), sizes)})
        data["j"] = data.groupby("t").cumcount()
        data["f"] = data.j % 3
        data["p"] = rng.uniform(0.8, dearest, len(data))
        data["quality"] = 0.3 * rng.normal(size=len(data))
        data["w"] = data.p + 0.1 * rng.normal(size=len(data))
        data = data.sample(frac=1, random_state=seed)
        slopes = np.array(slopes)
        weights = np.array(weights)
        self.markets = [Market(rows, slopes, weights) for _, rows in data.groupby("t")]
        for market in self.markets:
            data.loc[market.index, "s"] = market.demand(market.prices)[0]
        self.data = data
        people = pd.DataFrame({"d": slopes - slopes[0], "mass": weights})
        demand = blp.Demand("p", instruments=["w", "I(w*w)"], demographics={"p": "d"})
        self.model = blp.Model(products(data), demand, blp.Agents(people, weight="mass"))
        self.truth = {"beta[1]": 0.0, "beta[p]": slopes[0], "pi[p,d]": 1.0}
        with quietly():
            self.fit = self.model.evaluate(self.truth)

    def failing_firms(self):
        """By market, how many firms are at no maximum."""
        owned = [np.unique(market.owners, axis=0) for market in self.markets]
        pairs = zip(self.markets, owned, strict=True)
        return np.array([sum(map(market.gains_by_moving, firms)) for market, firms in pairs])
