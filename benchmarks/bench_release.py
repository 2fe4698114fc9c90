"""The default fit of the real RR Lyrae stars, and the demo from cold caches, against the last release.

    PYTHONPATH=. python benchmarks/bench_release.py [fit] [demo]

Each version runs from a fresh copy of its source. A fit's compiled code is cached by a short fit beforehand.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.checks import check

ROOT, RELEASED = Path(__file__).resolve().parents[1], "25fc1a3"
STARS = Path(os.environ.get("GAIASTATE_DATA", ROOT.parent / "shared/data")) / "dr3_rrlyrae"


def copies(scratch):
    (scratch / "old").mkdir()
    archive = subprocess.run(["git", "archive", RELEASED, "src"], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", scratch / "old"], input=archive.stdout, check=True)
    shutil.copytree(ROOT / "src", scratch / "new" / "src", ignore=shutil.ignore_patterns("__pycache__"))
    return scratch / "old", scratch / "new"


def timed(home, *arguments):
    """The seconds that a command takes, and whether all that it fitted converged."""
    environment = {"PYTHONPATH": str(home / "src"), "PYTENSOR_FLAGS": f"base_compiledir={home / 'cache'}"}
    start, command = time.perf_counter(), [sys.executable, "-m", "gaiastate", *map(str, arguments)]
    done = subprocess.run(
        command, cwd=home, env=os.environ | environment, capture_output=True, text=True, check=True
    )
    return time.perf_counter() - start, "NOT CONVERGED" not in done.stdout


def demo(home):
    return timed(home, "demo")


def fit(home):
    prepare = "prepare", *sorted(STARS.glob("epochs_*")), "--sources", STARS / "sources.csv", "-o", "run"
    for arguments in (prepare, ("attitude", "run"), prepare):
        timed(home, *arguments)
    if not (home / "gaiastate-demo").exists():
        timed(home, "fit", "run", "--draws", 50)
    return timed(home, "fit", "run", "--overwrite")


def main(names):
    with tempfile.TemporaryDirectory() as scratch:
        homes, passed = copies(Path(scratch)), True
        for task, limit in ((demo, 1 / 2), (fit, 1 / 3)):
            if task.__name__ in names:
                (old, _), (new, converged) = map(task, homes)
                verdict = "converged" if converged else "NOT CONVERGED"
                print(f"{task.__name__}: {new:.0f} s, {verdict}; released, {old:.0f} s", flush=True)
                passed &= check("ratio", new / old, 0, limit) and converged
    return passed


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or ("demo", "fit")))
