"""The multiplicative extended Kalman filter of Boubert et al. (section 3 and appendix A), and its smoother.

The attitude is q̂ turned by a small error a, and the body's angular velocity ω is driven by white noise of
spectral density σ². The covariance of (a, ω) moves with Φ = exp(δt F), F = [[−[ω̂×], I], [0, 0]].

Departures from the paper:
- The process noise is integrated over each step. The paper's δt G Q Gᵀ holds only for very short ones.
- A measurement is the two components in the plane tangent to the observed direction.
- An update that turns the attitude by over 10″ is corrected once for the curvature of the measurement.
- A step that is marked as fresh starts again from a given attitude and rate.

Units are arcseconds and seconds. A *step* is a row of: δt, 1 if fresh, the star's ICRS direction (3), its
covariance along and across scan (3; NaN where there is no measurement), the sine and cosine of the field's
azimuth, the pixel's ζ, and the change of ζ per unit δ_c and δ_p.
"""

import numpy as np
from numba import njit

from gaiastate.models.attitude import matrices as m
from gaiastate.models.attitude.matrices import Matrix, Quaternion, Vector, inlined
from gaiastate.spacecraft.focal_plane import ARCSEC, PIXEL_WIDTH

ALONG_VARIANCE = 17.0**2  # the paper's σ_η²
START_VARIANCE = 30.0**2, 0.02**2  # of the attitude and the rate about each axis at a fresh start
ELAPSED, FRESH, DIRECTION, COVARIANCE, SINE, COSINE, ZETA, PER_DELTA_C, PER_DELTA_P = (
    0,
    1,
    2,
    5,
    8,
    9,
    10,
    11,
    12,
)
COLUMNS = 13

type State = tuple[Quaternion, Vector, Matrix, Matrix, Matrix]  # q̂, ω̂, P_aa, P_aω, P_ωω
compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


