"""A column of Σ and its negative are one model. These turn the negative ones round."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.design import Design
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.inference.estimate import Estimate
from mpecblp.search.optimum import Minimum
from mpecblp.search.space import Space

_ZERO = 1e-6  # in units of utility


def column_signs(design: Design, space: Space, params: Array, only_zeros: bool = False) -> Array:
    """By column of Σ: −1 if its σ is negative and the bounds allow its negative, otherwise 1."""
    signs = np.ones(design.dimensions)
    for k, column in enumerate(design.sigma_columns):
        turned = -params[column]
        allowed = (space.lower[column] <= turned) & (turned <= space.upper[column])
        is_zero = np.abs(turned * space.scale[column]).max() < _ZERO
        if params[column[0]] < 0 and allowed.all() and (is_zero or not only_zeros):
            signs[k] = -1.0
    return signs


def by_parameter(design: Design, signs: Array, count: int) -> Array:
    """The sign of each of `count` parameters, of which the first are the design's."""
    found = np.ones(count)
    for column, sign in zip(design.sigma_columns, signs, strict=True):
        found[column] = sign
    return found


def mirrored_estimate(design: Design, estimate: Estimate, signs: Array) -> Estimate:
    factors = by_parameter(design, signs, len(estimate.params))
    params = estimate.params * factors + 0.0  # which makes 0 of −0
    for column in design.sigma_columns:
        if column[0] in estimate.zero_sigmas:  # its derivatives are in Σ Σ′, which has no signs
            factors[column] = 1.0
    return replace(
        estimate,
        params=params,
        cov=estimate.cov * np.outer(factors, factors),
        jacobian=estimate.jacobian * factors,
        directions=estimate.directions * factors[:, None],
    )


def mirrored_minima(design: Design, minima: Sequence[Minimum], signs: Array) -> list[Minimum]:
    def mirrored(minimum: Minimum) -> Minimum:
        factors = by_parameter(design, signs, len(minimum.params))
        return Minimum(minimum.value, minimum.params * factors, minimum.starts)

    return [mirrored(minimum) for minimum in minima]


def with_positive_optima(design: Design, space: Space, notes: Diagnostics) -> Diagnostics:
    """The other optima with no negative σ either."""

    def positive(params: list[float]) -> list[float]:
        signs = column_signs(design, space, np.array(params))
        return (params * by_parameter(design, signs, len(params)) + 0.0).tolist()

    optima = notes.optima and [each | {"params": positive(each["params"])} for each in notes.optima]
    rivals = notes.rivals and [each | {"params": positive(each["params"])} for each in notes.rivals]
    return replace(notes, optima=optima, rivals=rivals)
