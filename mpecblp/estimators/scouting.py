"""Look for a criterion's best local minimum, within a budget of work.

The first scout descends from the start that a single search would use, and its work sets the
budget. Well-spread starts are then tried once each, and followed down in order of promise. A
descent stops as soon as it heads for a minimum that is already known.

Work is counted and not timed, so the outcome depends on neither the machine nor its threads.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.estimators.twins import Mirror
from mpecblp.estimators.verification import Optimum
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

_P = TypeVar("_P", bound=trust_region.Point)


class Terrain(Protocol[_P]):
    """A criterion in the scaled parameters x that are searched over."""

    bounds: tuple[Array, Array]
    metric: Array
    mirror: Mirror

    def at(self, x: Array) -> _P | None:
        """With no nearby solution to start from. None where the criterion is undefined."""

    def moved(self, x: Array, near: _P) -> _P | None: ...

    def is_minimum(self, point: _P) -> bool: ...

    def is_credible(self, point: _P) -> bool:
        """False where minima are artefacts. Only the first scout may go there."""

    def estimate(self, point: _P) -> Array:
        """All parameters, as users see them."""

    def work(self) -> float:
        """What has been computed so far, in any fixed unit."""

    def show(self, text: str) -> None: ...


@dataclass
class Minimum:
    """A verified local minimum."""

    x: Array
    value: float
    params: Array
    approach: Array  # an iterate shortly before it
    starts: int = 1
    twins: list[Minimum] = field(default_factory=list)

    def is_at(self, x: Array, metric: Array) -> bool:
        return bool((x - self.x) @ metric @ (x - self.x) < 1e-6)

    def listed(self) -> Optimum:
        twins = tuple(twin.listed() for twin in self.twins)
        return Optimum(self.value, self.starts, self.params, twins)


@dataclass(frozen=True)
class Survey:
    minima: list[Minimum]  # best first
    counts: dict[str, Any]
    unit: float  # the work by which the budget was set


class _Stop(Exception):  # noqa: N818
    """Ends a descent early, at the minimum that it joins or at none."""

    def __init__(self, joined: Minimum | None = None) -> None:
        self.joined = joined


def affordable(markets: Markets) -> float:
    """The scouts' budget: all of `SEARCHES`, falling to one search on very large problems."""
    cells = markets.population.counts[markets.ids.codes].sum()
    return float(np.clip(SEARCHES * np.sqrt(_LARGE / cells), 1, SEARCHES))


def scout(
    terrain: Terrain[_P],
    first: _P,
    known: Sequence[Array],
    scattered: Iterator[Array],
    searches: float,
    enough: float = -np.inf,
    least: float = 0.0,
) -> Survey:
    """Descend from `first`, from each of `known`, and from the best of the `scattered` starts.

    A first minimum below `enough` ends the search. The first descent counts as `least` if less.
    """
    party = _Party(terrain)
    began = terrain.work()
    party.follow(first)
    if party.minima and party.minima[0].value < enough:
        return party.survey()
    unit = max(terrain.work() - began + 1, least)
    party.limit, party.overrun = terrain.work() + searches * unit, _OVERRUN * unit
    for x in known:
        party.follow_from(x)
    waiting: list[tuple[float, _P]] = []
    while party.goes_on():
        before = party.starts
        batch = _FIRST_BATCH if before <= 1 + len(known) else _BATCH
        for x in itertools.islice(scattered, batch):
            if terrain.work() < party.limit - unit and (tried := party.tried(x)):
                waiting.append(tried)
        if waiting:
            waiting = sorted(waiting, key=lambda tried: tried[0])[:_WAITING]
            party.follow(waiting.pop(0)[1])
        elif party.starts == before:
            break
    return party.survey(unit)


