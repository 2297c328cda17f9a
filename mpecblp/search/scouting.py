"""Look for a criterion's best local minimum, within a budget of work.

The first scout descends from the start that a single search would use, and its work sets the
budget. Well-spread starts are then tried once each, and followed down in order of promise. A
descent stops as soon as it heads for a minimum that is already known.

Work is counted and not timed, so the outcome depends on neither the machine nor its threads.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from mpecblp.arrays import Array
from mpecblp.search.criterion import P
from mpecblp.search.optimum import Minimum, Work
from mpecblp.search.verification import verify
from mpecblp.solvers import trust_region

SEARCHES = 5.0  # the scouts' budget, in first descents
_LARGE = 5e6  # products × agents, beyond which the budget shrinks
_FIRST_BATCH, _BATCH = 6, 1  # starts tried before the first scattered descent, and each later one
_WAITING = 5  # starts whose solutions are kept for a descent
_ENOUGH = 16  # descents for each minimum found, after which no other is to be expected
_HOPELESS = 5.0  # times the best value, above which a scout must keep gaining fast
_OVERRUN = 1.5  # more first descents, for a scout that is already below the best minimum
_LONGEST = 200  # iterations of one descent
_TOLERANCE = 1e-8
_SAME_PLACE = 0.02  # in units of utility
_HEADING = 0.25  # the part of its distance to a minimum that a step may leave and still join it
_HANDOVER = 1e-4  # the relative gain that is left to the method that finishes


@dataclass(frozen=True)
class Outing:
    """Where the scouts start besides the first point, and for how many first descents' work."""

    scattered: Iterable[Array]
    searches: float
    known: Sequence[Array] = ()  # tried before the scattered ones
    enough: float = -np.inf  # a first minimum below this ends the search
    least: float = 0.0  # what the first descent counts as, if it takes less


@dataclass(frozen=True)
class Findings:
    minima: list[Minimum]  # best first
    work: Work
    unit: float  # the work by which the budget was set


class _Stop(Exception):  # noqa: N818
    """Ends a descent early, at the minimum that it joins or at none."""

    def __init__(self, joined: Minimum | None = None) -> None:
        self.joined = joined


def affordable(cells: int) -> float:
    """The scouts' budget: all of `SEARCHES`, falling to one search on very large problems."""
    return float(np.clip(SEARCHES * np.sqrt(_LARGE / cells), 1, SEARCHES))


def scout(first: P, outing: Outing) -> Findings:
    """Descend from `first`, from each known start, and from the best of the scattered ones."""
    return _Party(first).survey(outing)


