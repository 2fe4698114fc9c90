"""What a PyMC user does with `build_model`: each call gives the right values, or says what to use."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pytensor.gradient import NullTypeGradError
from scipy.special import logsumexp, ndtr

import gaiastate
from gaiastate import InputError
from gaiastate.distributions import GapChain, ProbitOU
from gaiastate.models.gaps.recursion import gap_log_likelihood, switching_rates
from tests.synthetic import draw_flags, write_run

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1, "quiet": True}
PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
DAYS = 3


@pytest.fixture(scope="module")
def flags():
    return draw_flags(np.random.default_rng(3), [0, 100, 60], DAYS, 1.5, 0.2, 1.0, 0.5, 1.0)[0]


@pytest.fixture(scope="module")
def run(flags, tmp_path_factory):
    return write_run(flags, tmp_path_factory.mktemp("run"))


def pooled(tree, name, **at):
    values = tree["posterior"][name].isel(at).to_numpy().ravel()
    return np.log(values) if name in ("q", "r") else values


def test_pm_sample_sample_posterior_and_nuts_on_a_model_by_hand_agree(flags, run):
    cells, cell = np.unique((flags.t * 48).astype(int), return_inverse=True)
    with pm.Model(coords={"mag_bin": [1, 2]}):
        q, r = pm.LogNormal("q", np.log(3.0), 1.2), pm.LogNormal("r", np.log(0.05), 1.2)
        log_sd = pm.Normal("log_sd", -0.3, 0.8, dims="mag_bin")
        log_timescale = pm.Normal("log_timescale", 0.5, 1.5, dims="mag_bin")
        x = ProbitOU("x", cells / 48, 0.0, pm.math.exp(log_sd), pm.math.exp(log_timescale))
        p = pm.math.invprobit(x[flags.mag_bin - 1, cell])
        GapChain("detected", flags.t, p, q, r, continuous=False, observed=flags.detected)
        by_hand = pm.sample(1300, tune=300, chains=1, **QUIET)
    model = gaiastate.build_model(run, "paper")
    names = set(model.named_vars)
    with model:
        ours = pm.sample(**QUIET), gaiastate.sample_posterior(model, chains=2, draws=800)
    assert set(model.named_vars) == names
    for tree in ours:
        pairs = [(pooled(tree, name), pooled(by_hand, name)) for name in "qr"]
        for name, b in ((name, b) for name in ("log_sd", "log_timescale") for b in (1, 2)):
            pairs.append((pooled(tree, name, mag_bin=b), pooled(by_hand, name, mag_bin=b - 1)))
        for own, reference in pairs:
            assert abs(own.mean() - reference.mean()) < 0.25 * reference.std()
            assert own.std() == pytest.approx(reference.std(), rel=0.2)


@pytest.fixture(scope="module", params=["paper", "hierarchical", "full"])
def sampled(request, run):
    model = gaiastate.build_model(run, request.param)
    return model, pm.sample(100, tune=60, chains=2, cores=1, model=model, nuts_sampler="pymc", **QUIET)


def test_the_trace_is_small_and_tells_of_the_hidden_state(sampled, flags):
    _, tree = sampled
    assert sum(variable[0, 0].size for variable in tree["posterior"].values()) < 250
    stats = tree["sample_stats"]
    detected = float((stats["efficiency"] * (1 - stats["gap_days"] / DAYS)).mean())
    assert detected == pytest.approx(flags.detected.mean(), abs=0.06)


def papers_share_on(t, given):
    on, q, r = [0.5 + 0 * given["q"].to_numpy()], given["q"].to_numpy(), given["r"].to_numpy()
    for dt in np.diff(t):
        on.append(on[-1] * (1 + np.exp(-dt / q)) / 2 + (1 - on[-1]) * (1 - np.exp(-dt / r)) / 2)
    return np.mean(on, axis=0)


def test_predictive_flags_follow_the_hyperparameters(sampled, flags):
    model, tree = sampled
    with model:
        prior = pm.sample_prior_predictive(400, random_seed=0, **PLAIN)
        posterior = pm.sample_posterior_predictive(tree, random_seed=0, progressbar=False, **PLAIN)
    np.testing.assert_array_equal(prior["observed_data"]["detected"], flags.detected)
    for drawn, given in (
        (prior["prior_predictive"], prior["prior"]),
        (posterior["posterior_predictive"], tree["posterior"]),
    ):
        on = given["q"] / (given["q"] + given["r"]) if "level" in given else papers_share_on(flags.t, given)
        if "row_q" in given:
            lengths = {"row_": given["row_r"], "short_": 0.025, "brief_": 0.002, "burst_": 0.02}
            on = on * np.prod([given[f + "q"] / (given[f + "q"] + r) for f, r in lengths.items()], axis=0)
        survival = model.survey.profile.survival(flags)
        expected = np.asarray(on) * (
            survival * ndtr(given["processes"].to_numpy()[..., flags.mag_bin, 0])
        ).mean(-1)
        error = drawn["detected"].to_numpy().mean(axis=-1) - expected
        assert abs(error.mean()) < 3.5 * error.std() / np.sqrt(error.size)
        assert error.std() > 0.03


def test_flags_are_labelled_in_a_copied_model_and_on_disk(flags, run, tmp_path):
    model = gaiastate.build_model(run, "paper").copy()
    pm.sample_prior_predictive(3, model=model, **PLAIN).to_netcdf(tmp_path / "trace.nc")
    tree = az.from_netcdf(tmp_path / "trace.nc")
    labels = tree["constant_data"]
    assert tree["prior_predictive"]["detected"].dims == ("chain", "draw", "flag")
    np.testing.assert_array_equal(labels["flag_time"], flags.t)
    np.testing.assert_array_equal(labels["flag_star"], flags.star)
    np.testing.assert_array_equal(labels["flag_block"], np.floor(flags.t - flags.t[0]))
    by_bin = tree["observed_data"]["detected"].groupby(labels["flag_bin"]).mean()
    assert float(by_bin.sel(flag_bin=2)) == pytest.approx(flags.detected[flags.mag_bin == 2].mean())


def test_the_log_likelihood_is_by_block_and_arviz_takes_it(sampled):
    model, tree = sampled
    tree = pm.compute_log_likelihood(tree.copy(), model=model, progressbar=False, **PLAIN)
    scores = tree["log_likelihood"]["detected"]
    assert scores.shape == (2, 100, DAYS) and "flag" not in scores.dims
    loo = az.loo(tree)
    assert scores.sum(scores.dims[2]).mean() - 6 < loo.elpd < scores.sum(scores.dims[2]).max() + 1


def test_loo_pit_takes_a_trace_by_block_and_otherwise_says_so(sampled, flags):
    model, tree = sampled
    tree = tree.isel(draw=slice(50))
    pm.compute_log_likelihood(tree, model=model, progressbar=False, **PLAIN)
    pm.sample_posterior_predictive(tree, model, extend_inferencedata=True, progressbar=False, **PLAIN)
    for call in (az.loo_pit, az.loo_metrics):
        with pytest.raises(InputError, match="by_block"):
            call(tree)
    blocks, day = gaiastate.by_block(tree), (flags.t - flags.t[0]).astype(int)
    for group in ("observed_data", "posterior_predictive"):
        shares = [tree[group]["detected"].values[..., day == k].mean(axis=-1) for k in range(DAYS)]
        np.testing.assert_allclose(blocks[group]["detected"], np.stack(shares, axis=-1))
    np.testing.assert_array_equal(blocks["log_likelihood"]["flag_count"], np.bincount(day))
    assert az.loo_pit(blocks)["detected"].sizes == {"block": DAYS}
    blocks["observed_data"]["detected"] = blocks["observed_data"]["detected"] + 1
    np.testing.assert_allclose(az.loo_pit(blocks)["detected"], 1)
    with pytest.raises(InputError, match="constant_data"):
        gaiastate.by_block(tree["posterior"])


def test_block_scores_are_near_the_integral_over_curves_and_paths(flags, run):
    model, rng = gaiastate.build_model(run, "hierarchical"), np.random.default_rng(0)
    fixed = pm.do(model, {"q": 1.5, "r": 0.2, "processes": np.tile([1.0, np.log(0.3), 0.0], (19, 1))})
    scores = fixed.logp(fixed["detected"], sum=False)[0].eval(mode="FAST_COMPILE")
    cells, cell = np.unique((flags.t * 48).astype(int), return_inverse=True)
    root = np.linalg.cholesky(0.09 * np.exp(-np.abs(cells[:, None] - cells) / 48))
    curves = ndtr(np.hypot(1, 0.3) + rng.normal(size=(4000, 2, len(cells))) @ root.T)[
        :, flags.mag_bin - 1, cell
    ]
    terms = [gap_log_likelihood(flags.t, flags.detected, p, switching_rates(1.5, 0.2, True)) for p in curves]
    assert scores.sum() == pytest.approx(logsumexp(terms) - np.log(len(terms)), abs=0.5)


def test_the_graph_ties_every_variable_to_the_flags(sampled):
    model, _ = sampled
    source = pm.model_to_graphviz(model).source
    assert all(f"{name} -> detected" in source for name in ("q", "r", "processes"))
    assert all(f"\t{variable.name} -> " in source for variable in model.free_RVs)


def test_do_copy_priors_potentials_and_deterministics_all_act(sampled, run):
    original, plain = sampled
    name = (
        "paper"
        if "level" not in original.named_vars
        else "full"
        if "row_q" in original.named_vars
        else "hierarchical"
    )
    built = gaiastate.build_model(run, name, priors={"log_sd": pm.Normal.dist(-2.0, 0.02, shape=19)})
    assert "log_sd_mean" not in built.named_vars
    with pm.do(built.copy(), {"r": 0.3}) as model:
        wanted, own = pm.Data("wanted", 0.0), pm.Normal("own", 5.0, 0.1)
        pm.Potential("tie", pm.logp(pm.Normal.dist(wanted, 0.02), pm.math.log(model["q"])))
        pm.Deterministic("share", model["r"] / (model["q"] + model["r"]) + 0 * own)
        pm.set_data({"wanted": np.log(7.0)})
        if name == "full":
            tree = gaiastate.sample_posterior(model, chains=2, draws=100)
        else:
            tree = pm.sample(100, tune=60, chains=2, cores=1, target_accept=0.85, **QUIET)
    draws = tree["posterior"]
    assert float(draws["q"].mean()) == pytest.approx(7, rel=0.01)
    assert float(draws["log_sd"].mean()) == pytest.approx(-2, abs=0.01)
    assert (float(draws["own"].mean()), float(draws["own"].std())) == pytest.approx((5, 0.1), abs=0.03)
    np.testing.assert_allclose(draws["share"], 0.3 / (draws["q"] + 0.3))
    assert "share" not in original.named_vars and plain["posterior"]["q"].std() > 0.3


def test_an_explicit_model_has_the_exact_density_and_gives_functions_of_the_curves(flags, run):
    with gaiastate.build_model(run, "full", explicit=True) as model:
        pm.Deterministic("efficiency", pm.math.invprobit(model["x"]).mean(axis=1)[flags.mag_bin].mean())
        tree = pm.sample(20, tune=20, chains=1, **QUIET)
    draws = tree["posterior"].isel(chain=0, draw=-1)
    np.testing.assert_allclose(tree["posterior"]["efficiency"], tree["sample_stats"]["efficiency"], atol=1e-4)
    on = np.prod([draws[name] for name in ("short_gaps", "brief_gaps", "row_outages", "bursts")], axis=0)
    assert on[flags.detected].all()
    cell = (4 * flags.t).astype(int) - int(4 * flags.t[0])
    p = on * model.survey.profile.survival(flags) * ndtr(draws["x"].to_numpy()[flags.mag_bin, cell])
    expected = gap_log_likelihood(
        flags.t, flags.detected, p, switching_rates(float(draws["q"]), float(draws["r"]), True)
    )
    scores = pm.compute_log_likelihood(tree.isel(draw=[-1]), model=model, progressbar=False, **PLAIN)[
        "log_likelihood"
    ]
    assert float(scores["detected"].sum()) == pytest.approx(expected)


def other_flags(model):
    return pm.observe(model, {"detected": np.ones(len(model.survey.flags.t), dtype="int64")})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: pm.sample(step=pm.NUTS()), NullTypeGradError, "explicit=True"),
        (lambda m: pm.sample(step=pm.Slice(**PLAIN), cores=1, **QUIET, **PLAIN), InputError, "explicit=True"),
        (lambda m: pm.sample(step=pm.Metropolis([m["q"]], mode="FAST_COMPILE")), InputError, "no `step`"),
        (lambda m: pm.sample(nuts_sampler="nutpie"), ValueError, "another step sampler"),
        (
            lambda m: pm.find_MAP(progressbar=False, jitter=False, return_inferencedata=True),
            InputError,
            "explicit=True",
        ),
        (lambda m: pm.fit(10, progressbar=False), NullTypeGradError, "explicit=True"),
        (lambda m: m.compile_logp()(m.initial_point()), InputError, "compute_log_likelihood"),
        (lambda m: pm.sample(model=other_flags(m)), InputError, "no longer observes"),
        (lambda m: pm.sample(model=pm.do(m, {"q": m["sd"][0]})), InputError, "two blocks"),
        (lambda m: (pm.Poisson("n", 3), gaiastate.sample_posterior(m)), InputError, "discrete n"),
        (lambda m: gaiastate.sample_posterior(pm.Model()), InputError, "build_model"),
    ],
)
def test_what_cannot_be_right_says_what_to_use(run, call, error, message):
    with gaiastate.build_model(run, "paper") as model, pytest.raises(error, match=message):
        call(model)


def test_other_models_keep_their_own_sampler(run):
    gaiastate.build_model(run, "paper")
    with pm.Model() as model:
        pm.Normal("a")
        assert list(pm.sampling.mcmc.assign_step_methods(model)[1]) == [pm.NUTS]
