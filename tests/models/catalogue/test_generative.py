from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gaiastate import InputError, Predictor
from gaiastate.models.catalogue.crowding import crowding
from gaiastate.models.catalogue.cuts import COLUMNS, Interval
from gaiastate.models.catalogue.generative import FIELDS, STEPS, n_fields
from gaiastate.models.catalogue.neighbours import Neighbours
from gaiastate.models.catalogue.summary import Stars
from gaiastate.products.selection.where import parse_where
from gaiastate.products.selection.whole_rows import scans_of
from gaiastate.products.transits.setting import Setting
from gaiastate.state.calibration import read_calibration

USUAL = "parallax IS NOT NULL AND bp_rp IS NOT NULL AND ruwe < 1.4"
CLAUSES = [
    USUAL,
    "ruwe < 1.05 AND parallax_error < 0.3 AND visibility_periods_used >= 14",
    "ruwe BETWEEN 1.2 AND 3 AND pmra_error > 0.05",
    "parallax_over_error > 5 AND ruwe < 1.4 AND parallax < 2",
    "parallax_over_error > 60",
    "visibility_periods_used <= 10",
    "phot_g_mean_flux_over_error > 300 AND phot_bp_mean_flux_over_error > 20 AND ruwe < 1.1",
    "phot_g_mean_mag < 19.501 AND bp_rp BETWEEN 1.1 AND 2",
    "radial_velocity_error < 4 AND has_xp_continuous = 'true'",
    "has_xp_continuous = 'false' AND phot_rp_mean_mag IS NOT NULL",
]
PLACES = {"empty": (45, 0), "plane": (102.57, 5.75), "bulge": (272.5, -29.5), "cluster": (267.56, -37.07)}
MAGS = [11, 14, 15.2, 17.3, 19.5, 20.6, 20.9]


def stars_at(setting, places, mag, neighbours=None):
    model = setting.calibration.row_model(setting.release.name)
    ra, dec = np.repeat(np.array(places, float), len(mag), axis=0).T
    mag = np.tile(np.array(mag, float), len(places))
    rows = pd.DataFrame({"ra": ra, "dec": dec, "phot_g_mean_mag": mag, "parallax": 0, "pmra": 0, "pmdec": 0})
    colour, parallax = np.resize([1.2, np.nan, 2.5], len(mag)), np.resize([1.0, 0.3, 2.1, 3], len(mag))
    summary = model.summarise(scans_of(rows, setting))
    return model, Stars(summary, crowding(ra, dec, mag, neighbours), mag, colour, parallax)


@pytest.fixture(scope="module")
def dr3():
    """Stars in four kinds of sky. Those in the plane have neighbours, one of them 1.1″ away."""
    rng = np.random.default_rng(0)
    offsets = np.vstack([[0, 1.1 / 3600], rng.uniform(-0.03, 0.03, (200, 2))])
    near = Neighbours(*(offsets + PLACES["plane"]).T, np.append(17, rng.uniform(16, 21, 200)))
    model, stars = stars_at(Setting(), list(PLACES.values()), MAGS, near)
    assert stars.crowding.covered.sum() == len(MAGS)
    return model, stars


@pytest.fixture(scope="module")
def mock(dr3):
    (model, stars), rng = dr3, np.random.default_rng(1)
    fields, star = rng.standard_normal((len(stars.mag), len(FIELDS))), np.arange(len(stars.mag)).repeat(3000)
    rows = model.draw_rows(stars.select(star), fields[star], 7, rng)
    return fields, rows | {"phot_rp_mean_mag": rows["bp_rp"]}


@pytest.mark.parametrize("clause", CLAUSES)
def test_drawn_rows_pass_joint_cuts_as_often_as_the_probability_says(dr3, mock, clause):
    (model, stars), (fields, rows), cuts = dr3, mock, parse_where(clause)
    passed = np.all([rows["published"], *(cut.holds(rows[name]) for name, cut in cuts.items())], axis=0)
    p = model.probability(stars, cuts, fields[:, None, : n_fields(cuts)], np.array([7]))[:, 0]
    known = np.isfinite(stars.colour) | ("bp_rp BETWEEN" not in clause)
    assert (np.isfinite(p) == known).all() and ((p > 0.05) & (p < 0.95)).sum() >= 2
    excess = (passed.reshape(len(p), -1).mean(axis=1) - p)[known]
    assert (np.abs(excess) < 3.5 * np.sqrt(p * (1 - p) / 3000)[known] + 0.02).all(), excess.round(3)
    assert abs(excess.mean()) < 0.005


