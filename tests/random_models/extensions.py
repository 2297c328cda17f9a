"""Features that the plain NumPy oracle lacks. Each changes a case, and PyBLP's problem to match."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyblp
from scipy.linalg import block_diag

import mpecblp as blp
from random_models.features import stream

WITH_AGENTS = {"agents": "data", "demographics": True, "lognormal": None}


class Extension:
    """Unchanged, it changes nothing."""

    roles = ()
    concentrated = True  # whether PyBLP's β and γ minimise the whole objective
    moving_costs = False
    same_errors = True  # whether PyBLP's standard errors make our assumptions

    def first_weight(self, peer):
        """For PyBLP, where its own is not ours."""

    def features(self, features):
        return features

    def tables(self, features, data, agents):
        return data, agents

    def truth(self, features, truth):
        return truth

    def declared(self, features, demand, agents, supply):
        return demand, agents, supply

    def surveys(self, model, truth):
        return []

    def adapt(self, peer):
        """Change its lists of terms and its tables, before it builds its problem."""

    def options(self, peer, params):
        return {}


class Surveyed(Extension):
    """Each moment is written for us, and as means of arrays for PyBLP."""

    def __init__(self, second, removes=None):
        self.second, self.removes = second, removes

    def features(self, features):
        nests = None if self.removes == "firm" else features.nests
        return replace(features, **WITH_AGENTS, nests=nests, tastes=max(features.tastes, 1))

    def tables(self, features, data, agents):
        return data.assign(family=2 * data["nest"] + data["product"] % 2), agents

    def _moments(self):
        """i is the income, and j and k are the two choices' columns."""

        def ratio(top, bottom):
            return [top, bottom], lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]

        def mean(part):
            return [part], lambda v: v[0], lambda _: [1.0]

        def cov(a, b):
            parts = [lambda *x: a(*x) * b(*x), a, b]
            return parts, lambda v: v[0] - v[1] * v[2], lambda v: [1, -v[2], -v[1]]

        found = {
            "cov(income, x)": cov(lambda i, j, k: i, lambda i, j, k: j["x"]),
            "mean(income where y > 0.5)": ratio(
                lambda i, j, k: i * (j["y"] > 0.5), lambda i, j, k: j["y"] > 0.5
            ),
            "mean(inside where income > 0)": ratio(
                lambda i, j, k: (i > 0) * j["inside"], lambda i, j, k: i > 0
            ),
            "mean(exp(income * y))": mean(lambda i, j, k: np.exp(i * j["y"])),
        }
        if self.second:
            found["mean(1 - second(inside))"] = mean(lambda i, j, k: 1 - k["inside"])
            found["cov(x, second(x))"] = cov(lambda i, j, k: j["x"], lambda i, j, k: k["x"])
            found["mean(income * second(y))"] = mean(lambda i, j, k: i * k["y"])
        if self.second and not self.removes:
            found["mean(second(x) > x)"] = mean(lambda i, j, k: k["x"] > j["x"])
        return found

    def surveys(self, model, truth):
        frame = {"weight": "1 + 0.3 * y + 0.1 * income", "markets": range(1, 12)}
        frame["removes"] = self.removes
        asked = blp.Survey("s", size=3000, **frame)
        records = model.evaluate(truth).simulate_survey(asked, second=self.second)
        self.survey = blp.Survey("s", data=records, moments=list(self._moments()), **frame)
        return [self.survey]

    def adapt(self, peer):
        if self.removes:
            peer.columns["product_ids"] = peer.columns[self.removes]

    def options(self, peer, params):
        data, observed = peer.case.data, peer.case.model.evaluate(params).survey_moments()

        def laid_out(function):
            def values(t, products, agents):
                rows = data[data["market"] == t].assign(inside=1)
                own = {name: np.r_[0, rows[name]] for name in ("x", "y", "inside")}
                j = {name: x[:, None] for name, x in own.items()}
                shape = len(agents), len(rows) + 1, len(rows) + 1 if self.second else 1
                found = np.ones(shape) * function(agents.demographics[:, -1, None, None], j, own)
                return found if self.second else found[..., 0]

            return values

        weights = laid_out(lambda i, j, k: 1 + 0.3 * j["y"] + 0.1 * i)
        groups = 0 if self.removes else None
        dataset = pyblp.MicroDataset("s", 3000, weights, groups, np.arange(1, 12))
        moments = []
        for name, (parts, *functions) in self._moments().items():
            parts = [
                pyblp.MicroPart(f"{name}{n}", dataset, laid_out(f)) for n, f in enumerate(parts)
            ]
            moments.append(
                pyblp.MicroMoment(name, observed["observed"]["s", name], parts, *functions)
            )
        return {"micro_moments": moments}


