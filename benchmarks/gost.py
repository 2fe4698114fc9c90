"""Pairs the package's transits with those of ESA's forecast tool, GOST, for checks and for fits."""

import numpy as np
import pandas as pd

from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import NOMINAL
from gaiastate.spacecraft.transits import find_transits


def match_grid(data, margin=0.0):
    """A row for each transit that GOST lists (`in_gost`), that the search finds (`found`), or both."""
    gost = pd.read_parquet(data / "gost" / "grid.parquet")
    _, first, star = np.unique(gost["healpix"], return_index=True, return_inverse=True)
    stars = Stars(gost["ra"].to_numpy()[first], gost["dec"].to_numpy()[first])
    ours = pd.DataFrame(find_transits(stars, 0, 6000, geometry=NOMINAL, margin=margin)._asdict())
    ours = ours.assign(number=np.arange(len(ours)), found=True).sort_values("t_bary")
    theirs = pd.DataFrame(
        {"star": star, "gost_t_bary": gost["t_bary"], "gost_scan_angle": gost["scan_angle"]}
    )
    pairs = pd.merge_asof(
        theirs.sort_values("gost_t_bary"),
        ours,
        left_on="gost_t_bary",
        right_on="t_bary",
        by="star",
        direction="nearest",
        tolerance=1e-3,
    )
    both = pd.concat([pairs, ours[~ours["number"].isin(pairs["number"])]], ignore_index=True)
    return both.assign(
        ra=stars.ra[both["star"]],
        dec=stars.dec[both["star"]],
        found=both["t_bary"].notna(),
        in_gost=both["gost_t_bary"].notna(),
        t=both["t_gaia"].fillna(both["gost_t_bary"]),
        ms=(both["gost_t_bary"] - both["t_bary"]) * 86.4e6,
        arcsec=((both["gost_scan_angle"] - both["scan_angle"] + 180) % 360 - 180) * 3600,
    )
