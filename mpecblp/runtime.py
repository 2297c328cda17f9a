"""What one computation runs on: its threads, its progress line and its clock."""

import contextlib
import contextvars
import functools
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from mpecblp import control_groups
from mpecblp.blas import hold_this_thread, one_blas_thread

_R = TypeVar("_R")
_BAR = 20  # characters
_QUIET = contextvars.ContextVar("quiet", default=False)


def default_threads() -> int:
    """The cores that this process may use, unless SLURM or OMP_NUM_THREADS gives it fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, *_quotas()]
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        asked = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP's outer level
        if asked.isdecimal():
            limits.append(int(asked))
    return max(1, min(limits))


@functools.cache
def _quotas() -> list[int]:
    return list(control_groups.cores_allowed())


@functools.cache
def _keep_freed_memory() -> None:
    # glibc hands freed memory back to the system until it has seen a larger block freed. Without
    # this, every temporary array of a batch would be paged in anew.
    np.empty(30 * 2**20, dtype=np.uint8)


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


def _is_notebook(stream: Any) -> bool:
    """Jupyter's streams, which VS Code and Colab share, obey a carriage return."""
    return any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


@contextlib.contextmanager
def without_progress() -> Iterator[None]:
    """For a part of some larger work, whose own line it would overwrite."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


class Progress:
    """One line on standard error that rewrites itself, if that is a terminal or a notebook."""

    def __init__(self, wanted: bool = True) -> None:
        wanted = wanted and not _QUIET.get()
        self.visible = wanted and (_is_terminal(sys.stderr) or _is_notebook(sys.stderr))
        self._stage = ""
        self._began = self._shown = self._counted = time.monotonic()
        self._width = self._first = 0

    def begin(self, stage: str) -> None:
        self._stage = f"{stage}: "

    def show(self, text: str) -> None:
        if self.visible and (now := time.monotonic()) - self._shown > 0.1:
            line = f"[{now - self._began:.0f} s] {self._stage}{text}"
            self._write(line[: shutil.get_terminal_size().columns - 1])
            self._shown = now

    def count(self, done: int, total: int, what: str) -> None:
        """A bar, with the time that the rest would take at the pace since the count began."""
        if done <= 1 or not self._first:
            self._counted, self._first = time.monotonic(), done
        text = f"{'#' * (_BAR * done // total):.<{_BAR}} {done:,} of {total:,} {what}"
        if done > self._first:
            pace = (time.monotonic() - self._counted) / (done - self._first)
            text += f", about {duration(pace * (total - done))} left"
        self.show(text)

    def clear(self) -> None:
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        try:
            sys.stderr.write(f"\r{line:<{self._width}}" + "\r" * (not line))
            sys.stderr.flush()
            self._width = len(line)
        except (OSError, ValueError):  # the terminal has gone, and the search goes on
            self.visible = False


class Runtime:
    """Spreads batches of markets over threads. Sums are taken in batch order by the caller."""

    def __init__(self, pool: ThreadPoolExecutor | None = None, progress: bool = False) -> None:
        self.progress = Progress(progress)
        self.graph_seconds = 0.0
        self._pool = pool
        self._process = os.getpid()  # after a fork, the pool has no threads

    def __reduce__(self) -> tuple[Any, ...]:
        return Runtime, ()  # on a worker, a task has one thread and no terminal

    def map(self, function: Callable[..., _R], *columns: Iterable[Any]) -> list[_R]:
        began = time.perf_counter()
        tasks = list(zip(*columns, strict=True))
        try:
            if self._pool is None or len(tasks) < 2 or os.getpid() != self._process:
                return [function(*task) for task in tasks]
            return list(self._pool.map(lambda task: function(*task), tasks))
        finally:
            self.graph_seconds += time.perf_counter() - began


@contextlib.contextmanager
def running(threads: int | None = None, progress: bool = False) -> Iterator[Runtime]:
    """A runtime whose threads are the only ones: BLAS is held to one thread inside each."""
    threads = threads or default_threads()
    _keep_freed_memory()
    pool = ThreadPoolExecutor(threads, "mpecblp", hold_this_thread) if threads > 1 else None
    runtime = Runtime(pool, progress)
    try:
        with one_blas_thread():
            yield runtime
    finally:
        runtime.progress.clear()
        if pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)