@compiled
def log_likelihoods(steps: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the paper's L_i, given q̂ and ω̂ (k, 7) for each fresh step, for each row of `values`.

    A row holds σ in mas s^-1.5, σ_p and δ_c in mas, and δ_p in µas.
    """
    out = np.empty(len(values))
    for k in range(len(values)):
        out[k] = forward(steps, starts, values[k : k + 1], np.empty((0, 7)), np.empty((0, 6, 6)))
    return out


@compiled
def forward(
    steps: np.ndarray, starts: np.ndarray, values: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> float:
    """Run the filter, with one row of `values` in all or one per step, and return the log-likelihood.

    Unless they are empty, `means` (2n, 7) and `covariances` (2n, 6, 6) get each step's predicted state and
    then its updated one.
    """
    state, restarts = _start(starts, 0), 0
    total, product = 0.0, 1.0
    for i in range(len(steps)):
        k = min(i, len(values) - 1)
        if steps[i, FRESH]:
            state = _start(starts, restarts)
            restarts += 1
        else:
            state = _predict(state, steps[i, ELAPSED], (values[k, 0] * 1e-3) ** 2)
        if len(means):
            _record(state, means, covariances, 2 * i)
        if not np.isnan(steps[i, COVARIANCE]):
            state, chi_squared, determinant = _update(
                state, steps, i, values[k, 1], values[k, 2], values[k, 3]
            )
            total += chi_squared + 2 * np.log(2 * np.pi)
            product *= determinant
            if not 1e-200 < product < 1e200:
                total, product = total + np.log(product), 1.0
        if len(means):
            _record(state, means, covariances, 2 * i + 1)
    return -0.5 * (total + np.log(product))


@compiled
def smooth(steps: np.ndarray, starts: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rauch–Tung–Striebel means (n, 7) of q̂ and ω̂, and covariances (n, 6, 6), with `values` (n, 4)."""
    n = len(steps)
    means, covariances = np.empty((2 * n, 7)), np.empty((2 * n, 6, 6))
    forward(steps, starts, values, means, covariances)
    gain, work, change = np.empty((6, 6)), np.empty((6, 6)), np.empty(6)
    for i in range(n - 2, -1, -1):
        if steps[i + 1, FRESH]:
            continue
        here, predicted, ahead = 2 * i + 1, 2 * i + 2, 2 * i + 3
        q, rate = _mean(means, here)
        _product(transition(rate, steps[i + 1, ELAPSED]), covariances[here], gain)
        _solve(covariances[predicted], gain, work)  # gain is now Cᵀ
        (p, rate_predicted), (r, rate_ahead) = _mean(means, predicted), _mean(means, ahead)
        turn = m.turned((-p[0], -p[1], -p[2], p[3]), (r[0], r[1], r[2]), r[3])
        for a in range(6):
            change[a] = 0.0
            for b in range(3):
                change[a] += gain[b, a] * 2 * turn[b] / (turn[3] * ARCSEC)
                change[a] += gain[3 + b, a] * (rate_ahead[b] - rate_predicted[b])
        q = _corrected(q, (change[0], change[1], change[2]))
        _store_mean(q, m.plus(rate, 1.0, (change[3], change[4], change[5])), means, here)
        for a in range(6):
            for b in range(6):
                covariances[predicted, a, b] = covariances[ahead, a, b] - covariances[predicted, a, b]
        _product(covariances[predicted], gain, work)
        for a in range(6):
            for b in range(a + 1):
                for c in range(6):
                    covariances[here, b, a] += gain[c, b] * work[c, a]
                covariances[here, a, b] = covariances[here, b, a]
    return means[1::2], covariances[1::2]


@compiled
def transition(rate: Vector, elapsed: float) -> np.ndarray:
    """Φ (6, 6) in closed form."""
    turn = m.scaled(elapsed * ARCSEC, rate)
    c1, c2, c3, _, _ = _stumpff(m.dot(turn, turn))
    rotation, sweep = m.rodrigues(1.0, c1, c2, turn), m.rodrigues(elapsed, elapsed * c2, elapsed * c3, turn)
    out = np.zeros((6, 6))
    for a in range(3):
        out[3 + a, 3 + a] = 1.0
        for b in range(3):
            out[a, b], out[a, 3 + b] = rotation[a][b], sweep[a][b]
    return out


@inlined
def _stumpff(square: float) -> tuple[float, float, float, float, float]:
    """c_k = Σ (−θ²)^j / (k + 2j)! for k = 1 to 5: sin θ / θ, (1 − cos θ) / θ², and so on."""
    x = square
    if x < 0.1:
        c4 = 1 / 24 - x * (1 / 720 - x * (1 / 40320 - x * (1 / 3628800 - x * (1 / 479001600))))
        c5 = 1 / 120 - x * (1 / 5040 - x * (1 / 362880 - x * (1 / 39916800 - x * (1 / 6227020800))))
    else:
        angle = np.sqrt(x)
        c4, c5 = (np.cos(angle) - 1 + x / 2) / x**2, (np.sin(angle) / angle - 1 + x / 6) / x**2
    c2, c3 = 1 / 2 - x * c4, 1 / 6 - x * c5
    return 1 - x * c3, c2, c3, c4, c5


@inlined
def _predict(state: State, elapsed: float, density: float) -> State:
    q, rate, p_aa, p_aw, p_ww = state
    turn = m.scaled(elapsed * ARCSEC, rate)
    square = m.dot(turn, turn)
    c1, c2, c3, c4, c5 = _stumpff(square)
    h1, h2, _, _, _ = _stumpff(square / 4)
    rotation, sweep = m.rodrigues(1.0, c1, c2, turn), m.rodrigues(elapsed, elapsed * c2, elapsed * c3, turn)
    left = m.added(m.times_transposed(rotation, p_aa), m.times_transposed(sweep, p_aw))
    right = m.added(m.times_transposed(rotation, m.transposed(p_aw)), m.times_transposed(sweep, p_ww))
    moved = m.added(m.times_transposed(left, rotation), m.times_transposed(right, sweep))
    k1, k2, k3 = density * elapsed, density * elapsed**2, density * elapsed**3
    return (
        m.turned(q, m.scaled(h1 / 2, turn), 1 - h2 * square / 4),
        rate,
        m.symmetric(m.added(moved, m.rodrigues(k3 * (1 / 3), 0.0, 2 * k3 * c5, turn))),
        m.added(right, m.rodrigues(k2 / 2, k2 * c3, k2 * c4, turn)),
        m.added(p_ww, ((k1, 0.0, 0.0), (0.0, k1, 0.0), (0.0, 0.0, k1))),
    )


@inlined
def _update(
    state: State, steps: np.ndarray, i: int, sigma_p: float, delta_c: float, delta_p: float
) -> tuple[State, float, float]:
    """The new state, cᵀS⁻¹c and |S|. The two components are made independent and then taken in turn."""
    q, rate, p_aa, p_aw, p_ww = state
    zeta = (steps[i, ZETA] + steps[i, PER_DELTA_C] * delta_c + steps[i, PER_DELTA_P] * delta_p) * ARCSEC
    sin, cos = (
        zeta * (1 - zeta**2 * (1 / 6 - zeta**2 * (1 / 120))),
        1 - zeta**2 * (1 / 2 - zeta**2 * (1 / 24)),
    )
    along = (-steps[i, SINE], steps[i, COSINE], 0.0)
    across = (-sin * steps[i, COSINE], -sin * steps[i, SINE], cos)
    noise_1 = steps[i, COVARIANCE] + ALONG_VARIANCE
    lean = steps[i, COVARIANCE + 1] / noise_1
    pixel_variance = (PIXEL_WIDTH + delta_p * 1e-6) ** 2 * (1 / 12) + (sigma_p * 1e-3) ** 2
    noise_2 = steps[i, COVARIANCE + 2] + pixel_variance - lean * lean * noise_1
    across = m.plus(across, -lean, along)

    star = (steps[i, DIRECTION], steps[i, DIRECTION + 1], steps[i, DIRECTION + 2])
    expected = m.in_body(q, star)
    h_1, h_2 = m.cross(along, expected), m.cross(across, expected)
    a_1, w_1 = m.apply(p_aa, h_1), m.apply(m.transposed(p_aw), h_1)
    s_1 = m.dot(h_1, a_1) + noise_1
    k_1 = 1 / s_1
    shared = m.dot(h_2, a_1) * k_1
    a_2 = m.plus(m.apply(p_aa, h_2), -shared, a_1)
    w_2 = m.plus(m.apply(m.transposed(p_aw), h_2), -shared, w_1)
    s_2 = m.dot(h_2, a_2) + noise_2
    k_2 = 1 / s_2

    c_1 = m.dot(along, expected) * (-1 / ARCSEC)
    c_2 = m.dot(across, expected) * (-1 / ARCSEC) - shared * c_1
    error = m.plus(m.scaled(c_1 * k_1, a_1), c_2 * k_2, a_2)
    if m.dot(error, error) > 100:
        again = m.in_body(_corrected(q, error), star)
        c_1 = m.dot(h_1, error) - m.dot(along, again) * (1 / ARCSEC)
        c_2 = m.dot(h_2, error) - m.dot(across, again) * (1 / ARCSEC) - shared * c_1
        error = m.plus(m.scaled(c_1 * k_1, a_1), c_2 * k_2, a_2)
    state = (
        _corrected(q, error),
        m.plus(m.plus(rate, c_1 * k_1, w_1), c_2 * k_2, w_2),
        m.symmetric(m.plus_outer(m.plus_outer(p_aa, -k_1, a_1, a_1), -k_2, a_2, a_2)),
        m.plus_outer(m.plus_outer(p_aw, -k_1, a_1, w_1), -k_2, a_2, w_2),
        m.symmetric(m.plus_outer(m.plus_outer(p_ww, -k_1, w_1, w_1), -k_2, w_2, w_2)),
    )
    return state, c_1 * c_1 * k_1 + c_2 * c_2 * k_2, s_1 * s_2


@inlined
def _corrected(q: Quaternion, error: Vector) -> Quaternion:
    """The attitude turned by an error, which is twice a Gibbs vector."""
    return m.turned(q, m.scaled(ARCSEC / 2, error), 1.0)


@inlined
def _start(starts: np.ndarray, k: int) -> State:
    s, none = starts, (0.0, 0.0, 0.0)
    p_aa, p_ww = (
        m.rodrigues(START_VARIANCE[0], 0.0, 0.0, none),
        m.rodrigues(START_VARIANCE[1], 0.0, 0.0, none),
    )
    return (s[k, 0], s[k, 1], s[k, 2], s[k, 3]), (s[k, 4], s[k, 5], s[k, 6]), p_aa, (none, none, none), p_ww


@inlined
def _mean(means: np.ndarray, i: int) -> tuple[Quaternion, Vector]:
    x = means
    return (x[i, 0], x[i, 1], x[i, 2], x[i, 3]), (x[i, 4], x[i, 5], x[i, 6])


@compiled
def _store_mean(q: Quaternion, rate: Vector, means: np.ndarray, i: int) -> None:
    means[i, 0], means[i, 1], means[i, 2], means[i, 3] = q
    means[i, 4], means[i, 5], means[i, 6] = rate


@compiled
def _record(state: State, means: np.ndarray, covariances: np.ndarray, i: int) -> None:
    q, rate, p_aa, p_aw, p_ww = state
    _store_mean(q, rate, means, i)
    for a in range(3):
        for b in range(3):
            covariances[i, a, b], covariances[i, 3 + a, 3 + b] = p_aa[a][b], p_ww[a][b]
            covariances[i, a, 3 + b] = covariances[i, 3 + b, a] = p_aw[a][b]


@compiled
def _product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for a in range(6):
        for b in range(6):
            total = 0.0
            for c in range(6):
                total += left[a, c] * right[c, b]
            out[a, b] = total


@compiled
def _solve(matrix: np.ndarray, sides: np.ndarray, work: np.ndarray) -> None:
    """Replace `sides` (6, 6) by matrix⁻¹ sides. A positive definite matrix needs no pivoting."""
    for a in range(6):
        for b in range(6):
            work[a, b] = matrix[a, b]
    for pivot in range(6):
        scale = 1 / work[pivot, pivot]
        for b in range(6):
            work[pivot, b] *= scale
            sides[pivot, b] *= scale
        for a in range(6):
            factor = work[a, pivot] if a != pivot else 0.0
            for b in range(6):
                work[a, b] -= factor * work[pivot, b]
                sides[a, b] -= factor * sides[pivot, b]
