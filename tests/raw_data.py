"""A noisy logit panel, and its estimate in plain NumPy, for the tests of reading."""

import numpy as np
import pandas as pd
from support import products, quietly

import mpecblp as blp

DEMAND = blp.Demand("x + p", instruments="w")


def sales(markets=20, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(6 * markets)
    data = pd.DataFrame({"t": row // 6, "j": row % 6, "f": row % 3})
    x, w, xi = rng.normal(size=len(row)), rng.random(len(row)), rng.normal(0, 0.2, len(row))
    p = 1.5 + w + 0.5 * xi + rng.normal(0, 0.05, len(row))
    odds = pd.Series(np.exp(1 + 0.5 * x - 1.5 * p + xi))
    return data.assign(xi=xi, s=odds / (1 + odds.groupby(data.t).transform("sum")), x=x, w=w, p=p)


def two_stage(data, exogenous=("x",)):
    """The constant, the exogenous terms and the price, which `w` identifies exactly."""
    y = np.log(data.s / (1 - data.groupby("t").s.transform("sum")))
    x, z = (np.column_stack([np.ones(len(y)), data[[*exogenous, last]]]) for last in "pw")
    return np.linalg.solve(z.T @ x, z.T @ y)


def fitted(source, demand=DEMAND, **more):
    return blp.Model(products(source, **more), demand).fit()


def raw_figures(fit):
    """What the fit that fixtures/write_fit.py makes must answer, live or loaded."""
    with quietly():
        dearer = fit.data.assign(cents=fit.data.cents + 10)
        parts = (
            fit.params,
            fit.std_errors,
            fit.xi,
            fit.minimum_distance("sugar").params,
            fit.counterfactual(merge=["F0", "F1"]).prices,
            fit.counterfactual(dearer, fixed_prices=True).shares,
        )
    return np.concatenate(parts)
