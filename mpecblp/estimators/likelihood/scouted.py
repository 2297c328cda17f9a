"""A likelihood under starts="auto": NFXP scouts find the best maximum, and the method ends it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.likelihood.search import Likelihood, Maximum, Reduced, maximise
from mpecblp.estimators.scouting import scout
from mpecblp.estimators.twins import Mirror
from mpecblp.estimators.verification import Optimum
from mpecblp.runtime import Progress
from mpecblp.spec.methods import MPEC, NFXP


@dataclass(frozen=True)
class Outing:
    """Where the scouts go, and for how many single searches' work.

    `settle` gives the parameters with those that have a closed form refitted, or None.
    """

    scattered: Iterator[Array]
    searches: float
    mirror: Mirror
    settle: Callable[[Array], Array | None] = lambda params: params


class _Terrain:
    def __init__(
        self, likelihood: Likelihood, start: Array, outing: Outing, progress: Progress
    ) -> None:
        self._likelihood, self._start, self._settle = likelihood, start, outing.settle
        program, free = likelihood.program, likelihood.free
        self.free = free - program.states
        self.bounds = outing.mirror.bounded(program.lower[free], program.upper[free])
        self.metric: Array = np.eye(len(free))
        self.mirror, self.show = outing.mirror, progress.show
        self.evaluations, self._work = 0, 0.0

    def params(self, x: Array) -> Array:
        params = self._start.copy()
        params[self.free] = x
        return params

    def _counted(self, point: Reduced | None, work: float) -> Reduced | None:
        self.evaluations, self._work = self.evaluations + 1, self._work + work
        return point if point is not None and np.isfinite(point.hessian).all() else None

    def at(self, x: Array) -> Reduced | None:
        params = self._settle(self.params(x))
        return self._counted(None if params is None else self._likelihood.at(params), 1.5)

    def moved(self, x: Array, near: Reduced) -> Reduced | None:
        return self._counted(near.moved(x), 1.0)

    def is_minimum(self, point: Reduced) -> bool:
        return point.verdict(0.0).converged

    def is_credible(self, point: Reduced) -> bool:
        return True

    def estimate(self, point: Reduced) -> Array:
        return self.params(point.x)

    def work(self) -> float:
        return self._work


def maximise_scouted(
    likelihood: Likelihood, start: Array, outing: Outing, method: MPEC | NFXP, progress: Progress
) -> tuple[Maximum, list[Optimum]]:
    """The best maximum, and all that were found, in the likelihood's own parameters."""
    began, terrain = time.perf_counter(), _Terrain(likelihood, start, outing, progress)
    if (first := likelihood.at(start)) is None:
        return maximise(likelihood, start, method, progress), []
    scattered = (params[terrain.free] for params in outing.scattered)
    survey = scout(terrain, first, [], scattered, outing.searches)
    counts = survey.counts | {"scout_inversions": terrain.evaluations}
    counts["scout_seconds"] = time.perf_counter() - began
    if not survey.minima:
        maximum = maximise(likelihood, start, method, progress)
    else:
        best = survey.minima[0]
        maximum = maximise(likelihood, terrain.params(best.approach), method, progress)
        notes = maximum.diagnostics
        limited = notes["faults"] and (isinstance(method, NFXP) or notes.get("exhausted"))
        if not limited and (notes["faults"] or not best.is_at(maximum.point.x, terrain.metric)):
            maximum = maximise(likelihood, best.params, method, progress)
            maximum.diagnostics["iterations"] += notes["iterations"]
    maximum.diagnostics.update(counts, seconds=time.perf_counter() - began)
    return maximum, [minimum.listed() for minimum in survey.minima]
