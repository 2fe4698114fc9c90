"""How covariates are given, and what PyMC makes of them. test_own_models.py stores a fit with them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr
from typer.testing import CliRunner

import gaiastate
from gaiastate import InputError, InputWarning
from gaiastate.cli.app import app
from gaiastate.fits.covariates import summarise_effects
from gaiastate.fits.own_models import record_of
from gaiastate.models.covariates import Covariates
from gaiastate.products.provenance import spread_flags
from gaiastate.state.effects import Effects
from gaiastate.storage.run_folder import RunFolder
from tests.products.conftest import N_DRAWS, toy_state
from tests.synthetic import covariate_factor, draw_flags, write_run

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")
PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
STARS = pd.DataFrame({"source_id": 1000 + np.arange(60), "red": np.arange(60) % 3 == 0})


def survey(count):
    """Red stars keep 70% of their detections, and the field of view does nothing."""
    rng = np.random.default_rng(0)
    flags = draw_flags(rng, [0, count], 3, 1.5, 0.1, 1.7, 0.3, 1.0)[0]
    flags = flags._replace(star=1000 + rng.permutation(count) % 60)
    red = (flags.star - 1000) % 3 == 0
    return flags._replace(detected=flags.detected & (rng.random(count) < np.where(red, 0.7, 1))), red


FLAGS, RED = survey(3000)
Z = np.column_stack([RED, FLAGS.site // 7])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return write_run(FLAGS, tmp_path_factory.mktemp("run"))


def build(run, **options):
    return gaiastate.build_model(run, "hierarchical", **{"covariates": [STARS, "fov"]} | options)


def test_the_command_passes_files_and_columns_on_and_prints_the_effects(run, tmp_path, monkeypatch):
    STARS.sample(frac=1, random_state=0).to_csv(tmp_path / "stars.csv", index=False)
    effect = {"median": -0.3, "low": -0.4, "high": -0.2, "wide_low": -0.5, "wide_high": -0.1}
    result = dict.fromkeys(("max_rhat", "min_ess", "divergences", "gaps", "gap_days", "file", "gap_file"), 1)

    def unsampled(folder, name, build, options, **_):
        assert options["model"] == record_of(build_of_stars)["fingerprint"]
        return result | {"method": "posterior", "converged": True, "model": name, "effects": {"red": effect}}

    build_of_stars = build(run)
    monkeypatch.setattr(RunFolder, "stage", unsampled)
    words = ["--model", "hierarchical", "--covariates", str(tmp_path / "stars.csv"), "--covariates", "fov"]
    printed = CliRunner().invoke(app, ["fit", str(run), *words], catch_exceptions=False).output
    assert "own-covariates" in printed and "effect of red on log P(detection): -0.3" in printed
    assert "between stars, -0.5 to -0.1" in printed


@pytest.mark.parametrize(("spread", "least", "most"), [(0, 1, 1.15), (0.1, 2, 3.5)])
def test_the_widened_interval_follows_the_scatter_of_a_simple_estimate(spread, least, most):
    """Stars differ by chance in their efficiency. The estimate is the log ratio of two groups' rates.

    The state's probabilities are 3% too low for all, which is no difference between stars.
    """
    rng, state = np.random.default_rng(0), toy_state()
    flags = spread_flags(1910, 1990, 40_000)._replace(star=rng.permutation(40_000) % 400)
    flags = flags._replace(mag_bin=flags.mag_bin + 4, offset=0 * flags.offset)
    covariates = Covariates.of(flags, ["odd"], np.arange(400), {"odd": np.arange(400.0) % 2})
    flags, p, odd = covariates.look_up(flags), state.probability(flags), flags.star % 2 == 1

    def outcomes(spread):
        return rng.random(len(p)) < 1.03 * p * (1 + spread * rng.choice([-1, 1], 400))[flags.star]

    def estimates(spread):
        return [np.log(seen[odd].mean() / seen[~odd].mean()) for seen in map(outcomes, [spread] * 300)]

    independent, real = np.array(estimates(0))[:, None], estimates(spread)
    state = replace(state, effects=Effects.of(covariates, np.zeros((N_DRAWS, 1)), flags))
    found = summarise_effects(state, flags._replace(detected=outcomes(spread)), independent)["odd"]
    assert least <= found["inflation"] <= most
    assert found["wide_high"] - found["wide_low"] == pytest.approx(3.29 * np.std(real), rel=0.2)


def test_pm_sample_draws_the_effects_and_the_log_likelihood_uses_them(run):
    with build(run):
        trace = pm.sample(40, tune=20, chains=1, random_seed=0, compute_convergence_checks=False)
        effect = trace["posterior"]["effect"]
        assert effect.dims == ("chain", "draw", "covariate")
        assert_allclose(effect.sel(covariate=["red", "fov"]).mean(("chain", "draw")), [-0.357, 0], atol=0.06)
        few, scores = trace.isel(draw=slice(5)), []
        for scale in (1, 0):
            few["posterior"]["effect"] = scale * effect.isel(draw=slice(5))
            found = pm.compute_log_likelihood(few, extend_inferencedata=False, progressbar=False, **PLAIN)
            scores.append(float(found["detected"].sum()) / 5)
    assert scores[0] > scores[1] + 50


@pytest.mark.parametrize("explicit", [False, True])
def test_predictive_draws_lose_what_the_formula_says(run, explicit):
    fixed = {"effect": [-0.5, 0.2], "level": np.ones(19), "log_sd": np.full(19, -9.0), "q": 1e9}
    model = pm.do(build(run, explicit=explicit), fixed)
    drawn = pm.draw(model["detected"], 20, random_seed=0, mode="FAST_COMPILE").mean(axis=0)
    expected = ndtr(1) * covariate_factor(Z, fixed["effect"])
    for kind in np.unique(Z, axis=0):
        part = (kind == Z).all(axis=1)
        assert drawn[part].mean() == pytest.approx(expected[part].mean(), abs=0.015)


def test_an_effect_of_zero_gives_the_plain_model(run):
    models = pm.do(build(run), {"effect": np.zeros(2)}), build(run, covariates=None)
    point = models[1].initial_point()
    scores = [m.compile_logp([m["detected"]], sum=False, mode="FAST_COMPILE")(point) for m in models]
    assert_allclose(*scores, rtol=0)


def test_the_prior_can_be_replaced(run):
    model = build(run, priors={"effect": pm.Uniform.dist([1, 3], [2, 4])})
    assert np.floor(pm.draw(model["effect"], mode="FAST_COMPILE")).tolist() == [1, 3]
    with pytest.raises(InputError, match="shape=2"):
        build(run, priors={"effect": pm.Normal.dist(0, 1, shape=3)})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (STARS[2:], "has no row for 2 of the 60 stars of .*, such as 1000"),
        (
            STARS.assign(red=[1, np.nan, *range(58)]),
            "red is missing for 1 of the 60 stars of .*, such as 1001",
        ),
        (STARS.assign(source_id=STARS["source_id"] + 100), "none of its source_ids, such as 1100, is a star"),
        (STARS.assign(red=0.1), "red is 0.1 for every flag"),
        (STARS.assign(fov=STARS["red"]), "fov is also a column of the flags"),
        ([STARS, STARS], "red is given twice"),
        ("detected", "made from the detections"),
        ("colour", "is no file, nor one of the flags' columns"),
        ([], "empty"),
    ],
)
def test_bad_covariates_get_one_clear_message(run, given, message):
    with pytest.raises(InputError, match=message):
        build(run, covariates=given)


def test_rows_of_unknown_stars_are_left_out_with_a_notice_and_paper_takes_none(run):
    with pytest.warns(InputWarning, match="left out 1 of its rows.*such as 7"):
        build(run, covariates=pd.concat([STARS, pd.DataFrame({"source_id": [7], "red": [True]})]))
    with pytest.raises(InputError, match="use hierarchical or full"):
        gaiastate.build_model(run, "paper", covariates="fov")
