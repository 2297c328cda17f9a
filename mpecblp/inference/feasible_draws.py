"""Draws of the parameters, moved to the nearest point that meets a fit's restrictions."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.search.space import Space

_MET = 1e-9  # the violation that is let pass, in standard errors
_STEPS = 24
_NEW_SLOPES = 4  # steps between evaluations of the Jacobian
_DIFFERENCE = 1e-6  # in units of utility


def _excess_function(restrictions: Restrictions) -> ca.Function:
    """g(parameters, quantities by row), whose entries are at most zero where restrictions hold."""
    items = restrictions.items
    above = [item.value - item.ceiling for item in items if np.isfinite(item.ceiling)]
    below = [item.floor - item.value for item in items if np.isfinite(item.floor)]
    excess = ca.vertcat(*above, *below)
    for symbol, definition in reversed(restrictions.means):
        excess = ca.substitute(excess, symbol, definition)
    return ca.Function("excess", restrictions.symbols[: 1 + len(restrictions.quantities)], [excess])


def _least_distance(slopes: Array, room: Array) -> Array:
    """The shortest u with slopes·u ≤ room (Lawson and Hanson, 1974, chapter 23)."""
    from scipy.optimize import nnls

    stacked = -np.vstack([slopes.T, room])
    target = np.append(np.zeros(slopes.shape[1]), 1.0)
    try:
        residual = stacked @ nnls(stacked, target, maxiter=10 * len(room) + 100)[0] - target
    except RuntimeError:
        return np.full(slopes.shape[1], np.nan)
    if not residual[-1] < -1e-14:
        return np.full(slopes.shape[1], np.nan)
    return -residual[:-1] / residual[-1]


class Feasible:
    """Projects a draw on the restrictions and bounds, in the metric of the covariance.

    That is what the restricted estimator does to an unrestricted estimate, to first order.
    `quantities` gives, at some parameters, those by row that the restrictions name.
    """

    def __init__(
        self,
        restrictions: Restrictions,
        quantities: Callable[[Array], Sequence[Array]],
        centre: Array,
        cov: Array,
        space: Space,
    ) -> None:
        self._function = _excess_function(restrictions)
        self._quantities = quantities
        self._space = space
        free = np.flatnonzero(space.free)
        scale = space.scale[free]
        variances, axes = np.linalg.eigh(cov[np.ix_(free, free)] * np.outer(scale, scale))
        # A restriction that binds leaves a direction no variance, yet if it is curved, only a move
        # in that direction leads back to it.
        varies = variances > 1e-13 * variances.max(initial=0.0)
        variances[~varies] = np.median(variances[varies]) if varies.any() else 1.0
        self._root = np.zeros((len(centre), len(free)))  # a square root of that covariance
        self._root[free] = axes * np.sqrt(variances) / scale[:, None]
        self._slopes = self._jacobian(centre)

    def _excess(self, params: Array) -> Array:
        """Of the restrictions, and then of the finite bounds."""
        space = self._space
        values = self._function(params, *self._quantities(params)).full().ravel()
        beyond = np.concatenate(
            [(params - space.upper)[space.free], (space.lower - params)[space.free]]
        )
        return np.concatenate([values, beyond[np.isfinite(beyond)]])

    def _jacobian(self, params: Array) -> Array:
        base = self._excess(params)
        slopes = np.zeros((len(base), len(params)))
        for k in np.flatnonzero(self._space.free):
            step = np.zeros(len(params))
            step[k] = _DIFFERENCE / self._space.scale[k]
            slopes[:, k] = (self._excess(params + step) - base) / step[k]
        return slopes

    def nearest(self, draw: Array) -> Array:
        """By linearising again and again. Raises `ConvergenceError` if no such point is found."""
        params = self._space.clip(draw)
        slopes = self._slopes
        for count in range(1, _STEPS + 1):
            excess = self._excess(params)
            if count % _NEW_SLOPES == 0:
                slopes = self._jacobian(params)
            along = slopes @ self._root
            if not (np.isfinite(excess).all() and np.isfinite(along).all()):
                break
            errors = np.linalg.norm(along, axis=1)
            errors[errors == 0] = 1.0
            if (excess / errors <= _MET).all():
                return params
            room = (slopes @ (params - draw) - excess) / errors + _MET / 10
            move = _least_distance(along / errors[:, None], room)
            if not np.isfinite(move).all():
                break
            params = self._space.clip(draw + self._root @ move)
        raise ConvergenceError("No parameters near this draw meet the restrictions.")