class ByProduct(Extension):
    """A distance that matters itself and through the price, or else availability."""

    def __init__(self, available):
        self.available = available

    def features(self, features):
        return replace(features, **WITH_AGENTS, tastes=2)

    def tables(self, features, data, agents):
        rng = stream(features.seed, "pairs")
        agents = agents.assign(person=agents.groupby("market").cumcount())
        pairs = agents[["market", "person"]].merge(data[["market", "product", "w", "v"]])
        pairs["distance"] = rng.random(len(pairs)) * (0.3 + pairs["w"] * pairs["v"])
        pairs["stocked"] = np.where(pairs["person"] < 8, 1, rng.choice([0, 0.5, 1], len(pairs)))
        pairs["stocked"] = pairs["stocked"].clip(lower=0.5 * bool(features.nests))
        self.pairs = pairs.drop(columns=["w", "v"]).sample(frac=1, random_state=0)
        return data, agents

    def truth(self, features, truth):
        shifts = {"pi[x,distance]": 0.7, f"pi[{features.price_term},distance]": -0.3}
        return truth | ({} if self.available else shifts)

    def declared(self, features, demand, agents, supply):
        stocked = "stocked" if self.available else None
        agents = replace(agents, agent="person", by_product=self.pairs, available=stocked)
        if not self.available:
            shifts = {"x": ["distance"], features.price_term: ["income", "distance"]}
            demand = replace(demand, demographics=shifts)
        return demand, agents, supply

    def adapt(self, peer):
        data = peer.case.data[["market", "product"]]
        places = data.assign(place=data.groupby("market").cumcount()).merge(self.pairs)
        ours, theirs = ("stocked", "availability") if self.available else ("distance",) * 2
        wide = places.pivot_table(ours, ["market", "person"], "place").add_prefix(theirs)
        peer.agents = peer.agents.join(wide, on=["market", "person"])
        peer.traits += [] if self.available else ["distance"]


class LogitNormal(Extension):
    def features(self, features):
        changed = WITH_AGENTS | {"lognormal": "x", "correlated": False, "noise": 0.2}
        return replace(features, **changed, tastes=max(features.tastes, 1))

    def truth(self, features, truth):
        return truth | {"beta[x]": 0.3, "sigma[x]": 2.0}

    def declared(self, features, demand, agents, supply):
        return replace(demand, distributions={"x": "logit-normal"}), agents, supply

    def adapt(self, peer):
        peer.kinds[0] = "logit"


class Covariance(Extension):
    concentrated = False

    def features(self, features):
        return replace(features, costs=features.costs or "linear", covariance="robust")

    def declared(self, features, demand, agents, supply):
        more = {"covariance_instruments": ["1", "x"], "error_covariance": 0.05 * features.noise}
        return demand, agents, replace(supply, **more)

    def adapt(self, peer):
        peer.columns["covariance_instruments"] = peer.case.data.assign(one=1)[
            ["one", "x"]
        ].to_numpy()

    def options(self, peer, params):
        return {"covariance_moments_mean": 0.05 * peer.features.noise}


