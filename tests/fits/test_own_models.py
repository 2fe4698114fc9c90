"""A user's model is stored by name, is never mistaken for another, and is scored beside the built-in ones."""

import shutil

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import gaiastate
from gaiastate import InputError
from gaiastate.diagnostics.compare import WITH_OWN
from gaiastate.fits.own_models import record_of, stored_model
from gaiastate.state.stored import find_fit, open_state, own_fits
from gaiastate.storage.run_folder import RunFolder
from tests.fits.test_covariates import FLAGS, RED, STARS
from tests.synthetic import write_run

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")
FOLDS = {"held_out": "stars", "folds": 2}


def own(run, log_r=-5.0, stars=STARS):
    """With covariates, a prior, a potential and a fixed value."""
    priors = {"r": pm.LogNormal.dist(log_r, 0.01)}
    with gaiastate.build_model(run, "hierarchical", priors=priors, covariates=[stars, "fov"]) as model:
        pm.Potential("pull", -1e4 * (model["level_mean"] - 0.5) ** 2)
    return pm.do(model, {"q": 2.0})


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    run = write_run(FLAGS, tmp_path_factory.mktemp("run"))
    gaiastate.fit(run, model=own(run), name="mine", draws=50)
    return run


@pytest.fixture
def run(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "run")


def test_the_stored_fit_is_of_the_users_model_and_says_what_was_changed(run):
    state = open_state(run, "mine")
    with xr.open_datatree(run / "posterior-mine.nc") as tree:
        means = tree["posterior"].to_dataset().mean()
    assert (float(means["r"]), float(means["level_mean"])) == pytest.approx((np.exp(-5), 0.5), rel=0.02)
    assert (state.attrs["model"], state.attrs["base_model"]) == ("mine", "hierarchical")
    assert sorted(state.attrs["changes"].split("; ")) == [
        "covariates red, fov",
        "potential pull",
        "prior of r = LogNormal(-5, 0.01)",
        "q fixed at 2",
    ]
    assert (run / "gaps-mine.ecsv").exists()


def test_its_predictions_recover_the_loss(run):
    state = open_state(run, "mine")
    p = state.probability(state.with_fitted_covariates(FLAGS))
    for part in (RED, ~RED):
        assert p[part].mean() == pytest.approx(FLAGS.detected[part].mean(), abs=0.02)
    assert state.probability(FLAGS).mean() == pytest.approx(FLAGS.detected.mean(), abs=0.015)
    assert own_fits(run)["mine"]["effects"]["red"]["median"] == pytest.approx(np.log(0.7), abs=0.06)


def test_it_is_never_the_runs_default_nor_the_fit_of_its_base(run):
    with pytest.raises(InputError, match=r"only fits of your own; choose one with --model \(mine\)"):
        find_fit(run)
    with pytest.raises(InputError, match="holds no hierarchical fit"):
        find_fit(run, "hierarchical")
    with pytest.raises(InputError, match="choose from paper, hierarchical, full, mine"):
        find_fit(run, "mien")
    gaiastate.fit(run, method="ml")
    assert find_fit(run)["method"] == "ml"


def test_the_same_model_is_finished_and_a_changed_one_is_not(run):
    before = (run / "summary.json").read_text()
    assert gaiastate.fit(run, model=own(run), name="mine", draws=50) == own_fits(run)["mine"]
    for other in (own(run, -4.9), own(run, stars=STARS.assign(red=~STARS["red"]))):
        with pytest.raises(InputError, match="own-mine stage was made with different model"):
            gaiastate.fit(run, model=other, name="mine", draws=50)
    assert (run / "summary.json").read_text() == before


@pytest.mark.parametrize(
    "name", ["../x", "a/b", "", "a b", "-x", "é", "x\n", "x" * 41, 3, "Full", "paper-ml", "MINE"]
)
def test_a_name_that_is_unfit_for_a_file_or_is_taken_is_refused(run, name):
    before = sorted(run.parent.rglob("*"))
    with pytest.raises(InputError, match="name"):
        gaiastate.fit(run, name=name)
    assert sorted(run.parent.rglob("*")) == before


def test_a_model_of_other_flags_is_refused_and_new_flags_remove_the_fit(run, tmp_path):
    model, other = own(run), write_run(FLAGS._replace(t=FLAGS.t + 1), tmp_path / "other")
    with pytest.raises(InputError, match="built on other flags"):
        gaiastate.fit(other, model=model, name="mine")
    with pytest.raises(InputError, match="needs a name"):
        gaiastate.fit(run, model=model)

    def prepare_again(scratch):
        shutil.copy(other / "flags.parquet", scratch)
        return RunFolder(other).stages()["flags"]["result"]

    RunFolder(run).stage("flags", prepare_again, {"again": True}, overwrite=True)
    assert not own_fits(run)
    with pytest.raises(InputError, match="built on other flags"):
        gaiastate.compare(run, models={"full": "full", "mine": model})


def test_compare_makes_it_again_from_the_folder_and_scores_it(run):
    again = stored_model(RunFolder(run), own_fits(run)["mine"])
    assert sorted(record_of(again)["changes"].split("; ")) == sorted(
        own_fits(run)["mine"]["changes"].split("; ")
    )
    table = gaiastate.compare(run, models=["baseline", "mine"], **FOLDS)["stars"]
    assert table.loc["mine", "gain"] > 4 * table.loc["mine", "gain_se"]
    assert {"comparison", WITH_OWN} & set(RunFolder(run).stages()) == {WITH_OWN}
    with pytest.raises(InputError, match="different own models"):
        gaiastate.compare(run, models={"baseline": "baseline", "mine": own(run, -4.0)}, **FOLDS)
