import shutil

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import typer
from typer.testing import CliRunner

from gaiastate.cli.attitude import attitude
from gaiastate.data_prep.prepare import prepare
from gaiastate.data_prep.simulation.simulate import simulate
from gaiastate.diagnostics.attitude import attitude_figures, attitude_table
from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.fits.attitude import data as attitude_data
from gaiastate.fits.attitude import days as attitude_days
from gaiastate.fits.attitude.data import read_observations, screen
from gaiastate.fits.attitude.fit import (
    attitude_at,
    build_attitude_model,
    can_fit_attitude,
    fit_attitude,
    load_attitude,
    smooth,
)
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.focal_plane import ARCSEC
from gaiastate.spacecraft.pointing import commanded
from gaiastate.storage.attitude import run_pointing
from gaiastate.storage.run_folder import RunFolder


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """75 days, with a jump of the law and a gap of two days. One star in 50 is wrongly matched."""
    folder = tmp_path_factory.mktemp("attitude")
    made = simulate(folder / "survey", stars=6000, days=75, seed=1)
    stars = (
        pd.read_parquet(made.sources) if str(made.sources).endswith("parquet") else pd.read_csv(made.sources)
    )
    stars.loc[::50, "dec"] += np.resize([2.0, -5.0, 20.0], len(stars[::50])) / 3600
    stars.to_parquet(folder / "stars.parquet")
    prepare(made.light_curves, folder / "run", sources=folder / "stars.parquet", release=made.release)
    return made, folder, stars["source_id"][::50].to_numpy()


@pytest.fixture(scope="module")
def fitted(survey):
    run = shutil.copytree(survey[1] / "run", survey[1] / "fitted")
    return run, fit_attitude(run)


def errors(found, truth):
    return quat.to_rotation_vector(quat.multiply(quat.inverse(found), truth)) / ARCSEC


def test_guided_follows_the_true_attitude_even_through_gaps(survey, fitted):
    made, (run, result) = survey[0], fitted
    assert result["converged"]
    t = np.linspace(made.start + 0.5, made.end - 0.5, 5000)
    pointing, stage = run_pointing(run)
    assert stage == "attitude-guided-posterior"
    truth, gap = made.truth.pointing().quaternions(t), made.truth.in_gap(t)
    ours, law = errors(pointing.quaternions(t), truth), errors(commanded().quaternions(t), truth)
    assert np.all(ours[~gap].std(axis=0) < 0.15)
    assert np.all(law[~gap].std(axis=0) > 1)
    assert gap.sum() > 100
    assert np.all(ours[gap, :2].std(axis=0) < law[gap, :2].std(axis=0))
    assert np.abs(ours[gap]).max() < 8


def test_attitude_on_any_grid_has_honest_covariances(survey, fitted):
    made = survey[0]
    t = np.random.default_rng(0).uniform(made.start, made.end, 2000)
    found = attitude_at(fitted[0], t)
    error = errors(found["quaternion"].values, made.truth.pointing().quaternions(t))[:, :2]
    chi = np.einsum("ni,nij,nj->n", error, np.linalg.inv(found["covariance"].values[:, :2, :2]), error)
    assert 0.7 < np.median(chi) < 1.8  # 1.39 in theory; these smooth errors are not the model's own
    assert np.mean(chi > 9.2) < 0.03
    truth, inside = made.truth.pointing().body_rate(t), ~made.truth.in_gap(t)
    ours, law = (
        np.abs(rate - truth)[inside] for rate in (found["angular_velocity"].values, commanded().body_rate(t))
    )
    assert np.all(np.median(ours, axis=0) < 0.7 * np.median(law, axis=0))
    assert np.all(np.mean(ours < 3 * found["angular_velocity_error"].values[inside], axis=0) > 0.95)
    with pytest.raises(InputError, match="must lie in the mission"):
        attitude_at(fitted[0], [2457000.5])


def test_plain_pymc_gives_the_same_posterior(fitted):
    with pm.Model() as outer:
        model = build_attitude_model(fitted[0])
    assert not outer.named_vars
    with model:
        found = pm.sample(chains=2, cores=1, random_seed=0, progressbar=False)["posterior"]
    saved = load_attitude(fitted[0])["posterior"]
    for name in ("location", "scale", "tails"):
        a, b = (tree[name] if name == "location" else np.log(tree[name]) for tree in (found, saved))
        over = ("chain", "draw")
        assert np.all(np.abs(a.mean(over) - b.mean(over)) < 0.25 * b.std(over))
        assert np.all(np.abs(a.std(over) / b.std(over) - 1) < 0.2)


def test_screening_drops_the_wrong_stars_and_few_others(survey):
    seen, ids = read_observations(RunFolder(survey[1] / "run"))
    before = np.unique(ids[seen.star])
    dropped = np.setdiff1d(before, ids[screen(seen).seen.star])
    wrong = np.intersect1d(before, survey[2])
    assert len(wrong) > 50
    assert np.isin(wrong, dropped).all()
    assert len(dropped) - len(wrong) < 0.01 * len(before)


