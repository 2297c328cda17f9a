"""Run a CasADi graph of one market on a stack of markets, with NumPy's kernels.

CasADi's interpreter takes one scalar at a time through `exp` and copies on every transpose and
broadcast. Here each node becomes one vectorised call on an array of shape (markets, rows,
columns): transposes and broadcasts are views, and a dead operand's memory is reused. The nodes do
not depend on the number of products or agents, so one graph serves markets of every size.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mpecblp.arrays import Array

Shape = tuple[int, int]


def _transpose(x: Array) -> Array:
    return x.swapaxes(-1, -2)


def _row_sums(x: Array) -> Array:
    return x @ np.ones((x.shape[-1], 1))  # BLAS beats a reduction over a short axis


def _row_maxima(x: Array) -> Array:
    return np.maximum.reduce(x, axis=-1, keepdims=True)


def _plus_diagonal(x: Array, diagonal: Array, out: Array | None = None) -> Array:
    result = x.copy() if out is None else x
    np.einsum("...ii->...i", result)[...] += diagonal[..., 0]
    return result


def _gram(x: Array, weights: Array) -> Array:
    if x.shape[-2] < 64 or weights.min() < 0:
        return (x * weights) @ _transpose(x)
    root = x * np.sqrt(weights)
    return root @ _transpose(root)  # NumPy sees the symmetry, and does half the work


def _stretch(shape: Shape, x: Array, sizes: Mapping[int, int]) -> Array:
    real = tuple(sizes.get(n, n) for n in shape)
    return np.broadcast_to(x, x.shape[:-2] + real).copy()


_ELEMENTWISE: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: partial(np.multiply, 2.0),
    ca.OP_FMAX: np.maximum,
}
_NAMED: dict[str, Callable[..., Any]] = {
    "row_maxima": _row_maxima,
    "plus_diagonal": _plus_diagonal,
    "gram": _gram,
}
_OUTPUT = -1  # the operation of a node that is one result of a function call
_SIZES = 0  # the register that holds the map from template sizes to real ones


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


class _Value(NamedTuple):
    """Where a node's array is held, and what is known of it before any run."""

    register: int
    extent: Shape  # the shape actually stored: 1 along an axis that is only broadcast
    stacked: bool  # whether it has the leading axis over markets
    owner: int  # the register whose memory it uses


@dataclass
class _Step:
    function: Callable[..., Any]
    arguments: list[_Value]
    result: _Value
    reuse: int | None = None
    release: list[int] = field(default_factory=list)


