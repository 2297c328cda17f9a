"""One market's demand and pricing in plain NumPy, from the formulas of docs/model.md.

Parameters may be complex, which gives exact derivatives by the complex step.
"""

import numpy as np
from scipy import optimize


def term_values(rows, prices):
    """Each term that utility may have, with its derivative in the price."""
    x, y, zero = np.asarray(rows["x"]), np.asarray(rows["y"]), np.zeros(len(prices))
    return {
        "x": (x, zero),
        "y": (y, zero),
        "prices": (prices, zero + 1),
        "log(prices)": (np.log(prices), 1 / prices),
        "prices:y": (prices * y, y),
    }


def profit_weights(firms, ownership):
    """Row j, column k: the weight of k's profit in the choice of j's price."""
    weights = ownership or {}
    return np.array([[weights.get(f, {}).get(g, float(f == g)) for g in firms] for f in firms])


def markets_of(case, data, ownership):
    """A `Market` for each market in the data, by id."""
    agents = dict(list(case.agents.groupby("market")))
    return {
        t: Market(case.features, data.iloc[at], at, agents[t], ownership)
        for t, at in data.groupby("market").indices.items()
    }


class Market:
    """`quality` is the utility that no term explains: the constant, the effects and ξ."""

    def __init__(self, features, rows, positions, agents, ownership):
        self.features, self.at = features, positions
        self.rows = {name: rows[name].to_numpy() for name in ("x", "y", "nest")}
        self.agents = {name: column.to_numpy() for name, column in agents.items()}
        self.weights = self.agents["weight"]
        self.owners = profit_weights(rows["firm"].tolist(), ownership)
        self.same_nest = np.equal.outer(self.rows["nest"], self.rows["nest"]) * 1.0

    def _coefficient(self, params, term):
        """Each agent's."""
        value = (
            params[f"beta[{term}]"] + params.get(f"pi[{term},income]", 0) * self.agents["income"]
        )
        for k, other in enumerate(self.features.random):
            label = f"sigma[{term}]" if other == term else f"sigma[{term},{other}]"
            value = value + params.get(label, 0) * self.agents[f"node{k}"]
        sign = self.features.lognormal_signs.get(term)
        return sign * np.exp(value) if sign else value

    def _tastes(self, params, prices):
        """The terms' utility and its slope in the price, products × agents."""
        values = term_values(self.rows, prices)
        pairs = [(values[t], self._coefficient(params, t)) for t in self.features.terms]
        return [sum(np.outer(term[k], taste) for term, taste in pairs) for k in (0, 1)]

    def _choice(self, params, utility):
        """Probabilities, those within the nest, ρ by product, and each agent's log sum."""
        rho = np.array([[params.get(f"rho[{h}]", params.get("rho", 0))] for h in self.rows["nest"]])
        top = np.where(self.same_nest[:, :, None], utility.real, -np.inf).max(axis=1)
        scaled = np.exp((utility - top) / (1 - rho))
        total = self.same_nest @ scaled
        within = scaled / total
        odds = within * np.exp(top) * total ** (1 - rho)
        denominator = 1 + odds.sum(axis=0)
        return odds / denominator, within, rho, np.log(denominator)

    def _shares_and_slopes(self, params, utility, change):
        """Row j, column k: the rise in j's share as k's utility rises by `change`."""
        chosen, within, rho, _ = self._choice(params, utility)
        mass = chosen * self.weights
        own = np.diag((mass * change / (1 - rho)).sum(axis=1))
        nested = rho / (1 - rho) * self.same_nest * (mass @ (within * change).T)
        return mass.sum(axis=1), own - nested - mass @ (chosen * change).T

    def demand(self, params, quality, prices):
        """The shares, and their derivatives in the prices."""
        utility, slope = self._tastes(params, prices)
        return self._shares_and_slopes(params, quality[:, None] + utility, slope)

    def surplus(self, params, quality, prices):
        utility, slope = self._tastes(params, prices)
        return self._choice(params, quality[:, None] + utility)[3] / -slope[0] @ self.weights

    def quality(self, params, prices, shares, start=None):
        """Invert the shares by Newton's method, halving any step that does not help."""
        utility = self._tastes(params, prices)[0]

        def gap_and_step(quality):
            found, slopes = self._shares_and_slopes(params, quality[:, None] + utility, 1.0)
            gap = np.log(shares / found)
            return np.linalg.norm(gap), np.linalg.solve(slopes / found[:, None], gap)

        if start is None:
            start = np.log(shares / (1 - shares.sum())) - utility.real @ self.weights
        quality, (gap, step) = start, gap_and_step(start)
        for _ in range(500):
            if gap < 1e-10:
                return quality + step
            step = step / max(1, np.abs(step).max() / 2)
            trial = gap_and_step(quality + step)
            if trial[0] < gap:
                quality, (gap, step) = quality + step, trial
            else:
                step = step / 2
        raise ArithmeticError("NumPy's inversion of the shares does not converge.")

    def margins(self, params, quality, prices):
        """Those at which the prices are optimal."""
        shares, slopes = self.demand(params, quality, prices)
        return -np.linalg.solve(self.owners * slopes.T, shares)

    def equilibrium(self, params, quality, costs, start):
        def gap(prices):
            return prices - costs - self.margins(params, quality, prices)

        prices = optimize.root(gap, start, tol=1e-14).x
        if not np.abs(gap(prices)).max() < 1e-10:
            raise ArithmeticError("NumPy finds no equilibrium.")
        return prices
