"""Magnitudes at the crossings that gave none, from a Gaussian process on each light curve (paper 4.1).

    k(t, t′) = ε² exp(−(t − t′)² / 2l²) + (σ²(t) + s²) δ(t, t′),    l = 1 day

The mean and ε² are the light curve's mean and variance, weighted by 1/σ. The paper has s = 0. A star that
changes within hours then makes the smooth kernel overshoot by magnitudes, which puts its misses in the wrong
bins; so s² is the variance of such changes, taken from each star's neighbouring measurements.
"""

import numpy as np
from numba import njit

LENGTH_SCALE = 1.0  # days
_REACH = 7 * LENGTH_SCALE  # the kernel is below 1e-10 beyond this, so a light curve splits into visits
_MAX_POINTS = 128  # of a longer visit, as at the ecliptic poles, only this many nearby points are used
_SMALLEST_ERROR = 1e-3
_ASSUMED_ERROR = 0.02


def infill(
    star: np.ndarray,
    t: np.ndarray,
    mag: np.ndarray,
    error: np.ndarray,
    at_star: np.ndarray,
    at_t: np.ndarray,
    as_printed: bool = False,
) -> np.ndarray:
    """The magnitude of star `at_star[i]` at `at_t[i]`; NaN for a star with no measurements.

    Measurements and requests are both ordered by star and then by time. `as_printed` sets s = 0.
    """
    error = np.maximum(np.nan_to_num(error.astype(float), nan=_ASSUMED_ERROR), _SMALLEST_ERROR)
    stars = np.arange(at_star.max(initial=-1) + 2)
    bounds, wanted = np.searchsorted(star, stars), np.searchsorted(at_star, stars)
    return _infill(bounds, np.array(t), mag.astype(float), error, wanted, np.array(at_t), as_printed)


@njit(cache=True, nogil=True, error_model="numpy")
def _kernel(interval: float) -> float:
    return np.exp(-0.5 * (interval / LENGTH_SCALE) ** 2)


@njit(cache=True, nogil=True, error_model="numpy")
def _solve(t: np.ndarray, noise: np.ndarray, y: np.ndarray, factor: np.ndarray) -> None:
    """Replace y with (K + diag(noise))⁻¹ y, by Cholesky, for a kernel K of unit variance."""
    n = len(t)
    for i in range(n):
        for j in range(i + 1):
            value = 1 + noise[i] if i == j else _kernel(t[i] - t[j])
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(value) if i == j else value / factor[j, j]
        for k in range(i):
            y[i] -= factor[i, k] * y[k]
        y[i] /= factor[i, i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            y[i] -= factor[k, i] * y[k]
        y[i] /= factor[i, i]


@njit(cache=True, nogil=True, error_model="numpy")
def _infill(
    bounds: np.ndarray,
    t: np.ndarray,
    mag: np.ndarray,
    error: np.ndarray,
    wanted: np.ndarray,
    at: np.ndarray,
    as_printed: bool,
) -> np.ndarray:
    out = np.empty(len(at))
    factor, noise, weights = (
        np.empty((_MAX_POINTS, _MAX_POINTS)),
        np.empty(_MAX_POINTS),
        np.empty(_MAX_POINTS),
    )
    for star in range(len(bounds) - 1):
        first, end = bounds[star], bounds[star + 1]
        total = mean = variance = 0.0
        for i in range(first, end):
            total, mean = total + 1 / error[i], mean + mag[i] / error[i]
        mean /= total
        for i in range(first, end):
            variance += (mag[i] - mean) ** 2 / error[i] / total
        fast = 0.0 if as_printed else _fast_variance(t[first:end], mag[first:end], error[first:end], variance)
        after, solved = first, (-1, -1)
        for request in range(wanted[star], wanted[star + 1]):
            while after < end and t[after] < at[request]:
                after += 1
            low, high = _visit(t, first, end, after, at[request])
            out[request] = mean
            if high > low and variance > 0:
                if (low, high) != solved:
                    for i in range(low, high):
                        noise[i - low], weights[i - low] = (error[i] ** 2 + fast) / variance, mag[i] - mean
                    _solve(t[low:high], noise, weights, factor)
                    solved = (low, high)
                for i in range(low, high):
                    out[request] += _kernel(at[request] - t[i]) * weights[i - low]
    return out


@njit(cache=True, nogil=True, error_model="numpy")
def _fast_variance(t: np.ndarray, mag: np.ndarray, error: np.ndarray, variance: float) -> float:
    """Half the mean square change within a day that neither the errors nor the kernel explain."""
    excess, pairs = variance, 1
    for i in range(1, len(t)):
        if t[i] - t[i - 1] < LENGTH_SCALE:
            expected = (error[i] ** 2 + error[i - 1] ** 2) / 2 + variance * (1 - _kernel(t[i] - t[i - 1]))
            excess, pairs = excess + (mag[i] - mag[i - 1]) ** 2 / 2 - expected, pairs + 1
    return max(excess, variance) / pairs


@njit(cache=True, nogil=True, error_model="numpy")
def _visit(t: np.ndarray, first: int, end: int, after: int, at: float) -> tuple[int, int]:
    """The measurements linked to the time `at` by steps shorter than the kernel's reach."""
    low, edge = after, at
    while low > first and after - low < _MAX_POINTS // 2 and edge - t[low - 1] < _REACH:
        low -= 1
        edge = t[low]
    high, edge = after, at
    while high < end and high - after < _MAX_POINTS // 2 and t[high] - edge < _REACH:
        edge = t[high]
        high += 1
    return low, high
