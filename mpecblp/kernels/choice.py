"""Which code runs a tape: NumPy's, or a native kernel.

Under "auto" a cached kernel is used at once. Otherwise NumPy runs, and tapes that prove costly are
compiled by a process that yields to all others, until the work has been long enough to repay it.
"""

import contextlib
import ctypes
import functools
import json
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.errors import InputError
from mpecblp.forks import ForkSafeLock, after_fork, forks_postponed
from mpecblp.kernels import library
from mpecblp.kernels.by_numpy import ByNumPy
from mpecblp.kernels.library import CompilerError, LoadError
from mpecblp.kernels.native import Kernel, Routines
from mpecblp.kernels.source import Source
from mpecblp.kernels.tape import Tape
from mpecblp.spec import checks
from mpecblp.spec.methods import KERNELS

_T = TypeVar("_T")

# Seconds that NumPy has run in this process.
_COMPILE_AFTER, _WORTH_COMPILING = 0.25, 0.004  # in all, and on one tape
_HURRY_AFTER = 8.0  # then the compiler competes for a core
_SWITCH_AFTER = 2.0  # until then a short script gets the same last digits from every call


def resolved(kernels: str) -> str:
    """MPECBLP_KERNELS says what "auto" means, also after a fit."""
    given = os.environ.get("MPECBLP_KERNELS") or "auto"
    return str(checks.one_of(KERNELS)("MPECBLP_KERNELS", given)) if kernels == "auto" else kernels


class _Library(ABC, Generic[_T]):
    """Code that is in the cache, or can be compiled. A new library must first agree with NumPy."""

    def __init__(self, description: bytes) -> None:
        self._key = library.key_of(description)
        self._locks: dict[int, threading.Lock] = {}  # by process: a fork does not await a compiler
        self.code = self._opened(library.cached(self._key))
        self._was_cached, self.seconds = self.code is not None, 0.0

    @abstractmethod
    def _source(self) -> str: ...

    @abstractmethod
    def _wrapped(self, handle: ctypes.CDLL) -> _T | None: ...

    @abstractmethod
    def _agrees(self, code: _T) -> bool: ...

    def _opened(self, binary: bytes | None) -> _T | None:
        handle = library.loaded(binary) if binary else None
        return None if handle is None else self._wrapped(handle)

    def built(self, gently: Callable[[], bool] = lambda: False) -> _T:
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if self.code is None:
                with forks_postponed():
                    source = self._source()
                binary = library.compiled(source, gently)
                with forks_postponed():
                    self.code = self._accepted(binary)
            return self.code

    def _accepted(self, binary: bytes) -> _T:
        """A new library's code, checked and stored."""
        code = self._opened(binary)
        if code is None:
            raise LoadError(
                "the compiled code loads from neither the temporary folder nor the cache"
            )
        if not self._agrees(code):
            raise CompilerError("the compiled code disagrees with NumPy")
        library.store(self._key, binary)
        return code

    def chosen(self, kernels: str) -> _T | None:
        if kernels == "auto":
            return self.code if self._was_cached or _builder().seconds > _SWITCH_AFTER else None
        try:
            return self.code or self.built()
        except CompilerError as error:
            raise InputError(
                f'kernels="native" cannot be had: {error}. {error.remedy}, or use kernels="auto".'
            ) from None

    def charge(self, began: float) -> None:
        self.seconds += (seconds := time.perf_counter() - began)
        _builder().note(self, seconds)


