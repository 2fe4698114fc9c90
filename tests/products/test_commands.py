import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time
from matplotlib.image import imread

import gaiastate
from gaiastate.state.forecast import ASSUMPTION
from tests.commands import command as command


@pytest.mark.parametrize("position", [["150", "-30.5"], ["10h00m00s", "-30d30m"], ["10 00 00", "-30 30 00"]])
def test_the_terminal_shows_utc_and_what_was_applied(command, position):
    status, out, _ = command("predict", *position, "--mag", 17, "--release", "dr2")
    table = gaiastate.predict(150, -30.5, release="dr2")
    utc = Time(2455197.5, table["t_gaia"][0], format="jd", scale="tcb").utc
    utc.precision = 0
    assert status == 0
    assert out.splitlines()[1].startswith(utc.iso)
    assert sum(line.startswith("201") for line in out.splitlines()) == len(table)
    assert all(words in out for words in ("ESA's DR2 photometry list", "proxy", "Expected detections"))


def test_the_terminal_says_what_is_unknown(command, make_run):
    out = command("predict", 10, 20, "--release", "mission")[1]
    assert "no magnitude" in out
    assert ASSUMPTION in out
    assert "Expected" not in out
    _, out, errors = command("predict", 10, 20, "--mag", 20.9, "--run", make_run(converged=False))
    assert "does not constrain" in out
    assert "NOT CONVERGED" in out
    assert "NOT CONVERGED" in errors


def test_a_star_list_to_each_table(command, sky):
    Table({"ra": sky[0], "dec": sky[1], "Gmag": np.linspace(12, 19, 300)}).write("stars.csv")
    assert "only the first stars" in command("predict", "-i", "stars.csv")[1]
    assert "P(N>=30)" in command("predict", "-i", "stars.csv", "--at-least", 30)[1]
    assert "P(N=n)" in command("predict", "-i", "stars.csv", "--distribution")[1]
    assert command("predict", "-i", "stars.csv", "-o", "transits.fits")[0] == 0
    assert command("predict", "-i", "stars.csv", "--counts", "-o", "counts.ecsv")[0] == 0
    summed = Table.read("transits.fits").to_pandas().groupby("source_id")["p_detect"].sum()
    np.testing.assert_allclose(Table.read("counts.ecsv")["n_mean"], summed, rtol=0.03)


def test_catalogue_rows(command, tmp_path):
    row = gaiastate.Predictor().catalogue(10, 20, mag=20.8)[0]
    lines = [
        line.split() for line in command("predict", 10, 20, "--mag", 20.8, "--catalogue")[1].splitlines()
    ]
    assert ["parallax_error", f"{row['parallax_error']:.3f}", "mas"] in lines
    (tmp_path / "stars.csv").write_text("ra,dec,G\n10,20,20.8\n30,40,\n")
    out = command("predict", "-i", "stars.csv", "--catalogue")[1]
    assert f"{row['p_published']:.3f} (" in out.splitlines()[1]
    assert all(words in out for words in ("are blank", "list for each column", "Calibrated"))
    assert "Calibrated" not in command("predict", 10, 20, "--mag", 15, "--calibration", "none")[1]
    words = "--sky-map sky.png --mag 20.9 --nside 1 --catalogue --map-column p_parallax -o sky.ecsv"
    assert command("predict", *words.split())[0] == 0
    assert "p_parallax" in Table.read("sky.ecsv").colnames


def test_plots(command):
    assert command("predict", 10, 20, "--mag", 15, "--release", "dr4", "--plot", "star.png")[0] == 0
    assert command("predict", "--sky-map", "sky.png", "--mag", 15, "--nside", 4, "-o", "sky.ecsv")[0] == 0
    assert min(imread(name)[..., :3].std() for name in ("star.png", "sky.png")) > 0.05
    row = Table.read("sky.ecsv")[77]
    transits = gaiastate.predict(row["ra"], row["dec"], mag=15)
    assert (row["n_transits"], row["n_mean"]) == pytest.approx(
        (len(transits), np.nansum(transits["p_detect"]))
    )


def test_export(command, toy_run):
    assert command("export", toy_run, "--format", "ecsv", "-o", "run.ecsv")[0] == 0
    assert command("export", "--format", "ecsv", "--start", 2000, "--end", 2001, "-o", "shipped.ecsv")[0] == 0
    assert toy_run.name in Table.read("run.ecsv").meta["fit"]
    assert Table.read("shipped.ecsv").meta["fit"] == "the shipped fit"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give one of"),
        ("10", "not RA DEC"),
        ("10 20 --catalogue --counts", "choose one"),
        ("10 20 --map-column n_mean", "needs --sky-map"),
        ("HD 12345", "add --look-up"),
        ("stars.csv", "give a file with --input"),
        ("10 20 15", "G with --mag"),
        ("-i stars.csv --pmra 3", "for one star"),
        ("-i stars.csv --column ra", "ROLE=VALUE"),
        ("10 20 --pmra nan", "finite"),
        ("10 20 --epoch 57000", "Julian year"),
        ("10 20 --like-gost --sample astrometry", "would change"),
        ("10 20 --gaia-position", "add -o"),
        ("10 20 --magn 3", "no such option: --magn"),
        ("10 95", "swapped"),
        ("10 20 -o out.xyz", "names no format"),
        ("10 20 --draws", "add -o"),
        ("10 20 --counts --distribution", "choose one"),
        ("10 20 --at-least -1", "whole number"),
        ("10 20 --plot star.txt", "must end in"),
        ("10 20 --run nowhere", "not a run folder"),
        ("--sky-map sky.png", "needs --mag"),
        ("--sky-map sky.png --mag 15 --nside 3", "power of two"),
        ("--sky-map sky.png --mag 25 --nside 1", "no map"),
    ],
)
def test_mistakes_get_one_message(command, tmp_path, words, message):
    status, _, errors = command("predict", *words.split())
    assert status == 1
    assert message in errors.splitlines()[-1]
    assert not list(tmp_path.iterdir())
