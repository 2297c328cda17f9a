"""What every solver has in common: one solve's callbacks, in natural units, and their failures."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.solvers.program import Iterate, Program, Steer

_NEAR_ONE = 64.0  # a unit within this factor of one is left as it is
_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, n)]


@dataclass(frozen=True)
class Outcome:
    """Where a solver stopped. `success` is its own claim."""

    x: Array
    multipliers: Array
    success: bool
    status: str
    iterations: int
    linear_solver: str | None = None  # where it is known

    @property
    def exhausted(self) -> bool:
        """Whether it ran into a limit on iterations or time, which a restart must not get round."""
        return self.status.lower().startswith("maximum")


class Guide:
    """Follows one solve. This one leaves the solver to itself."""

    pinned: Mapping[int, float] = MappingProxyType({})  # variables that are fixed for the solve

    def watch(self, x: Array, value: float, constraints: Array) -> bool:
        """Sees each iterate, and returns False to stop the solver."""
        return True

    def admits(self, trial: Iterate) -> bool:
        """Whether the line search may accept this point."""
        return True

    def is_rough(self, at: Iterate) -> bool:
        """Whether the step from here should ignore the curvature of the constraints."""
        return False

    def is_settled(self, at: Iterate) -> bool:
        """Whether this is the solution."""
        return False

    def steering(self) -> Steer | None:
        return None


def _rounded(units: Array) -> Array:
    """Powers of two, which rescale without rounding error."""
    usable = np.isfinite(units) & (units > 0)
    logs = np.log2(np.where(usable, units, 1.0))
    return np.where(np.abs(logs) > np.log2(_NEAR_ONE), 2.0 ** np.round(logs), 1.0)


class Session:
    """A program in x/units and c/units, so that tolerances mean the same in any others.

    An exception cannot cross a solver. It waits in `failure`, and every function is then NaN.
    The guide may refuse trial points only if the solver `backtracks` from a NaN, and may end the
    solve only if it `settles`.
    """

    def __init__(
        self, program: Program, guide: Guide, start: Array, *, backtracks: bool, settles: bool
    ) -> None:
        self.program, self._guide = program, guide
        self._backtracks, self._settles, self.settled = backtracks, settles, False
        self.variables, self.rows = variables, rows = tuple(map(_rounded, program.units(start)))
        self.lower, self.upper = program.lower / variables, program.upper / variables
        for k, value in guide.pinned.items():
            self.lower[k] = self.upper[k] = value / variables[k]
        self.floor, self.ceiling = program.floor / rows, program.ceiling / rows
        self._latest: tuple[Array, Iterate] | None = None
        self.calls: Counter[str] = Counter()
        self.seconds = 0.0  # in the callbacks
        self.failure: BaseException | None = None

    @cached_property
    def _entry_units(self) -> tuple[Array, Array] | None:
        program, variables, rows = self.program, self.variables, self.rows
        if (variables == 1).all() and (rows == 1).all():
            return None
        (i, j), (k, n) = program.jacobian_pattern.indices(), program.hessian_pattern.indices()
        return variables[j] / rows[i], variables[k] * variables[n]

    def at(self, x: Array) -> Iterate:
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            self._latest = None  # frees its arrays before the next are made
            self._latest = x.copy(), self.program.at(x * self.variables)
        return self._latest[1]

    def guarded(self, name: str, size: int, function: Callable[[], Any]) -> Any:
        """Count and time a call. After a failure, it returns `size` NaNs."""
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

    def objective(self, x: Array, name: str = "objective") -> float:
        def value() -> float:
            at = self.at(x)
            return np.nan if self._backtracks and not self._guide.admits(at) else getattr(at, name)

        return float(self.guarded("objective", 0, value))

    def gradient(self, x: Array, name: str = "gradient") -> Array:
        return self.guarded("gradient", len(x), lambda: getattr(self.at(x), name)) * self.variables

    def constraints(self, x: Array) -> Array:
        found = self.guarded("constraints", len(self.rows), lambda: self.at(x).constraints)
        return found / self.rows

    def jacobian(self, x: Array) -> Array:
        size = self.program.jacobian_pattern.size
        return self._in_units(self.guarded("jacobian", size, lambda: self.at(x).jacobian), 1)

    def guided(self, x: Array, multipliers: Array) -> tuple[Array, Steer | None]:
        """The multipliers for a Hessian, in the program's units, and what steers it."""
        rough = self._guide.is_rough(self.at(x))
        return np.zeros(
            len(self.rows)
        ) if rough else multipliers / self.rows, self._guide.steering()

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        def entries() -> Array:
            return self.at(x).hessian(weight, *self.guided(x, multipliers))

        return self._in_units(
            self.guarded("hessian", self.program.hessian_pattern.size, entries), 2
        )

    def goes_on(self, x: Array, value: float, constraints: Array | None = None) -> bool:
        def watch() -> bool:
            c = self.at(x).constraints if constraints is None else constraints * self.rows
            if not self._guide.watch(x * self.variables, value, c):
                return False
            self.settled = self._settles and self._guide.is_settled(self.at(x))
            return not self.settled

        return bool(self.guarded("watch", 0, watch)) and self.failure is None

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C, or what another handler raises, into a failure that a callback finds."""

        def deferred(handler: Callable[..., Any], *arguments: Any) -> None:
            try:
                handler(*arguments)
            except BaseException as error:
                self.failure = error

        is_main = threading.current_thread() is threading.main_thread()
        handlers = {n: h for n in _SIGNALS if is_main and callable(h := signal.getsignal(n))}
        ours = {number: partial(deferred, handler) for number, handler in handlers.items()}
        try:
            for number, handler in ours.items():
                signal.signal(number, handler)
            yield
        finally:
            for number, handler in ours.items():
                if signal.getsignal(number) is handler:
                    signal.signal(number, handlers[number])


class Solver(ABC):
    """Is set up for the patterns of the first program, which later ones must share."""

    def __init__(self, ipopt_options: Mapping[str, Any] | None = None) -> None:
        """Only IPOPT is closely guided, and a tolerance of the user's is left to it."""
        self._backtracks = ipopt_options is not None
        given = [name for name in ipopt_options or () if name.endswith(("tol", "option_file_name"))]
        self._settles = self._backtracks and not given
        self.calls: Counter[str] = Counter()
        self.own_seconds = 0.0

    @cached_property
    def reserve(self) -> Solver | None:
        """A slower one, which may succeed where this fails."""
        return None

    @abstractmethod
    def _solve(self, session: Session, x: Array, multipliers: Array) -> Outcome: ...

    def solve(self, program: Program, x: Array, multipliers: Array, guide: Guide) -> Outcome:
        session = Session(program, guide, x, backtracks=self._backtracks, settles=self._settles)
        began, x = time.perf_counter(), x.copy()
        x[list(guide.pinned)] = list(guide.pinned.values())
        with session.deferring_interrupts():
            found = self._solve(session, x / session.variables, multipliers * session.rows)
        self.calls += session.calls
        self.own_seconds += time.perf_counter() - began - session.seconds
        if session.failure is not None:
            raise session.failure
        if session.settled:
            found = replace(found, success=True, status="Solve_Succeeded")
        x, multipliers = found.x * session.variables, found.multipliers / session.rows
        return replace(found, x=x, multipliers=multipliers)
