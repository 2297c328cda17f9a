"""A sparse nonlinear program, as every solver takes it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mpecblp.arrays import Array, Indices

Entries = tuple[Any, Any]
"""Rows and columns, which broadcast to the positions of a block's entries."""


def lower_triangle(variables: Indices) -> Entries:
    """Of the Hessian in these variables, in the order of `packed`."""
    i, j = (variables[..., side] for side in np.tril_indices(variables.shape[-1]))
    return np.maximum(i, j), np.minimum(i, j)


def packed(symmetric: Array) -> Array:
    return symmetric[..., np.tri(symmetric.shape[-1], dtype=bool)]


def joined(blocks: Iterable[Array]) -> Array:
    """The blocks' entries, end to end."""
    return np.concatenate([np.zeros(0), *blocks], axis=None)


class Pattern:
    """The positions of a sparse matrix's entries, block by block. Repeats are summed."""

    def __init__(self, blocks: Iterable[Entries]) -> None:
        self._blocks = [np.broadcast_arrays(*block) for block in blocks]
        self.size = sum(rows.size for rows, _ in self._blocks)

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


Steer = Callable[[LocalModel], Array]
"""Returns what to add to the Hessian, in the parameters that are moving."""


class Curvature(Protocol):
    """With Z as in `Elimination`, and H the Hessian of the Lagrangian."""

    @property
    def hessian(self) -> Array:
        """Z′HZ."""

    def restoring(self, errors: Array) -> tuple[Array, Array, Array]:
        """The u that changes the equations by `errors`; Z′Hu; and the other rows' change."""

    @property
    def tangent(self) -> tuple[Indices, Array]:
        """The variables of the border that move the states, and those columns of Z's top."""


class Elimination(Protocol):
    """An iterate's derivatives in the border: all variables and rows but the `eliminated`.

    Z is the change in x for each variable of the border, when the states follow it so that their
    linearised equations stay as they are.
    """

    @property
    def jacobian(self) -> Array:
        """The border rows' Jacobian times Z."""

    def multipliers(self, border: Array) -> Array:
        """All of them, of which the equations' make the Lagrangian stationary in the states."""

    def curvature(self, weight: float, border: Array, steer: Steer | None = None) -> Curvature:
        """At those multipliers."""


class Iterate(ABC):
    """A program's functions at one x. They share their work, in whatever order they are asked."""

    x: Array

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

    @cached_property
    def restored_objective(self) -> float:
        """The objective, were the `eliminated` states to solve their linearised equations."""
        return self.objective

    @cached_property
    def reduced_gradient(self) -> Array:
        """Zero in those states, and Z′·gradient in the border."""
        return self.gradient

    @cached_property
    def outlook(self) -> LocalModel | None:
        """What first derivatives alone foresee, where they cost little."""
        return None

    @cached_property
    def elimination(self) -> Elimination:
        """Only of a program that has `eliminated` states."""
        raise NotImplementedError


class Program(ABC):
    """Minimise f(x) subject to `lower` ≤ x ≤ `upper` and `floor` ≤ c(x) ≤ `ceiling`."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    # So many leading variables are unbounded states. As many leading equations determine them,
    # and the scaled parameters come next.
    eliminated = 0

    @cached_property
    @abstractmethod
    def jacobian_pattern(self) -> Pattern: ...

    @cached_property
    @abstractmethod
    def hessian_pattern(self) -> Pattern:
        """Of the lower triangle."""

    @abstractmethod
    def at(self, x: Array) -> Iterate: ...

    @abstractmethod
    def parameters(self, x: Array) -> Array: ...

    def residual(self, constraints: Array) -> float:
        """The largest error of the model's own equations."""
        return float(np.abs(constraints).max(initial=0))

    def later_residual(self, constraints: Array) -> float:
        """That of the equations which determine further states, given those of `residual`."""
        return 0.0

    def units(self, x: Array) -> tuple[Array, Array]:
        """The natural size of each variable and of each constraint, near x."""
        return np.ones(len(x)), np.ones(len(self.floor))
