"""Call the compiled kernels. `ctypes` lets go of the interpreter lock meanwhile."""

import ctypes
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from mpecblp.arrays import Array
from mpecblp.kernels.tape import Tape, Value
from mpecblp.memory import require_working_memory

_SIZE, _ADDRESS = ctypes.c_longlong, ctypes.c_void_p


def address(array: Array) -> int:
    try:  # four times as quick as NumPy's way
        return ctypes.addressof(ctypes.c_char.from_buffer(cast(Any, array)))
    except (TypeError, ValueError):  # it is read-only or empty
        return array.ctypes.data


def _aligned(shape: tuple[int, ...]) -> Array:
    """A new array. A large one starts on a cache line, so that no vector straddles two."""
    if (size := math.prod(shape)) < 8192:
        return np.empty(shape)
    spare = np.empty(size + 7)
    return spare[-address(spare) // 8 % 8 :][:size].reshape(shape)


class Routines:
    """The functions of `runtime.c`."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._invert = ctypes.CFUNCTYPE(ctypes.c_int, _SIZE, _SIZE, _ADDRESS, _ADDRESS)(
            ("invert", library)
        )
        self.glide = ctypes.CFUNCTYPE(
            _SIZE, _ADDRESS, ctypes.c_char_p, *[_SIZE] * 3, *[_ADDRESS] * 10
        )(("glide", library))
        self.contract = ctypes.CFUNCTYPE(
            _SIZE, _ADDRESS, ctypes.c_char_p, _SIZE, _SIZE, *[_ADDRESS] * 8
        )(("contract", library))
        self.product = ctypes.cast(library.product, _ADDRESS).value

    def inverses(self, blocks: Array) -> Array:
        """NaN for a stack with a singular block."""
        found, n = np.array(blocks, dtype=float, order="C"), blocks.shape[-1]
        spare = np.empty(65 * n)
        regular = self._invert(found.size // n**2, n, address(found), address(spare))
        return found if regular else np.full(blocks.shape, np.nan)


@dataclass(frozen=True, slots=True)
class Bound:
    """A kernel with its table, and the arrays that the table points to."""

    run: Any
    runtime: Routines
    table: bytes
    markets: int
    outputs: list[Array]
    others: list[Array]

    def glide(self, most: int, *arrays: NDArray[Any]) -> int:
        """See `runtime.c` for the arrays, which are changed in place."""
        spare = np.empty(4 * self.outputs[0].shape[1])
        return self._iterate(self.runtime.glide, [most], [*arrays, spare])

    def contract(self, *arrays: NDArray[Any]) -> int:
        """The same for the contraction."""
        return self._iterate(self.runtime.contract, [], arrays)

    def _iterate(self, loop: Any, counts: list[int], arrays: Sequence[NDArray[Any]]) -> int:
        assert all(x.flags.c_contiguous and x.itemsize == 8 for x in arrays)
        n = self.outputs[0].shape[1]
        return int(loop(self.run, self.table, self.markets, n, *counts, *map(address, arrays)))


class Kernel:
    """One tape's library. See `source` for its table."""

    def __init__(self, tape: Tape, library: ctypes.CDLL, runtime: Routines) -> None:
        self._tape, self._runtime = tape, runtime
        self._run = ctypes.CFUNCTYPE(None, ctypes.c_char_p, _SIZE, _SIZE)(("run", library))
        self._room = ctypes.CFUNCTYPE(_SIZE, ctypes.c_char_p)(("room", library))
        count = len(tape.free) + 2 * (len(tape.inputs) + len(tape.outputs) + 1)
        self._pack = struct.Struct(f"{count}q").pack
        self._layouts: dict[tuple[int, ...], tuple[list[tuple[int, ...]], list[int], int]] = {}

    def _layout(
        self, markets: int, sizes: Sequence[int]
    ) -> tuple[list[tuple[int, ...]], list[int], int]:
        """The shape and market stride of each input and output, and the scratch memory's size."""
        real, values = (
            dict(zip(self._tape.free, sizes, strict=True)),
            self._tape.inputs + self._tape.outputs,
        )

        def shape(value: Value) -> tuple[int, ...]:
            return (markets,) * value.stacked + tuple(real.get(n, n) for n in value.extent)

        strides = [math.prod(shape(value)[-2:]) * value.stacked for value in values]
        return list(map(shape, values)), strides, self._room(struct.pack(f"{len(sizes)}q", *sizes))

    def __call__(self, inputs: Sequence[Array], markets: int, sizes: Sequence[int]) -> list[Array]:
        bound = self.bound(inputs, markets, sizes)
        self._run(bound.table, 0, markets)
        return bound.outputs

    def bound(self, inputs: Sequence[Array], markets: int, sizes: Sequence[int]) -> Bound:
        if (key := (markets, *sizes)) not in self._layouts:
            self._layouts[key] = self._layout(markets, sizes)
        shapes, strides, room = self._layouts[key]
        require_working_memory(markets * sum(strides[len(inputs) :]) + room)
        arrays = [
            # Broadcasting refuses a wrong shape, which C would read out of bounds.
            np.ascontiguousarray(x if x.shape == shape else np.broadcast_to(x, shape), float)
            for x, shape in zip(inputs, shapes, strict=False)
        ]
        outputs: list[Array] = [_aligned(shape) for shape in shapes[len(inputs) :]]
        scratch = np.empty(room)
        places = [
            n for pair in zip(map(address, arrays + outputs), strides, strict=True) for n in pair
        ]
        table = self._pack(*sizes, *places, address(scratch), self._runtime.product)
        return Bound(self._run, self._runtime, table, markets, outputs, [*arrays, scratch])
