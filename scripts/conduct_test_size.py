"""The size and power of the conduct test, with logit demand that is estimated in each replication.

    python scripts/conduct_test_size.py [--replications 1000]

Under the null, margins lie half way between Bertrand's and a monopolist's, so both fit equally.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import mpecblp as blp

MODELS = ["bertrand", "cournot", "monopoly"]
SETTINGS = {"costs": "w + x", "instruments": ["sum_rivals(x)", "sum_own_firm(x)", "sum_rivals(w)"]}
MARKETS, FIRMS, EACH, ALPHA = 200, 3, 2, 2.0


def simulated(mix: dict[str, float], rng: np.random.Generator) -> pd.DataFrame:
    """Prices whose margins are a weighted mean of several conducts'."""
    x, w, xi, noise = rng.normal(size=(4, MARKETS, FIRMS, EACH))
    prices = costs = 2 + 0.2 * w + 0.1 * x + 0.1 * (noise + xi)
    for _ in range(200):
        attraction = np.exp(3 + x + 0.5 * xi - ALPHA * prices)
        outside = 1 / (1 + attraction.sum(axis=(1, 2), keepdims=True))
        own = (shares := attraction * outside).sum(axis=2, keepdims=True)
        margins = {"bertrand": 1 / (1 - own), "cournot": 1 + own / outside, "monopoly": 1 / outside}
        gap = costs + sum(weight * margins[name] for name, weight in mix.items()) / ALPHA - prices
        prices = prices + np.clip(gap / 5, -0.2, 0.2)
    assert np.abs(gap).max() < 1e-10
    t, f, _ = np.indices(x.shape)
    columns = {"t": t, "f": f, "x": x, "w": w, "p": prices, "s": shares}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def fitted(mix: dict[str, float], seed: int) -> blp.Fit:
    data = simulated(mix, np.random.default_rng(seed))
    products = blp.Products(data, market="t", share="s", price="p", firm="f")
    return blp.Model(products, blp.Demand("x + p", instruments=["w", "sum_rivals(x)"])).fit()


def rejections(replications: int) -> pd.Series:
    """Of a 5% test of a true null, clustered by market."""
    rows, pair = [], ["bertrand", "monopoly"]
    for seed in range(replications):
        fit = fitted(dict.fromkeys(pair, 0.5), seed)
        tests = (fit.conduct_test(pair, cluster=True, adjust=x, **SETTINGS) for x in (True, False))
        rows.append([abs(test.statistics.iloc[0, 1]) > 1.96 for test in tests])
    return pd.DataFrame(rows, columns=["adjust=True", "adjust=False"]).mean()


def choices(replications: int) -> pd.DataFrame:
    """By the true conduct, how often the 95% confidence set has it, and has it alone."""
    rows = {}
    for truth in MODELS:
        fits = (fitted({truth: 1.0}, seed) for seed in range(replications))
        sets = [fit.conduct_test(MODELS, cluster=True, **SETTINGS).confidence_set for fit in fits]
        rows[truth] = np.mean([[truth in each, each == [truth]] for each in sets], axis=0)
    return pd.DataFrame(rows, index=["in the set", "alone"]).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    count = parser.parse_args().replications
    warnings.simplefilter("ignore", blp.ModelWarning)
    print(f"Rejections of a true null\n{rejections(count).to_string()}\n\n{choices(count // 5)}")
