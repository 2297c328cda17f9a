"""How cells change with every parameter at once.

Parameter q moves a leaf by T_jq + x_jk v_qi, where k is its direction: two terms of rank one. A
cell's change is a sum over its sources of a slope times the source's change. For a leaf, or a sum
over the market, all that is asked of it then takes a few thin products for all parameters
together. Only a sum within groups is taken one parameter at a time.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.tastes import Tastes
from mpecblp.graphs.cells import Cell, Slopes
from mpecblp.graphs.matrix import Matrix, total


class Loading:
    """The columns of x (J × K) in the `directions` that move one leaf."""

    def __init__(self, x: Matrix, directions: Sequence[int], tastes: Tastes) -> None:
        self._whole, self.directions, self._tastes = x, list(directions), tastes
        self.select: Array = tastes.select[self.directions]  # those directions × P

    @cached_property
    def x(self) -> Matrix:
        count = self._whole.shape[1]
        is_whole = len(self.directions) == count
        return self._whole if is_whole else self._whole @ np.eye(count)[:, self.directions]

    @cached_property
    def by_parameter(self) -> Matrix:
        """J × P."""
        return self.x @ self.select

    def summed(self, cells: Matrix) -> Matrix:
        """Σ_j x_jk(p) cell_ji, P × I."""
        return self.select.T @ (self.x.T @ cells)


@dataclass(frozen=True)
class Move:
    """A leaf's: along the `tangent` of its unknowns (J × P), and through its `loading`."""

    tangent: Matrix | None
    loading: Loading | None


class Sweep:
    def __init__(
        self,
        slopes: Slopes,
        moves: Mapping[Cell, Move],
        tastes: Tastes,
        w: Matrix,
        shape: tuple[int, int],
    ) -> None:
        self._slopes, self._moves, self._w, self._shape = slopes, moves, w, shape
        self._v, self._weighted = tastes.v, tastes.v * w
        self._units = np.eye(tastes.select.shape[1])[:, None]
        self._markets: dict[Cell, Matrix | None] = {}
        self._changes: dict[tuple[Cell, int], Matrix | None] = {}

    def _sources(self, cell: Cell) -> tuple[list[tuple[Matrix, Move]], list[tuple[Matrix, Matrix]]]:
        """A cell's slope in each leaf with its move, and in each market sum with its change."""
        leaves, markets = [], []
        for source, slope in self._slopes.of(cell).items():
            if source in self._moves:
                leaves.append((slope.value.spread(*self._shape), self._moves[source]))
            elif self._is_market(source) and (change := self._market(source)) is not None:
                markets.append((slope.value, change))
        return leaves, markets

    def _is_market(self, source: Cell) -> bool:
        return source in self._slopes.pools and not self._slopes.pools[source][1].factors

    def _through_groups(self, cell: Cell) -> list[tuple[Array, Matrix]]:
        """For each parameter that has any, its unit row and the change through sums in groups."""
        slopes = self._slopes.of(cell).items()
        own = {s: x for s, x in slopes if s in self._slopes.pools and not self._is_market(s)}
        found = ((unit, self._along(own, q)) for q, unit in enumerate(self._units))
        return [(unit, change) for unit, change in found if change is not None]

    def along(self, cell: Cell, q: int) -> Matrix | None:
        """A cell's change with one parameter, J × I."""
        return self._along(self._slopes.of(cell), q)

    def _along(self, slopes: Mapping[Cell, Cell], q: int) -> Matrix | None:
        changes = ((slope, self._change(source, q)) for source, slope in slopes.items())
        parts = [slope.value * change for slope, change in changes if change is not None]
        return total(parts).spread(*self._shape) if parts else None

    def _change(self, source: Cell, q: int) -> Matrix | None:
        """A source's, for one parameter."""
        if (source, q) not in self._changes:
            found = None
            if (move := self._moves.get(source)) is not None:
                parts = [] if move.tangent is None else [move.tangent.column(q)]
                if move.loading is not None and move.loading.select[:, q].any():
                    parts.append(move.loading.by_parameter.column(q) * self._v.row(q))
                found = total(parts) if parts else None
            elif self._is_market(source):
                found = None if (rows := self._market(source)) is None else rows.row(q)
            elif source in self._slopes.pools:
                operand, pool = self._slopes.pools[source]
                inner = self._along(self._slopes.of(operand), q)
                found = None if inner is None else pool.over(inner)
            self._changes[source, q] = found
        return self._changes[source, q]

    def _market(self, source: Cell) -> Matrix | None:
        """The change in a sum over the market, P × I."""
        if source not in self._markets:
            operand = self._slopes.pools[source][0]
            leaves, markets = self._sources(operand)
            parts = [move.tangent.T @ slope for slope, move in leaves if move.tangent]
            parts += [m.loading.summed(slope) * self._v for slope, m in leaves if m.loading]
            parts += [x.spread(*self._shape).column_sums() * change for x, change in markets]
            parts += [
                change.column_sums() * unit.T for unit, change in self._through_groups(operand)
            ]
            self._markets[source] = total(parts) if parts else None
        return self._markets[source]

    def integral(self, cell: Cell) -> Matrix:
        """Σ_i w_i of the cell's change: J × P, or one row if all are alike."""
        (leaves, markets), w = self._sources(cell), self._w
        parts = [(slope @ w.T) * move.tangent for slope, move in leaves if move.tangent]
        parts += [(x @ self._weighted.T) * m.loading.by_parameter for x, m in leaves if m.loading]
        parts += [x.spread(x.shape[0], self._shape[1]) @ (rows * w).T for x, rows in markets]
        parts += [(change @ w.T) * unit for unit, change in self._through_groups(cell)]
        return total(parts or [Matrix.of(0.0).spread(1, len(self._units))])

    def against(self, cell: Cell, loading: Loading) -> list[Matrix]:
        """The terms of Σ_ji w_i x_jk(p) v_pi · the cell's change with q, each P × P."""
        (leaves, markets), weighted, parts = self._sources(cell), self._weighted, []
        for slope, move in leaves:
            if move.tangent is not None:
                parts.append(((slope @ weighted.T) * loading.by_parameter).T @ move.tangent)
            for k, own in enumerate(move.loading.select if move.loading else ()):
                assert move.loading is not None
                both = (loading.x * move.loading.x.column(k)).T @ slope
                parts.append((((loading.select.T @ both) * weighted) @ self._v.T) * own[None])
        for slope, rows in markets:
            parts.append((loading.summed(slope.spread(*self._shape)) * weighted) @ rows.T)
        for unit, change in self._through_groups(cell):
            parts.append((loading.summed(change) * weighted).row_sums() * unit)
        return parts
