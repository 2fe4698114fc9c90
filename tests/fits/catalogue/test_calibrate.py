import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr

from gaiastate import ConvergenceWarning, InputError, Predictor
from gaiastate.archive.queries import sample_query
from gaiastate.errors import InputWarning
from gaiastate.inputs.readers.catalogue_rows import read_rows
from gaiastate.models.catalogue.expected_row import predict_rows
from gaiastate.models.catalogue.quantities import QUANTITIES
from gaiastate.products.selection.calibrate import calibrate, usable_rows
from gaiastate.products.transits.setting import Setting
from scripts.build_calibration import for_dr2
from scripts.build_calibration import real_rows as real_rows_of
from tests.commands import command as command
from tests.fits.catalogue.simulated import SimulatedSky


@pytest.fixture(scope="module")
def real_rows(real_data):
    more = pd.read_parquet(real_data / "catalogue/dr3_more_columns.parquet").drop(
        columns=["source_id", "field"]
    )
    return pd.read_parquet(real_data / "catalogue/dr3.parquet").join(more).query("field == 'ra45_dec0'")


@pytest.fixture
def briefly(monkeypatch):
    """Short chains, one regression and no compiling, for speed. The benchmarks run the whole fit."""

    def shorten(tune, quantity):
        for name, value in (("_CHAINS", 2), ("_TUNE", tune)):
            monkeypatch.setattr(f"gaiastate.fits.catalogue.sample.{name}", value)
        monkeypatch.setattr(
            "gaiastate.fits.catalogue.regressions.QUANTITIES",
            {quantity: QUANTITIES[quantity]._replace(close=())},
        )
        return pytensor.config.change_flags(mode="FAST_COMPILE")

    return shorten


