"""Predictions at the edges of their range, and what they must say there."""

import numpy as np
import pytest

from gaiastate import InputWarning, Predictor, predict
from tests.commands import command as command


@pytest.mark.parametrize("geometry", ["measured", "nominal"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_star_at_a_pole_has_the_row_of_one_beside_it(geometry, sign):
    rows = Predictor(geometry=geometry).catalogue(10, sign * np.array([90, 89.999, 89.99]), mag=15)
    for name in ("parallax_error", "pmra_error", "pmdec_error", "p_parallax"):
        np.testing.assert_allclose(rows[name], rows[name][2], rtol=0.05)
    assert rows["parallax_error"][0] < 0.03 and rows["p_parallax"][0] > 0.98


def test_scan_angles_do_not_jump_where_north_is_steadied():
    inner, outer = (predict(10, 89 + step) for step in (1e-7, -1e-7))
    assert 0.1 < np.abs((inner["scan_angle"] - outer["scan_angle"] + 180) % 360 - 180).max() < 0.35


@pytest.mark.parametrize("calibration", ["shipped", "none"])
@pytest.mark.parametrize("mag", [22.01, 23.0, 28.0])
def test_a_star_beyond_the_limit_is_never_detected(calibration, mag):
    predictor, stars = Predictor(calibration=calibration, release="dr4"), {"ra": [10, 10], "dec": [-20, -20]}
    stars["G"] = [20.0, mag]
    faint = (transits := predictor.transits(stars, draws=True))[transits["source_id"] == 2]
    assert set(faint["basis"].tolist()) == {"faint"}
    assert not np.any([faint[name].any() for name in ("p_detect", "p_detect_low", "p_detect_high", "p_draw")])
    near, far = predictor.counts(stars)
    assert (
        near["n_mean"] > 20
        and [far[name] for name in ("n_mean", "n_high", "n_unknown", "p_at_least")] == [0] * 4
    )
    assert predictor.distribution(10, -20, mag=mag)["probability"][0] == pytest.approx(1)


def test_a_star_beyond_the_limit_is_not_published():
    (row,) = Predictor().catalogue(10, -20, mag=23, draws=True)
    assert [row[name] for name in ("p_published", "p_published_high", "p_parallax", "n_unknown")] == [0] * 4
    assert not row["p_published_draw"].any() and np.isnan(row["matched_transits"])


def test_text_is_text_in_pandas():
    table = predict(10, 20, mag=15, release="dr4", sample="astrometry")
    for rows in (table, table[table["fov"] == 1], next(Predictor(release="dr4").chunks(10, 20, mag=15))):
        assert (rows.to_pandas().basis == "forecast").sum() == (rows["basis"] == "forecast").sum() > 0
    assert table.to_pandas().gap.str.len().max() > 0 and (np.asarray(table["basis"]) == b"proxy").any()


def test_a_faint_stars_transits_are_not_mistaken_for_spectra():
    with pytest.warns(InputWarning, match="counts G-band detections.*no spectrum is taken"):
        Predictor(sample="spectroscopy").counts(10, 20, mag=19, at_least=2)


def test_the_whole_missions_positions_are_better_than_dr4s_at_the_epoch_that_it_names():
    dr4, mission = (Predictor(release=name).catalogue(10, 20, mag=17) for name in ("dr4", "mission"))
    assert (dr4.meta["ref_epoch"], mission.meta["ref_epoch"]) == (2017.5, 2020.0)
    assert 0.6 < mission["ra_error"][0] / dr4["ra_error"][0] < 0.85
    assert abs(mission["ra_pmra_corr"][0]) < 0.3


def test_dr4s_rows_say_which_table_they_are_of(command):
    assert (
        "all_source_astrometry"
        in command("predict", 10, 20, "--mag", 17, "--release", "dr4", "--catalogue")[1]
    )
