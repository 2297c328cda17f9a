"""Critical values for the effective F of Duarte, Magnolfi, Sølvsten and Sullivan (2024).

Under weak instruments both statistics are functions of two independent noncentral χ² variables a
and b, each on K degrees of freedom. With x = (1 + ρ)a and y = (1 − ρ)b,

    |T| = |x − y| / (2 √((1 + ρ)x + (1 − ρ)y))          F = (1 − ρ²)(a + b) / 2K.

A critical value is the 95% point of F at the noncentrality that gives a 5% test that size or power.
"""

from collections.abc import Callable

import numpy as np

from mpecblp.arrays import Array

SIZES, POWERS = (0.075, 0.10, 0.125), (0.50, 0.75, 0.95)
_Z = 1.959963984540054
_GRID = np.append(0.0, np.geomspace(0.01, 1e6, 81))  # of the sum of the noncentralities
_MOST_CORRELATED = 0.999


def _rejection(count: int, rho: float, in_a: Array, in_b: Array) -> Array:
    """P(|T| > 1.96) at pairs of noncentralities. Given b, it is two tails of a."""
    from scipy import stats

    nodes, weights = np.polynomial.legendre.leggauss(96)
    centre = np.sqrt(in_b + count)[:, None]
    low = np.maximum(centre - 7, 0.0)
    root = low + (centre + 7 - low) * (nodes + 1) / 2  # of b
    mass = weights * root * stats.ncx2.pdf(root**2, count, in_b[:, None])
    y = (1 - rho) * root**2
    middle, half = y + 2 * _Z**2 * (1 + rho), 2 * _Z * np.sqrt(2 * y + (_Z * (1 + rho)) ** 2)
    below, above = (
        stats.ncx2.cdf((middle + side * half).clip(0) / (1 + rho), count, in_a[:, None])
        for side in (-1, 1)
    )
    return np.asarray(((below + 1 - above) * mass).sum(axis=1) / mass.sum(axis=1))


def _crossings(curve: Callable[[Array], Array], levels: tuple[float, ...]) -> list[float | None]:
    """For each level, the last noncentrality at which the curve passes it."""
    from scipy.optimize import brentq

    found, values = list[float | None](), curve(_GRID)
    for level in levels:
        if not len(passes := np.flatnonzero(np.diff(values > level))):
            found.append(None)
            continue
        bracket = _GRID[passes[-1] : passes[-1] + 2]
        found.append(brentq(lambda x, y=level: curve(np.array([x]))[0] - y, *bracket, rtol=1e-6))
    return found


def critical_values(count: int, rho: float) -> list[float]:
    """For `count` instruments: the F above which size is at most each of `SIZES`, and then the F
    above which the best power is at least each of `POWERS`.
    """
    from scipy import stats

    rho = min(abs(rho), _MOST_CORRELATED)

    def size(total: Array) -> Array:  # the models fit equally well
        return _rejection(count, rho, total * (1 - rho) / 2, total * (1 + rho) / 2)

    def power(total: Array) -> Array:  # one of them fits exactly
        either = (_rejection(count, r, total, 0 * total) for r in (rho, -rho))
        return np.asarray(np.maximum(*either))

    totals = [*_crossings(size, SIZES), *_crossings(power, POWERS)]
    scale = (1 - rho**2) / (2 * count)
    return [0.0 if x is None else float(scale * stats.ncx2.ppf(0.95, 2 * count, x)) for x in totals]
