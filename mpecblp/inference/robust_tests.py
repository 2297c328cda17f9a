"""Tests of one point that keep their size however weak the instruments are.

With r = S^(−½)·m and J Kleibergen's Jacobian, which is independent of m:

    S    |r|², Stock and Wright's form of Anderson and Rubin's test
    K    the part of |r|² along J
    CLR  [S − ρ + √((S + ρ)² − 4(S − K)ρ)] / 2, given the strength ρ of J (Kleibergen 2005)

The other parameters are estimated under the hypothesis, by continuous updating. Their columns of J
are projected out of r. That changes nothing at an interior minimum, and undoes a bound like σ² ≥ 0.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.by_row.continuous import Continuous, ContinuousAt
from mpecblp.estimators.by_row.criterion import RowPoint
from mpecblp.estimators.objective import GMMPoint
from mpecblp.solvers.linalg import null_space

TESTS = {"clr": "CLR", "k": "Kleibergen's K", "s": "Stock and Wright's S"}
_NODES = 200


@functools.cache
def _legendre() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(_NODES)


def clr_pvalue(statistic: float, strength: float, moments: int) -> float:
    """P(CLR > statistic) for one tested value, where K is χ²(1) and S − K is χ²(moments − 1)."""
    from scipy.special import chdtrc

    if moments == 1 or statistic <= 0 or np.isinf(strength):
        return float(chdtrc(1, max(statistic, 0.0)))
    # CLR is below c where K/c + (S − K)/(c + ρ) < 1. Let √K be √c·sin(angle).
    nodes, weights = _legendre()
    angle, root = np.pi / 4 * (nodes + 1), np.sqrt(statistic)
    beyond = chdtrc(moments - 1, (statistic + strength) * np.cos(angle) ** 2)
    density = (
        np.sqrt(2 / np.pi) * np.exp(-statistic * np.sin(angle) ** 2 / 2) * root * np.cos(angle)
    )
    return float(chdtrc(1, statistic) + np.pi / 4 * weights @ (beyond * density))


def _beyond(columns: Array) -> Array:
    """An orthonormal basis, in rows, of what some columns do not span."""
    left, values, _ = np.linalg.svd(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
    return np.asarray(left[:, (values > 1e-10).sum() :].T)


@dataclass(frozen=True)
class Tested:
    """`directions` are those that the fit leaves open, and `slopes` the hypothesis's rows.

    Where the search has not `settled`, a linear step promises too much, and S is what was reached.
    """

    point: GMMPoint
    settled: bool
    zero: ZeroColumns
    directions: Array
    slopes: Array

    @property
    def _row(self) -> RowPoint:
        assert isinstance(self.point, RowPoint)
        return self.point

    @property
    def _loss(self) -> ContinuousAt:
        assert isinstance(self._row.loss, ContinuousAt)
        return self._row.loss

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array, Array]:
        """What is left of the whitening, of r and of J, and the changes in u that go with J."""
        point, along = self._row, self.slopes @ self.directions
        changes = self.zero.in_variances(point.changes_beside, point.changes, point.params)
        others = null_space(along / np.linalg.norm(along, axis=1, keepdims=True))
        changes, own = changes @ self.directions, null_space(others.T)
        own = own * np.where(along[:1] @ own < 0, -1, 1)
        jacobian = self._loss.root @ self._loss.purged(changes)
        own = own - others @ np.linalg.lstsq(jacobian @ others, jacobian @ own)[0]
        rest = _beyond(jacobian @ others)
        root = rest @ self._loss.root
        return root, root @ self._loss.m, rest @ jacobian @ own, changes @ own

    @property
    def moments(self) -> int:
        return len(self._parts[1])

    @property
    def tested(self) -> int:
        return int(self._parts[2].shape[1])

    @property
    def s(self) -> float:
        return float(self._parts[1] @ self._parts[1]) if self.settled else self.point.value

    @property
    def k(self) -> float:
        _, residual, jacobian, _ = self._parts
        left = _beyond(jacobian) @ residual
        return max(float(residual @ residual - left @ left), 0.0)

    @property
    def score(self) -> float:
        """√K, with the sign of the slope of S in one tested value."""
        return float(np.copysign(np.sqrt(self.k), self._parts[1] @ self._parts[2][:, 0]))

    @cached_property
    def strength(self) -> float:
        """The squared length of J in its own standard errors. Infinite if it has no noise."""
        (root, _, jacobian, changes), at, loss = self._parts, self._loss, self._row.criterion.loss
        assert isinstance(loss, Continuous)
        moved, identity = at.score_changes(changes), np.eye(len(loss.scoring.rows))
        own, across = (
            loss.factor * loss.scoring.embedded(matrix, len(at.m))
            for matrix in (loss.spread.matrix(moved), loss.spread.times(moved, at.scores, identity))
        )
        noise = root @ (own - across @ at.weight @ across.T) @ root.T
        values, vectors = np.linalg.eigh(noise)
        with np.errstate(all="ignore"):
            parts = (jacobian[:, 0] @ vectors) ** 2 / np.maximum(values, 1e-12 * values[-1]).clip(0)
        return float(np.nan_to_num(parts, posinf=np.inf).sum())

    @property
    def clr(self) -> float:
        s, k, strength = self.s, self.k, self.strength
        if np.isinf(strength):
            return k
        root = np.sqrt((s - strength) ** 2 + 4 * k * strength)
        return float(
            (s - strength + root) / 2 if s >= strength else 2 * k * strength / (root + strength - s)
        )

    def result(self, test: str) -> tuple[float, int, float]:
        """The statistic, its degrees of freedom and its p-value."""
        from scipy.special import chdtrc

        if test == "clr":
            return self.clr, 1, clr_pvalue(self.clr, self.strength, self.moments)
        statistic, df = (self.k, self.tested) if test == "k" else (self.s, self.moments)
        return statistic, df, float(chdtrc(df, statistic))
