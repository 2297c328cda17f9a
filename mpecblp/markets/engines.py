"""Where the shards are solved: on this process's threads, or on Dask workers."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError
from mpecblp.markets.shard import Shard, Solved, Sums, shard_curvature, solve_shard
from mpecblp.parallel import Cluster, NoWorkersError
from mpecblp.runtime import Runtime, running
from mpecblp.spec.methods import NFXP


class Engine(Protocol):
    """Where the shards are solved. `parts` is whatever it needs to find a solution again."""

    def solve(self, theta: Array, near: Any, inner: NFXP) -> tuple[Any, Sums] | None: ...
    def curvature(self, parts: Any, pull: Array) -> Array: ...
    def gather(self, parts: Any) -> list[Solved]: ...


@dataclass(frozen=True)
class LocalEngine:
    shards: list[Shard]
    runtime: Runtime

    def solve(self, theta: Array, near: Any, inner: NFXP) -> tuple[list[Solved], Sums] | None:
        failed: list[bool] = []

        def one(shard: Shard, previous: Solved | None) -> Any:
            solved = None if failed else solve_shard(shard, theta, previous, inner)
            if solved is None:
                failed.append(True)
            return solved

        parts = self.runtime.map(one, self.shards, near or [None] * len(self.shards))
        return None if failed else (parts, functools.reduce(operator.add, (p.sums for p in parts)))

    def curvature(self, parts: Any, pull: Array) -> Array:
        each = functools.partial(shard_curvature, pull=pull)
        return np.sum(self.runtime.map(each, self.shards, parts), axis=0)

    def gather(self, parts: Any) -> list[Solved]:
        return list(parts)


def _solve(engine: LocalEngine, theta: Array, near: Any, inner: NFXP) -> Any:
    with running(1):
        return engine.solve(theta, near and near[0], inner)


def _sums(found: Any) -> list[Sums] | None:
    return found and [part.sums for part in found[0]]


def _curvature(engine: LocalEngine, found: Any, pull: Array) -> Array:
    with running(1):
        return engine.curvature(found[0], pull)


def _outcomes(found: Any) -> list[Solved]:
    """The solutions without their large arrays."""
    return [replace(part, values={}, inverses=[]) for part in found[0]]


@dataclass(frozen=True)
class _Step:
    """One inversion, and the one that it started from."""

    theta: Array
    inner: NFXP
    before: "_Step | None"


@dataclass(frozen=True)
class _Remote:
    """A solution that the workers hold."""

    step: _Step
    futures: list[Any]
    repeated: list[Solved] = field(default_factory=list)  # here, once the workers are gone


class ClusterEngine:
    """Each worker keeps its markets and their last solution, and returns only moment-sized sums.

    Every step is a task with its inputs on record, so the scheduler rebuilds what a dead worker
    held. If no worker is left, this process repeats the steps and does the rest.
    """

    def __init__(self, local: LocalEngine, cluster: Cluster) -> None:
        self._local = local
        self._cluster = cluster
        self._engines: list[Any] = []  # none once the workers are gone
        count = len(local.shards)
        groups = np.array_split(np.arange(count), min(cluster.threads() or 1, count))
        engines = [LocalEngine([local.shards[i] for i in group], Runtime()) for group in groups]
        with self._unless_lost():
            self._engines = cluster.place(engines)

    @contextlib.contextmanager
    def _unless_lost(self) -> Iterator[None]:
        try:
            yield
        except NoWorkersError:
            self._engines = []

    def _results(self, function: Callable[..., Any], *columns: list[Any]) -> list[Any]:
        return self._cluster.gather(self._cluster.submit(function, *columns))

    def _here(self, parts: Any) -> Any:
        """A solution as the local engine holds it, by the same steps as the workers took."""
        if not isinstance(parts, _Remote):
            return parts
        if not parts.repeated:
            steps = [parts.step]
            while steps[-1].before is not None:
                steps.append(steps[-1].before)
            near: list[Solved] = []
            for step in reversed(steps):
                found = self._local.solve(step.theta, near, step.inner)
                if found is None:
                    raise ConvergenceError(
                        "The Dask workers are gone, and their last solution could not be found "
                        "again in this process. Fit again."
                    )
                near = found[0]
            parts.repeated.extend(near)
        return parts.repeated

    def solve(self, theta: Array, near: Any, inner: NFXP) -> tuple[Any, Sums] | None:
        if self._engines:
            with self._unless_lost():
                return self._solve_remotely(theta, near, inner)
        return self._local.solve(theta, self._here(near), inner)

    def _solve_remotely(
        self, theta: Array, near: _Remote | None, inner: NFXP
    ) -> tuple[_Remote, Sums] | None:
        count = len(self._engines)
        starts = [None] * count if near is None else near.futures
        futures = self._cluster.submit(
            _solve, self._engines, [theta] * count, starts, [inner] * count
        )
        sums = self._results(_sums, futures)
        if None in sums:
            return None
        step = _Step(theta.copy(), inner, None if near is None else near.step)
        total = functools.reduce(operator.add, (part for group in sums for part in group))
        return _Remote(step, futures), total

    def curvature(self, parts: Any, pull: Array) -> Array:
        if self._engines:
            pulls = [pull] * len(self._engines)
            with self._unless_lost():
                return np.sum(self._results(_curvature, self._engines, parts.futures, pulls), 0)
        return self._local.curvature(self._here(parts), pull)

    def gather(self, parts: Any) -> list[Solved]:
        if self._engines:
            with self._unless_lost():
                return [part for group in self._results(_outcomes, parts.futures) for part in group]
        return self._local.gather(self._here(parts))