class Plan:
    """The NumPy calls that compute `outputs` from given nodes.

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
        self._registers: list[Any] = [None]
        self._inputs: dict[str, int] = {}
        self._steps: list[_Step] = []
        self._seen: dict[Any, _Value] = {}
        nodes = [Node.of(output, parsed) for output in outputs]
        for node in nodes:
            self._visit(node)
        computed = [key for key, name in named.items() if key in self._seen and name not in given]
        self.kept = [named[key] for key in computed]
        nodes += [parsed[key] for key in computed]
        self._outputs = [self._stored(self._seen[node.key], node.shape) for node in nodes]
        self._schedule_memory()
        self._calls = [
            (s.function, [a.register for a in s.arguments], s.result.register, s.reuse, s.release)
            for s in self._steps
        ]

    def __call__(self, values: Mapping[str, Array], sizes: Mapping[int, int]) -> list[Array]:
        held = self._registers.copy()
        held[_SIZES] = sizes
        for key, register in self._inputs.items():
            held[register] = values[key]
        for function, arguments, result, reuse, release in self._calls:
            operands = [held[register] for register in arguments]
            if reuse is None:
                held[result] = function(*operands)
            else:
                held[result] = function(*operands, out=held[reuse])
            for register in release:
                held[register] = None
        return [held[value.register] for value in self._outputs]

    def _visit(self, root: Node) -> None:
        pending = [(root, False)]
        while pending:
            node, ready = pending.pop()
            if node.key in self._seen:
                continue
            if ready:
                self._seen[node.key] = self._lower(node, node.operands(self._parsed))
            elif (name := self._named.get(node.key, "")) in self._given:
                self._seen[node.key] = value = self._new(node.shape, self._given[name])
                self._inputs[name] = value.register
            else:
                pending.append((node, True))
                pending += [(item, False) for item in node.operands(self._parsed)]

    def _lower(self, node: Node, inputs: list[Node]) -> _Value:
        op, shape = node.op, node.shape
        values = [self._seen[item.key] for item in inputs]
        if op in _ELEMENTWISE:
            extent = (max(v.extent[0] for v in values), max(v.extent[1] for v in values))
            if op in (ca.OP_ADD, ca.OP_MUL):
                values.sort(key=lambda value: value.register)
            return self._emit(_ELEMENTWISE[op], values, extent)
        if op == ca.OP_PARAMETER:
            raise KeyError(f"the graph needs the input {node.mx.name()!r}")
        if op == ca.OP_CONST and node.mx.is_zero():
            return self._new((1, 1), False, np.zeros((1, 1)))
        if op == ca.OP_CONST:
            constant = node.mx.to_DM().full()
            if (constant == constant[0, 0]).all():
                constant = constant[:1, :1]
            return self._new(constant.shape, False, constant)
        if op == ca.OP_HORZREPMAT and inputs[0].shape[1] == 1:
            return values[0]
        if op == ca.OP_TRANSPOSE or (op == ca.OP_RESHAPE and 1 in shape):
            return self._emit(_transpose, values, values[0].extent[::-1], view=True)
        if op == ca.OP_MTIMES:
            factors = [self._stored(values[i], inputs[i].shape) for i in (1, 2)]
            product = self._emit(np.matmul, factors, shape)
            if inputs[0].mx.is_zero():
                return product
            return self._emit(np.add, [values[0], product], shape)
        whole = [self._stored(v, item.shape) for v, item in zip(values, inputs, strict=True)]
        if op == ca.OP_HORZREPSUM and shape[1] == 1:
            return self._emit(_row_sums, whole, shape)
        if op == _OUTPUT and (name := node.mx.dep(0).which_function().name()) in _NAMED:
            return self._emit(_NAMED[name], whole, shape)
        raise NotImplementedError(f"no NumPy kernel for CasADi operation {op}")

    def _new(self, extent: Shape, stacked: bool, content: Any = None) -> _Value:
        self._registers.append(content)
        return _Value(len(self._registers) - 1, extent, stacked, len(self._registers) - 1)

    def _emit(
        self,
        function: Callable[..., Any],
        arguments: list[_Value],
        extent: Shape,
        view: bool = False,
    ) -> _Value:
        key = (function, *(value.register for value in arguments))
        if key not in self._seen:  # the same operation on the same operands runs once
            result = self._new(extent, any(value.stacked for value in arguments))
            if view:
                result = _Value(result.register, extent, result.stacked, arguments[0].owner)
            self._steps.append(_Step(function, arguments, result))
            self._seen[key] = result
        return self._seen[key]

    def _stored(self, value: _Value, shape: Shape) -> _Value:
        """The value with its broadcasts written out, for a consumer that is not elementwise."""
        if value.extent == shape:
            return value
        sizes = _Value(_SIZES, (1, 1), False, _SIZES)
        return self._emit(partial(_stretch, shape), [value, sizes], shape)

    def _schedule_memory(self) -> None:
        temporary = {s.result.register for s in self._steps if s.result.owner == s.result.register}
        needed = {value.register for value in self._outputs}
        alive = {value.owner for value in self._outputs}
        for step in reversed(self._steps):
            if step.function in _ELEMENTWISE.values():
                candidates = step.arguments
            else:
                candidates = step.arguments[:1] if step.function is _plus_diagonal else []
            for value in candidates:
                aliased = any(v.owner == value.owner and v != value for v in step.arguments)
                fits = (value.extent, value.stacked) == (step.result.extent, step.result.stacked)
                if (
                    fits
                    and value.register in temporary
                    and value.owner not in alive
                    and not aliased
                ):
                    step.reuse = value.register
            step.release = list({v.register for v in step.arguments} - needed)
            needed.update(step.release)
            alive.update(value.owner for value in step.arguments)
