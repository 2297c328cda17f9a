"""The market equations and z′·outcome as blocks of a sparse program.

Each market has one dense block in the Jacobian and the Hessian, bordered by θ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.estimators.inversion import Start
from mpecblp.estimators.shard import Shard, block_solve, block_times, pulls
from mpecblp.estimators.system import System
from mpecblp.graphs.graph import Key, Values
from mpecblp.solvers.program import Pattern


@dataclass(frozen=True)
class _Entry:
    """A graph node and where its values go."""

    key: Key
    place: slice
    arrange: Callable[[Array], Array] | None = None


@dataclass
class Projection:
    """z′·outcome as a function of scaled θ alone, on the market equations linearised at a point."""

    correction: Array  # M: its change when the equations are restored at this θ
    slope: Array  # M × P
    curvature: Array  # P × P: the Lagrangian's Hessian along the linearised solutions


class MarketConstraints:
    """Unknown i and its equation share the index i; `theta` indexes θ, scaled by `scale`."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.indices: list[list[Indices]] = []  # by shard and block, T × n × 1
        self.size = 0
        for shard in system.shards:
            self.indices.append([])
            for _ in shard.form.unknowns:
                self.indices[-1].append(
                    self.size + np.arange(shard.cold.size).reshape(shard.cold.shape)
                )
                self.size += shard.cold.size
        self.share_rows = np.concatenate([np.arange(0), *(b[0].ravel() for b in self.indices)])
        self._point: Array = np.empty(0)
        self._values: list[Values] = []
        self._tangents: list[Any] = [None] * len(system.shards)
        self.tracking = False  # whether to project the derivatives for the trust region
        self.projection: Projection | None = None

    def declare(
        self, jacobian: Pattern, hessian: Pattern, theta: Indices, scale: Array, moments: Indices
    ) -> None:
        self._theta, self._scale = theta, scale
        pairs = list(zip(self.system.shards, self.indices, strict=True))
        self._first = [list(self._jacobian_entries(*pair, jacobian, moments)) for pair in pairs]
        self._second = [list(self._hessian_entries(*pair, hessian)) for pair in pairs]

    def _per_scale(self, block: Array) -> Array:
        return block / self._scale

    def _jacobian_entries(
        self, shard: Shard, blocks: list[Indices], pattern: Pattern, moments: Indices
    ) -> Iterator[_Entry]:
        for a, rows in enumerate(blocks):
            for b, columns in enumerate(blocks[: a + 1]):
                if (node := shard.form.node(key := ("jacobian", a, b))) is not None:
                    across = columns if node.shape[1] == 1 else columns.swapaxes(1, 2)
                    yield _Entry(key, pattern.add(rows, across))
            yield _Entry(("jacobian_theta", a), pattern.add(rows, self._theta), self._per_scale)
        for e, span in enumerate(shard.moments):
            place = pattern.add(moments[span], blocks[e])
            yield _Entry(("moment_jacobian", e), place, lambda block: block.swapaxes(1, 2))

    def _hessian_entries(
        self, shard: Shard, blocks: list[Indices], pattern: Pattern
    ) -> Iterator[_Entry]:
        for a, rows in enumerate(blocks):
            for b, columns in enumerate(blocks[: a + 1]):
                if (node := shard.form.node(key := ("hessian", a, b))) is None:
                    continue
                if node.shape[1] == 1:
                    yield _Entry(key, pattern.add(rows, columns))
                elif a > b:
                    yield _Entry(key, pattern.add(rows, columns.swapaxes(1, 2)))
                else:
                    lower = np.tri(rows.shape[1], dtype=bool)
                    i, j = np.nonzero(lower)
                    place = pattern.add(rows[:, i, 0], rows[:, j, 0])
                    yield _Entry(key, place, itemgetter((slice(None), lower)))
            yield _Entry(("hessian_theta", a), pattern.add(self._theta, rows), self._per_scale)

    def _at(self, x: Array) -> list[Values]:
        """Each shard's values at x. They last until x changes, so a point costs one `exp`."""
        if not np.array_equal(x, self._point):
            self._point = x = x.copy()
            theta = (x[self._theta] / self._scale)[:, None]
            self._values = [
                {**shard.data, "theta": theta}
                | {name: x[block] for name, block in zip(shard.form.unknowns, blocks, strict=True)}
                for shard, blocks in zip(self.system.shards, self.indices, strict=True)
            ]
        return self._values

    def starts(self, x: Array) -> list[Start]:
        return [Start(x[blocks[0]]) for blocks in self.indices]

    def _each(self, function: Callable[..., Any], x: Array, *columns: Any) -> list[Any]:
        def call(shard: Shard, values: Values, *rest: Any) -> Any:
            with np.errstate(all="ignore"):
                return function(shard, values if shard.keep else dict(values), *rest)

        return self.system.runtime.map(call, self.system.shards, self._at(x), *columns)

    def evaluate(self, x: Array, out: Array) -> Array:
        """Write the residuals into `out`, and return z′·outcome."""

        def one(shard: Shard, values: Values, blocks: list[Indices]) -> Array:
            keys: list[Key] = [("residual", a) for a in range(len(blocks))]
            found = shard.form.run(
                values, *keys, *(("outcome", e) for e in range(len(shard.moments)))
            )
            for block, residual in zip(blocks, found, strict=False):
                out[block] = residual
            outcomes = enumerate(found[len(blocks) :])
            return np.concatenate([np.tensordot(r[..., 0], values[f"z{e}"]) for e, r in outcomes])

        return sum(self._each(one, x, self.indices), self.system.offset)

    def jacobian(self, x: Array, out: Array) -> Array:
        """Write the markets' entries into `out`, and return ∂(z′·outcome)/∂θ at fixed unknowns."""
        empty = np.zeros((len(self.system.offset), len(self._theta)))

        def one(shard: Shard, values: Values, entries: list[_Entry]) -> tuple[Array, Any]:
            direct = ("moment_jacobian_theta", 0)
            found = _fill(shard, values, entries, out, [direct] if shard.form.node(direct) else [])
            by_theta = found[direct].sum(axis=0) if direct in found else empty
            return by_theta / self._scale, _tangents(
                shard, values, found
            ) if self.tracking else None

        results = self._each(one, x, self._first)
        by_theta = sum((result[0] for result in results), empty)
        self._tangents = [result[1] and result[1][0] for result in results]
        if self.tracking:
            moved = np.sum([result[1][1] for result in results], axis=0)
            self.projection = Projection(
                moved[:, 0], moved[:, 1:] / self._scale + by_theta, empty[:0]
            )
        return by_theta

    def hessian(self, x: Array, multipliers: Array, pull: Array, out: Array) -> Array:
        """Write the markets' entries into `out`, and return the θθ corner."""

        def one(
            shard: Shard,
            values: Values,
            entries: list[_Entry],
            blocks: list[Indices],
            tangents: Any,
        ) -> Array:
            values = values | pulls(shard, pull)
            values |= {f"multiplier{a}": multipliers[block] for a, block in enumerate(blocks)}
            found = _fill(shard, values, entries, out, [("hessian_corner",)])
            corner = found["hessian_corner",].sum(axis=0)
            return np.stack(
                [
                    corner,
                    corner + _projected(found, tangents) if tangents and self.tracking else corner,
                ]
            )

        results = []
        if multipliers.any():
            results = self._each(one, x, self._second, self.indices, self._tangents)
        else:  # as in the first iteration
            out[:] = 0.0
        total = sum(results, np.zeros((2, len(self._theta), len(self._theta))))
        corner, curvature = total / np.outer(self._scale, self._scale)
        if self.projection is not None:
            self.projection.curvature = curvature
        return corner


