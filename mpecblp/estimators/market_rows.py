"""The market equations and z′·outcome as blocks of a sparse program.

Each market has one dense block in the Jacobian and the Hessian, bordered by θ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import TypeVar

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.estimators.system import Solution, System
from mpecblp.graphs.graph import Values
from mpecblp.graphs.matrix import Matrix
from mpecblp.markets.inversion import Start
from mpecblp.markets.shard import Shard, pulls, shard_multipliers, summed
from mpecblp.solvers.linalg import Implicit, Once, block_times
from mpecblp.solvers.program import Pattern

_R = TypeVar("_R")


@dataclass(frozen=True)
class _Entry:
    """Where a node's values go among a matrix's entries, once they are arranged."""

    place: slice
    arrange: Callable[[Array], Array] = np.asarray


@dataclass(frozen=True)
class _Part:
    """One shard. Unknown i and its equation share the index i."""

    shard: Shard
    blocks: list[Indices]  # T × n × 1
    first: dict[Matrix, _Entry]
    second: dict[Matrix, _Entry]

    def fill(
        self, values: Values, entries: dict[Matrix, _Entry], out: Array, extra: Sequence[Matrix]
    ) -> dict[Matrix, Array]:
        """Write the entries, and return each node's values as they are arranged."""
        nodes = [*entries, *extra]
        found = dict(zip(nodes, self.shard.form.run(values, *nodes), strict=True))
        for node, entry in entries.items():
            block = entry.arrange(found[node])
            out[entry.place].reshape(block.shape)[...] = block
        return found

    def read(self, node: Matrix, entries: Array) -> Array:
        """A block of the Jacobian, as it lies among the entries."""
        return entries[self.first[node].place].reshape(*self.blocks[0].shape[:2], -1)


class MarketRows:
    """The first variables and constraints of a program. The scaled parameters follow them."""

    def __init__(self, system: System, scale: Array, jacobian: Pattern, hessian: Pattern) -> None:
        self.system, self.scale, self.patterns = system, scale[system.theta], (jacobian, hessian)
        self.size = sum(shard.cold.size * len(shard.form.unknowns) for shard in system.shards)
        self.params = self.size + np.arange(len(scale))
        self.sum_rows = self.size + np.arange(system.moments.size)
        self.theta, self.parts, start = self.params[system.theta], list[_Part](), 0
        for shard in system.shards:
            shape = len(shard.form.unknowns), *shard.cold.shape
            blocks = list(start + np.arange(np.prod(shape)).reshape(shape))
            first, second = self._first(shard, blocks), self._second(shard, blocks)
            self.parts.append(_Part(shard, blocks, dict(first), dict(second)))
            start += len(blocks) * shard.cold.size
        self.share_rows = self.columns_of("delta")

    def _per_scale(self, block: Array) -> Array:
        return block / self.scale

    def _first(self, shard: Shard, blocks: list[Indices]) -> Iterator[tuple[Matrix, _Entry]]:
        form, add = shard.form, self.patterns[0].add
        for a, rows in enumerate(blocks):
            for b, columns in enumerate(blocks[: a + 1]):
                if node := form.own_jacobian(a) if a == b else form.jacobian(a, b):
                    yield node, _Entry(add(rows, columns if node.shape[1] == 1 else columns.mT))
            yield form.jacobian_theta(a), _Entry(add(rows, self.theta), self._per_scale)
        for e, span in enumerate(shard.spans):
            for b, columns in enumerate(blocks):
                if node := form.sum_jacobian(e, b):
                    yield node, _Entry(add(self.sum_rows[span], columns), np.matrix_transpose)

    def _second(self, shard: Shard, blocks: list[Indices]) -> Iterator[tuple[Matrix, _Entry]]:
        form, add = shard.form, self.patterns[1].add
        for a, rows in enumerate(blocks):
            for b, columns in enumerate(blocks[: a + 1]):
                if (node := form.hessian(a, b)) is None:
                    continue
                if node.shape[1] == 1 or a > b:
                    yield node, _Entry(add(rows, columns if node.shape[1] == 1 else columns.mT))
                else:
                    lower = np.tri(rows.shape[1], dtype=bool)
                    i, j = np.nonzero(lower)
                    yield node, _Entry(add(rows[:, i, 0], rows[:, j, 0]), itemgetter((..., lower)))
            yield form.hessian_theta(a), _Entry(add(self.theta, rows), self._per_scale)

    def columns_of(self, unknown: str) -> Indices:
        a = self.system.unknowns.index(unknown)
        return np.concatenate([np.arange(0), *(part.blocks[a].ravel() for part in self.parts)])

    def starts(self, x: Array) -> list[Start]:
        return [Start(x[part.blocks[0]]) for part in self.parts]

    def unknowns(self, solution: Solution) -> Array:
        pairs = zip(self.system.shards, solution.parts, strict=True)
        return _joined([[solved.values[y] for y in shard.form.unknowns] for shard, solved in pairs])

    def multipliers(self, solution: Solution, pull: Array) -> Array:
        """Those that make pull′·sums stationary in the unknowns."""
        pairs = zip(self.system.shards, solution.parts, strict=True)
        return _joined([shard_multipliers(shard, solved, pull) for shard, solved in pairs])

    def at(self, x: Array) -> MarketsAt:
        return MarketsAt(self, x)


