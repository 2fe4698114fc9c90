"""Parallel maps on a real Dask cluster of separate processes, and what happens when its parts die."""

import os
import signal
from functools import partial

import pytest

from gaiastate import InputError, parallel, use_scheduler
from gaiastate.parallel import map_tasks
from tests.runs import local_cluster

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
    "silence_logs": 50,
}


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


def test_a_killed_worker_costs_no_result(cluster, tmp_path):
    def square(marker, x):
        if x == 5 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x * x, os.getpid()

    with use_scheduler(cluster.scheduler_address):
        squares, pids = zip(*map_tasks(partial(square, tmp_path / "died"), range(20)), strict=True)
    assert (tmp_path / "died").exists()
    assert list(squares) == [x * x for x in range(20)]
    assert os.getpid() not in pids


def test_a_tasks_own_error_comes_through(cluster):
    with use_scheduler(cluster.scheduler_address), pytest.raises(ValueError, match="invalid literal"):
        list(map_tasks(int, ["1", "one"]))


def test_workers_that_keep_dying_get_one_message(cluster):
    with use_scheduler(cluster.scheduler_address), pytest.raises(InputError, match="workers keep dying"):
        list(map_tasks(os._exit, [1]))


def test_a_worker_with_another_version_is_refused(monkeypatch):
    client = os.getpid()
    monkeypatch.setattr(parallel, "version", lambda _: f"1.{int(os.getpid() == client)}")
    with (
        local_cluster(1) as cluster,
        pytest.raises(InputError, match=r"has gaiastate 1\.0; install version 1\.1"),
        use_scheduler(cluster.scheduler_address),
    ):
        pass


def test_a_lost_scheduler_gets_one_message():
    def items():
        yield 1
        cluster.close()

    with (
        local_cluster(0) as cluster,
        use_scheduler(cluster.scheduler_address),
        pytest.raises(InputError, match="scheduler went away"),
    ):
        list(map_tasks(abs, items()))
