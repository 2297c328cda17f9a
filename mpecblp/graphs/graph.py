"""The base of every market graph: named inputs, nodes built on demand, and `run`."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.forks import ForkSafeLock
from mpecblp.graphs.lowering import Lowering, Node
from mpecblp.graphs.matrix import Matrix
from mpecblp.kernels.choice import Runner
from mpecblp.kernels.native import Bound
from mpecblp.kernels.tape import Tape

Values = dict[str, Array]
"""The inputs at one point, each of shape (markets, rows, columns), and the nodes kept there.

A value that is the same in every market, such as θ, may lack the first axis.
"""
_Method = TypeVar("_Method", bound=Callable[..., Matrix | None])
_BUILDING = ForkSafeLock()  # CasADi's symbolic layer is used by one thread at a time


def select(values: Values, markets: slice | Mask) -> Values:
    """The values of some of the markets."""
    return {name: value if value.ndim == 2 else value[markets] for name, value in values.items()}


def node(method: _Method) -> _Method:
    """Mark a graph's method as one whose result `run` takes. None is zero by structure."""

    @functools.wraps(method)
    def once(graph: Graph, *arguments: Any) -> Matrix | None:
        recipe = method, arguments
        if recipe not in graph._nodes:
            with _BUILDING.held():
                if recipe not in graph._nodes:
                    graph._nodes[recipe] = method(graph, *arguments)
        return graph._nodes[recipe]

    return cast(_Method, once)


class Input(Matrix):
    """A symbol, whose array is `values[name]`."""

    __slots__ = ("axes", "name")

    def __init__(self, name: str, axes: Sequence[str], shape: Sequence[int]) -> None:
        super().__init__(ca.MX.sym(name, *shape))
        self.name, self.axes = name, axes


@dataclass(frozen=True)
class _Plan:
    runner: Runner
    inputs: list[str]
    free: list[tuple[str, int]]  # for each free dimension, an input and its axis
    kept: list[str]

    def arguments(self, values: Values) -> tuple[list[Array], int, list[int]]:
        sizes = [values[name].shape[axis] for name, axis in self.free]
        return [values[name] for name in self.inputs], len(values["x"]), sizes


