"""Tests and intervals for the variances of tastes that hold at and near zero (Ketz 2019).

The estimate of a variance v cannot fall below zero, so it is not normal near there. One
Gauss–Newton step from it, in v and without the bound, is normal wherever v lies. The interval
inverts the likelihood-ratio test of that one normal number's mean, given that it is not negative
(Feldman and Cousins 1998). It is never empty, and away from zero it is Wald's.
"""

import numpy as np
import pandas as pd

from mpecblp.data.design import Design
from mpecblp.errors import InputError, listed
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.inference.covariance import influence
from mpecblp.inference.estimate import Estimate
from mpecblp.inference.hypotheses import variance_of
from mpecblp.inference.tastes import taste_entry, taste_products


def _pvalue(mean: float, x: float) -> float:
    """Of a positive mean, given one draw from N(mean, 1)."""
    from scipy.special import ndtr

    ratio = (x - mean) ** 2 - min(x, 0.0) ** 2
    below = -np.sqrt(ratio) if ratio <= mean**2 else -(mean**2 + ratio) / (2 * mean)
    return float(ndtr(below) + ndtr(-np.sqrt(ratio)))


def bounded_interval(x: float, level: float) -> tuple[float, float]:
    """For the mean of N(mean, 1), which is not negative."""
    from scipy.optimize import brentq

    def excess(mean: float) -> float:
        return _pvalue(mean, x) - (1 - level)

    inside = max(x, 1e-12)
    if not excess(inside) > 0:  # a level below one half
        return 0.0, 0.0
    lower = 0.0 if excess(1e-12) > 0 else brentq(excess, 1e-12, inside)
    return float(lower), float(brentq(excess, inside, inside + 40))


def taste_variances(
    design: Design, estimate: Estimate, zero: ZeroColumns, level: float
) -> pd.DataFrame:
    from scipy.special import ndtr

    bound = [design.labels.index(label) for label in estimate.diagnostics.at_bound or ()]
    sigmas = [k for column in design.sigma_columns for k in column if k not in zero.positions]
    if pressed := [design.labels[k] for k in bound if k in sigmas]:
        raise InputError(f"{listed(pressed)} is at a bound other than zero. Fit again without it.")
    step = -influence(estimate.jacobian, estimate.weight, estimate.directions) @ estimate.moments
    rows, step = {}, step * bool(zero.columns or bound)  # an interior estimate has none to take
    for label, pairs in taste_products(design).items():
        value, slope = taste_entry(pairs, estimate.params, zero)
        if not label.startswith("var[") or not (slope @ estimate.directions).any():
            continue
        free = value + slope[slope != 0] @ step[slope != 0]
        error = float(np.sqrt(variance_of(slope[None], estimate.cov).item()))
        ends = error * np.array(
            bounded_interval(free / error, level) if error > 0 else [np.nan] * 2
        )
        rows[label] = [value, free, error, ndtr(-free / error), *ends, *np.sqrt(ends)]
    if not rows:
        raise InputError("This fit has no variance of tastes that is free to vary.")
    columns = ["estimate", "unbounded", "std_error", "pvalue", "lower", "upper"]
    columns += ["sigma_lower", "sigma_upper"]
    return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)
