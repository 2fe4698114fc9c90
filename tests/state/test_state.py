from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from gaiastate.models.gaps.scopes import BURSTS, SCOPES
from gaiastate.products.provenance import spread_flags
from gaiastate.state.intervals import Intervals
from tests.products.conftest import END, N_DRAWS, START, toy_state


@pytest.fixture(scope="module")
def flags():
    rng, plain = np.random.default_rng(0), spread_flags(START, END, 4000)
    bins, cleaned = rng.integers(12, size=4000).astype(np.int8), rng.uniform(size=4000) < 0.3
    return plain._replace(mag_bin=bins, cleaned=cleaned, offset=plain.offset / 2)


def test_every_chain_acts_on_its_own_flags_alone(flags):
    rng = np.random.default_rng(1)
    edges = [[np.sort(rng.uniform(START, END, 2 * rng.integers(3))) for _ in range(N_DRAWS)] for _ in SCOPES]
    outages = {k: Intervals.from_draws([e.reshape(-1, 2) for e in own]) for k, own in enumerate(edges)}
    state, on = replace(toy_state(), outages=outages), np.ones((len(SCOPES), len(flags.t)))
    for chain, own in enumerate(edges):
        on[chain] -= SCOPES[chain].covers(flags) * np.mean(
            [np.searchsorted(e, flags.t) % 2 for e in own], axis=0
        )
    assert_allclose(state.observing(flags), on[: BURSTS.first].prod(axis=0))
    efficiency = state.moments["mean"][0, flags.mag_bin]
    assert_allclose(state.probability(flags), on.prod(axis=0) * efficiency, rtol=1e-6)


def test_a_burst_lowers_the_summary_and_the_draws_of_its_bin(flags):
    plain = toy_state()
    burst = Intervals.from_draws([np.array([[1910.0, 1990.0]])[: draw % 2] for draw in range(N_DRAWS)])
    state = replace(plain, outages={**plain.outages, BURSTS.first + 4: burst})
    hit = (flags.mag_bin == 4) & (flags.t > 1910) & (flags.t < 1990)
    assert_allclose(state.probability(flags), plain.probability(flags) * np.where(hit, 0.5, 1))
    assert_allclose(state.summary(flags)[1], plain.summary(flags)[1] * ~hit)
    assert_allclose(state.draws(flags), plain.draws(flags) * ~(hit & (np.arange(N_DRAWS)[:, None] % 2 == 1)))


@pytest.mark.parametrize("level", [0.001, 0.05, 0.5, 0.6, 0.95])
def test_quantiles_are_those_of_a_gaussian_and_a_point_at_zero(flags, level):
    state = toy_state()
    rank = 1 - (1 - level) / np.maximum(state.observing(flags), 1e-9)
    # The Gaussian has the sd of x, and the mean of Φ(x).
    nodes, weights = hermegauss(30)
    centres = [
        brentq(lambda c, p, sd: ndtr(c + sd * nodes) @ weights / weights.sum() - p, -5, 5, moments)
        for moments in zip(state.moments["mean"][0, :12], state.moments["x_sd"][0, :12], strict=True)
    ]
    mean, sd = np.take(centres, flags.mag_bin), state.moments["x_sd"][0, flags.mag_bin]
    assert_allclose(state.summary(flags, [level])[1], ndtr(mean + sd * ndtri(rank.clip(0))), atol=1e-5)


def test_the_profiles_uncertainty_widens_the_summary_and_the_draws_alike(flags):
    toy = toy_state()
    sure = replace(toy, profile=toy.profile._replace(site=0.7 * toy.profile.site))
    unsure = replace(sure, profile=sure.profile._replace(sd={"site": 0.1 * toy.profile.site}))
    bright = flags.select((flags.mag_bin == 0) & (toy.observing(flags) == 1))
    (narrow, wide), (tight, loose) = zip(
        *(
            (np.diff(s.summary(bright)[1:], axis=0).mean(), s.draws(bright).std(axis=0).mean())
            for s in (sure, unsure)
        ),
        strict=True,
    )
    assert wide > 2 * narrow
    assert loose == pytest.approx(np.hypot(tight, 0.1 * 0.96), rel=0.05)
    assert wide == pytest.approx(2 * 1.645 * loose, rel=0.1)


def test_the_share_of_draws_that_are_off_equals_a_count_where_edges_crowd_together():
    rng = np.random.default_rng(0)
    draws = [np.sort([*rng.normal([3, 5], 1e-4), *rng.uniform(6, 40, 4)]).reshape(-1, 2) for _ in range(60)]
    t = np.concatenate([np.ravel(draws), rng.normal(3, 1e-4, 200), rng.uniform(-10, 60, 500)])
    expected = np.mean([((t >= part[:, :1]) & (t <= part[:, 1:])).any(axis=0) for part in draws], axis=0)
    np.testing.assert_allclose(Intervals.from_draws(draws).probability(t), expected, atol=1e-12)
    assert not Intervals.from_draws([np.zeros((0, 2))]).probability(t).any()


def test_markov_draws_keep_the_mean_efficiency_of_a_skewed_curve():
    plain = toy_state()
    skewed = {name: np.full_like(plain.moments[name], v) for name, v in (("x_mean", 2), ("x_sd", 1.2))}
    state = replace(plain, moments=plain.moments | skewed | {"x_lag": 0 * skewed["x_sd"]}, curves=None)
    assert ndtr(state.curve_draws(3)).mean() == pytest.approx(plain.moments["mean"][:, 3].mean(), abs=0.005)


def test_a_transit_in_no_bin_reads_inside_the_tables(flags):
    plain = toy_state()
    burst = Intervals.from_draws([np.array([[1910.0, 1990.0]])] * N_DRAWS)
    state = replace(plain, outages={**plain.outages, BURSTS.first: burst})
    none, first = (state.summary(flags._replace(mag_bin=np.full(4000, b, np.int8))) for b in (-1, 0))
    assert_allclose(none, first)
