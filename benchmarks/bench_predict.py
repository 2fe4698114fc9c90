"""Predictions over DR3 against gaiaunlimited, which reads the commanded law as gaiastate exports it."""

import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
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
rates = []
for law.gaps in (law.gaps, np.empty((0, 2))):
    begun = time.perf_counter()
    for ra, dec in np.load("stars.npy").T[:{N_PEER}]:
        law.query(ra, dec)
    rates.append({N_PEER} / (time.perf_counter() - begun))
print(json.dumps(rates))
"""
OUR_START = "import gaiastate; gaiastate.predict(10.0, 20.0, mag=17)"
OUR_STREAM = "import gaiastate; gaiastate.write_table(gaiastate.Predictor().chunks('{}'), 'out.parquet')"


def timed(work, repeats=1):
    """The least time, and the last result."""
    times = []
    for _ in range(repeats):
        begun = perf_counter()
        result = work()
        times.append(perf_counter() - begun)
    return min(times), result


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
    gaiastate.export(None, folder / "dr3_nominal.pkl", "pointing")
    with_gaps, without = run_peer(PEER_START + PEER_RATES, folder)  # also fills its cache of trees
    ours = N_STARS / timed(lambda: len(gaiastate.predict(ra, dec, mag=mag)), 3)[0]
    print(f"stars a second: ours {ours:,.0f}; gaiaunlimited {with_gaps:,.0f}, or {without:,.0f} with no gaps")
    print(f"  ratio {ours / with_gaps:.0f} ({ours / without:.0f})")

    their_wait, their_peak = timed(lambda: run_peer(PEER_START + PEAK, folder), 2)
    our_wait, our_peak = timed(lambda: run_json(sys.executable, OUR_START + PEAK, folder), 4)
    print(f"first answer: ours {our_wait:.2f} s, {our_peak / 1e3:.0f} MB;", end=" ")
    print(f"gaiaunlimited {their_wait:.2f} s, {their_peak / 1e3:.0f} MB\n  ratio {their_wait / our_wait:.1f}")

    seconds, _ = timed(lambda: gaiastate.Predictor().counts(ra[:20_000], dec[:20_000], mag=mag[:20_000]))
    print(f"counts with intervals: {20_000 / seconds:,.0f} stars a second")
    for count in (N_STREAMED // 4, N_STREAMED):
        pd.DataFrame(dict(zip(("ra", "dec", "mag"), random_stars(count), strict=True))).to_parquet(
            folder / "in.parquet"
        )
        seconds, peak = timed(
            lambda: run_json(sys.executable, OUR_STREAM.format("in.parquet") + PEAK, folder)
        )
        print(f"{count:,} stars, file to file: {seconds:.0f} s, {peak / 1e3:.0f} MB")
    met = ours >= 30 * with_gaps and their_wait >= 5 * our_wait and our_peak < 500e3
    return 0 if met else "MISS: wanted 30 times the rate, and a first answer 5 times sooner in under 500 MB"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
