"""Run independent tasks here, or on a Dask cluster. A result depends on its arguments alone."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpecblp.blas import one_blas_thread
from mpecblp.errors import InputError, require

# Under Dask's own small threshold, a worker pages in every temporary array of a batch anew.
_KEEP_FREED = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextlib.contextmanager
def connected(executor: Any) -> Iterator[Any]:
    """The Dask client for `executor`: none, a client, a number of local workers or an address."""
    if executor is None or (hasattr(executor, "submit") and hasattr(executor, "gather")):
        yield executor
        return
    if not isinstance(executor, str) and (type(executor) is not int or not 0 < executor <= 1024):
        raise InputError(
            "`executor` must be a Dask client, a scheduler's address or a number of workers, "
            f"not {executor!r}."
        )
    distributed = require("distributed", "dask")
    with contextlib.ExitStack() as stack:
        if not isinstance(executor, str):
            settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            settings |= {"memory_limit": None, "silence_logs": logging.CRITICAL}
            with require("dask", "dask").config.set(_KEEP_FREED):
                cluster = distributed.LocalCluster(n_workers=executor, **settings)
            executor = stack.enter_context(cluster)
        try:
            client = distributed.Client(executor, set_as_default=False, timeout=15)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler {executor}: {error}") from None
        yield stack.enter_context(client)


class _Parcel:
    """Keeps Dask from looking inside an argument."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _opened(parcel: _Parcel) -> Any:
    return parcel.content


def _unpacked(function: Callable[..., Any], shared: Any, task: _Parcel) -> Any:
    with one_blas_thread():
        return function(shared, task.content)


def placed(client: Any, content: Any, **where: Any) -> Any:
    """A future of `content`. Unlike scattered data, it is rebuilt if its worker dies."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_opened, _Parcel(content), pure=False, **where)


def run_tasks(
    client: Any, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
) -> Iterator[tuple[int, Any]]:
    """Yield (position, function(shared, task)) for each task as it finishes."""
    if client is None:
        yield from ((i, _unpacked(function, shared, _Parcel(task))) for i, task in enumerate(tasks))
        return
    common = placed(client, shared)
    futures = {
        client.submit(_unpacked, function, common, _Parcel(task), pure=False): i
        for i, task in enumerate(tasks)
    }
    try:
        for future in require("distributed", "dask").as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
    finally:
        client.cancel(list(futures))
