import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given, settings
from hypothesis import strategies as st

from gaiastate.errors import InputError
from gaiastate.spacecraft import clocks, transit_id
from gaiastate.spacecraft.esa_gaps import SAMPLES, esa_gaps
from gaiastate.spacecraft.releases import get_release

seeded = settings(derandomize=True, deadline=None, database=None)


def test_utc_agrees_with_astropy_across_leap_seconds():
    t = np.concatenate(
        [np.linspace(1600, 5500, 500), *(day + np.array([30, 120]) / 86400 for day in (2007, 2557))]
    )
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        expected = Time(clocks.JD_ZERO, t, format="jd", scale="tcb").utc.datetime64
    assert np.abs(clocks.t_to_utc(t) - expected).max() < np.timedelta64(700, "us")
    assert np.abs(clocks.utc_to_t(expected) - t).max() * 86400 < 1e-4
    assert np.isnat(clocks.t_to_utc(np.nan))


@seeded
@given(st.floats(1600, 5500))
def test_clocks_invert(t):
    assert clocks.rev_to_t(clocks.t_to_rev(t)) == pytest.approx(t, abs=1e-10)
    assert clocks.year_to_t(clocks.t_to_year(t)) == pytest.approx(t, abs=1e-9)
    assert clocks.utc_to_t(clocks.t_to_utc(t + 0.3)) == pytest.approx(t + 0.3, abs=1e-8)


@seeded
@given(st.floats(1600, 5500), st.integers(0, 1), st.integers(1, 7), st.integers(0, 4095))
def test_transit_ids_invert(t, fov, row, pixel):
    found = transit_id.decode(transit_id.encode(t, fov, row, pixel))
    assert found[1:] == (fov, row, pixel)
    assert abs(found.t_gaia - t) * 86400 < 1.03e-4


def test_ids_that_cannot_be_exact_are_refused():
    with pytest.raises(InputError, match="64-bit integer"):
        transit_id.decode([1.7e16])
    with pytest.raises(InputError, match="pixel"):
        transit_id.encode(2000.0, 0, 1, -3)


def test_releases_end_on_their_published_dates():
    dates = [get_release("DR2").start, get_release("dr2").end, get_release("dr3").end]
    expected = np.array(["2014-07-25T10:31", "2016-05-23T11:36", "2017-05-28T08:46"], "datetime64[ms]")
    assert np.abs(clocks.t_to_utc(dates) - expected).max() < np.timedelta64(2, "m")
    with pytest.raises(InputError, match="dr2, dr3, dr4, mission"):
        get_release("dr1")


@pytest.mark.parametrize("release", ["dr2", "dr3"])
@pytest.mark.parametrize("sample", SAMPLES)
def test_gap_lists_are_esas(real_data, release, sample):
    theirs, ours = pd.read_csv(real_data / "esa_gaps" / f"{release}_{sample}.csv"), esa_gaps(release, sample)
    assert np.allclose(ours[["start_rev", "end_rev"]], sorted(theirs.iloc[:, :2].to_numpy().tolist()))
    assert set(ours["description"]) == set(theirs.iloc[:, 3].str.strip())


def test_gap_rows_say_what_they_apply_to():
    assert (esa_gaps("dr3")["fov"] == 0).sum() == 1
    assert set(esa_gaps("dr3", "spectroscopy")["ccd_row"]) == {4, 5, 6, 7}
    with pytest.raises(InputError, match="no ESA gap list for dr4"):
        esa_gaps("dr4")


def test_the_search_and_a_runs_pointing_import_nothing_heavy():
    code = (
        "import sys, gaiastate.spacecraft.transits, gaiastate.spacecraft.esa_gaps;"
        "import gaiastate.storage.attitude;"
        "print(sorted({'astropy', 'pandas', 'pymc', 'xarray'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
