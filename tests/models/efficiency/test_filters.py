"""The probit filters against a filter on a fine grid, which makes no Gaussian approximation."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from scipy import special, stats

from gaiastate.fits.sampler import lane_functions, lanes
from gaiastate.fits.sampler.curves.filtering import Counts, draw_paths, filter_cells, miss_chances
from gaiastate.fits.sampler.curves.metropolis import redraw_blocks
from gaiastate.fits.sampler.curves.surrogate import fit_surrogate
from gaiastate.models.efficiency.recursion import efficiency_log_likelihood, smooth_efficiency

seeded = settings(derandomize=True, deadline=None, database=None)


def grid_smoother(grid, first, dt, hits, misses, mean, sd, timescale):
    """The log-likelihood, and the smoothed mean and variance at each step."""
    emission = special.ndtr(grid) ** hits[:, None] * special.ndtr(-grid) ** misses[:, None]
    kernels = {}
    for step in set(dt):
        decay = np.exp(-step / timescale)
        kernel = stats.norm.pdf(grid, mean + decay * (grid[:, None] - mean), sd * np.sqrt(1 - decay**2))
        kernels[step] = kernel / kernel.sum(axis=1, keepdims=True)
    belief, total = emission * 1.0, 0.0
    for i in range(len(hits)):
        belief[i] *= belief[i - 1] @ kernels[dt[i - 1]] if i else first / first.sum()
        total += np.log(belief[i].sum())
        belief[i] /= belief[i].sum()
    later = np.ones(len(grid))
    for i in range(len(hits) - 2, -1, -1):
        later = kernels[dt[i]] @ (later * emission[i + 1])
        later /= later.max()
        belief[i] *= later / (belief[i] @ later)
    return total, belief @ grid, belief @ grid**2 - (belief @ grid) ** 2


def ornstein_uhlenbeck(rng, dt, mean, sd, timescale):
    x = [rng.normal(0, sd)]
    for decay in np.exp(-dt / timescale):
        x.append(rng.normal(decay * x[-1], sd * np.sqrt(1 - decay**2)))
    return mean + np.array(x)


def cell_problem(rate, sd, cells=400, level=1.4, timescale=0.5):
    rng, dt = np.random.default_rng(1), np.full(cells - 1, 1 / 48)
    mean = level * np.hypot(1, sd)
    n = rng.poisson(rate, cells)
    n[100:130] = 0
    hits = rng.binomial(n, special.ndtr(ornstein_uhlenbeck(rng, dt, mean, sd, timescale)))
    counts = Counts(*(np.repeat(c[:, None], lanes.WIDTH, 1).astype("f4") for c in (hits, n - hits)), 1 / 48)
    grid = mean + sd * np.linspace(-7, 7, 500)
    exact = grid_smoother(grid, stats.norm.pdf(grid, mean, sd), dt, hits, n - hits, mean, sd, timescale)
    return counts, np.array([[level, np.log(sd), np.log(timescale)]]), exact


def test_plain_filter_is_near_the_grid_filter():
    rng = np.random.default_rng(0)
    dt = rng.choice([0.01, 0.03, 0.1], 399)
    t, in_gap = np.append(0, np.cumsum(dt)), (np.arange(400) // 40) == 5
    detected = (rng.random(400) < special.ndtr(ornstein_uhlenbeck(rng, dt, 0, 1, 1))) & ~in_gap
    grid = np.linspace(-30, 24, 1200)
    first = stats.norm.pdf(grid, -3, 6)
    total, mean, variance = grid_smoother(grid, first, dt, 1 * detected, 1 * (~detected & ~in_gap), 0, 1, 1)
    assert efficiency_log_likelihood(t, detected, in_gap, 1.0, 1.0) == pytest.approx(total, abs=0.5)
    ours = smooth_efficiency(t, detected, in_gap, 1.0, 1.0)
    settled = t > 3  # the paper's very wide first state is far from Gaussian after one flag
    assert np.abs((ours[0] - mean) / np.sqrt(variance))[settled].max() < 0.15
    np.testing.assert_allclose(ours[1][settled], variance[settled], rtol=0.3)


@pytest.mark.parametrize(
    ("rate", "sd", "error"), [(0.3, 0.4, 0.02), (3, 0.4, 0.05), (200, 0.4, 0.1), (3, 1, 0.4)]
)
def test_cell_filter_and_its_draws_are_near_the_grid_filter(rate, sd, error):
    counts, parameters, (total, mean, variance) = cell_problem(rate, sd)
    filtered = filter_cells(counts, np.repeat(parameters, lanes.WIDTH, axis=0))
    np.testing.assert_allclose(filtered.log_likelihood, total, atol=error)
    rng = np.random.default_rng(0)
    x = np.hstack([draw_paths(filtered, rng) for _ in range(200)])
    assert np.sqrt(np.mean((x.mean(axis=1) - mean) ** 2 / variance)) < 0.06
    assert np.sqrt(np.mean((x.var(axis=1) / variance - 1) ** 2)) < 0.2 * sd
    first = x[:, : lanes.WIDTH].copy()
    np.testing.assert_allclose(miss_chances(first), special.ndtr(-first), rtol=2e-4, atol=1e-15)


def test_redrawn_curves_equal_the_grid_filters_where_the_gaussian_does_not():
    counts, parameters, (_, mean, variance) = cell_problem(40, 1.5, level=2.2, timescale=0.15)
    filtered, rng = filter_cells(counts, np.repeat(parameters, lanes.WIDTH, axis=0)), np.random.default_rng(0)
    x, exact = draw_paths(filtered, rng), []
    for sweep in range(1550):
        redraw_blocks(counts, filtered, x, (12, 24, 48)[sweep % 3], rng)
        exact.append(x.copy())

    def errors(draws):
        shift, spread = (draws.mean(axis=1) - mean) / np.sqrt(variance), draws.var(axis=1) / variance - 1
        return np.sqrt(np.mean(shift**2)), np.sqrt(np.mean(spread**2))

    assert np.all(np.array(errors(np.hstack(exact[50:]))) < (0.025, 0.04))
    assert np.all(np.array(errors(np.hstack([draw_paths(filtered, rng) for _ in range(500)]))) > (0.05, 0.08))


@seeded
@given(st.lists(st.floats(0, 5), min_size=1, max_size=6), st.floats(0.01, 100), st.floats(0.01, 9))
def test_plain_filter_gives_all_outcomes_a_total_probability_of_one(dt, timescale, variance):
    t, outcomes = np.cumsum(dt), np.array(list(product([False, True], repeat=len(dt))))
    logs = [efficiency_log_likelihood(t, detected, outcomes[0], timescale, variance) for detected in outcomes]
    assert np.exp(logs).sum() == pytest.approx(1)


@seeded
@given(st.integers(0, 300), st.integers(0, 300), st.floats(-2.5, 2.5), st.floats(0.05, 1))
def test_any_one_cell_equals_its_integral(hits, misses, level, sd):
    counts = Counts(*(np.full((1, lanes.WIDTH), n, dtype="f4") for n in (hits, misses)), 0.02)
    x = np.linspace(-12, 12, 48001)
    logs = hits * special.log_ndtr(x) + misses * special.log_ndtr(-x)
    exact = special.logsumexp(logs + stats.norm.logpdf(x, level * np.hypot(1, sd), sd), b=x[1] - x[0])
    ours = filter_cells(counts, np.array([[level, np.log(sd), 0.0]])).log_likelihood[0]
    assert ours == pytest.approx(exact, abs=0.05)


def test_draws_without_data_have_the_prior_correlation():
    counts = Counts(*np.zeros((2, 20000, lanes.WIDTH), dtype="f4"), 0.1)
    filtered = filter_cells(counts, np.tile([0.0, np.log(2), 0.0], (lanes.WIDTH, 1)))
    x = draw_paths(filtered, np.random.default_rng(0))
    assert not filtered.log_likelihood.any()
    for lag in (1, 5, 20):
        assert np.mean(x[lag:] * x[:-lag]) == pytest.approx(4 * np.exp(-0.1 * lag), abs=0.1)


def test_gradient_equals_differences():
    counts, parameters, _ = cell_problem(5, 0.5)
    parameters = parameters + np.array([[0.2, -0.3, 0.5], [-0.3, 0.3, -1]])
    gradient = filter_cells(counts, parameters).gradient
    for k, step in enumerate(0.01 * np.eye(3)):
        above, below = (filter_cells(counts, parameters + s).log_likelihood for s in (step, -step))
        np.testing.assert_allclose(gradient[:, k], (above - below) / 0.02, rtol=2e-3, atol=5e-3)


def test_lane_functions_equal_scipy():
    exp, log, quantile = lane_functions.exp, lane_functions.log, lane_functions.normal_quantile

    @njit
    def apply(u, out):
        for i in range(len(u)):
            lanes.store(out[0], i, exp(60.0 * (lanes.load(u, i) - 0.5)))
            lanes.store(out[1], i, log(lanes.load(u, i) + 1e-6))
            lanes.store(out[2], i, quantile(lanes.load(u, i)))

    u = np.random.default_rng(0).random((4000, lanes.WIDTH), dtype="f4")
    u[0, :2] = 0, 1 - 2**-24
    out = np.empty((3, *u.shape), dtype="f4")
    apply(u, out)
    u = u.astype(float)
    np.testing.assert_allclose(out[0], np.exp(60 * (u - 0.5)), rtol=2e-5)
    np.testing.assert_allclose(out[1], np.log(u + 1e-6), atol=2e-6)
    np.testing.assert_allclose(out[2], special.ndtri(u + 2**-25), atol=1e-3)


def test_surrogate_predicts_unseen_points():
    counts, centre, _ = cell_problem(20, 0.5)
    points = centre + np.random.default_rng(0).normal(0, [0.15, 0.2, 0.4], (96, 1, 3))
    values, gradients = (np.array([filter_cells(counts, p)[k] for p in points]) for k in (0, 1))
    surrogate = fit_surrogate(points[:48], values[:48], gradients[:48])
    errors = np.array([surrogate(p)[0] for p in points[48:]]) - values[48:]
    assert values.std() > 1
    assert np.median(np.abs(errors - np.median(errors))) < 0.1
    slopes = [
        (surrogate(points[50] + s)[0] - surrogate(points[50] - s)[0])[0] / 2e-6 for s in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose(surrogate(points[50])[1][0], slopes, rtol=1e-5)
