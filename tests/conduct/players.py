"""Simulated markets, and every player's own problem in plain NumPy."""

import numpy as np
import pandas as pd
from scipy import optimize
from support import quietly

import mpecblp as blp

NODES = pd.DataFrame({"a": [-1.2, -0.3, 0.4, 1.1], "b": [0.9, -1.1, 1.2, -0.6]})
NODES = NODES.assign(mass=[0.2, 0.3, 0.35, 0.15], rich=[0, 1, 0, 1])
DEMANDS = {
    "plain": {},
    "log price": {"price": "log(p)", "nest": "h"},
    "tree": {"nest": ["h", "g"]},
    "budget": {"price": "log(p)", "nest": ["h", "g"], "expenditure": True},
}
PAIR = [(0, "a")]
CONDUCTS = {
    "bertrand": blp.Conduct(),
    "rivals": blp.Conduct(rivals=0.4),
    "monopoly": blp.Conduct("monopoly"),
    "cournot": blp.Conduct("cournot"),
    "cournot, rivals": blp.Conduct("cournot", rivals=0.3),
    "one retailer": blp.Conduct(retailer=True),
    "one retailer, integrated": blp.Conduct(retailer=True, integrated=[0]),
    "retailers": blp.Conduct(retailer="r", rivals=0.2),
    "integrated": blp.Conduct(retailer="r", integrated=PAIR),
    "bargaining": blp.Conduct(retailer="r", bargaining=0.6),
    "bargaining, integrated": blp.Conduct(retailer="r", bargaining=0.4, integrated=PAIR),
}


