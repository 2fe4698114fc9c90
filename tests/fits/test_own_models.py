"""A user's model is stored by name, is never mistaken for another, and is scored beside the built-in ones."""

import shutil

import numpy as np
import pymc as pm
import pytest
from typer.testing import CliRunner

import gaiastate
from gaiastate import InputError
from gaiastate.cli.app import app
from gaiastate.diagnostics.compare import WITH_OWN, comparison_table, load_scores
from gaiastate.state.stored import find_fit, open_state, own_fits
from gaiastate.storage.run_folder import RunFolder
from tests.synthetic import draw_flags, write_run

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")
FLAGS = draw_flags(np.random.default_rng(3), [0, 400, 300], 3, 1.5, 0.2, 1.5, 0.3, 1.0)[0]
FOLDS = {"held_out": "stars", "folds": 2}


def pessimist(run, level=-1.0):
    """Sure that the efficiency is 16%, though it is 93%."""
    priors = {"level": pm.Normal.dist(level, 0.01, shape=19), "log_sd": pm.Normal.dist(-4, 0.01, shape=19)}
    with gaiastate.build_model(run, "hierarchical", priors=priors) as model:
        pm.Potential("short", -model["r"])
    return pm.do(model, {"q": 2.0})


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    run = write_run(FLAGS, tmp_path_factory.mktemp("run"))
    gaiastate.fit(run, model=pessimist(run), name="mine", draws=50)
    return run


@pytest.fixture
def run(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "run")


def test_the_stored_fit_is_of_the_users_model_and_says_what_was_changed(run):
    state = open_state(run, "mine")
    assert state.moments["mean"][:, 1].mean() < 0.3 < 0.7 < FLAGS.detected.mean()
    assert (state.attrs["model"], state.attrs["base_model"]) == ("mine", "hierarchical")
    assert sorted(state.attrs["changes"].split("; ")) == [
        "potential short",
        "prior of level = Normal(-1, 0.01)",
        "prior of log_sd = Normal(-4, 0.01)",
        "q fixed at 2",
    ]
    assert (run / "gaps-mine.ecsv").exists()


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
    assert gaiastate.fit(run, model=pessimist(run), name="mine", draws=50) == own_fits(run)["mine"]
    with pytest.raises(InputError, match="own-mine stage was made with different model"):
        gaiastate.fit(run, model=pessimist(run, -0.9), name="mine", draws=50)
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
    model, other = pessimist(run), write_run(FLAGS._replace(t=FLAGS.t + 1), tmp_path / "other")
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


def test_compare_scores_it_by_name_as_it_does_the_model_itself(run):
    words = [
        "compare",
        str(run),
        "--model",
        "baseline",
        "--model",
        "mine",
        "--held-out",
        "stars",
        "--folds",
        "2",
    ]
    assert "best: baseline" in CliRunner().invoke(app, words).output
    by_name = comparison_table(load_scores(run, WITH_OWN)["stars"])["log_loss"]
    models = {"baseline": "baseline", "again": pessimist(run)}
    itself = gaiastate.compare(run, models=models, overwrite=True, **FOLDS)["stars"]["log_loss"]
    assert by_name["mine"] == pytest.approx(itself["again"], rel=0.03)
    assert by_name["mine"] > 2 * by_name["baseline"]
    assert "comparison" not in RunFolder(run).stages()
    with pytest.raises(InputError, match="different own models"):
        gaiastate.compare(run, models=models | {"again": pessimist(run, -0.9)}, **FOLDS)
