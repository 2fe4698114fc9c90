import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from gaiastate import InputError, InputWarning, Predictor, predict
from gaiastate.inputs.readers.light_curves import read_light_curves
from gaiastate.models.noise.photometry import MAG_PER_LOG_FLUX, photometry
from gaiastate.spacecraft import transit_id
from scripts.build_noise import median_curve, stars_of

ADDED = ["g_error", "bp_error", "rp_error", "al_error", "p_usable", "errors_extrapolated"]


def test_errors_come_last_and_change_nothing_else():
    plain, table = predict(10, 20, mag=17), predict(10, 20, mag=17, colour=1.2, errors=True)
    assert table.colnames == plain.colnames + ADDED
    assert np.array_equal(table["p_detect"], plain["p_detect"])
    assert (table["g_error"].unit, table["al_error"].unit) == ("mag", "mas")
    assert np.all(table["p_usable"] <= table["p_detect"])
    assert table["p_usable"].sum() / table["p_detect"].sum() == pytest.approx(0.96, abs=0.04)


def test_errors_agree_with_untouched_light_curves_that_were_not_fitted(real_data):
    real = Table.read(real_data / "layouts" / "dr3_several_sources.xml", table_id=0).to_pandas()
    real = real.pivot_table(["mag", "flux_over_error"], ["source_id", "transit_id"], "band").dropna()
    real = real.groupby("source_id").median()
    mag, colour = real["mag"]["G"].to_numpy(), (real["mag"]["BP"] - real["mag"]["RP"]).to_numpy()
    ours = predict(10, 20, mag=mag, colour=colour, errors=True).to_pandas().groupby("source_id").first()
    for band in ("BP", "RP"):  # their G is a known miss of validate_observe.py
        ratio = ours[f"{band.lower()}_error"].to_numpy() * real["flux_over_error"][band] / MAG_PER_LOG_FLUX
        assert ratio.median() == pytest.approx(1, abs=0.05)
    (faint,) = read_light_curves(real_data / "layouts" / "dr3_bulk_arrays.csv.gz")
    faint = pd.DataFrame(faint.records).groupby("source_id").median()
    ours = predict(10, 20, mag=faint["mag"], colour=1, errors=True).to_pandas().groupby("source_id").first()
    assert ours["g_error"].to_numpy() == pytest.approx(faint["mag_error"].to_numpy(), rel=0.1)


def test_rejections_come_when_they_did_for_other_real_stars(real_data):
    real = stars_of("dr3_rrlyrae/epochs_long.parquet", fitted=False)
    chance = photometry().rejected(transit_id.decode(real["transit_id"].to_numpy()).t_gaia)[1]
    rejected = real["rejected_by_variability"].to_numpy() & real["flux"].notna()
    assert rejected[chance > 0.5].mean() > 0.8
    assert rejected[chance < 0.05].mean() < 0.015


def test_along_scan_errors_add_up_to_the_catalogues_parallax_error(sky):
    ra, dec = sky[0][:20], sky[1][:20]
    for release, mag in (("dr3", 19), ("dr4", 10)):
        options = {"mag": mag, "colour": 1, "errors": True, "release": release, "sample": "astrometry"}
        errors = []
        for _, t in predict(ra, dec, **options).to_pandas().groupby("source_id"):
            angle, years = np.radians(t["scan_angle"]), (t["t_bary"] - 2500) / 365.25
            sin, cos = np.sin(angle), np.cos(angle)
            design = np.array([t["parallax_factor_al"], sin, cos, sin * years, cos * years])
            weight = (t["p_detect"] / t["al_error"] ** 2).to_numpy()
            errors.append(np.linalg.inv(design * weight @ design.T)[0, 0] ** 0.5)
        expected = Predictor(release=release).catalogue(ra, dec, mag=mag)["parallax_error"]
        assert np.median(errors / expected.value) == pytest.approx(1, abs=0.06)


def test_dr4s_bright_stars_are_corrected_and_the_output_says_on_what():
    mags = [7.2, 11.9, 12.99, 13.01, 17]
    dr3, dr4 = (predict(10, 20, mag=mags, colour=1, errors=True, release=r, end=2700) for r in ("dr3", "dr4"))
    ratio = (dr4["al_error"] / dr3["al_error"]).value.reshape(len(mags), -1)[:, 0]
    assert np.all(ratio[:2] < 0.75)
    assert ratio[3:] == pytest.approx(1)
    assert "Twelve stars" in dr4.meta["errors"]
    assert "Twelve stars" not in dr3.meta["errors"]
    assert "Twelve stars" in Predictor(release="mission").catalogue(10, 20, mag=9).meta["errors"]


def test_the_colour_comes_from_the_list_or_the_argument_and_its_absence_is_noticed():
    stars = Table({"ra": [10.0, 10], "dec": [20.0, 20], "phot_g_mean_mag": [17.0, 17], "bp_rp": [0.2, 3.0]})
    table = predict(stars, errors=True)
    assert table["bp_error"][-1] > 2 * table["bp_error"][0]
    assert table["rp_error"][-1] < table["rp_error"][0] / 1.5
    assert predict(stars, errors=True, colour=[3.0, 0.2])["bp_error"][0] == table["bp_error"][-1]
    with pytest.warns(InputWarning, match="no colour"):
        assert np.isfinite(predict(10, 20, mag=17, errors=True)["bp_error"]).all()


def test_answers_beyond_the_data_are_marked_and_errors_follow_a_light_curve():
    table = predict(10, 20, mag=[5, 15, 15, 20.8, 25, np.nan], colour=[1, 1, 6, 1, 1, 1], errors=True)
    first = table[:: len(table) // 6]
    assert first["errors_extrapolated"].tolist() == [True, False, True, True, False, False]
    assert np.isnan(first["g_error"]).tolist() == [False] * 4 + [True] * 2
    assert first["p_usable"][4] == 0
    step = predict(10, 20, light_curve=lambda t: np.where(t < 2200, 15, np.inf), colour=1, errors=True)
    assert step["g_error"][0] == first["g_error"][1]
    assert np.isnan(step["al_error"][-1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"colour": 1}, "add errors=True"),
        ({"colour": 5800, "errors": True}, "BP - RP in magnitudes"),
        ({"colour": [1, 2], "errors": True}, "more stars than the 2 colours"),
        ({"errors": True, "table": "counts"}, "single transits"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        list(Predictor().chunks([10, 11, 12], 20, mag=17, **options))


def test_a_median_curve_ignores_outliers_and_empty_knots():
    rng, knots = np.random.default_rng(0), np.arange(5.0)
    x = rng.uniform(0, 3, 20_000)
    y = np.interp(x, knots, [0, 1, 0, 2, 9]) + 0.1 * rng.standard_cauchy(len(x))
    assert median_curve(x, y, knots, 10) == pytest.approx([0, 1, 0, 2, np.nan], abs=0.03, nan_ok=True)
