"""Chains side by side. Much of a small survey's sweep is Python, which threads would take in turns."""

import ctypes
import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from gaiastate.errors import InputError
from gaiastate.parallel import core_count, map_tasks, on_cluster


def map_chains[T, R](function: Callable[[T], R], items: list[T]) -> Iterator[R]:
    """`map_tasks`, but in forked processes where that is safe. They inherit what is shared or compiled."""
    workers = min(core_count(), len(items))
    alone = (
        threading.current_thread() is threading.main_thread() and not multiprocessing.current_process().daemon
    )
    if len(items) == 1:
        yield function(items[0])
    elif on_cluster() or workers == 1 or sys.platform != "linux" or not alone:
        yield from map_tasks(function, items)
    else:
        context = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(workers, context, initializer=_die_with_parent) as pool:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of idle threads
                results = pool.map(function, items)
            try:
                yield from results
            except BrokenProcessPool as error:
                raise InputError("a chain's process died, perhaps for lack of memory") from error


def _die_with_parent() -> None:
    """Otherwise a killed command would leave its workers behind, holding the run folder's lock."""
    ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
    signal.signal(signal.SIGINT, signal.SIG_DFL)
