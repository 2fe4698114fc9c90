"""Ordered parallel maps: local threads by default, a Dask cluster on request.

Kernels release the GIL, so threads fill the cores without copying data. Tasks must be picklable and must
not depend on where or in what order they run; results are then the same on threads and on a cluster.
"""

import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

from gaiastate.errors import InputError, InputWarning, notice
from gaiastate.progress import say

_cluster: ContextVar[tuple[Any, str] | None] = ContextVar("dask_client_and_address", default=None)
_notices: ContextVar[list[str] | None] = ContextVar("notices_of_a_task", default=None)
_held: dict[str, Any] = {}  # what is shared with this process, by key
_RESUME = "Finished stages are kept; repeat the command to resume"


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
    token = _cluster.set((client, address))
    try:
        _check_workers(client, address)
        yield
    finally:
        _cluster.reset(token)
        client.close()


def _check_workers(client: Any, address: str) -> None:
    """Refuse workers that would fail or give other results. Ones that join later are not checked."""
    ours, found = version("gaiastate"), client.run(version, "gaiastate", on_error="return")
    if not found:
        say(f"{address}: has no worker yet; waiting for one")
    for worker, theirs in found.items():
        if theirs != ours:
            has = f"has gaiastate {theirs}" if isinstance(theirs, str) else "lacks gaiastate"
            raise InputError(f"{worker}: this Dask worker {has}; install version {ours} there")


def on_cluster() -> bool:
    """Whether `map_tasks` currently goes to a Dask cluster."""
    return _cluster.get() is not None


def workers_see(*paths: Path) -> bool:
    """Whether every worker has these files, under the same names and with the same sizes. Threads do."""
    cluster = _cluster.get()
    if cluster is None:
        return True
    client, absolute = cluster[0], [path.absolute() for path in paths]
    with _cluster_errors(*cluster):
        client.wait_for_workers(1)
        return all(sizes == _sizes(absolute) for sizes in client.run(_sizes, absolute).values())


def _sizes(paths: list[Path]) -> list[int] | None:
    try:
        return [path.stat().st_size for path in paths]
    except OSError:
        return None


class Shared[T]:
    """Stands for an object inside a `share` block. It pickles as a short key, so any task can carry it."""

    def __init__(self, key: str) -> None:
        self._key = key

    @property
    def value(self) -> T:
        """The object, or on a worker its copy. Tasks use it at the same time and must not change it."""
        return _held[self._key]


@contextmanager
def share[T](value: T) -> Iterator[Shared[T]]:
    """Let the tasks of every `map_tasks` in the block use one large object. Each worker gets it once."""
    cluster = _cluster.get()
    key = f"gaiastate {cluster[0].id if cluster else 'local'} {uuid4().hex}"
    _hold(key, value)
    try:
        if cluster:
            with _cluster_errors(*cluster):
                _send(cluster[0], key, value)
        yield Shared(key)
    finally:
        _drop(key)
        if cluster and cluster[0].status == "running":
            with suppress(OSError, ValueError):  # the scheduler went away, or never got it
                cluster[0].unregister_worker_plugin(key)


def _hold(key: str, value: object) -> None:
    _held[key] = value


def _drop(key: str) -> None:
    _held.pop(key, None)


def _send(client: Any, key: str, value: object) -> None:
    """As a plugin, which reaches late and restarted workers too; Dask drops copies of scattered data."""
    from distributed import WorkerPlugin

    class Holder(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            _hold(key, value)

        def teardown(self, worker: Any) -> None:
            _drop(key)

    def left_by_killed_clients(dask_scheduler: Any) -> list[str]:
        ours = (name for name in dask_scheduler.worker_plugins if name.startswith("gaiastate "))
        return [name for name in ours if name.split()[1] not in dask_scheduler.clients]

    for name in client.run_on_scheduler(left_by_killed_clients):
        with suppress(ValueError):  # another client was quicker
            client.unregister_worker_plugin(name)
    client.register_plugin(Holder(), name=key)


def map_threads[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on local threads, in order, holding only a few items and results at a time."""
    with ThreadPoolExecutor(core_count()) as pool:
        yield from _in_order(lambda item: pool.submit(function, item), items, 2 * core_count())


def map_tasks[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map_threads`, or the same on the cluster inside `use_scheduler`."""
    cluster = _cluster.get()
    return map_threads(function, items) if cluster is None else _map_cluster(*cluster, function, items)


def _map_cluster[T, R](
    client: Any, address: str, function: Callable[[T], R], items: Iterable[T]
) -> Iterator[R]:
    from dask import config
    from dask.utils import funcname

    def submit(item: T) -> Any:
        # An item stays with its task, since a scattered one would be lost with its worker.
        with config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            return client.submit(
                partial(_with_notices, function), item, key=f"{funcname(function)}-{uuid4().hex}"
            )

    with _cluster_errors(client, address):
        for result, messages in _in_order(submit, items, 2 * max(1, sum(client.nthreads().values()))):
            for message in messages:
                notice(message)
            yield result


def _with_notices[T, R](function: Callable[[T], R], item: T) -> tuple[R, list[str]]:
    """A task's result, and the notices that it gave, which would otherwise stay in the worker's log."""
    _divert_notices()
    messages: list[str] = []
    token = _notices.set(messages)
    try:
        return function(item), messages
    finally:
        _notices.reset(token)


@cache
def _divert_notices() -> None:
    """Once in each worker, since `catch_warnings` is not safe among its threads."""
    show = warnings.showwarning

    def divert(message: Any, category: type[Warning], *args: Any, **options: Any) -> None:
        if issubclass(category, InputWarning) and (messages := _notices.get()) is not None:
            messages.append(str(message))
        else:
            show(message, category, *args, **options)

    warnings.showwarning = divert
    warnings.simplefilter("always", InputWarning)


@contextmanager
def _cluster_errors(client: Any, address: str) -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise InputError(f"{address}: workers keep dying, perhaps for lack of memory. {_RESUME}") from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise InputError(f"{address}: the Dask scheduler went away. {_RESUME}") from error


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
