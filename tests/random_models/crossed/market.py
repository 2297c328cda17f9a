"""One market's demand, and each player's first-order conditions, in plain NumPy.

Prices may be complex, which gives exact derivatives by the complex step.
"""

import itertools

import numpy as np
import pandas as pd

from random_models.crossed.case import QUADRATURE

_STEP = 1e-5


def nodes_of(case, result):
    """A row for each node, with its weight as "part". None if the agents bring their own."""
    if case.features["nodes"] == "given":
        return None
    if case.features["nodes"] == "auto":  # whose accuracy tests/nodes checks
        nodes, weights = result._problem.markets.population.rule.nodes
    else:
        points, parts = np.polynomial.hermite_e.hermegauss(QUADRATURE)
        nodes = list(itertools.product(points, repeat=len(case.random)))
        weights = np.prod(list(itertools.product(parts / parts.sum(), repeat=len(case.random))), 1)
    return pd.DataFrame(nodes).add_prefix("node").assign(part=weights)


def _agents(case, market, nodes):
    """A row for each agent and node."""
    if not case.has_agents:
        return pd.DataFrame({"mass": [1.0], "income": 0.0})
    people = case.people[case.people["t"] == market]
    if nodes is None:
        return people
    people = people[["who", "mass", "income"]].merge(nodes, how="cross")
    return people.assign(mass=people["mass"] * people["part"])


def _power(base, exponent):
    """Zero where nothing is available."""
    is_empty = base == 0
    return np.where(is_empty, 0, np.where(is_empty, 1, base) ** exponent)


class Market:
    """`quality` is mean utility without the price's part. Arrays are products × agents."""

    def __init__(self, case, params, nodes, rows, quality, pairs):
        self.case = case
        self.rows = rows
        self._params = params
        agents = _agents(case, rows["t"].iloc[0], nodes)
        self.masses = agents["mass"].to_numpy()
        self.incomes = agents["income"].to_numpy()
        self.slopes = self._coefficients(case.price_term, agents)
        tastes = self._coefficients("x", agents)
        if case.features["tastes"] != "logit-normal":
            tastes = tastes - params["beta[x]"]  # which is in δ
        self._utility = np.asarray(quality)[:, None] + np.outer(rows["x"], tastes)
        self._stocked = np.ones(self._utility.shape)
        if case.features["pairs"] != "none":
            own = pairs[pairs["t"] == rows["t"].iloc[0]].pivot(index="j", columns="who")
            distance, stocked = (
                own[name].loc[rows["j"], agents["who"]].to_numpy()
                for name in ("distance", "stocked")
            )
            self._utility += params.get("pi[1,distance]", 0) * distance
            self._stocked = stocked if case.has_availability else self._stocked
        self._levels = [self._level(depth) for depth in range(len(case.nests))]

    def _coefficients(self, term, agents):
        index = self._params[f"beta[{term}]"]
        index = index + self._params.get(f"pi[{term},income]", 0) * self.incomes
        for dimension, other in enumerate(self.case.random):
            label = f"sigma[{term}]" if other == term else f"sigma[{term},{other}]"
            index = index + self._params.get(label, 0) * agents[f"node{dimension}"].to_numpy()
        kind = self.case.features["tastes"]
        if kind == "lognormal" and term != "x":
            return -np.exp(index)
        return 1 / (1 + np.exp(-index)) if kind == "logit-normal" and term == "x" else index

    def _level(self, depth):
        """Which products share a group, and each product's 1 − ρ."""
        columns = self.case.nests[: depth + 1]
        groups = self.rows.groupby(columns).ngroup().to_numpy()
        labels = [("rho", f"rho[{columns[-1]}]", f"rho[{nest}]") for nest in self.rows["outer"]]
        rho = [next(self._params[x] for x in own if x in self._params) for own in labels]
        return np.equal.outer(groups, groups) * 1.0, 1 - np.array(rho)[:, None]

    def choices(self, prices, without=None):
        """The probabilities, and each agent's expected utility.

        From the innermost nest outwards, exp(value) of a group is (Σ exp(value / scale))^scale.
        """
        term = prices if self.case.price_term == "p" else np.log(prices)
        utility = self._utility + np.outer(term, self.slopes)
        offered = self._stocked * (np.arange(len(prices)) != without)[:, None]
        everything = np.ones((len(prices), len(prices))), 1.0
        levels = [everything, *self._levels]
        parts = offered * np.exp(utility / levels[-1][1])  # which sum to their group's total
        for (_, outer_scale), (same, scale) in reversed(list(itertools.pairwise(levels))):
            parts = parts * _power(same @ parts, scale / outer_scale - 1)
        total = 1 + parts.sum(axis=0)
        return parts / total, np.log(total)

    def quantities(self, prices, without=None):
        """For each potential buyer, or each unit of budget."""
        shares = self.choices(prices, without)[0] @ self.masses
        return shares / prices if self.case.features["price"] == "expenditure" else shares

    def derivatives(self, prices):
        """Row k, column j: ∂q_k/∂p_j."""
        steps = 1e-30j * np.eye(len(prices))
        return np.column_stack([self.quantities(prices + step).imag for step in steps]) / 1e-30

    def surplus(self, prices):
        return self.choices(prices)[1] / -self.slopes @ self.masses

    def unmet(self, conduct, prices, margins, wholesale, kept=1.0):
        """What is left of each first-order condition, relative to the sales or the price.

        `kept` is the part of a rise in the price that the seller keeps after tax.
        """
        if conduct.kind == "competitive":
            return margins / prices
        firms = self.rows["firm"].tolist()
        table = self.case.weights
        weights = np.array([[table.get(f, {}).get(g, f == g) for g in firms] for f in firms], float)
        weights += (1 if conduct.kind == "monopoly" else conduct.rivals) * (1 - weights)
        if conduct.retailer:
            return Tiers(self, conduct, weights, kept).unmet(prices, margins - wholesale, wholesale)
        sales = self.quantities(prices)
        slopes = self.derivatives(prices)
        if conduct.kind == "cournot":
            return (margins + (weights * np.linalg.inv(slopes).T) @ (kept * sales)) / prices
        return kept + (weights * slopes.T) @ margins / sales


