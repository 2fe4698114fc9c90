"""The lattice against an enumeration of all its paths, with the bursts summed out by a dense chain."""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtr

from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.curves.lattice import draw_points, lowest_points, sum_out, tabulate
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.gaps.recursion import switching_rates
from gaiastate.models.gaps.scopes import BURSTS
from gaiastate.models.options import MODELS
from tests.synthetic import START, plain_flags

Q, R, STEP = 2.0, 0.1, 0.45
PROCESSES = np.array([[1.5, 0.0, -0.5], [0.8, 0.3, 0.5]])
PROFILE = flat_profile()._replace(site=np.where(np.arange(14) < 5, 0.7, 1.0)[:, None] * np.ones(19))


def enumerated(flags, points, process):
    """log p(path, flags) for each of the 20³ paths."""
    paths = np.array(list(product(*points)))
    sd, cell = np.exp(process[1]), ((flags.t - START) * 4).astype(int)
    covariance = sd**2 * np.exp(-0.25 * np.abs(np.arange(3) - np.arange(3)[:, None]) / np.exp(process[2]))
    total = stats.multivariate_normal(np.full(3, process[0] * np.hypot(1, sd)), covariance).logpdf(paths)
    steady = np.array([Q, R]) / (Q + R)
    state = np.tile(steady, (len(paths), 1))
    for i, dt in enumerate(np.diff(flags.t, prepend=START)):
        kept = np.exp(-dt / Q - dt / R)
        state = kept * state + (1 - kept) * state.sum(axis=1, keepdims=True) * steady
        p = PROFILE.site[flags.site[i], 0] * ndtr(paths[:, cell[i]])
        state *= np.column_stack([p, 0 * p] if flags.detected[i] else [1 - p, 1 + 0 * p])
    return paths, total + np.log(state.sum(axis=1))


@pytest.mark.parametrize(
    "outcomes",
    [
        pytest.param("110111 100101 111111", id="runs inside cells"),
        pytest.param("101100 001010 011110", id="runs across their edges"),
        pytest.param("111000 000000 000111", id="a run through a whole cell"),
        pytest.param("001100 ------ 001111", id="a run through an empty cell"),
    ],
)
def test_likelihood_and_draws_equal_an_enumeration(outcomes):
    marks, rng = np.array(list(outcomes.replace(" ", ""))), np.random.default_rng(1)
    t = START + (np.arange(18) + 0.5) / 24
    flags = plain_flags(t[marks != "-"], 0, marks[marks != "-"] == "1")
    survey, x = arrange(flags, MODELS["full"], PROFILE), np.tile([[2.1], [0.3], [1.7]], 20).astype(np.float32)
    misses, base = survey.bin_misses(0), lowest_points(x, 0, -2.5, STEP)
    points = base[:, None] + STEP * np.arange(20)
    assert np.abs(points - x).min(axis=1).max() < 1e-6
    state = (
        np.zeros(len(survey.switches[BURSTS].misses), dtype=bool),
        np.zeros(len(survey.slot), dtype=np.int8),
    )
    misses = misses._replace(free=np.ones_like(misses.free))
    table = tabulate(tuple(misses), *state, switching_rates(Q, R, True), survey.hits[:, 0], base, STEP)

    (first, weights), (second, _) = (sum_out(*table, base, STEP, process, 0.25) for process in PROCESSES)
    (paths, density), (_, other) = (enumerated(flags, points, process) for process in PROCESSES)
    assert first - second == pytest.approx(logsumexp(density) - logsumexp(other), abs=1e-3)

    draws = np.array(
        [draw_points(*table, base, STEP, PROCESSES[0], 0.25, weights, u) for u in rng.random((20_000, 3))]
    )
    chance = np.exp(density - logsumexp(density))
    assert draws.mean(axis=0) == pytest.approx(chance @ paths, abs=0.03)
    assert np.cov(draws.T) == pytest.approx(np.cov(paths.T, aweights=chance, ddof=0), abs=0.04)
