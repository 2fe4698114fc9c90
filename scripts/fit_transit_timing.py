"""Fit the constants of gaiastate.data_prep.timing to real DR3 light curves of catalogued stars.

python scripts/fit_transit_timing.py SOURCES LIGHT_CURVES...
"""

import json
import sys
from itertools import pairwise

import numpy as np
import pandas as pd

from gaiastate.data_prep.timing import CONSTANTS_FILE, DELAY_EPOCH, STRIP_START
from gaiastate.inputs.readers.light_curves import read_light_curves
from gaiastate.inputs.readers.star_lists import read_stars
from gaiastate.spacecraft import orbit, transit_id
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.directions import Stars, apparent_directions, unit_vectors
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.releases import get_release

RESETS = (1728.485, 2595.759)  # the spin phase was set anew, so the offset steps
KNOT_DAYS = 8


def residuals(sources: str, files: list[str]) -> pd.DataFrame:
    """Each transit's delay (s) after AF1, and its along-scan angle η (arcsec) on the commanded law."""
    records = np.concatenate([part.records for file in files for part in read_light_curves(file)])
    rows = pd.DataFrame(records).merge(read_stars(sources), on="source_id")
    rows = rows.assign(**transit_id.decode(rows["transit_id"].to_numpy())._asdict())
    t = rows["t_gaia"].to_numpy()
    seen = apparent_directions(Stars(*(rows[c] for c in ("ra", "dec", "parallax", "pmra", "pmdec"))), t)
    light_time = orbit.light_time(t, unit_vectors(rows["ra"], rows["dec"]))
    eta, _ = commanded().field_angles(t, seen, rows["fov"].to_numpy())
    return rows.assign(eta=eta, delay=(rows["t_bary"] - light_time - t) * DAY)


def fit_delay(rows: pd.DataFrame) -> dict[str, object]:
    """Medians throughout, because a transit that lacks a CCD is off by a large step."""
    strip = (rows["ccd_row"] == 5) & (rows["pixel"] > STRIP_START)
    whole, faint = ~strip & (rows["ccd_row"] != 4), rows["mag"] > 13
    monthly = rows[whole & faint].groupby(rows["t_gaia"] // 30)[["t_gaia", "delay"]].median()
    drift, delay = np.polyfit(monthly["t_gaia"] - DELAY_EPOCH, monthly["delay"], 1)
    extra = rows["delay"] - delay - drift * (rows["t_gaia"] - DELAY_EPOCH)
    mags = np.arange(9.5, 13, 0.5)
    return {
        "delay": round(delay, 4),
        "drift": round(drift, 8),
        "row_4": round(extra[faint & (rows["ccd_row"] == 4)].median(), 4),
        "strip": round(extra[faint & strip].median(), 4),
        "gate_mags": mags.tolist(),
        "gates": [round(extra[whole & (abs(rows["mag"] - mag) < 0.25)].median(), 2) for mag in mags],
    }


def fit_offsets(rows: pd.DataFrame) -> list[list[float]]:
    """Knots of time and the median η in each field, with a pair of knots at each reset."""
    release, knots = get_release("dr3"), []
    edges = (release.start, *RESETS, release.end)
    for start, end in pairwise(edges):
        inside = rows[rows["t_gaia"].between(start, end)]
        for t in np.linspace(start + 1e-3, end - 1e-3, round((end - start) / KNOT_DAYS) + 1):
            near = inside[abs(inside["t_gaia"] - t) < KNOT_DAYS * 0.6]
            if len(near) >= 100:
                knots.append([round(t, 3), *near.groupby("fov")["eta"].median().round(2)])
    return knots


if __name__ == "__main__":
    table = residuals(sys.argv[1], sys.argv[2:])
    constants = {"format_version": 1, **fit_delay(table), "offsets": fit_offsets(table)}
    CONSTANTS_FILE.write_text(json.dumps(constants) + "\n")
