import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from astropy.time import Time
from numpy.testing import assert_allclose, assert_array_equal

from gaiastate import InputError, InputWarning, Predictor
from gaiastate.inputs.readers.time_series import read_magnitudes
from gaiastate.inputs.readers.times import read_time
from gaiastate.models.catalogue.share import SHARES, on_lattice
from gaiastate.products.transits.counts import count_tails
from tests.commands import command  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.InputWarning")
STARS, STEP = ([80.0, 200.0, 270.0], [-30.0, 45.0, -28.0]), 2200.0
T = np.array([2000.25, 2100.5, 2600.75])
TIME = Time(2455197.5, T, format="jd", scale="tcb")


@pytest.fixture(scope="module", params=["shipped", "none"])
def predictor(request):
    return Predictor(calibration=request.param)


def assert_same(table, expected):
    for name in expected.colnames:
        if expected[name].dtype.kind == "f":
            assert_allclose(table[name], expected[name], atol=3e-4 if name == "n_sd" else 3e-5, err_msg=name)
        else:
            assert_array_equal(table[name], expected[name], err_msg=name)


@pytest.mark.parametrize("mag", [15.0, 20.8, 23.0])
def test_a_constant_curve_gives_a_constant_star(predictor, mag):
    for method, options in (("transits", {"draws": True}), ("counts", {"draws": True}), ("distribution", {})):
        call = getattr(predictor, method)
        assert_same(call(*STARS, light_curve=lambda t: mag, **options), call(*STARS, mag=mag, **options))


def test_a_step_gives_its_two_levels(predictor):
    step = {"t_bary": [1600, STEP, STEP + 1e-6, 2800], "mag": [17.0, 17.0, 20.7, 20.7]}
    both, means = predictor.transits(*STARS, light_curve=step, draws=True), 0
    for mag, dates, side in ((17.0, {"end": STEP}, np.less), (20.7, {"start": STEP}, np.greater)):
        level = predictor.transits(*STARS, mag=mag, draws=True)
        assert_same(both[side(both["t_bary"], STEP)], level[side(level["t_bary"], STEP)])
        counts = predictor.counts(*STARS, mag=mag, **dates)
        assert_same(predictor.counts(*STARS, light_curve=step, **dates), counts)
        means += counts["n_mean"]
    assert_allclose(predictor.counts(*STARS, light_curve=step)["n_mean"], means, atol=1e-3)


def test_counts_equal_those_of_simulated_stars_that_keep_their_rank():
    rng, level = np.random.default_rng(0), np.repeat([1.8, 0.5, -0.8], 6)[:, None]
    weights, q = on_lattice(level, np.full_like(level, 0.6)), rng.uniform(0.5, 1, (18, 1))
    rank = rng.random(100_000)
    shares = SHARES[np.array([row.searchsorted(rank) for row in weights[:, 0].cumsum(axis=1)]).clip(max=31)]
    n = (rng.random(shares.shape) < q * shares).sum(axis=0)
    tails = count_tails(q, np.zeros(18, int), 1, weights, varying=True).at_least[:, 0]
    assert_allclose(tails, [(n >= k).mean() for k in range(19)], atol=0.005)


def test_chosen_transits_are_counted_alone():
    predictor, windows = Predictor(), {"start": [np.nan, 2300, 2350], "end": [1900, 2400, 2500]}
    every = predictor.transits(*STARS, mag=19).to_pandas()
    kept = every[(every["t_bary"] < 1900) | every["t_bary"].between(2300, 2500)]
    for only in (windows, lambda t: (t < 1900) | ((t > 2300) & (t < 2500))):
        counts = predictor.counts(*STARS, mag=19, only=only)
        assert_array_equal(counts["n_transits"], kept.groupby("source_id").size())
        assert_allclose(counts["n_mean"], kept.groupby("source_id")["p_detect"].sum(), rtol=0.02)
    own = predictor.counts(*STARS, light_curve=lambda t: 19, only=lambda t, source_id: source_id == 2)
    assert_array_equal(own["n_transits"], [0, (every["source_id"] == 2).sum(), 0])
    assert_array_equal(own["n_mean"] > 0, [False, True, False])
    assert not len(predictor.transits(*STARS, light_curve=lambda t: 19, only=lambda t: t < 0, draws=True))
    assert predictor.counts(*STARS, light_curve=lambda t: 19, only=lambda t: t < 0)["n_mean"].sum() == 0


