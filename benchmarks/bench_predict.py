"""Predictions over DR3 against gaiaunlimited, which reads the commanded law as gaiastate exports it."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
from checks import check
from peers import peer_python, run_json, run_peer

import gaiastate

N_STARS, N_PEER, N_STREAMED = 100_000, 2000, 1_000_000

# Not ru_maxrss, which a child inherits from its parent. The wait ends with the answer, not with the clean-up.
PEAK = """
print([line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")][0], flush=True)
import os; os._exit(0)
"""
PEER_START = """
from gaiaunlimited.scanninglaw import GaiaScanningLaw
law = GaiaScanningLaw("dr3_nominal", gaplist="dr3/Astrometry")
law.query(10.0, 20.0)
"""
PEER_RATES = f"""
import time, numpy as np
law.gaps, times = np.empty((0, 2)), []
for _ in range(2):
    begun = np.array([time.perf_counter(), time.process_time()])
    for ra, dec in np.load("stars.npy").T[:{N_PEER}]:
        law.query(ra, dec)
    times.append([time.perf_counter(), time.process_time()] - begun)
print(json.dumps(list({N_PEER} / np.min(times, axis=0))))
"""
OUR_START = "import gaiastate; gaiastate.predict(10.0, 20.0, mag=17)"
OUR_STREAM = """
import gaiastate
gaiastate.write_table(gaiastate.Predictor().chunks("in.parquet", table="{}"), "out.parquet")
"""


def timed(work, repeats=1):
    """The least seconds by the clock and of this process's CPU, and the last result."""
    times = []
    for _ in range(repeats):
        begun = np.array([perf_counter(), process_time()])
        result = work()
        times.append([perf_counter(), process_time()] - begun)
    return np.min(times, axis=0), result


def random_stars(count):
    rng = np.random.default_rng(0)
    return (
        rng.uniform(0, 360, count),
        np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        rng.uniform(12, 21, count),
    )


def main(folder):
    import pandas as pd

    peer_python()
    ra, dec, mag = random_stars(N_STARS)
    np.save(folder / "stars.npy", [ra, dec])
    gaiastate.export(None, folder / "dr3_nominal.pkl", "pointing", pointing="commanded")
    theirs = np.array(run_peer(PEER_START + PEER_RATES, folder))  # also fills its cache of trees
    print("Stars a second by the clock, and for each CPU second. Neither side uses a gap list for times.")
    print(f"  gaiaunlimited: {theirs[0]:,.0f}, {theirs[1]:,.0f}")
    predictor, results = gaiastate.Predictor(), []
    for table, count, least in (("transits", N_STARS, 45), ("catalogue", 20_000, 5), ("counts", 3000, 0)):
        work = partial(getattr(predictor, table), ra[:count], dec[:count], mag=mag[:count])
        ours = count / timed(work, 3)[0]
        print(f"  {table}: {ours[0]:,.0f}, {ours[1]:,.0f}; ratio by CPU {ours[1] / theirs[1]:.1f}")
        results += [check("  ratio by the clock", ours[0] / theirs[0], least, np.inf)] if least else []

    (their_wait, _), their_peak = timed(lambda: run_peer(PEER_START + PEAK, folder))
    (our_wait, _), our_peak = timed(lambda: run_json(sys.executable, OUR_START + PEAK, folder), 3)
    print(f"First answer: ours {our_wait:.2f} s; gaiaunlimited {their_wait:.2f} s, {their_peak / 1e3:.0f} MB")
    results += [check("ratio", their_wait / our_wait, 5, np.inf), check("our MB", our_peak / 1e3, 0, 500)]

    stars = dict(zip(("ra", "dec", "mag"), random_stars(N_STREAMED), strict=True))
    pd.DataFrame(stars).to_parquet(folder / "in.parquet")
    for table in ("transits", "catalogue"):
        (seconds, _), peak = timed(partial(run_json, sys.executable, OUR_STREAM.format(table) + PEAK, folder))
        print(f"{table} of {N_STREAMED:,} stars, file to file: {seconds:.0f} s")
        results.append(check("MB", peak / 1e3, 0, 1000))
    return 0 if all(results) else "MISS"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
