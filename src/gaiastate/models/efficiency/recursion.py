"""The probit Ornstein-Uhlenbeck filter, flag by flag (Section 4.3 of the paper).

A flag is a detection with probability Φ(x), where x has zero mean, time scale l and variance ε². After each
flag the density of x is replaced by the Gaussian with the same two moments. These are the plain scalar
loops of the baseline; the posterior uses `cells`.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

type Floats = NDArray[np.float64]

FIRST_MEAN, FIRST_VARIANCE = -3.0, 36.0


@njit(cache=True, nogil=True, inline="always")
def _predict(m: float, v: float, decay: float, variance: float) -> tuple[float, float]:
    return m * decay, variance + (v - variance) * decay * decay


@njit(cache=True, nogil=True, inline="always")
def _update(m: float, v: float, detected: bool) -> tuple[float, float, float]:
    """Mean and variance after a flag, and the log-probability of the flag."""
    scale = (1.0 if detected else -1.0) / math.sqrt(1 + v)
    z = max(m * scale, -35.0)  # Φ underflows below this
    chance = 0.5 * math.erfc(-z / math.sqrt(2))
    ratio = math.exp(-0.5 * z * z) / (math.sqrt(2 * math.pi) * chance)
    return m + v * scale * ratio, v - (v * scale) ** 2 * ratio * (z + ratio), math.log(chance)


@njit(cache=True, nogil=True)
def efficiency_log_likelihood(
    t: Floats, detected: NDArray[np.bool_], in_gap: NDArray[np.bool_], timescale: float, variance: float
) -> float:
    """log P(flags of one bin outside gaps). Times are sorted."""
    total, m, v = 0.0, FIRST_MEAN, FIRST_VARIANCE
    for i in range(len(t)):
        if i > 0:
            m, v = _predict(m, v, math.exp((t[i - 1] - t[i]) / timescale), variance)
        if not in_gap[i]:
            m, v, term = _update(m, v, detected[i])
            total += term
    return total


@njit(cache=True, nogil=True)
def smooth_efficiency(
    t: Floats, detected: NDArray[np.bool_], in_gap: NDArray[np.bool_], timescale: float, variance: float
) -> tuple[Floats, Floats]:
    """Mean and variance of x at each time given all flags (Rauch-Tung-Striebel)."""
    means, variances = np.empty(len(t)), np.empty(len(t))
    m, v = FIRST_MEAN, FIRST_VARIANCE
    for i in range(len(t)):
        if i > 0:
            m, v = _predict(m, v, math.exp((t[i - 1] - t[i]) / timescale), variance)
        if not in_gap[i]:
            m, v, _ = _update(m, v, detected[i])
        means[i], variances[i] = m, v
    for i in range(len(t) - 2, -1, -1):
        decay = math.exp((t[i] - t[i + 1]) / timescale)
        m, v = _predict(means[i], variances[i], decay, variance)
        gain = variances[i] * decay / v
        means[i] += gain * (means[i + 1] - m)
        variances[i] += gain * gain * (variances[i + 1] - v)
    return means, variances
