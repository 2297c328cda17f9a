"""A sparse nonlinear program, as every solver takes it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpecblp.arrays import Array, Indices


class Pattern:
    """The positions of a sparse matrix's entries, gathered block by block. Repeats are summed."""

    def __init__(self) -> None:
        self._blocks: list[tuple[Any, Any]] = []
        self.size = 0

    def add(self, rows: Any, columns: Any) -> slice:
        """Add the entries that `rows` and `columns` broadcast to; return their values' place."""
        rows, columns = np.broadcast_arrays(rows, columns)
        self._blocks.append((rows, columns))
        self.size += rows.size
        return slice(self.size - rows.size, self.size)

    def indices(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        found, start = np.empty((2, self.size), dtype=np.int32), 0
        for block in self._blocks:
            for target, source in zip(found[:, start : start + block[0].size], block, strict=True):
                target.reshape(source.shape)[...] = source
            start += block[0].size
        return found[0], found[1]

    def matrix(self, values: Array, shape: tuple[int, int]) -> Any:
        from scipy import sparse

        return sparse.csr_array((values, self.indices()), shape)

    def between(self, values: Array, directions: Array) -> Array:
        """directions′ · H · directions, where the pattern is the lower triangle of H."""
        half = self.matrix(values, (len(directions),) * 2)
        lower = directions.T @ (half @ directions)
        return np.asarray(lower + lower.T - directions.T @ (half.diagonal()[:, None] * directions))


@dataclass(frozen=True)
class LocalModel:
    """The objective to second order in some scaled parameters, were an iterate made feasible."""

    params: Array
    moving: Indices
    value: float
    gradient: Array
    hessian: Array


Steer = Callable[[LocalModel], float]
"""Returns the multiple of the parameters' metric to add to the Hessian."""


class Iterate(ABC):
    """A program's functions at one x. They share their work, in whatever order they are asked."""

    @cached_property
    @abstractmethod
    def objective(self) -> float: ...

    @cached_property
    @abstractmethod
    def gradient(self) -> Array: ...

    @cached_property
    @abstractmethod
    def constraints(self) -> Array: ...

    @cached_property
    @abstractmethod
    def jacobian(self) -> Array: ...

    @abstractmethod
    def hessian(self, weight: float, multipliers: Array, steer: Steer | None = None) -> Array:
        """The entries of the Hessian of weight·f + multipliers′c."""


class Program(ABC):
    """Minimise f(x) subject to `lower` ≤ x ≤ `upper` and `floor` ≤ c(x) ≤ `ceiling`."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    jacobian_pattern: Pattern
    hessian_pattern: Pattern  # the lower triangle

    @abstractmethod
    def at(self, x: Array) -> Iterate: ...

    @abstractmethod
    def parameters(self, x: Array) -> Array: ...

    def residual(self, constraints: Array) -> float:
        """The largest error of the model's own equations."""
        return float(np.abs(constraints).max(initial=0))

    def units(self, x: Array) -> tuple[Array, Array]:
        """The natural size of each variable and of each constraint, near x."""
        return np.ones(len(x)), np.ones(len(self.floor))
