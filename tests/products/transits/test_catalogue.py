import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table
from astropy_healpix import HEALPix
from numpy.testing import assert_allclose, assert_array_equal

import gaiastate
from gaiastate import InputError, Predictor, predict
from gaiastate.errors import InputWarning
from gaiastate.models.catalogue.crowding import crowding
from gaiastate.models.catalogue.row import COUNTS
from gaiastate.models.catalogue.scans import CORRELATIONS, ERRORS
from gaiastate.models.catalogue.sky import DENSITY_FILE, source_density
from gaiastate.products.provenance import SHIPPED_CALIBRATIONS, load_fit, made_on
from gaiastate.state.calibration import read_calibration

EMPTY, BULGE = (45.0, 0.0), (270.9, -30.0)


@pytest.fixture(scope="module")
def predictor():
    return Predictor()


def test_the_shipped_calibrations_were_made_on_the_shipped_fit():
    for path in SHIPPED_CALIBRATIONS.values():
        calibration = read_calibration(path)
        assert made_on(calibration, load_fit(None, None)), "run scripts/build_calibration.py"
        assert calibration.attrs["converged"]
    assert sum(path.stat().st_size for path in [DENSITY_FILE, *SHIPPED_CALIBRATIONS.values()]) < 6e6


def test_the_density_is_that_of_the_catalogues_own_pixels(real_data):
    counts, pixels = pd.read_parquet(real_data / "catalogue/dr3_density.parquet"), HEALPix(32, order="nested")
    ra, dec = (angle.deg for angle in pixels.healpix_to_lonlat(counts["healpix"].to_numpy()))
    error = source_density(ra, dec) - np.log10(counts["to_g19"] / 3.357)
    assert np.median(np.abs(error)) < 0.015 < 0.1 < np.ptp(source_density(ra, dec)) / 25


def test_real_random_rows_are_predicted(real_data, predictor):
    rows = pd.read_parquet(real_data / "catalogue/dr3.parquet").query("field == 'random_edr3'")
    rows = rows.dropna(subset="phot_g_mean_mag").reset_index(drop=True)
    found = predictor.catalogue(rows).to_pandas()
    for name in COUNTS[:-1]:
        has = rows[name] > 0
        assert rows[name][has].sum() / found[name][has].sum() == pytest.approx(1, abs=0.04)
        assert rows[name].between(found[f"{name}_low"], found[f"{name}_high"])[has].mean() > 0.85
    good = (rows["astrometric_params_solved"] == 31) & (rows["ruwe"] < 1.4)
    assert all((found[name] / rows[name] - 1)[good].abs().median() < 0.07 for name in ERRORS)
    assert all((found[name] - rows[name])[good].abs().median() < 0.06 for name in CORRELATIONS)
    expected = (found["p_parallax"] / found["p_published"]).mean()
    assert rows["parallax"].notna().mean() == pytest.approx(expected, abs=0.03)


def test_expected_detections_fall_steadily(predictor, sky):
    mags = np.linspace(19, 22, 31)
    ra, dec = (
        np.repeat(np.append(part[:40], [a, b]), 31) for part, a, b in zip(sky, EMPTY, BULGE, strict=True)
    )
    rows = predictor.transits(ra, dec, mag=np.tile(mags, 42))
    assert (np.diff(np.bincount(rows["source_id"] - 1, rows["p_detect"]).reshape(42, 31)) < 0).all()
    counts = predictor.counts(ra[-93:], dec[-93:], mag=np.tile(mags, 3))
    assert (np.diff(np.reshape(counts["n_mean"], (3, 31))) < 0).all()


@pytest.mark.parametrize("mag", [4, 15, 19.5, 20.2, 20.8, 21.3])
def test_the_transits_agree_with_their_draws_and_counts(predictor, sky, mag):
    stars = sky[0][:60], sky[1][:60]
    rows, counts = predictor.transits(*stars, mag=mag, draws=True), predictor.counts(*stars, mag=mag)
    for p in (rows["p_detect"], rows["p_draw"].mean(axis=1)):
        assert_allclose(np.bincount(rows["source_id"] - 1, p), counts["n_mean"], rtol=0.025)
    interval = np.quantile(rows["p_draw"], [0.05, 0.95], axis=1)
    assert np.abs(interval - [rows["p_detect_low"], rows["p_detect_high"]]).mean() < 0.03


@pytest.mark.parametrize("mag", [4, 15, 19.5, 20.2, 20.8])
def test_the_catalogue_agrees_with_the_counts(predictor, sky, mag):
    stars = sky[0][:60], sky[1][:60]
    catalogue, counts = predictor.catalogue(*stars, mag=mag), predictor.counts(*stars, mag=mag)
    assert_allclose(
        catalogue["p_published"] / crowding(*stars, np.full(60, mag)).survival(),
        Predictor(sample="astrometry").counts(*stars, mag=mag)["p_at_least"],
        atol=0.04,
    )
    sure = catalogue["p_published"] > 0.95
    assert catalogue["matched_transits"][sure].sum() / counts["n_mean"][sure].sum() == pytest.approx(
        1.02, abs=0.03
    )


