"""The paper's listing, and the real scanninglaw and gaiaunlimited packages reading gaiastate's exports."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from checks import check
from peers import run_peer

import gaiastate
from gaiastate.products.exports.export import FIELD_CENTRE_DELAY
from gaiastate.scanninglaw import times
from gaiastate.scanninglaw.source import Source

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
START, END, MAG, N_STARS = 1730.0, 1930.0, 17.5, 1000

SCANNINGLAW = f"""
import os, numpy as np
from scanninglaw import times
from scanninglaw.source import Source
ra, dec = np.load("stars.npy")
law = times.Times(os.path.abspath("law.csv"), "dr2_nominal", fractions=os.path.abspath("fractions.h5"))
stars = Source(ra, dec, unit="deg", photometry={{"gaia_g": np.full(len(ra), {MAG})}})
found = law(stars, return_counts=False, return_fractions=True, return_angles=True, return_acoffset=True)
print(json.dumps({{key: [[list(star) for star in field] for field in part] for key, part in found.items()}}))
"""
GAIAUNLIMITED = """
import numpy as np
from gaiaunlimited.scanninglaw import GaiaScanningLaw
law = GaiaScanningLaw("dr3_nominal", gaplist=None)
def query(ra, dec):
    try:
        return law.query(ra, dec)
    except IndexError:  # its failure where a field passes near a star but never over it
        return None
results = map(query, *np.load("stars.npy"))
print(json.dumps([found and [field.tolist() for field in found] for found in results]))
"""


def listing():
    s5_hvs1 = Source("22h54m51.68s", "-51d11m44.19s", photometry={"gaia_g": 16.02}, frame="icrs")
    (ours,), (fractions,) = times.dr2_sl(version="cog")(s5_hvs1, return_fractions=True, fov=1)
    published = np.loadtxt(DATA / "published" / "s5_hvs1.csv", delimiter=",", skiprows=1)
    print("The paper's listing")
    if not check("transits", len(ours), 24, 24):
        return False
    table = gaiastate.predict(s5_hvs1.coord, mag=16.02, release="dr2")
    rows = table[np.abs(np.subtract.outer(ours, table["t_gaia"].value)).argmin(axis=1)]
    seconds = (ours - published[:, 0]) * 86400
    print(
        "| published time | ours minus it (s) | DR2 fraction | `p_detect` | 90% interval |",
        "|---" * 5 + "|",
        sep="\n",
    )
    for (t, fraction), error, p, row in zip(published, seconds, fractions, rows, strict=True):
        interval = f"{row['p_detect_low']:.3f} to {row['p_detect_high']:.3f}"
        print(f"| {t:.5f} | {error:+.2f} | {fraction:.3f} | {p:.3f} | {interval} |")
    print(f"  mean fraction: {published[:, 1].mean():.3f} published, {fractions.mean():.3f} ours")
    return check("largest time difference (s)", np.abs(seconds).max(), 0, 3)


def pairs(theirs, ours):
    """Indices of the transits, within ten minutes of each other, in two arrays of times."""
    return np.nonzero(np.abs(np.subtract.outer(theirs, ours)) < 1 / 144)


def against_scanninglaw(folder, ra, dec):
    gaiastate.export(None, folder / "law.csv", "pointing", start=START, end=END, pointing="commanded")
    gaiastate.export(None, folder / "fractions.h5", "scanninglaw")
    theirs = run_peer(SCANNINGLAW, folder)
    stars = Source(ra, dec, unit="deg", photometry={"gaia_g": MAG})
    asked = {"return_fractions": True, "return_angles": True, "return_acoffset": True}
    ours = times.Times(version="dr2_nominal")(stars, **asked)
    both, totals = {key: [] for key in theirs}, np.zeros(2)
    for field in range(2):
        for star in range(N_STARS):
            t = np.array(ours["times"][field][star])
            i, j = pairs(theirs["times"][field][star], t)
            totals += len(theirs["times"][field][star]), np.sum((t > START) & (t < END))
            for key, parts in both.items():
                parts.append([np.array(theirs[key][field][star])[i], np.array(ours[key][field][star])[j]])
    both = {key: np.hstack(parts) for key, parts in both.items()}
    apart = {key: np.abs(part[0] - part[1]) for key, part in both.items()}
    print(f"scanninglaw, {len(apart['times']):,} transits")
    return all(
        [
            check("share of its transits that we list", len(apart["times"]) / totals[0], 0.99, 1),
            check("share of ours that it lists", len(apart["times"]) / totals[1], 0.99, 1),
            check("time difference, median (s)", np.median(apart["times"]) * 86400, 0, 1),
            check("time difference, largest (s)", apart["times"].max() * 86400, 0, 10),
            check("across-scan difference, largest (arcsec)", apart["acoffset"].max() * 3600, 0, 10),
            check("scan angle difference, median (deg)", np.median(apart["angles"]), 0, 0.35),
            check(
                "its mean fraction minus our mean p_detect",
                np.subtract(*both["fractions"].mean(axis=1)),
                -0.02,
                0.02,
            ),
        ]
    )


def against_gaiaunlimited(folder, ra, dec):
    """It gives the first 10 s sample within 0.502° of the field's centre, and leaves out aberration (0.3 s).

    A star enters that circle 30.1 s before the centre, or 17.3 s at the far edge, 0.411° across scan.
    """
    gaiastate.export(None, folder / "dr3_nominal.pkl", "pointing", start=START, end=END, pointing="commanded")
    theirs = run_peer(GAIAUNLIMITED, folder)
    ours = gaiastate.predict(ra, dec, geometry="nominal").to_pandas()
    ours = ours[ours["t_gaia"].between(START, END)]
    leads, totals = [], np.zeros(2)
    for (star, field), part in ours.groupby(["source_id", "fov"]):
        if theirs[star - 1]:
            t, centre = np.array(theirs[star - 1][field]), part["t_gaia"].to_numpy() + FIELD_CENTRE_DELAY
            i, j = pairs(t, centre)
            leads.extend((centre[j] - t[i]) * 86400)
            totals[1] += len(centre)
    totals[0] = sum(len(field) for star in theirs if star for field in star)
    print(f"gaiaunlimited, {len(leads):,} transits of the {sum(map(bool, theirs))} stars that it answers for")
    return all(
        [
            check(
                "share of its transits that we list (its field is 1.3% wider)",
                len(leads) / totals[0],
                0.97,
                1,
            ),
            check("share of ours that it lists", len(leads) / totals[1], 0.99, 1),
            check("its least lead on the field's centre (s)", min(leads), 7, 30.5),
            check("its greatest lead (s)", max(leads), 7, 30.5),
        ]
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(0, 360, N_STARS), np.degrees(np.arcsin(rng.uniform(-1, 1, N_STARS)))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.save(folder / "stars.npy", [ra, dec])
        results = [listing(), against_scanninglaw(folder, ra, dec), against_gaiaunlimited(folder, ra, dec)]
    sys.exit(0 if all(results) else 1)
