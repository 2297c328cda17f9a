"""Run a tape with one NumPy call a step, reusing the memory of operands that are dead."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.kernels.tape import Step, Tape
from mpecblp.memory import require_working_memory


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


def inverse(x: Array) -> Array:
    """NaN if one is singular. A row has the size of its share, which must not decide the pivots."""
    scale = np.abs(x).max(axis=-1, keepdims=True)
    try:
        return np.linalg.inv(x / scale) / _transpose(scale)
    except np.linalg.LinAlgError:
        return np.full(x.shape, np.nan) if x.ndim == 2 else np.stack(list(map(inverse, x)))


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "negative")},
    **{name: getattr(np, name) for name in ("exp", "log", "square", "reciprocal", "maximum")},
    "twice": partial(np.multiply, 2.0),
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "transpose": _transpose,
    "matmul": np.matmul,
    "row_sums": _row_sums,
    "row_maxima": _row_maxima,
    "plus_diagonal": _plus_diagonal,
    "gram": _gram,
    "inverse": inverse,
}


class ByNumPy:
    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._constants = {
            v.register: np.reshape(numbers, v.extent) for v, numbers in tape.constants
        }
        owners: dict[int, int] = {}  # of the memory that a transpose looks at
        for operation, (first, *_), result in tape.steps:
            if operation == "transpose":
                owners[result.register] = owners.get(first.register, first.register)
        temporary = {step.result.register for step in tape.steps} - owners.keys()
        needed = {value.register for value in tape.outputs}
        alive = {owners.get(register, register) for register in needed}
        self._calls: list[tuple[Step, Any, list[int], int | None, set[int]]] = []
        for step in reversed(tape.steps):
            registers = [value.register for value in step.arguments]
            writable = (
                len(registers)
                if step.operation in _ELEMENTWISE
                else step.operation == "plus_diagonal"
            )
            viewed = {owners[register] for register in registers if register in owners}
            fitting = (v.register for v in step.arguments[:writable] if v[1:] == step.result[1:])
            dead = (r for r in fitting if r in temporary and r not in alive and r not in viewed)
            reuse = next(dead, None)
            function = (_ELEMENTWISE | _OTHERS).get(step.operation)
            self._calls.append((step, function, registers, reuse, set(registers) - needed))
            needed.update(registers)
            alive.update(owners.get(register, register) for register in registers)
        self._calls.reverse()
        self._peaks: dict[tuple[int, ...], int] = {}

    def _peak(self, markets: int, real: dict[int, int]) -> int:
        """The most numbers that its own arrays hold at once."""
        alive: dict[int, int] = {}
        peak = total = 0
        for step, _, _, reuse, release in self._calls:
            result = step.result
            size = math.prod(real.get(n, n) for n in result.extent)
            size *= markets if result.stacked else 1
            alive[result.register] = 0 if step.operation == "transpose" else size
            total += alive[result.register] - (0 if reuse is None else alive.pop(reuse, 0))
            peak = max(peak, total)
            total -= sum(alive.pop(register, 0) for register in release)
        return peak

    def __call__(self, inputs: Sequence[Array], markets: int, sizes: Sequence[int]) -> list[Array]:
        held = self._constants | {
            v.register: x for v, x in zip(self._tape.inputs, inputs, strict=True)
        }
        real = dict(zip(self._tape.free, sizes, strict=True))
        if (key := (markets, *sizes)) not in self._peaks:
            self._peaks[key] = self._peak(markets, real)
        require_working_memory(self._peaks[key])
        with np.errstate(all="ignore"):  # callers look for values that are not finite
            for step, function, registers, reuse, release in self._calls:
                operands = [held[register] for register in registers]
                if function is None:  # a stretch
                    shape = operands[0].shape[:-2] + tuple(
                        real.get(n, n) for n in step.result.extent
                    )
                    found = np.broadcast_to(operands[0], shape).copy()
                else:
                    found = (
                        function(*operands)
                        if reuse is None
                        else function(*operands, out=held[reuse])
                    )
                held[step.result.register] = found
                for register in release:
                    del held[register]
        return [held[value.register] for value in self._tape.outputs]