def test_each_star_takes_its_own_rows_and_its_own_magnitude_beyond_them():
    curves = pd.DataFrame(
        {"source_id": [3, 1, 3, 1], "t_bary": [2400, 1600, 2000, 2800], "G": [20, 15, 16, 15]}
    )
    with pytest.warns(InputWarning) as notes:
        table = Predictor().transits(*STARS, mag=[10, 11, np.nan], light_curve=curves)
    assert "after its last" in str(notes[1].message)
    t, star = np.asarray(table["t_bary"]), np.asarray(table["source_id"])
    third = np.where((t > 2000) & (t < 2400), 16 + (t - 2000) / 100, np.nan)
    assert_allclose(table["mag"], np.choose(star - 1, [15, 11, third]))
    assert_array_equal(table["basis"] == "no mag", np.isnan(table["mag"]))


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("time", T),
        ("JD", TIME.jd),
        ("mjd", TIME.mjd),
        ("hjd", TIME.jd - 2450000),
        ("BJD_TDB", TIME.tdb.jd),
        ("MJD (UTC)", TIME.utc.mjd),
        ("date", TIME.utc.isot),
        ("date", pd.to_datetime(TIME.utc.isot, utc=True)),
        ("year", TIME.jyear),
        ("time", TIME.utc),
    ],
)
def test_every_clock_gives_the_same_times(heading, times, tmp_path):
    sources = [{heading: times, "mag": [15, 16, 17]}]
    if isinstance(times, Time):
        sources.append(Table(sources[0]))
    else:
        sources.append(tmp_path / "curve.csv")
        pd.DataFrame(sources[0])[::-1].to_csv(sources[1], index=False)
    for source in sources:
        assert_allclose(read_magnitudes(source).rows[0], [T, [15, 16, 17]], rtol=0, atol=1e-7)


def test_one_time_in_any_form():
    one = TIME[0]
    for value in (T[0], str(T[0]), one, one.jd, one.mjd, one.utc.isot, one.utc.datetime, one.utc.datetime64):
        assert read_time(value, "start") == pytest.approx(T[0], abs=1e-7)
    with pytest.warns(InputWarning, match="for a year, write 2016-01-01"):
        read_time(2016, "start")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("phase,mag\n0,15\n1,16", "no time column"),
        ("time,flux\n2000,15\n2100,16", "no mag column"),
        ("time,mag\n0,15\n300,16", "outside the mission"),
        ("time,mag\n2015.5,15\n2017,16", "years or days"),
        ("time,mag\n2000,15\n8000,16", "could be"),
        ("time (s),mag\n2000,15\n2100,16", "is in s"),
        ("t_bary,mag\n3000,15\n3100,16", "none of the dates of dr3"),
        ("t_bary,mag\n2000,15\n2000,16", "two magnitudes"),
        ("t_bary,mag\n2000,15\n,16", "row 2: time is missing"),
        ("t_bary,mag\n2000,15\n2100,bright", "row 2"),
        ("t_bary,mag\n2000,1500\n2100,1600", "not an apparent G"),
        ("t_bary,mag,band\n2000,15,V\n2100,16,V", "not G, BP or RP"),
        ("date,mag\n2016-01-01,15\n2016-13-01,16", "row 2"),
        ("t_bary,mag\n", "no rows"),
        ("name,t_bary,mag\na,2000,15\nb,2100,16", "have no names"),
    ],
)
def test_a_bad_table_is_named_with_its_cause(text, cause, tmp_path):
    (tmp_path / "bad.csv").write_text(text + "\n")
    with pytest.raises(InputError, match=f"bad.csv: .*{cause}"):
        Predictor().transits(*STARS, light_curve=tmp_path / "bad.csv")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"light_curve": [15, 16]}, "a function of t_bary, or a table"),
        ({"light_curve": lambda t: t[:2]}, "returned 2 magnitudes"),
        ({"light_curve": lambda t, period: t}, "cannot be given period"),
        ({"only": lambda t: t}, "true or false"),
        ({"start": "spring"}, "must be a date"),
        ({"start": "2016-02-01", "end": "2016-01-01"}, "later than start"),
        ({"start": "2019-01-01"}, "choose another release"),
        ({"start": 2000, "table": "catalogue"}, "leave out start"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(InputError, match=cause):
        list(Predictor().chunks(*STARS, mag=15, **options))


def test_the_command(command, tmp_path):  # noqa: F811
    (tmp_path / "nova.csv").write_text(text := "mjd,mag\n57400,21.5\n57430,17\n57500,99.99\n57700,22\n")
    words = ["predict", 80, -30, "--light-curve", "nova.csv", "--mag", 25, "--end", "2016-07-01"]
    assert command(*words, "--counts", "-o", "n.ecsv")[0] == 0
    curve = {"t_bary": np.array([57400, 57430, 57700]) - 55197, "mag": [21.5, 17, 22]}
    assert_same(
        Table.read("n.ecsv"), Predictor().counts(80, -30, mag=25, light_curve=curve, end="2016-07-01")
    )
    status, out, err = command(*words)
    assert (status, "25.00" in out, "modified Julian" in err) == (0, True, True)
    assert "is also an input" in command(*words, "-o", "nova.csv")[2]
    assert (tmp_path / "nova.csv").read_text() == text
