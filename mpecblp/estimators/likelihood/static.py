"""Static maximum likelihood, with the price equation and the errors' covariance concentrated out.

Given ξ they are a regression of the endogenous variables Y on z and ξ. With M_a the residual maker
of a, what remains of minus the log likelihood is

    N/2 · [log ξ′ξ − log ξ′M_z ξ + log ξ′M_(z,Y) ξ] + Σ_t log det ∂s_t/∂δ_t + a constant.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError
from mpecblp.estimators.by_row.criterion import RowObjective, RowPoint
from mpecblp.estimators.by_row.loss import Loss, LossAt
from mpecblp.estimators.layout import Setup
from mpecblp.estimators.likelihood.errors_model import LinearPart
from mpecblp.estimators.objective import GMMPoint
from mpecblp.estimators.starts import solvable, taste_parameters
from mpecblp.estimators.weighting import two_stage_weight
from mpecblp.search.criterion import Caution
from mpecblp.solvers.linalg import whitening

_FAR = 4.0  # in units of utility
_EXACT = 1e-12  # the part of a variance that is left where an equation fits exactly
FITS_EXACTLY = (
    "An equation fits exactly, so the likelihood has no maximum. Is the price among its own "
    "instruments?"
)


class Concentrated(Loss):
    """`terms` has each logarithm's sign, and the orthonormal columns that its M takes out."""

    has_determinant = True

    def __init__(self, linear: LinearPart) -> None:
        (rows, count), size = linear.endogenous.shape, linear.z.shape[1]
        columns = np.hstack([linear.z, linear.endogenous])
        basis, factor = np.linalg.qr(columns)
        left = np.diag(factor)[size:] ** 2
        if len(left) < count or (left <= _EXACT * (linear.endogenous**2).sum(axis=0)).any():
            raise InputError(FITS_EXACTLY)
        self.terms = [(1.0, basis[:, :0]), (-1.0, basis[:, :size]), (1.0, basis)][
            : 3 if count else 1
        ]
        each = (count + 1) * (1 + np.log(2 * np.pi / rows)) + np.log(left).sum()
        self.rows, self.constant = rows, rows / 2 * float(each)

    def at(self, v: Array, m: Array) -> _ConcentratedAt:
        return _ConcentratedAt(self, v[: self.rows], len(v) + len(m))


class _ConcentratedAt(LossAt):
    def __init__(self, loss: Concentrated, xi: Array, size: int) -> None:
        self._rows, self._size = loss.rows, size
        left = [(sign, basis, xi - basis @ (xi @ basis)) for sign, basis in loss.terms]
        self._terms = [(sign * loss.rows, basis, e, e @ e) for sign, basis, e in left]
        self.value = loss.constant + sum(n / 2 * np.log(q) for n, _, _, q in self._terms)
        self.least_variance = self._terms[-1][3] / loss.rows

    @cached_property
    def gradient(self) -> Array:
        found = np.zeros(self._size)
        found[: self._rows] = sum(n / q * e for n, _, e, q in self._terms)
        return found

    def times(self, changes: Array) -> Array:
        found, d = np.zeros(changes.shape), changes[: self._rows]
        for n, basis, e, q in self._terms:
            found[: self._rows] += n / q * (d - basis @ (basis.T @ d) - np.outer(2 / q * e, e @ d))
        return found


