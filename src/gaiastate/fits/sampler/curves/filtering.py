"""An assumed-density filter for the efficiency's curves, on time cells, for all magnitude bins at once.

In each bin x is an Ornstein-Uhlenbeck process, held constant within a cell. So a cell's flags reduce to two
counts, and the cost depends on the time span alone. The filter keeps a Gaussian N(m, v) for x:

    predict    m′ = μ + ρ (m - μ),  v′ = ε² + ρ² (v - ε²),  where ρ = exp(-cell_days / l)
    update     m′, v′ = the mean and variance of N(x | m, v) Φ(x)^hits Φ(-x)^misses

The update is by Gauss-Hermite quadrature about the mode. The code's `loss` is 1 - ρ and `loss2` is 1 - ρ².
Each bin's process has a SIMD lane and three parameters:

    level      η = μ / sqrt(1 + ε²), so that Φ(η) is the long-run efficiency and μ the mean of x
    log ε      the log of the standard deviation of x
    log l      the log of its time scale in days

The gradient is carried forward with the state; the update's derivatives are its higher moments. Departing
from the paper, x starts in its stationary distribution.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler import lane_functions as fn
from gaiastate.fits.sampler import lanes as simd
from gaiastate.fits.sampler.lane_functions import Lanes, inlined
from gaiastate.fits.sampler.lanes import WIDTH

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]

_nodes, _weights = np.polynomial.hermite_e.hermegauss(7)
_NODES = _nodes[4:]  # the positive ones
_LOG_WEIGHTS = np.log(_weights[4:] / _weights[3]) + _NODES**2 / 2
_CENTRE_WEIGHT = float(_weights[3]) / math.sqrt(2 * math.pi)
SUMMED_CELLS = 32  # cells summed in single precision before the total takes them


class Counts(NamedTuple):
    """Flags outside gaps, by time cell and process."""

    hits: Singles  # (cell, WIDTH)
    misses: Singles  # (cell, WIDTH)
    cell_days: float


class Filtered(NamedTuple):
    """The filter's result for one set of parameters."""

    log_likelihood: Floats  # (process,)
    gradient: Floats  # (process, 3)
    moments: Singles  # (cell, 2, WIDTH): mean and variance of x given the cells up to this one
    dynamics: Singles  # (4, WIDTH): μ, ε², 1 - ρ and 1 - ρ²


@inlined
def _mode(m: Lanes, precision: Lanes, hits: Lanes, misses: Lanes) -> tuple[Lanes, Lanes]:
    """The posterior's mode less m, and its variance there: a guess from the log-odds, then Newton steps."""
    odds = fn.log((hits + 0.5) / (misses + 0.5))
    size = simd.absolute(odds)
    stretch = 1.55 + 0.19 * size
    weight = (hits + 0.5) * (misses + 0.5) / (hits + misses + 1.0) * stretch * stretch
    offset = odds / (1.55 + 0.095 * size) - m
    # Counts of one kind only bound x on one side; they do not hold back a prior that lies beyond.
    weight = simd.where_less(simd.where_less(offset, 0.0, misses, hits), 0.01, 0.0, weight)
    shift, variance = offset * weight / (weight + precision), precision
    for _ in range(8):  # nearly always once; more where the counts contradict the prior
        slope, curvature = fn.binomial_probit_slopes(m + shift, hits, misses)
        variance = 1.0 / (precision + curvature)
        step = (slope - shift * precision) * variance
        shift = shift + step
        if not simd.any_positive(step * step - variance):
            break
    return shift, variance


