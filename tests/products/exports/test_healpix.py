"""Sky maps as healpy reads them."""

import healpy
import numpy as np
import pytest
from astropy.table import Table

import gaiastate
from tests.commands import command as command


@pytest.mark.parametrize(
    ("words", "column", "system"),
    [
        ("", "n_mean", "C"),
        ("--catalogue --frame galactic", "p_published", "G"),
        ("--catalogue --frame ecliptic --map-column parallax_error", "parallax_error", "E"),
    ],
)
def test_healpys_default_call_gives_each_pixel_its_own_value(command, words, column, system):
    assert command(*f"predict --sky-map m.png --mag 20.8 --nside 4 -o m.fits {words}".split())[0] == 0
    centres = healpy.pix2ang(4, np.arange(192), lonlat=True)  # in ring order, healpy's default
    ra, dec = healpy.Rotator(coord=[system, "C"])(*centres, lonlat=True)
    table = Table.read("m.fits")[healpy.ring2nest(4, np.arange(192))]
    assert (
        np.degrees(healpy.rotator.angdist([ra, dec], [table["ra"], table["dec"]], lonlat=True)).max() < 1e-3
    )
    predictor, stars = gaiastate.Predictor(), {"ra": table["ra"], "dec": table["dec"]}
    if column == "n_mean":
        transits = predictor.transits(stars, mag=20.8)
        expected = np.bincount(transits["source_id"] - 1, transits["p_detect"])
    else:
        expected = predictor.catalogue(stars, mag=20.8)[column]
    np.testing.assert_allclose(healpy.read_map("m.fits"), expected, rtol=1e-5)
    assert dict(healpy.read_map("m.fits", h=True)[1])["COORDSYS"] == system
    assert table.meta["nside"] == 4 and table.meta["ordering"] == "nested"


def test_part_of_a_map_keeps_its_pixels(tmp_path):
    table = gaiastate.sky_map(17, nside=2)
    gaiastate.write_table(table[::-3], tmp_path / "part.fits.gz")
    found = healpy.read_map(tmp_path / "part.fits.gz", nest=True)
    np.testing.assert_array_equal(found[::-3], table["n_mean"][::-3])
    assert (found == healpy.UNSEEN).sum() == 32