class StaticLikelihood(RowObjective):
    caution = Caution(polish=True)

    def __init__(self, setup: Setup, linear: LinearPart) -> None:
        super().__init__(setup, two_stage_weight(setup.system.problem), Concentrated(linear))
        self.linear = linear

    def described(self, value: float) -> str:
        return f"log likelihood {-value:.8g}"

    def first(self, start: Array) -> tuple[GMMPoint, float]:
        """The point for a start, shrunk while it is far out and that helps; and the factor."""
        design, space, start = self.design, self.space, start.copy()
        tastes, domain, factor = taste_parameters(design), design.choice.domain, 1.0
        start[design.rho] = start[design.rho].clip(domain.lower, 0.99 * domain.wall)
        point = solvable(self.system, space, start, self.scattered)
        assert isinstance(point, RowPoint)
        assert isinstance(point.loss, _ConcentratedAt)
        if not point.loss.least_variance > _EXACT:
            raise InputError(FITS_EXACTLY)
        while np.abs(point.params * space.scale)[tastes].max(initial=0) > _FAR:
            params = point.params.copy()
            params[tastes] /= 4
            nearer = self.scattered(space.clip(params))
            if nearer is None or not nearer.value < point.value:
                break
            point, factor = nearer, factor / 4
        return point, factor

    def _information_root(self, point: RowPoint) -> Array | None:
        """R with R′R the inverse of the information, for the searched parameters.

        Beyond a bound the likelihood need not be concave. A parameter there is then taken as known.
        """
        inside = ~self.space.at_bound(point.params)[self.searched]
        for kept in (np.ones_like(inside), inside):
            if not kept.any():
                return np.zeros((0, len(kept)))
            if (root := whitening(point.hessian[np.ix_(kept, kept)])) is not None:
                return root @ np.eye(len(kept))[kept] / self.scale
        return None

    def completed(self, point: GMMPoint) -> tuple[Array, Array]:
        """All parameters, and the inverse of their observed information."""
        assert isinstance(point, RowPoint)
        rows, searched = len(self.linear.x), self.searched
        delta = self.system.outcomes(point.solution, point.params)[0]
        xi = self.system.problem.equations[0].errors(delta, point.params)
        values, slopes, own = _regression(self.linear, xi, point.changes[:rows, searched])
        values = np.append(point.params, values)
        root = self._information_root(point) if searched.any() else np.eye(0)
        if root is None:
            return values, np.full((len(values),) * 2, np.nan)
        half = np.vstack([np.eye(len(searched))[:, searched], slopes]) @ root.T
        cov = half @ half.T
        cov[len(searched) :, len(searched) :] += own
        return values, cov


def _regression(linear: LinearPart, xi: Array, moves: Array) -> tuple[Array, Array, Array]:
    """The first stage and Ω at their best; their slopes as ξ moves; their covariance given ξ.

    Y = z·first stage + ξ·a′ + u, so that Ω = [[Var u + a·a′·Var ξ, ·], [a′·Var ξ, Var ξ]].
    """
    (rows, count), lengths = linear.endogenous.shape, np.linalg.norm(linear.z, axis=0)
    regressors = np.column_stack([linear.z / lengths, xi])
    basis, factor = np.linalg.qr(regressors)
    root = np.linalg.pinv(factor, 1e-15)  # the coefficients' covariance is Var u ⊗ root·root′
    b = root @ (basis.T @ linear.endogenous)
    u, a, variance = linear.endogenous - regressors @ b, np.append(b[-1], 1.0), xi @ xi / rows
    spread = u.T @ u / rows

    def listed(db: Array, d_spread: Array, d_variance: float) -> Array:
        """The change in the labelled values."""
        cross = variance * np.outer(np.append(db[-1], 0.0), a)
        change = np.pad(d_spread, (0, 1)) + d_variance * np.outer(a, a) + cross + cross.T
        return linear.listed(db[:-1] / lengths[:, None], change)

    slopes = []
    for d in moves.T:
        db = root @ (np.outer(root[-1], d @ u) - np.outer(basis.T @ d, b[-1]))
        half = -np.outer(d @ u, b[-1]) / rows
        slopes.append(listed(db, half + half.T, 2 * xi @ d / rows))
    lower = np.linalg.cholesky(spread)
    shocks = [listed(0 * b, 0 * spread, variance * np.sqrt(2 / rows))]  # independent, of size one
    shocks += [listed(np.outer(x, y), 0 * spread, 0.0) for x in root.T for y in lower.T]
    for i, j in zip(*np.tril_indices(count), strict=True):
        half = np.outer(lower[:, i], lower[:, j]) / np.sqrt(rows * (1 + (i == j)))
        shocks.append(listed(0 * b, half + half.T, 0.0))
    omega = np.pad(spread, (0, 1)) + variance * np.outer(a, a)
    values = linear.listed(b[:-1] / lengths[:, None], omega)
    return values, np.reshape(slopes, (-1, len(values))).T, np.transpose(shocks) @ shocks