class Tiers:
    """Row j of each matrix says whose margins count for the player who sets j's price."""

    def __init__(self, market, conduct, weights, kept):
        self._market = market
        self._bargaining = conduct.bargaining
        self._kept = kept
        makers = market.rows["firm"].to_numpy()
        sellers = market.rows["store"].to_numpy()
        if conduct.retailer is True:
            sellers = np.full(len(makers), "retailer")
        for firm, store in conduct.integrated:
            sellers = np.where(sellers == store, firm, sellers)
        self._wholesale_of_maker = weights
        self._retail_of_maker = np.equal.outer(makers, sellers) * 1.0
        self._wholesale_of_seller = self._retail_of_maker.T
        self._retail_of_seller = np.equal.outer(sellers, sellers) * 1.0

    def _retailers(self, prices, retail, wholesale):
        earned = self._retail_of_seller * retail + self._wholesale_of_seller * wholesale
        slopes = self._market.derivatives(prices)
        return self._kept * self._market.quantities(prices) + (earned * slopes.T).sum(axis=1)

    def _bargains(self, prices, retail, wholesale):
        """The weight times the manufacturer's gain, less the rest times the retailer's."""
        sales = self._market.quantities(prices)
        lost = np.array([sales - self._market.quantities(prices, j) for j in range(len(prices))])
        maker = self._wholesale_of_maker * wholesale + self._retail_of_maker * retail
        seller = self._wholesale_of_seller * wholesale + self._retail_of_seller * retail
        return ((self._bargaining * maker - (1 - self._bargaining) * seller) * lost).sum(axis=1)

    def _manufacturers(self, prices, retail, wholesale):
        """The slope of each one's profit in a wholesale price, as the retail prices follow."""

        def slope(function, in_prices, in_wholesale):
            sides = []
            for step in (_STEP, -_STEP):
                kept = retail + step * (self._kept * in_prices - in_wholesale)
                moved = prices + step * in_prices, kept, wholesale + step * in_wholesale
                sides.append(function(*moved))
            return (sides[0] - sides[1]) / (2 * _STEP)

        def profits(prices, retail, wholesale):
            earned = self._wholesale_of_maker * wholesale + self._retail_of_maker * retail
            return earned @ self._market.quantities(prices)

        units = np.eye(len(prices))
        by_price = np.column_stack([slope(self._retailers, unit, 0) for unit in units])
        by_wholesale = np.column_stack([slope(self._retailers, 0, unit) for unit in units])
        passed = -np.linalg.solve(by_price, by_wholesale)
        return np.array([slope(profits, passed[:, j], unit)[j] for j, unit in enumerate(units)])

    def unmet(self, prices, retail, wholesale):
        sales = self._market.quantities(prices)
        upstream = self._bargains if self._bargaining else self._manufacturers
        is_own = np.diag(self._retail_of_maker) == 1  # and so has no wholesale margin
        above = np.where(is_own, wholesale, upstream(prices, retail, wholesale) / sales)
        return np.append(self._retailers(prices, retail, wholesale) / sales, above)
