"""The covariance Σ Σ′ and the means of the random coefficients, by the delta method."""

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.design import Design
from mpecblp.data.markets import Markets
from mpecblp.economics.tastes import LOGNORMAL_SIGN
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.inference.hypotheses import variance_of


def taste_products(design: Design) -> dict[str, list[tuple[int, int]]]:
    """For each entry of Σ Σ′ that is not zero by assumption, the pairs of parameters in its sum."""
    position = {
        (x.direction, x.draw): x.parameter
        for x in design.loadings
        if 0 <= x.draw < design.dimensions
    }
    names = [direction.term.label for direction in design.directions]
    return {
        f"var[{names[j]}]" if j == k else f"cov[{names[j]},{names[k]}]": [
            (position[j, c], position[k, c])
            for c in range(k + 1)
            if (j, c) in position and (k, c) in position
        ]
        for j, k in position
    }


def taste_entry(
    pairs: list[tuple[int, int]], params: Array, zero: ZeroColumns
) -> tuple[float, Array]:
    """One entry of Σ Σ′ and its gradient."""
    slope = np.zeros(len(params))
    for a, b in pairs:
        if b in zero.scales:
            slope[a] += 1 / zero.scales[b]
        elif a not in zero.positions:
            slope[a] += params[b]
            slope[b] += params[a]
    return float(sum(params[a] * params[b] for a, b in pairs)), slope


def taste_covariance(
    design: Design, params: Array, cov: Array, zero: ZeroColumns
) -> tuple[pd.Series, Array]:
    """Those entries, and their covariance."""
    products = taste_products(design)
    return _with_errors({k: taste_entry(v, params, zero) for k, v in products.items()}, cov)


def in_logs(design: Design) -> list[str]:
    """The labels of the parameters, and entries of Σ Σ′, that describe a lognormal's logarithm."""
    loadings = (x for x in design.loadings if design.directions[x.direction].kind in LOGNORMAL_SIGN)
    logged = [loading.parameter for loading in loadings]
    entries = [name for name, pairs in taste_products(design).items() if set(pairs[0]) & {*logged}]
    return [design.labels[k] for k in logged] + entries


def logit_normal(design: Design) -> list[str]:
    """The terms that have such a coefficient."""
    return [each.term.label for each in design.directions if each.kind == "logit-normal"]


def lognormal_means(
    markets: Markets, params: Array, zero: ZeroColumns
) -> dict[str, tuple[float, Array]]:
    """Each lognormal coefficient's mean over all agents, and its gradient.

    The mean is exact in the normal part of the taste, and so does not depend on the nodes.
    """
    design, population, found = markets.design, markets.population, {}
    for k, direction in enumerate(design.directions):
        if direction.kind not in LOGNORMAL_SIGN:
            continue
        name = direction.term.label
        own = [x for x in design.loadings if x.direction == k]
        observed = [x for x in own if not 0 <= x.draw < design.dimensions]
        positions = [x.parameter for x in observed]
        draws = population.draws[:, [x.draw for x in observed]]
        variance, slope = taste_entry(taste_products(design).get(f"var[{name}]", []), params, zero)
        parts = population.weights * np.exp(draws @ params[positions] + variance / 2)
        parts *= LOGNORMAL_SIGN[direction.kind] / population.weights.sum()
        slope *= parts.sum() / 2
        slope[positions] = parts @ draws
        found[f"mean[{name}]"] = float(parts.sum()), slope
    return found


def taste_means(
    markets: Markets, params: Array, cov: Array, zero: ZeroColumns
) -> tuple[pd.Series, Array]:
    """The means of the lognormal coefficients, and their covariance."""
    return _with_errors(lognormal_means(markets, params, zero), cov)


def _with_errors(found: dict[str, tuple[float, Array]], cov: Array) -> tuple[pd.Series, Array]:
    slopes = np.array([slope for _, slope in found.values()]).reshape(len(found), len(cov))
    values = pd.Series([value for value, _ in found.values()], list(found), dtype=float)
    return values, variance_of(slopes, cov)
