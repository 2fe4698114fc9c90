from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from gaiastate import InputError, InputWarning, Predictor, explain, plot_explanation
from gaiastate.products.epochs.causes import CAUSES, _without_dips
from gaiastate.spacecraft.clocks import JD_ZERO, utc_to_t
from tests.commands import command  # noqa: F401
from tests.products.conftest import toy_state

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.InputWarning")
PLACE = (80.0, -45.0)


def as_alert(transits, detected, mag):
    """A table with the alerts' headings, of one star's predicted transits."""
    mags = np.where(detected, mag, np.nan)
    return pd.DataFrame({"JD(TCB)": np.asarray(transits["t_bary"]) + JD_ZERO, "averagemag": mags})


def write_alert(path, table):
    rows = [f"2015-01-01 00:00:00,{jd:.5f},{mag}".replace("nan", "null") for jd, mag in table.to_numpy()]
    path.write_text("\n".join([path.stem, "#Date,JD(TCB),averagemag", *rows, ""]))


@pytest.fixture(scope="module")
def transits():
    return Predictor().transits(*PLACE, mag=20.3)


def test_each_planted_loss_is_named(toy_run, sky):
    table = Predictor(run=toy_run).transits(sky[0][:60], sky[1][:60], mag=12, start=1801, end=2199)
    t, on_ccd = np.asarray(table["t_gaia"]), np.asarray(table["on_ccd"])
    planted = {
        "dead strip or edge": ~on_ccd,
        "gap": (t > 1850.25) & (t < 1900.75),
        "row outage": (t > 2100) & (t < 2150) & (table["ccd_row"] == 3),
        "ordinary loss": (np.arange(len(t)) % 20 == 0) & (np.abs(t - 2020) > 20),
    }
    true = np.select(list(planted.values()), list(planted), "")
    curves = as_alert(table, true == "", 12).assign(name=[f"s{i:02}" for i in table["source_id"]])
    stars = {"name": [f"S{i:02}" for i in range(1, 61)], "ra": sky[0][:60], "dec": sky[1][:60]}
    found = explain(curves, sources=stars, run=toy_run, start=1801, light_curve=lambda t: 12)
    assert set(true) == {"", *planted}
    assert_array_equal(found["cause"].astype(str), true)
    assert_allclose(sum(found[name] for name in CAUSES)[true != ""], 1, rtol=1e-5)
    halves = (np.abs(t - 2020) < 20) & on_ccd  # the gap in half of the draws, which other detections rule out
    paired = halves[1:] & halves[:-1] & (np.diff(table["source_id"]) == 0)
    assert table["p_detect"][halves].max() < 0.51 < 0.8 < found["p_detect"][1:][paired].min()


def test_a_dip_is_a_drop_that_no_rise_mirrors():
    state, cells = toy_state(), np.arange(401)
    usual = np.tile(0.8 + 0.05 * np.sin(2 * np.pi * cells / 7), (19, 1)).T
    kept = np.where((cells >= 200) & (cells < 203), 0.3, 1)[:, None]
    calm = _without_dips(replace(state, moments={**state.moments, "mean": usual * kept})).moments["mean"]
    assert_allclose(calm[200:203], 0.8, atol=0.05)
    assert np.abs(calm - usual)[kept[:, 0] == 1].mean() < 0.003  # a median alone would charge 0.016 to dips


def test_other_epochs_move_a_probability_but_its_own_does_not(transits):
    def explained(detected):
        return explain(
            as_alert(transits, detected, 20.3), position=PLACE, release="dr3", light_curve=lambda t: 20.3
        )

    rows, good = np.arange(len(transits)), np.asarray(transits["p_detect"] > 0.6)
    lucky, unlucky, i = explained(good), explained(good & (rows % 3 == 0)), np.flatnonzero(good)[10]
    assert (unlucky["p_detect"][good] < transits["p_detect"][good]).all()
    assert (lucky["p_detect"][good] > transits["p_detect"][good]).all()
    assert np.nanmedian(unlucky["g_limit"]) < 20.3 < np.nanmedian(lucky["g_limit"])
    without = explained(good & (rows != i))
    assert without["p_detect"][i] == pytest.approx(lucky["p_detect"][i], abs=1e-6)
    assert (without["detected"][i], lucky["detected"][i]) == (False, True)


def test_with_no_other_epochs_it_is_predict_and_the_limit_gives_a_half(transits):
    curve = as_alert(transits, True, 20.3)
    for row in transits[transits["p_detect"] > 0.6][::12]:
        dates = {"start": row["t_bary"] - 0.01, "end": row["t_bary"] + 0.01}
        (alone,) = explain(curve, position=PLACE, release="dr3", light_curve=lambda t: 20.3, **dates)
        assert alone["p_detect"] == pytest.approx(row["p_detect"], abs=0.01)
        (at_limit,) = Predictor().transits(*PLACE, mag=alone["g_limit"], **dates)
        assert at_limit["p_detect"] == pytest.approx(0.5, abs=0.02)


