"""A survey's parts as the sums that the estimators differentiate."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.survey.frame import Frame
from mpecblp.data.survey.grid import Grid
from mpecblp.data.survey.values import AGENT, FIRST, Factors, Split, Value, axes_of
from mpecblp.economics.moments import Sum
from mpecblp.economics.surveyed import Second, Surveyed
from mpecblp.errors import InputError
from mpecblp.graphs.graph import Values


class _Key(NamedTuple):
    """The terms with the same one share an outcome. Their own factors are its z."""

    near: Factors
    far: Factors
    between: Factors
    from_outside: bool


class PartSums:
    """Part p, divided by its size, is `constants[p] + assembly[p] · g`.

    `moving` says which parts depend on more than the shares.
    """

    def __init__(self, frame: Frame, parts: Sequence[Value], sizes: Array) -> None:
        self._frame, self.constants = frame, np.zeros(len(parts))
        self._columns: dict[_Key, dict[int, Array]] = defaultdict(dict)
        grids = list(frame.grids())
        for p, part in enumerate(parts):
            for factors, coefficient in (frame.sampling * part).terms:
                for grid in grids:
                    self._add(grid, p, Split.of(factors), coefficient / sizes[p])
        self.sums: list[Sum] = []
        self.moving, owners = np.zeros(len(parts), dtype=bool), []
        for key, columns in self._columns.items():
            if used := [p for p, z in columns.items() if z.any()]:
                self.sums.append(self._sum(key, np.column_stack([columns[p] for p in used]), grids))
                varies = any(np.ptp(grid.product(key.near), axis=3).any() for grid in grids)
                self.moving[used] |= bool(key.far or key.between or varies)
                owners += used
        self.assembly = np.eye(len(parts))[:, owners]
        del self._columns

    def _add(self, grid: Grid, p: int, term: Split, coefficient: float) -> None:
        shape = len(grid.batch.markets), grid.batch.products + 1
        own = coefficient * np.broadcast_to(grid.product(term.own)[..., 0, 0], shape)
        outside, inside, near = own[:, :1], own[:, 1:], grid.product(term.near)[:, 0, 0]
        if not term.has_second and FIRST not in axes_of(term.near):  # P₀ = 1 − Σ P
            self.constants[p] += (outside * near * grid.weights[:, 0]).sum()
            inside = inside - outside
        elif (outside * near).any():
            self._z(_Key(*term[1:], True), p)[grid.batch.rows][:: shape[1] - 1] += outside[:, 0]
        self._z(_Key(*term[1:], False), p)[grid.batch.rows] += inside.ravel()

    def _z(self, key: _Key, p: int) -> Array:
        if p not in self._columns[key]:
            self._columns[key][p] = np.zeros(len(self._frame.markets.table))
        return self._columns[key][p]

    def _sum(self, key: _Key, z: Array, grids: Sequence[Grid]) -> Sum:
        frame, second = self._frame, None
        if key.far or key.between:
            if key.between and frame.groups is not None:
                raise InputError(
                    "`removes` cannot be combined with a comparison of the two choices. Write it "
                    "with products, such as x * second(x)."
                )
            agents, between = "I" if AGENT in axes_of(key.far) else "1", bool(key.between)
            number = list(dict.fromkeys(each[1:3] for each in self._columns)).index(key[1:3])
            name = f"survey{frame.number}_second{number}"
            second = Second(name, frame.removal, "J" + agents, "1J"[between] + agents, between)
        by_product = FIRST in axes_of(key.near) and not key.from_outside
        first = "1J"[by_product] + "I" if key.near else None
        outcome = Surveyed(
            f"survey{frame.number}_{len(self.sums)}", first, second, key.from_outside
        )
        inputs = [self._inputs(grid, key, outcome) for grid in grids]
        return Sum(outcome, z, by_batch={name: [x[name] for x in inputs] for name in inputs[0]})

    def _inputs(self, grid: Grid, key: _Key, outcome: Surveyed) -> Values:
        batch, found = grid.batch, {}
        lengths = {"1": 1, "J": batch.products, "I": batch.agents}
        count, choices = len(batch.markets), batch.products + 1

        def put(name: str, axes: str, values: Array) -> None:
            shape = count, *(lengths[axis] for axis in axes)
            found[name] = np.ascontiguousarray(np.broadcast_to(values, shape))

        if outcome.first:
            near = grid.product(key.near)[:, :, 0]
            put(outcome.name, outcome.first, near[:, 1:] if "J" in outcome.first else near[:, :1])
        if (second := outcome.second) is None:
            return found
        far = grid.product(key.far)[:, 0] * np.ones((choices, 1))
        between = grid.product(key.between)[..., 0]
        between = np.broadcast_to(between, (count, choices, choices))
        if key.from_outside:
            put(f"{second.name}after", second.inside, far[:, 1:] * between[:, 0, 1:, None])
            return found
        put(f"{second.name}inside", second.inside, far[:, 1:])
        put(
            f"{second.name}outside",
            second.outside,
            far[:, :1] * (between[:, 1:, :1] if key.between else 1.0),
        )
        if key.between:
            put(f"{second.name}between", "JJ", between[:, 1:, 1:])
        return found | self._frame.group_inputs(grid.number)
