"""Why three of the studies differ from their published tables: python study_differences.py PART.

Each part prints a table for docs/experiments.md, and takes a few minutes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import mpecblp as blp
from mpecblp.analysis.designs import competitive_prices, dube_fox_su
from mpecblp.analysis.durables import PUBLISHED
from mpecblp.experiments.searches import DRAW
from mpecblp.reporting.sheet import Sheet


def bias(sets: int = 40) -> pd.DataFrame:
    """Many instruments pull towards least squares. More data or fewer instruments pull less."""
    six = [f"z{k}" for k in range(6)]
    ways = {
        "As in the study": (50, {"steps": 1}),
        "Four times the markets": (200, {"steps": 1}),
        "Optimal instruments from six z": (50, {"steps": 1, "optimal_instruments": six}),
    }
    lines = {}
    for name, (markets, options) in ways.items():
        errors = []
        for k in range(sets):
            data = dube_fox_su(markets, intercept=2, price_equation=2, replication=k, draw=DRAW)
            model = blp.Model(data.products, data.demand, data.agents)
            start = {label: v for label, v in data.truth.items() if label.startswith("sigma")}
            fit = model.fit(method="nfxp", start=start, **options)
            true = model.evaluate(data.truth).own_elasticities().mean()
            errors.append(fit.own_elasticities().mean() - true)
        lines[name] = {"Estimate less truth": np.mean(errors), "Its error": stats.sem(errors)}
    return pd.DataFrame(lines).T.rename_axis("Estimator")


def dynamic(markets: int = 100) -> pd.DataFrame:
    """The information of a large panel, scaled to five markets, bounds any unbiased estimator."""
    one_type = {k: v for k, v in PUBLISHED.items() if k not in ("alpha[2]", "mass[1]")}
    columns = {}
    for discount in (0.99, 0.96):
        for types, truth in ((2, PUBLISHED), (1, one_type)):
            data = blp.simulate_dynamic(truth, discount=discount, markets=markets)
            products = blp.Products(
                data, market="market", share="share", price="price", product="product"
            )
            model = blp.DynamicModel(products, discount=discount, types=types)
            errors = model.fit(method="nfxp", start=truth).std_errors
            name = f"b = {discount}" + ", one type" * (types == 1)
            columns[name] = errors * np.sqrt(markets / 5)
    shown = ["beta[1]", "alpha[1]", "alpha[2]", "mass[1]", "price_lag[1,1]"]
    return pd.DataFrame(columns).loc[shown].rename_axis("Least standard error")


class _Vincent:
    """A data set of his Table 1, estimated in plain NumPy by the steps that Stata's `blp` takes."""

    def __init__(self, replication: int) -> None:
        rng = np.random.default_rng([0, 1, replication])
        products, demand = competitive_prices(25, rng), blp.Demand("x1 + p", random="x1")
        truth = {"beta[1]": 2.0, "beta[x1]": 2.0, "beta[p]": -2.0, "sigma[x1]": 1.0}
        population = blp.Agents(rule="gauss_hermite", size=80)
        data = blp.simulate(products, demand, population, params=truth, xi="xi")
        self.start = rng.uniform(0.1, 2)
        x1, w = data["x1"].to_numpy(), data[["w1", "w2", "w3"]].to_numpy()
        self.x = np.column_stack([np.ones(250), x1, data["p"]])
        self.costs = np.column_stack([self.x[:, :2], w])
        others = x1.reshape(25, 10).sum(axis=1).repeat(10) - x1
        self.z = np.column_stack([self.costs, w**2, x1**2, x1[:, None] * w, others])
        self.shares = data["s"].to_numpy().reshape(25, 10, 1)
        halton = stats.qmc.Halton(1, scramble=False).random(16 + 25 * 200)[16:]
        self.tastes = x1.reshape(25, 10, 1) * special.ndtri(halton).reshape(25, 1, 200)
        self.delta = np.log(self.shares / (1 - self.shares.sum(axis=1, keepdims=True)))

    def _choices(self, delta: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities, and the shares' Jacobian in δ."""
        odds = np.exp(delta + sigma * self.tastes)
        p = odds / (1 + odds.sum(axis=1, keepdims=True))
        return p, np.eye(10) * p.mean(axis=2, keepdims=True) - p @ p.swapaxes(1, 2) / 200

    def _inverted(self, sigma: float) -> np.ndarray:
        for _ in range(200):
            p, jacobian = self._choices(self.delta, sigma)
            shares = p.mean(axis=2, keepdims=True)
            step = np.linalg.solve(jacobian / shares, np.log(shares / self.shares))
            self.delta = self.delta - step / np.maximum(1, np.abs(step).max(1, keepdims=True))
            if np.abs(step).max() < 1e-7:
                return self.delta.ravel()
        raise RuntimeError(f"The shares were not inverted at σ = {sigma}.")

    def estimate(self, z: np.ndarray) -> np.ndarray:
        """β and σ, at the local minimum in σ ≥ 0 that is downhill from the start."""
        basis = np.linalg.qr(z)[0].T

        def fitted(sigma: float) -> tuple[float, np.ndarray]:
            moments = basis @ self._inverted(sigma)
            beta = np.linalg.lstsq(basis @ self.x, moments)[0]
            return np.sum((moments - basis @ self.x @ beta) ** 2), beta

        at, value = self.start, fitted(self.start)[0]
        step = -0.25 if fitted(at + 1e-4)[0] > value else 0.25
        while 0 < at + step < 6 and (lower := fitted(at + step)[0]) < value:
            at, value = at + step, lower
        around = max(at - 0.25, 0), at + 0.25
        sigma = optimize.minimize_scalar(lambda s: fitted(s)[0], bounds=around).x
        return np.append(fitted(sigma)[1], sigma)

    def optimal(self, beta: np.ndarray, sigma: float) -> np.ndarray:
        """The predicted terms, and dδ/dσ at ξ = 0."""
        expected = self.costs @ np.linalg.lstsq(self.costs, self.x)[0]
        p, jacobian = self._choices((expected @ beta).reshape(25, 10, 1), sigma)
        by_sigma = p * (self.tastes - (p * self.tastes).sum(axis=1, keepdims=True))
        slope = np.linalg.solve(jacobian, by_sigma.mean(axis=2, keepdims=True))
        return np.column_stack([expected, slope.ravel()])


def vincent(replications: int = 1000) -> pd.DataFrame:
    """At σ = 0, dδ/dσ is only the noise of the draws. mpecblp then uses dδ/dσ², and Stata not."""
    found = {"dδ/dσ always": [], "dδ/dσ² at zero": []}
    zeros = 0
    for k in range(replications):
        data = _Vincent(k)
        *beta, sigma = data.estimate(data.z)
        found["dδ/dσ always"].append(plain := data.estimate(data.optimal(beta, sigma)))
        zeros += (is_zero := sigma < 0.02)
        if is_zero:
            above, below = data.optimal(beta, 1e-3), data.optimal(beta, -1e-3)
            plain = data.estimate(np.column_stack([above[:, :3], (above - below)[:, 3]]))
        found["dδ/dσ² at zero"].append(plain)
    lines = {"Published": [-0.04, 0.029, 0.003, -0.042, 0.509, 0.359, 0.044, 0.267]}
    for name, estimates in found.items():
        errors = np.array(estimates) - [2, 2, -2, 1]
        lines[name] = [*errors.mean(axis=0), *np.sqrt((errors**2).mean(axis=0))]
    terms = ["constant", "x1", "p", "σ"]
    columns = [f"{kind}, {term}" for kind in ("Bias", "RMSE") for term in terms]
    title = f"Instrument for σ ({zeros / replications:.1%} of first stages end at zero)"
    return pd.DataFrame(lines, columns).T.rename_axis(title)


def main() -> None:
    parts = {part.__name__: part for part in (bias, dynamic, vincent)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--out", type=Path, help="a folder for why-PART.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", blp.ModelWarning)
    for name in arguments.parts:
        path = arguments.out and arguments.out / f"why-{name}.md"
        print(Sheet.of(parts[name](), "{:.3f}").to_markdown(path))


if __name__ == "__main__":
    main()
