"""Every Python object that holds stars gives the same stars."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, Angle, SkyCoord
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose

from gaiastate import InputError, InputWarning, StarList, predict
from gaiastate.products.positions import read_targets
from tests.star_lists import noted

STAR = SkyCoord(157.5, -20, unit="deg")
ROW = {"ra": 157.5, "dec": -20.0}
TABLE = Table({"ra": [10.5, 1] * u.hourangle, "dec": [-20, 2] * u.deg})


def targets(stars, dec=None, mag=None):
    (found,), notices = noted(lambda: list(read_targets(stars, dec, mag, 2016.0, 100)))
    return found, notices


@pytest.mark.parametrize(
    "given",
    [
        ([Angle("10h30m")], [Angle("-20d")]),
        ((10.5 * u.hourangle, 157.5 * u.deg), [-1200 * u.arcmin, "-20:00:00"]),
        (pd.Series([Angle("10h30m")], dtype=object), pd.Series([-20])),
        (pd.Series([157.5], ["a"]), pd.Series([-20], ["a"])),
        (Column([10.5], unit="h"), Column([-20], unit="deg")),
        (np.array([b"10:30:00"]), np.array([b"-20:00:00"])),
        (["10h30m00s-20d00m00s", "157.5 -20"],),
        (TABLE[0],),
        (QTable(TABLE)[0],),
        ([TABLE[0], TABLE[0]],),
        (ROW,),
        ([ROW, ROW],),
        ({"ra": [Angle("10h30m"), 157.5 * u.deg], "dec": -20 * u.deg},),
        (pd.DataFrame([ROW]).iloc[0],),
        (pd.DataFrame([ROW | {"name": "a"}]).iloc[0],),
        (namedtuple("Star", "ra dec")(**ROW),),
        (Table([ROW]).as_array()[0],),
        (
            pa.table(
                [[10.5], [-20.0]],
                schema=pa.schema([pa.field("ra", "f8", metadata={"unit": "h"}), ("dec", "f8")]),
            ),
        ),
        (Table({"target": STAR.galactic.reshape(1)}),),
        (Table({"coord": STAR.reshape(1)})[0],),
        (pd.DataFrame({"where": pd.Series([STAR], dtype=object)}),),
        ({"coord": STAR},),
        ([STAR, STAR.galactic, STAR.fk4],),
        (SkyCoord(STAR.galactic.l, STAR.galactic.b, frame="galactic", radial_velocity=15 * u.km / u.s),),
    ],
    ids=lambda given: type(given[0]).__name__,
)
def test_one_position_in_every_form(given):
    found, notices = targets(*given)
    assert len(found.stars) and not notices
    assert_allclose(found.stars.ra, 157.5, atol=1e-7)
    assert_allclose(found.stars.dec, -20, atol=1e-7)


def test_a_radial_velocity_alone_changes_nothing():
    star = SkyCoord(10 * u.deg, -20 * u.deg, radial_velocity=15 * u.km / u.s)
    assert len(predict(star)) == len(predict(10, -20)) == 53


def test_a_row_gives_what_a_table_of_that_row_does():
    table = Table({"source_id": [5853498713190525697], "name": ["a"], "ra": [10], "dec": [-20], "G": [15]})
    assert predict(table[0]).to_pandas().equals(predict(table[:1]).to_pandas())
    found, notices = targets(table.to_pandas().drop(columns="name").astype({"ra": float}).iloc[0])
    assert (found.labels["source_id"].item(), found.mag.item()) == (1, 15)
    assert "pandas has rounded it" in notices


MASK = [False, True, False]


@pytest.mark.parametrize(
    "given",
    [
        (np.ma.array([1, 2, 3], mask=MASK), [4, 5, 6]),
        ([1, np.ma.masked, 3], [4, 5, 6]),
        (Masked([1, 2, 3] * u.deg, MASK), [4, 5, 6] * u.deg),
        (MaskedColumn(["0:04", "0:08", "0:12"], mask=MASK), MaskedColumn(["4:0", "5:0", "6:0"], mask=MASK)),
        (SkyCoord(Masked([1, 2, 3] * u.deg, MASK), Masked([4, 5, 6] * u.deg, MASK)),),
        (QTable({"ra": Masked([1, 2, 3] * u.deg, MASK), "dec": Masked([4, 5, 6] * u.deg, MASK)}),),
    ],
    ids=range(6),
)
def test_a_masked_star_is_skipped_and_the_others_keep_their_numbers_and_magnitudes(given):
    found, notices = targets(*given, mag=[11, 12, 13])
    assert (list(found.labels["source_id"]), list(found.mag)) == ([1, 3], [11, 13])
    assert_allclose(found.stars.ra, [1, 3])
    assert "skipped row 2" in notices


def test_each_coordinate_of_a_list_keeps_its_motion_and_epoch():
    motion = {"pm_ra_cosdec": 1 * u.arcsec / u.yr, "pm_dec": 5 * u.mas / u.yr}
    moving = SkyCoord(1 * u.deg, 2 * u.deg, 10 * u.pc, **motion, obstime="J2000")
    for given in ([moving, STAR], {"c": [moving, STAR]}):
        stars = targets(given)[0].stars
        assert_allclose([stars.pmra, stars.parallax, stars.ref_epoch], [[1000, 0], [100, 0], [2000, 2016]])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("HD 12345", r"look_up\('HD 12345'\)"),
        (AltAz(1 * u.deg, 2 * u.deg), "cannot be turned into ICRS"),
        ({"ra": [1 * u.deg, 2 * u.m], "dec": [1, 2]}, "not all in units like deg"),
        ({"ra": [1, 2 * u.hourangle], "dec": [1, 2]}, "not all in units"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(InputError, match=cause):
        targets(given)


@pytest.mark.parametrize(
    ("headings", "cells", "columns"),
    [
        ("bp_rp", ("1.25", ""), {}),
        ("BP-RP,E(BP-RP)", ("1.25,0.1", "99.99,0.1"), {}),
        ("bp_rp_0,GaiaDR3_BPmag,GaiaDR3_RPmag", ("0.3,15.5,14.25", "0.3,15.5,"), {}),
        ("phot_rp_mean_mag,phot_bp_mean_mag", ("14.25,15.5", "99.99,15.5"), {}),
        ("bp_rp,tint", ("0.3,1.25", "0.3,"), {"colour": "tint"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*taken as missing")
def test_the_colour_is_read_under_its_usual_names(tmp_path, headings, cells, columns):
    (path := tmp_path / "stars.csv").write_text(f"ra,dec,{headings}\n1,2,{cells[0]}\n3,4,{cells[1]}\n")
    (targets,) = read_targets(StarList(path, columns=columns), None, 15, 2016.0, 10, truth=True)
    np.testing.assert_array_equal(targets.colour, [1.25, np.nan])


def test_a_colour_of_unknown_bands_is_not_taken():
    with pytest.warns(InputWarning, match="--column colour=color"):
        (targets,) = read_targets({"ra": [1], "dec": [2], "color": [0.6]}, None, 15, 2016.0, 10, truth=True)
    assert np.isnan(targets.colour).all()


def test_an_unknown_parallax_or_velocity_is_not_zero():
    stars = {"ra": [1, 2], "dec": [2, 3], "parallax": [0, np.nan], "RV (m/s)": [np.nan, 4000]}
    (targets,) = read_targets(stars, None, 15, 2016.0, 10, velocity=True)
    np.testing.assert_array_equal(targets.parallax, [0, np.nan])
    np.testing.assert_array_equal(targets.velocity, [np.nan, 4])


def test_pieces_do_not_depend_on_how_a_list_is_split(tmp_path):
    stars = pd.DataFrame({"ra": np.arange(11.0) + 30, "dec": 5.0, "name": [f"s{i**3}" for i in range(11)]})
    for k, part in enumerate((stars[:1], stars[1:3], stars[3:10], stars[10:])):
        part.to_csv(tmp_path / f"{k}.csv", index=False)
    pieces = list(read_targets(tmp_path, None, 15, 2016.0, 4))
    assert [len(piece.mag) for piece in pieces] == [4, 4, 3]
    assert [name for piece in pieces for name in piece.labels["name"]] == stars["name"].tolist()
