"""A sparse nonlinear program, as every solver takes it."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpecblp.arrays import Array


class Pattern:
    """The positions of a sparse matrix's entries, gathered block by block. Repeats are summed."""

    def __init__(self) -> None:
        self._blocks: list[tuple[Any, Any]] = []
        self.size = 0

    def add(self, rows: Any, columns: Any) -> slice:
        """Add the entries that `rows` and `columns` broadcast to; return their values' place."""
        rows, columns = np.broadcast_arrays(rows, columns)
        self._blocks.append((rows, columns))
        self.size += rows.size
        return slice(self.size - rows.size, self.size)

    def indices(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        found, start = np.empty((2, self.size), dtype=np.int32), 0
        for block in self._blocks:
            for target, source in zip(found[:, start : start + block[0].size], block, strict=True):
                target.reshape(source.shape)[...] = source
            start += block[0].size
        return found[0], found[1]

    def matrix(self, values: Array, shape: tuple[int, int]) -> Any:
        from scipy import sparse

        return sparse.csr_array((values, self.indices()), shape)

    def between(self, values: Array, directions: Array) -> Array:
        """directions′ · H · directions, where the pattern is the lower triangle of H."""
        half = self.matrix(values, (len(directions),) * 2)
        lower = directions.T @ (half @ directions)
        return np.asarray(lower + lower.T - directions.T @ (half.diagonal()[:, None] * directions))


class Program(ABC):
    """Minimise f(x) subject to `lower` ≤ x ≤ `upper` and `floor` ≤ c(x) ≤ `ceiling`."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    jacobian_pattern: Pattern
    hessian_pattern: Pattern  # the lower triangle

    @abstractmethod
    def objective(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def constraints(self, x: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, x: Array) -> Array: ...

    @abstractmethod
    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        """The entries of the Hessian of weight·f + multipliers′c."""


@dataclass(frozen=True)
class Outcome:
    """Where a solver stopped. `success` is its own claim."""

    x: Array
    multipliers: Array
    success: bool
    status: str
    iterations: int

    @property
    def exhausted(self) -> bool:
        """Whether it ran into a limit on iterations or time, which a restart must not get round."""
        return self.status.lower().startswith("maximum")


Watch = Callable[[Array, float, Array], bool]
"""Sees each iterate with its objective and constraints; returns False to stop the solver."""


class Solver(ABC):
    """A solver set up for one program, whose bounds and values may change between solves."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.evaluations: Counter[str] = Counter()
        self.own_seconds = 0.0
        self._failure: BaseException | None = None

    @abstractmethod
    def _solve(self, x: Array, multipliers: Array, watch: Watch) -> Outcome: ...

    def solve(self, x: Array, multipliers: Array, watch: Watch) -> Outcome:
        self._failure = None
        began = time.perf_counter()
        with self._deferring_interrupts():
            outcome = self._solve(x, multipliers, watch)
        self.own_seconds += time.perf_counter() - began
        if self._failure is not None:
            raise self._failure
        return outcome

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call back into Python. An exception cannot cross the solver, so it waits; None tells."""
        if self._failure is not None:
            return None
        began = time.perf_counter()
        self.evaluations[function.__name__] += 1
        try:
            with np.errstate(all="ignore"):
                return function(*arguments)
        except BaseException as error:
            self._failure = error
            return None
        finally:
            self.own_seconds -= time.perf_counter() - began

    @contextlib.contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a failure that the next callback finds."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_failure", KeyboardInterrupt()))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
