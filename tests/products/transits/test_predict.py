import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import gaiastate
from gaiastate import ConvergenceWarning, InputError, Predictor, predict
from gaiastate.products.provenance import SHIPPED_FILE
from gaiastate.spacecraft.clocks import t_to_rev
from gaiastate.spacecraft.focal_plane import MEASURED
from gaiastate.state.intervals import Intervals
from tests.products.conftest import LEVELS

RA, DEC = 15 * (22 + 54 / 60 + 51.68 / 3600), -(51 + 11 / 60 + 44.19 / 3600)


def frame(table):
    return table.to_pandas().assign(basis=table["basis"].astype(str), gap=table["gap"].astype(str))


@pytest.mark.parametrize(
    "given",
    [
        ("22h54m51.68s", "-51d11m44.19s"),
        ("22:54:51.68 -51:11:44.19",),
        ("22 54 51.68 -51 11 44.19",),
        (f"{RA}, {DEC}",),
        (RA - 360, DEC),
        (np.radians([RA]) * u.rad, DEC * u.deg),
        (RA / 15 * u.hourangle, "-51:11:44.19"),
        (pd.Series([RA]), pd.Series([DEC])),
        (SkyCoord(RA, DEC, unit="deg").galactic,),
        (Table({"RA": [RA], "DEC": [DEC]}),),
        (pd.DataFrame({"ra": [RA], "dec": [DEC]}),),
        ({"ra": [RA], "dec": [DEC]},),
    ],
)
def test_every_form_of_a_position_gives_the_same_transits(given):
    expected, found = predict(RA, DEC, mag=16), predict(*given, mag=16 * u.mag)
    assert found.dtype == expected.dtype
    assert_allclose(found["t_gaia"], expected["t_gaia"], rtol=0, atol=1e-9)
    assert_allclose(found["p_detect"], expected["p_detect"], atol=1e-5)
    assert (found["t_bary"].unit, found["zeta"].unit, found["scan_angle"].unit) == (u.day, u.arcsec, u.deg)


def test_a_coordinate_keeps_its_motion():
    motion = {"pm_ra_cosdec": -800 * u.mas / u.yr, "pm_dec": 10_000 * u.mas / u.yr}
    moving = SkyCoord(269.45 * u.deg, 4.69 * u.deg, 2 * u.pc, **motion, obstime=Time("J2000"))
    row = {"ra": 269.45, "dec": 4.69, "parallax": 500, "pmra": -800, "pmdec": 10_000, "ref_epoch": 2000}
    found = predict(moving)
    assert_allclose(found["zeta"], predict(Table([row]))["zeta"], atol=1e-3)
    assert abs(found["t_gaia"][0] - predict(269.45, 4.69)["t_gaia"][0]) * 86400 > 0.1


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ((10, 100), {}, "swapped"),
        ((np.nan, 0), {}, "ra = nan"),
        (("ten", "20"), {}, "the position"),
        (([1, 2, 3], [1, 2]), {}, "3 right ascensions"),
        (([1, 2, 3], [1, 2, 3]), {"mag": [1, 2]}, "magnitudes"),
        (([1, 2], [1, 2]), {"mag": [1, 2, 3]}, "magnitudes"),
        ((1, 2), {"mag": "faint"}, "mag must be"),
        ((1 * u.m, 2), {}, "cannot be converted"),
        ((10,), {}, "both ra and dec"),
        ((SkyCoord(1, 2, unit="deg"), 16), {}, "mag="),
        (("absent.csv",), {}, "absent.csv"),
        ((1, 2), {"release": "dr9"}, "unknown release"),
        ((1, 2), {"sample": "colours"}, "unknown sample"),
        ((1, 2), {"model": "paper"}, "needs a run"),
    ],
)
def test_bad_input_is_named(given, options, message):
    with pytest.raises(InputError, match=message):
        predict(*given, **options)


