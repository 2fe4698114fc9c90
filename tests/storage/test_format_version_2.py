"""tests/data/run_v2 and files_v2 were written by commit ef20645. Never regenerate them.

The run is simulated, and is in parts. The calibration is a short fit to real rows (ESA/Gaia/DPAC).
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table

import gaiastate
from gaiastate.storage.run_folder import RunFolder

DATA = Path(__file__).parents[1] / "data"
FILES = DATA / "files_v2"

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(DATA / "run_v2", tmp_path / "run")


def test_its_stages_are_reused(run):
    before = RunFolder(run).stages()
    assert RunFolder(run).summary()["format_version"] == 2
    assert gaiastate.fit(run, draws=50) == before["fit-full-posterior"]["result"]
    assert gaiastate.fit(run, method="ml") == before["fit-paper-ml"]["result"]
    tables = gaiastate.compare(run, models=["baseline", "full"], held_out=["stars"], folds=2)
    assert tables["stars"]["log_loss"].to_dict() == pytest.approx(before["comparison"]["result"]["stars"])
    assert "data:image/png" in gaiastate.report(run).read_text(encoding="utf-8")
    assert RunFolder(run).stages() == before


def test_its_flags_can_be_fitted_again(run):
    before = RunFolder(run).stages()["fit-paper-ml"]["result"]
    (run / "ml-paper.nc").unlink()
    assert gaiastate.fit(run, method="ml", overwrite=True)["gap_days"] == pytest.approx(before["gap_days"])


def test_its_fit_predicts_what_it_predicted(run):
    then = Table.read(FILES / "transits_of_run.ecsv")
    stars = pd.read_parquet(run / "sources.parquet")[["source_id", "ra", "dec"]][:10]
    now = gaiastate.predict(stars, mag=19.5, run=run)
    now = now[now["basis"] == "fit"]
    assert len(now) == len(then) > 20
    for name in ("t_gaia", "p_detect", "p_detect_low", "p_detect_high"):
        np.testing.assert_allclose(now[name], then[name], atol=1e-4, rtol=0)


def test_its_fit_exports_what_it_exported(run, tmp_path):
    gaiastate.export(run, tmp_path / "draws.nc", "netcdf", start=1670, end=1670.1)
    with xr.open_dataset(tmp_path / "draws.nc") as now, xr.open_dataset(FILES / "draws.nc") as then:
        xr.testing.assert_allclose(now[list(then)], then, atol=1e-4)


@pytest.mark.filterwarnings("ignore::gaiastate.InputWarning")
def test_its_calibration_gives_the_rows_that_it_gave():
    """Within what a new built-in fit may change."""
    then = Table.read(FILES / "catalogue.ecsv")
    stars = {"ra": [10.0, 290.22, 120.0], "dec": [20.0, 37.77, -40.0], "phot_g_mean_mag": then["mag"]}
    now = gaiastate.Predictor(calibration=FILES / "calibration.nc").catalogue(stars)
    assert now.colnames[: len(then.colnames)] == then.colnames
    for name in ("matched_transits", "visibility_periods_used", "parallax_error", "p_published"):
        np.testing.assert_allclose(now[name], then[name], rtol=0.03)


def test_its_pointing_file_is_read(run):
    ra, dec = pd.read_parquet(FILES / "pointing.parquet").loc[14, ["ra_FOV_1(deg)", "dec_FOV_1(deg)"]]
    (found,) = gaiastate.predict(ra, dec, pointing=FILES / "pointing.parquet")["t_gaia"]
    expected = gaiastate.predict(ra, dec, pointing="commanded")["t_gaia"]
    assert np.abs(expected - found).min() < 0.1 / 86400
