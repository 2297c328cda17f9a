"""Lower a CasADi graph of one market to a tape, which runs on a stack of markets.

CasADi's interpreter takes one scalar at a time through `exp` and copies on every transpose and
broadcast. On a tape, transposes and broadcasts are views. Its steps do not depend on the number of
products or agents, so one tape serves markets of every size.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.kernels.tape import Operation, Shape, Step, Tape, Value

_ELEMENTWISE: dict[int, Operation] = {
    ca.OP_ADD: "add",
    ca.OP_SUB: "subtract",
    ca.OP_MUL: "multiply",
    ca.OP_DIV: "divide",
    ca.OP_NEG: "negative",
    ca.OP_EXP: "exp",
    ca.OP_LOG: "log",
    ca.OP_SQ: "square",
    ca.OP_INV: "reciprocal",
    ca.OP_TWICE: "twice",
    ca.OP_FMAX: "maximum",
}
_NAMED: dict[str, Operation] = {
    name: name for name in ("row_maxima", "plus_diagonal", "gram", "inverse")
}
_OUTPUT = -1  # the operation of a node that is one result of a function call


class Node:
    """What lowering needs of a CasADi node, read once because each query crosses into C++."""

    __slots__ = ("inputs", "key", "mx", "op", "shape")

    def __init__(self, mx: Any, key: int) -> None:
        self.mx, self.key = mx, key
        self.op: int = mx.op()
        self.shape: Shape = mx.size()
        self.inputs: list[Node] | None = None

    @staticmethod
    def of(mx: Any, parsed: dict[int, Node]) -> Node:
        if (key := hash(mx)) not in parsed:
            parsed[key] = Node(mx, key)
        return parsed[key]

    def operands(self, parsed: dict[int, Node]) -> list[Node]:
        if self.inputs is None:
            source = self.mx.dep(0) if self.op == _OUTPUT else self.mx
            self.inputs = [Node.of(source.dep(i), parsed) for i in range(source.n_dep())]
        return self.inputs


class Lowering:
    """The steps that compute `outputs` from given nodes.

    `named` gives the names of nodes by their hash, and `given` says which of them a run supplies
    and whether each has the axis over markets. A named node that must be computed is returned
    after the outputs and listed in `kept`, which is how a point's choice probabilities are reused
    for its derivatives. Raises `NotImplementedError` on a node that it cannot lower.
    """

    def __init__(
        self,
        outputs: Sequence[Any],
        named: Mapping[int, str],
        given: Mapping[str, bool],
        parsed: dict[int, Node],
    ) -> None:
        self._named, self._given, self._parsed = named, given, parsed
        self._registers = itertools.count()
        self.inputs: dict[str, Value] = {}
        self._constants: dict[tuple[Shape, tuple[float, ...]], Value] = {}
        self._steps: list[Step] = []
        self._seen: dict[Any, Value] = {}
        nodes = [Node.of(output, parsed) for output in outputs]
        for node in nodes:
            self._visit(node)
        computed = {
            name: key for key, name in named.items() if key in self._seen and name not in given
        }
        self.kept = sorted(computed)
        nodes += [parsed[computed[name]] for name in self.kept]
        self._outputs = [self._stored(self._seen[node.key], node.shape) for node in nodes]

    def tape(self, free: Sequence[int], agents: int, indicators: Collection[str]) -> Tape:
        """Its free dimensions are those of `free` that it has."""
        constants = tuple((value, numbers) for (_, numbers), value in self._constants.items())
        lengths = {n for value in self._seen.values() for n in value.extent}
        parts = tuple(self.inputs.values()), constants, tuple(self._steps), tuple(self._outputs)
        marked = tuple(value for name, value in self.inputs.items() if name in indicators)
        return Tape(*parts, tuple(n for n in free if n in lengths), agents, marked)

    def _visit(self, root: Node) -> None:
        pending = [(root, False)]
        while pending:
            node, ready = pending.pop()
            if node.key in self._seen:
                continue
            if ready:
                self._seen[node.key] = self._lower(node, node.operands(self._parsed))
            elif (name := self._named.get(node.key, "")) in self._given:
                self._seen[node.key] = self.inputs[name] = self._new(node.shape, self._given[name])
            else:
                pending.append((node, True))
                pending += [(item, False) for item in node.operands(self._parsed)]

    def _lower(self, node: Node, inputs: list[Node]) -> Value:
        op, shape = node.op, node.shape
        values = [self._seen[item.key] for item in inputs]
        if op in _ELEMENTWISE:
            extent = (max(v.extent[0] for v in values), max(v.extent[1] for v in values))
            if op in (ca.OP_ADD, ca.OP_MUL):
                values.sort(key=lambda value: value.register)
            return self._emit(_ELEMENTWISE[op], values, extent)
        if op == ca.OP_PARAMETER:
            raise KeyError(f"the graph needs the input {node.mx.name()!r}")
        if op == ca.OP_CONST:
            return self._constant(np.zeros((1, 1)) if node.mx.is_zero() else node.mx.to_DM().full())
        if op == ca.OP_HORZREPMAT and inputs[0].shape[1] == 1:
            return values[0]
        if op == ca.OP_TRANSPOSE or (op == ca.OP_RESHAPE and 1 in shape):
            return self._emit("transpose", values, values[0].extent[::-1])
        if op == ca.OP_MTIMES:
            factors = [self._stored(values[i], inputs[i].shape) for i in (1, 2)]
            product = self._emit("matmul", factors, shape)
            if inputs[0].mx.is_zero():
                return product
            return self._emit("add", [values[0], product], shape)
        whole = [self._stored(v, item.shape) for v, item in zip(values, inputs, strict=True)]
        if op == ca.OP_HORZREPSUM and shape[1] == 1:
            return self._emit("row_sums", whole, shape)
        if op == _OUTPUT and (name := node.mx.dep(0).which_function().name()) in _NAMED:
            return self._emit(_NAMED[name], whole, shape)
        raise NotImplementedError(f"no NumPy kernel for CasADi operation {op}")

    def _new(self, extent: Shape, stacked: bool) -> Value:
        return Value(next(self._registers), extent, stacked)

    def _constant(self, array: Array) -> Value:
        array = array[:1, :1] if (array == array[0, 0]).all() else array
        if (key := (array.shape, tuple(array.ravel().tolist()))) not in self._constants:
            self._constants[key] = self._new(array.shape, False)
        return self._constants[key]

    def _emit(self, operation: Operation, arguments: list[Value], extent: Shape) -> Value:
        if (key := (operation, extent, *arguments)) not in self._seen:  # each runs once
            self._seen[key] = self._new(extent, any(value.stacked for value in arguments))
            self._steps.append(Step(operation, tuple(arguments), self._seen[key]))
        return self._seen[key]

    def _stored(self, value: Value, shape: Shape) -> Value:
        """The value with its broadcasts written out, for a consumer that is not elementwise."""
        return value if value.extent == shape else self._emit("stretch", [value], shape)