def test_located_stars_are_left_out(survey):
    sources = pd.read_parquet(survey[1] / "run" / "sources.parquet")
    _, ids = read_observations(RunFolder(survey[1] / "run"))
    assert not sources["catalogued"].all()
    assert set(ids) == set(sources["source_id"][sources["catalogued"]])


def test_smoothing_in_blocks_equals_smoothing_at_once(survey, monkeypatch):
    data = screen(read_observations(RunFolder(survey[1] / "run"))[0])
    arguments = data.model, data.seen, np.linspace(1667, 1740, 999), np.array([0]), data.coordinates[None]
    whole = smooth(*arguments)
    monkeypatch.setattr(attitude_data, "_BLOCK", 4000)
    assert np.allclose(smooth(*arguments).angles, whole.angles, atol=0.02)


def test_the_papers_filter_wanders_in_gaps_but_its_pointing_does_not(survey, tmp_path):
    made, run = survey[0], shutil.copytree(survey[1] / "run", tmp_path / "run")
    app = typer.Typer()
    app.command()(attitude)
    shown = CliRunner().invoke(app, [str(run), "--model", "paper", "--method", "ml"], catch_exceptions=False)
    assert "across-scan offset, preceding" in shown.output
    offsets = load_attitude(run)["attitude"]
    t = offsets["t_gaia"].values
    assert np.abs(offsets["across"][made.truth.in_gap(t)]).max() > 1000
    error = errors(run_pointing(run)[0].quaternions(t), made.truth.pointing().quaternions(t))
    assert np.percentile(np.abs(error[:, :2]), 99) < 10
    assert len(attitude_figures(run)["corner"].axes) == 16


def test_an_unconverged_fit_says_so_everywhere(survey, tmp_path, monkeypatch):
    run = shutil.copytree(survey[1] / "run", tmp_path / "run")
    monkeypatch.setattr(attitude_days, "maximise", lambda _, model: (np.array([0.0, 4, 0, 0]), False))
    for _ in range(2):  # the second call finds the stage finished
        with pytest.warns(ConvergenceWarning, match="NOT converged"):
            assert not fit_attitude(run, model="paper", method="ml")["converged"]
    assert load_attitude(run).attrs["converged"] == 0
    assert attitude_figures(run)["corner"].get_suptitle().startswith("NOT CONVERGED")


def test_the_same_seed_gives_the_same_fit(survey, fitted, tmp_path):
    assert fit_attitude(shutil.copytree(survey[1] / "run", tmp_path / "run")) == fitted[1]
    with pytest.raises(InputError, match="different seed"):
        fit_attitude(fitted[0], seed=1)


def test_figures_and_table_show_the_fit(survey, fitted, tmp_path):
    run, result = fitted
    figures = attitude_figures(run, survey[0].truth.gaps)
    for name, figure in figures.items():
        figure.savefig(tmp_path / f"{name}.png", dpi=30)
    assert len(figures["across_scan"].axes[0].collections[-1].get_paths()) == len(survey[0].truth.gaps)
    table = attitude_table(run).set_index("quantity")
    assert float(table.loc["δ_c", "this run"].split()[0]) == pytest.approx(
        result["hyperparameters"]["delta_c"]["median"], abs=0.1
    )
    assert table.loc["δ_c", "paper"].startswith("-54.3")
    ours, theirs = table.loc["δ_c, as the paper defines it", ["this run", "paper"]]
    delta_c, delta_p = (result["hyperparameters"][name]["median"] for name in ("delta_c", "delta_p"))
    assert float(ours.split()[0]) == pytest.approx(delta_c - 1.966 * delta_p, abs=0.5)
    assert theirs.startswith("31.6")


def test_what_cannot_be_fitted_is_refused(survey, tmp_path):
    made = survey[0]
    assert can_fit_attitude(survey[1] / "run")
    assert run_pointing(survey[1] / "run") == (commanded(), None)
    prepare(made.light_curves, tmp_path / "bare", release=made.release)
    assert not can_fit_attitude(tmp_path / "bare")
    with pytest.raises(InputError, match="--sources"):
        fit_attitude(tmp_path / "bare")
    with pytest.raises(InputError, match="unknown attitude model"):
        fit_attitude(tmp_path / "bare", model="best")
    with pytest.raises(InputError, match="no such attitude fit"):
        load_attitude(tmp_path / "bare")
    with pytest.raises(InputError, match="not a run folder"):
        fit_attitude(tmp_path / "nothing")


def test_damaged_files_are_named(fitted, tmp_path):
    run = shutil.copytree(fitted[0], tmp_path / "run")
    for ending, read in (("npz", run_pointing), ("nc", load_attitude)):
        path = run / f"attitude-guided-posterior.{ending}"
        path.write_bytes(path.read_bytes()[:1000])
        with pytest.raises(InputError, match=f"{ending}: is damaged"):
            read(run)
