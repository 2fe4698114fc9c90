"""Star lists and single stars through `gaiastate predict`."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

import gaiastate
from tests.commands import command as command
from tests.star_lists import SAMPLES

SEXAGESIMAL = {"ra": [157.5625], "dec": [-20.75833]}
PLAIN = {"ra": [10], "dec": [-20]}


@pytest.mark.parametrize(
    ("file", "expected", "said"),
    [
        ("ra_hrs.csv", {"ra": [157.5], "mag": [12]}, "ra = RA (hrs) in hours"),
        ("merged_headings.csv", SEXAGESIMAL, "RA + column 3 + column 4 in h:m:s"),
        ("unlabelled_hours.csv", {}, "Note: unlabelled_hours.csv: every ra is under 24"),
        ("coosys_epoch.vot", {"n_transits": [33]}, "epoch = 1991.25"),
        ("simbad_j2000.csv", {"n_transits": [33]}, "epoch = 2000 (as in SIMBAD)"),
        ("sloan_g.csv", {"mag": [np.nan]}, "Sloan's g"),
        ("source_is_pipeline.csv", {"name": ["1.01", "2.01"]}, "name = TOI"),
        ("exoplanet_archive.csv", {"name": ["Aaa b"], "mag": [11.5]}, "G = sy_gaiamag"),
        ("blank_position.csv", {"source_id": [1, 3]}, "skipped row 2"),
        ("ipac.tbl", PLAIN, "in degrees"),
        ("mrt.txt", PLAIN, "ra = RAdeg"),
        ("two_tables.tsv", PLAIN, "tables with no positions are skipped: A_notes"),
        ("simbad.txt", {"ra": [157.5625, 172.5625], "dec": [-20.75833, 20.75833]}, "epoch = 2000"),
        ("split_columns.csv", SEXAGESIMAL, "DE- + DEd + DEm + DEs"),
        ("no_header.csv", SEXAGESIMAL, "has no header"),
        ("galactic.csv", {"ra": [291.88338], "dec": [-28.80402]}, "frame = Galactic"),
        ("gost_output.csv", {"ra": [57.29578], "dec": [28.64789]}, "each star is taken once"),
        ("variable_length_names.fits", {"name": ["Aaa 1", "Bb"]}, "name = Main_ID"),
    ],
)
def test_a_list_is_read_right_and_the_command_says_how(command, file, expected, said):
    status, _, errors = command("predict", "-i", SAMPLES / file, "--counts", "-o", "out.parquet")
    found = pd.read_parquet("out.parquet")
    assert status == 0
    assert said in errors.replace(f"{SAMPLES}/", "")
    for column, values in expected.items():
        assert list(found[column]) == (
            values if column == "name" else pytest.approx(values, abs=1e-5, nan_ok=True)
        )
    assert Table.read("out.parquet").meta["star_list"] in errors


@pytest.mark.parametrize(
    ("file", "cause"),
    [("no_positions.tsv", "has no ra column (found: Cluster"), ("ids_only.csv", "--look-up")],
)
def test_a_list_without_positions_is_refused_for_that(command, file, cause):
    status, _, errors = command("predict", "-i", SAMPLES / file)
    assert status == 1 and cause in errors and len(errors.splitlines()) == 1


def test_options_say_how_to_read_a_list(command, tmp_path):
    (tmp_path / "s.csv").write_text("who,x,y,V\na,1,2,9\nb,oops,2,9\nc,3,4,10\n")
    options = (
        "--column ra=x,dec=y --column name=who --column mag=4 --unit ra=hours --skip-bad --counts -o o.csv"
    )
    _, _, errors = command("predict", "-i", "s.csv", *options.split())
    found = pd.read_csv("o.csv")[["source_id", "name", "ra", "mag"]]
    assert found.to_numpy().tolist() == [[1, "a", 15, 9], [3, "c", 45, 10]]
    assert "Note: s.csv: skipped row 2: ra is not a number" in errors


def test_one_star_with_its_name_and_motion(command):
    options = "--name Barnard --pmra -800 --pmdec 10000 --parallax 500 --epoch J2000 -o o.ecsv"
    assert command("predict", "17:57:48", "+04:41:24", *options.split())[0] == 0
    star = {"ra": 269.45, "dec": 4.69, "pmra": -800, "pmdec": 10_000, "parallax": 500, "ref_epoch": 2000}
    found, moving, still = Table.read("o.ecsv"), gaiastate.predict(star), gaiastate.predict(269.45, 4.69)
    assert set(found["name"]) == {"Barnard"}
    assert_allclose(found["zeta"], moving["zeta"], atol=1e-6)
    assert abs(found["t_gaia"][0] - still["t_gaia"][0]) * 86400 > 0.1
    assert command("predict", 10, -20, "--frame", "galactic", "--counts", "-o", "g.ecsv")[0] == 0
    assert Table.read("g.ecsv")["ra"].item() == pytest.approx(291.88338)


def test_where_gives_the_selection_function_alone_or_beside_the_catalogue(command):
    rows = pd.DataFrame({"ra": [45.0], "dec": [0.0], "phot_g_mean_mag": [12.0]})
    rows.to_csv("near.csv", index=False)
    where, star = "parallax_over_error > 5 AND ruwe < 1.4", {"ra": [45.0], "dec": [0.0004], "parallax": [1.0]}
    expected = gaiastate.SelectionFunction(where, neighbours=rows)(star, mag=18)["p_selected"][0]
    assert 0.01 < expected < 0.9 * gaiastate.SelectionFunction(where)(star, mag=18)["p_selected"][0]
    words = [
        "predict",
        45,
        0.0004,
        "--mag",
        18,
        "--parallax",
        1,
        "--where",
        where,
        "--neighbours",
        "near.csv",
    ]
    for more in ([], ["--catalogue"]):
        status, output, _ = command(*words, *more)
        assert not status
        assert f"{expected:.3f}" in output
        assert f"Selection: {where}." in output
        assert ("matched_transits" in output) == bool(more)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--where", "parallax > 1"], "needs the stars' true parallax"),
        (["--where", "ruwe < 1.4 OR ruwe > 2"], "OR is not supported"),
        (["--where", "ruwe < 1.4", "--counts"], "--where and --counts"),
        (["--neighbours", "near.csv"], "needs --catalogue or --where"),
        (["--where", "", "--neighbours", "near.csv", "-o", "near.csv"], "is also an input"),
    ],
)
def test_a_selection_that_cannot_be_made_is_refused(command, words, cause):
    pd.DataFrame({"ra": [45.0], "dec": [0.0], "phot_g_mean_mag": [12.0]}).to_csv("near.csv", index=False)
    status, _, errors = command("predict", 45, 1, "--mag", 18, *words)
    assert status == 1
    assert cause in errors
