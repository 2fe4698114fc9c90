"""Metropolis moves that use the filter's Gaussian only to propose, so that its error leaves no trace.

`carry` moves the curves along with their parameters, and `refresh` redraws stretches of them. Both are
accepted on the exact density of the curves and the counts.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler import lane_functions as fn
from gaiastate.fits.sampler import lanes as simd
from gaiastate.fits.sampler.curves.cells import Counts, Filtered, backward_step
from gaiastate.fits.sampler.lane_functions import Lanes, inlined
from gaiastate.fits.sampler.lanes import WIDTH

type Singles = NDArray[np.float32]

_BLOCK = 32  # cells summed in single precision before the total takes them


@inlined
def _prior_step(dynamics: Singles, x: Lanes, later: Lanes, last: bool) -> tuple[Lanes, Lanes]:
    """The squared standard score of x given the next cell, under the prior, and its variance."""
    mean, variance = simd.load(dynamics, 0), simd.load(dynamics, 1)
    if last:
        return (x - mean) * (x - mean) / variance, variance
    excess, variance = x - later - simd.load(dynamics, 2) * (mean - later), variance * simd.load(dynamics, 3)
    return excess * excess / variance, variance


@njit(cache=True, nogil=True)
def carry(counts: Counts, old: Filtered, new: Filtered, x: Singles) -> tuple[Singles, NDArray[np.float64]]:
    """The curves that have the same standard scores under the `new` filter as `x` has under the `old`.

    Also, for each process, the change in log p(curve, counts | parameters) plus the log of the Jacobian.
    Were the filter exact, that would equal the change in its log-likelihood.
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
        if cell % _BLOCK == 0:
            simd.store(block, 0, change)
            for lane in range(WIDTH):
                totals[lane] += block[0, lane]
            change = simd.spread(0.0)
    return moved, totals


@njit(cache=True, nogil=True)
def _refresh(
    counts: Counts, filtered: Filtered, x: Singles, ends: NDArray[np.intp], noise: Singles, luck: Singles
) -> None:
    """Offer new values between each pair of `ends`, which stay fixed. `noise` is overwritten."""
    mean, variance = simd.load(filtered.dynamics, 0), simd.load(filtered.dynamics, 1)
    loss, loss2 = simd.load(filtered.dynamics, 2), simd.load(filtered.dynamics, 3)
    moments, sites = np.empty_like(filtered.moments), np.empty_like(filtered.moments)
    for stretch in range(len(ends) - 1):
        left, right = ends[stretch], ends[stretch + 1]
        m, v, theirs_m, theirs_v = mean, variance, mean, variance
        if left >= 0:
            m, v = simd.load(x, left), simd.spread(0.0)
            theirs_m, theirs_v = (
                simd.load(filtered.moments, 2 * left),
                simd.load(filtered.moments, 2 * left + 1),
            )
        for cell in range(left + 1, right):
            m, v = m + loss * (mean - m), v + loss2 * (variance - v)
            ahead_m, ahead_v = theirs_m + loss * (mean - theirs_m), theirs_v + loss2 * (variance - theirs_v)
            theirs_m, theirs_v = (
                simd.load(filtered.moments, 2 * cell),
                simd.load(filtered.moments, 2 * cell + 1),
            )
            # The Gaussian factor, exp(slope x - bend x² / 2), that the filter put for this cell's counts.
            bend = simd.maximum(1.0 / theirs_v - 1.0 / ahead_v, 0.0)
            slope = (theirs_m - ahead_m) / ahead_v + bend * theirs_m
            v = v / (1.0 + v * bend)
            m = m + v * (slope - bend * m)
            simd.store(moments, 2 * cell, m)
            simd.store(moments, 2 * cell + 1, v)
            simd.store(sites, 2 * cell, slope)
            simd.store(sites, 2 * cell + 1, bend)
        later, gain = simd.load(x, min(right, len(x) - 1)), simd.spread(0.0)
        for cell in range(right - 1, left, -1):
            m, v = backward_step(moments, filtered.dynamics, cell, later)
            here, later = simd.load(x, cell), m + simd.sqrt(v) * fn.normal_quantile(simd.load(noise, cell))
            n, k = simd.load(counts.hits, cell), simd.load(counts.misses, cell)
            slope, bend = simd.load(sites, 2 * cell), simd.load(sites, 2 * cell + 1)
            exact = fn.binomial_probit(later, n, k) - fn.binomial_probit(here, n, k)
            gain = gain + (exact - (later - here) * (slope - 0.5 * bend * (later + here)))
            simd.store(noise, cell, later)
        needed = 0.0 - simd.load(luck, stretch)
        for cell in range(left + 1, right):
            simd.store(x, cell, simd.where_less(needed, gain, simd.load(noise, cell), simd.load(x, cell)))


def refresh(counts: Counts, filtered: Filtered, x: Singles, length: int, rng: np.random.Generator) -> None:
    """Redraw `x` in place, accepting each stretch of `length` cells of each process on its own."""
    ends = np.concatenate([[-1], np.arange(rng.integers(length), len(x), length), [len(x)]])
    luck = rng.standard_exponential((len(ends), WIDTH), dtype=np.float32)
    _refresh(counts, filtered, x, ends, rng.random(x.shape, dtype=np.float32), luck)