def _joined(by_shard: list[list[Array]]) -> Array:
    return np.concatenate([np.zeros(0), *(y.ravel() for blocks in by_shard for y in blocks)])


class MarketsAt:
    """The rows at one x, which costs one `exp`. Derivatives are in scaled θ."""

    def __init__(self, rows: MarketRows, x: Array) -> None:
        self._rows, theta = rows, (x[rows.theta] / rows.scale)[:, None]
        self._values = [
            {**part.shard.data, "theta": theta}
            | {name: x[y] for name, y in zip(part.shard.form.unknowns, part.blocks, strict=True)}
            for part in rows.parts
        ]

    def _each(self, function: Callable[..., _R], *columns: Sequence[object]) -> list[_R]:
        def call(part: _Part, values: Values, *rest: object) -> _R:
            with np.errstate(all="ignore"):
                return function(part, values if part.shard.keep else dict(values), *rest)

        return self._rows.system.runtime.map(call, self._rows.parts, self._values, *columns)

    @cached_property
    def values(self) -> tuple[Array, Array]:
        """c, and z′·outcome."""
        c = np.empty(self._rows.size)

        def one(part: _Part, values: Values) -> Array:
            form, count, sums = part.shard.form, len(part.blocks), range(len(part.shard.spans))
            found = form.run(values, *map(form.residual, range(count)), *map(form.outcome, sums))
            for block, residual in zip(part.blocks, found, strict=False):
                c[block] = residual
            return np.vstack([summed(values[form.z(e).name], found[count + e]) for e in sums])[:, 0]

        return c, sum(self._each(one), self._rows.system.offset)

    @cached_property
    def jacobian(self) -> tuple[Array, Array]:
        """The program's entries with the markets' filled in, and ∂(z′·outcome)/∂θ at fixed y."""
        rows = self._rows
        entries, shape = np.empty(rows.patterns[0].size), (len(rows.sum_rows), len(rows.theta))

        def one(part: _Part, values: Values) -> Array:
            form, by_theta = part.shard.form, np.zeros(shape)
            direct = {
                n: s for e, s in enumerate(part.shard.spans) if (n := form.sum_jacobian_theta(e))
            }
            found = part.fill(values, part.first, entries, list(direct))
            for node, span in direct.items():
                by_theta[span] = found[node].sum(axis=0)
            return by_theta / rows.scale

        return entries, sum(self._each(one), np.zeros(shape))

    @cached_property
    def _linearised(self) -> list[tuple[list[Array], Array]]:
        """By shard, the change in y and in z′·outcome from restoring c = 0, and then from θ."""
        c, entries = self.values[0], self.jacobian[0]

        def one(part: _Part, _: Values) -> tuple[list[Array], Array]:
            form, blocks = part.shard.form, range(len(part.blocks))
            own = [Once(part.read(form.own_jacobian(a), entries)) for a in blocks]
            nodes = {(a, b): n for a in blocks for b in range(a) if (n := form.jacobian(a, b))}
            below = {pair: part.read(node, entries) for pair, node in nodes.items()}
            sides = (
                (c[part.blocks[a]], part.read(form.jacobian_theta(a), entries)) for a in blocks
            )
            changes = Implicit(own, below).tangents([np.concatenate(s, axis=2) for s in sides])
            moved = np.zeros((len(self._rows.sum_rows), changes[0].shape[2]))
            for e, span in enumerate(part.shard.spans):
                for b in blocks:
                    if node := form.sum_jacobian(e, b):
                        moved[span] += summed(part.read(node, entries), changes[b])
            return [change[..., 1:] for change in changes], moved

        return self._each(one)

    @cached_property
    def restoring(self) -> tuple[Array, Array]:
        """To first order: the change in z′·outcome were c restored, and its slope in θ then."""
        moved = np.sum([moved for _, moved in self._linearised], axis=0)
        return moved[:, 0], moved[:, 1:] + self.jacobian[1]

    def hessian(self, multipliers: Array, pull: Array, project: bool) -> tuple[Array, Array, Array]:
        """The entries, the θθ corner and, if `project`, the Hessian along the solutions."""
        rows = self._rows
        entries = np.zeros(rows.patterns[1].size)
        total: Array = np.zeros((2, len(rows.theta), len(rows.theta)))

        def one(part: _Part, values: Values, tangents: list[Array]) -> Array:
            form, values = part.shard.form, values | pulls(part.shard, pull)
            values |= {form.multiplier(a).name: multipliers[y] for a, y in enumerate(part.blocks)}
            found = part.fill(values, part.second, entries, [form.hessian_corner()])
            corner = found[form.hessian_corner()].sum(axis=0) / np.outer(rows.scale, rows.scale)
            half = np.zeros(corner.shape)
            for a, tangent in enumerate(tangents):
                side = found[form.hessian_theta(a)] / rows.scale
                for b in range(a + 1):
                    if node := form.hessian(a, b):
                        side += block_times(found[node], tangents[b]) * (0.5 if a == b else 1.0)
                half += summed(tangent, side)
            return np.stack([corner, corner + half + half.T])

        if multipliers.any():  # which they are not in a first iteration
            tangents = [t for t, _ in self._linearised] if project else [[]] * len(rows.parts)
            total = sum(self._each(one, tangents), total)
        return entries, total[0], total[1]
