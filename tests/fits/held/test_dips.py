"""Dips that several bins share: found where they were put and nowhere else, and handed on to the curves."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from gaiastate.fits.held.dips import fit_dips
from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.chain import Problem
from gaiastate.fits.sampler.densities import Densities
from gaiastate.fits.sampler.results import posterior_state
from gaiastate.fits.sampler.sampling import Sampler
from gaiastate.models.efficiency.dips import Dips
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.joint import joint_model
from gaiastate.models.options import MODELS
from tests.synthetic import START, draw_flags, plain_flags


def dipped(kept, count=100_000, days=40, length=0.6):
    """Flags at 97%, which from day 20.1 keep a share in each bin; and which of them lie in that time."""
    rng = np.random.default_rng(0)
    t, bins = np.sort(rng.uniform(START, START + days, count)), rng.choice([1, 3, 7, 9, 12], count)
    inside = (t > START + 20.1) & (t < START + 20.1 + length)
    chance = 0.97 * np.where(inside, np.broadcast_to(kept, 19)[bins], 1)
    return plain_flags(t, bins, rng.random(count) < chance), inside


def factor(flags):
    return fit_dips(flags, MODELS["full"], flat_profile()).factor(flags)


@pytest.mark.parametrize(
    "kept", [np.full(19, 0.6), np.repeat([1, 0.7, 0.3], [7, 2, 10])], ids=["all", "faint"]
)
def test_a_dip_is_found_at_its_depth_in_each_bin(kept):
    flags, inside = dipped(kept)
    found = factor(flags)
    for b in np.unique(flags.mag_bin):
        assert found[inside & (flags.mag_bin == b)].mean() == pytest.approx(kept[b], abs=0.07)
    assert found[~inside].mean() > 0.999


def test_a_loss_in_one_bin_is_left_to_its_curve():
    assert factor(dipped(np.where(np.arange(19) == 12, 0.3, 1))[0]).min() == 1


def test_an_outage_of_one_row_is_no_dip():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(START, START + 40, 25_000))
    flags = plain_flags(t, rng.integers(12, size=len(t)), rng.random(len(t)) < 0.995)
    for first in range(300, 3000, 500):  # too short to be set aside as outages beforehand
        flags.detected[np.flatnonzero(flags.site % 7 == 3)[first : first + 11]] = False
    assert factor(flags).min() == 1


def test_wild_but_independent_curves_give_no_dip():
    flags = draw_flags(np.random.default_rng(0), [4000] * 12, 60, 1e6, 1e-6, 1.5, 1.3, 1.5)[0]
    assert factor(flags).min() == 1


@pytest.mark.parametrize(("count", "length"), [(20_000, 0.018), (2000, 0.15)])
def test_a_gap_of_a_few_flags_is_left_to_the_sampler(count, length):
    flags, inside = dipped(0.0, count, length=length)
    assert inside.sum() >= 4 and factor(flags)[inside].min() > 0.95


@pytest.mark.parametrize("detected", [[True], [False], [False] * 50, [True] * 50])
def test_flags_that_say_nothing_give_no_dip(detected):
    assert factor(plain_flags(START + np.arange(len(detected)), 3, detected)).min() == 1


def test_lowered_moments_are_those_of_the_lowered_draws():
    kept, sd = np.array([[[1], [0.9], [0.5], [0.1]], [[0], [0.05], [0.1], [0.03]]], dtype=np.float32)
    dips, x = Dips(0, kept, sd), np.random.default_rng(1).normal(1.5, 0.3, (50_000, 4)).astype(np.float32)
    given = {"mean": ndtr(x).mean(axis=0), "x_mean": x.mean(axis=0), "x_sd": x.std(axis=0)}
    moments, draws = dips.lower_moments({k: v[:, None] for k, v in given.items()}), dips.lower_draws(x, 0)
    for name, value in (("mean", ndtr(draws).mean(0)), ("x_mean", draws.mean(0)), ("x_sd", draws.std(0))):
        np.testing.assert_allclose(moments[name][:, 0], value, atol=0.005)
    np.testing.assert_allclose((ndtr(draws) / ndtr(x)).std(axis=0), sd[:, 0], atol=0.012)
    assert moments["x_mean"][2, 0] == pytest.approx(ndtri(0.5 * given["mean"][2]), abs=0.02)


def test_a_shared_dip_ends_up_in_the_curves_and_not_in_the_gaps():
    flags, inside = dipped(0.55, count=20_000, length=0.3)
    states = []
    for options in (MODELS["full"], replace(MODELS["full"], dips=False)):
        survey = arrange(flags, options, flat_profile())
        sampler = Sampler(Problem(survey, Densities(joint_model(survey))), seed=0, chains=1, tune=40)
        sampler.advance(100, thinning=2)
        states.append(posterior_state(sampler))
    part = flags.select(inside)
    with_dips, without = (1 - state.observing(part).mean() for state in states)
    assert with_dips < 0.02 and without > 3 * with_dips
    for chances in (states[0].probability(part), states[0].draws(part)):
        assert chances.mean() == pytest.approx(part.detected.mean(), abs=0.05)
