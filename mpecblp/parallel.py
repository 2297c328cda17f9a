"""Run independent tasks here, or on a Dask cluster. A result depends on its arguments alone."""

import contextlib
import functools
import inspect
import logging
import multiprocessing
import os
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpecblp.blas import one_blas_thread
from mpecblp.errors import InputError, require, warn
from mpecblp.memory import require_memory

_MOST_WORKERS = 1024
_PATIENCE = 20.0  # seconds, for a worker to join or the scheduler to answer
_POLL = 0.5
_WORKER_BYTES = 1e8  # the least that one takes, with our imports
# Under Dask's own small threshold, a worker pages in every temporary array of a batch anew.
_KEEP_FREED = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


class NoWorkersError(Exception):
    """The cluster has no worker, so the caller should do the work itself."""


class Cluster:
    """A Dask client that never waits for workers who may not come.

    No task names a worker. The scheduler would not hand such a task to a newcomer.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._empty_since: float | None = None
        self._has_warned = False

    def threads(self) -> int:
        """Of all workers. There are none if the scheduler is gone."""
        if self._client.status != "running":
            return 0
        try:
            return sum(self._client.nthreads(callback_timeout=_PATIENCE).values())
        except (OSError, RuntimeError):
            return 0

    def submit(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        """A future for each row of the columns. Submitted together, they spread evenly."""
        if self._client.status != "running":
            raise self._no_workers()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.map(function, *columns, pure=False)

    def place(self, contents: Sequence[Any]) -> list[Any]:
        """A future of each. Unlike scattered data, it is rebuilt if its worker dies."""
        return self.submit(_opened, [_Parcel(content) for content in contents])

    def gather(self, futures: Sequence[Any]) -> list[Any]:
        found = dict(self.completed(futures))
        return [found[position] for position in range(len(futures))]

    def completed(self, futures: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Yield (position, result) for each future as it finishes."""
        arrived: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()

        async def fetch(position: int, future: Any) -> None:
            try:
                arrived.put((position, await future))
            except BaseException as error:
                arrived.put((position, _Failure(error)))

        for position, future in enumerate(futures):
            self._client.loop.add_callback(fetch, position, future)
        for _ in futures:
            position, result = self._next(arrived)
            if isinstance(result, _Failure):
                raise self._explained(result.error)
            yield position, result

    def cancel(self, futures: Sequence[Any]) -> None:
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                self._client.cancel(futures)

    def _next(self, arrived: queue.SimpleQueue[tuple[int, Any]]) -> tuple[int, Any]:
        while True:
            with contextlib.suppress(queue.Empty):
                found = arrived.get(timeout=_POLL)
                self._empty_since = None
                return found
            if self.threads():
                self._empty_since = None
            elif self._empty_since is None:
                self._empty_since = time.monotonic()
            elif time.monotonic() - self._empty_since > _PATIENCE:
                raise self._no_workers()

    def _explained(self, error: BaseException) -> BaseException:
        distributed = require("distributed", "dask")
        if isinstance(error, distributed.KilledWorker):
            return InputError(
                "One task ended each Dask worker that took it up, as happens when memory runs "
                "out. Give each worker more memory, use fewer workers, or leave out `executor`."
            )
        if isinstance(error, distributed.CancelledError | OSError) and not self.threads():
            return self._no_workers()
        return error

    def _no_workers(self) -> NoWorkersError:
        if not self._has_warned:
            self._has_warned = True
            warn(
                "The Dask cluster of `executor` has no worker, so the work goes on in this "
                "process. To wait for workers instead, call client.wait_for_workers(n) first."
            )
        return NoWorkersError()