def _fill(
    shard: Shard, values: Values, entries: list[_Entry], out: Array, extra: list[Any]
) -> dict[Any, Array]:
    keys = [*(entry.key for entry in entries), *extra]
    found = dict(zip(keys, shard.form.run(values, *keys), strict=True))
    for entry in entries:
        block = entry.arrange(found[entry.key]) if entry.arrange else found[entry.key]
        out[entry.place].reshape(block.shape)[...] = block
    return found


def _tangents(shard: Shard, values: Values, found: dict[Any, Array]) -> tuple[list[Array], Array]:
    """dy/dθ by block, and the change in z′·outcome from restoring the equations and from θ."""
    changes: list[Array] = []
    for a in range(len(shard.form.unknowns)):
        residual = shard.form.run(values, ("residual", a))[0]
        side = np.concatenate([residual, found["jacobian_theta", a]], axis=2)
        for b, change in enumerate(changes):
            if ("jacobian", a, b) in found:
                side += block_times(found["jacobian", a, b], change)
        changes.append(-block_solve(found["jacobian", a, a], side))
    moved = [
        (found["moment_jacobian", e] @ changes[e]).sum(axis=0) for e in range(len(shard.moments))
    ]
    return [change[..., 1:] for change in changes], np.vstack(moved)


def _projected(found: dict[Any, Array], tangents: list[Array]) -> Array:
    half = np.zeros((tangents[0].shape[2],) * 2)
    for a, tangent in enumerate(tangents):
        side = found["hessian_theta", a].copy()
        for b in range(a + 1):
            if ("hessian", a, b) in found:
                side += block_times(found["hessian", a, b], tangents[b]) * (0.5 if a == b else 1.0)
        half = half + np.tensordot(tangent, side, ([0, 1], [0, 1]))
    return half + np.transpose(half)
