"""Magnitudes, names and ids are taken on evidence, and every row is accounted for."""

import gzip

import numpy as np
import pytest
from astropy.table import Column, Table

from gaiastate import InputError
from gaiastate.inputs.tables import containers, encodings
from tests.star_lists import read

ID = 5853498713190525697


@pytest.mark.parametrize(
    ("headings", "taken", "notice"),
    [
        *(
            (name, 0, "")
            for name in ("G", "Gmag", "G mag", "G (mag)", "Gaia G", "gaia_g_mag", "GAIAmag", "mag (G)")
        ),
        ("g (Gaia DR3)", 0, ""),
        ("gmag,bpmag,rpmag", 0, ""),
        ("gmag,rmag,Gmag", 2, ""),
        ("g,r,i,phot_g_mean_mag", 3, ""),
        ("B,V,G,R", 2, ""),
        ("mag", 0, "is taken as Gaia's G"),
        ("gmag", 0, "is taken as Gaia's G"),
        *((names, None, "Sloan") for names in ("g,r", "g_mag,i_mag", "G,R,I,Z", "mag_g,mag_r", "gmag,Jmag")),
        ("mag (V)", None, "marked 'V'"),
        ("G (AB)", None, "marked 'AB'"),
        ("G (km/s)", None, "marked"),
        ("mag,filter", None, "the band that filter names"),
        ("FLUX_G,FLUX_R", None, "is a flux"),
        ("Vmag", None, "Vmag is not known"),
        ("GMAG,Gmag", 1, ""),
    ],
)
def test_which_column_is_g(headings, taken, notice):
    cells = ",".join(str(10 + i) for i in range(headings.count(",") + 1))
    found, notices = read(f"ra,dec,{headings}\n1,2,{cells}\n")
    np.testing.assert_equal(found["phot_g_mean_mag"].item(), np.nan if taken is None else 10 + taken)
    assert notice in notices and bool(notice) == bool(notices)


@pytest.mark.parametrize("description", ["SDSS g magnitude", "Absolute Gaia G magnitude"])
def test_a_description_outweighs_a_heading(description):
    found, notices = read(Table({"ra": [1], "dec": [2], "Gmag": Column([5.0], description=description)}))
    assert np.isnan(found["phot_g_mean_mag"].item()) and description in notices


@pytest.mark.parametrize(
    ("headings", "rows", "names", "ids"),
    [
        ("Source", (ID, ID + 2), None, [ID, ID + 2]),
        ("Source", (17, 18), None, [17, 18]),
        ("Source", ("Zz 1", "Zz 2"), ["Zz 1", "Zz 2"], [1, 2]),
        ("Source", ("survey", "survey"), None, [1, 2]),
        ("object,HD", ("star,7", "star,8"), ["7", "8"], [1, 2]),
        ("filename,kepler_name", ("a.fits,K 1", "b.fits,K 2"), ["K 1", "K 2"], [1, 2]),
        ("gaia_dr3_id", (f"Gaia DR3 {ID}", ""), None, [ID, 0]),
        ("GaiaDR2,GaiaDR3", (f"{ID},{ID + 2}", f"{ID},{ID + 4}"), None, [ID + 2, ID + 4]),
        ("GAIA,ID", ("5.85e18,7", "5.86e18,8"), ["7", "8"], [1, 2]),
        ("source_id", (7, 8), None, [7, 8]),
    ],
)
def test_which_columns_are_names_and_ids(headings, rows, names, ids):
    found = read(f"{headings},ra,dec\n{rows[0]},1,2\n{rows[1]},3,4\n")[0]
    assert (list(found["name"]) if "name" in found else None, list(found["source_id"])) == (names, ids)