@inlined
def _update(m: Lanes, precision: Lanes, hits: Lanes, misses: Lanes) -> tuple[Lanes, ...]:
    """log P(counts), the change in the mean, and the second to fourth central moments afterwards."""
    shift, variance = _mode(m, precision, hits, misses)
    width, centre = simd.sqrt(variance), m + shift
    peak = fn.binomial_probit(centre, hits, misses)
    total = simd.spread(1.0)
    first = second = third = fourth = simd.spread(0.0)
    for k in range(len(_NODES)):
        z = _NODES[k]
        step = width * z
        even, odd = _LOG_WEIGHTS[k] - peak - 0.5 * precision * step * step, precision * shift * step
        above = fn.exp(fn.binomial_probit(centre + step, hits, misses) + even - odd)
        below = fn.exp(fn.binomial_probit(centre - step, hits, misses) + even + odd)
        both, skew = above + below, above - below
        total, second, fourth = total + both, second + both * (z * z), fourth + both * (z * z * z * z)
        first, third = first + skew * z, third + skew * (z * z * z)
    norm = 1.0 / total
    first, second, third, fourth = first * norm, second * norm, third * norm, fourth * norm
    square = first * first
    evidence = fn.log(total * _CENTRE_WEIGHT * simd.sqrt(variance * precision))
    return (
        evidence + peak - 0.5 * precision * shift * shift,
        shift + width * first,
        variance * simd.maximum(second - square, 1e-3),
        variance * width * (third - first * (3.0 * second - 2.0 * square)),
        variance * variance * (fourth - 4.0 * first * third + square * (6.0 * second - 3.0 * square)),
    )


@inlined
def _chain_rule(
    dm: Lanes, dv: Lanes, total: Lanes, jacobian: tuple[Lanes, ...]
) -> tuple[Lanes, Lanes, Lanes]:
    """One parameter's derivatives of the mean, the variance and the log-likelihood, through an update."""
    mm, mv, vm, vv, lm, lv = jacobian
    return mm * dm + mv * dv, vm * dm + vv * dv, total + lm * dm + lv * dv


@njit(cache=True, nogil=True)
def _filter(hits: Singles, misses: Singles, dynamics: Singles, moments: Singles) -> Floats:
    """The log-likelihood and its derivatives by μ, ε² and the loss per cell; shape (4, WIDTH)."""
    mean, variance = simd.load(dynamics, 0), simd.load(dynamics, 1)
    loss, loss2 = simd.load(dynamics, 2), simd.load(dynamics, 3)
    keep, keep2 = 1.0 - loss, 1.0 - loss2
    zero, one = simd.spread(0.0), simd.spread(1.0)
    m, v = mean, variance
    m0, m1, m2, v0, v1, v2 = one, zero, zero, zero, one, zero
    totals, block = np.zeros((4, WIDTH)), np.empty((4, WIDTH), dtype=np.float32)
    for start in range(0, len(hits), SUMMED_CELLS):
        value = g0 = g1 = g2 = zero
        for cell in range(start, min(start + SUMMED_CELLS, len(hits))):
            n, k = simd.load(hits, cell), simd.load(misses, cell)
            if simd.any_positive(n + k):
                precision = 1.0 / v
                term, shift, v, third, fourth = _update(m, precision, n, k)
                half = 0.5 * precision * precision
                jacobian = (
                    v * precision,
                    (third + 2.0 * shift * v) * half,
                    third * precision,
                    (fourth - v * v + 2.0 * shift * third) * half,
                    shift * precision,
                    (v + shift * shift) * half - 0.5 * precision,
                )
                m0, v0, g0 = _chain_rule(m0, v0, g0, jacobian)
                m1, v1, g1 = _chain_rule(m1, v1, g1, jacobian)
                m2, v2, g2 = _chain_rule(m2, v2, g2, jacobian)
                m, value = m + shift, value + simd.where_less(0.0, n + k, term, 0.0)
            simd.store(moments, 2 * cell, m)
            simd.store(moments, 2 * cell + 1, v)
            # The small constants keep fading derivatives clear of slow subnormal numbers.
            m0, m1, m2 = keep * m0 + loss, keep * m1 + 1e-12, keep * m2 + (mean - m) + 1e-12
            v0, v1 = keep2 * v0 + 1e-12, keep2 * v1 + loss2
            v2 = keep2 * v2 + 2.0 * keep * (variance - v) + 1e-12
            m, v = m + loss * (mean - m), v + loss2 * (variance - v)
        simd.store(block, 0, value)
        simd.store(block, 1, g0)
        simd.store(block, 2, g1)
        simd.store(block, 3, g2)
        for row in range(4):
            for lane in range(WIDTH):
                totals[row, lane] += block[row, lane]
    return totals


