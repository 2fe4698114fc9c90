import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from gaiastate import InputError, Predictor, predict, write_table

NAMES = ["a", 'α "Cen", B', "=1+1"]
IDS = [5853498713190525696, 2, 3]


@pytest.fixture(scope="module")
def table():
    stars = {"source_id": IDS, "name": NAMES, "ra": [1, 2, 3], "dec": [4, 5, 6], "G": [15, 16, np.nan]}
    return predict(stars, sample="astrometry", draws=True)


def pieces(table):
    """With the shortest names first, and an empty piece."""
    first = table[table["name"] == "a"]
    first["name"] = first["name"].astype("U1")
    return [first, table[:0], table[len(first) :]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["t.csv", "t.ecsv", "t.FITS", "t.fits.gz", "t.parquet", "t.ecsv.gz"])
def test_astropy_reads_back_what_was_written(table, tmp_path, name):
    assert write_table(pieces(table), tmp_path / name) == len(table)
    kind = name.split(".")[1].lower()
    back = Table.read(tmp_path / name, format=f"ascii.{kind}" if "csv" in kind else kind).filled()
    for column in ("source_id", "t_gaia", "fov", "zeta"):
        assert_array_equal(back[column], table[column])
    known = ~np.isnan(table["p_detect"])
    assert_allclose(back["p_detect"][known], table["p_detect"][known], rtol=1e-6)
    assert_allclose(
        (back["p_draw_7"] if "csv" in kind else back["p_draw"][:, 7])[known],
        table["p_draw"][known, 7],
        rtol=1e-6,
    )
    assert_array_equal(back["basis"].astype(str), table["basis"].astype(str))
    changed = {"csv": [*NAMES[:2], "'=1+1"], "fits": ["a", r'\u03b1 "Cen", B', "=1+1"]}
    assert set(back["name"]) == set(changed.get(kind, NAMES))
    if kind != "csv":
        assert_array_equal(back["on_ccd"], table["on_ccd"])
        assert back["zeta"].unit == "arcsec"
        back.meta.pop("LONGSTRN", None)
        assert {key.lower(): value for key, value in back.meta.items()} == pytest.approx(dict(table.meta))
    if kind == "fits":
        with fits.open(tmp_path / name) as file:
            file.verify("exception")


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="needs the program fitsverify")
def test_fitsverify_has_no_complaint(table, tmp_path):
    long = table.copy()
    long.meta["star_list"] = "name = l'étoile & " * 12
    tables = (long, table[:0], Predictor().counts(1, 2, mag=15), Predictor().distribution(1, 2, mag=15))
    for index, one in enumerate(tables):
        write_table(one, tmp_path / f"{index}.fits")
    checked = subprocess.run(["fitsverify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert checked.stdout.count("0 warning(s) and 0 error(s)") == len(tables), checked.stdout + checked.stderr


def test_pandas_reads_csv_and_parquet(table, tmp_path):
    for name, read in (("t.csv.gz", pd.read_csv), ("t.parquet", pd.read_parquet)):
        write_table(table, tmp_path / name)
        back = read(tmp_path / name)
        assert_array_equal(back["on_ccd"], table["on_ccd"])
        assert_array_equal(back["p_detect"].isna(), np.isnan(table["p_detect"]))
    assert gzip.decompress((tmp_path / "t.csv.gz").read_bytes()).startswith(b"source_id,name,")


@pytest.mark.parametrize("star", ["HIP003850", "HIP021571"])
def test_the_gost_layout_reproduces_gosts_own_file(real_data, tmp_path, star):
    original = real_data / "gost" / f"{star}.csv"
    theirs = pd.read_csv(original, skipinitialspace=True)
    first = theirs.iloc[0]
    stars = {
        "name": [first["Target"]],
        "ra": [np.degrees(first["ra[rad]"])],
        "dec": [np.degrees(first["dec[rad]"])],
    }
    write_table(predict(stars, geometry="nominal"), tmp_path / "g.csv", "gost")
    assert (tmp_path / "g.csv").read_text().splitlines()[0] == original.read_text().splitlines()[0]
    ours = pd.read_csv(tmp_path / "g.csv", skipinitialspace=True)
    dates = [pd.to_datetime(part.iloc[:, 5].str.strip()) for part in (ours, theirs)]
    ours, theirs = (
        part[date.between("2014-10-01", "2017-05-01")].to_numpy()
        for part, date in zip((ours, theirs), dates, strict=True)
    )
    assert_array_equal(ours[:, [0, 3, 4, 6, 9]], theirs[:, [0, 3, 4, 6, 9]])
    for column, tolerance in ((1, 1e-12), (7, 2e-5), (8, 3e-5), (10, 1e-3), (11, 1e-3), (12, 1e-6)):
        assert_allclose(
            ours[:, column].astype(float), theirs[:, column].astype(float), rtol=0, atol=tolerance
        )
    assert abs(dates[0] - dates[1].iloc[5]).min().total_seconds() < 0.05


def test_a_failure_leaves_the_old_file(table, tmp_path):
    def failing():
        yield table
        raise InputError("bad row")

    path = tmp_path / "t.fits"
    path.write_text("old")
    for tables, format, message in (
        (failing(), None, "bad row"),
        (table, "xlsx", "unknown format"),
        (Predictor().counts(1, 2), "gost", "not counts"),
    ):
        with pytest.raises(InputError, match=message):
            write_table(tables, path, format)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("t.fits", "old")]
