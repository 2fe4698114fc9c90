import subprocess
import sys

import numpy as np
import pytest
from astropy.table import Table, vstack

import gaiastate
from gaiastate import InputError, InputWarning, SelectionFunction

USUAL = "parallax IS NOT NULL AND bp_rp IS NOT NULL AND ruwe < 1.4"


@pytest.fixture(scope="module")
def usual():
    return SelectionFunction(USUAL)


def test_with_no_cut_or_a_parallax_it_agrees_with_the_catalogue(sky):
    mag = np.linspace(18, 21.4, 300)
    rows = gaiastate.Predictor().catalogue(*sky, mag=mag)
    for where, column in (("", "p_published"), ("parallax IS NOT NULL", "p_parallax")):
        found = SelectionFunction(where)(*sky, mag=mag)
        for end in ("", "_low", "_high"):
            assert np.abs(found[f"p_selected{end}"] - rows[column + end]).mean() < 0.01
        assert np.abs(found["p_published"] - rows["p_published"]).max() < 0.04


def test_the_table_and_its_pieces(usual, sky, tmp_path):
    ra, dec = np.tile(sky, 2)
    table = usual(ra, dec, mag=np.linspace(10, 21.5, 600), draws=True)
    assert table.colnames[3:] == [
        *("mag", "p_selected", "p_selected_low", "p_selected_high", "p_published", "extrapolated"),
        "p_selected_draw",
    ]
    assert table.meta["where"] == USUAL
    assert (table["p_selected"] <= table["p_published"]).all()
    assert np.abs(table["p_selected_draw"].mean(axis=1) - table["p_selected"]).mean() < 0.005
    pieces = list(usual.chunks(ra, dec, mag=table["mag"]))
    assert len(pieces) > 1
    assert np.array_equal(vstack(pieces)["p_selected_low"], table["p_selected_low"])
    gaiastate.write_table(pieces, tmp_path / "p.fits")
    assert Table.read(tmp_path / "p.fits").meta["where"] == USUAL


def test_the_catalogues_columns_can_come_first(usual):
    both, rows = usual(10, 20, mag=20, catalogue=True), gaiastate.Predictor().catalogue(10, 20, mag=20)
    assert both.colnames == [*rows.colnames, "p_selected", "p_selected_low", "p_selected_high"]
    assert both["parallax_error"] == rows["parallax_error"]
    assert both["p_selected"] == usual(10, 20, mag=20)["p_selected"]


def test_no_stars_and_stars_that_have_no_answer(usual):
    assert len(usual([], [], mag=17)) == 0
    found = usual(10, 20, mag=[np.nan, 1, 21.2, 23])
    assert np.isnan(found["p_selected"][:2]).all()
    assert list(found["p_selected"][2:]) == list(found["p_selected_high"][2:]) == [0, 0]


def test_the_draws_of_two_stars_part_smoothly(usual):
    draws = usual(100, [0, 0.01, 1, 30], mag=20.8, draws=True)["p_selected_draw"]
    same, near, far = np.corrcoef(draws)[0, 1:]
    assert same > 0.99 > near > 0.7 > far


def test_a_cut_that_needs_a_true_value():
    precise = SelectionFunction("parallax_over_error > 5")
    with pytest.raises(InputError, match="cut on parallax_over_error needs the stars' true parallax"):
        precise(10, 20, mag=17)
    with pytest.raises(InputError, match="cut on bp_rp needs the stars' true colour"):
        SelectionFunction("bp_rp < 1")({"ra": [10.0], "dec": [20.0], "parallax": [1.0]}, mag=17)
    stars = {"ra": np.full(602, 10.0), "dec": np.full(602, 20.0), "parallax": [np.nan] * 600 + [0.01, 10]}
    with pytest.warns(InputWarning, match="600 of 602 stars have no parallax"):
        p = precise(stars, mag=17)["p_selected"]
    assert np.isnan(p[:600]).all()
    assert p[600] < 0.01 < 0.9 < p[601]
    red = SelectionFunction("bp_rp > 1.5")(10, 20, mag=[17, 17], colour=[0.8, 2.2])["p_selected"]
    assert red[0] < 0.01 < 0.9 < red[1]


def test_a_column_that_the_release_lacks_is_refused():
    with pytest.raises(InputError, match="no model of radial_velocity in dr4"):
        SelectionFunction("radial_velocity IS NOT NULL", release="dr4")


def test_a_close_neighbour_and_a_core_lower_it(usual):
    east, north = np.random.default_rng(0).uniform(-0.04, 0.04, (2, 800))
    rows = {"ra": np.append(100 + east, 100), "dec": np.append(north, 0.8 / 3600)}
    rows["phot_g_mean_mag"] = np.append(np.linspace(16, 21, 800), 17)
    found = SelectionFunction(USUAL, neighbours=rows)([100, 100.01, 150], 0, mag=18)
    assert list(found["has_neighbours"]) == [True, True, False]
    assert found["p_selected"][0] < 0.5 * found["p_selected"][1]
    omega_centauri = usual(201.697, -47.4795, mag=20)[0]
    assert omega_centauri["extrapolated"]
    assert omega_centauri["p_selected"] < 0.05


def test_a_map_is_the_function_at_the_pixels():
    where = "parallax_over_error > 5"
    table = gaiastate.sky_map(19, 2, where=where, parallax=1.2, frame="galactic")
    stars = {"ra": table["ra"], "dec": table["dec"], "parallax": np.full(48, 1.2)}
    expected = SelectionFunction(where)(stars, mag=19)["p_selected"]
    assert np.asarray(table["p_selected"]) == pytest.approx(expected, abs=0.01)
    assert gaiastate.plot_sky(table).axes[1].get_xlabel().startswith("p_selected")
    with pytest.raises(InputError, match="true parallax"):
        gaiastate.sky_map(19, 2, where=where)


def test_a_call_does_not_import_pymc():
    program = (
        "import sys, gaiastate; gaiastate.SelectionFunction('ruwe < 1.4')(10, 20, mag=17);"
        "print([name for name in sys.modules if name.startswith(('pymc', 'pytensor'))])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"
