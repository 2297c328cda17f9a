"""Hold every BLAS in the process to one thread while a computation runs, and then let go.

NumPy, SciPy, CasADi and cyipopt each bring their own. The setting belongs to the process, so
computations that nest or overlap share one hold, and the last to end restores it.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterator
from typing import Any

import casadi as ca
import threadpoolctl

from mpecblp.forks import ForkSafeLock


class _CasadiOpenBLAS(threadpoolctl.OpenBLASController):
    filename_prefixes = ("libcasadi-tp-openblas",)  # a name that threadpoolctl does not know


class _Hold:
    def __init__(self) -> None:
        # These two would otherwise arrive in the middle of a computation, with every core.
        importlib.import_module("scipy.linalg")
        ca.has_nlpsol("ipopt")
        threadpoolctl.register(_CasadiOpenBLAS)
        self._lock = ForkSafeLock()
        self._holders = self._modules = 0
        self._libraries: list[Any] = []
        self._before: dict[str, int] = {}

    def take(self) -> None:
        with self._lock.held():
            self._holders += 1
            self.extend(search=len(sys.modules) != self._modules)  # a search takes milliseconds

    def extend(self, search: bool) -> None:
        with self._lock.held():
            if search:
                self._modules = len(sys.modules)
                found = threadpoolctl.ThreadpoolController().select(user_api="blas")
                self._libraries = found.lib_controllers
            if self._holders:
                for library in self._libraries:
                    self._before.setdefault(library.filepath, library.num_threads)
                    _set_threads(library, 1)

    def release(self) -> None:
        with self._lock.held():
            self._holders -= 1
            if not self._holders:
                for library in self._libraries:
                    if count := self._before.pop(library.filepath, None):
                        _set_threads(library, count)


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # A newer threadpoolctl would from now on obey this thread alone.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


_CREATION = ForkSafeLock()
_created = functools.cache(_Hold)


def _hold() -> _Hold:
    with _CREATION.held():
        return _created()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a block, or as a decorator."""
    hold = _hold()
    try:
        hold.take()
        yield
    finally:
        hold.release()


def hold_new_libraries() -> None:
    """Bring a BLAS that a solver has just loaded under the hold."""
    _hold().extend(search=True)


def hold_this_thread() -> None:
    """Bring a new thread under the hold: MKL and OpenMP builds keep a count for each thread."""
    _hold().extend(search=False)
