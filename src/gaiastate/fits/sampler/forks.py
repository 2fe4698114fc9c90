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
from contextlib import contextmanager
from typing import Any

from gaiastate.errors import InputError
from gaiastate.parallel import core_count, map_tasks, on_cluster


@contextmanager
def chain_mapper(chains: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield `map_tasks`, or where that is safe a map over forked processes, which inherit what is shared."""
    workers = min(core_count(), chains)
    is_main = threading.current_thread() is threading.main_thread()
    if (
        on_cluster()
        or workers == 1
        or sys.platform != "linux"
        or not is_main
        or multiprocessing.current_process().daemon
    ):
        yield map_tasks
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _die_with_parent) as pool:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of our idle threads
            pool.submit(int)  # forks them all
        try:
            yield pool.map
        except BrokenProcessPool as error:
            raise InputError("a chain's process died, perhaps for lack of memory") from error
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _die_with_parent() -> None:
    """Otherwise a killed command would leave its workers behind, holding the run folder's lock."""
    ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
    signal.signal(signal.SIGINT, signal.SIG_DFL)
