"""The joint sampler on small simulated problems."""

import numpy as np
import pymc as pm
import pytest

import gaiastate
from gaiastate.fits.convergence import check_convergence
from gaiastate.fits.gap_table import gap_table
from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.chain import Problem
from gaiastate.fits.sampler.densities import Densities
from gaiastate.fits.sampler.forks import chain_mapper
from gaiastate.fits.sampler.results import named_draws, posterior_state
from gaiastate.fits.sampler.sample import run_sampler
from gaiastate.fits.sampler.sampling import Sampler
from gaiastate.models.joint import joint_model
from gaiastate.models.options import MODELS
from gaiastate.parallel import share
from gaiastate.state.file import read_state
from tests.exact_posterior import Exact, discrepancies
from tests.synthetic import START, draw_flags, plain_flags

HIERARCHICAL = MODELS["hierarchical"]


@pytest.fixture(scope="module")
def flags():
    return draw_flags(np.random.default_rng(0), [0, 150, 0, 100, 30], 12, 2.0, 0.2, 1.4, 0.4, 1.5)[0]


@pytest.fixture(scope="module")
def sample(flags):
    model = joint_model(arrange(flags, HIERARCHICAL))
    densities = Densities(model)

    def sample(flags, draws=50, seed=0, chains=1):
        with (
            share(Problem(arrange(flags, HIERARCHICAL), densities)) as shared,
            chain_mapper(chains) as mapper,
        ):
            sampler = Sampler(shared.value, seed, chains, 200 if draws > 100 else 40, mapper, shared)
            convergence = run_sampler(sampler, draws) if chains > 1 else sampler.advance(draws, thinning=2)
        values = named_draws(model, densities, sampler.vectors())
        return {name: values[name] for name in densities.names}, posterior_state(sampler), convergence

    return sample


def test_agrees_with_the_exact_posterior(flags, sample):
    values, state, convergence = sample(flags, draws=1200, chains=2)
    exact = Exact(flags).sample(1500, seed=0)
    mean, sd = np.max(list(discrepancies(flags, values, state, exact).values()), axis=0)
    assert mean < 0.25
    assert sd < 0.2
    np.testing.assert_allclose(state.outages[0].probability(flags.t), exact["gap"].mean(axis=0), atol=0.1)
    assert convergence.divergences == 0


def test_a_seed_repeats_on_any_number_of_cores(flags, sample, monkeypatch):
    first, other = sample(flags, seed=3, chains=2), sample(flags, seed=4, chains=2)
    monkeypatch.setenv("GAIASTATE_THREADS", "1")
    again = sample(flags, seed=3, chains=2)
    np.testing.assert_equal(first[0], again[0])
    np.testing.assert_array_equal(first[1].draws(flags), again[1].draws(flags))
    assert not np.array_equal(first[0]["q"], other[0]["q"])


def test_a_run_of_misses_in_all_bins_is_a_gap_but_in_one_bin_a_dip(sample):
    rng = np.random.default_rng(1)
    t, mag_bin = np.sort(rng.uniform(START, START + 10, 6000)), rng.integers(0, 3, 6000)
    lost = (np.abs(t - START - 3) < 0.1) | ((np.abs(t - START - 7) < 0.3) & (mag_bin == 1))
    flags = plain_flags(t, mag_bin, ~lost & (rng.random(6000) < 0.93))
    _, state, _ = sample(flags)
    (gap,) = gap_table(state.outages[0])
    assert (gap["start"], gap["end"]) == pytest.approx((START + 2.9, START + 3.1), abs=0.01)
    assert gap["start_rev_low"] < gap["start_rev"] < gap["start_rev_high"] < gap["end_rev_low"]
    in_dip = state.probability(plain_flags([START + 7] * 3, [0, 1, 2], True))
    assert in_dip[1] < 0.2 < 0.8 < in_dip[[0, 2]].min()


