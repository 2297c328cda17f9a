"""What the searches need of whatever they minimise: GMM under a weight, or a likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.runtime import Progress
from mpecblp.search.space import Mirror, Space
from mpecblp.solvers.program import Program
from mpecblp.solvers.trust_region import FIRST_RADIUS
from mpecblp.spec.methods import NFXP

TIGHT = NFXP()


@dataclass(frozen=True)
class Caution:
    """A criterion's settings for the searches."""

    radius: float = FIRST_RADIUS  # of the safeguard's first trust region
    astray: float = 8.0  # an `error` beyond which the linearised equations say nothing
    patience: int = 12  # iterations without a better point
    polish: bool = False  # whether values are too large to show the last gain of a Newton step


class Point(ABC):
    """Parameters at which the model's equations are solved. Derivatives are in x."""

    criterion: Criterion[Self]
    params: Array
    value: float
    error: float  # the largest residual of the equations

    @cached_property
    def x(self) -> Array:
        x = self.criterion.x(self.params)
        for bound in self.criterion.bounds:  # undo the rounding of the scale
            x = np.where(np.abs(x - bound) <= 1e-14 * np.abs(x), bound, x)
        return x

    @property
    def ceiling(self) -> Array:
        return self.criterion.space.ceiling(self.params)[self.criterion.searched]

    @cached_property
    @abstractmethod
    def gradient(self) -> Array: ...

    @cached_property
    @abstractmethod
    def hessian(self) -> Array: ...

    @cached_property
    def rough_hessian(self) -> Array:
        """A cheaper one, if there is one."""
        return self.hessian


P = TypeVar("P", bound=Point)


class Criterion(ABC, Generic[P]):
    """A function of x, the scaled parameters that are `searched`, through a model's equations.

    `sigmas` are the columns of Σ, whose signs do not matter.
    """

    caution: ClassVar[Caution] = Caution()

    def __init__(
        self, space: Space, searched: Mask, sigmas: Sequence[Indices], progress: Progress
    ) -> None:
        self.space, self.searched, self.progress = space, searched, progress
        self.scale, self.metric = space.scale[searched], space.metric[np.ix_(searched, searched)]
        self.bounds = self.x(space.lower), self.x(space.upper)
        self.mirror = Mirror.of(sigmas, space, searched)

    def x(self, params: Array) -> Array:
        return params[self.searched] * self.scale

    def placed(self, x: Array, params: Array) -> Array:
        """`params` with those that are searched moved to x."""
        params = params.copy()
        params[self.searched] = x / self.scale
        return self.space.clip(params)

    def moved(self, x: Array, near: P, inner: NFXP = TIGHT) -> P | None:
        return self.at(self.placed(x, near.params), near, inner)

    @abstractmethod
    def at(self, params: Array, near: P | None = None, inner: NFXP = TIGHT) -> P | None:
        """Solve the equations, as NFXP does. None where that fails."""

    @abstractmethod
    def program(self) -> Program:
        """The same problem with the equations as constraints, for MPEC."""

    @abstractmethod
    def lifted(self, point: P) -> tuple[Array, Array]:
        """The program's variables at a point, and the multipliers to start with."""

    @abstractmethod
    def restored(self, variables: Array) -> P | None:
        """The point at the parameters among the program's variables, solved from the others."""

    @abstractmethod
    def spent(self) -> tuple[int, float]:
        """How often the equations have been solved, and the work in units of about one of those."""

    def error(self, params: Array, residual: float) -> float:
        """A residual of the equations, on the scale where the linearisation holds up to one."""
        return residual

    def drawn_in(self, start: P, inner: NFXP = TIGHT) -> tuple[P, float]:
        """A safer start, and the factor by which its random tastes were shrunk."""
        return start, 1.0

    def scattered(self, params: Array) -> P | None:
        """The point for a start that is far from any other."""
        return self.at(params)

    def is_credible(self, point: P) -> bool:
        """False where minima are artefacts. Only the first scout may go there."""
        return True

    def described(self, value: float) -> str:
        return f"objective {value:.8g}"
