"""Metropolis moves of the curves x, which use the filter's Gaussian g(x | θ) only to propose.

Both are accepted on the exact density p(x, counts | θ), so the filter's error leaves no trace in the
posterior. `transport` moves the curves together with their parameters θ, and `redraw_blocks` moves them at
fixed θ.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler import lane_functions as fn
from gaiastate.fits.sampler import lanes as simd
from gaiastate.fits.sampler.curves.filtering import SUMMED_CELLS, Counts, Filtered, backward_step
from gaiastate.fits.sampler.lane_functions import Lanes, inlined
from gaiastate.fits.sampler.lanes import WIDTH

type Singles = NDArray[np.float32]


@inlined
def _prior_step(dynamics: Singles, x: Lanes, later: Lanes, last: bool) -> tuple[Lanes, Lanes]:
    """The squared standard score of x given the next cell, under the prior, and its variance."""
    mean, variance = simd.load(dynamics, 0), simd.load(dynamics, 1)
    if last:
        return (x - mean) * (x - mean) / variance, variance
    excess, variance = x - later - simd.load(dynamics, 2) * (mean - later), variance * simd.load(dynamics, 3)
    return excess * excess / variance, variance


@njit(cache=True, nogil=True)
def transport(
    counts: Counts, old: Filtered, new: Filtered, x: Singles
) -> tuple[Singles, NDArray[np.float64]]:
    """Move `x` from the parameters θ of the `old` filter to the θ′ of the `new`, keeping its standard scores.

    From the last cell backwards, x′ = m′ + (x - m) sqrt(v′ / v), where m and v are the moments of a cell's x
    given the next cell's. This is a parameterisation that is non-centred about the filter's Gaussian.

    Returns:
        x′, and for each bin log [p(x′, counts | θ′) |dx′/dx| / p(x, counts | θ)]. Were the filter exact, that
        would be the change in its log-likelihood, whatever x is.
    """
    moved, totals, block = np.empty_like(x), np.zeros(WIDTH), np.empty((1, WIDTH), dtype=np.float32)
    change = later = later_moved = simd.spread(0.0)
    for cell in range(len(x) - 1, -1, -1):
        last, here = cell == len(x) - 1, simd.load(x, cell)
        m, v = backward_step(old.moments, old.dynamics, cell, later)
        m_moved, v_moved = backward_step(new.moments, new.dynamics, cell, later_moved)
        there = m_moved + simd.sqrt(v_moved / v) * (here - m)
        score, variance = _prior_step(old.dynamics, here, later, last)
        score_moved, variance_moved = _prior_step(new.dynamics, there, later_moved, last)
        change = change + 0.5 * (score - score_moved + fn.log((v_moved / variance_moved) * (variance / v)))
        n, k = simd.load(counts.hits, cell), simd.load(counts.misses, cell)
        change = change + (fn.binomial_probit(there, n, k) - fn.binomial_probit(here, n, k))
        simd.store(moved, cell, there)
        later, later_moved = here, there
        if cell % SUMMED_CELLS == 0:
            simd.store(block, 0, change)
            for lane in range(WIDTH):
                totals[lane] += block[0, lane]
            change = simd.spread(0.0)
    return moved, totals


@njit(cache=True, nogil=True)
def _redraw_blocks(
    counts: Counts,
    filtered: Filtered,
    x: Singles,
    ends: NDArray[np.intp],
    noise: Singles,
    thresholds: Singles,
) -> None:
    """Propose new values between each pair of `ends`, which stay fixed.

    Args:
        noise: A uniform number for each cell; it is overwritten.
        thresholds: A standard exponential number for each block.
    """
    mean, variance = simd.load(filtered.dynamics, 0), simd.load(filtered.dynamics, 1)
    loss, loss2 = simd.load(filtered.dynamics, 2), simd.load(filtered.dynamics, 3)
    moments, sites = np.empty_like(filtered.moments), np.empty_like(filtered.moments)
    for block in range(len(ends) - 1):
        left, right = ends[block], ends[block + 1]
        m, v, filter_m, filter_v = mean, variance, mean, variance
        if left >= 0:
            m, v = simd.load(x, left), simd.spread(0.0)
            filter_m, filter_v = (
                simd.load(filtered.moments, 2 * left),
                simd.load(filtered.moments, 2 * left + 1),
            )
        for cell in range(left + 1, right):
            m, v = m + loss * (mean - m), v + loss2 * (variance - v)
            predicted_m, predicted_v = (
                filter_m + loss * (mean - filter_m),
                filter_v + loss2 * (variance - filter_v),
            )
            filter_m, filter_v = (
                simd.load(filtered.moments, 2 * cell),
                simd.load(filtered.moments, 2 * cell + 1),
            )
            # The filter put the Gaussian site exp(slope x - curvature x² / 2) for the counts.
            curvature = simd.maximum(1.0 / filter_v - 1.0 / predicted_v, 0.0)
            slope = (filter_m - predicted_m) / predicted_v + curvature * filter_m
            v = v / (1.0 + v * curvature)
            m = m + v * (slope - curvature * m)
            simd.store(moments, 2 * cell, m)
            simd.store(moments, 2 * cell + 1, v)
            simd.store(sites, 2 * cell, slope)
            simd.store(sites, 2 * cell + 1, curvature)
        later, gain = simd.load(x, min(right, len(x) - 1)), simd.spread(0.0)
        for cell in range(right - 1, left, -1):
            m, v = backward_step(moments, filtered.dynamics, cell, later)
            here, later = simd.load(x, cell), m + simd.sqrt(v) * fn.normal_quantile(simd.load(noise, cell))
            n, k = simd.load(counts.hits, cell), simd.load(counts.misses, cell)
            slope, curvature = simd.load(sites, 2 * cell), simd.load(sites, 2 * cell + 1)
            exact = fn.binomial_probit(later, n, k) - fn.binomial_probit(here, n, k)
            gain = gain + (exact - (later - here) * (slope - 0.5 * curvature * (later + here)))
            simd.store(noise, cell, later)
        needed = 0.0 - simd.load(thresholds, block)
        for cell in range(left + 1, right):
            simd.store(x, cell, simd.where_less(needed, gain, simd.load(noise, cell), simd.load(x, cell)))


def redraw_blocks(
    counts: Counts, filtered: Filtered, x: Singles, length: int, rng: np.random.Generator
) -> None:
    """Update `x` in place by block Metropolis (Shephard & Pitt 1997), in blocks of `length` cells.

    A block is proposed from the filter's Gaussian given the cell on either side. The prior cancels, so the
    Metropolis ratio is w(x′) / w(x), where w is the binomial likelihood over the filter's Gaussian sites.
    Each block of each bin is accepted on its own.
    """
    ends = np.concatenate([[-1], np.arange(rng.integers(length), len(x), length), [len(x)]])
    thresholds = rng.standard_exponential((len(ends), WIDTH), dtype=np.float32)
    _redraw_blocks(counts, filtered, x, ends, rng.random(x.shape, dtype=np.float32), thresholds)