class Industry:
    def __init__(
        self, conduct, price="p", nest=None, expenditure=False, markets=2, random=True, **truth
    ):
        rng, rows = np.random.default_rng(truth.pop("seed", 0)), []
        for t in range(markets):
            rows += [(t, j) for j in rng.permutation(10)[: 6 + t % 3]]
        data = pd.DataFrame(rows, columns=["t", "j"])
        n, j = len(data), data["j"]
        data = data.assign(f=j % 3, r=np.where(j % 2, "a", "b"), h=j // 5, g=j % 5 // 2)
        data = data.assign(x=rng.normal(size=n), w=rng.random(n), v=rng.random(n))
        data["k"] = j % 5 // 4
        self.nests, self.in_logs = list(np.atleast_1d(nest or [])), price != "p"
        self.expenditure, self.conduct = expenditure, conduct
        self.truth = {
            "beta[1]": 1.0,
            "beta[x]": 0.7,
            f"beta[{price}]": -3.0 if self.in_logs else -2,
        }
        self.truth |= {"sigma[x]": 0.6, f"sigma[{price}]": 0.2} if random else {}
        labels = [f"rho[{x}]" for x in self.nests] if len(self.nests) > 1 else ["rho"] * bool(nest)
        self.rho = [0.3, 0.55, 0.7][: len(labels)]
        self.truth |= dict(zip(labels, self.rho, strict=True))
        self.truth |= {"gamma[1]": 0.6, "gamma[w]": 0.6, "gamma[v]": 0.3}
        self.truth |= {f"conduct[{name}]": value for name, value in truth.items()}
        instruments = [
            "w",
            "v",
            "I(x^2)",
            "x:w",
            "I(w^2)",
            "sum_rivals(x, w, 1)",
            "sum_own_firm(x)",
        ]
        self.demand = blp.Demand(
            f"x + {price}",
            instruments=instruments + ["sum_nest(1, x)"] * bool(nest),
            random=["x", price] * random,
            nest=nest,
            expenditure=expenditure,
        )
        self.agents = blp.Agents(NODES, weight="mass", nodes=["a", "b"]) if random else None
        excluded = ["x", "I(x^2)", "sum_rivals(x, w, 1)", "sum_own_firm(x, 1)"]
        self.supply = blp.Supply("w + v", instruments=excluded, conduct=conduct)
        parts = self.products(data), self.demand, self.agents, self.supply
        with quietly():
            self.data = blp.simulate(*parts, params=self.truth, xi_sd=0.15, omega_sd=0.04)
        self.costs = self.data.eval("0.6 + 0.6 * w + 0.3 * v + omega")
        self.alpha = self.truth[f"beta[{price}]"] + 0.2 * random * NODES["b"].to_numpy()
        self.taste = 0.7 + 0.6 * random * NODES["a"].to_numpy()

    def products(self, data):
        return blp.Products(data, market="t", share="s", price="p", product="j", firm="f")

    def model(self, supply=True):
        with quietly():
            parts = self.demand, self.agents, self.supply if supply else None
            return blp.Model(self.products(self.data), *parts)

    def at_truth(self, supply=True):
        model = self.model(supply)
        return model.evaluate({label: self.truth[label] for label in model.labels})

    def market(self, t=0):
        return Market(self, self.data[self.data["t"] == t])


def slope(function, x):
    """By five points. The functions here solve for other players' moves."""
    steps = np.diag(1e-3 * np.abs(x))
    near, far = (
        np.array([function(x + k * h) - function(x - k * h) for h in steps]) for k in (1, 2)
    )
    return (8 * near - far) / (12 * np.diag(steps))


def best(objective, x):
    """A Newton step from x, once a search from elsewhere has found nothing higher."""
    size, box = abs(objective(x)), [(0.9, 1.1)] * len(x)
    end = optimize.minimize(lambda y: -objective(y * x) / size, np.full(len(x), 1.05), bounds=box)
    assert -end.fun <= objective(x) / size + 1e-12
    hessian = np.array([slope(lambda y, k=k: slope(objective, y)[k], x) for k in range(len(x))])
    return x - np.linalg.solve(hessian, slope(objective, x))


class Market:
    def __init__(self, industry, rows):
        self.industry, self.rows, self.index = industry, rows, rows.index
        self.firms, self.costs = rows["f"].to_numpy(), industry.costs[rows.index].to_numpy()
        self.base = 1 + rows["xi"].to_numpy()[:, None] + np.outer(rows["x"], industry.taste)
        codes = [rows.groupby(industry.nests[: n + 1]).ngroup() for n in range(len(industry.nests))]
        self.together = [np.equal.outer(x.to_numpy(), x.to_numpy()) for x in codes]

    def attractions(self, p, offered=1.0):
        """∂G/∂log y for the generating function G of the nests, by product and agent."""
        paid = np.log(p) if self.industry.in_logs else p
        powers = [1.0, *(1 - rho for rho in self.industry.rho)]
        y = np.exp((self.base + np.outer(paid, self.industry.alpha)) / powers[-1]) * offered
        for n in reversed(range(len(self.together))):
            y = y * (self.together[n] @ y + 1e-300) ** (powers[n + 1] / powers[n] - 1)
        return y

    def probabilities(self, p, offered=1.0):
        y = self.attractions(p, offered)
        return y / (1 + y.sum(axis=0))

    def sales(self, p, offered=1.0):
        shares = self.probabilities(p, offered) @ NODES["mass"].to_numpy()
        return shares / p if self.industry.expenditure else shares

    def derivatives(self, p):
        steps = 1e-30j * np.eye(len(p))
        return np.column_stack([self.sales(p + step).imag for step in steps]) * 1e30

    def best_replies(self, conduct, p, wholesale=None, firms=None, kept=1.0, costs=None):
        """Each player's best prices, quantities or wholesale margins, over those it has."""
        game = Game(self, conduct, self.firms if firms is None else firms, kept, costs)
        if not conduct.retailer:
            return game.in_quantities(p) if conduct.kind == "cournot" else game.in_prices(p)
        upstream = game.bargained if conduct.bargaining else game.in_wholesale_prices
        return np.append(game.in_retail_prices(p, wholesale), upstream(p, wholesale))


class Game:
    def __init__(self, market, conduct, firms, kept, costs):
        self.market, self.conduct, self.kept = market, conduct, kept
        self.costs = market.costs if costs is None else costs
        self.makers = (0 * firms if conduct.kind == "monopoly" else firms).astype(str)
        column = conduct.retailer
        sellers = market.rows[column] if isinstance(column, str) else ["store"] * len(firms)
        pairs = [(x, "store") if column is True else x for x in conduct.integrated]
        owners = {store: str(firm) for firm, store in pairs}
        self.sellers = np.array([owners.get(store, store) for store in sellers])
        self.traded = self.makers != self.sellers

    def _weights(self, maker):
        return np.where(self.makers == maker, 1.0, self.conduct.rivals)

    def _each(self, players, x, objective, free=True):
        found = []
        for player in np.unique(players[free & np.ones(len(x), bool)]):
            own = (players == player) & free

            def value(mine, own=own, player=player):
                chosen = x.copy()
                chosen[own] = mine
                return objective(player, chosen)

            found += [*(best(value, x[own]) / x[own])]
        return np.array(found)

    def _profit(self, maker, p):
        return self._weights(maker) @ ((self.kept * p - self.costs) * self.market.sales(p))

    def in_prices(self, p):
        return self._each(self.makers, p, self._profit)

    def in_quantities(self, p):
        inverse = np.linalg.inv(self.market.derivatives(p))

        def profit(maker, q):
            clearing = _fixed(lambda y: inverse @ (self.market.sales(y) - q), p)
            return self._profit(maker, clearing)

        return self._each(self.makers, self.market.sales(p), profit)

    def _company(self, name, p, u, offered=1.0):
        """Its retail and wholesale profit. Only a manufacturer's choices weigh its rivals'."""
        retail = (self.sellers == name) * (self.kept * p - self.costs - u)
        return (retail + (self.makers == name) * u) @ self.market.sales(p, offered)

    def in_retail_prices(self, p, u):
        return self._each(self.sellers, p, lambda name, x: self._company(name, x, u))

    def _marginal(self, p, u):
        steps = zip(self.sellers, 1e-30j * np.eye(len(p)), strict=True)
        return np.array([self._company(name, p + h, u).imag for name, h in steps]) * 1e30

    def in_wholesale_prices(self, p, u):
        moved = (self._marginal(p + h, u) - self._marginal(p - h, u) for h in 1e-5 * np.eye(len(p)))
        inverse = np.linalg.inv(np.column_stack([*moved]) / 2e-5)

        def profit(maker, margins):
            retail = _fixed(lambda y: inverse @ self._marginal(y, margins), p)
            rivals = (self.makers != maker) * self.conduct.rivals * margins
            return self._company(maker, retail, margins) + rivals @ self.market.sales(retail)

        return self._each(self.makers, u, profit, self.traded)

    def bargained(self, p, u):
        def nash(j, margins):
            without = (np.arange(len(p)) != j)[:, None]
            gains = [
                self._company(name, p, margins) - self._company(name, p, margins, without)
                for name in (self.sellers[j], self.makers[j])
            ]
            return np.log(gains) @ [self.conduct.bargaining, 1 - self.conduct.bargaining]

        return self._each(np.arange(len(p)), u, nash, self.traded)


def _fixed(step, x):
    for _ in range(200):
        x = x - (change := step(x))
        if np.abs(change).max() < 1e-14:
            return x
    raise AssertionError("The other players' moves were not found.")
