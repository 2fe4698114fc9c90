"""Crowding as a user meets it: clusters with no input, and files of neighbours."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from gaiastate import InputError, InputWarning, Predictor, sky_map

G = "phot_g_mean_mag"
OMEGA_CEN, TUC_47 = (201.697, -47.4796), (6.0236, -72.0813)


@pytest.fixture(scope="module")
def predictor():
    return Predictor()


@pytest.fixture(scope="module")
def rows():
    """A box 6′ wide around (45, 0), with a bright star at its centre."""
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(-0.05, 0.05, (2, 300))
    mag = 21 - rng.exponential(1.5, 300) + rng.normal(0, 0.3, 300)
    return pd.DataFrame({"ra": 45 + np.append(0, ra), "dec": np.append(0, dec), G: np.append(11, mag)})


@pytest.mark.parametrize("centre", [OMEGA_CEN, TUC_47])
def test_a_core_is_flagged_in_every_table_and_loses_its_faint_stars(predictor, centre):
    ra, dec, mag = centre[0], centre[1] + np.array([0, 0, 1.5]), [20, 13, 20]
    for table in ("transits", "counts", "distribution", "catalogue"):
        (found,) = predictor.chunks(ra, dec, mag=mag, table=table)
        assert_array_equal(found["extrapolated"], found["source_id"] < 3)
    assert found["p_published"][0] < 0.1 < 0.9 < found["p_published"][2]
    assert found["p_parallax"][0] <= found["p_published"][0]


def test_a_bright_neighbour_hides_a_faint_star_but_not_itself(predictor, rows):
    found = predictor.catalogue(
        45, np.array([0, 0, 1, 8, 3600]) / 3600, mag=[11, 19, 19, 19, 19], neighbours=rows
    )
    assert_allclose(found["p_published"], [1, 0, 0, 1, 1], atol=0.02)
    assert found.colnames[-1] == "has_neighbours"
    assert found["has_neighbours"].tolist() == [True, True, True, True, False]
    assert found["p_published"][-1] == pytest.approx(predictor.catalogue(45, 1, mag=19)["p_published"][0])
    assert "301 sources" in found.meta["neighbours"]


def test_a_moving_star_is_recognised_at_the_neighbours_epoch(predictor, rows):
    star = {
        "ra": [45.0],
        "dec": [-0.48 / 3600],
        G: [11.5],
        "pmra": [0.0],
        "pmdec": [30.0],
        "ref_epoch": [2000],
    }
    moving, still = (
        predictor.catalogue(s, neighbours=rows)["p_published"][0] for s in (star, star | {"pmdec": [0.0]})
    )
    assert still < 0.7 < 0.99 < moving


def test_any_file_of_the_same_rows_gives_the_same_answer(predictor, rows, tmp_path):
    stars = rows[:20].assign(dec=rows["dec"] + 0.6 / 3600, **{G: 20.0})
    clean = predictor.catalogue(stars, neighbours=rows)["p_published"]
    assert np.ptp(clean) > 0.5
    untidy = pd.concat([rows[::-1], rows[:50], rows[:5].assign(ra=45.01, **{G: np.nan})]).assign(bp_rp="red")
    untidy.set_axis(["RA_ICRS", "DE_ICRS", "Gmag", "bp_rp"], axis=1).to_csv(
        tmp_path / "a.csv.gz", index=False, sep=";"
    )
    Table.from_pandas(untidy).write(tmp_path / "a.fits")
    for name in ("a.csv.gz", "a.fits"):
        (found,) = predictor.chunks(stars, table="catalogue", neighbours=tmp_path / name)
        assert_allclose(found["p_published"], clean, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ra,dec,Vmag\n1,2,12\n", "need Gaia's G, in a column"),
        ("source_id,Gmag\n5853498713190525696,12\n", r"no ra column \(.*\); for neighbours, use"),
        (f"ra,dec,{G}\n1,2,\n", "no row has one"),
        (f"ra,dec,{G}\n1,2,40\n", "not a G magnitude"),
        (f"ra,dec,{G}\n1,100,15\n", "outside -90 to 90"),
        (f"ra,dec,{G}\n", "no stars|no rows"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_bad_neighbours_get_one_message(predictor, tmp_path, text, cause):
    (tmp_path / "near.csv").write_text(text)
    with pytest.raises(InputError, match=rf"near\.csv.*({cause})"):
        predictor.catalogue(1, 2, mag=15, neighbours=tmp_path / "near.csv")


def test_one_row_is_enough_for_a_close_pair(predictor, rows):
    (found,) = predictor.catalogue(45, 1 / 3600, mag=19, neighbours=rows[:1])
    assert found["p_published"] < 0.01 and not found["has_neighbours"]


def test_a_cut_in_magnitude_is_noticed(predictor, rows):
    with pytest.warns(InputWarning, match="cut at G = 20.0"):
        predictor.catalogue(45, 0.01, mag=19, neighbours=rows[rows[G] < 20])


def test_a_map_takes_neighbours_only_with_the_catalogue(rows):
    plain = sky_map(19, 1, catalogue=True)
    near = rows.assign(ra=rows["ra"] - 45 + plain["ra"][4] + 1 / 3600, dec=rows["dec"] + plain["dec"][4])
    found = sky_map(19, 1, catalogue=True, neighbours=near)
    assert_array_equal(found["has_neighbours"], np.arange(12) == 4)
    assert_allclose(found["p_published"], plain["p_published"] * ~found["has_neighbours"], atol=0.01)
    with pytest.raises(InputError, match="neighbours serve catalogue rows"):
        sky_map(19, 1, neighbours=near)
