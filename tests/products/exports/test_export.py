from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interp1d
from scipy.special import ndtr

from gaiastate import InputError, export, predict
from gaiastate.products.transits.chances import as_flags
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import MEASURED
from gaiastate.spacecraft.transits import find_transits
from gaiastate.state.stored import open_state
from tests.products.conftest import LEVELS

ON_CCD = 7 * 347.6 / 2486.8
DRAWS = ON_CCD * ndtr(2 - 5 / 6 + LEVELS)  # of the toy fit's bin 5


def test_ecsv_holds_quantiles_of_the_constrained_bins(toy_run, tmp_path):
    export(toy_run, tmp_path / "e.ecsv", "ecsv", start=1990, end=2120.5)
    table = Table.read(tmp_path / "e.ecsv")
    assert set(table["mag_bin"]) == set(range(12))
    rows = table[table["mag_bin"] == 5]
    assert_array_equal(rows["t_gaia"], np.arange(1990.5, 2121))
    found = [rows[0][f"efficiency{name}"] for name in ("", "_low", "_median", "_high")]
    assert_allclose(found, [DRAWS.mean(), *np.quantile(DRAWS, [0.05, 0.5, 0.95])], atol=0.03)
    assert_allclose(rows["p_gap"], 0.5 * (abs(rows["t_gaia"] - 2020) < 20))
    assert_allclose(rows["rows_on"], 1 - (rows["t_gaia"] > 2100) / 7, atol=1e-4)
    assert (table["t_gaia"].unit, rows["g_high"][0]) == ("d", 18)
    assert (table.meta["format_version"], table.meta["fit_magnitudes"]) == (1, "5 < G <= 20.3")


def test_netcdf_holds_the_joint_draws(toy_run, tmp_path):
    export(toy_run, tmp_path / "e.nc", "netcdf")
    with xr.open_dataset(tmp_path / "e.nc") as data:
        assert_allclose(data["efficiency"].sel(mag_bin=5, t_gaia=1950.5), DRAWS, atol=0.02)
        assert_array_equal(data["observing"].sel(t_gaia=2010.5), [1, 0] * 20)
        assert_array_equal(data["row_on"].sel(t_gaia=2110.5, draw=0), [1, 1, 0, 1, 1, 1, 1])
        assert (data.attrs["format_version"], data["t_gaia"].attrs["units"]) == (1, "d")


def test_the_papers_layout_read_as_scanninglaw_reads_it(toy_run, tmp_path, sky):
    export(toy_run, tmp_path / "e.h5", "scanninglaw")
    with h5py.File(tmp_path / "e.h5") as file:
        t, gaps, fractions = (file[name][:] for name in ("times", "gaps", "fractions"))
        assert file.attrs["format_version"] == 1
    assert fractions.shape == (19, len(t))
    assert np.isnan(fractions[12:]).all()
    assert np.nanmin(fractions[5, gaps == 0]) > 0.5
    read = interp1d(t, fractions[5] * gaps, kind="nearest", fill_value="extrapolate")
    edge = 1850.25 + 30 / 86400
    assert read(edge - 1e-5) > 0 == read(edge + 1e-5)
    table = predict(*sky, mag=17.5, run=toy_run)
    table = table[table["p_observing"] != 0.5]
    theirs = read(table["t_gaia"].value + 30 / 86400)
    assert_array_equal(np.isnan(theirs), table["basis"] == "forecast")
    assert np.nanmean(theirs) == pytest.approx(table["p_detect"][table["basis"] == "fit"].mean(), abs=0.01)


def test_the_exported_efficiency_averages_the_crowding_of_real_transits(toy_run, sky):
    state = open_state(toy_run)
    crowding = np.linspace(1, 0.4, 7)[:, None] + np.zeros(19)
    state = replace(state, profile=state.profile._replace(crowding=crowding))
    flags = as_flags(find_transits(Stars(*sky), state.start, state.end), np.full(300, 15.0), MEASURED)
    exported = state.mean_survival((flags.t - state.start).astype(int))[:, 1].mean()
    assert exported == pytest.approx(state.profile.survival(flags).mean(), abs=0.02)
    assert exported < 0.95 * ON_CCD


def test_the_pickle_has_gaiaunlimiteds_columns(tmp_path):
    for name in ("law.pkl", "law.csv"):
        export(None, tmp_path / name, "pointing", start=2000, end=2000.1)
    pickled, text = pd.read_pickle(tmp_path / "law.pkl"), pd.read_csv(tmp_path / "law.csv")
    assert list(pickled) == ["tcb_at_gaia", "ra_fov1", "dec_fov1", "ra_fov2", "dec_fov2"]
    assert_allclose(pickled["dec_fov2"], text["dec_FOV_2(deg)"])
    assert len(list(tmp_path.iterdir())) == 2


def test_bad_requests_write_nothing(toy_run, tmp_path):
    for path, format, options, message in (
        (tmp_path / "e", "xml", {}, "unknown format"),
        (tmp_path / "e", "ecsv", {"start": 3000}, "covers only"),
        (tmp_path / "e.pkl", "pointing", {"step_seconds": 0}, "e.pkl"),
        (toy_run / "posterior.nc", "netcdf", {}, "run's own files"),
    ):
        with pytest.raises(InputError, match=message):
            export(toy_run, path, format, **options)
    assert not list(tmp_path.iterdir())