class _Party(Generic[P]):
    def __init__(self, first: P) -> None:
        self.first, self.criterion = first, first.criterion
        self.metric, self.mirror = self.criterion.metric, self.criterion.mirror
        self.bounds = self.mirror.bounded(*self.criterion.bounds)
        self.minima: list[Minimum] = []  # in the order found
        self.limit, self.overrun = np.inf, 0.0
        self.starts, self.descents, self.failed, self.iterations = 1, 0, 0, 0

    @property
    def spent(self) -> float:
        return self.criterion.spent()[1]

    def survey(self, outing: Outing) -> Findings:
        began, unit = self.spent, 0.0
        self._follow(self.first)
        if not self.minima or self.minima[0].value >= outing.enough:
            unit = max(self.spent - began + 1, outing.least)
            self.limit, self.overrun = self.spent + outing.searches * unit, _OVERRUN * unit
            self._explore(outing, unit)
        minima = sorted(self.minima, key=lambda m: sum(_is_lower(o, m) for o in self.minima))
        work = Work(scout_starts=self.starts, scout_descents=self.descents)
        work += Work(scout_failures=self.failed, scout_iterations=self.iterations)
        return Findings(minima, work, unit)

    def _explore(self, outing: Outing, unit: float) -> None:
        for params in outing.known:
            if self.spent < self.limit and (tried := self._tried(params)):
                self._follow(tried[1])
        waiting, scattered = list[tuple[float, P]](), iter(outing.scattered)
        while self.spent < self.limit and self.descents < _ENOUGH * max(len(self.minima), 1):
            before = self.starts
            batch = _FIRST_BATCH if before <= 1 + len(outing.known) else _BATCH
            for params in itertools.islice(scattered, batch):
                if self.spent < self.limit - unit and (tried := self._tried(params)):
                    waiting.append(tried)
            if waiting:
                waiting = sorted(waiting, key=lambda tried: tried[0])[:_WAITING]
                self._follow(waiting.pop(0)[1])
            elif self.starts == before:
                break

    def _x(self, minimum: Minimum) -> Array:
        return self.criterion.x(minimum.params)

    def _at(self, x: Array) -> P | None:
        return _if_smooth(self.criterion.scattered(self.criterion.placed(x, self.first.params)))

    def _tried(self, params: Array) -> tuple[float, P] | None:
        """A start's point, with the value that one step from it promises."""
        self.starts += 1
        x = self.criterion.x(params)
        if self.minima:
            x = self.mirror.like(x, self._x(self.minima[0]))
        point = self._at(np.clip(x, *self.bounds))
        if point is None or not self.criterion.is_credible(point):
            return None
        step, hessian = self._step(point, trust_region.FIRST_RADIUS), point.rough_hessian
        gain = -float(point.gradient @ step + step @ hessian @ step / 2)
        return point.value - min(gain, 0.9 * abs(point.value)), point  # a pole promises everything

    def _follow(self, point: P) -> None:
        self.descents += 1
        if (found := self._descend(point)) in self.minima:
            found.count()
        elif found is not None:
            self._record(found)

    def _record(self, found: Minimum) -> None:
        """Record a new minimum, unless its mirror image leads to the same one under other signs.

        The first minimum stands for all its twins. Of other twins the lower stands.
        """
        x, twin = self._x(found), None
        image = self.mirror.like(x, self._x(self.minima[0])) if self.minima else x
        if not np.array_equal(image, x) and (point := self._at(image)) is not None:
            twin = self._descend(point, self.overrun)
        is_new = twin is not None and twin not in self.minima
        if twin is None or not self.mirror.alike(self._x(twin), x, self.metric):
            self.minima += [found, twin] if twin and is_new else [found]
            return
        if is_new:
            self.minima.append(twin)
        else:
            twin.count()
        if _is_lower(found, twin) and twin is self.minima[0]:
            twin.twins.append(found)
        elif _is_lower(found, twin):
            twin.move_to(found)

    def _descend(self, start: P, grace: float = 0.0) -> Minimum | None:
        """The minimum that a descent ends at: a new one, or one of `minima` itself."""
        criterion, path = self.criterion, [(start.params, start.value)]

        def watch(point: P) -> None:
            self.iterations += 1
            path.append((point.params, point.value))
            best = min((minimum.value for minimum in self.minima), default=np.inf)
            values = f"{criterion.described(point.value)}, best {criterion.described(best)}"
            criterion.progress.show(f"scout {self.descents}, {values}")
            if (joined := self._joined(point)) is not None:
                raise _Stop(joined)
            allowed = self.limit + max(grace, self.overrun * (point.value < best))
            if self.spent > allowed or len(path) > _LONGEST:
                raise _Stop
            above = point.value - best
            hopeless = above > _HOPELESS * max(abs(best), 10.0)
            if hopeless and len(path) > 5 and above > (path[-5][1] - best) / 2:
                raise _Stop

        def moved(x: Array, near: P) -> P | None:
            point = _if_smooth(criterion.moved(x, near))
            return point if point is None or roams or criterion.is_credible(point) else None

        roams = self.descents == 1 or not criterion.is_credible(start)
        try:
            limits = self.bounds, self.metric, _TOLERANCE
            end = trust_region.minimize(moved, start, *limits, watch).point
        except _Stop as stop:
            return stop.joined
        if not verify(end, 0.0).converged:
            self.failed += 1
            return None
        above = [p for p, value in path if value - end.value > _HANDOVER * max(1, abs(end.value))]
        return Minimum(end.value, end.params, approach=above[-1] if above else start.params)

    def _step(self, point: P, radius: float) -> Array:
        return trust_region.box_step(point, point.rough_hessian, self.metric, radius, *self.bounds)

    def _joined(self, point: P) -> Minimum | None:
        """The known minimum that the point is at, or that its Newton step all but reaches."""
        ahead = point.x + self._step(point, 100.0) if self.minima else point.x
        for minimum in self.minima:
            gaps = (x - self._x(minimum) for x in (point.x, ahead))
            now, then = (np.sqrt(gap @ self.metric @ gap) for gap in gaps)
            above = point.value >= minimum.value - 1e-9 * max(1, abs(minimum.value))
            if above and (now < _SAME_PLACE or then < min(_HEADING * now, 0.5)):
                return minimum
        return None


def _if_smooth(point: P | None) -> P | None:
    return point if point is not None and np.isfinite(point.rough_hessian).all() else None


def _is_lower(one: Minimum, other: Minimum) -> bool:
    return one.value < other.value - 1e-7 * max(1, abs(other.value))
