"""Wald's test of a σ whose variance lies near zero.

Shares depend on σ through v = σ², so it is v̂ that is normal. The z of σ = 0 is twice that of
v = 0, and a 5% test by it rejects a true σ of zero in 16% of samples.
"""

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.inference.estimate import Estimate

_SQUARE_DOMINATES = 4.0  # σ in units of utility, over the mean of its nodes


def squared_sigmas(problem: Problem, estimate: Estimate) -> list[int]:
    """The positions of the estimated σ that move shares through their squares alone.

    That leaves out a σ with entries of Σ below it, and one that is small beside the asymmetry of
    its draws. Both have a slope at zero.
    """
    design = problem.design
    population = problem.markets.population
    loadings = {loading.parameter: loading for loading in design.loadings}
    found = []
    for column in design.sigma_columns:
        k = int(column[0])
        if k in estimate.zero_sigmas or not estimate.cov[k, k] > 0:
            continue
        if estimate.params[column[1:]].any():
            continue
        direction = design.directions[loadings[k].direction]
        size = abs(estimate.params[k])
        if direction.kind == "normal":
            size *= np.sqrt((direction.term.values(problem.table) ** 2).mean())
        if size > _SQUARE_DOMINATES * population.asymmetry(loadings[k].draw):
            found.append(k)
    return found


def in_variances(
    values: Array, slopes: Array, slopes_at_zero: Array, sigmas: list[int], estimate: Estimate
) -> Array:
    """The values of a hypothesis, with each σ = c restated as σ² = c² where c² is near zero.

    Near is within one standard error of the variance, and below its estimate. Since
    σ̂² − c² = 2σ̂·(σ̂ − c)·(σ̂ + c)/2σ̂, the slopes stay and the value shrinks by the last factor.
    """
    values = values.copy()
    for row, slope in enumerate(slopes):
        named = np.flatnonzero(slope)
        is_linear = np.array_equal(slope, slopes_at_zero[row])
        if len(named) != 1 or named[0] not in sigmas or not is_linear:
            continue
        k = named[0]
        sigma = estimate.params[k]
        null = sigma - values[row] / slope[k]
        variance_error = 2 * abs(sigma) * np.sqrt(estimate.cov[k, k])
        if null**2 < min(variance_error, sigma**2):
            values[row] = slope[k] * (sigma**2 - null**2) / (2 * sigma)
    return values


def overstated(problem: Problem, estimate: Estimate) -> dict[str, float]:
    """By label, the p-value of a zero variance, where that σ's z rejects at 5% and it does not."""
    from scipy.special import ndtr

    found = {}
    for k in squared_sigmas(problem, estimate):
        z = abs(estimate.params[k]) / np.sqrt(estimate.cov[k, k])
        pvalue = float(ndtr(-z / 2))
        if 2 * ndtr(-z) < 0.05 < pvalue:
            found[problem.design.labels[k]] = pvalue
    return found
