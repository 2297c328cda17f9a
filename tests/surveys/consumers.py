"""A small world with demographics, and its probabilities of two choices by brute force."""

from functools import cache

import numpy as np
import pandas as pd
from support import World, products

import mpecblp as blp

TRUTH = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.0, "sigma[x]": 1.2, "pi[x,d]": 0.7}


@cache
def world(rho=None, markets=12):
    more = {} if rho is None else {"nest": "h"}
    truth = TRUTH | ({} if rho is None else {"rho": rho})
    return World(truth, markets=markets, random=["x"], demographics={"x": ["d"]}, **more)


def model(*surveys, rho=None, markets=12, data=None, agents=None):
    own = world(rho, markets)
    rows = products(own.data if data is None else data)
    return blp.Model(rows, own.demand, agents or own.agents, surveys=surveys)


@cache
def at_truth(rho=None, markets=12):
    return model(rho=rho, markets=markets).evaluate(world(rho, markets).truth)


def _probabilities(utility, nests, rho):
    """The outside good's, then the products', for one agent."""
    odds = np.zeros(len(utility))
    for own in (nests == h for h in set(nests[np.isfinite(utility)])):
        scaled = np.exp((utility[own] - (top := utility[own].max())) / (1 - rho))
        odds[own] = np.exp(top) * scaled * scaled.sum() ** -rho
    return np.r_[1, odds] / (1 + odds.sum())


@cache
def cells(rho=None, removes="j"):
    """A row for each agent and pair of choices, from the probabilities with the first one gone."""
    own, found = world(rho), []
    for t, rows in own.data.groupby("t"):
        nests, groups = rows["h"].to_numpy(), np.r_[-1, pd.factorize(rows[removes])[0]]
        columns = {
            name: np.r_[0, rows.assign(inside=1)[name]] for name in ("x", "p", "f", "inside")
        }
        j, k = np.indices((len(groups),) * 2).reshape(2, -1)
        both = {name: x[j] for name, x in columns.items()} | {
            f"{name}2": x[k] for name, x in columns.items()
        }
        for agent in own.agent_data.query("t == @t").itertuples():
            utility = (
                -1 + rows.x * (1 + 1.2 * agent.nu0 + 0.7 * agent.d) - rows.p + rows.xi
            ).to_numpy()
            first, joint = _probabilities(utility, nests, rho or 0), np.zeros((len(groups),) * 2)
            joint[0, 1:] = first[0] * first[1:] / (1 - first[0])
            for n, gone in enumerate(groups[1:, None] == groups, 1):
                after = _probabilities(np.where(gone[1:], -np.inf, utility), nests, rho or 0)
                joint[n] = first[n] / first[gone].sum() * (after - first) * ~gone
            found.append(
                pd.DataFrame(both | {"t": t, "d": agent.d, "mass": agent.mass * joint.ravel()})
            )
    return pd.concat(found, ignore_index=True)