class _Party(Generic[_P]):
    def __init__(self, terrain: Terrain[_P]) -> None:
        self.terrain = terrain
        self.minima: list[Minimum] = []  # in the order found
        self.limit, self.overrun = np.inf, 0.0
        self.starts, self.descents, self.failed, self.iterations = 1, 0, 0, 0

    def survey(self, unit: float = 0.0) -> Survey:
        minima = sorted(self.minima, key=lambda m: sum(_is_lower(o, m) for o in self.minima))
        counts = {"scout_starts": self.starts, "scout_descents": self.descents}
        counts |= {"scout_failures": self.failed, "scout_iterations": self.iterations}
        return Survey(minima, counts, unit)

    def goes_on(self) -> bool:
        expected = _ENOUGH * max(len(self.minima), 1)
        return self.terrain.work() < self.limit and self.descents < expected

    def tried(self, x: Array) -> tuple[float, _P] | None:
        """A start's point, with the value that one step from it promises."""
        self.starts += 1
        if self.minima:
            x = self.terrain.mirror.like(x, self.minima[0].x)
        point = self.terrain.at(np.clip(x, *self.terrain.bounds))
        if point is None or not self.terrain.is_credible(point):
            return None
        step, hessian = self._step(point, trust_region.FIRST_RADIUS), point.rough_hessian
        gain = -float(point.gradient @ step + step @ hessian @ step / 2)
        return point.value - min(gain, 0.9 * abs(point.value)), point  # a pole promises everything

    def follow_from(self, x: Array) -> None:
        if self.terrain.work() < self.limit and (tried := self.tried(x)):
            self.follow(tried[1])

    def follow(self, point: _P) -> None:
        self.descents += 1
        found = self._descend(point)
        if found is None:
            return
        if not any(found is known for known in self.minima):
            found = self._apart_from_twins(found)
        else:
            found.starts += 1

    def _apart_from_twins(self, found: Minimum) -> Minimum:
        """Record a new minimum, unless its mirror image leads to the same one under other signs.

        The first minimum stands for all its twins. Of other twins the lower stands.
        """
        mirror = self.terrain.mirror
        image = mirror.like(found.x, self.minima[0].x) if self.minima else found.x
        twin = None
        if not np.array_equal(image, found.x) and (point := self.terrain.at(image)) is not None:
            twin = self._descend(point, self.overrun)
        if twin is None or not mirror.alike(twin.x, found.x, self.terrain.metric):
            self.minima.append(found)
            if twin is not None and not any(twin is known for known in self.minima):
                self.minima.append(twin)
            return found
        if not any(twin is known for known in self.minima):
            twin.starts = 0
            self.minima.append(twin)
        twin.starts += 1
        if _is_lower(found, twin) and twin is self.minima[0]:
            twin.twins.append(found)
        elif _is_lower(found, twin):
            twin.x, twin.value = found.x, found.value
            twin.params, twin.approach = found.params, found.approach
        return twin

    def _descend(self, start: _P, grace: float = 0.0) -> Minimum | None:
        """The minimum that a descent ends at: a new one, or one of `minima` itself."""
        terrain, path = self.terrain, [(start.x, start.value)]

        def watch(point: _P) -> None:
            self.iterations += 1
            path.append((point.x, point.value))
            best = min((minimum.value for minimum in self.minima), default=np.inf)
            terrain.show(f"scout {self.descents}, objective {point.value:.8g}, best {best:.8g}")
            if (joined := self._joined(point)) is not None:
                raise _Stop(joined)
            if terrain.work() > self.limit + max(grace, self.overrun * (point.value < best)):
                raise _Stop
            if len(path) > _LONGEST:
                raise _Stop
            above = point.value - best
            hopeless = above > _HOPELESS * max(abs(best), 10.0)
            if hopeless and len(path) > 5 and above > (path[-5][1] - best) / 2:
                raise _Stop

        def moved(x: Array, near: _P) -> _P | None:
            point = terrain.moved(x, near)
            return point if point is None or roams or terrain.is_credible(point) else None

        roams = self.descents == 1 or not terrain.is_credible(start)
        try:
            end = trust_region.minimize(
                moved, start, terrain.bounds, terrain.metric, _TOLERANCE, watch
            ).point
        except _Stop as stop:
            return stop.joined
        if not terrain.is_minimum(end):
            self.failed += 1
            return None
        above = [x for x, value in path if value - end.value > _HANDOVER * max(1, abs(end.value))]
        return Minimum(end.x, end.value, terrain.estimate(end), above[-1] if above else start.x)

    def _step(self, point: _P, radius: float) -> Array:
        return trust_region.box_step(
            point, point.rough_hessian, self.terrain.metric, radius, *self.terrain.bounds
        )

    def _joined(self, point: _P) -> Minimum | None:
        """The known minimum that the point is at, or that its Newton step all but reaches."""
        ahead = point.x + self._step(point, 100.0) if self.minima else point.x
        for minimum in self.minima:
            now, then = (self._distance(x, minimum.x) for x in (point.x, ahead))
            above = point.value >= minimum.value - 1e-9 * max(1, abs(minimum.value))
            if above and (now < _SAME_PLACE or then < min(_HEADING * now, 0.5)):
                return minimum
        return None

    def _distance(self, x: Array, y: Array) -> float:
        return float(np.sqrt((x - y) @ self.terrain.metric @ (x - y)))


def _is_lower(one: Minimum, other: Minimum) -> bool:
    return one.value < other.value - 1e-7 * max(1, abs(other.value))
