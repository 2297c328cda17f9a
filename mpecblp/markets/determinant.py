"""log det A, where A = ∂s/∂δ, with its derivatives in matrix form for any choice model.

With B = A⁻¹,

    d log det A = tr(B dA)            d² log det A = tr(B d²A) − tr(B dA B dA).

At a fixed B, tr(BA) is the integral of one cell, so the chain rule of `cells.py` gives the first
two traces. Under logit its slope in P_ji is w_i (B_jj − 2 (BP)_ji).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.graphs.cells import ONE, Cell, Written, add, gradients
from mpecblp.graphs.graph import Values, node
from mpecblp.graphs.matrix import Matrix, total
from mpecblp.markets.form import Form
from mpecblp.markets.product_form import ProductForm
from mpecblp.markets.shard import summed


class TraceForm(ProductForm):
    """Its second derivatives are those of tr(BA), in place of a Lagrangian's."""

    @cached_property
    def _gradients(self) -> dict[Cell, Cell]:
        slopes, inverse = self.substitution, Written(self.shape, self.input("inverse", "JJ").T)
        assert slopes.diagonal is not None
        parts = [left * inverse.within(pool)(right) for (right, pool), left in slopes.terms.items()]
        trace = add([Cell(self.input("inverse_diagonal", "J1")) * slopes.diagonal, *parts])
        found = zip(self._leaves, gradients(trace, self._leaves), strict=True)
        return {leaf: gradient for leaf, gradient in found if gradient is not None}

    @node
    def outside_share(self) -> Matrix:
        return self._outside_share

    @node
    def by_delta(self) -> Matrix:
        return self.integral(self._gradients[self.utility])

    @node
    def by_theta(self) -> Matrix:
        """At fixed δ, P × 1."""
        parts = (
            own.summed(self._gradients[leaf].value.spread(*self.shape))
            for leaf, own in self._loadings.items()
        )
        return (total(parts) * self.tastes.v) @ self.w.T

    @node
    def between(self) -> Matrix:
        """The rows for θ of the Hessian, times (dδ/dθ, 1)."""
        return self._in_theta(1)

    @node
    def jacobian_change(self, q: int) -> Matrix:
        """dA/dθ_q, along the tangent."""
        slopes, w, change = self.substitution, self.w, self._sweeps[1].along
        assert slopes.diagonal is not None
        parts = []
        for (right, pool), left in slopes.terms.items():
            sides = [(change(left, q), right.value), (left.value, change(right, q))]
            block = total(
                (a * w).spread(*self.shape) @ b.spread(*self.shape).T for a, b in sides if a and b
            )
            parts.append(block if pool.mask is None else block * pool.mask)
        diagonal = change(slopes.diagonal, q) or ONE.value * 0.0
        return total(parts).plus_diagonal(diagonal.spread(*self.shape) @ w.T)


class Determinant:
    """Summed over one batch of markets. Derivatives are in unscaled θ.

    `inverse` is that of the share equations' Jacobian C = (diag(1/s) + 1/s₀)·A, which unlike A is
    well conditioned however small the shares are.
    """

    def __init__(self, form: Form, values: Values, inverse: Array) -> None:
        self._form = trace = TraceForm.of(form.economy, form.kernels)
        self._values = values = dict(values)
        shares, outside = trace.run(values, trace.shares(), trace.outside_share())
        mass = outside + shares.sum(axis=1, keepdims=True)
        logs = np.log(shares).sum() + np.log(outside / mass).sum()
        self.value = float(logs - np.linalg.slogdet(inverse)[1].sum())
        self._inverse = inverse / shares.mT + inverse.sum(axis=2, keepdims=True) / outside

    def _run(self, inverse: Array, *nodes: Matrix) -> list[Array]:
        diagonal = np.einsum("tii->ti", inverse)[..., None].copy()
        given = {"inverse": inverse, "inverse_diagonal": diagonal}
        return self._form.run(self._values | given, *nodes)

    @cached_property
    def by_delta(self) -> Array:
        """T × J × 1."""
        return self._slopes[0]

    @cached_property
    def _slopes(self) -> list[Array]:
        return self._run(self._inverse, self._form.by_delta(), self._form.by_theta())

    @property
    def gradient(self) -> Array:
        """Along the tangent that `values` holds."""
        tangent, (by_delta, by_theta) = self._values["tangent0"], self._slopes
        return (summed(tangent, by_delta) + by_theta.sum(axis=0))[:, 0]

    @cached_property
    def _bends(self) -> tuple[Array, Array, Sequence[Array]]:
        form, tangent = self._form, self._values["tangent0"]
        nodes = map(form.jacobian_change, range(tangent.shape[2]))
        side, rest, *changes = self._run(self._inverse, form.bend_along(0), form.between(), *nodes)
        return side, summed(tangent, side) + rest.sum(axis=0), [self._inverse @ x for x in changes]

    @property
    def hessian(self) -> Array:
        """Z′HZ, with Z = (dδ/dθ, 1) and H the Hessian in δ and θ."""
        _, fixed, moved = self._bends
        flat = np.array([x.ravel() for x in moved])
        found = fixed - np.array([flat @ x.mT.ravel() for x in moved])
        return (found + found.T) / 2

    @property
    def side(self) -> Array:
        """The rows of HZ for δ, T × J × P."""
        fixed, _, moved = self._bends
        through = [self._run(x @ self._inverse, self._form.by_delta())[0] for x in moved]
        return fixed - np.concatenate(through, axis=2)
