"""Markets of any size in equilibrium, with their demand at the true parameters."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

import mpecblp as blp
from mpecblp.analysis.changed import World
from mpecblp.analysis.changes import Changes
from mpecblp.analysis.scenario import Scenario
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.api.counterfactual import Counterfactual


class Simulated:
    def __init__(self, sizes, firms=3, rho=None, price="p", agents=20, nests=3, ownership=None):
        rng, n = np.random.default_rng(0), sum(sizes)
        data = pd.DataFrame(rng.random((n, 7)), columns=["x", "w", *(f"z{k}" for k in range(5))])
        data["t"], data["j"] = np.repeat(np.arange(len(sizes)), sizes), np.arange(n)
        data["f"], data["h"] = data.j % firms, rng.integers(nests, size=n)
        names = {"market": "t", "share": "s", "price": "p", "firm": "f", "product": "j"}
        nest, names["ownership"] = "h" if rho else None, ownership
        demand = blp.Demand(f"x + {price}", instruments="z*", random=["x", price], nest=nest)
        parts = demand, blp.Agents(size=agents), blp.Supply("w", instruments=["x", "z0"])
        self.truth = {"beta[1]": 3 - (1 - (rho or 0)) * np.log(max(sizes)), "beta[x]": 0.5}
        self.truth |= {f"beta[{price}]": -3, "sigma[x]": 0.5, f"sigma[{price}]": 0.2}
        self.truth |= {"gamma[1]": 1, "gamma[w]": 0.2} | ({"rho": rho} if rho else {})
        noise = {"xi_sd": 0.2, "omega_sd": 0.03}
        self.data = data = blp.simulate(
            blp.Products(data, **names), *parts, params=self.truth, **noise
        )
        self.model = blp.Model(blp.Products(data, **names), *parts)
        self.costs = (1 + 0.2 * data.w + data.omega).to_numpy()
        paid = data.p if price == "p" else np.log(data.p)
        self._delta = (self.truth["beta[1]"] + 0.5 * data.x - 3 * paid + data.xi).to_numpy()
        self._ownership = ownership

    def state(self, threads=1):
        """`sizes` ascend, so its rows are in the order of the data."""
        params = np.array([self.truth[label] for label in self.model.labels], dtype=float)
        markets = self.model._prepared.problem.markets
        return DemandState(Setting(markets, self._ownership), params, self._delta, threads=threads)

    def after(self, threads=1, **changes):
        problem, state = self.model._prepared.problem, self.state(threads)
        as_observed = World(None, problem.markets.population, np.arange(0))
        scenario = Scenario(problem, state.setting, as_observed, Changes(**changes))
        return Counterfactual(SimpleNamespace(_state=state), scenario)
