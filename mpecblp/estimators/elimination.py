"""The derivatives of the GMM program once each market's unknowns are eliminated.

What remains is the border: the variables (parameters, g, means) and the rows (sums, restrictions).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.estimators.layout import Layout
from mpecblp.estimators.markets_at import Bend, Linearised, MarketsAt
from mpecblp.estimators.weighted import Weighted
from mpecblp.solvers.program import Curvature, LocalModel, Steer


@dataclass(frozen=True)
class _Curvature:
    """The last two are sparse, and None without restrictions: their Z′H and Jacobian, in y."""

    hessian: Array
    layout: Layout
    linear: Linearised
    side: Array
    restricted_side: Any
    restricted_rows: Any

    def restoring(self, errors: Array) -> tuple[Array, Array, Array]:
        change, rows = self.linear.restored(errors)
        gradient = np.zeros(len(self.hessian))
        gradient[self.layout.system.theta] = change @ self.side
        if self.restricted_rows is not None:
            gradient += self.restricted_side @ change
            rows = np.append(rows, self.restricted_rows @ change)
        return -change, -gradient, -rows

    @cached_property
    def tangent(self) -> tuple[Indices, Array]:
        return self.layout.system.theta, self.linear.tangent / self.layout.markets.scale


class Eliminated:
    """An `Elimination`. It shares the markets' factors with the safeguard."""

    def __init__(self, layout: Layout, weighted: Weighted, markets: MarketsAt, x: Array) -> None:
        self._layout, self._weighted, self._markets, self._x = layout, weighted, markets, x
        self._states, self._linear = layout.markets.size, markets.linearised
        self._restricted = layout.restrictions.matrix(x) if layout.restrictions.items else None

    @cached_property
    def _z(self) -> Any:
        from scipy import sparse

        n, theta, size = self._states, self._layout.system.theta, len(self._x) - self._states
        values = np.append(self._linear.tangent / self._layout.markets.scale, np.ones(size))
        columns = np.append(np.tile(theta, n), np.arange(size))
        starts = np.append(np.arange(n) * len(theta), n * len(theta) + np.arange(size + 1))
        return sparse.csr_array((values, columns, starts), (len(self._x), size))

    @cached_property
    def jacobian(self) -> Array:
        layout, count = self._layout, len(self._layout.params)
        sums = -np.eye(len(layout.g), len(self._x) - self._states, count)
        sums[:, :count] = -layout.system.linear / layout.space.scale
        sums[:, layout.system.theta] += self._linear.slope
        if self._restricted is None:
            return sums
        return np.vstack([sums, (self._restricted @ self._z).toarray()])

    def multipliers(self, border: Array) -> Array:
        pull, prices = np.split(border, [len(self._layout.g)])
        gradient = self._by_states
        if self._restricted is not None:
            gradient = gradient + (prices @ self._restricted)[: self._states]
        return np.append(self._linear.multipliers(pull, gradient), border)

    @property
    def _by_states(self) -> Array:
        """The objective's gradient."""
        return np.zeros(self._states)

    def _model(self, curvature: Array, drift: Array) -> LocalModel:
        layout, linear, params = self._layout, self._linear, self._layout.parameters(self._x)
        g = self._markets.values[1] + linear.restored_sums - layout.system.linear @ params
        return self._weighted.local_model(params, g, linear.slope, curvature, drift)

    @cached_property
    def outlook(self) -> LocalModel:
        size = len(self._layout.system.theta)
        return self._model(np.zeros((size, size)), np.zeros(size))

    def damping(self, bend: Bend, steer: Steer | None) -> Array:
        """What `steer` adds to the θθ corner, once it has seen the reduced model."""
        found, chosen = (
            np.zeros(bend.along.shape),
            self._weighted.searched[self._layout.system.theta],
        )
        if steer is not None and chosen.any():
            model = self._model(bend.along, self._linear.restoring @ bend.side)
            found[np.ix_(chosen, chosen)] = steer(model)
        return found

    def curvature(self, weight: float, border: Array, steer: Steer | None = None) -> Curvature:
        layout, multipliers = self._layout, self.multipliers(border)
        bend = self._markets.hessian(multipliers, whole=False, along=True)[1]
        found, theta, g = (
            self._of_constraints(multipliers, bend),
            layout.system.theta,
            layout.g - self._states,
        )
        found.hessian[np.ix_(theta, theta)] += weight * self.damping(bend, steer)
        found.hessian[np.ix_(g, g)] += weight * self._weighted.hessian(self._x[layout.g])
        return found

    def _of_constraints(self, multipliers: Array, bend: Bend) -> _Curvature:
        layout, n, theta = self._layout, self._states, self._layout.system.theta
        hessian = np.zeros((len(self._x) - n,) * 2)
        hessian[np.ix_(theta, theta)] = bend.along
        if self._restricted is None:
            return _Curvature(hessian, layout, self._linear, bend.side, None, None)
        side = self._z.T @ layout.restrictions.hessian_matrix(self._x, multipliers)
        hessian += (side @ self._z).toarray()
        in_y = side[:, :n], self._restricted[:, :n]
        return _Curvature(hessian, layout, self._linear, bend.side, *in_y)