class Graph:
    """CasADi expressions for one market.

    Dimensions have names, such as J for products, I for agents and F for firms. One that is not
    in `sizes` takes a small stand-in value, and `run` then serves markets of any size.
    """

    def __init__(self, sizes: Mapping[str, int], kernels: str) -> None:
        self._exact, self.kernels = {"1": 1, **sizes}, kernels
        self._standins: dict[str, int] = {}
        self.inputs: dict[str, Input] = {}
        self._indicators: set[str] = set()
        self._kept: dict[str, Matrix] = {}
        self._nodes: dict[tuple[Callable[..., Matrix | None], tuple[Any, ...]], Matrix | None] = {}
        self._plans: dict[object, _Plan | None] = {}
        self._parsed: dict[int, Node] = {}
        self._symbols: dict[tuple[Matrix, ...], list[str]] = {}

    def resized(self, sizes: Mapping[str, int]) -> Self:
        """A new graph of the same model with these dimensions."""
        raise NotImplementedError

    def size(self, axis: str) -> int:
        known = self._exact | self._standins
        if axis not in known:
            unused = (n for n in itertools.count(2) if n not in known.values())
            known[axis] = self._standins[axis] = next(unused)
        return known[axis]

    def input(self, name: str, axes: Sequence[str]) -> Input:
        """The symbol for an input, with the names of its two axes, such as "JK"."""
        if name not in self.inputs:
            with _BUILDING.held():
                self.inputs.setdefault(name, Input(name, axes, [self.size(a) for a in axes]))
        return self.inputs[name]

    def indicators(self, name: str, axes: Sequence[str]) -> Input:
        """An input with a single one in each row, which kernels then treat as an index."""
        self._indicators.add(name)
        return self.input(name, axes)

    def keep(self, name: str, matrix: Matrix) -> Matrix:
        """Store this among a point's values once computed, and reuse it from there."""
        self._kept[name] = matrix
        return matrix

    def kept(self, name: str) -> Matrix:
        return self._kept[name]

    def of_agents(self, values: Values, agents: slice | Indices) -> Values:
        """The inputs for some of the agents."""
        by_agent = (name for name, item in self.inputs.items() if item.axes[1] == "I")
        part = {name: values[name][..., agents].copy() for name in by_agent if name in values}
        return self.without_kept(values) | part

    def without_kept(self, values: Values) -> Values:
        return {name: value for name, value in values.items() if name not in self._kept}

    def run(self, values: Values, *nodes: Matrix) -> list[Array]:
        """Evaluate nodes for a stack of markets. Kept nodes are added to `values`."""
        if (plan := self._plan(values, nodes)) is None:
            return self.interpret(values, nodes)
        results, markets = plan.runner.run(*plan.arguments(values)), len(values["x"])
        results = [r if r.ndim == 3 else np.broadcast_to(r, (markets, *r.shape)) for r in results]
        values.update(zip(plan.kept, results[len(nodes) :], strict=True))
        return results[: len(nodes)]

    def bound(self, values: Values, *nodes: Matrix) -> Bound | None:
        """The nodes' native kernel, if they have one, ready for native code to call."""
        plan = self._plan(values, nodes)
        kernel = None if plan is None else plan.runner.native()
        return kernel.bound(*plan.arguments(values)) if plan and kernel else None

    def tape(self, values: Values, node: Matrix) -> tuple[Tape, list[str], list[int]]:
        """A node's tape, the names of its inputs, and its free dimensions in `values`."""
        if (plan := self._plan(values, (node,))) is None:
            raise NotImplementedError(f"CasADi {ca.__version__} built a node that has no tape.")
        return plan.runner.tape, plan.inputs, plan.arguments(values)[2]

    def inputs_of(self, nodes: tuple[Matrix, ...]) -> list[str]:
        if nodes not in self._symbols:
            with _BUILDING.held():
                found = ca.symvar(ca.veccat(*(item.mx for item in nodes)))
                self._symbols[nodes] = [symbol.name() for symbol in found]
        return self._symbols[nodes]

    def _plan(self, values: Values, nodes: Sequence[Matrix]) -> _Plan | None:
        signature = (nodes, *values, *[value.ndim for value in values.values()])
        if signature not in self._plans:
            with _BUILDING.held():
                stacked = {name: value.ndim == 3 for name, value in values.items()}
                self._plans.setdefault(signature, self._lowered(nodes, stacked))
        return self._plans[signature]

    def _lowered(self, nodes: Sequence[Matrix], stacked: dict[str, bool]) -> _Plan | None:
        named = {hash(item.mx): name for name, item in (self._kept | self.inputs).items()}
        try:
            lowered = Lowering([item.mx for item in nodes], named, stacked, self._parsed)
        except NotImplementedError:  # another CasADi release may build nodes that lowering lacks
            return None
        places = self._places(stacked)
        where = {n: places[axis] for axis, n in self._standins.items() if axis in places}
        tape = lowered.tape(list(where), self.size("I"), self._indicators)
        free = [where[n] for n in tape.free]
        return _Plan(Runner(tape, self.kernels), list(lowered.inputs), free, lowered.kept)

    def _places(self, given: Mapping[str, object]) -> dict[str, tuple[str, int]]:
        """For each dimension, a given input and the axis of its array that has it."""
        inputs = (item for item in self.inputs.values() if item.name in given)
        return {axis: (item.name, i - 2) for item in inputs for i, axis in enumerate(item.axes)}

    def at_size(self, values: Values, nodes: Sequence[Matrix]) -> list[Any]:
        """The CasADi expressions of nodes, built for the true size of the markets in `values`."""
        places = self._places(values).items()
        graph = self.resized({axis: values[name].shape[i] for axis, (name, i) in places})
        with _BUILDING.held():
            recipes = {item: recipe for recipe, item in self._nodes.items()}
            built = [
                method(graph, *arguments) for method, arguments in map(recipes.__getitem__, nodes)
            ]
        return [cast(Matrix, item).mx for item in built]

    def interpret(self, values: Values, nodes: Sequence[Matrix]) -> list[Array]:
        """What `run` returns, from CasADi's own interpreter mapped over the markets."""
        with _BUILDING.held():
            outputs, markets = self.at_size(values, nodes), len(values["x"])
            symbols = ca.symvar(ca.veccat(*outputs))
            function = ca.Function("market", symbols, outputs).map(markets)
            arrays = (values[symbol.name()] for symbol in symbols)
            arguments = [array if array.ndim == 2 else np.hstack(list(array)) for array in arrays]
            return [np.stack(np.hsplit(r.full(), markets)) for r in function.call(arguments)]
