"""Time and peak memory of `gaiastate report` as the flags grow to the paper's 20 million.

A simulated survey is fitted once, and its flags are then repeated, since only their number matters here.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow.parquet as pq

MOST_GROWTH = 1.25  # in memory, for ten times the flags
FIT = """
import sys, gaiastate
survey = gaiastate.simulate(sys.argv[1] + "-survey", stars=10_000, release="dr2")
gaiastate.prepare(survey.light_curves, sys.argv[1], sources=survey.sources, release="dr2")
gaiastate.fit(sys.argv[1], method="ml")
gaiastate.fit(sys.argv[1], model="hierarchical", draws=50)
"""


def measure(run, flags, size):
    """Seconds of CPU and peak megabytes for about `size` flags."""
    copies = round(size / len(flags))
    with pq.ParquetWriter(run / "flags.parquet", flags.schema) as writer:
        for _ in range(copies):
            writer.write_table(flags)
    summary = json.loads((run / "summary.json").read_text())
    summary["stages"]["flags"]["result"]["flags"] = copies * len(flags)
    (run / "summary.json").write_text(json.dumps(summary))
    child = subprocess.Popen([sys.executable, "-m", "gaiastate", "report", run], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("the report failed")
    seconds, megabytes = (
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
    )
    print(f"{copies * len(flags):>12,} flags: {seconds:5.1f} s of CPU, {megabytes:5.0f} MB")
    return megabytes


def main():
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder) / "run"
        # In its own process, as a child's peak memory starts from its parent's.
        subprocess.run([sys.executable, "-W", "ignore", "-c", FIT, run], check=True)
        flags = pq.read_table(run / "flags.parquet")
        small, large = (measure(run, flags, size) for size in (2e6, 2e7))
    print(f"Ten times the flags take {large / small:.2f} times the memory (at most {MOST_GROWTH}).")
    return large > MOST_GROWTH * small


if __name__ == "__main__":
    sys.exit(main())
