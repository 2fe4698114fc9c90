"""The Kalman filter and smoother for one field's departure from the commanded law, along or across scan.

The departure is a few arcseconds, so the MEKF's error equations, taken about the commanded attitude, are
linear to a microarcsecond. It is the sum of three stationary processes, and so fades back to zero in a gap:

- a *level* that drifts over weeks (Ornstein–Uhlenbeck);
- a *wobble* driven, like the paper's attitude, by white angular accelerations, but critically damped;
- a *tilt* of the spin axis that holds its direction on the sky for a while, and so repeats every revolution.

The state is (level, wobble, its rate times its time scale, tilt, tilt a quarter turn later), and a
measurement is level + wobble + tilt + noise. An infinite noise variance means no measurement.
"""

import numpy as np
from numba import njit

from gaiastate.models.attitude.matrices import inlined
from gaiastate.spacecraft.scanning_law import SPIN_RATE

LEVEL_TIME = 20.0  # days
RECORD = 12  # columns that `forward` leaves for `backward`

type Five = tuple[float, float, float, float, float]
type Square = tuple[Five, Five, Five, Five, Five]
type Move = tuple[float, float, float, float, float, float, float]  # the blocks of Φ: 1, 2×2, cos and sin
compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


def slope_of(wobble_time: float, tilt_time: float) -> Five:
    """g = h F: the change of the departure per day that the state implies, before any new noise."""
    return -1 / LEVEL_TIME, 0.0, 1 / wobble_time, -1 / tilt_time, float(SPIN_RATE)


@compiled
def transitions(elapsed: np.ndarray, wobble_time: float, tilt_time: float) -> np.ndarray:
    """Φ (n, 7) for steps in days. A step of a million days forgets everything."""
    out = np.empty((len(elapsed), 7))
    for i in range(len(elapsed)):
        x, turn = elapsed[i] / wobble_time, SPIN_RATE * elapsed[i]
        decay, held = np.exp(-x), np.exp(-elapsed[i] / tilt_time)
        out[i, 0] = np.exp(-elapsed[i] / LEVEL_TIME)
        out[i, 1], out[i, 2], out[i, 3], out[i, 4] = decay * (1 + x), decay * x, -decay * x, decay * (1 - x)
        out[i, 5], out[i, 6] = held * np.cos(turn), held * np.sin(turn)
    return out


@compiled
def forward(
    moves: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    wobble: np.ndarray,
    variances: tuple[float, float, float],
    record: np.ndarray,
    slope: Five,
) -> float:
    """The log-likelihood of y.

    Args:
        wobble: Its variance: one value, or one per step.
        variances: Of the level and of the tilt, and an extra one for the level at the first step.
        record: Unless empty, its rows (n, RECORD) get P h, the predicted measurement, P g and g · mean.
        slope: g, which turns the state into the departure's rate of change; see `slope_of`.
    """
    level, tilt, unknown = variances
    mean = (0.0, 0.0, 0.0, 0.0, 0.0)
    p = (mean, mean, mean, mean, mean)
    total, product = 0.0, 1.0
    for i in range(len(y)):
        move = _move(moves, i)
        mean = _apply(move, mean)
        p = _add_noise(_sandwich(move, p), move, level, wobble[min(i, len(wobble) - 1)], tilt, unknown)
        unknown = 0.0
        gain = _plus(_plus(p[0], 1.0, p[1]), 1.0, p[3])
        if len(record):
            record[i, 0], record[i, 1], record[i, 2], record[i, 3], record[i, 4] = gain
            record[i, 6], record[i, 7], record[i, 8], record[i, 9], record[i, 10] = _times(p, slope)
            record[i, 5], record[i, 11] = _observe(mean), _dot(slope, mean)
        if noise[i] < np.inf:
            variance, miss = _observe(gain) + noise[i], y[i] - _observe(mean)
            k = 1 / variance
            mean, p = _plus(mean, miss * k, gain), _symmetric(_plus_outer(p, -k, gain, gain))
            total += miss * miss * k + np.log(2 * np.pi)
            product *= variance
            if not 1e-200 < product < 1e200:
                total, product = total + np.log(product), 1.0
    return -0.5 * (total + np.log(product))


@compiled
def log_likelihoods(
    moves: np.ndarray, columns: np.ndarray, settings: np.ndarray, variances: tuple[float, float, float]
) -> np.ndarray:
    """`forward` for each row of `settings` (k, 4): the wobble's variance, the noise's, and two shifts.

    The rows of `columns` (4, n) are y, the stars' own variances, and the change of y per unit of each shift.
    """
    out, y, noise = np.empty(len(settings)), np.empty(len(moves)), np.empty(len(moves))
    for k in range(len(settings)):
        for i in range(len(moves)):
            y[i] = columns[0, i] - columns[2, i] * settings[k, 2] - columns[3, i] * settings[k, 3]
            noise[i] = columns[1, i] + settings[k, 1]
        out[k] = forward(
            moves, y, noise, settings[k, :1], variances, np.empty((0, RECORD)), (0.0, 0.0, 0.0, 0.0, 0.0)
        )
    return out


