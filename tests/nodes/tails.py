"""Markets whose buyers lie far out in the tastes, simulated without the package."""

import numpy as np
import pandas as pd

import mpecblp as blp

GRID = np.linspace(-9, 9, 181)  # the trapezoid rule, exact to rounding for these integrands
MASS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()


def plain_shares(frame, delta, loadings):
    """With one or two standard normal tastes, which multiply the columns of `loadings`."""
    grids = np.meshgrid(*[GRID] * loadings.shape[1], indexing="ij")
    weights = np.prod(np.meshgrid(*[MASS] * loadings.shape[1], indexing="ij"), axis=0).ravel()
    nodes = np.array([grid.ravel() for grid in grids])
    shares = np.empty(len(frame))
    for rows in frame.groupby("t").indices.values():
        utility = np.exp(np.asarray(delta)[rows, None] + loadings[rows] @ nodes)
        shares[rows] = utility / (1 + utility.sum(axis=0)) @ weights
    return shares


def routes(markets=150, sigma=3.0, sigma_x=0.0, seed=0):
    """Few people travel, and the taste for it varies much. Markets have two to seven carriers."""
    rng = np.random.default_rng(seed)
    t = np.repeat(np.arange(markets), rng.integers(2, 8, markets))
    frame = pd.DataFrame({"t": t, "x": rng.normal(size=len(t)), "w": rng.uniform(0, 2, len(t))})
    frame["j"] = frame.groupby("t").cumcount()
    frame["firm"] = frame["j"] % 3
    frame["xi"] = 0.1 * rng.normal(size=len(t))
    frame["p"] = 2 + frame["w"] + frame["xi"] + 0.1 * rng.normal(size=len(t))
    loadings = np.column_stack([np.full(len(t), sigma), sigma_x * frame["x"]])
    delta = -6 + frame["x"] - frame["p"] + frame["xi"]
    frame["s"] = plain_shares(frame, delta, loadings[:, : 1 + bool(sigma_x)])
    return frame


def declared(frame, random="1", **demand):
    products = blp.Products(frame, market="t", share="s", price="p", product="j", firm="firm")
    z = ["w", "I(x^2)", "sum_others(1, x, w, exp(x - w))"]
    return products, blp.Demand("x + p", instruments=z, random=random, **demand)


def route_model(frame, agents=None, random="1", supply=None, **demand):
    return blp.Model(*declared(frame, random, **demand), agents, supply)


def hermite(size):
    return blp.Agents(rule="gauss_hermite", size=size)


def errors_apart(fit, exact):
    return ((fit.params.abs() - exact.params.abs()) / exact.std_errors).abs().max()


def kinds(fit):
    return [concern.kind for concern in fit.concerns]