class _Failure:
    """What a task raised, as against what it returned."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


@contextlib.contextmanager
def connected(executor: Any) -> Iterator[Cluster | None]:
    """The cluster for `executor`: none, a client, a number of local workers or an address."""
    if executor is None or isinstance(executor, Cluster):
        yield executor
        return
    if hasattr(executor, "submit") and hasattr(executor, "gather"):
        _check_alive(executor)
        yield Cluster(executor)
        return
    is_count = type(executor) is int and 0 < executor <= _MOST_WORKERS
    if not is_count and not isinstance(executor, str):
        raise InputError(
            "`executor` must be a Dask client, a scheduler's address or a number of workers "
            f"up to {_MOST_WORKERS:,}, not {executor!r}."
        )
    distributed = require("distributed", "dask")
    with contextlib.ExitStack() as stack:
        if is_count:
            executor = stack.enter_context(_local_cluster(executor))
        try:
            client = distributed.Client(executor, set_as_default=False, timeout=15)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler {executor}: {error}") from None
        yield Cluster(stack.enter_context(client))


def _check_alive(client: Any) -> None:
    """A client works on a thread of its own, which a forked process does not inherit."""
    answered = threading.Event()
    if client.status not in ("closing", "closed"):
        client.loop.add_callback(answered.set)
        answered.wait(_PATIENCE)
    if not answered.is_set():
        raise InputError(
            "The Dask client of `executor` is closed, or was made before this process forked. "
            "Make a new client here, or pass the scheduler's address."
        )


def _local_cluster(workers: int) -> Any:
    if _is_importing_parents_script():
        os._exit(1)  # without a traceback, since the parent names the cause
    subject = f"A cluster of {workers:,} local workers"
    require_memory(workers * _WORKER_BYTES / 8, subject, "Lower `executor`.")
    _check_script()
    with require("dask", "dask").config.set(_KEEP_FREED):
        return require("distributed", "dask").LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or it wants port 8787
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        )


def _check_script() -> None:
    """Start one process as Dask will. Some of its releases restart a failing one for ever."""
    if multiprocessing.current_process().daemon:
        raise InputError(
            "A worker of a multiprocessing pool cannot start the local workers of `executor`. "
            "Leave `executor` out, or pass a scheduler's address."
        )
    trial = multiprocessing.get_context("spawn").Process()
    trial.start()
    trial.join()
    if trial.exitcode:
        raise InputError(
            "The local workers of `executor` cannot start. Each imports your script, so put its "
            'work under `if __name__ == "__main__":`.'
        )


def _is_importing_parents_script() -> bool:
    """Whether this is a new worker, which has come here from the top level of the script."""
    return any(
        entry.function == "<module>" and entry.frame.f_globals.get("__name__") == "__mp_main__"
        for entry in inspect.stack(context=0)
    )


class _Parcel:
    """Keeps Dask from looking inside an argument."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _opened(parcel: _Parcel) -> Any:
    return parcel.content


def _unpacked(function: Callable[..., Any], shared: Any, task: _Parcel) -> Any:
    with one_blas_thread():
        return function(shared, task.content)


def run_tasks(
    cluster: Cluster | None, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
) -> Iterator[tuple[int, Any]]:
    """Yield (position, function(shared, task)) for each task as it finishes.

    While the cluster has no worker the tasks run here, and it gets the rest when one joins.
    """
    left = dict(enumerate(tasks))
    while left:
        if cluster is not None:
            with contextlib.suppress(NoWorkersError):
                for position, result in _on_cluster(cluster, function, shared, dict(left)):
                    del left[position]
                    yield position, result
        for position in list(left):
            yield position, _unpacked(function, shared, _Parcel(left.pop(position)))
            if cluster is not None and cluster.threads():
                break


def _on_cluster(
    cluster: Cluster, function: Callable[[Any, Any], Any], shared: Any, tasks: dict[int, Any]
) -> Iterator[tuple[int, Any]]:
    positions = list(tasks)
    common = cluster.place([shared]) * len(tasks)
    parcels = [_Parcel(task) for task in tasks.values()]
    futures = cluster.submit(functools.partial(_unpacked, function), common, parcels)
    try:
        for k, result in cluster.completed(futures):
            yield positions[k], result
    finally:
        cluster.cancel(futures)