@compiled
def backward(
    moves: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    record: np.ndarray,
    slope: Five,
    variances: tuple[float, float, float],
) -> np.ndarray:
    """The departure given all of y, by the Bryson–Frazier recursion.

    Returns (n, 5): its mean and variance, those of its rate of change per day, and their covariance. The
    rate is the exact derivative of the mean. Its variance leaves out the white noise that drives the level
    and the tilt, which has no finite one.
    """
    out = np.empty((len(y), 5))
    level_noise, tilt_noise = -2 * variances[0] * slope[0], -2 * variances[1] * slope[3]
    pull, h = (0.0, 0.0, 0.0, 0.0, 0.0), (1.0, 1.0, 0.0, 1.0, 0.0)
    information = (pull, pull, pull, pull, pull)
    for i in range(len(y) - 1, -1, -1):
        gain = (record[i, 0], record[i, 1], record[i, 2], record[i, 3], record[i, 4])
        if noise[i] < np.inf:
            k, w = 1 / (_observe(gain) + noise[i]), _times(information, gain)
            pull = _plus(pull, (y[i] - record[i, 5] - _dot(gain, pull)) * k, h)
            information = _plus_outer(_plus_outer(information, -k, h, w), -k, w, h)
            information = _symmetric(_plus_outer(information, k * (1 + k * _dot(gain, w)), h, h))
        out[i, 0] = record[i, 5] + _dot(gain, pull)
        out[i, 1] = _observe(gain) - _dot(gain, _times(information, gain))
        lean = (record[i, 6], record[i, 7], record[i, 8], record[i, 9], record[i, 10])
        lost = _times(information, lean)
        out[i, 2] = record[i, 11] + _dot(lean, pull) + level_noise * pull[0] + tilt_noise * pull[3]
        out[i, 3], out[i, 4] = _dot(lean, slope) - _dot(lean, lost), _observe(lean) - _dot(gain, lost)
        level, a, b, c, d, cos, sin = _move(moves, i)
        back = (level, a, c, b, d, cos, -sin)
        pull, information = _apply(back, pull), _sandwich(back, information)
    return out


@inlined
def _move(moves: np.ndarray, i: int) -> Move:
    return moves[i, 0], moves[i, 1], moves[i, 2], moves[i, 3], moves[i, 4], moves[i, 5], moves[i, 6]


@inlined
def _apply(move: Move, x: Five) -> Five:
    level, a, b, c, d, cos, sin = move
    return (
        level * x[0],
        a * x[1] + b * x[2],
        c * x[1] + d * x[2],
        cos * x[3] + sin * x[4],
        cos * x[4] - sin * x[3],
    )


@inlined
def _sandwich(move: Move, p: Square) -> Square:
    """Φ P Φᵀ."""
    a, b, c, d, e = (
        _apply(move, p[0]),
        _apply(move, p[1]),
        _apply(move, p[2]),
        _apply(move, p[3]),
        _apply(move, p[4]),
    )
    return _symmetric(
        (
            _apply(move, (a[0], b[0], c[0], d[0], e[0])),
            _apply(move, (a[1], b[1], c[1], d[1], e[1])),
            _apply(move, (a[2], b[2], c[2], d[2], e[2])),
            _apply(move, (a[3], b[3], c[3], d[3], e[3])),
            _apply(move, (a[4], b[4], c[4], d[4], e[4])),
        )
    )


@inlined
def _add_noise(p: Square, move: Move, level: float, wobble: float, tilt: float, unknown: float) -> Square:
    """P + Q. Each process has a stationary covariance v I, so its Q is v (I − Φ Φᵀ)."""
    decay, a, b, c, d, cos, sin = move
    shared, renewed = -wobble * (a * c + b * d), tilt * (1 - cos * cos - sin * sin)
    u, v, w, x, z = p
    return (
        (u[0] + level * (1 - decay * decay) + unknown, u[1], u[2], u[3], u[4]),
        (v[0], v[1] + wobble * (1 - a * a - b * b), v[2] + shared, v[3], v[4]),
        (w[0], w[1] + shared, w[2] + wobble * (1 - c * c - d * d), w[3], w[4]),
        (x[0], x[1], x[2], x[3] + renewed, x[4]),
        (z[0], z[1], z[2], z[3], z[4] + renewed),
    )


@inlined
def _symmetric(p: Square) -> Square:
    a, b, c, d, e = p
    return (
        a,
        (a[1], b[1], b[2], b[3], b[4]),
        (a[2], b[2], c[2], c[3], c[4]),
        (a[3], b[3], c[3], d[3], d[4]),
        (a[4], b[4], c[4], d[4], e[4]),
    )


@inlined
def _observe(x: Five) -> float:
    return x[0] + x[1] + x[3]


@inlined
def _dot(a: Five, b: Five) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4]


@inlined
def _times(p: Square, x: Five) -> Five:
    return _dot(p[0], x), _dot(p[1], x), _dot(p[2], x), _dot(p[3], x), _dot(p[4], x)


@inlined
def _plus(a: Five, k: float, b: Five) -> Five:
    return a[0] + k * b[0], a[1] + k * b[1], a[2] + k * b[2], a[3] + k * b[3], a[4] + k * b[4]


@inlined
def _plus_outer(p: Square, k: float, a: Five, b: Five) -> Square:
    return (
        _plus(p[0], k * a[0], b),
        _plus(p[1], k * a[1], b),
        _plus(p[2], k * a[2], b),
        _plus(p[3], k * a[3], b),
        _plus(p[4], k * a[4], b),
    )
