"""The base of every market graph: named inputs, named nodes built on demand, and `run`."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial
from typing import Any, Self

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.structure import Structure
from mpecblp.graphs.lowering import Node, Plan
from mpecblp.graphs.matrix import Matrix
from mpecblp.graphs.tastes import Tastes

Key = str | tuple[Any, ...]
"""The name of an attribute, or of a method followed by its arguments."""
Values = dict[str, Array]
"""The inputs at one point, each of shape (markets, rows, columns), and the nodes kept there.

A value that is the same in every market, such as θ, may lack the first axis.
"""

_BUILDING = threading.RLock()  # CasADi's symbolic layer is used by one thread at a time


def select(values: Values, markets: Any) -> Values:
    """The values of some of the markets."""
    return {name: value if value.ndim == 2 else value[markets] for name, value in values.items()}


class MarketGraph:
    """CasADi expressions for one market.

    Dimensions are named by letters: J products, I agents, F firms, and one letter an equation for
    its instruments. Without `sizes` they take small stand-in values, and `run` serves any market.
    """

    def __init__(self, structure: Structure, sizes: Mapping[str, int] | None = None) -> None:
        self.structure = structure
        exact = {"1": 1, "P": len(structure.direction), "K": len(structure.kinds)}
        exact["H"] = structure.nests
        unused = (n for n in itertools.count(2) if n not in exact.values())
        self._standins = dict(zip("JIFMN", unused, strict=False))
        self.sizes = {**self._standins, **(sizes or {}), **exact}
        self.inputs: dict[str, Matrix] = {}
        self._axes: dict[str, str] = {}
        self._kept: dict[str, Matrix] = {}
        self._nodes: dict[Key, Matrix | None] = {}
        self._plans: dict[Any, tuple[Callable[[Values], list[Array]], list[str]]] = {}
        self._parsed: dict[int, Node] = {}
        self.x = self.input("x", "JK")  # the characteristics that tastes multiply
        self.w = self.input("weights", "1I")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).of, (self.structure,)

    @classmethod
    @lru_cache(maxsize=64)
    def of(cls, structure: Structure) -> Self:
        """The graph for a structure, built once however many fits use it."""
        return cls(structure)

    def input(self, name: str, axes: str) -> Matrix:
        """The symbol for an input, whose two axes are given as letters, such as "JK"."""
        if name not in self.inputs:
            self.inputs[name] = Matrix(ca.MX.sym(name, *(self.sizes[axis] for axis in axes)))
            self._axes[name] = axes
        return self.inputs[name]

    def keep(self, name: str, node: Matrix) -> Matrix:
        """Store this node among a point's values once computed, and reuse it from there."""
        self._kept[name] = node
        return node

    def kept(self, name: str) -> Matrix:
        return self._kept[name]

    def without_kept(self, values: Values) -> Values:
        return {name: value for name, value in values.items() if name not in self._kept}

    @cached_property
    def tastes(self) -> Tastes:
        return Tastes(self.structure, self.input("theta", "P1"), self.input("draws", "PI"))

    def node(self, key: Key) -> Matrix | None:
        """The named expression, or None where it is zero by structure."""
        with _BUILDING:
            if key not in self._nodes:
                if isinstance(key, str):
                    self._nodes[key] = getattr(self, key)
                else:
                    self._nodes[key] = getattr(self, key[0])(*key[1:])
            return self._nodes[key]

    def run(self, values: Values, *keys: Key) -> list[Array]:
        """Evaluate the named nodes for a stack of markets. Kept nodes are added to `values`."""
        signature = (keys, frozenset((name, value.ndim) for name, value in values.items()))
        if signature not in self._plans:
            with _BUILDING:
                if signature not in self._plans:
                    self._plans[signature] = self._compile(keys, dict(signature[1]))
        evaluate, kept = self._plans[signature]
        with np.errstate(all="ignore"):  # callers look for values that are not finite
            results = evaluate(values)
        markets = len(values["x"])
        results = [r if r.ndim == 3 else np.broadcast_to(r, (markets, *r.shape)) for r in results]
        values.update(zip(kept, results[len(keys) :], strict=True))
        return results[: len(keys)]

    def expressions(self, keys: tuple[Key, ...]) -> list[Any]:
        """The CasADi expressions of nodes that are not zero by structure."""
        return [node.mx for key in keys if (node := self.node(key)) is not None]

    def _compile(
        self, keys: tuple[Key, ...], given: dict[str, int]
    ) -> tuple[Callable[[Values], list[Array]], list[str]]:
        outputs = self.expressions(keys)
        named = {hash(node.mx): name for name, node in (self._kept | self.inputs).items()}
        stacked = {name: dimensions == 3 for name, dimensions in given.items()}
        try:
            plan = Plan(outputs, named, stacked, self._parsed)
        except NotImplementedError:  # another CasADi release may build nodes that lowering lacks
            return partial(self.interpret, keys=keys), []
        where = {
            self._standins[axis]: (name, i - 2)
            for name in given.keys() & self._axes.keys()
            for i, axis in enumerate(self._axes[name])
            if axis in self._standins
        }
        return lambda v: plan(v, {n: v[name].shape[i] for n, (name, i) in where.items()}), plan.kept

    def at_size(self, values: Values) -> Any:
        """This graph built for the true size of the markets in `values`."""
        sizes = {
            axis: values[name].shape[i - 2]
            for name in values.keys() & self._axes.keys()
            for i, axis in enumerate(self._axes[name])
        }
        return type(self)(self.structure, sizes)

    def interpret(self, values: Values, keys: tuple[Key, ...]) -> list[Array]:
        """What `run` returns, from CasADi's own interpreter mapped over the markets."""
        with _BUILDING:
            self.expressions(keys)
            graph = self.at_size(values)
            outputs = graph.expressions(keys)
            symbols = ca.symvar(ca.veccat(*outputs))
            markets = len(values["x"])
            function = ca.Function("market", symbols, outputs).map(markets)
            arguments = [
                values[s.name()]
                if values[s.name()].ndim == 2
                else np.hstack(list(values[s.name()]))
                for s in symbols
            ]
            return [np.stack(np.hsplit(r.full(), markets)) for r in function.call(arguments)]
