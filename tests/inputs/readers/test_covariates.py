"""Covariates, as a table of their own and as further columns of a star list."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import MaskedColumn, Table

from gaiastate import InputError, StarList
from gaiastate.inputs.readers.covariates import read_covariates
from gaiastate.inputs.tables.reader import FileBytes
from gaiastate.products.positions import read_targets
from tests.star_lists import noted

IDS = [6917528997577384321, 2**53 + 1, 7]
STARS = {"ra": [1.0, 2, 3], "dec": [4.0, 5, 6], "BP_RP": [0.5, 1.5, 2.5], "blended": [True, False, True]}


@pytest.mark.parametrize("ending", ["csv", "ecsv", "fits", "vot", "parquet", "pandas", "memory"])
def test_a_table_of_covariates_in_every_format(ending, tmp_path):
    colour = MaskedColumn([0.5, 0, -2], mask=[False, True, False])
    table = Table({"bp_rp": colour, "SOURCE_ID": IDS, "blended": [True, False, True]})
    source = tmp_path / f"covariates.{ending}"
    if ending == "memory":
        source = table.to_pandas().set_index("SOURCE_ID")
    elif ending == "pandas":
        table.to_pandas().to_csv(source)
    else:
        table.write(source, format="votable" if ending == "vot" else None)
    expected = {"bp_rp": [0.5, np.nan, -2], "blended": [1.0, 0, 1]}
    pd.testing.assert_frame_equal(
        read_covariates(source), pd.DataFrame(expected, pd.Index(IDS, name="source_id"))
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("source_id,x,kind\n1,2,RRab\n", "row 1: kind 'RRab' is not a number. Every column but"),
        ("source_id,x\n1,2\n1,3\n", "source_id 1 is in several rows"),
        ("source_id,x\n1,2\n,3\n", "row 2: source_id is missing"),
        ("source_id,x\n1,inf\n", "is infinite"),
        ("source_id,x,X\n1,2,3\n", "2 columns named X"),
        ("source_id\n1\n", "has no covariate"),
        ("source_id,x\n", "lists no stars"),
        ("x,y\n1,2\n", "no source_id column"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=f"^c.csv: .*{cause}"):
        read_covariates(FileBytes("c.csv", text.encode()))


def covariates(stars, dec=None):
    parts = read_targets(stars, dec, None, 2016.0, 2, covariates=["blended", "bp_rp"])
    return [part.covariates.tolist() for part in parts]


def test_a_star_list_carries_them_batch_by_batch(tmp_path):
    pd.DataFrame(STARS).to_csv(tmp_path / "stars.csv")
    for stars in (STARS, Table(STARS), pd.DataFrame(STARS), tmp_path / "stars.csv"):
        assert covariates(stars) == [[[1, 0.5], [0, 1.5]], [[1, 2.5]]]


def test_a_missing_column_or_value_is_named():
    holed = STARS | {"BP_RP": [0.5, None, 2.5]}
    with pytest.raises(InputError, match="row 2: covariate bp_rp is missing"):
        covariates(holed)
    assert noted(covariates, StarList(holed, skip_bad=True))[0] == [[[1, 0.5], [1, 2.5]]]
    with pytest.raises(InputError, match="has no column blended, which is a covariate"):
        covariates({"ra": [1], "dec": [2]})
    with pytest.raises(InputError, match="a table or a file with ra, dec, blended, bp_rp"):
        covariates(1, 2)
