"""Gaia's barycentric orbit in ICRS, as cubic Hermite pieces through bundled states four days apart.

The states are JPL's until December 2022, and after that are fitted to ESA's forecasts of barycentric times
(scripts/fit_orbit.py). Beyond the mission the end pieces are extrapolated and soon mean nothing.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

SPEED_OF_LIGHT = 173.144632674240  # au per day
STATES_FILE = Path(__file__).parent / "data" / "orbit.npy"  # rows of t, position, velocity


def position(t: ArrayLike) -> np.ndarray:
    """Position (..., 3) in au."""
    s, (a, b, c, d) = _pieces_at(t)
    return a + s * (b + s * (c + s * d))


def velocity(t: ArrayLike) -> np.ndarray:
    """Velocity (..., 3) in au per day."""
    s, (_, b, c, d) = _pieces_at(t)
    return b + s * (2 * c + 3 * s * d)


def acceleration(t: ArrayLike) -> np.ndarray:
    """Acceleration (..., 3) in au per day squared."""
    s, (_, _, c, d) = _pieces_at(t)
    return 2 * c + 6 * s * d


def light_time(t: ArrayLike, direction: np.ndarray) -> np.ndarray:
    """t_bary − t_gaia in days, for light that reaches Gaia at `t` from the unit vector `direction`."""
    return np.einsum("...i,...i", position(t), direction) / SPEED_OF_LIGHT


@cache
def pieces() -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced start times (n), and coefficients (4, n, 3) of the powers of the time since each."""
    states = np.load(STATES_FILE)
    t, x, v = states[:, 0], states[:, 1:4], states[:, 4:]
    step = t[1] - t[0]
    slope = np.diff(x, axis=0) / step
    square, cube = (3 * slope - 2 * v[:-1] - v[1:]) / step, (v[:-1] + v[1:] - 2 * slope) / step**2
    return t[:-1].copy(), np.ascontiguousarray([x[:-1], v[:-1], square, cube])


def _pieces_at(t: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    starts, coefficients = pieces()
    t = np.asarray(t, dtype=float)
    index = np.clip(np.nan_to_num((t - starts[0]) / (starts[1] - starts[0])), 0, len(starts) - 1).astype(int)
    return (t - starts[index])[..., None], coefficients.take(index, axis=1)
