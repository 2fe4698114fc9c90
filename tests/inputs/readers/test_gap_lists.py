from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gaiastate.errors import InputError, InputWarning
from gaiastate.inputs.readers.gap_lists import read_gap_list
from gaiastate.inputs.tables.reader import FileBytes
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
        ("start_time,end_time\n2000,2001", "could be in rev or d"),
        ("start_time,end_time,fov\n1200,1201,1", "count from 0 or from 1"),
        ("start_time,end_time,gate\n1200,1201,4", "every row names a strip"),
        ("start,end\n1200,", "is missing"),
        ("start,end\n2457000,2457001", "outside the mission"),
        ("start [MJD],end [MJD]\n57000,57001", "is in mjd"),
    ],
)
@pytest.mark.filterwarnings("ignore::gaiastate.errors.InputWarning")
def test_refusals(text, cause):
    with pytest.raises(InputError, match=f"^gaps.csv: .*{cause}"):
        read_gap_list(FileBytes("gaps.csv", text.encode()))


REVOLUTIONS = np.array([[1717.6256, 1718.6256], [8000.0, 8004.0], [8500.0, 8501.0]])
DAYS = (REVOLUTIONS - 1717.6256) / 4 + 1826.25  # ESA's formula, good to 2 s


@pytest.mark.parametrize(
    ("edges", "unit", "fov"),
    [
        (REVOLUTIONS, "", [None, 0, 1]),
        ((REVOLUTIONS * 2.16e13).astype(np.int64), "", [None, 1, 2]),
        ((DAYS * 86400e9).astype(np.int64), " [ns]", ["both", "PRECEDING", "FoV2"]),
        (DAYS + 2455197.5, "", [-1, 0, 1]),
        (DAYS, " [d]", [-1, 0, 1]),
    ],
)
def test_the_gaia_gap_table_on_any_clock(edges, unit, fov):
    table = pd.DataFrame(edges, columns=[f"start_time{unit}", f"end_time{unit}"]).assign(
        fov=fov, ccd_row=[None, 3, None], strip=None, window_class=None, gate=None, reason="Safe mode"
    )
    table = pd.concat([table, table[:1].assign(strip="AF5")]).assign(processing_module="AGIS")
    with pytest.warns(InputWarning) as given:
        gaps = read_gap_list(FileBytes("gaia_gap.csv", table.to_csv(index=False).encode()))
    assert "1 periods are skipped" in str(given[-1].message)
    np.testing.assert_allclose(gaps[["start_rev", "end_rev"]], REVOLUTIONS, atol=1e-4, rtol=0)
    assert (list(gaps["fov"]), list(gaps["ccd_row"])) == ([-1, 0, 1], [0, 3, 0])
    assert set(gaps["description"]) == {"Safe mode"}


@pytest.mark.parametrize(
    "headings", ["tbeg,tend", "T_BEG,T_END", "rev_start,rev_stop", "obmt_begin,obmt_end"]
)
def test_the_layout_of_the_papers_authors_and_its_like(headings, tmp_path):
    text = (Path(__file__).parents[2] / "data" / "star_lists" / "gaps_tbeg.csv").read_text()
    (tmp_path / "gaps.csv").write_text(text.replace("tbeg,tend", headings))
    gaps = read_gap_list(tmp_path / "gaps.csv")
    assert gaps[["start_rev", "end_rev"]].to_numpy().tolist() == [[1500, 1502.5], [3000.25, 3001]]