@njit(cache=True, nogil=True)
def filter_cells(counts: Counts, parameters: Floats) -> Filtered:
    """Run the filter for `parameters` of shape (process, 3): level, log ε and log l."""
    dynamics = np.full((4, WIDTH), 0.5, dtype=np.float32)
    slopes = np.empty((len(parameters), 4))
    for lane in range(len(parameters)):
        level = min(max(parameters[lane, 0], -8.0), 8.0)  # single precision holds inside these limits
        variance = math.exp(2 * min(max(parameters[lane, 1], -7.0), 3.0))
        rate = counts.cell_days * math.exp(-min(max(parameters[lane, 2], -12.0), 12.0))
        stretch = math.sqrt(1 + variance)
        dynamics[0, lane], dynamics[1, lane] = level * stretch, variance
        dynamics[2, lane], dynamics[3, lane] = -math.expm1(-rate), -math.expm1(-2 * rate)
        slopes[lane, 0], slopes[lane, 1] = stretch, variance * level / stretch
        slopes[lane, 2], slopes[lane, 3] = 2 * variance, -rate * math.exp(-rate)
    moments = np.empty((len(counts.hits), 2, WIDTH), dtype=np.float32)
    totals = _filter(counts.hits, counts.misses, dynamics, moments)
    value, gradient = np.empty(len(parameters)), np.empty((len(parameters), 3))
    for lane in range(len(parameters)):
        value[lane] = totals[0, lane]
        gradient[lane, 0] = totals[1, lane] * slopes[lane, 0]
        gradient[lane, 1] = totals[1, lane] * slopes[lane, 1] + totals[2, lane] * slopes[lane, 2]
        gradient[lane, 2] = totals[3, lane] * slopes[lane, 3]
    return Filtered(value, gradient, moments, dynamics)


@inlined
def backward_step(moments: Singles, dynamics: Singles, cell: int, later: Lanes) -> tuple[Lanes, Lanes]:
    """The mean and variance of x in a cell, given its filtered moments and its value in any next cell."""
    m, v = simd.load(moments, 2 * cell), simd.load(moments, 2 * cell + 1)
    if cell == len(moments) - 1:
        return m, v
    mean, variance = simd.load(dynamics, 0), simd.load(dynamics, 1)
    loss, loss2 = simd.load(dynamics, 2), simd.load(dynamics, 3)
    share = v / (v + loss2 * (variance - v))
    return m + share * (1.0 - loss) * (later - m - loss * (mean - m)), share * loss2 * variance


@njit(cache=True, nogil=True)
def _draw_backwards(moments: Singles, dynamics: Singles, x: Singles) -> None:
    """Turn the uniform numbers in `x` into a path."""
    later = simd.spread(0.0)
    for cell in range(len(x) - 1, -1, -1):
        m, v = backward_step(moments, dynamics, cell, later)
        later = m + simd.sqrt(v) * fn.normal_quantile(simd.load(x, cell))
        simd.store(x, cell, later)


def draw_paths(filtered: Filtered, rng: np.random.Generator) -> Singles:
    """One draw of x from the filter's Gaussian, by backward sampling; of shape (cell, WIDTH)."""
    x = rng.random((len(filtered.moments), WIDTH), dtype=np.float32)
    _draw_backwards(filtered.moments, filtered.dynamics, x)
    return x


@njit(cache=True, nogil=True)
def miss_chances(x: Singles) -> Singles:
    """Φ(-x), of shape (cell, WIDTH)."""
    miss = np.empty_like(x)
    for cell in range(len(x)):
        simd.store(miss, cell, fn.normal_sf(simd.load(x, cell)))
    return miss