class Innovations(Extension):
    """Innovations that cross over in supply, with perhaps all three kinds stacked in demand.

    Stacked moments are correlated over time, which PyBLP's robust covariance leaves out.
    """

    roles = (("period", "market"),)

    def __init__(self, stacked):
        self.stacked = stacked
        self.same_errors = not stacked

    def features(self, features):
        features = replace(features, effects=0, cost_effects=0, covariance="robust", noise=0.2)
        return replace(features, steps=1) if self.stacked else features

    def tables(self, features, data, agents):
        for t in range(1, data["market"].max() + 1):
            before = data[data["market"] == t - 1].set_index("product")[["xi", "omega"]]
            now = data["market"] == t
            data.loc[now, ["xi", "omega"]] += (
                0.5 * before.reindex(data["product"][now]).fillna(0).to_numpy()
            )
        return data, agents

    def truth(self, features, truth):
        crossed = {"phi[xi,omega]": 0.01, "phi[omega,xi]": 0.01, "phi[omega]": 0.5}
        return truth | {"phi[xi]": 0.5} | (crossed if features.costs else {})

    def declared(self, features, demand, agents, supply):
        lagged = ["lag(prices, shares, x, y)"]
        more = {"levels": ["w", "v", "x"], "differenced": ["lag(shares, 2)", "x"]}
        demand = replace(
            demand,
            instruments=[*demand.instruments, *lagged],
            moments="innovations",
            more_moments=more if self.stacked else {},
        )
        if supply:
            instruments = [*supply.instruments, "lag(prices, shares, w, v)"]
            supply = replace(
                supply, instruments=instruments, moments="innovations", cross_lags=True
            )
        return demand, agents, supply

    def adapt(self, peer):
        data, columns = peer.case.data, peer.columns
        rows = pd.MultiIndex.from_frame(data[["market", "product"]])
        previous = rows.get_indexer(
            pd.MultiIndex.from_arrays([data["market"] - 1, data["product"]])
        )
        columns["lag_indices"] = np.where(previous < 0, np.arange(len(data)), previous)

        def lag(values):
            return np.where(previous[:, None] < 0, 0, np.asarray(values)[previous])

        others = [data[["w", "v", "x"]], lag(lag(data[["shares"]])), data[["x"]]]
        others = others if self.stacked else []
        has_lag = previous >= 0
        self.rows = {"levels": has_lag | True, "innovations": has_lag}
        self.rows["differenced_innovations"] = has_lag & has_lag[previous]
        lagged = lag(data[["prices", "shares", "x", "y"]])
        columns["demand_instruments"] = np.hstack([*others, columns["demand_instruments"], lagged])
        if peer.features.costs:
            lagged = lag(data[["prices", "shares", "w", "v"]])
            columns["supply_instruments"] = np.hstack([columns["supply_instruments"], lagged])

    def kinds(self, peer):
        more = [("levels", 3), ("differenced_innovations", 2)] if self.stacked else []
        return [*more, ("innovations", peer.problem.MD - sum(count for _, count in more))]

    def first_weight(self, peer):
        """2SLS on the rows that have each moment. PyBLP's own weight counts all rows."""
        names, counts = zip(*self.kinds(peer), strict=True)
        blocks = np.hsplit(peer.problem.products.ZD, np.cumsum(counts)[:-1])
        blocks = [z[self.rows[name]] for name, z in zip(names, blocks, strict=True)]
        if peer.features.costs:
            blocks.append(peer.problem.products.ZS[self.rows["innovations"]])
        return block_diag(*(np.linalg.inv(z.T @ z / peer.problem.N) for z in blocks))

    def options(self, peer, params):
        return {"demand_moment_types": self.kinds(peer)} | (
            {"supply_moment_types": "innovations"} if peer.features.costs else {}
        )


class Returns(Extension):
    moving_costs = True

    def features(self, features):
        return replace(
            features, costs=features.costs or "log", price="linear", profit_weights=False
        )

    def truth(self, features, truth):
        return truth | {"gamma[shares]": 0.4 if features.costs == "log" else 0.8}

    def declared(self, features, demand, agents, supply):
        return demand, agents, replace(supply, linear="w + v + shares")

    def adapt(self, peer):
        peer.costs.append("shares")


EXTENSIONS = {
    "survey": lambda: Surveyed(False),
    "second": lambda: Surveyed(True),
    "second-firm": lambda: Surveyed(True, "firm"),
    "second-family": lambda: Surveyed(True, "family"),
    "distance": lambda: ByProduct(False),
    "availability": lambda: ByProduct(True),
    "logit-normal": LogitNormal,
    "covariance": Covariance,
    "innovations": lambda: Innovations(False),
    "stacked": lambda: Innovations(True),
    "returns": Returns,
}
