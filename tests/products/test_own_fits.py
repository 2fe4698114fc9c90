"""A user's stored fit, with covariates, in predictions and exports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import gaiastate
from gaiastate.models.covariates import Covariates
from gaiastate.products.provenance import spread_flags
from gaiastate.state.effects import Effects
from gaiastate.state.file import state_tree
from gaiastate.storage.run_folder import RunFolder
from tests.commands import command as command
from tests.products.conftest import END, N_DRAWS, START, toy_state

CHANGES = "covariates réd\x1b[31m"
STARS = {"ra": [10.0] * 3, "dec": [20.0] * 3, "G": [15.0] * 3, "RED": [0, 1, 2]}


@pytest.fixture(scope="module")
def run(make_run):
    """Beside the toy fit, one in which the red half of the stars keep 80% of their detections."""
    flags = spread_flags(START, END, 200)._replace(star=np.arange(200) % 2)
    covariates = Covariates.of(flags, ["red"], np.arange(2), {"red": np.arange(2.0)})
    effects = Effects.of(covariates, np.full((N_DRAWS, 1), np.log(0.8)), covariates.look_up(flags))
    attrs = {"model": "mine", "base_model": "full", "changes": CHANGES, "method": "posterior"}
    attrs |= {"release": "dr3", "converged": 1, "problems": ""}

    def write(scratch):
        tree = state_tree(replace(toy_state(), effects=effects))
        tree.attrs |= attrs
        tree.to_netcdf(scratch / "posterior-mine.nc", engine="h5netcdf")
        return attrs | {"file": "posterior-mine.nc"}

    folder = RunFolder(make_run())
    folder.stage("own-mine", write, {})
    return folder.path


def test_each_star_gets_the_factor_of_its_own_covariate(run):
    plain, mine = (gaiastate.Predictor(run=run, model=name) for name in (None, "mine"))
    counts = mine.counts(STARS)
    np.testing.assert_allclose(counts["n_mean"] / plain.counts(STARS)["n_mean"], [1, 0.8, 0.64], rtol=1e-3)
    assert list(counts["extrapolated"]) == [False, False, True]
    own, other = (predictor.transits(STARS) for predictor in (mine, plain))
    np.testing.assert_allclose(own["p_detect"], other["p_detect"] * 0.8 ** (own["source_id"] - 1), rtol=1e-4)
    assert (own.meta["fit_model"], own.meta["fit_changes"]) == ("mine", CHANGES)
    assert own.colnames[:-1] == other.colnames and "fit_changes" not in other.meta


@pytest.mark.parametrize(("last", "marked"), [(4000.0, False), (1900.0, True)])
def test_a_covariate_of_the_transit_needs_no_column_and_can_be_extrapolated(make_run, last, marked):
    flags = spread_flags(START, END, 2)._replace(t=np.array([1600.0, last]))
    covariates = Covariates.of(flags, ["t_gaia"], np.arange(1), {})
    tree = state_tree(replace(toy_state(), effects=Effects.of(covariates, np.zeros((N_DRAWS, 1)), flags)))
    tree.attrs |= {"model": "mine", "method": "posterior", "release": "dr3", "converged": 1, "problems": ""}

    def write(scratch):
        tree.to_netcdf(scratch / "posterior-mine.nc", engine="h5netcdf")
        return {"model": "mine", "method": "posterior", "file": "posterior-mine.nc"}

    folder = RunFolder(make_run())
    folder.stage("own-mine", write, {})
    counts = gaiastate.Predictor(run=folder.path, model="mine").counts(10.0, 20.0, mag=15)
    assert list(counts["extrapolated"]) == [marked]


def test_a_list_without_the_covariate_is_refused(run):
    with pytest.raises(gaiastate.InputError, match="red"):
        gaiastate.predict({"ra": [10.0], "dec": [20.0]}, mag=15, run=run, model="mine")


def test_maps_and_exports_average_over_the_fitted_stars_and_say_so(run, tmp_path):
    def products(model):
        gaiastate.export(run, tmp_path / "e.ecsv", "ecsv", model=model, end=START + 3)
        return gaiastate.sky_map(15, 1, run=run, model=model), Table.read(tmp_path / "e.ecsv")

    with pytest.warns(gaiastate.InputWarning, match="red: averaged over the stars"):
        mine = products("mine")
    for own, plain, column in zip(mine, products(None), ("n_mean", "efficiency"), strict=True):
        np.testing.assert_allclose(own[column], 0.9 * plain[column], rtol=1e-3, atol=1e-4)
        assert own.meta["fit_changes"] == CHANGES and "averaged" in own.meta["covariates"]


def test_the_command_says_what_was_changed(run, command):
    pd.DataFrame(STARS).to_csv("stars.csv", index=False)
    status, out, _ = command("predict", "-i", "stars.csv", "--run", run, "--model", "mine", "-o", "t.fits")
    assert status == 0 and "the full model, with these changes: covariates réd [31m" in out
    assert "a covariate beyond those fitted" in out and Table.read("t.fits").meta["fit_model"] == "mine"
    for kind in ("netcdf", "scanninglaw"):
        assert (
            command("export", run, "--model", "mine", "--format", kind, "--end", START + 3, "-o", "x")[0] == 0
        )
