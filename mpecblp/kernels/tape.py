"""A lowered graph as plain data: what both NumPy and the C generator execute."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from mpecblp.arrays import Array

_SAMPLE = 101  # the most that a sample keeps of a free dimension
_MOST_STEPS = 6000
Shape = tuple[int, int]
Operation = Literal[
    "add", "subtract", "multiply", "divide", "negative", "exp", "log", "square", "reciprocal",
    "twice", "maximum", "transpose", "stretch", "matmul", "row_sums", "row_maxima",
    "plus_diagonal", "gram", "inverse",
]  # fmt: skip


class Value(NamedTuple):
    register: int
    extent: Shape  # the shape actually stored: 1 along an axis that is only broadcast
    stacked: bool  # whether it has the leading axis over markets


class Step(NamedTuple):
    operation: Operation
    arguments: tuple[Value, ...]
    result: Value


class Tape(NamedTuple):
    """It holds numbers and operations, and no name or other text of a user's.

    A length among `free` stands for a dimension that each run gives. That of the `agents` is the
    one to vectorise along. `indicators` are the inputs with a single one in each row.
    """

    inputs: tuple[Value, ...]
    constants: tuple[tuple[Value, tuple[float, ...]], ...]
    steps: tuple[Step, ...]
    outputs: tuple[Value, ...]
    free: tuple[int, ...]
    agents: int
    indicators: tuple[Value, ...]

    @property
    def suits_a_kernel(self) -> bool:
        """Whether it does enough to repay the call of one, and can be compiled within a minute."""
        if any(step.operation == "inverse" for step in self.steps):  # LAPACK has most of the work
            return False
        by_agent = any(self.agents in step.result.extent for step in self.steps)
        return (by_agent or len(self.steps) > 4) and len(self.steps) <= _MOST_STEPS

    def sample(
        self, inputs: Sequence[Array], sizes: Sequence[int]
    ) -> tuple[list[Array], list[int]]:
        """A small copy of two markets' inputs, and their dimensions."""
        groups = {value.extent[1] for value in self.indicators}
        pairs = zip(self.free, sizes, strict=True)
        cut = {n: size if n in groups else min(size, _SAMPLE) for n, size in pairs}
        corners = (
            x[..., : cut.get(v.extent[0]), : cut.get(v.extent[1])]
            for v, x in zip(self.inputs, inputs, strict=True)
        )
        return [x[[0, -1]] if x.ndim == 3 else x.copy() for x in corners], list(cut.values())
