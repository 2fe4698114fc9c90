"""The forward algorithm over runs of misses for many pairs of time scales at once, one in each SIMD lane."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler import lane_functions as fn
from gaiastate.fits.sampler import lanes as simd
from gaiastate.fits.sampler.lane_functions import Lanes, inlined
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.models.gaps.runs import MissRuns

_BLOCK = 256  # misses summed in single precision before the total takes them


@inlined
def _faded(x: Lanes) -> Lanes:
    """1 - exp(-x)."""
    series = x * (1.0 - x * (0.5 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    return simd.where_less(x, 0.25, series, 1.0 - fn.exp(0.0 - x))


@njit(cache=True, nogil=True)
def log_likelihoods(
    runs: MissRuns, chance: NDArray[np.float32], rates: NDArray[np.float32]
) -> NDArray[np.float64]:
    """log P(the runs and their closing detections), less a constant, for a chain in continuous time.

    Args:
        chance: Of each miss, outside a gap.
        rates: Shape (4, WIDTH).
    """
    off, rate, on = simd.load(rates, 0), simd.load(rates, 1), simd.load(rates, 2)
    totals, block = np.zeros(WIDTH), np.empty((1, WIDTH), dtype=np.float32)
    value, pending = simd.spread(0.0), 0
    for run in range(len(runs.bounds) - 1):
        first, end = runs.bounds[run], runs.bounds[run + 1]
        gap = off * _faded(rate * runs.before[first])
        observing = 1.0 - gap
        for i in range(first, end):
            gap = gap * (np.float32(1) / max(chance[i], np.float32(1e-7)))
            flow = (observing * off - gap * on) * _faded(rate * runs.after[i])
            gap, observing = gap + flow, observing - flow
            if i < end - 1:
                total = gap + observing
                value, gap, observing = value + fn.log(total), gap / total, observing / total
        value = value + fn.log(simd.maximum(observing, 1e-30))
        pending += end - first
        if pending >= _BLOCK or run == len(runs.bounds) - 2:
            simd.store(block, 0, value)
            for lane in range(WIDTH):
                totals[lane] += block[0, lane]
            value, pending = simd.spread(0.0), 0
    return totals
