"""For checking the attitude filters: the MEKF in plain NumPy, and data drawn from the paper's own model."""

import numpy as np
from scipy.spatial.transform import Rotation

from gaiastate.models.attitude import mekf
from gaiastate.models.attitude.observations import Observations
from gaiastate.spacecraft.focal_plane import ARCSEC, MEASURED, PIXEL_WIDTH, field_azimuth
from gaiastate.spacecraft.pointing import commanded


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def closed_form(rate, elapsed):
    """Φ, and Q for unit spectral density, from the paper's appendix and its integral."""
    w = np.linalg.norm(rate) * ARCSEC
    s, x, eye = -skew(rate / np.linalg.norm(rate)), w * elapsed, np.eye(3)
    square, sine, versine = s @ s, np.sin(x), 2 * np.sin(x / 2) ** 2
    lag = x - sine if x > 0.01 else x**3 / 6 - x**5 / 120
    phi, q = np.eye(6), np.empty((6, 6))
    phi[:3, :3] = eye + sine * s + versine * square
    phi[:3, 3:] = elapsed * eye + versine / w * s + lag / w * square
    q[:3, :3] = elapsed**3 / 3 * (eye + square) - 2 * lag / w**3 * square
    q[:3, 3:] = elapsed**2 / 2 * (eye + square) + (lag * s - versine * square) / w**2
    q[3:, :3], q[3:, 3:] = q[:3, 3:].T, elapsed * eye
    return phi, q


def gibbs_matrix(error):
    """What a turn by twice a Gibbs vector, in arcseconds, does to body coordinates."""
    g = skew(error * ARCSEC / 2)
    return np.eye(3) + 2 * (g @ g - g) / (1 + error @ error * ARCSEC**2 / 4)


def numpy_mekf(steps, starts, values, discretise=closed_form):
    """The log-likelihood and each step's (A, ω, P), with attitude matrices and a Joseph update."""
    sigma, sigma_p, delta_c, delta_p = values
    total, states, starts = 0.0, [], iter(starts)
    for step in steps:
        if step[mekf.FRESH]:
            start = next(starts)
            a, rate = Rotation.from_quat(start[:4]).as_matrix().T, start[4:]
            p = np.diag(np.repeat(mekf.START_VARIANCE, 3))
        else:
            phi, q = discretise(rate, step[mekf.ELAPSED])
            a, p = phi[:3, :3] @ a, phi @ p @ phi.T + (sigma * 1e-3) ** 2 * q
        star, (v_1, v_12, v_2), (sin, cos, zeta, per_c, per_p) = step[2:5], step[5:8], step[8:]
        if not np.isnan(v_1):
            zeta = (zeta + per_c * delta_c + per_p * delta_p) * ARCSEC
            plane = np.array([[-sin, cos, 0], [-np.sin(zeta) * cos, -np.sin(zeta) * sin, np.cos(zeta)]])
            excess = (PIXEL_WIDTH + delta_p * 1e-6) ** 2 / 12 + (sigma_p * 1e-3) ** 2
            r = np.array([[v_1 + 17.0**2, v_12], [v_12, v_2 + excess]])
            h = np.hstack([plane @ skew(a @ star), np.zeros((2, 3))])
            s = h @ p @ h.T + r
            s_inverse = np.linalg.inv(s)
            gain, miss = p @ h.T @ s_inverse, -plane @ a @ star / ARCSEC
            change = gain @ miss
            if change[:3] @ change[:3] > 100:
                miss = h @ change - plane @ gibbs_matrix(change[:3]) @ a @ star / ARCSEC
                change = gain @ miss
            keep = np.eye(6) - gain @ h
            a, rate, p = (
                gibbs_matrix(change[:3]) @ a,
                rate + change[3:],
                keep @ p @ keep.T + gain @ r @ gain.T,
            )
            total -= (miss @ s_inverse @ miss + np.log(np.linalg.det(s))) / 2 + np.log(2 * np.pi)
        states.append((a, rate, p))
    return total, states


def draw_free_days(values, count, rng, hours=4.0, substeps=8):
    """Observations, and the true attitudes at them, of a body under random torques.

    `values` (days, 4) holds each day's σ_MEKF, σ_p, δ_c and δ_p. A day starts near the commanded law, and has
    `count` detections in its first hours.
    """
    days = len(values)
    t = 2000 + np.arange(days)[:, None] + np.sort(rng.random((days, count)), axis=1) * hours / 24
    error = rng.normal(size=(2, days, 3)) * np.sqrt(mekf.START_VARIANCE)[:, None, None]
    attitude = Rotation.from_quat(commanded().quaternions(t[:, 0])) * Rotation.from_rotvec(error[0] * ARCSEC)
    rate, truth = commanded().body_rate(t[:, 0]) + error[1], [attitude.as_quat()]
    for h in (np.diff(t).T * 86400 / substeps)[:, :, None]:
        for kick, bridge in rng.normal(size=(substeps, 2, days, 3)) * values[:, :1] * 1e-3 * np.sqrt(h):
            attitude = attitude * Rotation.from_rotvec((rate + kick / 2 + bridge / np.sqrt(12)) * h * ARCSEC)
            rate = rate + kick
        truth.append(attitude.as_quat())
    truth = Rotation.from_quat(np.swapaxes(truth, 0, 1).reshape(-1, 4))

    n, (_, sigma_p, delta_c, delta_p) = t.size, np.repeat(values, count, axis=0).T
    fov, row, pixel = rng.integers(0, 2, n), rng.integers(1, 8, n), rng.integers(18, 1978, n)
    star_error = rng.uniform(0.0, 0.03, n)
    scatter = np.sqrt((PIXEL_WIDTH + delta_p * 1e-6) ** 2 / 12 + (sigma_p * 1e-3) ** 2 + star_error**2)
    zeta = MEASURED.zeta(fov, row, pixel) - delta_c * 1e-3 * (row - 4) + delta_p * 1e-6 * (pixel - 996.5)
    zeta, azimuth = rng.normal(zeta, scatter) * ARCSEC, field_azimuth(fov) + rng.normal(0, 17, n) * ARCSEC
    body = np.column_stack([np.cos(zeta) * np.cos(azimuth), np.cos(zeta) * np.sin(azimuth), np.sin(zeta)])
    covariance, unused = star_error[:, None] ** 2 * [1, 0, 1], np.zeros((3, n))
    return Observations(
        t.ravel(), np.arange(n), fov, row, pixel, truth.apply(body), covariance, *unused
    ), truth


def normalised_errors(model, seen, truth, schedule):
    """χ² with three degrees of freedom of the smoothed attitude at each observation."""
    smoothed = model.smooth(seen, seen.t, schedule)
    found = Rotation.from_quat(commanded().quaternions(seen.t)) * Rotation.from_rotvec(
        smoothed.angles * ARCSEC
    )
    error = (found.inv() * truth).as_rotvec() / ARCSEC
    return np.einsum("ni,nij,nj->n", error, np.linalg.inv(smoothed.covariance), error)
