"""The function F that turns one block's sums into its moments, with its derivatives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import casadi as ca

from mpecblp.arrays import Array


class Curve(Protocol):
    def first(self, g: Array) -> tuple[Array, Array]:
        """m and ∂m/∂g."""

    def second(self, g: Array, pull: Array) -> Array:
        """The Hessian of pull′·m."""


class Traced:
    """A function of a CasADi vector of `size` sums, which CasADi differentiates."""

    def __init__(self, function: Callable[[Any], Any], size: int) -> None:
        self._function, self._size = function, size

    @cached_property
    def _compiled(self) -> tuple[Any, Any]:
        m = self._function(g := ca.MX.sym("g", self._size))
        pull = ca.MX.sym("pull", m.numel())
        second = ca.Function("second", [g, pull], [ca.hessian(ca.dot(pull, m), g)[0]])
        return ca.Function("first", [g], [m, ca.jacobian(m, g)]), second

    def first(self, g: Array) -> tuple[Array, Array]:
        m, slopes = self._compiled[0](g)
        return m.full().ravel(), slopes.full()

    def second(self, g: Array, pull: Array) -> Array:
        hessian: Array = self._compiled[1](g, pull).full()
        return hessian
