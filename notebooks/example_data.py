"""The run that the notebooks share: real RR Lyrae stars if their light curves are at hand, else a simulation.

GAIASTATE_DATA    the folder of real data; by default ../shared/data from the repository's root
GAIASTATE_RUN     the run folder, whose finished stages are reused; by default one in the repository's root
GAIASTATE_QUICK   if set, a tiny simulation and chains too short to converge, to test the notebooks
"""

import os
from pathlib import Path

import gaiastate

ROOT = Path(__file__).resolve().parents[1]
STARS = Path(os.environ.get("GAIASTATE_DATA", ROOT.parent / "shared" / "data")) / "dr3_rrlyrae"
QUICK = bool(os.environ.get("GAIASTATE_QUICK"))
REAL = STARS.is_dir() and not QUICK
DRAWS = 50 if QUICK else None  # None samples until the chains converge


def prepared_run():
    """Read the light curves, infer the attitude, and mark each predicted transit as a detection or a miss."""
    kind = "real" if REAL else "quick" if QUICK else "simulated"
    run = Path(os.environ.get("GAIASTATE_RUN", ROOT / f"run-{kind}")).resolve()
    if REAL:
        print("Real data: RR Lyrae stars in Gaia DR3 (ESA/Gaia/DPAC).")
        files, sources = sorted(STARS.glob("epochs_*.parquet")), STARS / "sources.csv"
    else:
        print(
            "SIMULATED data:", "a quick test." if STARS.is_dir() else "the real light curves were not found."
        )
        size = {"stars": 3000, "days": 60} if QUICK else {"stars": 10_000, "days": 400}
        survey = gaiastate.simulate(f"{run}-survey", **size)
        files, sources = survey.light_curves, survey.sources
    gaiastate.prepare(files, run, sources=sources, release="dr3")
    gaiastate.fit_attitude(run)
    counts = gaiastate.prepare(files, run, sources=sources, release="dr3")  # again, on that attitude
    print("{stars:,} stars, {detections:,} detections, {flags:,} predicted transits.".format(**counts))
    return run