@pytest.mark.parametrize(
    "source",
    [
        "ra,dec\n1,2\n,\n5,6\n,\n,\n",
        "note,ra,dec\na,1,2\nb,--,--\n\nc,5,6\n",
        "#|identifier|coord1 (ICRS,J2000/2000)\n1|a|1.0 +2.0\n2|b|No Coord.\n3|c|5.0 +6.0\n",
        "|  ra| dec|\n|real|real|\n| deg| deg|\n|null|null|\n    1    2\n null null\n    5    6\n",
        {"ra": np.ma.array([1, 3, 5], mask=[0, 1, 0]), "dec": [2, None, 6]},
    ],
    ids=range(5),
)
def test_a_row_with_no_position_keeps_its_number(source):
    found, notices = read(source)
    assert (list(found["source_id"]), list(found["ra"])) == ([1, 3], [1, 5])
    assert notices.endswith("skipped row 2: no position") and "\n" not in notices


BAD = "name,ra,dec,G\na,1,2,9\nb,x,2,9\nc,1,99,9\nd,1,2,9,9\ne,1,,9\nf,1,2,>9\ng,1:61:0,2,9\nh,8,2,9\n"


@pytest.mark.parametrize("block", [24, 1000])
def test_bad_rows_are_skipped_only_on_request_and_all_listed(block, monkeypatch):
    monkeypatch.setattr(encodings, "BLOCK_BYTES", block)
    with pytest.raises(InputError, match="row"):
        read(BAD)
    found, notices = read(BAD, skip_bad=True)
    assert (list(found["source_id"]), list(found["name"])) == ([1, 8], ["a", "h"])
    causes = ("not a number", "outside -90", "5 cells under 4", "missing", "not a number", "60 or more")
    for row, cause in enumerate(causes, 2):
        assert any(f"skipped row {row}:" in line and cause in line for line in notices.splitlines())
    with pytest.raises(InputError, match="no stars that can be used"):
        read("ra,dec\n1,99\n", skip_bad=True)


@pytest.mark.parametrize(("second", "number"), [(",", 2), ("--,--", 2), ("-,-", 1), ("", 1)])
def test_a_first_row_without_a_star_is_told_from_a_row_without_units(second, number):
    found, notices = read(f"ra,dec\n{second}\n1,2\n")
    assert (found["source_id"].item(), "skipped row 1" in notices) == (number, number == 2)


def test_ditto_marks_swallow_no_row():
    with pytest.raises(InputError, match="unclosed quote"):
        read('ra,dec,note\n1,2,"\n3,4,"\n5,6,x\n')


def test_rows_that_are_not_read_get_a_notice():
    assert "1 of its rows start with #" in read("name,ra,dec\na,1,2\n#b,3,4\n")[1]
    found, notices = read("name,ra,dec\nMüller,1,2\n".encode("cp1252"))
    assert found["name"].item() == "Müller" and "Windows-1252" in notices


@pytest.mark.parametrize("block", [50, 1000])
def test_the_tables_of_a_vizier_file_are_numbered_as_one(block, monkeypatch):
    monkeypatch.setattr(encodings, "BLOCK_BYTES", block)
    tables = ("Seq\tNote\n1\tx\n", "ra\tdec\n1\t2\n3\t4\n", "", "DEJ2000\tRAJ2000\ndeg\th\n---\t---\n6\t1\n")
    found, notices = read("".join(f"\n#Table\tt{i}:\n#Name: t{i}\n{text}" for i, text in enumerate(tables)))
    assert found[["source_id", "ra", "dec"]].to_numpy().tolist() == [[1, 1, 2], [2, 3, 4], [3, 15, 6]]
    assert notices.endswith("are skipped: t0")


@pytest.mark.parametrize("start", ["|  ra| dec|\n", "  ra   dec\n----- ----\n", "#Table\tt:\nra\tdec\n", ""])
def test_limits_on_size_hold_for_every_kind_of_text(start, monkeypatch):
    monkeypatch.setattr(containers, "FREE_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="over 200 times its size"):
        read(gzip.compress((start + "  1.0  2.0\n" * 300_000).encode()))
    monkeypatch.setattr(encodings, "BLOCK_BYTES", 100)
    monkeypatch.setattr(encodings, "MAX_ROW_BYTES", 1000)
    with pytest.raises(InputError, match="row longer than"):
        read(start + "1" * 2000)