def test_exports_describe_the_same_ordinary_star(predictor, tmp_path):
    rng = np.random.default_rng(0)
    stars = rng.uniform(0, 360, 8000), np.degrees(np.arcsin(rng.uniform(-1, 1, 8000)))
    rows = predictor.transits(*stars, mag=20.75)
    expected = rows["p_detect"][(rows["t_gaia"] > 2300) & (rows["t_gaia"] < 2308)].mean()
    gaiastate.export(None, tmp_path / "e.ecsv", "ecsv", start=2300, end=2308)
    table = Table.read(tmp_path / "e.ecsv")
    table = table[table["g_low"] == 20.7]
    assert (table["efficiency"] * table["rows_on"] * (1 - table["p_gap"])).mean() == pytest.approx(
        expected, rel=0.03
    )
    gaiastate.export(None, tmp_path / "e.nc", "netcdf", start=2300, end=2308)
    with xr.open_dataset(tmp_path / "e.nc") as data:
        assert np.abs(data["efficiency"].sel(mag_bin=16).mean("draw") - table["efficiency"]).mean() < 0.005


def test_crowding_and_the_spread_reach_the_answers(predictor):
    empty, bulge = predictor.catalogue(*zip(EMPTY, BULGE, strict=True), mag=20.6)
    assert bulge["p_published"] < 0.6 < 0.9 < empty["p_published"]
    assert bulge["p_published_high"] - bulge["p_published_low"] > 0.3
    alone = Predictor(calibration="none").counts(*BULGE, mag=19.5)
    assert predictor.counts(*BULGE, mag=19.5)["n_sd"] > 1.5 * alone["n_sd"]


def test_neighbours_share_their_errors_and_distant_stars_do_not(predictor):
    rows = predictor.catalogue([45.0, 45.2, 48.0], [0.0, 0.1, 3.0], mag=20.95, draws=True)
    correlation = np.corrcoef(rows["p_published_draw"])[0]
    assert correlation[2] < 0.5 < 0.9 < correlation[1]
    assert_allclose(rows["p_published_draw"].mean(axis=1), rows["p_published"], rtol=1e-5)
    counts = predictor.counts(*EMPTY, mag=20.5, at_least=15, draws=True)
    assert_allclose(counts["p_at_least_draw"].mean(axis=1), counts["p_at_least"], rtol=1e-5)


def test_what_is_unknown_or_extrapolated_says_so(predictor):
    mag = [2.5, 16, 21.2, 22.5, np.nan]
    rows = predictor.catalogue(*EMPTY, mag=mag)
    assert_array_equal(rows["extrapolated"], [True, False, False, False, False])
    assert_array_equal(np.isnan(rows["p_published"]), rows["n_unknown"] > 0)
    assert_array_equal(np.isnan(rows["p_published"]), [False, False, False, False, True])
    assert_array_equal(np.isnan(rows["parallax_error"]), [False, False, True, True, True])
    assert_array_equal(np.isnan(rows["rv_nb_transits"])[[0, 2]], [False, True])
    assert rows["p_parallax"][2] == 0
    assert predictor.transits(*BULGE, mag=21.8)["extrapolated"].all()
    empty = predictor.catalogue([], [], mag=15)
    assert (len(empty), empty.dtype) == (0, rows.dtype)


def test_later_releases_improve_as_they_should(predictor, sky):
    now, later = (
        p.catalogue(sky[0][:50], sky[1][:50], mag=17) for p in (predictor, Predictor(release="dr4"))
    )
    ratio = {name: np.median(later[name] / now[name]) for name in ("matched_transits", *ERRORS)}
    assert ratio["matched_transits"] == pytest.approx(66 / 34, rel=0.1)
    assert ratio["parallax_error"] == pytest.approx((66 / 34) ** -0.5, rel=0.1)
    assert ratio["pmra_error"] == pytest.approx((66 / 34) ** -1.5, rel=0.15)
    assert {"forecast", "assumes"} <= set(later.meta) - set(now.meta)


def test_a_run_is_calibrated_only_on_request(toy_run):
    plain = predict(*EMPTY, mag=19.5, run=toy_run)
    assert (plain.meta["calibration"], "extrapolated" in plain.colnames) == ("none", False)
    with pytest.raises(InputError, match="need a calibration"):
        Predictor(run=toy_run).catalogue(*EMPTY, mag=15)
    with pytest.warns(InputWarning, match="another fit"):
        calibrated = predict(*EMPTY, mag=20.7, run=toy_run, calibration="shipped")
    assert 0.3 < calibrated["p_detect"].sum() / plain["p_detect"].sum() < 0.7


def test_bad_requests_are_named(toy_run):
    with pytest.raises(InputError, match="own gap list"):
        Predictor(sample="astrometry").catalogue(*EMPTY, mag=15)
    for path, message in (
        ("absent.nc", "no such calibration"),
        (toy_run / "posterior.nc", "not a calibration"),
    ):
        with pytest.raises(InputError, match=message):
            Predictor(calibration=path)


def test_a_map_holds_the_rows_of_its_pixels(predictor):
    table = gaiastate.sky_map(20.9, 2, catalogue=True)
    one = predictor.catalogue(table["ra"][7], table["dec"][7], mag=20.9)
    assert_allclose(
        list(table[7]["p_published", "pmra_error"]), list(one[0]["p_published", "pmra_error"]), rtol=1e-5
    )
    assert gaiastate.plot_sky(table, "pmra_error").axes[1].get_xlabel().startswith("pmra_error (mas / yr)")
    for column, message in (("colour", "no column"), ("rv_nb_transits", "no map")):
        with pytest.raises(InputError, match=message):
            gaiastate.plot_sky(table, column)