def test_a_simulated_selection_is_recovered_from_the_published_rows(tmp_path, briefly):
    sky, path = SimulatedSky(3), tmp_path / "mine.nc"
    sky.published_rows(2000).to_csv(tmp_path / "rows.csv", index=False)
    with (
        briefly(10, "ruwe"),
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


def test_where_there_are_no_rows_the_errors_are_the_shipped_ones(real_data, tmp_path, briefly):
    rows = pd.read_parquet(real_data / "catalogue/dr3.parquet").query("8 < phot_g_mean_mag < 13.5")[:400]
    with briefly(2, "has_rv"), pytest.warns() as caught:
        calibrate(
            rows.assign(parallax_error=2 * rows["parallax_error"]), tmp_path / "c.nc", most_rows=100, draws=25
        )
        mine = Predictor(calibration=tmp_path / "c.nc").catalogue(10, 20, mag=[12, 16, 20.5])
    assert any("almost no rows at G = " in str(w.message) and " to 21." in str(w.message) for w in caught)
    ratio = mine["parallax_error"] / Predictor().catalogue(10, 20, mag=[12, 16, 20.5])["parallax_error"]
    np.testing.assert_allclose(ratio, [2, 1, 1], rtol=0.2)


def test_rows_with_no_counts_condition_their_own_field_and_no_other(real_data, tmp_path, briefly):
    """Berkeley 26 has few parallaxes near the limit. Half of its rows are fitted, and the rest counted."""
    rows = pd.read_parquet(real_data / "catalogue/dr3.parquet").query("field == 'ber26'")
    rows = rows[["ra", "dec", "phot_g_mean_mag", "parallax"]]
    faint, path = rows[1::2].query("20.5 < phot_g_mean_mag < 20.85"), tmp_path / "c.nc"
    with briefly(10, "has_parallax"), pytest.warns() as caught:
        record = calibrate(rows[::2], path, draws=25)
        predictors = Predictor(calibration=path), Predictor()
    assert any("has no matched_transits or" in str(warning.message) for warning in caught)
    assert record["regressions_fitted"] == "has_parallax"
    with xr.open_datatree(path) as tree:
        assert tree["traces/has_parallax/posterior"]["log_spreads"].shape == (2, 25, 4)
        assert 1 < tree["traces/has_parallax/diagnostics"]["max_rhat"] <= record["max_rhat"]

    def counts(predictor, stars):
        found = predictor.catalogue(stars, draws=True)
        return np.mean(found["p_parallax_draw"] / found["p_published_draw"], axis=0)

    mine, shipped = (counts(predictor, faint) for predictor in predictors)
    true = faint["parallax"].notna().mean()
    assert abs(mine.mean() - true) < 0.06 < 0.12 < abs(shipped.mean() - true)
    assert mine.std() < 0.4 * shipped.std()
    mine, shipped = (counts(predictor, faint.assign(ra=faint["ra"] + 40)) for predictor in predictors)
    assert abs(mine.mean() - shipped.mean()) < 0.06 and 0.6 < mine.std() / shipped.std() < 1.6


def test_a_column_that_is_absent_or_was_selected_on_says_nothing(real_rows, tmp_path):
    flags = ["has_parallax", "has_colour", "has_rv", "has_xp_continuous"]
    rows = real_rows.dropna(subset="phot_g_mean_mag")
    shares = [
        *rows[["parallax", "bp_rp", "radial_velocity"]].notna().mean(),
        rows["has_xp_continuous"].mean(),
    ]
    np.testing.assert_allclose(read_rows(rows, "dr3")[flags].mean(), shares)
    rows[:500].to_csv(tmp_path / "a.csv", index=False)
    rows[500:][["ra", "dec", "phot_g_mean_mag", "parallax"]].to_csv(tmp_path / "b.csv", index=False)
    assert read_rows(tmp_path, "dr3")[flags].count().tolist() == [len(rows), 500, 500, 500]
    with pytest.warns(InputWarning):
        chosen = read_rows(rows.query("has_xp_continuous and ruwe < 1.4 and bp_rp == bp_rp"), "dr3")
    assert chosen[[*flags, "ruwe"]].notna().any().tolist() == [False, False, True, False, False]


def test_dr2s_errors_are_those_of_ordinary_stars_in_fields_that_were_not_fitted(real_data):
    rows, setting = real_rows_of("dr2"), Setting("dr2")
    held = rows["field"].isin(["ngc6242", "pleiades_top1000"])
    unseen = for_dr2(setting.calibration, rows[~held])
    rows, scans = usable_rows(rows[held].assign(cut=False).dropna(subset="parallax_error"), setting, 4000)
    classes = (2 * rows["phot_g_mean_mag"]).astype(int)
    for calibration in (unseen, setting.calibration):
        ours = predict_rows(scans, *calibration[:2])["parallax_error"]
        ratios = (ours / rows["parallax_error"]).groupby(classes).agg(["size", "median"]).query("size >= 20")
        assert len(ratios) > 12 and ratios["median"].between(0.85, 1.15).all(), ratios


def test_dr4s_query_takes_the_tables_of_all_sources(command):
    status, query, errors = command("calibrate", "--query", "--release", "dr4")
    assert status == 0 and "draft" in errors and "gaia_source" not in query
    assert "FROM gaiadr4.all_source_astrometry AS a JOIN gaiadr4.all_source_photometry AS p" in query
    assert {"a.matched_transits", "p.phot_g_mean_mag", "a.random_index_as"} < set(
        query.replace(",", "").split()
    )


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
        (real_rows.drop(columns="parallax"), {}, "no parallax column"),
        (real_rows.drop(columns="matched_transits")[:40], {}, "has 40 rows with a G"),
        (real_rows.assign(matched_transits=2.5), {}, "row 1: matched_transits '2.5' is not a count"),
        (real_rows.assign(dec=100.0), {}, "dec '100.0' is outside"),
        (real_rows.assign(ref_epoch=2015.5), {}, "give --release dr2"),
        (real_rows[:40], {}, "has 40 usable rows"),
        (real_rows.assign(phot_g_mean_mag=23.0), {}, "has 0 usable rows"),
        (real_rows, {"release": "mission"}, "dr2, dr3 or dr4"),
        ([], {}, "needs rows"),
    ):
        with pytest.raises(InputError, match=message):
            calibrate(rows, tmp_path / "c.nc", **options)
    assert not list(tmp_path.iterdir())
