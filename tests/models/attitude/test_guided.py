import numpy as np
import pytest
from scipy import stats

from gaiastate.models.attitude.departure import LEVEL_TIME
from gaiastate.models.attitude.guided import GuidedModel, Process, Trend
from gaiastate.models.attitude.observations import Observations
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.focal_plane import ACROSS_PER_TILT, ARCSEC
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.scanning_law import SPIN_RATE

MODEL = GuidedModel()
POINT = np.array([np.log(0.1), np.log(40.0), -50.0, -45.0, np.log(0.02), np.log(30.0)])


def kernel(direction, a, b, model=MODEL):
    """The same process written as a Gaussian-process covariance."""
    p, lag = model.processes[direction], np.abs(a[:, None] - b)
    wobble = (np.exp(POINT[[4, 0][direction]]) * 1e-3) ** 2 * (p.wobble_time * 86400) ** 3 / 4
    return (
        p.level**2 * np.exp(-lag / LEVEL_TIME)
        + wobble * (1 + lag / p.wobble_time) * np.exp(-lag / p.wobble_time)
        + p.tilt**2 * np.exp(-lag / p.tilt_time) * np.cos(SPIN_RATE * lag)
    )


def series(seen, direction, fov):
    part = seen[seen.fov == fov]
    if direction == 0:
        return part.t, part.along, part.covariance[:, 0] + 0.03**2
    y = part.across - 0.05 * (part.ccd_row - 4) + 45e-6 * (part.pixel - 996.5)
    return part.t, y, part.covariance[:, 2] + (0.1768 - 45e-6) ** 2 / 12 + 0.04**2


@pytest.fixture(scope="module")
def seen():
    rng, n = np.random.default_rng(0), 160
    t = 2000 + np.sort(np.append(rng.random(n - 40), 3 + 0.01 * rng.random(40)))
    t[11] = t[10]
    place = rng.integers(0, 2, n), rng.integers(1, 8, n), rng.integers(18, 1978, n)
    covariance = rng.random((n, 3)) * [0.01, 0, 0.02]
    return Observations(t, np.arange(n), *place, np.zeros((n, 3)), covariance, *rng.normal(0, 0.2, (3, n)))


def test_likelihood_equals_the_dense_gaussian(seen):
    expected = np.zeros(2)
    for direction in (0, 1):
        for fov in (0, 1):
            t, y, noise = series(seen, direction, fov)
            unknown = 100 * np.exp(-(t[:, None] + t - 2 * t[0]) / LEVEL_TIME)
            expected[direction] += stats.multivariate_normal(
                cov=kernel(direction, t, t) + unknown + np.diag(noise)
            ).logpdf(y)
    found = [MODEL.likelihood(seen)(POINT[None], only)[0] for only in (5, 0, None)]
    assert found == pytest.approx([*expected, expected.sum()], abs=1e-6)


def test_smoother_equals_gaussian_process_regression(seen):

    grid = np.sort(np.append(np.linspace(1999, 2200, 3000), seen.t[::7]))
    smoothed = MODEL.smooth(seen, grid, lambda t: np.tile(POINT, (len(t), 1)))
    for fov, sign in ((0, 1), (1, -1)):
        for direction, found in enumerate((smoothed.along, smoothed.across)):
            t, y, noise = series(seen, direction, fov)
            across = kernel(direction, t, grid)
            weights = np.linalg.solve(kernel(direction, t, t) + np.diag(noise), across)
            assert np.allclose(found[:, fov], y @ weights, atol=1e-8)
        lever = np.array([sign * np.sin(np.radians(53.25)), -np.cos(np.radians(53.25)), 0])
        variance = kernel(1, t[:1], t[:1])[0] - np.sum(across * weights, axis=0)
        assert np.allclose(lever @ smoothed.covariance @ lever, variance, atol=1e-8)
        assert np.allclose(smoothed.angles @ lever, smoothed.across[:, fov])
    assert np.abs(smoothed.angles[-1]).max() < 1e-3


def test_angular_velocity_is_the_rate_at_which_the_smoothed_attitude_turns(seen):
    model, seconds = GuidedModel(Trend(drift=2.0, epoch=2000.0)), 0.2
    t = (np.linspace(2000, 2004, 200)[:, None] + np.array([-0.5, 0, 0.5]) * seconds / 86400).ravel()
    smoothed = model.smooth(seen, t, lambda t: np.tile(POINT, (len(t), 1)))
    turns = quat.from_rotation_vector(smoothed.angles * ARCSEC)
    middle = commanded().body_rate(t[1::3])
    step = quat.multiply(quat.from_rotation_vector(middle * seconds * ARCSEC), turns[2::3])
    expected = quat.to_rotation_vector(quat.multiply(quat.inverse(turns[::3]), step)) / ARCSEC / seconds
    assert np.abs(expected - middle).max() > 1e-3
    assert np.abs(smoothed.angular_velocity[1::3] - expected).max() < 1e-6


def test_the_error_of_the_angular_velocity_equals_that_of_a_smooth_gaussian_process(seen):
    model = GuidedModel(processes=(Process(0.0, 0.0, 5.0, 0.01), Process(0.0, 1.5, 1e9, 0.01)))
    grid, half = np.linspace(2000, 2001, 9), 1e-6
    found = model.smooth(seen, grid, lambda t: np.tile(POINT, (len(t), 1))).angular_velocity_error
    tilt = np.linalg.inv(ACROSS_PER_TILT)
    for at, errors in zip(grid, found, strict=True):
        ends, variance = at + np.array([-half, half]), np.zeros(3)
        for direction, fov in np.ndindex(2, 2):
            t, _, noise = series(seen, direction, fov)
            across = kernel(direction, t, ends, model)
            lost = across.T @ np.linalg.solve(kernel(direction, t, t, model) + np.diag(noise), across)
            left, rate = kernel(direction, ends, ends, model) - lost, np.array([-0.5, 0.5]) / half
            x, y = tilt[:, fov]
            rows = [x * rate - y * SPIN_RATE / 2, y * rate + x * SPIN_RATE / 2, 0 * rate]
            rows = rows if direction else [0 * rate, 0 * rate, rate / np.sqrt(2)]
            variance += [row @ left @ row for row in rows]
        assert errors == pytest.approx(np.sqrt(variance) / 86400, rel=0.01)


def test_left_out_residuals_equal_refitting_without_each(seen):
    used = np.arange(len(seen)) % 9 != 0
    residual, variance = MODEL.left_out(seen, used, POINT)[:, 1, seen.fov == 0]
    t, y, noise = series(seen, 1, 0)
    for i in range(0, len(t), 3):
        others = used[seen.fov == 0] & (np.arange(len(t)) != i)
        k = kernel(1, t, t) + np.diag(noise)
        weights = np.linalg.solve(k[others][:, others], k[others, i])
        assert residual[i] == pytest.approx(y[i] - weights @ y[others], abs=1e-5)
        own = seen.covariance[seen.fov == 0, 2][i]
        assert variance[i] + own == pytest.approx(k[i, i] - weights @ k[others, i], rel=1e-4)