def test_no_stars_give_an_empty_table_of_the_same_kind():
    predictor = Predictor()
    for method in (predictor.transits, predictor.counts, predictor.distribution):
        empty = method([], [], mag=15)
        assert len(empty) == 0
        assert empty.dtype == method(1, 2, mag=15).dtype


def test_probabilities_follow_the_fit(toy_run, sky):
    rows = frame(predict(*sky, mag=15, run=toy_run))
    t, inside = rows["t_gaia"], rows["t_gaia"].between(1800, 2200)
    observing = np.where(t.between(2000, 2040), 0.5, 1) * ~t.between(1850.25, 1900.75)
    observing *= ~(t.between(2100, 2150) & (rows["ccd_row"] == 3))
    efficiency = ndtr(2 - 1 / 6 + LEVELS).mean()
    assert_allclose(rows["p_detect"][inside], (observing * rows["on_ccd"] * efficiency)[inside], atol=2e-3)
    assert_allclose(rows["p_observing"][inside], observing[inside])
    assert_array_equal(rows["gap"] == "fitted", observing == 0)
    assert_array_equal(rows["basis"], np.where(inside, "fit", "forecast"))
    assert rows["p_detect"][~inside].mean() == pytest.approx(rows["p_detect"][inside].mean(), abs=0.03)
    assert (rows["p_detect_low"][observing == 0.5] == 0).all()


def test_draws_are_joint_and_match_the_summary(toy_run, sky):
    table = predict(*sky, mag=17.5, run=toy_run, draws=True)
    table = table[table["basis"] == "fit"]
    assert_allclose(table["p_draw"].mean(axis=1), table["p_detect"], atol=5e-3)
    interval = np.quantile(table["p_draw"], [0.05, 0.95], axis=1)
    assert_allclose(interval, [table["p_detect_low"], table["p_detect_high"]], atol=0.04)
    doubtful = np.asarray(table["p_draw"][(table["p_observing"] == 0.5) & table["on_ccd"]])
    assert len(doubtful) > 100
    assert (doubtful[:, 1::2] == 0).all()
    assert (doubtful[:, ::2] > 0).all()


def test_unknown_magnitudes_give_no_probability(toy_run):
    mag = MaskedColumn([15, 15, 20.9, 3, 21.5], mask=[False, True, False, False, False])
    rows = frame(predict(10, 20, mag=mag, run=toy_run)).query("1800 < t_gaia < 2200")
    assert rows.groupby("source_id")["basis"].agg(set).tolist() == [{"fit"}, {"no mag"}, *[{"bad mag"}] * 3]
    assert_array_equal(rows["p_detect"].isna(), rows["source_id"] > 1)


def test_nominal_geometry_moves_rows_but_not_probabilities(toy_run, sky):
    tables = [frame(predict(*sky, mag=15, run=toy_run, geometry=name)) for name in ("measured", "nominal")]
    both = tables[0].merge(tables[1], on=["source_id", "t_gaia"])
    assert 0.98 * len(tables[0]) < len(both) < len(tables[0])
    assert (both["on_ccd_x"] != both["on_ccd_y"]).any()
    assert_allclose(both["p_detect_x"], both["p_detect_y"], atol=1e-4)


@pytest.mark.parametrize(
    ("release", "sample"),
    [("dr2", None), ("dr3", "astrometry"), ("dr3", "spectroscopy"), ("dr4", "astrometry")],
)
def test_esa_lists_are_applied_and_named(real_data, sky, release, sample):
    table = predict(*sky, mag=15, release=release, sample=sample)
    rows, name = frame(table), f"{min(release, 'dr3')}_{sample or 'photometry'}"
    listed = pd.read_csv(real_data / "esa_gaps" / f"{name}.csv")
    rev, row = t_to_rev(rows["t_gaia"]), rows["ccd_row"].to_numpy()
    expected = (rev < 1192.13) if sample == "astrometry" else (row < 4) & (sample == "spectroscopy")
    for gap in listed.itertuples(index=False):
        expected |= (rev >= gap[0]) & (rev < gap[1]) & (sample != "spectroscopy" or row == gap[4])
    differs = (rows["basis"] == "gap list") != expected
    assert not differs.any()
    assert (rows["p_detect_high"][expected] == 0).all()
    assert any("Decontamination" in text for text in rows["gap"][expected])
    assert name[4:] in table.meta["gap_lists"]
    assert ("proxy" in set(rows["basis"])) == (release != "dr3")


