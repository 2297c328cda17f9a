"""Simulated sales of durable goods."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.blas import one_blas_thread
from mpecblp.data.terms import locate
from mpecblp.economics.durable import period
from mpecblp.errors import ConvergenceError, InputError, listed
from mpecblp.estimators.likelihood.dynamic import Bellman, Layout, domain
from mpecblp.memory import require_memory
from mpecblp.spec import checks
from mpecblp.spec.dynamics import Dynamics
from mpecblp.spec.kinds import Params

_BURN_IN = 100  # periods of the price process before the first one kept
# The design of Dubé, Fox and Su (2012)
_TRUTH = (4, 3, -1, -2, 0.7, 0.2, 0.2, 0.8, 0, 0, 0.8, 1, 0.5, 1)
PUBLISHED: Mapping[str, float] = MappingProxyType(
    dict(zip(Layout(2, 2).labels(["1", "2"]), _TRUTH, strict=True))
)


def with_values(
    layout: Layout, labels: list[str], values: Array, given: Mapping[str, float], name: str
) -> Array:
    """The internal parameters, from labelled `values` of which `given` replaces some."""
    values = values.copy()
    for label, value in checks.table_of(checks.number)(name, given).items():
        values[locate(label, labels, f"`{name}`")] = value
    if (missing := np.isnan(values)).any():
        raise InputError(f"`{name}` has no value for {listed(np.array(labels)[missing], 20)}.")
    _, _, masses, _, _, (a, b, c) = layout.split(values)
    if (masses <= 0).any() or masses.sum() >= 1 or a <= 0 or a * c <= b * b:
        raise InputError(
            f"In `{name}`, the masses must be positive and sum to less than 1, and the errors' "
            "covariance must be positive definite."
        )
    return layout.from_reported(values)


@one_blas_thread()
def simulate_dynamic(
    params: Params,
    *,
    discount: float,
    markets: int = 5,
    periods: int = 50,
    order: int = 4,
    grid: int = 6,
    nodes: int = 3,
    seed: int = 0,
) -> pd.DataFrame:
    """Sales of durable goods: a panel of market, period, product, price, share and xi.

    Parameters
    ----------
    params
        By the labels of a dynamic fit: `beta[...]` name the products, `alpha[...]` count the types.
    discount
        The consumers' discount factor, at least 0 and below 1.
    markets, periods
        The size of the panel. Prices start from their stationary distribution.
    order, grid
        For the value of waiting, the Chebyshev polynomial's order and its points in each price.
    nodes
        The Gauss–Hermite nodes in each error, for the expectation.
    seed
        Draws the prices and ξ.

    Examples
    --------
    >>> truth = {"beta[tv]": 2, "alpha[1]": -1, "price_intercept[tv]": 0.4, "price_lag[tv,tv]": 0.7,
    ...          "var[psi]": 1, "cov[xi,psi]": 0.3, "var[xi]": 0.5}
    >>> panel = blp.simulate_dynamic(truth, discount=0.9, periods=40)
    """
    given = checks.table_of(checks.number)("params", params)
    names = [str(label)[5:-1] for label in given if str(label).startswith("beta[")]
    types = sum(str(label).startswith("alpha[") for label in given)
    if not names or not types:
        raise InputError(
            "`params` needs a beta[PRODUCT] for each product, and alpha[1], alpha[2], ... for the "
            "types."
        )
    dynamics = Dynamics(discount=discount, types=types, order=order, grid=grid, nodes=nodes)
    dynamics.check_size(len(names))
    layout = Layout(len(names), types)
    true = with_values(layout, layout.labels(names), np.full(layout.size, np.nan), given, "params")
    beta, alpha, odds, intercepts, lags, (log_first, cross, log_second) = layout.split(true)
    lags = lags.reshape(len(names), -1)
    if np.abs(np.linalg.eigvals(lags)).max() >= 1:
        raise InputError(
            "The price process is not stationary: `price_lag` has an eigenvalue of 1 or more."
        )
    periods = checks.whole(2, 1_000_000)("periods", periods)
    markets = checks.whole(1, 1_000_000)("markets", markets)
    require_memory(
        markets * len(names) * (5 * _BURN_IN + 20 * periods),
        f"Simulating {markets:,} markets for {periods:,} periods",
        "Lower `markets` or `periods`.",
    )
    rng = np.random.default_rng(checks.whole(0)("seed", seed))
    first, second = rng.standard_normal((2, _BURN_IN + periods, markets, len(names)))
    prices = np.exp(log_first) * first + intercepts
    for t in range(1, len(prices)):
        prices[t] += prices[t - 1] @ lags.T
    prices, xi = prices[_BURN_IN:], (cross * first + np.exp(log_second) * second)[_BURN_IN:]
    approximation = domain(prices.reshape(-1, len(names)), order)
    bellman = Bellman(layout, dynamics, approximation, types * approximation.size)
    x = bellman.solve(np.r_[np.zeros(types * approximation.size), true], 1e-13, False)
    if x is None:
        raise ConvergenceError("The Bellman equation cannot be solved at these parameters.")
    shares, odds = np.empty(prices.shape), np.tile(odds[:, None], markets)
    for t, today in enumerate(prices):
        ratios, _, odds = period(len(names), types)(
            (beta + xi[t]).T, today.T, alpha, bellman.waiting(x, today).T, odds
        )
        ratios = np.exp(ratios.full().T)
        shares[t] = ratios / (1 + ratios.sum(axis=1, keepdims=True))
    index = pd.MultiIndex.from_product(
        [range(markets), range(periods), names], names=["market", "period", "product"]
    )
    columns = {"price": prices, "share": shares, "xi": xi}
    by_market = {name: values.swapaxes(0, 1).ravel() for name, values in columns.items()}
    return pd.DataFrame(by_market, index).reset_index()
