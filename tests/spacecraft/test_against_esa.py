import gzip
import io

import numpy as np
import pandas as pd
import pytest
from astropy.io import votable

from benchmarks.gost import match_grid
from gaiastate.spacecraft import clocks, transit_id
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import ARCSEC, MEASURED, NOMINAL, on_ccd
from gaiastate.spacecraft.scanning_law import SEGMENTS
from gaiastate.spacecraft.transits import find_transits


@pytest.fixture(scope="module")
def grid(real_data):
    return match_grid(real_data)


def wrapped(degrees):
    return np.abs((degrees + 180) % 360 - 180) * 3600


@pytest.mark.parametrize(
    ("start", "end"), [(s.start, min(s.end, 4729)) for s in SEGMENTS] + [(4729, SEGMENTS[-1].end)]
)
def test_gost_grid(grid, start, end):
    rows = grid[grid["t"].between(start, end)]
    theirs = rows[rows["in_gost"]]
    both = theirs[theirs["found"]]
    close = (both["ms"].abs() < 20) & (both["arcsec"].abs() < 5)
    listed = rows["in_gost"][rows["found"] & on_ccd(rows["offset"])]
    errors = both[["ms", "arcsec"]].abs().quantile([0.5, 0.99]).round(2).to_numpy().T.tolist()
    print(start, len(theirs), np.round([theirs["found"].mean(), close.mean(), listed.mean()], 4), errors)
    assert theirs["found"].mean() >= 0.998
    assert close.mean() >= 0.99
    assert listed.mean() >= 0.99


@pytest.mark.parametrize("name", ["HIP003850", "HIP021571", "HIP027321", "HIP056572", "HIP088414"])
def test_gost_files(real_data, name):
    table = pd.read_csv(real_data / "gost" / f"{name}.csv", skipinitialspace=True)
    utc, row, zeta, angle, field, along, across, t_bary = (table[c].to_numpy() for c in table.columns[5:])
    t = clocks.utc_to_t([text.strip() for text in utc])
    star = Stars(*np.degrees(table.iloc[0, 1:3].to_numpy(float)))
    found = find_transits(star, t[0] - 0.01, t[-1] + 0.01, geometry=NOMINAL)
    k = np.abs(found.t_gaia - t[:, None]).argmin(axis=1)
    worst = [
        np.abs(found.t_gaia[k] - t).max() * 86400,
        np.abs(found.t_bary[k] + clocks.JD_ZERO - t_bary).max() * 86400,
        np.abs(found.zeta[k] - zeta / ARCSEC).max(),
        wrapped(found.scan_angle[k] - np.degrees(angle)).max(),
        np.abs(found.parallax_factor_al[k] - along).max(),
        np.abs(found.parallax_factor_ac[k] - across).max(),
    ]
    print(name, len(t), on_ccd(found.offset).sum(), np.round(worst, 5))
    assert np.array_equal(found.ccd_row[k], row)
    assert np.array_equal(found.fov[k], field == "FoVF")
    assert np.all(np.less(worst, [0.02, 0.02, 5, 5, 1e-3, 1e-3]))
    assert abs(on_ccd(found.offset).sum() - len(t)) <= 2


def test_dr4_epoch_astrometry(real_data):
    text = gzip.decompress((real_data / "layouts" / "dr4_prerelease_epoch_astrometry.xml.gz").read_bytes())
    table = votable.parse_single_table(io.BytesIO(text), verify="ignore").to_table(use_names_over_ids=True)
    fields = transit_id.decode(np.asarray(table["transit_id"]))
    found = find_transits(Stars(table["ra0"], table["dec0"]), 1666, 3700, margin=30)
    k = np.where(
        found.star == np.arange(len(table))[:, None], np.abs(found.t_gaia - fields.t_gaia[:, None]), 1e9
    ).argmin(axis=1)
    af1 = (
        np.array([np.ma.filled(cell[1:2].astype(float), np.nan)[0] for cell in table["obs_time_tcb"]])
        / 86400e9
    )
    angle = np.array([np.ma.filled(cell[1:2], np.nan)[0] for cell in table["scan_pos_angle"]])
    light_time = np.ma.filled(table["obs_time_bary_corr"].astype(float), np.nan) / 1e9
    tilt = MEASURED.centre(fields.fov) - NOMINAL.centre(fields.fov)  # ESA counts ζ in the calibrated frame
    misses = {
        "transit_id time (s)": (found.t_gaia[k] - fields.t_gaia) * 86400,
        "AF1 time (s)": (found.t_gaia[k] - af1) * 86400,
        "light time (s)": (found.t_bary[k] - found.t_gaia[k]) * 86400 - light_time,
        "zeta from ESA's (arcsec)": found.zeta[k] - tilt - np.ma.filled(table["zeta"], np.nan) * 3600,
        "zeta from the pixel (arcsec)": found.zeta[k] - MEASURED.zeta(*fields[1:]),
        "scan angle (arcsec)": wrapped(found.scan_angle[k] - angle),
        "parallax factor": found.parallax_factor_al[k] - np.ma.filled(table["parallax_factor_al"], np.nan),
    }
    spread = pd.DataFrame(misses).abs().quantile([0.5, 0.99]).T
    print(len(table), clocks.t_to_utc(fields.t_gaia.max()), spread, sep="\n")
    assert np.all(spread[0.5] < [0.6, 0.5, 0.003, 2, 2, 15, 1e-4])
    assert np.all(spread[0.99] < [1, 3, 0.005, 8, 8, 60, 1e-3])  # gates shift the AF1 times of bright stars
    assert np.array_equal(found.fov[k], fields.fov)
    assert np.mean(found.ccd_row[k] == fields.ccd_row) > 0.995
