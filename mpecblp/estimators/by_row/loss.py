"""A criterion as a function of the errors, and the errors as functions of the markets' outcomes.

A loss is given v, which is ξ, then ω if there is a supply side, then the parameters; and the
moments m. Its derivatives are in u = (v, m).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.problem import Problem


class LossAt(ABC):
    """A loss at one u. Its `value` is NaN where it has none."""

    value: float

    @cached_property
    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def times(self, changes: Array) -> Array:
        """The Hessian times some columns of changes in u."""


class Loss(ABC):
    has_determinant = False  # whether Σ log det ∂s/∂δ is added to it

    @abstractmethod
    def at(self, v: Array, m: Array) -> LossAt: ...


class Errors:
    """v is linear in the outcomes and the parameters."""

    def __init__(self, problem: Problem) -> None:
        self._equations, self._rows = problem.equations, len(problem.shares)
        self._count = len(problem.design.labels)
        self.size = len(self._equations) * self._rows + self._count

    def of(self, outcomes: Sequence[Array], params: Array) -> Array:
        pairs = zip(self._equations, outcomes, strict=False)
        return np.concatenate([*(each.errors(y, params) for each, y in pairs), params])

    def slopes(self, outcome_slopes: Array) -> Array:
        """∂v/∂parameters, given the outcomes' as equations × rows × parameters."""
        found = np.vstack([*self._absorbed(outcome_slopes), np.eye(self._count)])
        for each, rows in zip(self._equations, self._split(found), strict=True):
            rows[:, each.parameters] -= each.x
        return found

    def pulled(self, columns: Array) -> list[Array]:
        """Some gradients in v, as those in each equation's outcome."""
        return self._absorbed(self._split(columns))

    def _split(self, columns: Array) -> list[Array]:
        return [columns[e * self._rows : (e + 1) * self._rows] for e in range(len(self._equations))]

    def _absorbed(self, blocks: Sequence[Array] | Array) -> list[Array]:
        found = []
        for each, block in zip(self._equations, blocks, strict=True):
            if each.absorb.effects:
                block, used = block.copy(), block.any(axis=0)
                block[:, used] = each.absorb(block[:, used])
            found.append(block)
        return found
