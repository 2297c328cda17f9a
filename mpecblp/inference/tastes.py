"""The covariance Σ Σ′ of the random coefficients, by the delta method."""

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.design import Design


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


def taste_covariance(design: Design, params: Array, cov: Array) -> tuple[pd.Series, Array]:
    """Those entries, and their covariance."""
    products = taste_products(design)
    jacobian = np.zeros((len(products), len(params)))
    for slope, pairs in zip(jacobian, products.values(), strict=True):
        for a, b in pairs:
            slope[a] += params[b]
            slope[b] += params[a]
    used = jacobian.any(axis=0)
    values = pd.Series(
        jacobian @ params / 2, list(products), dtype=float
    )  # each is a quadratic form
    return values, jacobian[:, used] @ cov[np.ix_(used, used)] @ jacobian[:, used].T