def test_a_users_gap_list_counts_beyond_the_fit(tmp_path, sky):
    (tmp_path / "mine.csv").write_text("start (d),end (d),description,fov\n4000,4100,Störung,1\n", "utf-8")
    table = predict(*sky, mag=15, release="mission", gaps=tmp_path / "mine.csv")
    late = table[table["t_gaia"] > 2705]
    listed = (late["t_gaia"] > 4000) & (late["t_gaia"] < 4100) & (late["fov"] == 1)
    assert_array_equal(late["basis"].astype(str), np.where(listed, "gap list", "forecast"))
    assert late["p_detect"][listed].max() == 0 < 0.7 < late["p_detect"][~listed].mean()
    assert set(late["gap"][listed]) == {"Störung"}
    assert table["t_gaia"].max() > 5400


def test_a_runs_attitude_and_a_pointing_file_are_used(make_run, sky, tmp_path):
    run = make_run(turn=60.0)
    plain, turned = predict(*sky, pointing="commanded"), predict(*sky, run=run)
    moved = (plain["t_gaia"] > 1950) & (plain["t_gaia"] < 1990)
    assert_allclose((turned["t_gaia"] - plain["t_gaia"]).value * 86400, -1.0 * moved, atol=0.01)
    assert turned.meta["pointing"] == "attitude-guided-posterior"
    gaiastate.export(run, tmp_path / "law.parquet", "pointing", start=1951, end=1961, step_seconds=60)
    from_file = predict(*sky, pointing=tmp_path / "law.parquet")
    expected = turned[(turned["t_gaia"] > 1951) & (turned["t_gaia"] < 1961)]
    assert_allclose(from_file["t_gaia"], expected["t_gaia"], rtol=0, atol=1e-7)
    assert_allclose(from_file["zeta"], expected["zeta"], atol=0.1)


def test_the_inferred_attitude_is_the_default_but_for_gosts_geometry():
    options = ({}, {"pointing": "commanded"}, {"geometry": "nominal"})
    inferred, commanded, nominal = tables = [predict(RA, DEC, **chosen) for chosen in options]
    assert [table.meta["pointing"] for table in tables] == ["inferred", "commanded", "commanded"]
    assert 0.5 < np.std(inferred["zeta"] - commanded["zeta"]) < 5
    assert np.isin(nominal["zeta"], commanded["zeta"]).mean() > 0.9


def test_position_errors_blur_the_edges_as_moving_the_star_does(toy_run, sky):
    plain = predict(*sky, mag=15, run=toy_run)
    near = (plain["basis"] == "fit") & (plain["p_observing"] == 1) & ~plain["on_ccd"]
    near &= abs(MEASURED.locate(plain["fov"], plain["zeta"])[1]) < 175
    ra, dec, t = plain[near][0]["ra", "dec", "t_gaia"]
    star = {"ra": [ra], "dec": [dec], "ra_error": [2400.0], "dec_error": [1200.0]}
    east, north = np.random.default_rng(0).normal(size=(2, 2000)) / 3600
    moved = predict(ra + 2.4 * east / np.cos(np.radians(dec)), dec + 1.2 * north, mag=15, run=toy_run)
    blurred, moved = (
        rows["p_detect"][abs(rows["t_gaia"] - t) < 0.01]
        for rows in (predict(star, mag=15, run=toy_run), moved)
    )
    assert plain[near][0]["p_detect"] < 0.01 < 0.1 < blurred[0] == pytest.approx(moved.mean(), abs=0.04)


