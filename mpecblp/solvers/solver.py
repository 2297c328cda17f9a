"""What every solver has in common: one solve's callbacks, in natural units, and their failures."""

import contextlib
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mpecblp.arrays import Array
from mpecblp.solvers.program import Iterate, Program, Steer

_NEAR_ONE = 64.0  # a unit within this factor of one is left as it is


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


class Guide(Protocol):
    """Follows one solve."""

    def watch(self, x: Array, value: float, constraints: Array) -> bool:
        """Sees each iterate, and returns False to stop the solver."""

    def steering(self) -> Steer | None: ...


def _rounded(units: Array) -> Array:
    """Powers of two, which rescale without rounding error."""
    usable = np.isfinite(units) & (units > 0)
    logs = np.log2(np.where(usable, units, 1.0))
    return np.where(np.abs(logs) > np.log2(_NEAR_ONE), 2.0 ** np.round(logs), 1.0)


class Session:
    """A program in x/units and c/units, so that tolerances mean the same in any others.

    An exception cannot cross a solver. It waits in `failure`, and every function is then NaN.
    """

    def __init__(self, program: Program, guide: Guide, start: Array) -> None:
        self.program, self._guide = program, guide
        self.variables, self.rows = variables, rows = tuple(map(_rounded, program.units(start)))
        self.lower, self.upper = program.lower / variables, program.upper / variables
        self.floor, self.ceiling = program.floor / rows, program.ceiling / rows
        self._entry_units: tuple[Array, Array] | None = None
        if (variables != 1).any() or (rows != 1).any():
            (i, j), (k, n) = program.jacobian_pattern.indices(), program.hessian_pattern.indices()
            self._entry_units = variables[j] / rows[i], variables[k] * variables[n]
        self._latest: tuple[Array, Iterate] | None = None
        self.calls: Counter[str] = Counter()
        self.seconds = 0.0  # in the callbacks
        self.failure: BaseException | None = None

    def at(self, x: Array) -> Iterate:
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            self._latest = None  # frees its arrays before the next are made
            self._latest = x.copy(), self.program.at(x * self.variables)
        return self._latest[1]

    def _guarded(self, name: str, size: int, function: Callable[[], Any]) -> Any:
        began = time.perf_counter()
        try:
            if self.failure is None:
                self.calls[name] += 1
                with np.errstate(all="ignore"):
                    return function()
        except BaseException as error:
            self.failure = error
        finally:
            self.seconds += time.perf_counter() - began
        return np.full(size, np.nan) if size else np.nan

    def _in_units(self, entries: Array, order: int) -> Array:
        return entries if self._entry_units is None else entries * self._entry_units[order - 1]

    def objective(self, x: Array) -> float:
        return float(self._guarded("objective", 0, lambda: self.at(x).objective))

    def gradient(self, x: Array) -> Array:
        return self._guarded("gradient", len(x), lambda: self.at(x).gradient) * self.variables

    def constraints(self, x: Array) -> Array:
        found = self._guarded("constraints", len(self.rows), lambda: self.at(x).constraints)
        return found / self.rows

    def jacobian(self, x: Array) -> Array:
        size = self.program.jacobian_pattern.size
        return self._in_units(self._guarded("jacobian", size, lambda: self.at(x).jacobian), 1)

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        def entries() -> Array:
            return self.at(x).hessian(weight, multipliers / self.rows, self._guide.steering())

        return self._in_units(
            self._guarded("hessian", self.program.hessian_pattern.size, entries), 2
        )

    def goes_on(self, x: Array, value: float, constraints: Array | None = None) -> bool:
        def watch() -> bool:
            c = self.at(x).constraints if constraints is None else constraints * self.rows
            return self._guide.watch(x * self.variables, value, c)

        return bool(self._guarded("watch", 0, watch)) and self.failure is None

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a failure that the next callback finds."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "failure", KeyboardInterrupt()))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class Solver(ABC):
    """Is set up for the patterns of the first program, which later ones must share."""

    def __init__(self) -> None:
        self.calls: Counter[str] = Counter()
        self.own_seconds = 0.0

    @abstractmethod
    def _solve(self, session: Session, x: Array, multipliers: Array) -> Outcome: ...

    def solve(self, program: Program, x: Array, multipliers: Array, guide: Guide) -> Outcome:
        session, began = Session(program, guide, x), time.perf_counter()
        with session.deferring_interrupts():
            found = self._solve(session, x / session.variables, multipliers * session.rows)
        self.calls += session.calls
        self.own_seconds += time.perf_counter() - began - session.seconds
        if session.failure is not None:
            raise session.failure
        x, multipliers = found.x * session.variables, found.multipliers / session.rows
        return replace(found, x=x, multipliers=multipliers)
