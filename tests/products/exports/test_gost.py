"""What orbit fitters get: a file for each star, GOST's own list, and Gaia's position."""

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import get_body_barycentric
from astropy.table import Table
from astropy.time import Time

from gaiastate import InputError, predict, write_table
from tests.commands import command as command
from tests.star_lists import SAMPLES, noted

TIME = "ObservationTimeAtBarycentre[BarycentricJulianDateInTCB]"


def read(path):
    return pd.read_csv(path, skipinitialspace=True)


def test_several_stars_get_a_file_each_and_the_option_is_recommended(command, tmp_path):
    status, out, errors = command(
        "predict", "-i", SAMPLES / "two_stars.csv", "--format", "gost", "-o", "gost.csv"
    )
    assert status == 0 and "rows to gost.csv and to gost\n" in out and "--like-gost" in errors
    assert sorted(path.name for path in tmp_path.iterdir()) == ["gost", "gost.csv"]
    assert read("gost.csv").equals(
        pd.concat(map(read, ["gost/HIP1.csv", "gost/HIP2.csv"]), ignore_index=True)
    )
    assert {path.name: set(read(path)["Target"]) for path in (tmp_path / "gost").iterdir()} == {
        "HIP1.csv": {"HIP 1"},
        "HIP2.csv": {"HIP 2"},
    }


def test_every_star_has_its_own_file_whatever_its_name(tmp_path):
    stars = {"name": ["a", "A", "../b", "", "=c"], "ra": [1, 2, 3, 4, 5], "dec": [0] * 5}
    table = predict(stars, geometry="nominal")
    count, notices = noted(write_table, table[np.argsort(table["t_gaia"])], tmp_path / "g.csv.gz", "gost")
    files = {path.name.lower(): read(path) for path in (tmp_path / "g").iterdir()}
    assert len(files) == 5 and {"a.csv.gz", "b.csv.gz", "4.csv.gz", "c.csv.gz"} < set(files)
    assert all(
        rows["ra[rad]"].nunique() == 1 and rows[TIME].is_monotonic_increasing for rows in files.values()
    )
    assert count == sum(map(len, files.values())) == table["on_ccd"].sum()
    assert set(files["c.csv.gz"]["Target"]) == {"'=c"} and "like-gost" not in notices


@pytest.mark.parametrize("name", ["newdir/", "v1.5"])
def test_a_name_that_is_plainly_a_folder_gives_one_for_a_single_star_too(command, tmp_path, name):
    status, _, errors = command("predict", 10, 20, "--name", "A", "--like-gost", "-o", name)
    assert status == 0 and [path.name for path in (tmp_path / name).iterdir()] == ["A.csv"]
    assert "orbitize!" in errors and "--release dr3" in errors


def test_a_file_with_no_ending_that_exists_gets_all_the_stars(tmp_path):
    (tmp_path / "many").write_text("stale")
    table = predict([1, 2], [3, 4], geometry="nominal")
    count, notices = noted(write_table, table, tmp_path / "many", "gost")
    assert len(read(tmp_path / "many")) == count and "holds several stars" in notices


def test_two_different_rows_of_one_star_never_share_a_file(command, tmp_path):
    (tmp_path / "twice.csv").write_text(
        "source_id,name,ra,dec,pmra,pmdec\n7,A,41.25,12.5,10,5\n7,A,41.25,12.5,12,5"
    )
    status, _, errors = command("predict", "-i", "twice.csv", "--like-gost", "-o", "g")
    assert status == 1 and "two different rows for the star 7, A" in errors
    rows = pd.read_csv("twice.csv")
    with pytest.raises(InputError, match="two different rows"):
        write_table([predict(rows[k : k + 1], geometry="nominal") for k in (0, 1)], tmp_path / "g", "gost")
    assert [path.name for path in tmp_path.iterdir()] == ["twice.csv"]


def test_a_failure_leaves_no_file(tmp_path):
    def failing():
        yield predict([1, 2], [3, 4], geometry="nominal")
        raise InputError("bad row")

    with pytest.raises(InputError, match="bad row"):
        write_table(failing(), tmp_path / "g", "gost")
    assert not list(tmp_path.iterdir())


def test_like_gost_reproduces_gosts_files_from_themselves(command, real_data, tmp_path):
    files = sorted((real_data / "gost").glob("HIP*.csv"))
    (tmp_path / "all.csv").write_text("".join(file.read_text() for file in files))
    status, _, errors = command("predict", "-i", "all.csv", "--like-gost", "-o", "ours")
    assert status == 0 and "differ from GOST" not in errors
    missing = extra = 0
    for file in files:
        theirs = read(file)[TIME].to_numpy()
        ours = read(f"ours/{read(file)['Target'][0].replace(' ', '')}.csv")[TIME].to_numpy()
        same = np.abs(ours[:, None] - theirs) < 1e-6
        missing += (~same.any(axis=0)).sum()
        extra += (~same.any(axis=1) & (ours > theirs.min()) & (ours < theirs.max())).sum()
    assert (missing, extra) == (2, 0)  # of 521; both are within 1" of the edge of a CCD


def test_gaias_position_is_beyond_the_earth_and_gives_the_light_time(command):
    assert command("predict", 10, 20, "--gaia-position", "-o", "t.fits")[0] == 0
    table = Table.read("t.fits")
    gaia = np.column_stack([table[f"gaia_{axis}"].quantity.to_value("au") for axis in "xyz"])
    times = Time(2455197.5, table["t_gaia"].value, format="jd", scale="tcb")
    earth = get_body_barycentric("earth", times).xyz.to_value("au").T
    assert np.linalg.norm(gaia - 1.01 * earth, axis=1).max() < 0.003  # its orbit about L2
    ra, dec = np.radians([10, 20])
    towards = [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    np.testing.assert_allclose(
        (table["t_bary"] - table["t_gaia"]) * 86400, gaia @ towards * 499.004784, atol=1e-3
    )
    command("predict", 10, 20, "--gaia-position", "--like-gost", "-o", "g.csv")
    assert list(read("g.csv"))[-4:] == [TIME, "gaiaX[au]", "gaiaY[au]", "gaiaZ[au]"]