def test_an_attitude_alone_gives_no_probabilities(make_run):
    table = predict(10, 20, mag=15, run=make_run(turn=1.0, fit=False))
    assert table.meta["fit"] == "none"
    assert np.isnan(table["p_detect"]).all()
    with pytest.raises(InputError, match="gaiastate fit"):
        predict(10, 20, run=make_run(fit=False))


def test_an_unconverged_fit_says_so(make_run):
    with pytest.warns(ConvergenceWarning, match="R-hat is 1.3"):
        assert predict(10, 20, run=make_run(converged=False)).meta["fit_converged"] == 0


def test_a_star_does_not_depend_on_its_company():
    rng = np.random.default_rng(0)
    ra, dec, mag = rng.uniform(0, 360, 5000), rng.uniform(-90, 90, 5000), rng.uniform(14, 19, 5000)
    pieces = list(Predictor().chunks(ra, dec, mag=mag))
    assert len(pieces) > 1
    names = np.where(np.arange(5000) < 4999, "a", "the longest")
    whole = predict({"name": names, "ra": ra, "dec": dec}, mag=mag)
    assert_array_equal(whole["p_detect"], np.concatenate([piece["p_detect"] for piece in pieces]))
    assert (whole["name"][0], whole["name"][-1]) == ("a", "the longest")
    last, alone = pieces[-1][pieces[-1]["source_id"] == 5000], predict(ra[-1], dec[-1], mag=mag[-1])
    assert_array_equal(last["t_bary", "p_detect"].as_array(), alone["t_bary", "p_detect"].as_array())


def test_the_quick_lookup_of_gaps_equals_counting_draws():
    rng = np.random.default_rng(0)
    draws = [np.sort(rng.uniform(1700, 1710, 2 * n)).reshape(-1, 2) for n in (0, 3, 8, 20)]
    t = np.concatenate([rng.uniform(1699, 1711, 5000), draws[2].ravel(), [0, 9000]])
    expected = np.mean([((t >= d[:, :1]) & (t <= d[:, 1:])).any(axis=0) for d in draws], axis=0)
    assert_array_equal(Intervals.from_draws(draws).probability(t), expected)
    assert not Intervals.from_draws(draws[:1]).probability(t).any()


def test_the_shipped_fit_is_small_converged_and_described():
    meta = predict(10, 20).meta
    assert SHIPPED_FILE.stat().st_size < 10e6
    assert (meta["fit_converged"], meta["fit_release"], meta["fit_magnitudes"]) == (1, "dr3", "5 < G <= 21")
    assert "quasars" in meta["fit_data"]
    assert "published" in meta["fit_limits"]


def test_the_shipped_fit_predicts_real_dr2_detections(real_data, tmp_path):
    gaiastate.prepare(real_data / "dr2_bulk", tmp_path, release="dr2")
    flags = pd.read_parquet(tmp_path / "flags.parquet").sort_values("t_gaia")
    stars = pd.read_parquet(tmp_path / "sources.parquet").set_index("source_id")
    stars["phot_g_mean_mag"] = flags.groupby("source_id")["mag"].mean()
    rows = predict(stars.reset_index(), release="dr2").to_pandas().sort_values("t_gaia")
    both = pd.merge_asof(flags, rows, on="t_gaia", by="source_id", tolerance=1e-4, direction="nearest")
    p, detected = both["p_detect"], both["detected"]
    assert p.notna().mean() > 0.9
    assert abs(p.mean() - detected[p.notna()].mean()) < 0.02
    assert detected[p < 0.1].mean() < 0.1 < 0.95 < detected[p > 0.9].mean()


def test_a_prediction_imports_nothing_heavy():
    code = "import sys, gaiastate; gaiastate.predict(1, 2, mag=15); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"pymc", "pytensor", "arviz", "xarray", "pandas", "matplotlib"} & set(loaded.split())
