"""Where the shards are solved: on this process's threads, or on Dask workers."""

import functools
import operator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mpecblp.arrays import Array
from mpecblp.markets.shard import Shard, Solved, Sums, shard_curvature, solve_shard
from mpecblp.parallel import placed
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


class ClusterEngine:
    """Each worker keeps its markets and their last solution, and returns only moment-sized sums.

    Every step is a task with its inputs on record, so the scheduler rebuilds what a dead worker
    held.
    """

    def __init__(self, shards: list[Shard], client: Any) -> None:
        self._client = client
        workers = [name for name, count in client.nthreads().items() for _ in range(count)]
        groups = np.array_split(np.arange(len(shards)), min(len(workers) or 1, len(shards)))
        self._homes = [{"workers": [w], "allow_other_workers": True} for w in workers] or [{}]
        self._engines = [
            placed(client, LocalEngine([shards[i] for i in group], Runtime()), **home)
            for group, home in zip(groups, self._homes, strict=False)
        ]

    def _each(self, function: Any, *columns: Any) -> list[Any]:
        tasks = zip(self._homes, *columns, strict=False)
        return [self._client.submit(function, *task, pure=False, **home) for home, *task in tasks]

    def solve(self, theta: Array, near: Any, inner: NFXP) -> tuple[Any, Sums] | None:
        n = len(self._engines)
        parts = self._each(_solve, self._engines, [theta] * n, near or [None] * n, [inner] * n)
        sums = self._client.gather(self._each(_sums, parts))
        if None in sums:
            return None
        return parts, functools.reduce(operator.add, (part for group in sums for part in group))

    def curvature(self, parts: Any, pull: Array) -> Array:
        futures = self._each(_curvature, self._engines, parts, [pull] * len(parts))
        return np.sum(self._client.gather(futures), axis=0)

    def gather(self, parts: Any) -> list[Solved]:
        return [
            part for group in self._client.gather(self._each(_outcomes, parts)) for part in group
        ]
