import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from hypothesis import given, settings
from hypothesis import strategies as st

from gaiastate.errors import InputError
from gaiastate.inputs.readers.star_lists import STAR_COLUMNS, read_star_chunks, read_stars
from gaiastate.inputs.tables import reader as tables
from gaiastate.inputs.tables.reader import FileBytes


def stars(text):
    return read_stars(FileBytes("stars.csv", text.encode()))


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    ra=st.floats(0, 359.99),
    dec=st.floats(-90, 90) | st.floats(-1, 0),
    marks=st.sampled_from(
        [(":", ":"), (" ", " "), ("hms", "dms"), ("hms", ("°", "′", "″")), ("hms", ("°", "'", '"'))]
    ),
)
def test_sexagesimal_text_written_by_astropy(ra, dec, marks):
    place = SkyCoord(ra, dec, unit="deg")
    ra_text = place.ra.to_string(u.hourangle, sep=marks[0], precision=5)
    dec_text = place.dec.to_string(u.deg, sep=marks[1], precision=4, alwayssign=True)
    found = stars(f"RA;Dec\n{ra_text};{dec_text}\n10,5;-3,25\n")
    np.testing.assert_allclose(found[["ra", "dec"]], [[ra, dec], [10.5, -3.25]], atol=1e-7, rtol=0)


def test_vizier_names_equal_the_archives():
    row = "\n4295806720,45.0,0.5,2.0,3.0,-4.0,0.1,0.2,0.3,17.5\n"
    vizier = stars("Source,RA_ICRS,DE_ICRS,Plx,pmRA,pmDE,e_RA_ICRS,RADEcor,PlxpmDEcor,Gmag" + row)
    archive = "source_id,ra,dec,parallax,pmra,pmdec,ra_error,ra_dec_corr,parallax_pmdec_corr,phot_g_mean_mag"
    assert vizier.equals(stars(archive + row))
    assert list(vizier) == ["source_id", *STAR_COLUMNS]
    assert vizier.notna().sum(axis=1).item() == 10


def test_stated_units_are_converted():
    table = QTable({"ra": [1.0] * u.hourangle, "dec": [0.5] * u.rad, "parallax": [0.1] * u.arcsec})
    table["pmra"] = [2.0] * u.arcsec / u.yr
    np.testing.assert_allclose(read_stars(table).loc[0, table.colnames], [15, np.degrees(0.5), 100, 2000])


def test_epochs_and_rival_columns():
    assert stars("RAJ2000,DEJ2000\n1,2\n")["ref_epoch"].item() == 2000
    assert stars("ra,dec,epoch\n1,2,J2015.5\n")["ref_epoch"].item() == 2015.5
    assert stars("ra,dec,Epoch\n1,2,2457000.3\n")["ref_epoch"].isna().all()
    assert stars("ra,dec,gmag,Gmag\n1,2,18,17\n")["phot_g_mean_mag"].item() == 17
    both = stars("RAJ2000,DEJ2000,RA_ICRS,DE_ICRS\n1,2,3,4\n")
    assert both["ra"].item() == 3 and np.isnan(both["ref_epoch"].item())


def test_rows_are_numbered_across_chunks_when_there_is_no_id(monkeypatch):
    monkeypatch.setattr(tables, "CHUNK_ROWS", 4)
    chunks = list(read_star_chunks({"ra": np.arange(10.0), "dec": np.zeros(10)}))
    assert [list(chunk["source_id"]) for chunk in chunks] == [[1, 2, 3, 4], [5, 6, 7, 8], [9, 10]]


@pytest.mark.parametrize("heading", ["Name", "source_id"])
def test_names_stay_text(heading):
    found = stars(f"{heading},ra,dec\n=1+1,1,2\n007,3,4\nNA,5,6\n")
    assert list(found["name"]) == ["=1+1", "007", "NA"]
    assert list(found["source_id"]) == [1, 2, 3]


def test_a_catalogue_may_lack_some_positions_but_not_ids():
    (found,) = read_star_chunks({"source_id": [5, 6], "ra": [1, None], "dec": [2, None]}, catalogue=True)
    assert list(found["source_id"]) == [5]
    with pytest.raises(InputError, match="no source_id column"):
        list(read_star_chunks({"ra": [1], "dec": [2]}, catalogue=True))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("20,200", "swapped"),
        ("400,0", "outside 0 to 360"),
        ("45:00:00,10:00:00", "0 to 24 hours"),
        ("10:61:00,10:00:00", "60 or more"),
        ("10:00:00,10h00m00s", "in hours"),
        ("10,", "dec is missing"),
        ("north,1", "not a number"),
        ("", "lists no stars"),
    ],
)
def test_refusals(row, cause):
    with pytest.raises(InputError, match=f"^stars.csv: .*{cause}"):
        stars(f"ra,dec\n{row}\n")
