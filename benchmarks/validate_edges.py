"""Small probabilities of the built-in fit, on real stars, and the blur of the CCDs' edges that sets most.

The stars are predicted as a user would do it, and matched to the flags of real_runs.py. The edges have one
blur. Yet it is mostly the pointing's error, which grows with the time from the detections that gave the
attitude.
"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import gaiastate
from benchmarks.checks import KnownMiss, check
from benchmarks.real_runs import shipped_run, work_folder
from benchmarks.validate_counts import observed_stars
from gaiastate.fits.run_flags import read_flags
from gaiastate.models.flags import N_ROWS
from gaiastate.models.focal_plane.profile import INTERIOR
from gaiastate.products.provenance import load_fit
from gaiastate.storage.run_folder import RunFolder

MINUTES = [0, 3, 10, 30, np.inf]
KINDS = ["quasars", "catalogued RR Lyrae stars", "other RR Lyrae stars"]
KNOWN = {
    KINDS[1]: KnownMiss("small probabilities of catalogued RR Lyrae stars: seen over expected", 0.46, 0.05)
}


def kind_of(stars):
    return np.select([stars["cleaned"], stars["catalogued"]], KINDS[:2], KINDS[2])


def small_probabilities(run, stars):
    flags = pd.read_parquet(run / "flags.parquet", columns=["source_id", "t_gaia", "detected"])
    rows = gaiastate.predict(stars[["source_id", "ra", "dec", "phot_g_mean_mag"]])
    rows = rows["source_id", "t_gaia", "p_detect"][(rows["p_detect"] > 0.01) & (rows["p_detect"] <= 0.3)]
    rows, flags = (table.sort_values("t_gaia") for table in (rows.to_pandas(), flags))
    rows = pd.merge_asof(rows, flags, on="t_gaia", by="source_id", direction="nearest", tolerance=1e-3)
    passed = []
    for kind, part in rows.dropna().merge(stars[["source_id", "kind"]]).groupby("kind"):
        p, seen = part["p_detect"].mean(), part["detected"].mean()
        label = f"{kind}: {len(part):,} transits, mean p {p:.3f}, {seen:.3f} detected; ratio"
        passed.append(check(label, seen / p, 0.8, 1.25, known=KNOWN.get(kind)))
    return all(passed)


def minutes_from(flags, anchors):
    """The time from each flag to the nearest anchor in its field."""
    days = np.empty(len(flags.t))
    for fov in (0, 1):
        own, times = flags.site // N_ROWS == fov, anchors.t[anchors.site // N_ROWS == fov]
        after = np.searchsorted(times, flags.t[own]).clip(1, len(times) - 1)
        days[own] = np.abs(times[[after - 1, after]] - flags.t[own]).min(axis=0)
    return 1440 * days


def best_blur(state, flags):
    """The most likely blur of the edges, positions' errors included, with all else as in the fit."""
    flags = flags._replace(offset_error=0 * flags.offset_error, cleaned=np.zeros(len(flags.t), bool))
    rest = state.probability(flags) / state.profile.survival(flags)

    def cost(blur):
        p = (rest * state.profile._replace(blur=blur).survival(flags)).clip(1e-3, 0.99)
        return -np.log(np.where(flags.detected, p, 1 - p)).sum()

    return minimize_scalar(cost, bounds=(0.05, 3)).x


def blurs(run, stars):
    state, flags = load_fit(None, None), read_flags(RunFolder(run))
    anchors = flags.select(flags.detected & np.isin(flags.star, stars["source_id"][stars["catalogued"]]))
    flags = flags.select((np.abs(flags.offset) > INTERIOR) & state.knows(flags))
    kind, minutes = stars.set_index("source_id")["kind"][flags.star].to_numpy(), minutes_from(flags, anchors)
    print(f"The fit's blur is {state.profile.blur:.2f} arcsec. The best, between these minutes: {MINUTES}")
    # A catalogued star's own detections are anchors, so its minutes depend on the outcome.
    print(f"  {KINDS[1]}, at any time: {best_blur(state, flags.select(kind == KINDS[1])):.2f}")
    for name in KINDS[::2]:
        parts = [(kind == name) & (np.digitize(minutes, MINUTES) == k) for k in range(1, len(MINUTES))]
        shares = [part.sum() / np.sum(kind == name) for part in parts]
        found = (
            f"{best_blur(state, flags.select(p)):.2f} ({s:.0%})" for p, s in zip(parts, shares, strict=True)
        )
        print(f"  {name}, with the share of their transits: {', '.join(found)}")


if __name__ == "__main__":
    with work_folder() as folder:
        run = shipped_run(folder)
        stars = observed_stars(run).assign(kind=kind_of)
        passed = small_probabilities(run, stars)
        blurs(run, stars)
    sys.exit(not passed)
