"""The covariance Σ Σ′ of the random coefficients, by the delta method."""

import itertools

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.design import Design


def taste_covariance(design: Design, params: Array, cov: Array) -> tuple[pd.Series, Array]:
    """The entries of Σ Σ′ that are not zero by assumption, and their covariance."""
    position = {
        (x.direction, x.draw): x.parameter
        for x in design.loadings
        if 0 <= x.draw < design.dimensions
    }
    names = [direction.term.label for direction in design.directions]
    values, slopes = {}, []
    for j, k in position:
        slope = np.zeros(len(params))
        for column, (a, b) in itertools.product(range(k + 1), [(j, k), (k, j)]):
            if (a, column) in position and (b, column) in position:
                slope[position[a, column]] += params[position[b, column]]
        label = f"var[{names[j]}]" if j == k else f"cov[{names[j]},{names[k]}]"
        values[label] = slope @ params / 2  # each entry is a quadratic form
        slopes.append(slope)
    used = list(position.values())
    jacobian = np.array(slopes).reshape(len(values), len(params))[:, used]
    return pd.Series(values, dtype=float), jacobian @ cov[np.ix_(used, used)] @ jacobian.T