@pytest.mark.parametrize("clause", ["", USUAL, CLAUSES[1], CLAUSES[3], CLAUSES[8]])
def test_the_mean_is_that_over_the_fields_and_the_posterior(dr3, clause):
    (model, stars), cuts = dr3, parse_where(clause) if clause else {}
    half = np.random.default_rng(2).standard_normal((1, 500, len(FIELDS)))
    each = model.probability(stars, cuts, np.hstack([half, -half]) / half.std(axis=1), np.arange(1000))
    assert_allclose(model.mean_probability(stars, cuts), each.mean(axis=1), atol=0.02)


def test_the_catalogue_agrees_with_the_chance_of_a_parallax():
    model, stars = stars_at(Setting(), list(PLACES.values()), [*MAGS, 21.1, 22.5, np.nan])
    rows = Predictor().catalogue(stars.summary.ra, stars.summary.dec, mag=stars.mag)
    for column, cuts in (("p_published", {}), ("p_parallax", {"parallax": Interval()})):
        assert_allclose(model.mean_probability(stars, cuts), rows[column], atol=0.02)


def test_a_cluster_and_a_close_neighbour_spoil_a_row(dr3):
    (model, stars), cuts = dr3, parse_where(USUAL)
    empty, paired, bulge, cluster = model.mean_probability(stars, cuts)[stars.mag == 19.5]
    assert max(paired, cluster) < 0.4 and bulge < 0.9 < empty
    core, outside = Predictor().catalogue([267.56, 267.56], [-37.06, -36.6], mag=18)["parallax_error"]
    assert core > 1.5 * outside


def test_the_chance_is_continuous_in_magnitude_but_for_its_steps(dr3):
    model, stars = dr3
    mag = np.arange(5.0005, 22, 0.001)
    same = stars.select(np.zeros(len(mag), int))
    same = same._replace(mag=mag, crowding=crowding(same.summary.ra, same.summary.dec, mag))
    for clause in (USUAL, "has_xp_continuous = 'true'", "radial_velocity IS NOT NULL"):
        jumps = mag[1:][np.abs(np.diff(model.mean_probability(same, parse_where(clause)))) > 0.01]
        assert set(jumps.round(2)) <= set(STEPS)


@pytest.mark.parametrize(("release", "more"), [("dr4", set()), ("dr2", {"ruwe"})])
def test_other_releases_say_what_they_assume_and_cannot_know(dr3, release, more):
    model, stars = stars_at(Setting(release), [PLACES["empty"], PLACES["plane"]], [14, 20.7])
    assert model.unknown == {"radial_velocity", "radial_velocity_error", "has_xp_continuous", *more}
    assert "DR3" in model.assumes and not dr3[0].assumes and not dr3[0].unknown
    rows = model.draw_rows(stars, np.zeros((4, len(FIELDS))), 0, np.random.default_rng(0))
    for column in COLUMNS:
        p = model.mean_probability(stars, {column: Interval()})
        assert np.isnan(p).all() if column in model.unknown else p[0] > 0.9
        assert column not in rows or np.isnan(rows[column][0]) == (column in model.unknown)


def test_a_longer_mission_gives_more_parallaxes_and_better_ones():
    for clause in ("parallax IS NOT NULL", "parallax_error < 0.9", "visibility_periods_used > 18"):
        now, later = (
            model.mean_probability(stars, parse_where(clause))
            for model, stars in (
                stars_at(Setting(release), [PLACES["plane"]], [20.6]) for release in ("dr3", "dr4")
            )
        )
        assert later > now + 0.1


def test_an_older_calibration_says_that_it_has_no_model_of_a_row():
    calibration = read_calibration(Path(__file__).parents[2] / "data/files_v2/calibration.nc")
    with pytest.raises(InputError, match="older format"):
        calibration.row_model("dr3")
