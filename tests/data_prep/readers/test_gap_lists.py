import numpy as np
import pandas as pd
import pytest

from gaiastate.data_prep.readers.gap_lists import read_gap_list
from gaiastate.data_prep.tables.reader import FileBytes
from gaiastate.errors import InputError
from gaiastate.spacecraft.esa_gaps import SAMPLES, esa_gaps


@pytest.mark.parametrize("release", ["dr2", "dr3"])
@pytest.mark.parametrize("sample", SAMPLES)
def test_esas_files_equal_the_bundled_lists(real_data, release, sample):
    columns = ["start_rev", "end_rev", "start", "end", "fov", "ccd_row"]
    found, bundled = (
        read_gap_list(real_data / "esa_gaps" / f"{release}_{sample}.csv"),
        esa_gaps(release, sample),
    )
    assert list(found) == list(bundled)
    pd.testing.assert_frame_equal(
        *(t[columns].sort_values(columns, ignore_index=True) for t in (found, bundled))
    )


def test_a_resaved_list_and_one_in_days():
    text = "Gaps\r\nSTART [rev];END [rev];Comment\r\n2000,5;2001,25;late\r\n;;\r\n1717,6256;1800;early\r\n"
    gaps = read_gap_list(FileBytes("gaps.csv", text.encode("utf-16")))
    assert gaps[["start_rev", "end_rev", "description"]].values.tolist() == [
        [1717.6256, 1800, "early"],
        [2000.5, 2001.25, "late"],
    ]
    assert gaps["start"][0] == pytest.approx(1826.25, abs=1e-4)
    in_days = read_gap_list({"start (d)": gaps["start"], "end (d)": gaps["end"]})
    np.testing.assert_allclose(in_days["end_rev"], gaps["end_rev"], atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,end\n1200,1100", "before the start"),
        ("start,end\n1200,", "is missing"),
        ("start,end\n2457000,2457001", "outside the mission"),
        ("start [MJD],end [MJD]\n57000,57001", "is in mjd"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=f"^gaps.csv: .*{cause}"):
        read_gap_list(FileBytes("gaps.csv", text.encode()))
