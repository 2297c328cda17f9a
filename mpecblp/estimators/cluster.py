"""One NFXP estimation spread over Dask workers.

Each worker keeps its markets and their last solution, and returns only moment-sized sums. Every
step is a task with its inputs on record, so the scheduler rebuilds what a dead worker held.
"""

import functools
import operator
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.shard import Shard, Solved, Sums
from mpecblp.estimators.system import LocalEngine
from mpecblp.parallel import placed
from mpecblp.runtime import Runtime, running
from mpecblp.spec.methods import NFXP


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
    tangents = [{k: v for k, v in p.values.items() if k.startswith("tangent")} for p in found[0]]
    return [
        Solved(p.sums, kept, p.outcomes, [], {}) for p, kept in zip(found[0], tangents, strict=True)
    ]


class ClusterEngine:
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
