"""The market rows at one iterate of MPEC, and their derivatives. All are in scaled θ."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.market_rows import MarketRows, Part
from mpecblp.graphs.graph import Values
from mpecblp.markets.determinant import Determinant
from mpecblp.markets.shard import pulls, summed
from mpecblp.solvers.linalg import Implicit, factored
from mpecblp.solvers.program import packed

_R = TypeVar("_R")
_Blocks = dict[tuple[int, int], Array]


def _each(rows: MarketRows, function: Callable[..., _R], *columns: Sequence[object]) -> list[_R]:
    def call(*arguments: object) -> _R:
        with np.errstate(all="ignore"):  # which each thread has for itself
            return function(*arguments)

    return rows.system.runtime.map(call, rows.parts, *columns)


@dataclass(frozen=True)
class _Jacobian:
    """One shard's, in unscaled θ."""

    by_unknowns: _Blocks
    by_theta: list[Array]
    sums: _Blocks  # T × n × M: transposed
    sums_by_theta: Array


class Linearised:
    """The equations' Jacobian, factored once for the safeguard and for every step of the solver.

    To first order, `restoring` is the change in y that makes c zero, and `restored_sums` that in
    z′·outcome. Their slopes along the solutions are `tangent`, in unscaled θ, and `slope`.
    """

    def __init__(self, rows: MarketRows, jacobians: list[_Jacobian], c: Array) -> None:
        self._rows, self._sums, self._c = rows, [each.sums for each in jacobians], c
        self.restoring, self.tangent = np.empty(rows.size), np.empty((rows.size, len(rows.theta)))

        def one(part: Part, jacobian: _Jacobian) -> tuple[Implicit, Array]:
            blocks = jacobian.by_unknowns
            own = [
                factored(blocks[a, a], part.shard.form.inverses) for a in range(len(part.blocks))
            ]
            implicit = Implicit(own, {(a, b): x for (a, b), x in blocks.items() if a > b})
            sides = zip(part.split(c), jacobian.by_theta, strict=True)
            changes = implicit.tangents([np.concatenate(side, axis=2) for side in sides])
            targets = part.split(self.restoring), part.split(self.tangent)
            for change, restoring, tangent in zip(changes, *targets, strict=True):
                restoring[...], tangent[...] = change[..., :1], change[..., 1:]
            moved = self._moved(part, jacobian.sums, changes)
            moved[:, 1:] += jacobian.sums_by_theta
            return implicit, moved

        found = _each(rows, one, jacobians)
        self._implicit, none = (
            [x for x, _ in found],
            np.zeros((len(rows.sum_rows), 1 + len(rows.theta))),
        )
        moved = sum((x for _, x in found), none)
        self.restored_sums, self.slope = moved[:, 0], moved[:, 1:] / rows.scale

    def _moved(self, part: Part, sums: _Blocks, changes: list[Array]) -> Array:
        moved = np.zeros((len(self._rows.sum_rows), changes[0].shape[2]))
        for (e, b), block in sums.items():
            moved[part.shard.spans[e]] += summed(block, changes[b])
        return moved

    def restored(self, errors: Array) -> tuple[Array, Array]:
        """`restoring` and `restored_sums`, were c these errors."""
        if np.array_equal(errors, self._c):
            return self.restoring, self.restored_sums
        found = np.zeros(len(errors))

        def one(part: Part, implicit: Implicit, blocks: _Blocks) -> Array:
            changes = implicit.tangents(part.split(errors))
            for target, change in zip(part.split(found), changes, strict=True):
                target[...] = change
            return self._moved(part, blocks, changes)[:, 0]

        if not errors.any():
            return found, np.zeros(len(self.restored_sums))
        return found, np.sum(_each(self._rows, one, self._implicit, self._sums), axis=0)

    def multipliers(self, pull: Array, gradient: Array) -> Array:
        """Those that make pull′·sums + gradient′y stationary in y."""
        found = gradient.copy()

        def one(part: Part, implicit: Implicit, sums: _Blocks) -> None:
            targets = part.split(found)
            for (e, b), block in sums.items():
                found[part.blocks[b]] += (
                    block.reshape(targets[b].size, -1) @ pull[part.shard.spans[e]]
                )
            for target, block in zip(targets, implicit.multipliers(targets), strict=True):
                target[...] = block

        if pull.any() or gradient.any():
            _each(self._rows, one, self._implicit, self._sums)
        return found


