"""Optima that differ by the signs of σ.

Negating a column of Σ leaves the distribution of tastes as it was. It changes the objective only
as far as the nodes are not symmetric, so every optimum has mirror images that are the same model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.data.design import Design
from mpecblp.estimators.space import Space

_ALIKE = 0.4  # how far twins may lie apart: in utility, plus this part of their own size


def sigma_columns(design: Design) -> list[Indices]:
    """The parameters in each column of Σ, the diagonal's first."""
    return [
        np.array([loading.parameter for loading in design.loadings if loading.draw == k])
        for k in range(design.dimensions)
    ]


@dataclass(frozen=True)
class Mirror:
    """`columns` are the positions in x of each column of Σ whose sign is free."""

    columns: tuple[Indices, ...] = ()

    @staticmethod
    def of(design: Design, space: Space, searched: Mask) -> Mirror:
        position = np.cumsum(searched) - 1
        negatable = (space.lower <= -space.upper) & (space.upper >= 0)
        columns = (c[searched[c]] for c in sigma_columns(design) if negatable[c].all())
        return Mirror(tuple(position[column] for column in columns if len(column)))

    def bounded(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The bounds, with a limit on a σ extended to its negative, which would escape it."""
        lower, diagonal = lower.copy(), [column[0] for column in self.columns]
        lower[diagonal] = np.where(upper[diagonal] > 0, -upper[diagonal], lower[diagonal])
        return lower, upper

    def like(self, x: Array, model: Array) -> Array:
        """The image of x that has the signs of `model`, where that has any."""
        image = x.copy()
        for column in self.columns:
            k = column[0]
            if abs(x[k]) > 1e-6 and (x[k] < 0) != (model[k] < -1e-6):
                image[column] *= -1
        return image

    def alike(self, x: Array, y: Array, metric: Array) -> bool:
        """Whether two points are near enough, but for signs, to be one optimum."""
        gap, sigmas = self.like(x, y) - y, np.concatenate([np.arange(0), *self.columns])
        return bool(np.sqrt(gap @ metric @ gap) < _ALIKE * (1 + np.linalg.norm(y[sigmas])))