@pytest.mark.parametrize(
    ("t", "mag_bin", "detected", "low", "high"),
    [
        pytest.param([0.0], 3, True, [0.7], [0.97], id="one flag"),
        pytest.param(np.arange(40) * 0.7, 3, np.arange(40) % 8 > 0, [0.7], [0.95], id="one star"),
        pytest.param(np.linspace(0, 5, 2000), 3, True, [0.98], [1], id="no misses"),
        pytest.param(np.linspace(0, 5, 500), 3, False, [0], [0.05], id="no detections"),
        pytest.param(
            np.linspace(0, 5, 2000), [3, 4] * 1000, [True, False] * 1000, [0.95, 0], [1, 0.05], id="dead bin"
        ),
        pytest.param(np.repeat([0.0, 1.0], 300), 3, [True, False] * 300, [0.42], [0.6], id="tied times"),
    ],
)
def test_sparse_cases(sample, t, mag_bin, detected, low, high):
    flags = plain_flags(START + np.asarray(t), mag_bin, detected)
    values, state, _ = sample(flags)
    assert all(np.isfinite(part).all() for part in (*values.values(), *state.moments.values()))
    by_bin = [state.probability(flags)[flags.mag_bin == b].mean() for b in np.unique(flags.mag_bin)]
    assert np.all((np.array(low) <= by_bin) & (by_bin <= np.array(high))), by_bin
    assert not state.constrained[10]


def test_an_empty_bin_borrows_from_its_neighbours(sample):
    counts = [2000, 2000, 0, 2000, 2000]
    flags = draw_flags(np.random.default_rng(2), counts, 10, 1e3, 0.01, -0.2, 0.2, 0.5)[0]
    level = sample(flags, draws=100)[0]["level"]
    assert level[..., 2].mean() == pytest.approx(-0.2, abs=0.2)
    assert level[..., 2].std() < level[..., 18].std()


def test_a_changed_prior_is_sampled_and_a_short_run_warns(flags, tmp_path):
    model = joint_model(arrange(flags, HIERARCHICAL), {"r": pm.LogNormal.dist(np.log(0.7), 0.01)})
    with pytest.warns(gaiastate.ConvergenceWarning, match="NOT CONVERGED.*ESS"):
        tree = gaiastate.sample_posterior(model, draws=50, chains=2)
    assert float(tree["posterior"]["r"].mean()) == pytest.approx(0.7, rel=0.01)
    assert not tree.attrs["converged"]

    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    state = read_state(tmp_path / "fit.nc")
    assert "ESS" in state.attrs["problems"]
    np.testing.assert_allclose(state.curve_draws(1), tree["efficiency"]["x"][1], atol=1e-6)
    np.testing.assert_allclose(state.moments["mean"], tree["efficiency"]["mean"], atol=1e-4)
    residual = state.curve_draws(1) - state.moments["x_mean"][:, 1]
    assert np.corrcoef(residual[:, 1:].ravel(), residual[:, :-1].ravel())[0, 1] > 0.8


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"nope": pm.Normal.dist()}, "no variable nope"),
        ({"q": 3.0}, "PyMC distribution"),
        ({"level": pm.Normal.dist()}, "shape=19"),
    ],
)
def test_bad_priors_are_refused(flags, priors, message):
    with pytest.raises(gaiastate.InputError, match=message):
        joint_model(arrange(flags, HIERARCHICAL), priors)


def test_each_convergence_check_can_fail():
    good, calm = np.random.default_rng(0).normal(size=(4, 500, 2)), np.zeros((4, 500), dtype=bool)
    assert not check_convergence({"a": good}, calm).problems
    apart = good + np.arange(4)[:, None, None] * [0, 1]
    assert "R-hat of a[1]" in check_convergence({"a": apart}, calm).problems[0]
    assert "ESS" in check_convergence({"a": good[:, :80]}, calm).problems[-1]
    stuck = good.copy()  # its tails are visited in long stretches
    stuck[:, 100:125, 0] = 3 + 0.1 * good[:, 100:125, 0]
    assert any("tail ESS" in problem for problem in check_convergence({"a": stuck}, calm).problems)
    assert "gap_days" in check_convergence({"a": good}, calm, {"gap_days": apart[..., 1]}).problems[0]
    assert not check_convergence({"a": good}, calm, {"gap_days": 0 * good[..., 0]}).problems
    assert "diverged" in check_convergence({"a": good}, ~calm).problems[0]
    assert check_convergence({"a": 0 * good + np.arange(4)[:, None, None]}, calm).problems
