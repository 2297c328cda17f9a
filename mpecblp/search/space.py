"""The parameters' bounds, the scale on which searches measure them, and their symmetries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices, Mask

_ALIKE = 0.4  # how far twins may lie apart: in utility, plus this part of their own size


@dataclass(frozen=True)
class Space:
    """A change d in the parameters moves utilities by about √(u′ · metric · u), u = scale∘d.

    A change in γ moves costs by that part of the price. At its wall, a model breaks down.
    """

    lower: Array
    upper: Array
    walls: Array
    scale: Array
    metric: Array

    @property
    def free(self) -> Mask:
        return self.lower < self.upper

    def clip(self, params: Array) -> Array:
        return np.clip(params, self.lower, self.upper)

    def ceiling(self, params: Array) -> Array:
        """How high each scaled parameter may go in one step: half way to its wall."""
        return np.where(params < self.walls, (self.walls + params) / 2 * self.scale, np.inf)

    def at_bound(self, params: Array) -> Mask:
        gap = np.minimum(params - self.lower, self.upper - params) * self.scale
        return self.free & (gap < 1e-7)


@dataclass(frozen=True)
class Mirror:
    """Negating a column of Σ leaves the distribution of tastes as it was.

    It changes the objective only as far as the nodes are not symmetric, so every optimum has twins
    that are the same model. `columns` are the positions in x of each column whose sign is free.
    """

    columns: tuple[Indices, ...] = ()

    @staticmethod
    def of(sigmas: Sequence[Indices], space: Space, searched: Mask) -> Mirror:
        position = np.cumsum(searched) - 1
        negatable = (space.lower <= -space.upper) & (space.upper >= 0)
        columns = (c[searched[c]] for c in sigmas if negatable[c].all())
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
