"""Parallel maps on a real Dask cluster of separate processes, and what happens when its parts die."""

import os
import signal
from functools import partial

import pytest

from gaiastate import InputError, parallel, use_scheduler
from gaiastate.errors import InputWarning, notice
from gaiastate.parallel import map_tasks, share
from tests.runs import local_cluster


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


def test_a_shared_object_reaches_each_worker_once_even_a_restarted_one(cluster, tmp_path):
    def arrive(log):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return 100

    class Traveller:
        def __reduce__(self):
            return arrive, (tmp_path / "log",)

    def add(shared, x):
        return shared.value + x, os.getpid()

    with use_scheduler(cluster.scheduler_address), share(Traveller()) as shared:
        results = [*map_tasks(partial(add, shared), range(8)), *map_tasks(partial(add, shared), range(8))]
        with cluster.get_client() as client:
            client.restart_workers(list(client.nthreads()))
        results += map_tasks(partial(add, shared), range(8))
    arrivals = [int(pid) for pid in (tmp_path / "log").read_text().split()]
    assert [total for total, _ in results] == 3 * list(range(100, 108))
    assert len(arrivals) == len(set(arrivals)) and set(arrivals) >= {pid for _, pid in results}
    assert not [name for name in cluster.scheduler.worker_plugins if name.startswith("gaiastate")]


def test_on_threads_a_shared_object_is_not_copied():
    value = object()
    with share(value) as shared:
        assert list(map_tasks(lambda _: shared.value, range(3))) == [value] * 3


def test_a_workers_notices_reach_the_client(cluster):
    with use_scheduler(cluster.scheduler_address), pytest.warns(InputWarning) as given:
        list(map_tasks(notice, ["a", "b", "a", "a"]))
    assert [str(warning.message) for warning in given] == ["a", "b", "a", "a"]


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