@dataclass(frozen=True)
class Bend:
    """Of the markets' Hessian H, with Z = (dy/dθ, 1): its θθ corner, Z′HZ, and HZ's rows for y."""

    corner: Array
    along: Array
    side: Array


class MarketsAt:
    """The rows at one x, which costs one `exp`."""

    def __init__(self, rows: MarketRows, x: Array) -> None:
        self._rows, self._count = rows, len(rows.theta)
        # Where θ is empty the graphs have one idle parameter, whose column is cut off below.
        theta = (x[rows.theta] / rows.scale)[:, None] if self._count else np.zeros((1, 1))
        self._values = [
            {**part.shard.data, "theta": theta}
            | dict(zip(part.shard.form.unknowns, part.split(x), strict=True))
            for part in rows.parts
        ]

    def _each(self, function: Callable[[Part, Values], _R]) -> list[_R]:
        def call(part: Part, values: Values) -> _R:
            return function(part, values if part.shard.keep else dict(values))

        return _each(self._rows, call, self._values)

    @cached_property
    def values(self) -> tuple[Array, Array]:
        """c, and z′·outcome."""
        c = np.empty(self._rows.size)

        def one(part: Part, values: Values) -> Array:
            form, count, sums = part.shard.form, len(part.blocks), range(len(part.shard.spans))
            found = form.run(values, *map(form.residual, range(count)), *map(form.outcome, sums))
            for target, residual in zip(part.split(c), found, strict=False):
                target[...] = residual
            return np.vstack([summed(values[form.z(e).name], found[count + e]) for e in sums])[:, 0]

        return c, sum(self._each(one), self._rows.system.offset)

    @cached_property
    def _jacobians(self) -> list[_Jacobian]:
        def one(part: Part, values: Values) -> _Jacobian:
            form, spans = part.shard.form, enumerate(part.shard.spans)
            direct = {n: span for e, span in spans if (n := form.sum_jacobian_theta(e))}
            nodes = [*part.by_unknowns.values(), *part.by_theta, *part.sums.values(), *direct]
            found = dict(zip(nodes, form.run(values, *nodes), strict=True))
            sums_by_theta = np.zeros((len(self._rows.sum_rows), len(self._rows.theta)))
            for n, span in direct.items():
                sums_by_theta[span] = found[n].sum(axis=0)[:, : self._count]
            return _Jacobian(
                {pair: found[n] for pair, n in part.by_unknowns.items()},
                [found[n][..., : self._count] for n in part.by_theta],
                {pair: np.ascontiguousarray(found[n].mT) for pair, n in part.sums.items()},
                sums_by_theta,
            )

        return self._each(one)

    @property
    def by_theta(self) -> Array:
        """∂(z′·outcome)/∂θ at fixed y."""
        zero = np.zeros((len(self._rows.sum_rows), len(self._rows.theta)))
        return sum((each.sums_by_theta for each in self._jacobians), zero) / self._rows.scale

    def jacobian_blocks(self) -> Iterator[Array]:
        """In the order of `MarketRows.jacobian_entries`."""
        for each in self._jacobians:
            yield from each.by_unknowns.values()
            yield from (block / self._rows.scale for block in each.by_theta)
            yield from each.sums.values()

    @cached_property
    def linearised(self) -> Linearised:
        c = self.values[0]  # first, since it keeps the probabilities
        return Linearised(self._rows, self._jacobians, c)

    def outcomes(self, params: Array, shift: Array | None = None) -> list[Array]:
        """Each equation's by row, perhaps with y shifted."""

        def one(part: Part, values: Values) -> list[Array]:
            form = part.shard.form
            if shift is not None:
                moves = zip(form.unknowns, part.split(shift), strict=True)
                values = form.without_kept(values) | {y: values[y] + move for y, move in moves}
            return form.run(values, *map(form.outcome, self._equations))

        return self._rows.system.by_row(self._each(one), params)

    @property
    def _equations(self) -> range:
        return range(len(self._rows.system.problem.equations))

    def _with_tangents(self, part: Part, values: Values, tangent: Array) -> Values:
        tangent = tangent if self._count else np.zeros((self._rows.size, 1))
        return values | {
            part.shard.form.tangent(a).name: x for a, x in enumerate(part.split(tangent))
        }

    def outcome_slopes(self) -> Array:
        """As `System.outcome_slopes`, along the linearised equations."""
        tangent = self.linearised.tangent

        def one(part: Part, values: Values) -> list[Array]:
            nodes = map(part.shard.form.outcome_tangent, self._equations)
            return part.shard.form.run(self._with_tangents(part, values, tangent), *nodes)

        return self._rows.system.by_parameter(self._each(one))

    def pulled(self, by_row: Sequence[Array]) -> Array:
        """Columns of gradients in the first outcomes, as gradients in y."""
        found = np.zeros((self._rows.size, by_row[0].shape[1]))

        def one(part: Part, values: Values) -> None:
            form, targets = part.shard.form, part.split(found)
            values = values | {form.z(e).name: part.batch.stack(x) for e, x in enumerate(by_row)}
            nodes = {pair: node for pair, node in part.sums.items() if pair[0] < len(by_row)}
            for (_, b), block in zip(nodes, form.run(values, *nodes.values()), strict=True):
                targets[b] += block.mT

        self._each(one)
        return found

    def determinants(self) -> list[Determinant]:
        """By shard, of a system that is `by_product`."""
        tangent = self.linearised.tangent

        def one(part: Part, values: Values, jacobian: _Jacobian) -> Determinant:
            form, values = part.shard.form, self._with_tangents(part, values, tangent)
            return Determinant(form, values, form.inverses(jacobian.by_unknowns[0, 0]))

        return _each(self._rows, one, self._values, self._jacobians)

    def hessian(
        self, multipliers: Array, *, whole: bool, along: bool, more: Sequence[Array] = ()
    ) -> tuple[list[Array], Bend]:
        """The entries' blocks and the corner if `whole`; the rest of the bend if `along`.

        `more` are further multipliers by row, of the first outcomes.
        """
        rows, scale = self._rows, self._rows.scale
        side = np.zeros((rows.size, len(scale)))
        corners: Array = np.zeros((2, len(scale), len(scale)))
        tangent, count = self.linearised.tangent if along else side, self._count

        def one(part: Part, values: Values) -> tuple[list[Array], Array]:
            form, blocks = part.shard.form, range(len(part.blocks))
            values, own = self._with_tangents(part, values, tangent), map(part.batch.stack, more)
            values |= pulls(part.shard, multipliers[rows.sum_rows], list(own))
            for a, block in enumerate(part.split(multipliers)):
                values[form.multiplier(a).name] = block
            square = part.hessian if whole else {}
            written = [
                *square.values(),
                *map(form.hessian_theta, blocks),
                form.hessian_corner(),
            ] * whole
            sides = [*map(form.hessian_along, blocks), form.hessian_between()] if along else []
            found = dict(zip(nodes := written + sides, form.run(values, *nodes), strict=True))
            none = np.zeros((1, len(scale), len(scale)))
            corner = (found[written[-1]] if whole else none).sum(axis=0)[:count, :count]
            reduced = (found[sides[-1]] if along else none).sum(axis=0)[:count, :count]
            for n, target in zip(sides[:-1], part.split(side), strict=False):
                np.divide(found[n][..., :count], scale, out=target)
            entries = [
                packed(found[n]) if a == b and n.shape[1] > 1 else found[n]
                for (a, b), n in square.items()
            ]
            entries += [found[form.hessian_theta(a)][..., :count] / scale for a in blocks if whole]
            return entries, np.stack([corner, (reduced + reduced.T) / 2])

        if not whole and not multipliers.any():  # as in a first iteration
            return [], Bend(corners[0], corners[1], side)
        found = self._each(one)
        corners = sum((each for _, each in found), corners) / np.outer(scale, scale)
        return [block for blocks, _ in found for block in blocks], Bend(
            corners[0], corners[1], side
        )
