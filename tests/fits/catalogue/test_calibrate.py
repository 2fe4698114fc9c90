import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr

from gaiastate import ConvergenceWarning, InputError, Predictor
from gaiastate.archive.queries import sample_query
from gaiastate.errors import InputWarning
from gaiastate.inputs.readers.catalogue_rows import read_rows
from gaiastate.products.selection.calibrate import calibrate
from tests.fits.catalogue.simulated import SimulatedSky


@pytest.fixture(scope="module")
def real_rows(real_data):
    return pd.read_parquet(real_data / "catalogue/dr3.parquet").query("field == 'ra45_dec0'")


def test_a_simulated_selection_is_recovered_from_the_published_rows(tmp_path, monkeypatch):
    """Short chains and no compiling, for speed; benchmarks/validate_selection.py checks the intervals."""
    sky, path = SimulatedSky(3), tmp_path / "mine.nc"
    sky.published_rows(2000).to_csv(tmp_path / "rows.csv", index=False)
    for name, value in (("_CHAINS", 2), ("_TUNE", 10)):
        monkeypatch.setattr(f"gaiastate.fits.catalogue.sample.{name}", value)
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        pytest.warns(ConvergenceWarning),
        pytest.warns(InputWarning, match="cannot predict"),
    ):
        record = calibrate(tmp_path / "rows.csv", path, most_rows=1000, draws=25)
    assert (record["rows"], record["converged"]) == (1000, 0)
    assert {"held_out", "held_out_shipped"} <= set(record)
    with xr.open_datatree(path) as tree:
        assert tree["posterior"]["pivot_level"].shape == (2, 25, 5)
    stars, truth = sky.chances(200, 20.5, 21.2, repeats=100)
    with pytest.warns(ConvergenceWarning, match="mine.nc"):
        mine = Predictor(calibration=path).catalogue(stars)
    assert (
        abs(np.mean(mine["p_published"] - truth))
        < 0.05
        < np.mean(Predictor().catalogue(stars)["p_published"] - truth)
    )
    assert np.isnan(mine["phot_bp_n_obs"]).all()


@pytest.mark.parametrize(
    ("cut", "words"),
    [
        ("parallax == parallax", "required one"),
        ("~(ruwe > 1.4)", "no RUWE is above 1.40"),
        ("~(parallax < 0)", "negative parallax"),
        ("visibility_periods_used > 10", "under 11 visibility periods"),
    ],
)
def test_a_cut_is_noticed(real_rows, cut, words):
    with pytest.warns(InputWarning) as caught:
        read_rows(real_rows.query(cut), "dr3")
    assert any(words in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("error")
def test_the_querys_columns_of_an_uncut_field_are_read_in_silence(real_rows, tmp_path):
    names = sample_query("dr3", 10).removeprefix("SELECT ").split(" FROM")[0].split(", ")
    real_rows[names].to_csv(tmp_path / "rows.csv", sep=";", decimal=",", index=False)
    pd.testing.assert_frame_equal(
        read_rows(tmp_path / "rows.csv", "dr3"), read_rows(real_rows, "dr3"), rtol=1e-6
    )
    assert sample_query("dr2", 10, 5).endswith("gaiadr2.gaia_source WHERE random_index BETWEEN 5 AND 14")


def test_bad_rows_are_named_and_nothing_is_written(real_rows, tmp_path):
    for rows, options, message in (
        (real_rows.drop(columns="matched_transits"), {}, "no matched_transits column"),
        (real_rows.assign(matched_transits=2.5), {}, "row 1: matched_transits '2.5' is not a count"),
        (real_rows.assign(dec=100.0), {}, "dec '100.0' is not from"),
        (real_rows.assign(ref_epoch=2015.5), {}, "give --release dr2"),
        (real_rows[:40], {}, "has 40 usable rows"),
        (real_rows.assign(phot_g_mean_mag=23.0), {}, "has 0 usable rows"),
        (real_rows, {"release": "dr4"}, "dr2 or dr3"),
        ([], {}, "needs rows"),
    ):
        with pytest.raises(InputError, match=message):
            calibrate(rows, tmp_path / "c.nc", **options)
    assert not list(tmp_path.iterdir())
