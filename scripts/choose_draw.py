"""Choose the draw of the characteristics on which the static studies of Dubé, Fox and Su rest.

The rule: of the first 1,000 numbered draws, take the one whose mean outside shares at the seven
intercepts of their Table III are nearest to the published ones, by least squares. No estimate and
no other published figure enters. It takes about a minute.
"""

import numpy as np

from mpecblp.analysis.designs import numbered_characteristics
from mpecblp.experiments.speed import OUTSIDE_SHARES

CANDIDATES, MARKETS, PRODUCTS, AGENTS = 1000, 2000, 25, 100
MEANS, DEVIATIONS = np.array([1.5, 1.5, 0.5, -3.0]), np.sqrt([0.5, 0.5, 0.5, 0.5, 0.2])


def main() -> None:
    rng = np.random.default_rng(0)
    xi, cost = rng.standard_normal((MARKETS, PRODUCTS)), rng.uniform(0, 5, (MARKETS, PRODUCTS))
    tastes = np.r_[0, MEANS][:, None] + DEVIATIONS[:, None] * rng.standard_normal(
        (MARKETS, 5, AGENTS)
    )
    intercepts, published = map(np.array, zip(*OUTSIDE_SHARES.items(), strict=True))

    def outside_shares(draw: int) -> np.ndarray:
        x = np.broadcast_to(numbered_characteristics(PRODUCTS, draw), (MARKETS, PRODUCTS, 3))
        price = 3 + 1.5 * xi + cost + x.sum(axis=2)
        utility = np.dstack([np.ones_like(xi), x, price]) @ tastes + xi[..., None]
        inside = np.exp(utility).sum(axis=1)
        return np.array([np.mean(1 / (1 + np.exp(b) * inside)) for b in intercepts])

    shares = np.array([outside_shares(draw) for draw in range(1, CANDIDATES + 1)])
    gaps = np.sqrt(((shares - published) ** 2).mean(axis=1))
    print("Published:", published)
    for k in np.argsort(gaps)[:5]:
        print(f"Draw {k + 1}: {shares[k].round(3)}, a root mean square gap of {gaps[k]:.4f}")
    print("The 5th to 95th percentile over draws:", *np.percentile(shares, [5, 95], 0).round(2))


if __name__ == "__main__":
    main()
