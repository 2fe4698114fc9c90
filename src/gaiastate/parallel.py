"""Ordered parallel maps: local threads by default, a Dask cluster on request.

Kernels release the GIL, so threads fill the cores without copying data. Tasks must be picklable and must
not depend on where or in what order they run; results are then the same on threads and on a cluster.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from gaiastate.errors import InputError

_client: ContextVar[Any] = ContextVar("dask_client", default=None)


def core_count() -> int:
    """The cores that this process may use, at most $GAIASTATE_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("GAIASTATE_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdigit() else cores


@contextmanager
def use_scheduler(address: str | None) -> Iterator[None]:
    """Send the work inside the block to the Dask scheduler at `address`. None keeps it local."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install gaiastate with its [dask] extra") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there ({error})") from error
    token = _client.set(client)
    try:
        yield
    finally:
        _client.reset(token)
        client.close()


def on_cluster() -> bool:
    """Whether `map_tasks` currently goes to a Dask cluster."""
    return _client.get() is not None


def map_threads[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on local threads, in order, holding only a few items and results at a time."""
    with ThreadPoolExecutor(core_count()) as pool:
        yield from _in_order(lambda item: pool.submit(function, item), items, 2 * core_count())


def map_tasks[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map_threads`, or the same on the cluster inside `use_scheduler`."""
    client = _client.get()
    if client is None:
        return map_threads(function, items)
    slots = max(1, sum(client.nthreads().values()))
    return _in_order(lambda item: client.submit(function, item, pure=False), items, 2 * slots)


def _in_order(submit: Callable[[Any], Any], items: Iterable[Any], ahead: int) -> Iterator[Any]:
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
