"""One GMM step under starts="auto": NFXP scouts find the best minimum, and the method ends it."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError
from mpecblp.estimators.estimator import Estimator
from mpecblp.estimators.objective import Point
from mpecblp.estimators.scouting import Minimum, affordable, scout
from mpecblp.estimators.starts import drawn_in, well_spread
from mpecblp.estimators.twins import Mirror
from mpecblp.estimators.verification import Optimum, Result, verify
from mpecblp.spec.methods import MPEC

_RESTRICTED_FROM = 3  # the unrestricted minima from which restrictions are tightened
_LATER_BUDGET = 0.4  # the least part of the first step's budget that a later step has


@dataclass
class Origin:
    """Where the first step began, and the work of its first descent.

    A later step starts all but at a minimum, which says little of how far or how long to look.
    """

    params: Array
    work: float = 0.0


class _Terrain:
    def __init__(self, start: Point) -> None:
        self.objective, self._params = start.objective, start.params
        self.metric = self.objective.metric
        design = self.objective.system.problem.design
        self.mirror = Mirror.of(design, self.objective.space, self.objective.searched)
        self.bounds = self.mirror.bounded(*self.objective.bounds)

    def x(self, params: Array) -> Array:
        return params[self.objective.searched] * self.objective.scale

    def params(self, x: Array) -> Array:
        params = self._params.copy()
        params[self.objective.searched] = x / self.objective.scale
        return self.objective.space.clip(params)

    def at(self, x: Array) -> Point | None:
        return self.objective.at(self.params(x))

    def moved(self, x: Array, near: Point) -> Point | None:
        return self.objective.moved(x, near)

    def is_minimum(self, point: Point) -> bool:
        return verify(point, 0.0).converged

    def is_credible(self, point: Point) -> bool:
        """A markup turns negative only through a pole, and between poles lie countless minima."""
        system = self.objective.system
        if (supply := system.problem.design.supply) is None:
            return True
        prices = system.problem.table.numbers(system.problem.design.require_price("Supply"))
        costs = system.outcomes(point.solution, point.params)[1]
        with np.errstate(all="ignore"):
            return not (costs > (np.log(prices) if supply.costs == "log" else prices)).any()

    def estimate(self, point: Point) -> Array:
        return point.params

    def work(self) -> float:
        return self.objective.system.work

    def show(self, text: str) -> None:
        self.objective.system.runtime.progress.show(text)


def search_scouted(
    estimator: Estimator,
    start: Point,
    origin: Origin,
    known: Sequence[Array],
    seed: list[int] | None,
    again: bool,
) -> tuple[Result, list[Optimum]]:
    """The best minimum, and all that were found. Without a `seed` no new start is tried.

    `known` are the minima of an earlier step. If the model is being fitted `again` under new
    instruments, a root of the moments near the start is the one wanted.
    """
    system, terrain = estimator.system, _Terrain(start)
    began, inversions = time.perf_counter(), system.inversions
    first, factor = drawn_in(start)
    spread = well_spread(system, estimator.space, origin.params, seed) if seed else ()
    survey = scout(
        terrain,
        first,
        [terrain.x(params) for params in known],
        map(terrain.x, spread),
        affordable(system.problem.markets),
        1e-12 if again else -np.inf,
        _LATER_BUDGET * origin.work,
    )
    origin.work = origin.work or survey.unit
    report = survey.counts | {"scout_inversions": system.inversions - inversions}
    report |= {"scout_seconds": time.perf_counter() - began, "start_scaled_by": factor}
    if not survey.minima:
        result, optima = estimator.search(start), list[Optimum]()
    elif estimator.restrictions is not None:
        result, optima = _restricted(estimator, terrain, survey.minima[:_RESTRICTED_FROM])
    else:
        optima = [minimum.listed() for minimum in survey.minima]
        result = _finished(estimator, terrain, survey.minima[0], start)
        optima[0] = replace(optima[0], objective=result.value, params=result.params)
    return replace(result, report=result.report | report), optima


def _finished(estimator: Estimator, terrain: _Terrain, best: Minimum, start: Point) -> Result:
    """The method's own search from shortly before the minimum; if it strays, from the minimum."""
    result = estimator.search(terrain.at(best.approach) or start)
    if result.verdict.converged and best.is_at(terrain.x(result.params), terrain.metric):
        return result
    stopped = not isinstance(estimator.method, MPEC) or result.report.get("exhausted")
    if (not result.verdict.converged and stopped) or (there := terrain.at(best.x)) is None:
        return result  # at the limits that the user gave
    again = estimator.search(there)
    iterations = result.report["iterations"] + again.report["iterations"]
    return replace(
        again, report=again.report | {"iterations": iterations}, trace=result.trace + again.trace
    )


def _restricted(
    estimator: Estimator, terrain: _Terrain, minima: Sequence[Minimum]
) -> tuple[Result, list[Optimum]]:
    results, refusal = [], None
    for minimum in minima:
        try:
            start = estimator.first_point(minimum.params, terrain.objective.weight)
            results.append(estimator.search(start))
        except InputError as error:  # the restrictions cannot be reached from there
            refusal = refusal or error
    if refusal is not None and not results:
        raise refusal
    distinct: list[Result] = []
    for result in results:
        x = terrain.x(result.params)
        if not any(
            other.verdict.converged
            and terrain.mirror.alike(x, terrain.x(other.params), terrain.metric)
            and other.value < result.value * 1.01 + 1e-7
            for other in distinct
        ):
            distinct.append(result)
    distinct.sort(key=lambda result: (not result.verdict.converged, result.value))
    return distinct[0], [Optimum(r.value, 1, r.params) for r in distinct if r.verdict.converged]