class _Builder:
    """Compiles the costliest library next, on one thread that ends when there is none."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._lock = ForkSafeLock()
        self._waiting: set[_Library] = set()
        self._tried: set[_Library] = set()
        self._thread: threading.Thread | None = None

    def note(self, item: _Library, seconds: float) -> None:
        with self._lock.held():
            self.seconds += seconds
            if item.seconds > _WORTH_COMPILING and item not in self._tried:
                self._waiting.add(item)
            if self._waiting and self.seconds > _COMPILE_AFTER and self._thread is None:
                self._thread = threading.Thread(target=self._work, name="mpecblp-cc", daemon=True)
                with contextlib.suppress(RuntimeError):  # no more threads are allowed
                    self._thread.start()

    def _is_early(self) -> bool:
        return self.seconds < _HURRY_AFTER

    def _work(self) -> None:
        with contextlib.suppress(CompilerError):  # then no kernel can be had, and none is tried
            _runtime().built(self._is_early)
            while (item := self._next()) is not None:
                with contextlib.suppress(CompilerError):
                    item.built(self._is_early)

    def _next(self) -> _Library | None:
        with self._lock.held():
            item = max(self._waiting, key=lambda item: item.seconds, default=None)
            if item is None or not threading.main_thread().is_alive():
                item = self._thread = None
            else:
                self._tried.add(item)
                self._waiting.remove(item)
            return item


_builder = functools.cache(_Builder)
after_fork(_builder.cache_clear)  # its thread stays with the parent


def _is_close(found: Array, expected: Array) -> bool:
    known = np.isfinite(expected)
    error = np.abs(found[known] - expected[known]).max(initial=0)
    return bool(error <= 1e-6 * np.abs(expected[known]).max(initial=0) + 1e-9)


class _RuntimeLibrary(_Library[Routines]):
    def _source(self) -> str:
        return library.own_text("runtime.c")

    def _wrapped(self, handle: ctypes.CDLL) -> Routines:
        return Routines(handle)

    def _agrees(self, code: Routines) -> bool:
        blocks = np.random.default_rng(0).normal(size=(2, 45, 45))
        return _is_close(code.inverses(blocks), np.linalg.inv(blocks))


@functools.cache
def _runtime() -> _RuntimeLibrary:
    return _RuntimeLibrary(b"runtime")


def runtime(kernels: str) -> Routines | None:
    """The native routines for small matrices, if they are to be used."""
    return None if kernels == "numpy" else _runtime().chosen(kernels)


class _TapeLibrary(_Library[Kernel]):
    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._trial: tuple[list[Array], list[int]] | None = None
        super().__init__(json.dumps(tape).encode())

    @functools.cached_property
    def _by_numpy(self) -> ByNumPy:
        return ByNumPy(self._tape)

    def _source(self) -> str:
        return library.own_text("prelude.h") + str(Source(self._tape))

    def _wrapped(self, handle: ctypes.CDLL) -> Kernel | None:
        shared = _runtime().code
        return None if shared is None else Kernel(self._tape, handle, shared)

    def built(self, gently: Callable[[], bool] = lambda: False) -> Kernel:
        _runtime().built(gently)
        return super().built(gently)

    def _agrees(self, code: Kernel) -> bool:
        assert self._trial is not None
        inputs, sizes = self._trial
        return all(map(_is_close, code(inputs, 2, sizes), self._by_numpy(inputs, 2, sizes)))

    def run(
        self, kernels: str, inputs: Sequence[Array], markets: int, sizes: Sequence[int]
    ) -> list[Array]:
        if self.code is None and (self._trial is None or kernels == "native"):
            self._trial = self._tape.sample(inputs, sizes)
        if (code := self.chosen(kernels)) is not None:
            return code(inputs, markets, sizes)
        began, found = time.perf_counter(), self._by_numpy(inputs, markets, sizes)
        self.charge(began)
        return found


_library_of = functools.lru_cache(1024)(_TapeLibrary)


class Runner:
    """Runs a tape on its inputs, for a number of markets with given free dimensions."""

    def __init__(self, tape: Tape, kernels: str) -> None:
        by_numpy = kernels == "numpy" or not tape.suits_a_kernel
        self._kernels, self._library = kernels, None if by_numpy else _library_of(tape)
        self.tape = tape
        self.run = functools.partial(self._library.run, kernels) if self._library else ByNumPy(tape)

    def native(self) -> Kernel | None:
        """The kernel, if `run` has one by now."""
        ready = self._library is not None and self._library.code is not None
        return self._library.chosen(self._kernels) if self._library and ready else None
