"""`prepare` on real data: matching, the accuracy of located stars and of infilled magnitudes, and DR4."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gaiastate.data_prep.infill import infill
from gaiastate.data_prep.prepare import prepare
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import MEASURED, NOMINAL
from gaiastate.spacecraft.magnitude_bins import magnitude_bin
from gaiastate.spacecraft.transits import find_transits

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
RR_LYRAE = sorted(DATA.glob("dr3_rrlyrae/epochs_*.parquet"))
SOURCES = DATA / "dr3_rrlyrae" / "sources.csv"


def matching(scratch):
    for name, files, sources, target in (
        ("RR Lyrae", RR_LYRAE, SOURCES, 0.999),
        ("quasars", DATA / "dr3_quasars", None, 0.999),
        ("DR2 bulk file", DATA / "dr2_bulk", None, 0.995),
    ):
        r = prepare(files, scratch / name, sources=sources)
        matched = r["detections_matched"] / r["detections"]
        print(
            f"{name}: {r['stars']:,} stars, {r['detections']:,} detections, {matched:.3%} matched, "
            f"{r['flags']:,} flags, {r['stars_with_wrong_position']} wrong positions"
        )
        yield matched >= target


def locating(scratch):
    """Against the positions that come from Gaia itself, which the fit never sees."""
    epochs = pd.read_parquet(scratch / "RR Lyrae" / "detections.parquet")
    gaia = pd.read_csv(SOURCES).query("ra_error < 10")
    epochs = epochs[epochs["source_id"].isin(gaia["source_id"])]
    for name, table in (("transit ids", epochs), ("times alone", epochs.drop(columns="transit_id"))):
        prepare(table, scratch / name)
        found = pd.read_parquet(scratch / name / "sources.parquet").merge(
            gaia, on="source_id", suffixes=("", "_gaia")
        )
        ours, theirs = (SkyCoord(found[f"ra{s}"], found[f"dec{s}"], unit="deg") for s in ("", "_gaia"))
        apart, stated = ours.separation(theirs).arcsec, np.hypot(found["ra_error"], found["dec_error"]) / 1000
        faint = epochs.groupby("source_id")["mag"].median()[found["source_id"]].to_numpy() > 12.5
        for label, which in (("G > 12.5", faint), ("brighter", ~faint)):
            print(
                f"located from {name}, {which.sum()} stars {label}: median {np.median(apart[which]):.2f}″, "
                f"90% within {np.quantile(apart[which], 0.9):.2f}″; stated {stated[which].median():.2f}″"
            )
        yield np.median(apart[faint]) < 0.2


def infilling(scratch):
    """Hide one accepted epoch in sixteen, and predict it from the others."""
    for name in ("RR Lyrae", "quasars"):
        epochs = pd.read_parquet(scratch / name / "detections.parquet").query("not rejected")
        star = pd.factorize(epochs["source_id"])[0]
        t, mag, error = (epochs[column].to_numpy() for column in ("t_gaia", "mag", "mag_error"))
        hidden, scatter = np.random.default_rng(0).random(len(t)) < 1 / 16, []
        for as_printed in (True, False):
            found = infill(
                star[~hidden], t[~hidden], mag[~hidden], error[~hidden], star[hidden], t[hidden], as_printed
            )
            off = found - mag[hidden]
            scatter.append(np.sqrt(np.nanmean(off**2)))
            print(
                f"infill, {name}, {'as printed' if as_printed else 'as used'}: rms {scatter[-1]:.3f}, "
                f"{np.mean(np.abs(off) > 1):.2%} over 1 mag, "
                f"{np.mean(magnitude_bin(found) == magnitude_bin(mag[hidden])):.1%} in the right bin"
            )
        yield scatter[1] < 1.02 * scatter[0]


def dr4_astrometry(_):
    """Predicted times, ζ and scan angles against the real ones of ESA's DR4 pre-release, to 2020."""
    real = Table.read(DATA / "layouts" / "dr4_prerelease_epoch_astrometry.xml.gz", format="votable")
    fields, residuals = transit_id.decode(np.asarray(real["transit_id"])), []
    # ESA's ζ is about the real spin axis, in which the two fields lie at their nominal places.
    shift = MEASURED.centre(fields.fov) - NOMINAL.centre(fields.fov)
    for ra, dec in set(zip(real["ra0"], real["dec0"], strict=True)):
        ours = find_transits(Stars(ra, dec), 1666, 3700)
        for row in np.flatnonzero(real["ra0"] == ra):
            i = np.argmin(np.abs(ours.t_gaia - fields.t_gaia[row]))
            angle = np.ma.filled(real["scan_pos_angle"][row], np.nan)[1]  # at AF1
            residuals.append(
                [
                    ours.t_gaia[i] * 86400
                    - np.ma.filled(real["obs_time_tcb"][row].astype(float), np.nan)[1] / 1e9,
                    ours.zeta[i] - 3600 * real["zeta"].filled(np.nan)[row] - shift[row],
                    ((ours.scan_angle[i] - angle + 180) % 360 - 180) * 3600,
                ]
            )
    sizes = np.abs(residuals)
    matched = ~(sizes[:, 0] > 864)
    median, most = np.nanquantile(sizes[matched], [0.5, 0.95], axis=0)
    print(f"DR4 pre-release: {matched.sum()} of {len(real)} predicted, to t = {fields.t_gaia.max():.0f}")
    for name, typical, high in zip(("time (s)", "ζ (″)", "scan angle (″)"), median, most, strict=True):
        print(f"  {name}: median error {typical:.2f}, 95% within {high:.2f}")
    yield matched.mean() > 0.995 and (median < (0.5, 5, 20)).all()


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("These checks need the real data: set GAIASTATE_DATA")
    with tempfile.TemporaryDirectory() as folder:
        checks = (matching, locating, infilling, dr4_astrometry)
        missed = [check.__name__ for check in checks if not all(list(check(Path(folder))))]
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
