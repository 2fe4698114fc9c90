"""Mock epochs over DR3 against astromet.mock_obs with gaiascanlaw, and the memory of 100,000 stars.

The peers make astrometry alone, with no losses and no solution. Neither side's loading is timed.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bench_predict import PEAK, random_stars, timed
from checks import KnownMiss, check
from peers import run_json, run_peer

import gaiastate

N_STARS, N_TIMED, N_PEER = 100_000, 20_000, 150
PEERS = ("astromet==1.1.9", "gaiascanlaw==0.2.0")
PEER_RATES = f"""
import time, astromet, gaiascanlaw, numpy as np
def clocks():
    return np.array([time.perf_counter(), time.process_time()])
def observe(ra, dec):
    t, angle = gaiascanlaw.scanlaw(ra, dec)
    begun, star = clocks(), astromet.params()
    star.ra, star.dec, star.parallax, star.pmrac, star.pmdec = ra, dec, 5, 3, -2
    track = astromet.track(t, star, comOnly=True)
    spent = clocks() - begun
    astromet.mock_obs(t, angle, *track, err=0.2)
    return spent
stars = np.load("stars.npy").T[:{N_PEER}]
observe(*stars[0])
begun = clocks()
in_track = sum(observe(*star) for star in stars)
whole = clocks() - begun
print(json.dumps([list({N_PEER} / whole), list({N_PEER} / (whole - in_track))]))
"""
IN_MEMORY = 'import gaiastate; gaiastate.observe("in.parquet")'
STREAMED = """
from gaiastate.cli.app import app
app("observe -i in.parquet -o out.parquet --solutions fits.parquet".split(), standalone_mode=False)
"""


def main(folder):
    ra, dec, mag = random_stars(N_STARS)
    np.save(folder / "stars.npy", [ra, dec])
    stars = pd.DataFrame(
        {"ra": ra, "dec": dec, "phot_g_mean_mag": mag, "bp_rp": 1.0, "parallax": 5.0, "pmra": 3, "pmdec": -2}
    )
    with_track, theirs = np.array(run_peer(PEER_RATES, folder, PEERS))
    gaiastate.observe(stars[:200])
    ours = N_TIMED / timed(lambda: gaiastate.observe(stars[:N_TIMED]), 2)[0]
    print("Stars a second by the clock, and for each CPU second.")
    for name, rates in (("observe", ours), ("the peers", theirs), ("with astromet.track", with_track)):
        print(f"  {name}: {rates[0]:,.0f}, {rates[1]:,.0f}")
    results = [check("ratio for each CPU second, without astromet.track", ours[1] / theirs[1], 50, np.inf)]

    stars.to_parquet(folder / "in.parquet")
    whole = KnownMiss("mock epochs of 100,000 stars as tables in memory, MB", 1250, 100)
    for name, code, known in (("file to file", STREAMED, None), ("as tables in memory", IN_MEMORY, whole)):
        peak = run_json(sys.executable, code + PEAK, folder)
        results.append(check(f"{N_STARS:,} stars {name}, MB", peak / 1e3, 0, 1000, known=known))
    return 0 if all(results) else "MISS"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
