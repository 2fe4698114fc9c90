"""Mock rows: SQLite applies a clause to them, and the selection function must foresee the result."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from typer.testing import CliRunner

from gaiastate import InputError, InputWarning, SelectionFunction, mock_catalogue
from gaiastate.cli.app import app
from tests.populations import passing_ids, random_population


@pytest.fixture(scope="module")
def stars():
    return random_population(3000, seed=1)


@pytest.fixture(scope="module")
def rows(stars):
    return mock_catalogue(stars, seed=3).to_pandas()


@pytest.mark.parametrize(
    "where",
    [
        "",
        "parallax_over_error > 5 AND ruwe < 1.4 AND phot_bp_mean_mag IS NOT NULL",
        "radial_velocity IS NOT NULL AND has_xp_continuous = TRUE",
    ],
)
def test_the_share_that_passes_is_the_selection_function(stars, rows, where):
    p = np.asarray(SelectionFunction(where)(stars)["p_selected"], float)
    passed = stars["source_id"].isin(passing_ids(rows, where)).to_numpy()
    for half in (p < np.median(p[p > 0.01]), p >= np.median(p[p > 0.01])):
        assert abs(passed[half].sum() - p[half].sum()) < 4 * np.sqrt((p * (1 - p))[half].sum()) + 1


def test_measurements_scatter_about_the_truth_as_the_row_says(stars, rows):
    solved = rows.dropna(subset="parallax").set_index("source_id")
    true = stars.set_index("source_id").loc[solved.index]
    years = 2016 - true["ref_epoch"]
    off = solved[["ra", "dec", "parallax", "pmra", "pmdec", "radial_velocity"]].astype(float) - true
    off["ra"] = off["ra"] * 3.6e6 * np.cos(np.radians(true["dec"])) - true["pmra"] * years
    off["dec"] = off["dec"] * 3.6e6 - true["pmdec"] * years
    pulls = {name: off[name] / solved[f"{name}_error"] for name in off.dropna(axis=1, how="all")}
    assert len(pulls) == 6
    for name, pull in pulls.items():
        pull /= 1 if name == "radial_velocity" else 1.14  # real astrometry scatters by more than its errors
        assert abs(pull.mean()) < 4 / np.sqrt(pull.count())
        assert abs(pull.std() - 1) < 3 / np.sqrt(pull.count())
    for a, b in (("ra", "dec"), ("ra", "parallax"), ("parallax", "pmdec"), ("pmra", "pmdec")):
        stated = solved[f"{a}_{b}_corr"]
        assert (pulls[a] * pulls[b] * stated).sum() / (stated**2).sum() == pytest.approx(1, abs=0.35)
    colour = rows["phot_bp_mean_mag"] - rows["phot_rp_mean_mag"]
    np.testing.assert_allclose(colour, rows["bp_rp"], atol=1e-5)


def test_a_seed_fixes_the_rows_however_the_stars_were_saved(stars, rows, tmp_path):
    (folder := tmp_path / "stars").mkdir()
    stars[:700].to_parquet(folder / "a.parquet")
    stars[700:].to_parquet(folder / "b.parquet")
    done = CliRunner().invoke(app, ["mock", "-i", str(folder), "-o", str(tmp_path / "m.fits"), "--seed", "3"])
    assert f"Wrote {len(rows):,} rows" in done.output
    written = Table.read(tmp_path / "m.fits")
    pd.testing.assert_frame_equal(written.to_pandas(), rows)
    assert written["radial_velocity"].unit == "km/s"
    other = mock_catalogue(stars[:50], seed=4)["phot_g_mean_mag"]
    assert not np.isin(other, rows["phot_g_mean_mag"]).any()


def test_dr4_says_what_it_assumes_and_leaves_the_rest_unknown(stars, rows):
    later = mock_catalogue(stars[:300], release="dr4")
    assert "assumed" in later.meta["assumes"]
    assert "radial_velocity" in later.meta["not_modelled"]
    assert np.isnan(later["radial_velocity"]).all()
    assert np.isnan(later["has_xp_continuous"]).all()
    both = later.to_pandas().merge(rows, on="source_id")
    assert (both["pmra_error_x"] / both["pmra_error_y"]).median() == pytest.approx((34 / 66) ** 1.5, rel=0.2)


def test_an_unknown_parallax_is_zero_and_an_unknown_magnitude_gives_no_row():
    with pytest.warns(InputWarning, match="give no row"):
        few = mock_catalogue([10.0, 20, 30], [5.0, 5, 5], mag=[15, np.nan, 25])
    assert few["source_id"].tolist() == [1]
    assert abs(few["parallax_over_error"][0]) < 4
    assert len(mock_catalogue(10.0, 5.0, mag=25)) == 0


@pytest.mark.filterwarnings("ignore:some stars give no row")
def test_bad_input_writes_nothing(tmp_path):
    (path := tmp_path / "stars.csv").write_text("ra,dec\n10,20\n")
    for words, cause in ((["-o", str(tmp_path / "m.csv")], "no G"), (["-o", str(path)], "also an input")):
        error = CliRunner().invoke(app, ["mock", "-i", str(path), *words]).exception
        assert isinstance(error, InputError)
        assert cause in str(error)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError, match="seed"):
        mock_catalogue(10.0, 5.0, mag=15, seed=-1)
