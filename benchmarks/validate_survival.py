"""Does `gaiastate run` survive kills, a full disk and a dead Dask worker? On a small simulated survey."""

import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from distributed import Client, LocalCluster

sys.path.insert(0, str(Path(__file__).parents[1]))

import gaiastate
from tests.runs import COMMAND, assert_same_results, finished_stages, run_arguments


def start(survey, run, *extra, **options):
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *run_arguments(survey, run), *extra], **pipes, **options)


def finish(process):
    errors = process.communicate()[1]
    assert process.returncode == 0, errors


def assert_nothing_lost(before, run):
    after = finished_stages(run)
    for name, stage in before.items():
        # Flags on the commanded law are meant to give way to flags on the inferred attitude.
        assert after.get(name) == stage or (name == "flags" and stage["after"] == ["detections"]), name
    assert all((run / file).is_file() for stage in after.values() for file in stage["files"])
    return after


def kills(survey, run, seconds):
    rng, before, killed = random.Random(0), {}, 0
    while killed < 10:
        process = start(survey, run)
        time.sleep(rng.uniform(0, seconds * (killed + 3) / 25))
        process.kill()
        process.communicate()
        killed += process.returncode == -signal.SIGKILL
        before = assert_nothing_lost(before, run)
        print(f"  kill {killed}: finished {', '.join(before) or 'nothing'}", flush=True)
    finish(start(survey, run))


def full_disk(survey, run, reference):
    """No file may grow past a limit, which is raised so that each large file fails in turn."""
    before = {}
    sizes = sorted(path.stat().st_size for path in reference.iterdir() if path.suffix in (".nc", ".parquet"))
    for limit in (sizes[0] - 1, sizes[len(sizes) // 2] - 1, sizes[-1] - 1):
        limited = lambda limit=limit: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))  # noqa: E731
        process = start(survey, run, preexec_fn=limited)
        errors = process.communicate()[1]
        assert process.returncode == 1 and "Traceback" not in errors, errors
        before = assert_nothing_lost(before, run)
        print(f"  {limit:,} bytes: {errors.splitlines()[-1].replace(str(run), 'RUN')}", flush=True)
    finish(start(survey, run))


def dead_worker(survey, run):
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        process, pids = start(survey, run, "--scheduler", cluster.scheduler_address), client.run(os.getpid)
        busy = []
        while not busy and process.poll() is None:
            time.sleep(0.05)
            if "fit-paper-ml" in finished_stages(run):
                busy = [worker for worker, tasks in client.processing().items() if tasks]
        os.kill(pids[busy[0]], signal.SIGKILL)
        finish(process)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        survey, reference = gaiastate.simulate(folder / "sky", stars=3000, days=60), folder / "reference"
        finish(start(survey, reference))
        seconds = min(40, sum(stage["seconds"] for stage in finished_stages(reference).values()))
        for check, *arguments in ((kills, seconds), (full_disk, reference), (dead_worker,)):
            check(survey, folder / check.__name__, *arguments)
            assert_same_results(folder / check.__name__, reference)
            print(f"{check.__name__}: nothing finished was lost, and the result is the same", flush=True)


if __name__ == "__main__":
    main()
