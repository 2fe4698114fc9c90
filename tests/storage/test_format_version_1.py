"""tests/data/run_v1 is a simulated run in format version 1. Never regenerate it: it must always open."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import gaiastate
from gaiastate.fits.run_flags import read_flags
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "data" / "run_v1", tmp_path / "run")


@pytest.mark.parametrize("model", ["paper", "full"])
def test_its_fits_describe_its_flags(run, model):
    flags = read_flags(RunFolder(run))
    p = open_state(run, model).probability(flags)
    assert p.mean() == pytest.approx(flags.detected.mean(), abs=0.02)
    assert p[flags.detected].mean() > p[~flags.detected].mean() + 0.1


def test_its_stages_are_reused(run):
    before = RunFolder(run).stages()
    assert gaiastate.fit(run, draws=50) == before["fit-full-posterior"]["result"]
    assert gaiastate.fit_attitude(run) == before["attitude-guided-posterior"]["result"]
    tables = gaiastate.compare(run, models=["baseline", "full"], held_out=["stars"], folds=2)
    assert tables["stars"]["log_loss"].to_dict() == pytest.approx(before["comparison"]["result"]["stars"])
    assert RunFolder(run).stages() == before


def test_it_reports_predicts_and_exports(run, tmp_path):
    assert "data:image/png" in gaiastate.report(run).read_text(encoding="utf-8")
    flags, stars = pd.read_parquet(run / "flags.parquet"), pd.read_parquet(run / "sources.parquet")
    transits = gaiastate.predict(stars[["source_id", "ra", "dec"]], mag=19.5, run=run)
    assert (transits["basis"] == "fit").sum() == pytest.approx(len(flags), rel=0.05)
    gaiastate.export(run, tmp_path / "draws.nc", format="netcdf")
    with xr.open_dataset(tmp_path / "draws.nc") as exported:
        assert exported.attrs["format_version"] >= 1


def test_no_prediction_or_export_replaces_its_files(run):
    before = {path.name: path.read_bytes() for path in run.iterdir()}
    with pytest.raises(gaiastate.InputError, match=r"flags\.parquet: is one of a run's own files"):
        gaiastate.write_table(gaiastate.predict(10, 20), run / "flags.parquet")
    with pytest.raises(gaiastate.InputError, match=r"posterior\.nc: is one of a run's own files"):
        gaiastate.export(None, run / "posterior.nc", "netcdf")
    assert {path.name: path.read_bytes() for path in run.iterdir()} == before
    assert gaiastate.write_table(gaiastate.predict(10, 20), run / "mine.parquet") > 0
