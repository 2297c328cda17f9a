"""Continuously updated GMM (Hansen, Heaton and Yaron 1996): m′S⁻¹m, with S taken where m is."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.dependence import grouping
from mpecblp.data.problem import Problem
from mpecblp.economics.scores import Picker, ScoreForm, Support
from mpecblp.estimators.by_row.loss import Loss, LossAt
from mpecblp.estimators.by_row.spreads import Spread, spread_of
from mpecblp.solvers.linalg import whitening


class Scoring:
    """The scores of all scored blocks as a function of v. `rows` are their moments."""

    def __init__(self, problem: Problem) -> None:
        blocks = problem.moments.blocks
        pick = Picker(len(problem.shares), len(problem.equations), len(problem.design.labels))
        self.forms: list[ScoreForm] = [each.score_form(pick) for each in blocks if each.scored]
        self.z = [form.z for form in self.forms]
        self.supports = [form.support or Support.whole(pick.rows) for form in self.forms]
        self.rows = np.flatnonzero(
            np.repeat([each.scored for each in blocks], [len(each.labels) for each in blocks])
        )

    def values(self, v: Array) -> Array:
        return np.array([form.values(v[:, None]) for form in self.forms])

    def pushed(self, v: Array, changes: Array) -> Array:
        return np.array([form.pushed(v[:, None], changes) for form in self.forms])

    def embedded(self, cov: Array, count: int) -> Array:
        found = np.zeros((count, count))
        found[np.ix_(self.rows, self.rows)] = cov
        return found


class Continuous(Loss):
    """S = `factor`·C(e, e) + `held`, of which the last is for surveys and simulation error."""

    def __init__(self, scoring: Scoring, spread: Spread, held: Array, factor: float = 1.0) -> None:
        self.scoring, self.spread, self.held, self.factor = scoring, spread, held, factor

    @staticmethod
    def matching(problem: Problem, cov: Array, v: Array, kind: str, center: bool) -> Continuous:
        """The one whose S at v is `cov`."""
        scoring, sizes = Scoring(problem), np.sqrt(np.diag(cov))
        spread = spread_of(scoring.forms, grouping(problem, kind), center)
        held = cov - scoring.embedded(spread.matrix(scoring.values(v)), len(cov))
        return Continuous(scoring, spread, held * (np.abs(held) > 1e-8 * np.outer(sizes, sizes)))

    def at(self, v: Array, m: Array) -> ContinuousAt:
        return ContinuousAt(self, v, m)


class ContinuousAt(LossAt):
    """`root`′·`root` is S⁻¹."""

    def __init__(self, loss: Continuous, v: Array, m: Array) -> None:
        self._loss, self._scoring, self._spread = loss, loss.scoring, loss.spread
        self._v, self.m, self.scores = v, m, loss.scoring.values(v)
        cov = loss.factor * self._scoring.embedded(loss.spread.matrix(self.scores), len(m))
        root = whitening(cov + loss.held)
        self.root = np.full(cov.shape, np.nan) if root is None else root
        self._price = self.root.T @ (self.root @ m[:, None])  # λ = S⁻¹m
        self._own = self._price[self._scoring.rows]
        self.value = float(m @ self._price[:, 0])

    @property
    def weight(self) -> Array:
        return self.root.T @ self.root

    @cached_property
    def _by_scores(self) -> Array:
        return -2 * self._loss.factor * self._spread.pull(self._own, self.scores, self._own)

    def _pulled(self, weights: Array) -> Array:
        pairs = zip(self._scoring.forms, weights, strict=True)
        return np.sum([form.pulled(self._v[:, None], own) for form, own in pairs], axis=0)

    @cached_property
    def gradient(self) -> Array:
        return np.vstack([self._pulled(self._by_scores), 2 * self._price])[:, 0]

    def score_changes(self, changes: Array) -> Array:
        """Those that go with columns of changes in u."""
        return self._scoring.pushed(self._v, changes[: len(self._v)])

    def purged(self, changes: Array) -> Array:
        """Kleibergen's Jacobian: the changes in m, less the part of them that m predicts."""
        return self._purged(changes, self.score_changes(changes))

    def _purged(self, changes: Array, moved: Array) -> Array:
        found = changes[len(self._v) :].copy()
        across = self._spread.times(moved, self.scores, self._own)
        found[self._scoring.rows] -= self._loss.factor * across
        return found

    def times(self, changes: Array) -> Array:
        spread, factor, e, own = self._spread, self._loss.factor, self.scores, self._own
        moved, rows = self.score_changes(changes), self._scoring.rows
        gap = self._purged(changes, moved)
        gap[rows] -= factor * spread.times(e, moved, own)
        price = self.root.T @ (self.root @ gap)
        pull = spread.pull(price[rows], e, own) + spread.pull(own, e, price[rows])
        found = self._pulled(-2 * factor * (pull + spread.pull(own, moved, own)))
        for form, weights in zip(self._scoring.forms, self._by_scores, strict=True):
            found += form.bent(weights, changes[: len(self._v)])
        return np.vstack([found, 2 * price])
