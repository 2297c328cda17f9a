"""CasADi's IPOPT through its C interface, with a linear solver of ours in the place of MA27.

IPOPT 3.14 lets a program replace MA27's four routines, for the whole process. Ours are in place
only while one of our solves runs, and each thread's calls go to that thread's solve.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any, Protocol

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.errors import InputError
from mpecblp.forks import after_fork

_FILES = ("libipopt.so.3", "libipopt.3.dylib", "libipopt-3.dll")
# Ipopt::Ma27TSolverInterface::SetFunctions. The name fixes the types of all the arguments.
_SET_FUNCTIONS = (
    "_ZN5Ipopt20Ma27TSolverInterface12SetFunctionsEPFvPiS1_PKiS3_S1_S1_S1_S1_S1_S1_S1_PdS1_S4_E"
    "PFvS1_S1_S3_S3_S4_S1_S1_S1_S1_S1_S1_S1_S1_S4_S1_EPFvS1_S4_S1_S1_S1_S4_S1_S4_S1_S1_S1_S1_E"
    "PFvS1_S4_E"
)
_P = c_void_p
_OBJECTIVE = CFUNCTYPE(c_bool, c_int, _P, c_bool, _P, _P)
_CONSTRAINTS = CFUNCTYPE(c_bool, c_int, _P, c_bool, c_int, _P, _P)
_JACOBIAN = CFUNCTYPE(c_bool, c_int, _P, c_bool, c_int, c_int, _P, _P, _P, _P)
_HESSIAN = CFUNCTYPE(c_bool, c_int, _P, c_bool, c_double, c_int, _P, c_bool, c_int, *[_P] * 4)
_ITERATION = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, _P)
_SIGNATURES = {
    "CreateIpoptProblem": (_P, [c_int, _P, _P, c_int, _P, _P, c_int, c_int, c_int, *[_P] * 5]),
    "FreeIpoptProblem": (None, [_P]),
    "AddIpoptStrOption": (c_bool, [_P, c_char_p, c_char_p]),
    "AddIpoptIntOption": (c_bool, [_P, c_char_p, c_int]),
    "AddIpoptNumOption": (c_bool, [_P, c_char_p, c_double]),
    "SetIntermediateCallback": (c_bool, [_P, _P]),
    "IpoptSolve": (c_int, [_P] * 8),
    _SET_FUNCTIONS: (None, [_P] * 4),
}
_TYPES = {c_double: np.double, c_int: np.intc}
_SINGULAR, _FATAL = -5, -1  # MA27's flags


class Callbacks(Protocol):
    """A program and its linear solver. Arrays that are passed in are IPOPT's own memory."""

    limits: Sequence[Array]  # lower, upper, floor and ceiling
    jacobian_entries: tuple[Indices, Indices]
    hessian_entries: tuple[Indices, Indices]

    def objective(self, x: Array) -> float: ...
    def gradient(self, x: Array) -> Array: ...
    def constraints(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Array: ...
    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array: ...
    def goes_on(self, iteration: int, value: float, restoration: bool) -> bool: ...
    def analyse(self, size: int, rows: Indices, columns: Indices) -> None: ...

    def factor(self, entries: Array) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular."""

    def solve(self, side: Array) -> None:
        """In place."""


def _view(address: int, size: int, kind: Any = c_double) -> Any:
    return np.frombuffer((kind * size).from_address(address), _TYPES[kind])


def _number(address: int) -> int:
    return c_int.from_address(address).value


class _Run:
    """One solve's callbacks as C calls them. The first exception waits in `failure`."""

    def __init__(self, callbacks: Callbacks) -> None:
        self._calls = callbacks
        self.failure: BaseException | None = None

    def attempt(self, function: Callable[..., bool], *arguments: Any) -> bool:
        try:
            return self.failure is None and function(*arguments)
        except BaseException as error:
            self.failure = error
            return False

    @staticmethod
    def _written(values: Array | float, address: int) -> bool:
        _view(address, np.size(values))[:] = values
        return bool(np.isfinite(values).all())

    @staticmethod
    def _pattern(entries: tuple[Indices, Indices], *addresses: int) -> bool:
        for indices, address in zip(entries, addresses, strict=True):
            _view(address, len(indices), c_int)[:] = indices
        return True

    def objective(self, n: int, x: int, _: bool, out: int, __: int) -> bool:
        return self._written(self._calls.objective(_view(x, n)), out)

    def gradient(self, n: int, x: int, _: bool, out: int, __: int) -> bool:
        return self._written(self._calls.gradient(_view(x, n)), out)

    def constraints(self, n: int, x: int, *rest: int) -> bool:
        return self._written(self._calls.constraints(_view(x, n)), rest[-2])

    def jacobian(self, n: int, x: int, *rest: int) -> bool:
        rows, columns, out = rest[-4:-1]
        if not out:
            return self._pattern(self._calls.jacobian_entries, rows, columns)
        return self._written(self._calls.jacobian(_view(x, n)), out)

    def hessian(self, n: int, x: int, _: bool, weight: float, m: int, y: int, *rest: int) -> bool:
        rows, columns, out = rest[-4:-1]
        if not out:
            return self._pattern(self._calls.hessian_entries, rows, columns)
        return self._written(self._calls.hessian(_view(x, n), weight, _view(y, m)), out)

    def iteration(self, phase: int, count: int, value: float, *_: float) -> bool:
        return self._calls.goes_on(count, value, phase != 0)

    def analyse(self, n: int, count: int, rows: int, columns: int, *rest: int) -> bool:
        pattern = (_view(indices, _number(count), c_int) - 1 for indices in (rows, columns))
        self._calls.analyse(_number(n), *pattern)
        _view(rest[-2], 20, c_int)[[0, 4, 5]] = 0, 1, 1  # the flag, and the least workspace
        return True

    def factor(self, _: int, count: int, __: int, ___: int, entries: int, *rest: int) -> bool:
        negatives = self._calls.factor(_view(entries, _number(count)))
        _view(rest[-1], 20, c_int)[[0, 14]] = (
            (_SINGULAR, 0) if negatives is None else (0, negatives)
        )
        for size in rest[4:6]:  # of the workspace that IPOPT allocates for each solve
            _view(size, 1, c_int)[0] = 1
        return True

    def solve(self, n: int, *rest: int) -> bool:
        self._calls.solve(_view(rest[6], _number(n)))
        return True


class _Hook:
    """Is in place while any of our solves runs, and never while one that may want HSL's does."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._holders: list[tuple[int, bool]] = []  # a thread, and whether its solve is ours
        self._runs: dict[int, _Run] = {}
        self._routines = [
            CFUNCTYPE(None, *[_P] * 14)(functools.partial(self._routine, _Run.analyse, 12)),
            CFUNCTYPE(None, *[_P] * 15)(functools.partial(self._routine, _Run.factor, 14)),
            CFUNCTYPE(None, *[_P] * 12)(functools.partial(self._routine, _Run.solve, None)),
            CFUNCTYPE(None, _P, _P)(lambda *_: None),
        ]

    def _routine(self, method: Callable[..., bool], info: int | None, *arguments: int) -> None:
        if info is not None:  # until the routine says otherwise
            _view(arguments[info], 20, c_int)[:] = [_FATAL] + [0] * 19
        if (run := self._runs.get(threading.get_ident())) is not None:
            run.attempt(method, run, *arguments)

    @contextlib.contextmanager
    def held(self, ours: bool) -> Iterator[None]:
        holder = threading.get_ident(), ours
        with self._changed:
            self._changed.wait_for(lambda: all(kind == ours for _, kind in self._holders))
            self._holders.append(holder)
        try:
            yield
        finally:
            with self._changed:
                self._holders.remove(holder)
                self._changed.notify_all()

    @contextlib.contextmanager
    def serving(self, library: Any, run: _Run) -> Iterator[None]:
        thread, set_functions = threading.get_ident(), getattr(library, _SET_FUNCTIONS)
        with self.held(True):
            outer = self._runs.get(thread)  # a callback may itself fit a model
            try:
                with self._changed:
                    self._runs[thread] = run
                    set_functions(*self._routines)
                yield
            finally:
                with self._changed:
                    del self._runs[thread]
                    self._runs |= {thread: outer} if outer else {}
                    if not self._runs:
                        set_functions(None, None, None, None)

    def forget_other_threads(self) -> None:
        """After a fork, their solves will never end."""
        this = threading.get_ident()
        was_in_place = any(ours for _, ours in self._holders)
        self._changed = threading.Condition()
        self._holders = [(thread, ours) for thread, ours in self._holders if thread == this]
        self._runs = {thread: run for thread, run in self._runs.items() if thread == this}
        if was_in_place and not self._runs:
            getattr(library(), _SET_FUNCTIONS)(None, None, None, None)


_HOOK = _Hook()  # there is one for the process, as in IPOPT
after_fork(_HOOK.forget_other_threads)


def leaving_hsl_alone(linear_solver: str | None) -> contextlib.AbstractContextManager[None]:
    """For a solve by CasADi, during which no other thread may replace an MA27 that it could use."""
    return _HOOK.held(False) if linear_solver in ("ma27", None) else contextlib.nullcontext()


def bundled_file() -> Path | None:
    """The IPOPT that comes inside CasADi's wheel. conda installs one apart."""
    files = (Path(ca.__file__).with_name(name) for name in _FILES)
    return next((file for file in files if file.exists()), None)


def _opened() -> ctypes.CDLL:
    """The IPOPT that CasADi uses, and no other that the system may have."""
    if (file := bundled_file()) is not None:
        return ctypes.CDLL(str(file))
    if hasattr(os, "RTLD_NOLOAD") and ca.has_nlpsol("ipopt"):  # which loads it
        for name in _FILES:
            with contextlib.suppress(OSError):
                return ctypes.CDLL(name, os.RTLD_NOLOAD)
    raise OSError("CasADi's IPOPT was not found.")


@functools.cache
def library() -> Any:
    """None where CasADi's IPOPT cannot be found, or lacks the hook."""
    with contextlib.suppress(OSError, AttributeError):
        found = _opened()
        for symbol, (result, arguments) in _SIGNATURES.items():
            setattr(getattr(found, symbol), "restype", result)  # noqa: B010
            setattr(getattr(found, symbol), "argtypes", arguments)  # noqa: B010
        return found
    return None


def _set_option(problem: int, name: str, value: str | float) -> None:
    kind = "Str" if isinstance(value, str) else "Int" if isinstance(value, int) else "Num"
    given = value.encode() if isinstance(value, str) else value
    if not getattr(library(), f"AddIpopt{kind}Option")(problem, name.encode(), given):
        raise InputError(f"IPOPT refused the option {name} = {value!r}.")


def minimise(
    callbacks: Callbacks, x: Array, multipliers: Array, options: Mapping[str, Any]
) -> tuple[int, Array, Array]:
    """IPOPT's status, and where it stopped with which multipliers."""
    ipopt, run = library(), _Run(callbacks)
    kinds = _OBJECTIVE, _CONSTRAINTS, _OBJECTIVE, _JACOBIAN, _HESSIAN, _ITERATION
    methods: list[Callable[..., bool]] = [run.objective, run.constraints, run.gradient]
    methods += [run.jacobian, run.hessian, run.iteration]
    pairs = zip(kinds, methods, strict=True)
    *functions, iteration = (kind(functools.partial(run.attempt, method)) for kind, method in pairs)
    arrays = [np.array(a, dtype=float) for a in (*callbacks.limits, x, multipliers, 0 * x, 0 * x)]
    lower, upper, floor, ceiling, start, *duals = (array.ctypes.data for array in arrays)
    counts = len(callbacks.jacobian_entries[0]), len(callbacks.hessian_entries[0])
    problem = ipopt.CreateIpoptProblem(
        len(x), lower, upper, len(multipliers), floor, ceiling, *counts, 0, *functions
    )
    if not problem:
        raise RuntimeError("IPOPT refused the sizes of a program.")
    try:
        ours = {"linear_solver": "ma27", "linear_system_scaling": "none"}
        for name, value in {**options, **ours}.items():
            _set_option(problem, name, value)
        ipopt.SetIntermediateCallback(problem, iteration)
        with _HOOK.serving(ipopt, run):
            status = ipopt.IpoptSolve(problem, start, None, None, *duals, None)
    finally:
        ipopt.FreeIpoptProblem(problem)
    if run.failure is not None:
        raise run.failure
    return status, arrays[4], arrays[5]
