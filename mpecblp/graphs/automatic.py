"""Exact derivatives of any node, by running its tape forwards and backwards in NumPy.

The chain rule of `cells.py` knows only sums over products. This one also goes through inverses of
J × J matrices, and pays a pass for each direction. Directions lie along a further leading axis.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array
from mpecblp.graphs.duals import RULES, Dual, reduced
from mpecblp.graphs.graph import Graph, Values, select
from mpecblp.graphs.matrix import Matrix

_CELLS = 100_000  # in one array of a pass, so that it stays in the cache
_DIRECTIONS = 6  # at least, which share one evaluation of the values


@dataclass(frozen=True)
class Seed:
    """How an input moves. Direction d is column d of `change`, or if `by_row`, its row d alone."""

    change: Array
    by_row: bool = False

    def part(self, markets: slice, directions: slice) -> Array:
        """Directions × markets × rows × columns."""
        change = self.change[markets] if self.change.ndim == 3 else self.change[None]
        if not self.by_row:
            return np.moveaxis(change[..., directions], 2, 0)[..., None]
        rows = np.arange(change.shape[1])
        return (rows[directions, None] == rows)[:, None, :, None] * change


class Differentiated:
    """One column node of a graph, at the inputs in `values`."""

    def __init__(self, graph: Graph, node: Matrix, values: Values) -> None:
        self._values = graph.without_kept(values)
        self._tape, self._names, sizes = graph.tape(self._values, node)
        self._real = dict(zip(self._tape.free, sizes, strict=True))
        self._markets, self._rows = values["x"].shape[:2]
        self._cells = self._rows * max(self._rows, values["weights"].shape[2])
        self._output = self._tape.outputs[0].register
        self._last = {v.register: k for k, s in enumerate(self._tape.steps) for v in s.arguments}

    def _inputs(self, markets: slice, tangents: Mapping[str, Array]) -> dict[int, Dual]:
        held = {v.register: Dual(np.reshape(x, v.extent)) for v, x in self._tape.constants}
        values = select(self._values, markets)
        for value, name in zip(self._tape.inputs, self._names, strict=True):
            held[value.register] = Dual(values[name], tangents.get(name))
        return held

    def _forward(self, held: dict[int, Dual], keep: bool) -> Dual:
        for k, (operation, arguments, result) in enumerate(self._tape.steps):
            rows, columns = (self._real.get(n, n) for n in result.extent)
            operands = [held[v.register] for v in arguments]
            held[result.register] = RULES[operation].forward(*operands).spread(rows, columns)
            for register in () if keep else {v.register for v in arguments} - {self._output}:
                if self._last[register] == k:
                    del held[register]
        return held[self._output]

    def _backward(self, held: dict[int, Dual], weights: Array, names: Sequence[str]) -> list[Dual]:
        self._forward(held, keep=True)
        places = {name: v.register for name, v in zip(self._names, self._tape.inputs, strict=True)}
        moving = {places[name] for name in names if name in places}
        for _, arguments, result in self._tape.steps:
            if any(v.register in moving for v in arguments):
                moving.add(result.register)
        found = {self._output: Dual(weights)} if self._output in moving else {}
        for operation, arguments, result in reversed(self._tape.steps):
            if (back := found.pop(result.register, None)) is None:
                continue
            operands, own = [held[v.register] for v in arguments], held.pop(result.register)
            for v, x, rule in zip(arguments, operands, RULES[operation].backward, strict=True):
                if v.register in moving:
                    part = reduced(rule(back, own, *operands), x.value.shape)
                    found[v.register] = found[v.register] + part if v.register in found else part
        return [found.get(places.get(name, -1), Dual(np.zeros((1, 1)))) for name in names]

    def _parts(self, count: int) -> Iterator[tuple[slice, slice]]:
        room = max(_CELLS // self._cells, 1)
        width = min(count, max(room, _DIRECTIONS))
        depth = max(room // width, 1)
        for t in range(0, self._markets, depth):
            yield from ((slice(t, t + depth), slice(d, d + width)) for d in range(0, count, width))

    def _along(
        self,
        seeds: Mapping[str, Seed],
        rows: Sequence[int],
        compute: Callable[[dict[int, Dual], slice], list[Dual]],
    ) -> list[Array]:
        first = next(iter(seeds.values()))
        count = first.change.shape[-2 if first.by_row else -1]
        found: list[Array] = [np.zeros((self._markets, size, count)) for size in rows]
        used = {name: seed for name, seed in seeds.items() if name in self._names}
        with np.errstate(all="ignore"):
            for markets, directions in self._parts(count) if used else ():
                tangents = {name: seed.part(markets, directions) for name, seed in used.items()}
                parts = compute(self._inputs(markets, tangents), markets)
                for whole, part in zip(found, parts, strict=True):
                    if part.tangent is not None:
                        whole[markets, :, directions] = np.moveaxis(part.tangent[..., 0], 0, 2)
        return found

    def slopes(self, seeds: Mapping[str, Seed]) -> Array:
        """Markets × rows × directions."""
        return self._along(seeds, [self._rows], lambda held, _: [self._forward(held, False)])[0]

    def gradient(self, weights: Array, name: str) -> Array:
        """Of weights′·node, in one input."""
        found = np.zeros((self._markets, *self._values[name].shape[-2:]))
        with np.errstate(all="ignore"):
            for markets, _ in self._parts(1):
                held = self._inputs(markets, {})
                found[markets] = self._backward(held, weights[markets], [name])[0].value
        return found

    def bends(self, weights: Array, names: Sequence[str], seeds: Mapping[str, Seed]) -> list[Array]:
        """For each of some column inputs, the slopes of that gradient."""
        rows = [self._values[name].shape[-2] for name in names]
        return self._along(seeds, rows, lambda held, t: self._backward(held, weights[t], names))
