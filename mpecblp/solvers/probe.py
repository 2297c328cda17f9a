"""A small program that one Newton step solves, to test an IPOPT's hook before it is trusted."""

from functools import cached_property
from typing import Self

import numpy as np

from mpecblp.arrays import Array
from mpecblp.solvers.program import Iterate, Pattern, Program, Steer, lower_triangle, packed

# x = (y, fixed, a, b, c). The rows define y, are unbounded, and are an equality.
_ROWS = np.array([[2.0, 1, -2, 0, 0], [3, 0, 0, 1, 0], [1, 0, 0, 1, 1]])
_CONSTANTS, _HESSIAN = np.array([-2.0, 5, -4]), np.diag([0.0, 0, 1, 1, 1])
_Z = np.vstack([-_ROWS[0, 1:] / _ROWS[0, 0], np.eye(4)])


class _Eliminated:
    jacobian, hessian = _ROWS[1:] @ _Z, _HESSIAN[1:, 1:]
    tangent = np.arange(2), _Z[:1, :2]

    def multipliers(self, border: Array) -> Array:
        return np.append(-border @ _ROWS[1:, 0] / _ROWS[0, 0], border)

    def curvature(self, weight: float, border: Array, steer: Steer | None = None) -> Self:
        return self

    def restoring(self, errors: Array) -> tuple[Array, Array, Array]:
        change = errors / _ROWS[0, 0]
        return change, np.zeros(4), _ROWS[1:, 0] * change


class _At(Iterate):
    def __init__(self, x: Array) -> None:
        self.x, self.elimination = x, _Eliminated()

    objective = cached_property(lambda self: float(self.x @ self.gradient / 2))
    gradient = cached_property(lambda self: _HESSIAN @ self.x)
    constraints = cached_property(lambda self: _ROWS @ self.x + _CONSTANTS)
    jacobian = cached_property(lambda _: _ROWS.ravel())

    def hessian(self, weight: float, multipliers: Array, steer: Steer | None = None) -> Array:
        return weight * packed(_HESSIAN)


class Probe(Program):
    eliminated, solution = 1, np.array([2.0, 0, 1, 1, 1])
    upper, ceiling = np.array([np.inf, 0, np.inf, np.inf, np.inf]), np.array([0, np.inf, 0])
    lower, floor = -upper, -ceiling
    jacobian_pattern = Pattern([(np.arange(3)[:, None], np.arange(5))])
    hessian_pattern = Pattern([lower_triangle(np.arange(5))])

    def at(self, x: Array) -> _At:
        return _At(x)

    def parameters(self, x: Array) -> Array:
        return x[1:]
