"""Does `gaiastate run` survive kills, a full disk and a dead Dask worker? On a small simulated survey.

The disk is a small tmpfs in a mount namespace of this script's own, so it needs Linux and `unshare`.
"""

import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client

sys.path.insert(0, str(Path(__file__).parents[1]))

import gaiastate
from tests.runs import COMMAND, assert_same_results, finished_stages, local_cluster, run_arguments

PHASES = ("detections", "flags", "attitude", "flags again", "baseline", "posterior", "report")


def phase(run):
    """The index in PHASES of the first work that is not finished."""
    stages = finished_stages(run)
    again = "flags" in stages and len(stages["flags"]["after"]) > 1
    return 3 if "attitude-guided-posterior" in stages and not again else len(stages) + again


def start(survey, run, *extra):
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *run_arguments(survey, run), *extra], **pipes)


def wait_for(process, run, wanted):
    while phase(run) < wanted and process.poll() is None:
        time.sleep(0.01)


def finish(process):
    errors = process.communicate()[1]
    assert process.returncode == 0, errors


def timed_run(survey, run):
    """The seconds that each phase of an undisturbed run takes."""
    process, times = start(survey, run), []
    for index in range(len(PHASES) + 1):
        wait_for(process, run, index)
        times.append(time.monotonic())
    finish(process)
    return np.diff(times)


def assert_nothing_lost(before, run):
    after = finished_stages(run)
    for name, stage in before.items():
        # Flags on the commanded law are meant to give way to flags on the inferred attitude.
        assert after.get(name) == stage or (name == "flags" and stage["after"] == ["detections"]), name
    assert all((run / file).is_file() for stage in after.values() for file in stage["files"])
    return after


def kills(survey, run, seconds):
    """Ten kills: one at a random moment of each phase, and three of any, weighted by their lengths."""
    rng, before, struck = random.Random(0), {}, set()
    for wanted in sorted([*range(len(PHASES)), *rng.choices(range(len(PHASES)), seconds, k=3)]):
        while True:
            process = start(survey, run)
            wait_for(process, run, wanted)
            time.sleep(delay := rng.uniform(0, seconds[wanted]))
            process.kill()
            process.communicate()
            if process.returncode == -signal.SIGKILL:
                break
        before = assert_nothing_lost(before, run)
        struck.add(PHASES[phase(run)])
        print(f"  killed after {delay:4.1f} s, with this unfinished: {PHASES[phase(run)]}", flush=True)
    assert {"detections", "attitude", "posterior", "report"} <= struck
    finish(start(survey, run))


def full_disk(survey, run):
    """As each phase begins, the disk shrinks to leave it 16 kB."""
    disk, before = run.parent, {}
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", disk], check=True)

    def leave_free(room):
        size = shutil.disk_usage(disk).used + room
        subprocess.run(["mount", "-o", f"remount,size={size}", disk], check=True)

    for index, name in enumerate(PHASES):
        process = start(survey, run)
        wait_for(process, run, index)
        process.send_signal(signal.SIGSTOP)
        leave_free(16_000)
        process.send_signal(signal.SIGCONT)
        errors = process.communicate()[1]
        assert process.returncode == 1 and "Traceback" not in errors, errors
        assert errors.endswith("No space left on device\n") and phase(run) == index, errors
        before = assert_nothing_lost(before, run)
        assert not [*run.glob(".partial*"), *run.glob(".scratch")]
        print(f"  {name}: {errors.splitlines()[-1].replace(str(run), 'RUN')}", flush=True)
        leave_free(10**8)
    finish(start(survey, run))


def dead_worker(survey, run):
    """A busy worker is killed during the attitude, and another during the posterior."""
    with local_cluster(2) as cluster, Client(cluster) as client:
        process = start(survey, run, "--scheduler", cluster.scheduler_address)
        for name in ("attitude", "posterior"):
            wait_for(process, run, PHASES.index(name))
            pids, busy = client.run(os.getpid), []
            while not busy and process.poll() is None:
                busy = [worker for worker, tasks in client.processing().items() if tasks and worker in pids]
            os.kill(pids[busy[0]], signal.SIGKILL)
            print(f"  killed a busy worker during the {PHASES[phase(run)]}", flush=True)
        finish(process)


def main(folder):
    survey, reference = gaiastate.simulate(folder / "sky", stars=3000, days=60), folder / "reference"
    finish(start(survey, reference))  # also fills the compilers' caches
    seconds = timed_run(survey, folder / "timed")
    for check, *arguments in ((kills, seconds), (full_disk,), (dead_worker,)):
        run = folder / check.__name__ / "run"
        run.parent.mkdir()
        check(survey, run, *arguments)
        assert_same_results(run, reference)
        print(f"{check.__name__}: nothing finished was lost, and the result is the same", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        main(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            private = ["unshare", "--map-root-user", "--mount"]
            sys.exit(subprocess.call([*private, sys.executable, __file__, scratch]))
