"""Where the market equations and z′·outcome lie in the MPEC program.

Each market has one dense block in the Jacobian and the Hessian, bordered by θ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.markets import Batch
from mpecblp.estimators.system import Solution, System
from mpecblp.graphs.matrix import Matrix
from mpecblp.markets.inversion import Start
from mpecblp.markets.shard import Shard, shard_multipliers
from mpecblp.solvers.program import Entries, joined, lower_triangle

Nodes = dict[tuple[int, int], Matrix]
"""The blocks of a matrix that are not zero, by their row and column."""


@dataclass(frozen=True)
class Part:
    """One shard. Unknown i and its equation share the index i."""

    shard: Shard
    batch: Batch
    blocks: list[slice]

    def split(self, x: Array) -> list[Array]:
        """Views, T × n × columns, of a vector or matrix that has a row for each unknown."""
        shape = *self.shard.cold.shape[:2], x.shape[1] if x.ndim == 2 else 1
        return [x[block].reshape(shape) for block in self.blocks]

    @cached_property
    def indices(self) -> list[Indices]:
        return [np.arange(b.start, b.stop).reshape(self.shard.cold.shape) for b in self.blocks]

    @property
    def _lower(self) -> list[tuple[int, int]]:
        return [(a, b) for a in range(len(self.blocks)) for b in range(a + 1)]

    @cached_property
    def by_unknowns(self) -> Nodes:
        form = self.shard.form
        found = {
            (a, b): form.jacobian(a, b) if a > b else form.own_jacobian(a) for a, b in self._lower
        }
        return {pair: node for pair, node in found.items() if node}

    @cached_property
    def by_theta(self) -> list[Matrix]:
        return [self.shard.form.jacobian_theta(a) for a in range(len(self.blocks))]

    @cached_property
    def sums(self) -> Nodes:
        pairs = np.ndindex(len(self.shard.spans), len(self.blocks))
        return {(e, b): node for e, b in pairs if (node := self.shard.form.sum_jacobian(e, b))}

    @cached_property
    def hessian(self) -> Nodes:
        return {pair: node for pair in self._lower if (node := self.shard.form.hessian(*pair))}

    def entries(self, a: int, b: int, node: Matrix) -> Entries:
        """Of a square block, which is a column where it is diagonal."""
        return self.indices[a], self.indices[b] if node.shape[1] == 1 else self.indices[b].mT


class MarketRows:
    """The first variables and constraints of a program. The scaled parameters follow them."""

    def __init__(self, system: System, scale: Array) -> None:
        self.system, self.scale = system, scale[system.theta]
        self.parts, self.size = list[Part](), 0
        for shard, batch in zip(system.shards, system.problem.markets.batches, strict=False):
            n = shard.cold.size
            starts = range(self.size, self.size + n * len(shard.form.unknowns), n)
            self.parts.append(Part(shard, batch, [slice(start, start + n) for start in starts]))
            self.size = starts.stop
        self.params = self.size + np.arange(len(scale))
        self.sum_rows = self.size + np.arange(system.moments.size)
        self.theta, self.share_rows = self.params[system.theta], self.columns_of("delta")
        self.later_rows = np.delete(np.arange(self.size), self.share_rows)

    def jacobian_entries(self) -> Iterator[Entries]:
        for part in self.parts:
            yield from (part.entries(*pair, node) for pair, node in part.by_unknowns.items())
            yield from ((rows, self.theta) for rows in part.indices)
            yield from ((self.sum_rows[part.shard.spans[e]], part.indices[b]) for e, b in part.sums)

    def hessian_entries(self) -> Iterator[Entries]:
        for part in self.parts:
            for (a, b), node in part.hessian.items():
                symmetric = a == b and node.shape[1] > 1
                yield (
                    lower_triangle(part.indices[a][..., 0])
                    if symmetric
                    else part.entries(a, b, node)
                )
            yield from ((self.theta, rows) for rows in part.indices)

    def columns_of(self, unknown: str) -> Indices:
        a = self.system.unknowns.index(unknown)
        return np.concatenate([np.arange(0), *(part.indices[a] for part in self.parts)], axis=None)

    def starts(self, x: Array) -> list[Start]:
        return [Start(part.split(x)[0].copy()) for part in self.parts]

    def unknowns(self, solution: Solution) -> Array:
        pairs = zip(self.system.shards, solution.parts, strict=True)
        return joined(solved.values[y] for shard, solved in pairs for y in shard.form.unknowns)

    def multipliers(self, solution: Solution, pull: Array) -> Array:
        """Those that make pull′·sums stationary in the unknowns."""
        pairs = zip(self.system.shards, solution.parts, strict=True)
        return joined(block for pair in pairs for block in shard_multipliers(*pair, pull))