def test_a_run_of_misses_in_the_forecast_points_to_a_gap():
    later = Predictor(release="mission").transits(*PLACE, mag=15)
    t, good = np.asarray(later["t_bary"]), np.asarray(later["p_detect"] > 0.8)
    i = np.flatnonzero((t[:-1] > utc_to_t("2022-05-01")) & (np.diff(t) < 0.1) & good[:-1] & good[1:])[0]
    chances = [
        explain(as_alert(later, good & ~np.isin(t, missed), 15), position=PLACE)["p_cause_gap"][i]
        for missed in (t[i], t[i : i + 2])
    ]
    assert chances[0] < 0.5 < 0.9 < chances[1]


def test_an_alert_file_through_the_command(command, transits, tmp_path):  # noqa: F811
    seen = np.asarray((transits["p_detect"] > 0.6) & (transits["t_bary"] > 2000))
    curve = as_alert(transits, seen, 19.0).astype({"averagemag": object})
    curve.loc[np.flatnonzero(seen)[3], "averagemag"] = "untrusted"
    write_alert(tmp_path / "Gaia16abc.csv", curve)
    words = ["explain", "Gaia16abc.csv", "--position", "05:20:00 -45:00:00"]
    status, out, err = command(*words, "-o", "why.ecsv", "--plot", "why.png")
    assert (status, "feed loses epochs" in err, "no other epochs show their G" in out) == (0, True, True)
    table = Table.read("why.ecsv")
    assert_array_equal(table["detected"], seen)
    assert (table["name"][0], table["rejected"].sum()) == ("Gaia16abc", 1)
    early = (table["t_bary"] < 2000) & (transits["p_detect"] > 0.6)
    assert set(table["cause"][early]) == {"unknown"}
    assert (np.abs(table["g_limit"][early] - 20.7) < 0.4).all()
    assert (tmp_path / "why.png").stat().st_size
    assert command(*words)[1].count("missed: ") == np.sum(~seen)
    for wrong, cause in (
        ([*words, "-o", "Gaia16abc.csv"], "is also an input"),
        (words[:2], "Gaia16abc.csv: is a Science Alerts light curve, which holds no position"),
        ([*words[:3], "81 -45"], "Gaia16abc.csv: Gaia did not scan that position"),
    ):
        status, _, err = command(*wrong)
        assert (status, cause in err) == (1, True), err


def test_a_release_cuts_an_alert_short_and_a_slip_of_position_is_noticed(transits):
    curve = as_alert(Predictor(release="mission").transits(*PLACE), True, 19.0)
    assert_allclose(explain(curve, position=PLACE, release="dr3")["t_bary"], transits["t_bary"], rtol=1e-12)
    with pytest.warns(InputWarning, match="wrong by some arcminutes"):
        explain(curve, position=(80.0, -45.2))


def test_bad_alerts_and_lists(transits):
    curve = as_alert(transits, True, 19.0)
    two = pd.concat([curve.assign(name="a"), curve.assign(name="b")])
    for curves, given, cause in (
        (
            curve.assign(averagemag="bright"),
            {"position": PLACE},
            "row 1: averagemag 'bright' is not a number",
        ),
        (curve - JD_ZERO, {"position": PLACE}, "is not a G magnitude"),
        (curve - [JD_ZERO, 0], {"position": PLACE}, "not a Julian date within the mission"),
        (two, {"position": "80 -45"}, "needs a column of names"),
        (two, {"sources": {"name": ["a", "c"], "ra": [80, 80], "dec": [-45, -45]}}, "has no 'b'"),
    ):
        with pytest.raises(InputError, match=cause):
            explain(curves, **given)
    with pytest.warns(InputWarning, match="do not fit their positions: b"):
        table = explain(two, sources={"name": ["b", "a"], "ra": [10, 80], "dec": [5, -45]})
    assert set(table["name"]) == {"a"}


def test_real_downloads_have_each_epoch_once_and_few_surprises(real_data):
    for pattern in ("*393326065521087616.fits", "dr2_long.csv", "dr3_bulk_arrays.csv.gz"):
        (path,) = (real_data / "layouts").glob(pattern)
        table = explain(path)
        assert abs(table["detected"].sum() - table["p_detect"].sum()) < 3 + 0.02 * len(table)
        if path.suffix == ".fits":
            assert table["detected"].sum() == len(
                np.unique(Table.read(path, unit_parse_strict="silent")["transit_id"])
            )
            assert plot_explanation(table).axes
    with pytest.raises(InputError, match="exactly one star"):
        plot_explanation(table)
    with pytest.raises(InputError, match="position is for a Science Alerts"):
        explain(path, position=PLACE)
