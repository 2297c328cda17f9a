"""Data and oracles that several test files share."""

import contextlib
import importlib.util
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpecblp as blp
from mpecblp.spec.model_file import read_model_file

ROOT = Path(__file__).parents[1]
METHODS = ["mpec", "nfxp"]
TRUTH = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.5, "sigma[x]": 1.0, "sigma[p]": 0.3}
NEEDS_CYIPOPT = pytest.mark.skipif(
    importlib.util.find_spec("cyipopt") is None, reason="cyipopt has no wheel for this Python"
)
CYIPOPT = pytest.param("cyipopt", marks=NEEDS_CYIPOPT)


def shared(name):
    """A file of other people's data, which is not part of the project."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path


def model_from(name):
    return blp.Model(*read_model_file(ROOT / "models" / name).parts())


def nevo_model():
    return model_from("nevo.toml")


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blp.ModelWarning)
        yield


def products(frame, **more):
    names = {"market": "t", "share": "s", "price": "p", "product": "j", "firm": "f"}
    return blp.Products(frame, **names | more)


def frames(markets=30, seed=0):
    """Uneven markets with uneven agents, in shuffled rows, before shares are known."""
    rng = np.random.default_rng(seed)
    pairs = [
        (t, j) for t in range(markets) for j in rng.choice(14, rng.integers(6, 11), replace=False)
    ]
    data = pd.DataFrame(pairs, columns=["t", "j"])
    n = len(data)
    data["f"], data["h"] = data["j"] % 4, np.array(["a", "b", "c"])[data["j"] % 3]
    data["x"], data["w"], data["v"] = rng.normal(size=n), rng.random(n), rng.random(n)
    data["xi"] = 0.1 * rng.normal(size=n)
    data["p"] = 1 + data["w"] + 2 * data["v"] + 0.5 * data["xi"] + 0.05 * rng.normal(size=n)
    agents = pd.DataFrame({"t": np.repeat(np.arange(markets), rng.integers(30, 45, markets))})
    agents[["nu0", "nu1"]] = rng.normal(size=(len(agents), 2)).clip(-2.5, 2.5)
    agents["d"] = rng.normal(size=markets)[agents["t"]] + 0.5 * rng.normal(size=len(agents))
    agents["mass"] = rng.uniform(0.5, 1.5, len(agents))
    agents["mass"] /= agents.groupby("t")["mass"].transform("sum")
    return data.sample(frac=1, random_state=seed), agents.sample(frac=1, random_state=seed)


class World:
    """Simulated data for a specification, with the instruments as the columns z0, z1, ..."""

    def __init__(self, truth=TRUTH, supply=None, markets=30, seed=0, linear="x + p", **demand):
        self.truth, self.supply = truth, supply
        self.settings = {"instruments": "z*", "random": ["x", "p"]} | demand
        self.demand = blp.Demand(linear, **self.settings)
        data, self.agent_data = frames(markets, seed)
        totals = data.groupby("t")[["x", "w"]].transform("sum")
        nests = data.groupby(["t", "h"])[["x", "w", "v"]].transform("sum")
        columns = [
            data.w,
            data.v,
            data.x**2,
            data.w**2,
            data.v**2,
            data.x * data.w,
            data.x * data.v,
        ]
        columns += [
            totals.x * data.w,
            totals.w * data.v,
            totals.x * data.x,
            *(nests[c] for c in nests),
        ]
        mean_d = self.agent_data.groupby("t")["d"].mean()[data["t"]].to_numpy()
        columns += [data.x * mean_d, data.v * mean_d, *(nests.v * (data.h == h) for h in "ab")]
        data = data.assign(**{f"z{k}": column for k, column in enumerate(columns)})
        nodes = ["nu0", "nu1"][: len(self.demand.random)]
        self.agents = blp.Agents(self.agent_data, weight="mass", nodes=nodes)
        parts = products(data), self.demand, self.agents, supply
        with quietly():
            self.data = blp.simulate(*parts, params=truth, xi="xi", omega_sd=0.1, seed=seed)

    def model(self, data=None, **more):
        data = self.data if data is None else data
        return blp.Model(products(data, **more), self.demand, self.agents, self.supply)

    def pyblp_problem(self, linear, random=None, demographics=None, costs=None, **options):
        import pyblp

        pyblp.options.verbose = False
        names = {
            "t": "market_ids",
            "s": "shares",
            "p": "prices",
            "f": "firm_ids",
            "mass": "weights",
        }
        names |= {f"z{k}": f"demand_instruments{k}" for k in range(20)} | {
            "nu0": "nodes0",
            "nu1": "nodes1",
        }
        data = self.data.rename(columns=names | ({"h": "nesting_ids"} if self.demand.nest else {}))
        data["clustering_ids"] = data["market_ids"]
        for k, name in enumerate(self.supply.instruments if self.supply else ()):
            data[f"supply_instruments{k}"] = self.data[name]
        formulas = [
            f if not isinstance(f, str) else pyblp.Formulation(f) for f in (linear, random, costs)
        ]
        agent_formula = demographics and pyblp.Formulation(demographics)
        agents = self.agent_data.rename(columns=names) if random else None
        return pyblp.Problem(formulas, data, agent_formula, agents, **options)


def pyblp_solve(problem, **options):
    """PyBLP with tight tolerances and no bounds."""
    import pyblp

    settings = {
        "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-6}),
        "check_optimality": "gradient",
    }
    settings |= {
        "iteration": pyblp.Iteration("lm", compute_jacobian=True),
        "delta_behavior": "last",
    }
    return problem.solve(**settings | options)


def check_derivatives(program, x, rng):
    """A program's Jacobian and Hessian near x, against differences of its own values."""
    x = x + 0.02 * rng.normal(size=len(x))
    multipliers, step = rng.normal(size=len(program.floor)), 1e-6 * rng.normal(size=len(x))
    above, below = program.at(x + step), program.at(x - step)

    def jacobian(at):
        return program.jacobian_pattern.matrix(at.jacobian, (len(multipliers), len(x)))

    def gradient(at):
        return 0.7 * at.gradient + jacobian(at).T @ multipliers

    half = program.hessian_pattern.matrix(program.at(x).hessian(0.7, multipliers), (len(x),) * 2)
    rows, columns = program.hessian_pattern.indices()
    assert (rows >= columns).all()
    for found, change, atol in (
        (program.at(x).gradient @ step, above.objective - below.objective, 1e-12),
        (jacobian(program.at(x)) @ step, above.constraints - below.constraints, 1e-12),
        ((half + half.T) @ step - half.diagonal() * step, gradient(above) - gradient(below), 1e-11),
    ):
        np.testing.assert_allclose(found, change / 2, atol=atol, rtol=1e-6)
